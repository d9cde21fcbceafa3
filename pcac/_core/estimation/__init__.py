"""Kernels that fit a model."""
