"""The decisions behind `PCAC.auto`: sizes, weights, and when to probe."""
