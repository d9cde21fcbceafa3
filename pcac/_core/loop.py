"""The loop without limits, as polynomials in the delay q, and its sensitivity at one frequency.

A load at the plant's input reaches the plant multiplied by the sensitivity S. The model is
``A y = B u``, and the plan's first input is ``N u = K y + E e``, where e is the observer's. So

    S = (N - K A^-1 B)^-1 (N + E A_s^-1 B / (1 - b q)),      b = 1 - the offset's rate.

Each bracket is what elimination leaves in the last block of a matrix with blocks of p and m rows.
"""

import math

from .._jit import Matrix, Stack, Struct, Vector, flat, kernel, stage
from .linalg import assign, axpy, clear, dot, scale
from .model import Model
from .planning.prediction import live_span, push_forward
from .planning.qp import QP, RICCATI, constraint_row, expand

_VAST = 1e100  # beside a plan of this size, the QP's constant terms are lost in rounding
_POWER_STEPS = 6


class Loop(Struct):
    """Each signal is divided by its `unit`. A complex number is stored as a real 2 x 2 block."""

    unit: Vector  # (p + m,)
    gains: Stack  # (m, n + 1, p) of the first input, on an error that lasts from each stage on
    plain: Stack  # (n + 2, p + m, p + m) [[A, B], [K, N]]
    observed: Stack  # the same of [[A_s, B], [-E, (1 - b q) N]]
    value: Matrix  # (2, (p + m)^2) scratch: the real and imaginary part of either, at a frequency
    blocks: Matrix  # (2 (p + m), 2 (p + m)) scratch
    quotient: Matrix  # (4 m, 4 m) scratch
    terms: int = 0  # of the polynomials; the rest are zero


@kernel
def _write_model(loop: Loop, model: Model) -> None:
    plain, unit, p = loop.plain, loop.unit, len(model.ar)
    clear(flat(plain), plain.size)
    loop.terms = live_span(model) // p + 2
    for c in range(len(unit)):
        plain[0, c, c] = 1.0
    for i in range(loop.terms - 1):
        for a in range(p):
            for b in range(p if i > 0 else 0):
                plain[i, a, b] = -model.ar[b, (i - 1) * p + a] * unit[b] / unit[a]
            for c in range(p, len(unit)):
                plain[i, a, c] = model.ma[c - p, i * p + a] * unit[c] / unit[a]


