"""Kernels by which `PCAC.auto` finds a model, its time scale and its uncertainty."""
