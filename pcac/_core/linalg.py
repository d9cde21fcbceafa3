"""Vector operations that kernels share. Each acts on the first `size` entries of its rows."""

import math

from .._jit import Integers, Matrix, Vector, kernel, vectorized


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
    if k + 2 <= len(factors):
        a, b, w, x = factors[k], factors[k + 1], rows[k][start:], rows[k + 1][start:]
        for i in range(size):
            out[i] += a * w[i] + b * x[i]
        k += 2
    if k < len(factors):
        axpy(out, factors[k], rows[k][start:], size)


@vectorized
def add_dots(out: Vector, factor: float, rows: Matrix, x: Vector, size: int) -> None:
    """Do ``out += factor * rows[:len(out)] @ x``, up to four rows to a pass."""
    k = 0
    while k + 4 <= len(out):
        first, second, third, fourth = rows[k], rows[k + 1], rows[k + 2], rows[k + 3]
        a = b = c = d = 0.0
        for i in range(size):
            a += first[i] * x[i]
            b += second[i] * x[i]
            c += third[i] * x[i]
            d += fourth[i] * x[i]
        out[k] += factor * a
        out[k + 1] += factor * b
        out[k + 2] += factor * c
        out[k + 3] += factor * d
        k += 4
    for rest in range(k, len(out)):
        out[rest] += factor * dot(rows[rest], x, size)


@kernel
def solve_lower(lower: Matrix, x: Vector, size: int) -> None:
    """Do ``x = lower^-1 x``, four rows to a pass."""
    whole = size - size % 4
    for top in range(0, whole, 4):
        four = x[top : top + 4]
        add_dots(four, -1.0, lower[top:], x, top)
        for i in range(4):
            row, left = lower[top + i][top:], four[i]
            for k in range(i):
                left -= row[k] * four[k]
            four[i] = left * (1.0 / row[i])
    for i in range(whole, size):
        x[i] = (x[i] - dot(lower[i], x, i)) * (1.0 / lower[i, i])


@kernel
def solve_lower_transposed(lower: Matrix, x: Vector, size: int) -> None:
    """Do ``x = lower'^-1 x``, four rows to a pass."""
    whole = size - size % 4
    for i in range(size - 1, whole - 1, -1):
        x[i] *= 1.0 / lower[i, i]
        axpy(x, -x[i], lower[i], i)
    for top in range(whole - 4, -1, -4):
        four = x[top : top + 4]
        for i in range(3, -1, -1):  # with the sign turned, for `add_rows`
            left = -four[i]
            for k in range(3, i, -1):
                left -= lower[top + k, top + i] * four[k]
            four[i] = left * (1.0 / lower[top + i, top + i])
        add_rows(x, four, lower[top:], 0, top)
        scale(four, -1.0, 4)


@kernel
def invert(matrix: Matrix, size: int) -> None:
    """Invert a positive definite corner in place, by sweeping."""
    for k in range(size):
        pivot, matrix[k, k] = matrix[k, k], 1.0
        scale(matrix[k], 1.0 / pivot, size)
        for i in range(size):
            if i != k:
                factor, matrix[i, k] = matrix[i, k], 0.0
                axpy(matrix[i], -factor, matrix[k], size)


@kernel
def dot_staircase(out: Vector, rows: Matrix, ends: Integers, x: Vector, size: int) -> None:
    """Do ``out = rows[:len(out)] @ x``, where row k is zero from ``ends[k]`` on."""
    clear(out, len(out))
    for top in range(0, len(out), 4):
        stop = min(top + 4, len(out))
        add_dots(out[top:stop], 1.0, rows[top:], x, min(largest(ends[top:stop]), size))


@kernel
def add_staircase(out: Vector, factors: Vector, rows: Matrix, ends: Integers) -> None:
    """Do ``out += factors @ rows[:len(factors)]``, where row k is zero from ``ends[k]`` on."""
    for top in range(0, len(factors), 4):
        stop = min(top + 4, len(factors))
        add_rows(out, factors[top:stop], rows[top:], 0, largest(ends[top:stop]))


@kernel
def largest(counts: Integers) -> int:
    """Return the largest of some counts; 0 of none."""
    most = 0
    for i in range(len(counts)):
        most = max(most, counts[i])
    return most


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
def follow(mean: Vector, rate: float, x: Vector) -> None:
    """Move a running mean a share of the way to x, over the length of x."""
    scale(mean, 1.0 - rate, len(x))
    axpy(mean, rate, x, len(x))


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
