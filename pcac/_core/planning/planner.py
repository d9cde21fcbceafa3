"""From a model to a plan: pose the QP, solve it, and never fail to give inputs within limits."""

import math

from ..._jit import Matrix, Struct, Vector, flat, kernel, stage
from ..linalg import assign, clear, follow, hold_last_row
from ..model import Model
from .active_set import Search, move_members_on, search_active_set
from .budget import Budget, is_spent, refill
from .feasible import clip_plan, price
from .interior_point import Interior, follow_central_path
from .qp import (
    APPROXIMATE,
    FAILED,
    OPTIMAL,
    QP,
    REGULARIZED,
    RICCATI,
    expand,
    pass_work,
    prepare,
    preparing_work,
)
from .ranks import Ranks, admit, is_conflict, put_aside, put_back

_ABSURD = 1e60  # no plant takes it, and the identifier could not square it
_AS_STATED, _WITH_RIDGE, _SOFTER, _ATTEMPTS = 0, 1, 2, 5
_QUICK = 1.4e6  # the least work that the active set is allowed: what a warm start needs
_PATIENCE = 6e8  # and the least that it gets once the other method has failed too
_RETREATS = 6  # from an unfinished solution, each to a quarter of the way
_TYPICAL = 12  # iterations of the interior-point method


class Solver(Struct):
    """The built-in solver's two methods."""

    search: Search
    interior: Interior | None  # None if there is no memory for it


class Planner(Struct):
    """One user's workspace of an `MPC`."""

    qp: QP
    solver: Solver | None  # None where an outside solver stands in for `solve`
    ranks: Ranks | None  # None unless the soft limits have several
    budget: Budget
    inputs: Matrix  # (L, m) the plan
    trial: Matrix  # (L, m) scratch: another
    form: int  # the one to try first
    stride: int = 1  # samples in a stage
    has_plan: bool = False
    moved_on: bool = False  # whether `inputs` has been, in this call
    status: int = OPTIMAL
    cut_short: int = 0  # plans in a row


@kernel
def _is_usable(u: Vector) -> bool:
    usable = True
    for i in range(len(u)):
        usable &= abs(u[i]) < _ABSURD
    return usable


@kernel
def hold_input(planner: Planner, u: Vector) -> None:
    """Stand in for a plan that has not been made yet."""
    for t in range(len(planner.inputs)):
        assign(planner.inputs[t], 1.0, u, len(u))


@kernel
def _move_on(planner: Planner, previous: Vector) -> None:
    """Move the last plan one stage on, within today's limits. Without one, hold the input."""
    if planner.moved_on:
        return
    inputs = planner.inputs
    horizon, m = inputs.shape
    for t in range(horizon):
        later = inputs[min(t + 1, horizon - 1)] if planner.has_plan else previous
        assign(planner.trial[t], 1.0, later, m)
    clip_plan(planner.qp.bounds, flat(planner.trial)[: len(planner.qp.u)], previous, inputs)
    planner.moved_on = True


@stage
def _keep_the_better(planner: Planner, model: Model) -> None:
    """Take the plan, moved on, toward the unfinished solution while that costs less. Set w to it.

    The cost is convex, so part of the way often gains where all of it would lose.
    """
    qp, trial, inputs = planner.qp, flat(planner.trial), flat(planner.inputs)
    _move_on(planner, model.v_past)
    usable = _is_usable(qp.u)
    if usable:
        clip_plan(qp.bounds, qp.u, model.v_past, planner.trial)
    cost = price(qp, model, planner.inputs)
    for _ in range(_RETREATS if usable else 0):
        if price(qp, model, planner.trial) < cost:
            assign(inputs, 1.0, trial, len(inputs))
            return
        if planner.cut_short == 0:
            break
        follow(trial, 0.75, inputs)
        clip_plan(qp.bounds, trial[: len(qp.u)], model.v_past, planner.trial)  # for rounding
    price(qp, model, planner.inputs)


@kernel
def _search_to_the_end(planner: Planner, search: Search, model: Model, patience: float) -> int:
    """Run the active set for that much work. If it fails, the warm start may be to blame."""
    warm, budget = search.active.count > 0, planner.budget
    end = budget.work + patience
    status = search_active_set(planner.qp, model, search, budget, patience)
    if status == FAILED and warm and budget.work < end:
        search.active.count = 0
        status = search_active_set(planner.qp, model, search, budget, end - budget.work)
    return status


