"""A dual active-set method on the whitened QP.

It minimises ``|w|^2`` under the limits as DAQP does (Arnstrom, Bemporad and Axehill), but forms
only the constraint rows that become active, and starts from the last active set, one stage on.
A soft row needs no slack variable: it adds its compliance to the Gram matrix's diagonal.
"""

import math

from ..._jit import Matrix, Struct, Vector, flat, kernel, stage
from ..linalg import assign, clear, clip, dot, scale, solve_lower_transposed
from ..model import Model
from .bounds import Bounds, input_span
from .budget import Budget, is_spent
from .qp import APPROXIMATE, FAILED, OPTIMAL, QP, constraint_row, expand, pass_work
from .working_set import (
    WorkingSet,
    advance,
    drop,
    first_to_vanish,
    project,
    solve_gram,
    subtract_rows,
)

_DEPENDENT = 1e-13
_TIGHT, _LOOSE, _ROUNDING = 1e-10, 1e-7, 1e-13
_MOST_REFINEMENTS = 4
_MOST_SETBACKS = 12  # iterations that lose ground; a search that ends well has a few at most
_LONGEST_CIRCLE = 32  # entries after which the same members come again
_SET_ASIDE = 2.0
_NEARLY = 0.5  # of the worst excess
_EXACT, _ACCEPTABLE, _WRONG = range(3)


class Search(Struct):
    """The state of the method. Between solves, the members are the warm start."""

    active: WorkingSet
    base: Matrix  # (L, width) the cells at w = 0
    side: Matrix  # (L, width) the sign of a member, `_SET_ASIDE`, or 0
    span: Vector  # (width,) the size of each column
    aimed: Vector  # (width,) the tolerance aimed at
    accepted: Vector  # (width,) the one accepted
    direction: Vector  # (capacity,) scratch: a change in the multipliers
    sparing: bool  # whether there is room for only some of the limits


@kernel
def _measure(bounds: Bounds, values: Matrix, search: Search) -> None:
    """Give each column tolerances in its own units."""
    m = len(bounds.u_min)
    for c in range(len(bounds.limited)):
        column = bounds.limited[c]
        signal = column % m if column < 2 * m else column
        magnitude = 1e-300
        for t in range(len(values)):
            magnitude = max(magnitude, abs(values[t, signal]))
        at = len(values) - 1 if bounds.compliance[column] > 0 else 0  # past any dead time
        for side in range(2):
            limit = abs(bounds.upper[at, signal] if side else bounds.lower[at, signal])
            counts = limit < (1e6 * magnitude if magnitude > 1e-300 else 1e6)  # else it is none
            magnitude = max(magnitude, limit if counts else 0.0)
        span = min(input_span(bounds, signal, math.inf) if column < 2 * m else math.inf, magnitude)
        search.span[column] = span
        search.aimed[column] = _TIGHT * span + _ROUNDING * magnitude
        search.accepted[column] = _LOOSE * span + 100 * _ROUNDING * magnitude


@kernel
def _most_violated(bounds: Bounds, values: Matrix, search: Search) -> int:
    """Return the cell that breaks its limit the worst; -1 if none does."""
    worst, found = 0.0, -1
    for c in range(len(bounds.limited)):
        column = bounds.limited[c]
        span = search.span[column]
        least = max(search.aimed[column], worst * span)
        for t in range(len(values)):
            value = values[t, column]
            excess = max(value - bounds.upper[t, column], bounds.lower[t, column] - value)
            if excess > least and search.side[t, column] == 0:
                least, worst, found = excess, excess / span, t * values.shape[1] + column
    return found


@kernel
def _limit(bounds: Bounds, cell: int, sign: float) -> float:
    return flat(bounds.upper if sign > 0 else bounds.lower)[cell]


@kernel
def _release(search: Search, k: int) -> None:
    flat(search.side)[search.active.cell[k]] = 0.0
    drop(search.active, k)


