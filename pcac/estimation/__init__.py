"""Batch and recursive least squares for ``y = phi @ theta`` with a matrix `theta`."""
