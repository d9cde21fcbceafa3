"""Constrained predictive control on an ARMA model."""
