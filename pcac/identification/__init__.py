"""The ARMA model of a plant, and its online identification."""