@kernel
def _enter(qp: QP, model: Model, search: Search, cell: int, sign: float, forced: bool) -> bool:
    """Add a constraint. If it depends on the members, `forced` makes one of them give way."""
    active, new = search.active, search.active.count
    row = active.rows[new]
    compliance = qp.bounds.softness * qp.bounds.compliance[cell % qp.values.shape[1]]
    active.length[new] = constraint_row(qp, model, cell, row)
    scale(row, sign, active.length[new])
    active.cell[new], active.sign[new], active.multiplier[new] = cell, sign, 0.0
    active.room[new] = sign * (_limit(qp.bounds, cell, sign) - flat(search.base)[cell])
    while True:
        whole, new = project(active), active.count
        if whole == 0 and compliance > 0:  # no input reaches it, as within a dead time
            flat(search.side)[cell] = _SET_ASIDE
            return True
        line = active.factor[new]
        left = max(whole - dot(line, line, new), 0.0) + compliance
        if left > _DEPENDENT * whole or compliance > 0:
            line[new], active.count = math.sqrt(left), new + 1
            flat(search.side)[cell] = sign
            return True
        if not forced:
            return False
        assign(search.direction, -1.0, line, new)
        solve_lower_transposed(active.factor, search.direction, new)
        blocking = first_to_vanish(active, search.direction, math.inf)
        if blocking < 0:
            return False
        step = advance(active, search.direction, blocking)
        active.multiplier[new] += step
        _release(search, blocking)


@kernel
def _excess(bounds: Bounds, values: Matrix, cell: int) -> float:
    """Return how far a cell is above its limits, or minus how far below them."""
    value = flat(values)[cell]
    return value - clip(value, flat(bounds.lower)[cell], flat(bounds.upper)[cell])


@kernel
def _enter_nearly_as_bad(
    qp: QP, model: Model, search: Search, budget: Budget, worst: float, most_work: float
) -> None:
    """Add the other constraints that are broken by much, as most would be next anyway."""
    active, width, one_row = search.active, qp.values.shape[1], pass_work(qp, model) / 2
    for c in range(len(qp.bounds.limited)):
        column = qp.bounds.limited[c]
        least = max(search.accepted[column], _NEARLY * worst * search.span[column])
        for cell in range(column, qp.values.size, width):
            excess = _excess(qp.bounds, qp.values, cell)
            if abs(excess) > least and flat(search.side)[cell] == 0:
                if active.count + 3 > len(active.cell) or budget.work > most_work:
                    return
                budget.work += one_row + active.count * (len(qp.w) + active.count) / 2
                _enter(qp, model, search, cell, 1.0 if excess > 0 else -1.0, False)


@kernel
def move_members_on(qp: QP, active: WorkingSet) -> None:
    """Put each member of the last plan one stage earlier, where it will probably bind again."""
    m, width, kept = len(qp.anchor), qp.values.shape[1], 0
    for k in range(active.count):
        cell = active.cell[k] - width
        if cell >= 0:
            active.cell[kept] = cell - m if m <= cell < 2 * m else cell  # it limits the first input
            active.sign[kept], kept = active.sign[k], kept + 1
    active.count = kept


@kernel
def _start_warm(qp: QP, model: Model, search: Search, previous: int) -> None:
    """Enter the limits that were members before."""
    for k in range(previous):  # entering overwrites only positions already read
        cell, sign = search.active.cell[k], search.active.sign[k]
        if flat(search.side)[cell] == 0 and abs(_limit(qp.bounds, cell, sign)) < 1e300:
            _enter(qp, model, search, cell, sign, False)


@kernel
def _settle(search: Search, w: Vector) -> bool:
    """Solve with the members as equalities, or drop the first whose multiplier turns negative."""
    active, direction = search.active, search.direction
    assign(direction, -1.0, active.room, active.count)
    solve_gram(active, direction)
    for k in range(active.count):
        direction[k] -= active.multiplier[k]
    blocking = first_to_vanish(active, direction, 1.0)
    if blocking >= 0:
        advance(active, direction, blocking)
        _release(search, blocking)
        return False
    for k in range(active.count):
        active.multiplier[k] += direction[k]
    clear(w, len(w))
    subtract_rows(active, active.multiplier, w)
    return True


@kernel
def _residuals(bounds: Bounds, values: Matrix, search: Search) -> int:
    """Put the members' errors in `direction`, and grade the worst."""
    active, grade = search.active, _EXACT
    for k in range(active.count):
        cell, sign = active.cell[k], active.sign[k]
        column = cell % values.shape[1]
        slack = bounds.softness * bounds.compliance[column] * active.multiplier[k]
        error = sign * (flat(values)[cell] - _limit(bounds, cell, sign)) - slack
        search.direction[k] = error
        if not abs(error) <= search.aimed[column] + _TIGHT * slack:
            acceptable = abs(error) <= search.accepted[column] + _TIGHT * slack
            grade = max(grade, _ACCEPTABLE if acceptable else _WRONG)
    return grade