@kernel
def _write_gains(loop: Loop, model: Model, qp: QP, j: int) -> None:
    """Find what input j does about each error, from the plan that a push on that input gives.

    The QP is symmetric, so the gains are that plan's weighted outputs, run backward through A.
    """
    m, lags, p = loop.gains.shape
    unit, weighted, size = loop.unit, qp.prediction.weighted, len(qp.y)
    constraint_row(qp, model, j, qp.w)
    scale(qp.w, _VAST, len(qp.w))
    expand(qp, model)
    if qp.form != RICCATI:
        push_forward(qp.prediction, qp.u, qp.y)
    for k in range(m):
        on_last_input = dot(qp.weights.move[k], qp.u, m) / _VAST
        loop.plain[1, p + j, p + k] = -on_last_input * unit[p + k] / unit[p + j]
    clear(flat(loop.gains[j]), lags * p)
    for i in range(size - p, -1, -p):
        Q, later = qp.weights.output[1 if i == size - p else 0], min(lags * p - p, size - i - p)
        for a in range(p):
            weighted[i + a] = dot(model.ar[a], weighted[i + p :], later) - dot(Q[a], qp.y[i:], p)
            gain = weighted[i + a] / _VAST * unit[a] / unit[p + j]
            loop.gains[j, min(i // p, lags - 1), a] += gain
    for i in range(lags - 2, -1, -1):
        axpy(loop.gains[j, i], 1.0, loop.gains[j, i + 1], p)


@stage
def describe_loop(loop: Loop, model: Model, qp: QP) -> None:
    """Write `plain` and `gains` for a QP that has been solved. Its solution is overwritten."""
    plain, m, p = loop.plain, len(loop.gains), len(model.ar)
    _write_model(loop, model)
    for j in range(m):
        _write_gains(loop, model, qp, j)
        for t in range(loop.terms - 2):
            for a in range(p):
                gain = loop.gains[j, t, a] - loop.gains[j, t + 1, a]
                for i in range(1, loop.terms - 1 - t):
                    axpy(plain[i, p + j], -gain, plain[i + t, a], p + m)


@stage
def add_observer(loop: Loop, smoothing: float, rate: float) -> None:
    """Write `observed`."""
    plain, out, gains, fade = loop.plain, loop.observed, loop.gains, 1.0
    m, p = len(gains), gains.shape[2]
    assign(flat(out), 1.0, flat(plain), loop.terms * (p + m) * (p + m))
    for i in range(loop.terms):
        for a in range(p):
            scale(out[i, a], fade, p)
        for c in range(p, p + m):
            clear(out[i, c], p)
            if i > 0:
                axpy(out[i, c][p:], rate - 1.0, plain[i - 1, c][p:], m)
        fade *= smoothing
    for j in range(m):
        for a in range(p):
            for t in range(loop.terms - 2):
                gain = gains[j, t, a] - (1.0 - rate) * gains[j, t + 1, a]
                for i in range(1, loop.terms - 1 - t):
                    axpy(out[i, p + j], -gain, out[i + t, a], p)
        for i in range(loop.terms - 1, 0, -1):  # that was times 1 - q, and the offset adds this:
            axpy(out[i, p + j], -1.0, out[i - 1, p + j], p)
            for a in range(p):
                axpy(out[i, p + j], -rate * gains[j, 0, a], out[i - 1, a], p)


@kernel
def _eliminate(matrix: Matrix, count: int) -> None:
    """Turn ``[[P, Q], [R, S]]``, with P of `count` rows, into one that ends in ``S - R P^-1 Q``."""
    size = len(matrix)
    for k in range(count):
        best = k
        for i in range(k + 1, count):
            best = i if abs(matrix[i, k]) > abs(matrix[best, k]) else best
        for c in range(k, size if best != k else 0):
            matrix[k, c], matrix[best, c] = matrix[best, c], matrix[k, c]
        for i in range(k + 1, size):
            axpy(matrix[i][k:], -matrix[i, k] / matrix[k, k], matrix[k][k:], size - k)


@kernel
def _reduce(loop: Loop, polynomial: Stack, cos: float, sin: float, column: int) -> None:
    """Put one of the two brackets, at q = cos + j sin, into the top rows of `quotient`."""
    value, blocks, size = loop.value, loop.blocks, len(loop.unit)
    real, imaginary, width = 1.0, 0.0, 2 * len(loop.gains)
    clear(flat(value), value.size)
    for i in range(loop.terms):
        axpy(value[0], real, flat(polynomial[i]), size * size)
        axpy(value[1], imaginary, flat(polynomial[i]), size * size)
        real, imaginary = real * cos - imaginary * sin, real * sin + imaginary * cos
    for r in range(size):
        for c in range(size):
            real, imaginary = value[0, r * size + c], value[1, r * size + c]
            blocks[2 * r, 2 * c], blocks[2 * r, 2 * c + 1] = real, -imaginary
            blocks[2 * r + 1, 2 * c], blocks[2 * r + 1, 2 * c + 1] = imaginary, real
    first = 2 * size - width
    _eliminate(blocks, first)
    for r in range(width):
        assign(loop.quotient[r][column:], 1.0, blocks[first + r][first:], width)


@kernel
def _largest_gain(quotient: Matrix) -> float:
    """Return the largest singular value of the last block, by power iteration in the first rows."""
    width = len(quotient) // 2
    x, y, length = quotient[0], quotient[1], 1.0
    for c in range(width):
        x[c] = 1.0 / (c + 1)
    for _ in range(_POWER_STEPS if width > 2 else 1):
        scale(x, 1.0 / math.sqrt(dot(x, x, width)), width)
        clear(y, width)
        for r in range(width, 2 * width):
            axpy(y, dot(quotient[r][width:], x, width), quotient[r][width:], width)
        assign(x, 1.0, y, width)
        length = math.sqrt(dot(x, x, width))
    return math.sqrt(length)


@stage
def sensitivity(loop: Loop, rate: float, place: float) -> float:
    """Return the size of S at ``4 atan(place)`` radians a row, where `place` is from 0 to 1."""
    quotient, width = loop.quotient, 2 * len(loop.gains)
    half_cos, half_sin = (1.0 - place**2) / (1.0 + place**2), 2 * place / (1.0 + place**2)
    cos, sin = half_cos**2 - half_sin**2, -2 * half_cos * half_sin
    _reduce(loop, loop.plain, cos, sin, 0)
    _reduce(loop, loop.observed, cos, sin, width)
    for r in range(width):
        clear(quotient[width + r], 2 * width)
        quotient[width + r, r] = -1.0
    _eliminate(quotient, width)
    keep = 1.0 - rate
    return _largest_gain(quotient) / math.sqrt((1.0 - keep * cos) ** 2 + (keep * sin) ** 2)
