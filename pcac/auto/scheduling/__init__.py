"""How the plant changes with its operating point, for `PCAC.auto`."""
