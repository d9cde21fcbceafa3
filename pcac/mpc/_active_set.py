"""The tuned solver: a dual active-set method on the whitened QP, in compiled code.

It minimises ``|w|^2`` under the limits as DAQP does (Arnstrom, Bemporad and Axehill), but forms
only the constraint rows that become active, and starts from the last active set, one stage on.
A soft row needs no slack variable: it adds its compliance to the Gram matrix's diagonal.
"""

import math
from time import perf_counter
from typing import NamedTuple

import numpy as np

from .. import _checks
from .._files import State
from .._jit import Array, bind, buffer, flat, kernel
from .._linalg import assign, clear, scale, solve_lower_transposed
from ._qp import FAILED, ITERATION_LIMIT, OPTIMAL, QP, TIME_LIMIT, constraint_row, expand
from ._solver import Solver
from ._working_set import (
    WorkingSet,
    admit,
    advance,
    drop,
    make_working_set,
    project,
    solve_gram,
    subtract_rows,
)
from .limits import Bounds

_FULL = -1
_DEPENDENT = 1e-13
_TIGHT, _LOOSE, _ROUNDING = 1e-10, 1e-7, 1e-13
_MOST_REFINEMENTS = 4
_FIRST_CAPACITY = 256
_SLICE = 4  # iterations between looks at the clock


class _Search(NamedTuple):
    base: Array  # (L, width) the limited quantities at w = 0
    sizes: Array  # (3, width) per column: its span, the tolerance aimed at, the one accepted
    side: Array  # (L, width) the sign of a member, 2 for a constraint set aside, else 0
    target: Array  # (capacity,) scratch


@kernel
def _measure(bounds: Bounds, values: Array, sizes: Array) -> None:
    """Give each column tolerances in its own units."""
    hard, m = bounds.hard, bounds.hard.shape[1]
    for column in bounds.limited:
        signal = column % m if column < 2 * m else column
        magnitude = 1e-300
        for t in range(len(values)):
            magnitude = max(magnitude, abs(values[t, signal]))
        for limit in (bounds.lower[0, signal], bounds.upper[0, signal]):
            magnitude = max(magnitude, abs(limit) if abs(limit) < 1e6 * magnitude else 0.0)
        span = hard[1, signal] - hard[0, signal] if column < 2 * m else math.inf
        span = span if 0 < span < magnitude else magnitude
        sizes[0, column] = span
        sizes[1, column] = _TIGHT * span + _ROUNDING * magnitude
        sizes[2, column] = _LOOSE * span + 100 * _ROUNDING * magnitude


@kernel
def _most_violated(bounds: Bounds, values: Array, search: _Search) -> tuple[int, float]:
    """Return the flat index and the sign of the worst broken limit; -1 if none is broken."""
    worst, found, sign = 0.0, -1, 0.0
    for column in bounds.limited:
        span = search.sizes[0, column]
        least = max(search.sizes[1, column], worst * span)
        for t in range(len(values)):
            above = values[t, column] - bounds.upper[t, column]
            excess = max(above, bounds.lower[t, column] - values[t, column])
            if excess > least and search.side[t, column] == 0:
                least, worst, found = excess, excess / span, t * values.shape[1] + column
                sign = 1.0 if above > 0 else -1.0
    return found, sign


@kernel
def _limit(bounds: Bounds, constraint: int, sign: float) -> float:
    return flat(bounds.upper if sign > 0 else bounds.lower)[constraint]


@kernel
def _release(active: WorkingSet, search: _Search, k: int) -> None:
    flat(search.side)[active.members[k]["constraint"]] = 0
    drop(active, k)


