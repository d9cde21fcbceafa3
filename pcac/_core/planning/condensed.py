"""The cost as ``u' H u + 2 f' u``, and its factor ``H = L' L`` with L lower triangular.

It is ``sum e' Q e + du' R du + v' R_u v`` over the horizon, where the errors e are the model's free
response plus its impulse responses times the inputs u, less the set points.

The factor runs backward in time, so that in ``u = L^-1 (w - c)`` an input depends only on the
whitened variables w up to its own stage. Limits bind mostly early, and their rows are then short.
"""

import math

from ..._jit import Matrix, Stack, Struct, Vector, flat, kernel, lapack_cholesky, stage, vectorized
from ..linalg import add_rows, assign, axpy, clear, dot, scale
from .prediction import Prediction, pull_back
from .weights import Weights

GROUP = 3  # generator rows that one reflection handles


class Condensed(Struct):
    """Storage for N = m x (control horizon) variables."""

    matrix: Matrix  # (N, N) lower triangle: H, then L in its place
    linear: Vector  # (N,) f, then c = L'^-1 f in its place
    generator: Matrix  # (rows, m L) the Markov parameters weighted, latest first
    factors: Vector  # (2 q,) scratch


@kernel
def _weigh(weight: Stack, y: Vector, out: Vector) -> None:
    """Multiply each stage by its weight (2, p, width), the last by the terminal one; add."""
    p, width = weight.shape[1], weight.shape[2]
    last = len(out) // p - 1
    for a in range(p):
        for b in range(width):
            entry = weight[0, a, b]
            if entry != 0.0:
                for t in range(last):
                    out[t * p + a] += entry * y[t * width + b]
            out[last * p + a] += weight[1, a, b] * y[last * width + b]


@kernel
def gradient(
    prediction: Prediction, weights: Weights, y: Vector, previous: Vector, f: Vector
) -> None:
    """Form ``f = T' C_t' Q (C_t y - r) - R_u u_target``, less ``R u_k`` in the first stage."""
    weighted, m = prediction.weighted, len(prediction.held)
    clear(weighted, len(weighted))
    _weigh(weights.reference, flat(prediction.reference), weighted)
    scale(weighted, -1.0, len(weighted))
    _weigh(weights.output, y, weighted)
    pull_back(prediction, weighted, f)
    for j in range(m):
        for k in range(m):
            f[j] -= weights.move[j, k] * previous[k]
        pull, last = dot(weights.effort[j], weights.rest, m), len(f) // m - 1
        for i in range(last + 1 if pull != 0.0 else 0):
            f[i * m + j] -= pull * (1 if i < last else len(prediction.reference) - last)


@kernel
def _reverse_markov(prediction: Prediction, weight: Matrix, out: Matrix) -> None:
    """Set column block i of `out` to ``weight @ h_{L-1-i}``."""
    horizon, m = len(prediction.reference), len(prediction.held)
    rows, p = weight.shape
    for a in range(rows):
        clear(out[a], horizon * m)
        for b in range(p):
            entry = weight[a, b]
            if entry != 0.0:
                for j in range(m):
                    for i in range(horizon):
                        out[a, i * m + j] += (
                            entry * prediction.responses[j, (horizon - 1 - i) * p + b]
                        )


@kernel
def _output_hessian(prediction: Prediction, weights: Weights, work: Condensed) -> None:
    """Form ``T' Q T``: the last two block rows directly, the rest along the block diagonals."""
    H, generator, factors = work.matrix, work.generator, work.factors
    m, size = prediction.held.shape
    q, p = weights.output_root[0].shape
    chosen = len(H) // m
    shifted, weighted = prediction.sequence, prediction.weighted
    for i in range(max(chosen - 2, 0), chosen):
        response = prediction.responses if i < chosen - 1 else prediction.held
        for j in range(m):
            clear(shifted, size)
            clear(weighted, size)
            assign(shifted[i * p :], 1.0, response[j], size - i * p)
            _weigh(weights.output, shifted, weighted)
            pull_back(prediction, weighted, H[i * m + j])
    running, terminal = generator[:q], generator[q : 2 * q]
    _reverse_markov(prediction, weights.output_root[0], running)
    _reverse_markov(prediction, weights.output_root[1], terminal)
    # H_ij = H_{i+1,j+1} + h_i' Q_L h_j + h_{i+1}' (Q - Q_L) h_{j+1}, with h reversed
    for row in range((chosen - 2) * m - 1, -1, -1):
        assign(H[row], 1.0, H[row + m][m:], row + 1)
        for a in range(q):
            factors[a], factors[q + a] = running[a, row + m], -terminal[a, row + m]
        add_rows(H[row], factors[: 2 * q], generator, m, row + 1)
        for a in range(q):
            factors[a] = terminal[a, row]
        add_rows(H[row], factors[:q], terminal, 0, row + 1)


