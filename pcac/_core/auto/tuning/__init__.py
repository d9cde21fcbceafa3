"""Kernels that make the decisions of `PCAC.auto`."""
