"""A primal-dual interior-point method, with Mehrotra's corrector.

Each side of a limit is one constraint, ``gap = room + compliance * multiplier``, where the room is
what is left to the limit, and the gap and the multiplier are positive. An iteration factors one
matrix, and the number of iterations hardly depends on how many limits bind.
"""

import math

from ..._jit import Integers, Struct, Vector, flat, kernel, stage, vectorized
from ..linalg import axpy, clear, dot
from ..model import Model
from .budget import Budget, is_spent
from .newton import (
    Newton,
    begin,
    factor,
    is_undamped,
    keep_row,
    solve_step,
    squared_norm,
    take_step,
)
from .qp import FAILED, OPTIMAL, QP, RICCATI, expand, pass_work, slope
from .working_set import WorkingSet

_MOST_ITERATIONS = 60
_FIRST_PRODUCT, _FIRST_GAP = 3.0, 0.1  # of a constraint's share of the cost; of its cell's size
_TO_BOUNDARY = 0.995
# A last full step this small leaves an error of about its square. The first input is usually
# settled long before the plan's tail.
_EVERY_CELL = _FIRST_INPUT = 1e-7
_TRUSTED = 0.3  # the share of a step that must be possible, for its size to mean anything


class Interior(Struct):
    """Storage for K limited cells and at most 2 K constraints."""

    newton: Newton
    cell: Integers  # (K,) which each row limits
    row: Integers  # (2 K,) which row each constraint has
    sign: Vector  # (2 K,) 1 for an upper limit, -1 for a lower
    span: Vector  # (2 K,) the size of its cell
    room: Vector  # (2 K,)
    compliance: Vector  # (2 K,)
    gap: Vector  # (2 K,)
    multiplier: Vector  # (2 K,)
    stiffness: Vector  # (2 K,) D
    change: Vector  # (2 K,) scratch: a force on its row, then the step's loss of room
    gap_step: Vector  # (2 K,)
    multiplier_step: Vector  # (2 K,)
    gap_loss: Vector  # (2 K,) the share of each that the step takes away
    multiplier_loss: Vector  # (2 K,)
    whole_plan: bool  # whether it must be exact, and not just the first input
    count: int = 0


@kernel
def _gather(qp: QP, model: Model, work: Interior, spans: Vector) -> None:
    """List the constraints, with their room at the present w."""
    bounds, width, newton = qp.bounds, qp.values.shape[1], work.newton
    begin(qp, newton)
    work.count = 0
    for cell in range(qp.values.size):
        low, high, k = flat(bounds.lower)[cell], flat(bounds.upper)[cell], -1
        for side in range(2):
            sign, i = 1.0 if side else -1.0, work.count
            room = sign * ((high if side else low) - flat(qp.values)[cell])
            if room < 1e12 * spans[cell % width]:
                if k < 0:
                    k = keep_row(newton, slope(qp, model, cell, newton.rows[newton.long_rows]))
                work.cell[k], work.row[i], work.sign[i], work.room[i] = cell, k, sign, room
                work.compliance[i] = bounds.softness * bounds.compliance[cell % width]
                work.span[i], work.count = spans[cell % width], i + 1


@kernel
def _start(qp: QP, work: Interior) -> None:
    """Give every constraint the same product of gap and multiplier: its share of the cost."""
    cost = dot(qp.w, qp.w, len(qp.w))
    for i in range(work.count):
        if work.room[i] < 0 and (qp.form == RICCATI or work.compliance[i] == 0):
            give = squared_norm(work.newton, work.row[i]) + work.compliance[i]
            cost += work.room[i] ** 2 / give
        elif work.room[i] < 0:
            cost += work.room[i] ** 2 / work.compliance[i]
    product = _FIRST_PRODUCT * cost / work.count
    for i in range(work.count):
        room, give = work.room[i], work.compliance[i] * product
        root = math.sqrt(room**2 + 4 * give)
        gap = (root + room) / 2 if room >= 0 else 2 * give / (root - room) if give > 0 else -room
        work.gap[i] = gap if give > 0 else max(gap, _FIRST_GAP * work.span[i])
        work.multiplier[i] = product / work.gap[i]


@vectorized
def _stiffen(work: Interior) -> None:
    gap, multiplier, compliance = work.gap, work.multiplier, work.compliance
    stiffness = work.stiffness
    for i in range(work.count):
        stiffness[i] = multiplier[i] / (compliance[i] * multiplier[i] + gap[i])


@kernel
def _sum_by_row(work: Interior, values: Vector, signed: bool) -> None:
    per_row = work.newton.per_row
    clear(per_row, len(per_row))
    for i in range(work.count):
        per_row[work.row[i]] += work.sign[i] * values[i] if signed else values[i]


@vectorized
def _aim(work: Interior, target: float) -> None:
    """Form the steps as if no row moved, and the forces that then act on the rows."""
    gap, multiplier, room, compliance = work.gap, work.multiplier, work.room, work.compliance
    gap_step, multiplier_step = work.gap_step, work.multiplier_step
    stiffness, force = work.stiffness, work.change
    for i in range(work.count):
        new_gap = (target - gap_step[i] * multiplier_step[i]) / multiplier[i]
        step = stiffness[i] * (new_gap - room[i] - compliance[i] * multiplier[i])
        gap_step[i], multiplier_step[i], force[i] = new_gap - gap[i], step, multiplier[i] + step


