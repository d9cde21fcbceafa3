"""Checks on arguments, for plants and tools built on pcac too.

Every error is a ValueError that names the argument, its value and the fix.
"""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._jit import Array

__all__ = [
    "choice",
    "finite",
    "integer",
    "memory",
    "per_channel",
    "preview",
    "read_sample",
    "real",
    "show",
]

MEMORY_LIMIT = 2 * 2**30
_FLOAT = np.dtype(float)


def show(value: Any) -> str:
    """Return a short one-line form of a value."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist() if value.size <= 12 else f"<array of shape {value.shape}>"
    text = " ".join(repr(value).split())
    return text if len(text) <= 80 else text[:77] + "..."


def numbers(name: str, value: Any) -> Array:
    """Return a new float array; NaN and infinity pass, and None or a masked entry is NaN."""
    try:
        raw = np.asarray(value)
        if raw.dtype == object and all(isinstance(v, Real | np.bool_ | None) for v in raw.flat):
            raw = raw.astype(float)  # None becomes NaN
        if raw.dtype.kind in "biuf" and np.ma.isMaskedArray(value):
            return np.ma.filled(value.astype(float), math.nan)
        if raw.dtype.kind in "biuf":
            return raw.astype(float)
    except (ValueError, OverflowError):
        pass
    raise ValueError(f"{name} is {show(value)}; give real numbers, in rows of equal length")


def finite(name: str, value: Any) -> Array:
    """Return a new float array with no NaN or infinity."""
    result = numbers(name, value)
    if not np.isfinite(result).all():
        given = None if value is None else result
        raise ValueError(f"{name} is {show(given)}; give finite numbers, without NaN or infinity")
    return result


def frozen(values: Array) -> Array:
    """Make an array read-only and return it."""
    values.flags.writeable = False
    return values


def per_channel(name: str, values: Array, size: int) -> Array:
    """Broadcast a scalar to `size` channels, or check that there is one value for each."""
    if values.shape not in ((), (1,), (size,)):
        raise ValueError(
            f"{name} has shape {values.shape}; give a scalar or {size} values, one per channel"
        )
    return np.broadcast_to(values, size).copy()


def read_sample(name: str, value: Any, out: Array) -> None:
    """Copy one value per channel into `out`; NaN and infinity pass."""
    if type(value) is not np.ndarray or value.shape != out.shape or value.dtype is not _FLOAT:
        value = numbers(name, value)
        if value.size != out.size or max(value.shape, default=1) != value.size:
            raise ValueError(
                f"{name} has shape {value.shape}; give {out.size} values, one per channel"
            )
        value = value.reshape(-1)
    out[...] = value


def series(name: str, value: Any, channels: int) -> Array:
    """Return a finite ``(samples, channels)`` array; a single channel may come as a vector."""
    result = finite(name, value)
    if result.ndim == 1 and channels == 1:
        result = result[:, None]
    if result.ndim != 2 or result.shape[1] != channels:
        raise ValueError(
            f"{name} has shape {result.shape}; give (samples, {channels}), oldest row first"
        )
    return result


def preview(name: str, value: ArrayLike, horizon: int, channels: int) -> Array:
    """Check a future signal: a scalar, one value per channel, or one row per stage."""
    values = finite(name, value)
    if channels == 1 and values.shape == (horizon,):
        return values[:, None]
    if values.shape not in ((), (1,), (channels,), (1, channels), (horizon, channels)):
        raise ValueError(
            f"{name} has shape {values.shape}; give a scalar, {channels} values, or a preview "
            f"of shape ({horizon}, {channels})"
        )
    return values


def rows_ahead(name: str, value: ArrayLike, channels: int) -> Array:
    """Return a future signal as ``(rows, channels)``. It may have any number of rows."""
    values = finite(name, value)
    rows = max(len(values), 1) if values.ndim == 2 or (values.ndim and channels == 1) else 1
    return np.broadcast_to(preview(name, values, rows, channels), (rows, channels)).copy()


def integer(name: str, value: Any, least: int = 1) -> int:
    """Return a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} is {show(value)}; give a whole number of at least {least}")
    return int(value)


