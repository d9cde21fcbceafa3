"""A primal-dual interior-point method on the whitened QP, with Mehrotra's corrector.

Each side of a limit is one constraint, ``sign * (row . w) - compliance * multiplier + gap = room``,
with the gap and the multiplier positive. An iteration factors ``I + A' D A`` once, and the number
of iterations hardly depends on how many limits bind.
"""

import math

from ..._jit import Integers, Matrix, Struct, Vector, clock, flat, kernel, lapack_cholesky, stage
from ..linalg import assign, axpy, clear, dot, scale
from ..model import Model
from .qp import FAILED, ITERATION_LIMIT, OPTIMAL, QP, TIME_LIMIT, constraint_row, expand

_TOLERANCE, _ACCEPTED = 1e-13, 1e-9  # relative to the size of w
_STIFFEST = 1e12  # no entry of D may drown the identity
_TO_BOUNDARY = 0.995
MOST_ITERATIONS = 60


class Interior(Struct):
    """Storage for K limited cells and at most 2 K constraints."""

    rows: Matrix  # (K, N) slopes of unit length
    length: Integers  # (K,) of what is not zero in each
    per_row: Vector  # (K,) scratch
    normal: Matrix  # (N, N) upper triangle: I + A' D A, then its factor
    step: Vector  # (N,) the change in w
    row: Integers  # (2 K,) which row each constraint has
    sign: Vector  # (2 K,)
    room: Vector  # (2 K,)
    compliance: Vector  # (2 K,)
    gap: Vector  # (2 K,)
    multiplier: Vector  # (2 K,)
    residual: Vector  # (2 K,) of the constraint's equation
    stiffness: Vector  # (2 K,) D
    gap_step: Vector  # (2 K,)
    multiplier_step: Vector  # (2 K,)
    row_count: int = 0
    count: int = 0
    iterations: int = 0


@kernel
def _gather(qp: QP, model: Model, work: Interior) -> float:
    """List the constraints; return by how much w = 0 breaks the worst."""
    bounds, width, worst = qp.bounds, qp.values.shape[1], 0.0
    work.row_count = work.count = 0
    for cell in range(qp.values.size):
        low, high, k = flat(bounds.lower)[cell], flat(bounds.upper)[cell], work.row_count
        if low == -math.inf and high == math.inf:
            continue
        length = constraint_row(qp, model, cell, work.rows[k])
        compliance = bounds.softness * bounds.compliance[cell % width]
        norm = math.sqrt(dot(work.rows[k], work.rows[k], length) + compliance)
        scale(work.rows[k], 1.0 / norm, length)
        work.length[k], work.row_count = length, k + 1
        for side in range(2):
            sign, i = 1.0 if side else -1.0, work.count
            room = sign * ((high if side else low) - flat(qp.values)[cell]) / norm
            if room < 1e100:
                work.row[i], work.sign[i], work.room[i] = k, sign, room
                work.compliance[i], work.count = compliance / norm**2, i + 1
                worst = max(worst, -room)
    return worst


@kernel
def _times_rows(work: Interior, x: Vector) -> None:
    for k in range(work.row_count):
        work.per_row[k] = dot(work.rows[k], x, work.length[k])


@kernel
def _factor(work: Interior) -> bool:
    normal = work.normal
    clear(work.per_row, work.row_count)
    for i in range(work.count):
        give = work.compliance[i] + work.gap[i] / work.multiplier[i]
        work.stiffness[i] = 1.0 / (give + 1.0 / _STIFFEST)
        work.per_row[work.row[i]] += work.stiffness[i]
    clear(flat(normal), normal.size)
    for j in range(len(normal)):
        normal[j, j] = 1.0
    for k in range(work.row_count):
        row, length = work.rows[k], work.length[k]
        for j in range(length):
            axpy(normal[j][j:], work.per_row[k] * row[j], row[j:], length - j)
    return lapack_cholesky(normal)


