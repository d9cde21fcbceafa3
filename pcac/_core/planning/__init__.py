"""Kernels that build and solve the QP."""