@vectorized
def _complete(work: Interior) -> None:
    """Add the rows' motion to the steps."""
    gap, multiplier, stiffness, change = work.gap, work.multiplier, work.stiffness, work.change
    gap_step, multiplier_step = work.gap_step, work.multiplier_step
    gap_loss, multiplier_loss = work.gap_loss, work.multiplier_loss
    for i in range(work.count):
        multiplier_step[i] += stiffness[i] * change[i]
        multiplier_loss[i] = -multiplier_step[i] / multiplier[i]
        gap_step[i] += gap[i] * multiplier_loss[i]
        gap_loss[i] = -gap_step[i] / gap[i]


@kernel
def _newton_step(work: Interior, target: float) -> None:
    """Aim for ``gap * multiplier = target``, less the last step's second-order error."""
    _aim(work, target)
    _sum_by_row(work, work.change, True)
    solve_step(work.newton)
    for i in range(work.count):
        work.change[i] = work.sign[i] * work.newton.per_row[work.row[i]]
    _complete(work)


@vectorized
def _fold(front: Vector, back: Vector) -> None:
    for i in range(len(back)):
        front[i] = max(front[i], back[i])


@kernel
def _reach(losses: Vector, count: int, most: float) -> float:
    """Return the share of the step, up to all of it, at which the greatest loss is `most`.

    The losses are folded in half, and so spoilt, since a running maximum is not vectorised.
    """
    while count > 1:
        half = (count + 1) // 2
        _fold(losses[:half], losses[half:count])
        count = half
    return most / max(most, losses[0])


@vectorized
def _mean_product(work: Interior, share: float) -> float:
    """Return the mean of ``gap * multiplier`` after a share of the step."""
    gap, multiplier, total = work.gap, work.multiplier, 0.0
    gap_step, multiplier_step = work.gap_step, work.multiplier_step
    for i in range(work.count):
        total += (gap[i] + share * gap_step[i]) * (multiplier[i] + share * multiplier_step[i])
    return total / work.count


@kernel
def _first_is_settled(qp: QP, work: Interior, spans: Vector) -> bool:
    """Tell whether the step hardly moves the first input, and that is enough."""
    settled = not work.whole_plan and qp.form != RICCATI
    for j in range(len(qp.anchor)):
        settled &= abs(work.newton.step[j]) < _FIRST_INPUT * spans[j]
    return settled


@kernel
def _all_are_settled(work: Interior) -> bool:
    """Tell whether the step hardly moves any cell."""
    for i in range(work.count):
        beyond = -work.gap[i] - work.gap_step[i]
        tolerance = _EVERY_CELL * (work.span[i] + abs(work.room[i]))
        if not (abs(work.change[i]) < tolerance and beyond < tolerance):
            return False
    return True


@kernel
def _advance(qp: QP, work: Interior) -> float:
    """Correct the predictor, and take that step; return the share of it that was possible.

    The multipliers go as far as they can, whatever stops the gaps.
    """
    count, now = work.count, _mean_product(work, 0.0)
    share = min(_reach(work.gap_loss, count, 1.0), _reach(work.multiplier_loss, count, 1.0))
    ratio = _mean_product(work, share) / now
    _newton_step(work, now * ratio * ratio * ratio)
    most = max(_TO_BOUNDARY, min(1.0 - ratio, 1.0 - 1e-8))
    dual = _reach(work.multiplier_loss, count, most)
    primal = min(_reach(work.gap_loss, count, most), dual)
    take_step(qp, work.newton, primal)
    axpy(work.room, -primal, work.change, count)
    axpy(work.gap, primal, work.gap_step, count)
    axpy(work.multiplier, dual, work.multiplier_step, count)
    return primal


@kernel
def _note_binding(work: Interior, active: WorkingSet) -> None:
    """Leave the constraints whose gaps vanish faster than their multipliers as a warm start."""
    active.count = 0
    for i in range(work.count):
        binds = work.gap_step[i] * work.multiplier[i] < work.multiplier_step[i] * work.gap[i]
        if binds and active.count < len(active.cell) - 1:
            active.cell[active.count] = work.cell[work.row[i]]
            active.sign[active.count], active.count = work.sign[i], active.count + 1


@stage
def follow_central_path(
    qp: QP, model: Model, work: Interior, spans: Vector, active: WorkingSet, budget: Budget
) -> int:
    """Iterate from w, whose cells are formed, to the optimum or the end of the budget.

    It fails where rounding hides the optimum, but by then it mostly knows which limits bind.
    """
    newton, status, taken = work.newton, FAILED, 0.0
    _gather(qp, model, work, spans)
    budget.work += newton.work + (qp.form == RICCATI) * newton.long_rows * pass_work(qp, model) / 2
    _start(qp, work)
    take_step(qp, newton, 0.0)
    for _ in range(_MOST_ITERATIONS):
        if is_spent(budget):
            status = budget.status
            break
        budget.work, budget.iterations = budget.work + newton.work, budget.iterations + 1
        _stiffen(work)
        _sum_by_row(work, work.stiffness, False)
        if not factor(newton):
            break
        clear(work.gap_step, work.count)
        clear(work.multiplier_step, work.count)
        _newton_step(work, 0.0)
        first = _first_is_settled(qp, work, spans)
        if taken > _TRUSTED and (first or _all_are_settled(work)):
            status = OPTIMAL if first or is_undamped(qp, newton, spans) else FAILED
            take_step(qp, newton, 1.0)
            break
        taken = _advance(qp, work)
    _note_binding(work, active)
    return status if expand(qp, model) else FAILED