@kernel
def _newton_step(work: Interior, w: Vector, target: float) -> float:
    """Aim for ``gap * multiplier = target``, less the last step's second-order error.

    Return how much of the step keeps the gaps and multipliers positive.
    """
    step, size = work.step, len(work.step)
    clear(work.per_row, work.row_count)
    for i in range(work.count):
        excess = work.gap_step[i] * work.multiplier_step[i] - target
        work.gap_step[i] = -work.gap[i] - excess / work.multiplier[i]
        work.multiplier_step[i] = work.stiffness[i] * (work.residual[i] + work.gap_step[i])
        work.per_row[work.row[i]] += work.sign[i] * (work.multiplier[i] + work.multiplier_step[i])
    assign(step, -1.0, w, size)
    for k in range(work.row_count):
        axpy(step, -work.per_row[k], work.rows[k], work.length[k])
    for j in range(size):
        step[j] /= work.normal[j, j]
        axpy(step[j + 1 :], -step[j], work.normal[j][j + 1 :], size - j - 1)
    for j in range(size - 1, -1, -1):
        step[j] -= dot(work.normal[j][j + 1 :], step[j + 1 :], size - j - 1)
        step[j] /= work.normal[j, j]
    _times_rows(work, step)
    steepest = _TO_BOUNDARY
    for i in range(work.count):
        work.multiplier_step[i] += work.stiffness[i] * work.sign[i] * work.per_row[work.row[i]]
        relative = work.multiplier_step[i] / work.multiplier[i]
        work.gap_step[i] -= work.gap[i] * relative
        steepest = max(steepest, -relative, -work.gap_step[i] / work.gap[i])
    return _TO_BOUNDARY / steepest


@kernel
def _mean_product(work: Interior, share: float) -> float:
    """Return the mean of ``gap * multiplier`` after a share of the step."""
    total = 0.0
    for i in range(work.count):
        gap = work.gap[i] + share * work.gap_step[i]
        total += gap * (work.multiplier[i] + share * work.multiplier_step[i])
    return total / work.count


@kernel
def _error(work: Interior, w: Vector) -> float:
    """Form the residuals; return how far w is from feasible and complementary."""
    _times_rows(work, w)
    worst = 0.0
    for i in range(work.count):
        value = work.sign[i] * work.per_row[work.row[i]] - work.compliance[i] * work.multiplier[i]
        work.residual[i] = value + work.gap[i] - work.room[i]
        work.gap_step[i] = work.multiplier_step[i] = 0.0
        worst = max(worst, value - work.room[i], min(work.room[i] - value, work.multiplier[i]))
    return worst


@stage
def follow_central_path(qp: QP, model: Model, work: Interior, most: int, deadline: float) -> int:
    """Iterate until the optimum, for `most` iterations, or until the deadline."""
    w, status = qp.w, ITERATION_LIMIT
    clear(w, len(w))
    work.iterations = 0
    if not expand(qp, model):
        return FAILED
    size = _gather(qp, model, work)
    for i in range(work.count):
        work.gap[i] = max(work.room[i], size)
        work.multiplier[i] = size**2 / work.gap[i]
    while size > 0:
        error = _error(work, w) / max(size, math.sqrt(dot(w, w, len(w))))
        if error < _TOLERANCE or work.iterations >= most or not _factor(work):
            status = OPTIMAL if error < _ACCEPTED else status if work.iterations >= most else FAILED
            break
        if deadline < math.inf and clock() > deadline:
            status = TIME_LIMIT
            break
        work.iterations += 1
        now = _mean_product(work, 0.0)
        predicted = _mean_product(work, _newton_step(work, w, 0.0))
        share = _newton_step(work, w, now * (predicted / now) ** 3)
        axpy(w, share, work.step, len(w))
        axpy(work.gap, share, work.gap_step, work.count)
        axpy(work.multiplier, share, work.multiplier_step, work.count)
    return FAILED if not expand(qp, model) else status if size > 0 else OPTIMAL
