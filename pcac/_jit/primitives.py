"""What kernels can call but cannot say themselves. Each has a Python form and a compiled one."""

import ctypes
import time
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, lower_builtin, type_callable
from scipy.linalg import lapack

from .lowering import WORD, ViewType, pack, product, unpack
from .memory import Matrix, Vector

_INT = ir.IntType(32)

# A kernel that holds an address cannot be cached; one that names a symbol can.
for _name in ("dpotrf",):
    _address = get_cython_function_address("scipy.linalg.cython_lapack", _name)
    binding.add_symbol(f"pcac_{_name}", _address)
# The C function behind `time.perf_counter`. It needs no GIL.
_CLOCK_HAS_ARGUMENT = hasattr(ctypes.pythonapi, "PyTime_PerfCounterRaw")  # from Python 3.13
_CLOCK = "PyTime_PerfCounterRaw" if _CLOCK_HAS_ARGUMENT else "_PyTime_GetPerfCounter"
binding.add_symbol("pcac_clock", ctypes.cast(ctypes.pythonapi[_CLOCK], ctypes.c_void_p).value)


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"pcac_{name}"), args)


def _by_reference(builder: Any, value: Any) -> Any:
    """Emit an argument as Fortran takes it."""
    return cgutils.alloca_once_value(
        builder, builder.trunc(value, _INT) if value.type == WORD else value
    )


def flat(array: Any) -> Vector:
    """Return an array's entries as one vector, without copying."""
    return array.reshape(-1)


type_callable(flat)(lambda context: lambda array: ViewType(array.item, 1))


@lower_builtin(flat, ViewType)
def _flat(context: Any, builder: Any, call: Any, args: Any) -> Any:
    data, shape = unpack(builder, call.args[0], args[0])
    return pack(context, builder, call.return_type, data, [product(builder, shape)])


def clock() -> float:
    """Return the seconds on the clock of ``time.perf_counter``."""
    return time.perf_counter()


type_callable(clock)(lambda context: lambda: types.float64)


@lower_builtin(clock)
def _clock(context: Any, builder: Any, call: Any, args: Any) -> Any:
    if _CLOCK_HAS_ARGUMENT:
        place = cgutils.alloca_once(builder, WORD)
        _call(builder, "clock", _INT, place)
        nanoseconds = builder.load(place)
    else:
        nanoseconds = _call(builder, "clock", WORD)
    return builder.fmul(builder.sitofp(nanoseconds, ir.DoubleType()), ir.DoubleType()(1e-9))


def lapack_cholesky(matrix: Matrix) -> bool:
    """Overwrite the upper triangle A with U, where ``U' U = A``; return whether A is definite."""
    factor, failed = lapack.dpotrf(matrix.T, lower=True, clean=False)
    np.copyto(matrix, factor.T)
    return not failed


type_callable(lapack_cholesky)(lambda context: lambda matrix: types.boolean)


@lower_builtin(lapack_cholesky, ViewType)
def _lapack_cholesky(context: Any, builder: Any, call: Any, args: Any) -> Any:
    data, shape = unpack(builder, call.args[0], args[0])
    lower, size, failed = (
        _by_reference(builder, value) for value in (ir.IntType(8)(ord("L")), shape[0], _INT(0))
    )
    _call(builder, "dpotrf", ir.VoidType(), lower, size, data, size, failed)
    return builder.icmp_signed("==", builder.load(failed), _INT(0))
