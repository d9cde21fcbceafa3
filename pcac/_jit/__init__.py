"""What the compiled layer is written with: its types, decorators and primitives."""

from .kernels import Kernel, bind, in_python, kernel, prepare, stage, vectorized
from .memory import (
    Array,
    Integers,
    Matrix,
    Stack,
    Struct,
    Vector,
    buffer,
    buffers,
    filled,
    integers,
)
from .primitives import TILE, add_tile, call_plant, clock, flat, lapack_cholesky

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
    "buffers",
    "call_plant",
    "clock",
    "filled",
    "flat",
    "in_python",
    "integers",
    "kernel",
    "lapack_cholesky",
    "prepare",
    "stage",
    "vectorized",
]