@stage
def hessian(prediction: Prediction, weights: Weights, work: Condensed) -> None:
    """Form the lower triangle of H in O(L^2)."""
    _output_hessian(prediction, weights, work)
    H, R, R_u, m = work.matrix, weights.move, weights.effort, len(prediction.held)
    chosen = len(H) // m
    for i in range(chosen):
        moves = 2 if i < chosen - 1 else 1
        stages = 1 if i < chosen - 1 else len(prediction.reference) - i
        for j in range(m):
            for k in range(m):
                H[i * m + j, i * m + k] += moves * R[j, k] + stages * R_u[j, k]
                if i > 0:
                    H[i * m + j, (i - 1) * m + k] -= R[j, k]


@vectorized
def _reverse(values: Vector) -> None:
    half = len(values) // 2
    front, back = values[:half], values[len(values) - half :]
    for i in range(half):
        front[i], back[half - 1 - i] = back[half - 1 - i], front[i]


@kernel
def cholesky(work: Condensed) -> None:
    """Overwrite H with L, or with NaN where H is not definite.

    LAPACK factors forward, so it is given the matrix turned by half a circle.
    """
    H = work.matrix
    _reverse(flat(H))
    definite = lapack_cholesky(H)
    _reverse(flat(H))
    if not definite:
        H[0, 0] = math.nan


@vectorized
def _reflect(top: Vector, x: Vector, y: Vector, z: Vector, i: int) -> None:
    """Zero entry i of rows x, y and z into `top` by one Householder reflection."""
    pivot, a, b, c = top[i], x[i], y[i], z[i]
    norm = math.sqrt(pivot * pivot + a * a + b * b + c * c)
    new, mix = 1.0 / norm, 1.0 / (pivot + norm)
    for k in range(i):
        reflected = (pivot * top[k] + a * x[k] + b * y[k] + c * z[k]) * new
        part = (top[k] + reflected) * mix
        top[k] = reflected
        x[k] -= a * part
        y[k] -= b * part
        z[k] -= c * part
    top[i] = norm


@kernel
def schur(prediction: Prediction, weights: Weights, work: Condensed) -> None:
    """Form L in O(L^2) without forming H, when all stages have the same cost.

    H then differs from its own shift along the diagonal by ``generator' generator``, and each
    row of L is the shifted row of the next stage with the generator reflected into it (the
    generalised Schur algorithm).
    """
    L, generator, extra = work.matrix, work.generator, weights.extra_rows
    size, m, q = len(L), len(prediction.held), weights.output_root.shape[1]
    rows = (q + len(extra) + GROUP - 1) // GROUP * GROUP
    _reverse_markov(prediction, weights.output_root[0], generator)
    for a in range(q, rows):
        clear(generator[a], size)
        if a - q < len(extra):
            assign(generator[a][size - 2 * m :], 1.0, extra[a - q], m)
    for i in range(size - 1, -1, -1):
        if i < size - m:
            assign(L[i], 1.0, L[i + m][m:], i + 1)
        else:
            clear(L[i], size)
            axpy(L[i][size - 2 * m :], 1.0, weights.last_rows[i - size + m], 2 * m)
        for a in range(0, rows, GROUP):
            _reflect(L[i], generator[a], generator[a + 1], generator[a + 2], i)


@kernel
def cancellation(L: Matrix, m: int) -> float:
    """Return the worst ``H_jj / L_jj^2`` of the first stage: the factor by which digits are lost.

    It grows as an unstable pole to the power 2 L, and is infinite if the factoring broke down.
    """
    worst = 0.0
    for j in range(m):
        diagonal = 0.0
        for i in range(j, len(L)):
            diagonal += L[i, j] ** 2
        ratio = diagonal / L[j, j] ** 2
        worst = max(worst, ratio) if ratio > 0 else math.inf
    return worst