@kernel
def _enter(
    qp: QP, active: WorkingSet, search: _Search, constraint: int, sign: float, forced: np.bool_
) -> bool:
    """Add a constraint. If it depends on the members, `forced` makes one of them give way."""
    stage, column = divmod(constraint, qp.values.shape[1])
    candidate = active.members[active.progress[0]["count"]]
    row, compliance = active.rows[candidate["slot"]], qp.bounds.compliance[column]
    candidate["length"] = constraint_row(qp, stage, column, row)
    scale(row, sign, candidate["length"])
    candidate["constraint"], candidate["sign"], candidate["multiplier"] = constraint, sign, 0.0
    candidate["room"] = sign * (_limit(qp.bounds, constraint, sign) - search.base[stage, column])
    while True:
        whole, left = project(active)
        left = max(left, 0.0) + compliance
        if left > _DEPENDENT * whole or compliance > 0:
            admit(active, left)
            search.side[stage, column] = sign
            return True
        if not forced:
            return False
        count = active.progress[0]["count"]
        assign(search.target, -1.0, active.factor[count], count)
        solve_lower_transposed(active.factor, search.target, count)
        blocking, step = advance(active, search.target, math.inf)
        if blocking < 0:
            return False
        active.members[count]["multiplier"] += step
        _release(active, search, blocking)


@kernel
def _start_warm(qp: QP, active: WorkingSet, search: _Search, previous: int) -> None:
    """Enter the last solve's members, one stage earlier."""
    m, width = qp.bounds.hard.shape[1], qp.values.shape[1]
    for k in range(previous):  # entering overwrites only positions already read
        constraint, sign = active.members[k]["constraint"] - width, active.members[k]["sign"]
        if m <= constraint < 2 * m:
            constraint -= m
        if constraint < 0 or flat(search.side)[constraint] != 0:
            continue
        if math.isfinite(_limit(qp.bounds, constraint, sign)):
            _enter(qp, active, search, constraint, sign, np.bool_(False))


@kernel
def _settle(active: WorkingSet, search: _Search, w: Array) -> bool:
    """Solve with the members as equalities, or drop the first whose multiplier turns negative."""
    count, target = active.progress[0]["count"], search.target
    for k in range(count):
        target[k] = -active.members[k]["room"]
    solve_gram(active, target)
    for k in range(count):
        target[k] -= active.members[k]["multiplier"]
    blocking, _ = advance(active, target, 1.0)
    if blocking >= 0:
        _release(active, search, blocking)
        return False
    for k in range(count):
        target[k] += active.members[k]["multiplier"]
        active.members[k]["multiplier"] = target[k]
    clear(w, len(w))
    subtract_rows(active, target, w)
    return True


@kernel
def _residuals(bounds: Bounds, values: Array, active: WorkingSet, search: _Search) -> int:
    """Put the members' errors in `target`; return how many of the two tolerances they break."""
    broken = 0
    for k in range(active.progress[0]["count"]):
        member = active.members[k]
        constraint, sign = member["constraint"], member["sign"]
        column = constraint % values.shape[1]
        slack = bounds.compliance[column] * member["multiplier"]
        error = sign * (flat(values)[constraint] - _limit(bounds, constraint, sign)) - slack
        search.target[k] = error
        for level in (1, 2):
            if not abs(error) <= search.sizes[level, column] + _TIGHT * slack:
                broken = max(broken, level)
    return broken


@kernel
def _refine(qp: QP, active: WorkingSet, search: _Search) -> int:
    """Form u from w, and correct w until the members hold; return as `_residuals` does."""
    for attempt in range(_MOST_REFINEMENTS + 1):
        if not expand(qp):
            return 2
        broken = _residuals(qp.bounds, qp.values, active, search)
        if broken == 0 or attempt == _MOST_REFINEMENTS:
            return broken
        solve_gram(active, search.target)
        subtract_rows(active, search.target, qp.w)
        for k in range(active.progress[0]["count"]):
            member = active.members[k]
            member["multiplier"] = max(member["multiplier"] + search.target[k], 0.0)
    return 2


