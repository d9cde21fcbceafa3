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

TILE = 8
_INT = ir.IntType(32)

# A kernel that holds an address cannot be cached; one that names a symbol can.
_DPOTRF = get_cython_function_address("scipy.linalg.cython_lapack", "dpotrf")
binding.add_symbol("pcac_dpotrf", _DPOTRF)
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


def add_tile(matrix: Matrix, i: int, j: int, sign: float, rows: Matrix) -> None:
    """Add ``sign * rows' rows`` to the square of `TILE` entries a side that starts at (i, j).

    Compiled, the square stays in vector registers, which no loop that numba vectorises can do.
    """
    matrix[i : i + TILE, j : j + TILE] += sign * rows[:, i : i + TILE].T @ rows[:, j : j + TILE]


type_callable(add_tile)(lambda context: lambda matrix, i, j, sign, rows: types.none)


@lower_builtin(add_tile, ViewType, types.int64, types.int64, types.float64, ViewType)
def _add_tile(context: Any, builder: Any, call: Any, args: Any) -> Any:
    (matrix, _), (rows, (count, width)) = (unpack(builder, call.args[k], args[k]) for k in (0, 4))
    (i, j, sign), line, flags = args[1:4], ir.VectorType(ir.DoubleType(), TILE), ("contract",)

    def entry(data: Any, row: Any, column: Any) -> Any:
        return builder.gep(data, [builder.add(builder.mul(row, width), column)])

    def add_product(place: Any, factor: Any, values: Any) -> None:
        first = builder.insert_element(line(None), factor, _INT(0))
        factors = builder.shuffle_vector(first, first, ir.VectorType(_INT, TILE)(None))
        term = builder.fmul(factors, values, flags=flags)
        builder.store(builder.fadd(builder.load(place, align=8), term, flags=flags), place, align=8)

    sums = [cgutils.alloca_once_value(builder, line(None)) for _ in range(TILE)]
    with cgutils.for_range(builder, count) as loop:
        right = builder.bitcast(entry(rows, loop.index, j), line.as_pointer())
        for k, place in enumerate(sums):
            left = builder.load(entry(rows, loop.index, builder.add(i, WORD(k))))
            add_product(place, left, builder.load(right, align=8))
    for k, place in enumerate(sums):
        out = builder.bitcast(entry(matrix, builder.add(i, WORD(k)), j), line.as_pointer())
        add_product(out, sign, builder.load(place))
    return context.get_dummy_value()


def call_plant(function: int, data: Vector, u: Vector, y: Vector, k: int) -> bool:
    """Call ``int64_t function(double *data, double *u, double *y, int64_t k, int64_t 1)``."""
    kind = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 3, *[ctypes.c_int64] * 2)
    return bool(kind(function)(data.ctypes, u.ctypes, y.ctypes, k, 1))


type_callable(call_plant)(lambda context: lambda function, data, u, y, k: types.boolean)


@lower_builtin(call_plant, types.int64, ViewType, ViewType, ViewType, types.int64)
def _call_plant(context: Any, builder: Any, call: Any, args: Any) -> Any:
    given = [*(unpack(builder, call.args[k], args[k])[0] for k in (1, 2, 3)), args[4], WORD(1)]
    kind = ir.FunctionType(WORD, [value.type for value in given])
    done = builder.call(builder.inttoptr(args[0], kind.as_pointer()), given)
    return builder.icmp_signed("!=", done, WORD(0))