@kernel
def _refine(qp: QP, model: Model, search: Search) -> int:
    """Form u from w, and correct w until the members hold; return the grade."""
    active = search.active
    for attempt in range(_MOST_REFINEMENTS + 1):
        if not expand(qp, model):
            break
        grade = _residuals(qp.bounds, qp.values, search)
        if grade == _EXACT or attempt == _MOST_REFINEMENTS:
            return grade
        solve_gram(active, search.direction)
        subtract_rows(active, search.direction, qp.w)
        for k in range(active.count):
            active.multiplier[k] = max(active.multiplier[k] + search.direction[k], 0.0)
    return _WRONG


@kernel
def _dual_cost(qp: QP, active: WorkingSet) -> float:
    """Return the least cost under the members alone. In exact arithmetic each new one raises it."""
    cost = dot(qp.w, qp.w, len(qp.w))
    for k in range(active.count):
        compliance = qp.bounds.compliance[active.cell[k] % qp.values.shape[1]]
        cost += qp.bounds.softness * compliance * active.multiplier[k] ** 2
    return cost


@kernel
def _fingerprint(active: WorkingSet, entering: int) -> int:
    """Return a number that tells these members, in any order, and the next one from others."""
    total = entering
    for k in range(active.count):
        key = 2 * active.cell[k] + (active.sign[k] > 0) + 1
        total += (key * key % 1_000_003 + 1) * key * 7919
    return total


@stage
def search_active_set(
    qp: QP, model: Model, search: Search, budget: Budget, allowance: float
) -> int:
    """Iterate to the optimum or the end of the budget. Fail if that is more work than allowed."""
    active, values, bounds = search.active, qp.values, qp.bounds
    previous, active.count, most = active.count, 0, budget.work + allowance
    clear(qp.w, len(qp.w))
    if not expand(qp, model):
        return FAILED
    clear(flat(search.side), values.size)
    _measure(bounds, values, search)
    if _most_violated(bounds, values, search) < 0:
        return OPTIMAL
    assign(flat(search.base), 1.0, flat(values), values.size)
    one_pass, size = pass_work(qp, model), len(qp.w)
    entering = previous * (one_pass / 2 + previous * (size / 4 + previous / 6))
    if entering > allowance:
        return FAILED
    _start_warm(qp, model, search, previous)
    budget.work += entering
    highest, setbacks, rounds, seen = 0.0, 0, 0, -1
    for _ in range(100 + 10 * len(active.cell)):
        if is_spent(budget):
            return budget.status
        if budget.work > most:
            return FAILED
        budget.iterations += 1
        budget.work += 1.5 * one_pass + active.count * (size + 1.5 * active.count)
        if not _settle(search, qp.w):
            continue
        grade = _refine(qp, model, search)
        cell = _most_violated(bounds, values, search)
        if cell < 0:
            return FAILED if grade == _WRONG else OPTIMAL
        cost = _dual_cost(qp, active)
        setbacks += grade == _WRONG or cost < (1.0 - _TIGHT) * highest
        highest = max(highest, cost)
        mark, rounds = _fingerprint(active, cell), rounds + 1
        if setbacks > _MOST_SETBACKS or mark == seen:  # rounding has it wander, or go in circles
            return FAILED
        seen = mark if rounds % _LONGEST_CIRCLE == 0 else seen
        if active.count + 1 == len(active.cell):  # no room: go without the least broken limits
            active.count = 0
            return FAILED if previous > 0 or grade == _WRONG else APPROXIMATE
        excess, column = _excess(bounds, values, cell), cell % values.shape[1]
        if not _enter(qp, model, search, cell, 1.0 if excess > 0 else -1.0, True):
            if abs(excess) > search.accepted[column]:  # a breakdown: hard limits can always be met
                return FAILED
            flat(search.side)[cell] = _SET_ASIDE
        elif not search.sparing:
            worst = abs(excess) / search.span[column]
            _enter_nearly_as_bad(qp, model, search, budget, worst, min(most, budget.work_limit))
    return FAILED
