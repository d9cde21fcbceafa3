"""How kernels are compiled, cached and called."""

import re
import zlib
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.extending import intrinsic
from numpy.typing import ArrayLike, DTypeLike, NDArray

Array = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])

_ALIGNMENT = 64
_GUARD = 512


@cache
def _digest(path: Path) -> int:
    """Return a checksum of a source file and of all that it imports from this package."""
    source = path.read_bytes() if path.is_file() else b""
    digest = zlib.crc32(source)
    for dots, name in re.findall(rb"^from (\.+)([\w.]+) import", source, re.MULTILINE):
        imported = path.parents[len(dots) - 1].joinpath(*name.decode().split("."))
        digest = zlib.crc32(_digest(imported.with_suffix(".py")).to_bytes(4), digest)
    return digest


def _compile(function: Any, **options: Any) -> Any:
    # numba's cache does not notice a change in a kernel called from another file. The cache
    # file is named after the function, so a digest of the imports in the name makes it notice.
    function.__qualname__ += f"_{_digest(Path(function.__code__.co_filename)):08x}"
    # Without the runtime (_nrt) a kernel cannot allocate and counts no references.
    options |= {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
    # A private kernel gets no Python wrapper, which saves compile time: only kernels may call it.
    options["no_cpython_wrapper"] = function.__name__.startswith("_")
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to write a cache
        return numba.njit(**options)(function)


def kernel(function: _Function) -> _Function:
    """Compile with strict IEEE arithmetic."""
    return _compile(function, fastmath=False)


def vectorized(function: _Function) -> _Function:
    """Compile an inner loop whose sums may be reordered; NaN and infinity keep their meaning."""
    return _compile(function, fastmath={"reassoc", "contract"}, forceinline=True)


@intrinsic
def _flatten(typing: Any, array: Any) -> Any:
    vector = array.copy(ndim=1)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = context.make_array(array)(context, builder, args[0])
        view = context.make_array(vector)(context, builder)
        layout = {"shape": [whole.nitems], "strides": [whole.itemsize], "itemsize": whole.itemsize}
        context.populate_array(view, data=whole.data, meminfo=None, **layout)
        return view._getvalue()

    return (vector(array), emit) if array.layout == "C" else None


# `ravel` for kernels: numba's own needs the runtime.
flat: Any = np.ravel if numba.config.DISABLE_JIT else _flatten  # type: ignore[attr-defined]

_entry_points: dict[Any, Callable[..., Any]] = {}


class _Bound(partial[Any]):
    source: Any
    then: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebind, (self.source.__module__, self.source.__name__, self.args, self.then)


def _rebind(module: str, name: str, args: Any, then: Any) -> Callable[..., Any]:
    return bind(getattr(import_module(module), name), *args, then=then)


def bind(function: Any, *args: Any, then: tuple[Any, ...] = ()) -> Callable[..., Any]:
    """Compile a kernel now and fix its arguments, so that a call skips numba's type dispatch.

    `then` holds examples of the arguments that each call will add.
    Nothing checks the types again: bind a kernel to one kind of workspace, made of `buffer`s.
    """
    if function not in _entry_points:
        signature = tuple(numba.typeof(arg) for arg in (*args, *then))
        compiled = hasattr(function, "compile")  # not so under NUMBA_DISABLE_JIT
        _entry_points[function] = function.compile(signature) if compiled else function
    bound = _Bound(_entry_points[function], *args)
    bound.source, bound.then = function, then
    return bound


def buffer(*shape: int, dtype: DTypeLike = np.float64) -> Array:
    """Return aligned zeros with a guard band.

    Vector loops take a scalar path, which rounds differently, for arrays that lie close together.
    The band keeps results the same from one process to the next.
    """
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _GUARD + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def filled(values: ArrayLike, dtype: DTypeLike = np.float64) -> Array:
    """Return a `buffer` that holds a copy of the values."""
    result = buffer(*np.shape(values), dtype=dtype)
    result[...] = values
    return result


def record(**fields: float) -> Array:
    """Return named scalars that kernels can change: a structured array of length one."""
    kinds = [(name, "f8" if isinstance(value, float) else "i8") for name, value in fields.items()]
    return np.array([tuple(fields.values())], np.dtype(kinds, align=True))