@stage
def _solve_compiled(planner: Planner, solver: Solver, model: Model) -> int:
    """Try the warm active set briefly, then the interior-point method, then the set to its end."""
    qp, search, budget, interior = planner.qp, solver.search, planner.budget, solver.interior
    if interior is None:
        return _search_to_the_end(planner, search, model, math.inf)
    size, cells = len(qp.w), len(interior.cell)
    dense_rows = (qp.form == RICCATI) * cells * (pass_work(qp, model) + _TYPICAL * size**2 / 8)
    allowance = max(_QUICK, 1.0 * size**3)
    affordable = dense_rows == 0 or dense_rows + 2 * allowance < budget.work_limit - budget.work
    allowance += affordable * dense_rows / 2
    # Where no input can hold the model, its limits would take thousands of iterations to find.
    # The QP with a ridge comes next, and finds them in twenty.
    unheld = qp.form == RICCATI and qp.condensed.matrix.size > 0
    patience = max(_PATIENCE, 2 * allowance) if unheld else math.inf
    if planner.cut_short % 2 == 1 and dense_rows == 0:  # each method gets all the work in turn
        allowance = 0.0
    elif planner.cut_short > 0:
        allowance = budget.work_limit
    status = search_active_set(qp, model, search, budget, allowance)
    if status != FAILED or not affordable:
        return status
    if qp.form == RICCATI:  # a plan that is not made for an unstable model is no place to start
        clear(qp.w, size)
        expand(qp, model)
    else:
        _keep_the_better(planner, model)
    status = follow_central_path(qp, model, interior, search.span, search.active, budget)
    return _search_to_the_end(planner, search, model, patience) if status == FAILED else status


@stage
def _solve_by_rank(planner: Planner, solver: Solver, ranks: Ranks, model: Model) -> int:
    """Solve for one rank after another. A solution that is cut short serves the first ones."""
    status = OPTIMAL
    put_aside(ranks, planner.qp)
    for place in range(ranks.count):
        if status == OPTIMAL:
            admit(ranks, planner.qp, place)
            status = _solve_compiled(planner, solver, model)
    put_back(ranks, planner.qp)
    if status != FAILED:
        return status
    status = _solve_compiled(planner, solver, model)  # limits of one rank are better than none
    return APPROXIMATE if status == OPTIMAL else status


@kernel
def solve(planner: Planner, model: Model) -> int:
    """Solve the prepared QP, leaving the chosen inputs in ``qp.u``; return a status."""
    if planner.solver is None:
        return FAILED
    status, ranks = _solve_compiled(planner, planner.solver, model), planner.ranks
    if ranks is not None and status == OPTIMAL and is_conflict(ranks, planner.qp):
        return _solve_by_rank(planner, planner.solver, ranks, model)
    return status


@kernel
def _pose(planner: Planner, model: Model, attempt: int) -> bool:
    """Prepare the QP as stated, or an easier one; return whether this attempt is worth making."""
    qp, budget = planner.qp, planner.budget
    most = (budget.work_limit - budget.work) / 2
    if attempt == _AS_STATED:
        prepare(qp, model, planner.form, planner.solver is not None, most)
    elif attempt == _WITH_RIDGE:
        # No input can hold the model: its cost spans more digits than a double has. The inputs
        # that matter are then at their limits, and a small ridge on the rest finds them.
        if qp.form != RICCATI or qp.condensed.matrix.size == 0:
            return False
        prepare(qp, model, REGULARIZED, True, most)
    elif len(qp.bounds.rows) == len(qp.bounds.input_rows):
        return False
    else:
        if attempt == _SOFTER:
            prepare(qp, model, planner.form, True, most)
        qp.bounds.softness *= 100  # a slack weight that dwarfs R is as good as a hard limit
    if attempt <= _SOFTER:
        budget.work += preparing_work(qp, model, qp.form)
    return True


@kernel
def _finish(planner: Planner, model: Model, status: int) -> int:
    """Turn whatever the solver left into a plan."""
    qp = planner.qp
    qp.bounds.softness = 1.0
    if status == FAILED:  # the optimum without limits is the best there is
        clear(qp.w, len(qp.w))
        expand(qp, model)
    if APPROXIMATE < status < FAILED and planner.solver is not None:
        _keep_the_better(planner, model)
    elif _is_usable(qp.u):
        clip_plan(qp.bounds, qp.u, model.v_past, planner.inputs)
    else:
        _move_on(planner, model.v_past)
        status = FAILED
    planner.status, planner.has_plan = status, True
    planner.cut_short = planner.cut_short + 1 if APPROXIMATE < status < FAILED else 0
    return status


@stage
def plan(planner: Planner, model: Model, anchor: Vector, r: Matrix, d: Matrix) -> int:
    """Plan for previews of the reference (by stage) and the disturbances (by sample).

    Their last rows hold. The first move is priced from `anchor`.
    """
    assign(planner.qp.anchor, 1.0, anchor, len(anchor))
    hold_last_row(planner.qp.prediction.reference, r, 1)
    hold_last_row(planner.qp.prediction.disturbance, d, planner.stride)
    refill(planner.budget)
    planner.moved_on = False
    if planner.solver is not None:
        move_members_on(planner.qp, planner.solver.search.active)
    for attempt in range(_ATTEMPTS):
        if _pose(planner, model, attempt):
            status = solve(planner, model)
            if status == OPTIMAL and (attempt != _AS_STATED or planner.qp.form == REGULARIZED):
                return _finish(planner, model, APPROXIMATE)
            if status != FAILED:
                return _finish(planner, model, status)
            if planner.solver is not None and is_spent(planner.budget):
                return _finish(planner, model, planner.budget.status)
    return _finish(planner, model, FAILED)
