"""The simulated plants as C functions on one block of numbers, which `_stretch.py` lays out."""

from functools import cache
from typing import Any

import numba
from numba import carray, types

from . import _rates

_SIGNATURE = types.int64(*[types.CPointer(types.float64)] * 3, types.int64, types.int64)
HEADER = 9  # the block's size, n, m, p, w, the constants' count, the steps, the kind, and dt


def _linear(data: Any, u: Any, y: Any, first: int, count: int) -> int:
    """Take [x, u, w] to [x, y] through the constants, which have a row for each of the former."""
    n, m, p, w, steps = int(data[1]), int(data[2]), int(data[3]), int(data[4]), int(data[6])
    block = carray(data, int(data[0]))
    x = HEADER + int(data[5])
    out = x + n
    noise = out + 9 * n + p
    tape = noise + steps * (w + p)
    delay, total = len(block) - tape - steps * m, block[out : out + n + p]
    for k in range(first, first + count):
        for j in range(m):
            data[tape + delay + k * m + j] = u[(k - first) * m + j]
        for i in range(n + p):
            total[i] = 0.0
        for j in range(n + m + w):
            at = (
                x + j
                if j < n
                else tape + k * m + j - n
                if j < n + m
                else noise + k * (w + p) + j - n - m
            )
            factor, row = data[at], block[HEADER + j * (n + p) :]
            for i in range(n + p):
                total[i] += factor * row[i]
        for i in range(n):
            data[x + i] = total[i]
        for a in range(p):
            y[(k - first) * p + a] = total[n + a] + data[noise + k * (w + p) + w + a]
    return count


def _ode(data: Any, u: Any, y: Any, first: int, count: int) -> int:
    """Integrate a kind of plant in `_rates.py`. The first constant is its first measured state."""
    n, m, p, steps, kind = int(data[1]), int(data[2]), int(data[3]), int(data[6]), int(data[7])
    block = carray(data, int(data[0]))
    start = HEADER + int(data[5])
    noise = start + 10 * n + p
    tape = noise + steps * p
    x, moved = block[start : start + n], block[start + n : start + 2 * n]
    work, delay = block[start + 2 * n : start + 10 * n].reshape(8, n), len(block) - tape - steps * m
    for k in range(first, first + count):
        for j in range(m):
            data[tape + delay + k * m + j] = u[(k - first) * m + j]
        for i in range(n):
            moved[i] = x[i]
        acting = block[tape + k * m : tape + k * m + m]
        if not _rates.integrate(kind, block[HEADER + 1 : start], moved, acting, data[8], work):
            return k - first
        for a in range(p):
            value = _rates.acidity(x) if kind == _rates.PH else x[int(data[HEADER]) + a]
            y[(k - first) * p + a] = value + data[noise + k * p + a]
        for i in range(n):
            x[i] = moved[i]
    return count


@cache
def compiled(linear: bool) -> Any:
    """Return one of the two, compiled."""
    function = _linear if linear else _ode
    try:
        return numba.cfunc(_SIGNATURE, cache=True, error_model="numpy")(function)
    except RuntimeError:  # there is nowhere to keep a cache
        return numba.cfunc(_SIGNATURE, error_model="numpy")(function)
