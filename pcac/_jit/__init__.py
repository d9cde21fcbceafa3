"""What the compiled layer is written with: its types, decorators and primitives."""

from .kernels import Kernel, bind, kernel, stage, vectorized
from .memory import Array, Integers, Matrix, Stack, Struct, Vector, buffer, filled, integers
from .primitives import TILE, add_tile, clock, flat, lapack_cholesky

__all__ = [
    "TILE",
    "Array",
    "Integers",
    "Kernel",
    "Matrix",
    "Stack",
    "Struct",
    "Vector",
    "add_tile",
    "bind",
    "buffer",
    "clock",
    "filled",
    "flat",
    "integers",
    "kernel",
    "lapack_cholesky",
    "stage",
    "vectorized",
]
