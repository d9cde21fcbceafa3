"""Real plants, at the other end of a network or a serial line."""
