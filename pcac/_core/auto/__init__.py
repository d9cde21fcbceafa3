"""What serves `PCAC.auto` alone: `learning` finds the model, and `tuning` decides how to use it."""