@kernel
def search_active_set(qp: QP, active: WorkingSet, search: _Search, stop: int, fresh: bool) -> int:
    """Iterate until the optimum, or until `stop` iterations are done. A later call can go on."""
    progress, values = active.progress[0], qp.values
    if fresh:
        previous, progress["count"], progress["iterations"] = progress["count"], 0, 0
        clear(qp.w, len(qp.w))
        if not expand(qp):
            return FAILED
        clear(flat(search.side), values.size)
        _measure(qp.bounds, values, search.sizes)
        if _most_violated(qp.bounds, values, search)[0] < 0:
            return OPTIMAL
        assign(flat(search.base), 1.0, flat(values), values.size)
        _start_warm(qp, active, search, previous)
    while progress["iterations"] < stop:
        if progress["count"] + 2 > len(active.members):
            return _FULL
        progress["iterations"] += 1
        if not _settle(active, search, qp.w):
            continue
        broken = _refine(qp, active, search)
        constraint, sign = _most_violated(qp.bounds, values, search)
        if constraint < 0:
            return OPTIMAL if broken < 2 else FAILED
        if not _enter(qp, active, search, constraint, sign, np.bool_(True)):
            # The hard limits are always feasible, so this is rounding or a breakdown.
            excess = abs(flat(values)[constraint] - _limit(qp.bounds, constraint, sign))
            if excess > search.sizes[2, constraint % values.shape[1]]:
                return FAILED
            flat(search.side)[constraint] = 2
    return ITERATION_LIMIT


class ActiveSet(Solver):
    """The solver behind ``solver="auto"``. It needs a diagonal slack weight."""

    whitened = True

    def __init__(self, qp: QP, slack: Array, max_iterations: int | None) -> None:
        super().__init__(qp, slack, max_iterations)
        shape = qp.values.shape
        most = len(qp.w) + shape[0] * len(slack) + 3
        self._stop = max_iterations or 100 + 10 * most
        self._search = _Search(buffer(*shape), buffer(3, shape[1]), buffer(*shape), buffer(0))
        self._allocate(min(most, _FIRST_CAPACITY), None)

    def _allocate(self, capacity: int, old: WorkingSet | None) -> None:
        self._active = make_working_set(capacity, len(self.qp.w), old)
        self._search = self._search._replace(target=buffer(capacity))
        self._run = bind(search_active_set, self.qp, self._active, self._search, then=(0, True))

    def iterations(self) -> int:
        return int(self._active.progress["iterations"][0])

    def solve(self, deadline: float | None) -> int:
        stop = self._stop if deadline is None else min(_SLICE, self._stop)
        status = self._run(stop, True)
        while status == _FULL or (status == ITERATION_LIMIT and stop < self._stop):
            if status == _FULL:
                capacity = 2 * len(self._active.members)
                if 8 * capacity * (capacity + len(self.qp.w)) > _checks.MEMORY_LIMIT:
                    return FAILED
                self._allocate(capacity, self._active)
            elif deadline is not None and perf_counter() > deadline:
                return TIME_LIMIT
            else:
                stop = min(stop + _SLICE, self._stop)
            status = self._run(stop, False)
        if status == FAILED or (status == ITERATION_LIMIT and self.max_iterations is None):
            self._active.progress["count"] = 0
            return FAILED
        return status

    def warm_start(self) -> State:
        members = self._active.members[: self._active.progress["count"][0]]
        stage, column = np.divmod(members["constraint"], self.qp.values.shape[1])
        return {"stage": stage, "column": column, "sign": members["sign"].copy()}

    def set_warm_start(self, state: State) -> None:
        count = len(state.get("sign", ()))
        if count + 2 > len(self._active.members):
            self._allocate(2 * count, None)
        if count:
            members, where = self._active.members[:count], (state["stage"], state["column"])
            members["constraint"] = np.ravel_multi_index(where, self.qp.values.shape)
            members["sign"] = state["sign"]
        self._active.progress["count"] = count