def real(name: str, value: Any, low: float, high: float = math.inf, closed: bool = False) -> float:
    """Return a finite number above `low` (or equal to it, if `closed`) and at most `high`."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if (
            math.isfinite(number)
            and (low < number or (closed and low == number))
            and number <= high
        ):
            return number
    above = f"of at least {low:g}" if closed else f"above {low:g}"
    below = f" and at most {high:g}" if math.isfinite(high) else ""
    raise ValueError(f"{name} is {show(value)}; give a finite number {above}{below}")


def zero_is_inside(low: Array, high: Array) -> None:
    """Refuse to go without `u0` where zero is no safe start: it would shut a valve, for one."""
    if not ((low < 0) & (high > 0)).all():
        raise ValueError(
            f"u0 is missing, and zero is not strictly inside the limits {show(low)} to "
            f"{show(high)}; give the input that holds the plant where it is, such as 0 for a "
            "heater that is off"
        )


def choice(name: str, value: Any, options: Iterable[str]) -> str:
    """Return `value` if it is one of the options; otherwise suggest the nearest."""
    options = list(options)
    if isinstance(value, str) and value in options:
        return value
    nearest = difflib.get_close_matches(str(value), options, n=1)
    hint = f" (did you mean {nearest[0]!r}?)" if nearest else ""
    raise ValueError(f"{name} is {show(value)}{hint}; choose one of {', '.join(options)}")


def instance(name: str, value: Any, kind: type) -> Any:
    """Return `value` if it is of the given class."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} is {show(value)}; give a pcac.{kind.__name__}")
    return value


def weight(name: str, value: Any, definite: bool = True) -> Array:
    """Check a scalar, a diagonal, a symmetric matrix or a stack of matrices for positivity."""
    result = finite(name, value)
    if result.size == 0:
        raise ValueError(f"{name} is empty; give a scalar, a diagonal or a matrix")
    if result.ndim < 2:
        positive = bool((result > 0 if definite else result >= 0).all())
    else:
        if result.shape[-1] != result.shape[-2]:
            raise ValueError(f"{name} has shape {result.shape}; give a square matrix")
        # Judged with a unit diagonal, so that the channels' units do not matter.
        root = np.sqrt(np.abs(np.diagonal(result, axis1=-2, axis2=-1)))
        root[root == 0] = 1.0
        unit = result / root[..., :, None] / root[..., None, :]
        if np.abs(unit - unit.mT).max() > 1e-8:
            raise ValueError(f"{name} is {show(result)}, not symmetric; give (W + W.T) / 2")
        result = result / 2 + result.mT / 2
        try:
            np.linalg.cholesky(unit + (0 if definite else 1e-10) * np.eye(unit.shape[-1]))
            positive = True
        except np.linalg.LinAlgError:
            positive = False
    if not positive:
        kind, bound = ("definite", "above 0") if definite else ("semidefinite", "of at least 0")
        raise ValueError(
            f"{name} is {show(result)}, not positive {kind}; give values (eigenvalues) {bound}"
        )
    return result


def square(name: str, values: Array, size: int) -> Array:
    """Expand a checked weight to a ``(size, size)`` matrix."""
    if values.shape in ((), (size,)):
        return np.diag(np.broadcast_to(values, size))
    if values.shape != (size, size):
        raise ValueError(
            f"{name} has shape {values.shape}; give a scalar, {size} diagonal values "
            f"or a {size} x {size} matrix"
        )
    return values


def memory(what: str, doubles: float, instead: str) -> None:
    """Refuse a workspace above `MEMORY_LIMIT` before any of it is allocated."""
    if 8 * doubles > MEMORY_LIMIT:
        raise ValueError(
            f"{what} would need {8 * doubles / 2**30:,.1f} GiB of memory, above the limit of "
            f"{MEMORY_LIMIT / 2**30:g} GiB; {instead}"
        )
