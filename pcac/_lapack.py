"""LAPACK's Cholesky, callable from a cached kernel."""

import ctypes
from typing import Any

import numba
from llvmlite import binding
from numba.extending import get_cython_function_address

_ADDRESS = get_cython_function_address("scipy.linalg.cython_lapack", "dpotrf")
# A kernel that holds an address cannot be cached; one that names a symbol can.
binding.add_symbol("pcac_dpotrf", _ADDRESS)
_INTEGER, _DOUBLE = (numba.types.CPointer(kind) for kind in (numba.int32, numba.float64))
_SIGNATURE = numba.void(_INTEGER, _INTEGER, _DOUBLE, _INTEGER, _INTEGER)

dpotrf: Any = numba.types.ExternalFunction("pcac_dpotrf", _SIGNATURE)
if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
    dpotrf = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)(_ADDRESS)
