"""Vector operations that kernels share. Each acts on the first `size` entries of its rows."""

import math

from .._jit import Matrix, Vector, kernel, vectorized


@vectorized
def dot(a: Vector, b: Vector, size: int) -> float:
    """Return ``a . b``."""
    total = 0.0
    for i in range(size):
        total += a[i] * b[i]
    return total


@vectorized
def axpy(out: Vector, factor: float, x: Vector, size: int) -> None:
    """Do ``out += factor * x``."""
    for i in range(size):
        out[i] += factor * x[i]


@vectorized
def assign(out: Vector, factor: float, x: Vector, size: int) -> None:
    """Do ``out = factor * x``."""
    for i in range(size):
        out[i] = factor * x[i]


@vectorized
def scale(out: Vector, factor: float, size: int) -> None:
    """Do ``out *= factor``."""
    for i in range(size):
        out[i] *= factor


@vectorized
def clear(out: Vector, size: int) -> None:
    """Do ``out = 0``."""
    for i in range(size):
        out[i] = 0.0


@vectorized
def rotate(a: Vector, b: Vector, cos: float, sin: float, size: int) -> None:
    """Do ``a, b = cos * a + sin * b, cos * b - sin * a``."""
    for i in range(size):
        a[i], b[i] = cos * a[i] + sin * b[i], cos * b[i] - sin * a[i]


@vectorized
def add_rows(out: Vector, factors: Vector, rows: Matrix, start: int, size: int) -> None:
    """Do ``out += factors @ rows[:len(factors), start:]``, up to four rows to a pass."""
    k = 0
    while k + 4 <= len(factors):
        a, b, c, d = factors[k], factors[k + 1], factors[k + 2], factors[k + 3]
        w, x = rows[k][start:], rows[k + 1][start:]
        y, z = rows[k + 2][start:], rows[k + 3][start:]
        for i in range(size):
            out[i] += a * w[i] + b * x[i] + c * y[i] + d * z[i]
        k += 4
    for rest in range(k, len(factors)):
        axpy(out, factors[rest], rows[rest][start:], size)


@kernel
def solve_lower(lower: Matrix, x: Vector, size: int) -> None:
    """Do ``x = lower^-1 x``."""
    for i in range(size):
        x[i] = (x[i] - dot(lower[i], x, i)) * (1.0 / lower[i, i])


@kernel
def solve_lower_transposed(lower: Matrix, x: Vector, size: int) -> None:
    """Do ``x = lower'^-1 x``."""
    for i in range(size - 1, -1, -1):
        x[i] *= 1.0 / lower[i, i]
        axpy(x, -x[i], lower[i], i)


@vectorized
def push(history: Vector, newest: Vector, size: int) -> None:
    """Put `newest` at the front of a history of `size` entries; the oldest fall off the end."""
    width = len(newest)
    older = history[width:]
    for i in range(size - width):
        older[size - width - 1 - i] = history[size - width - 1 - i]
    for i in range(width):
        history[i] = newest[i]


@kernel
def all_finite(x: Vector) -> bool:
    """Tell whether a vector holds no NaN and no infinity."""
    for i in range(len(x)):
        if not math.isfinite(x[i]):
            return False
    return True


@kernel
def clip(value: float, low: float, high: float) -> float:
    """Return the nearest value in an interval."""
    return min(max(value, low), high)


@kernel
def hold_last_row(out: Matrix, rows: Matrix, stride: int) -> None:
    """Fill `out` with every `stride`-th row of a preview, whose last row holds."""
    for j in range(out.shape[1]):
        for t in range(len(out)):
            out[t, j] = rows[min(t * stride + stride // 2, len(rows) - 1), j]
