"""From a model to a plan: pose the QP, solve it, and never fail to give inputs within limits."""

import math

from ..._jit import Matrix, Struct, Vector, clock, kernel, stage
from ..linalg import assign, clear, clip, hold_last_row
from ..model import Model
from .active_set import Search, search_active_set
from .bounds import confine, highest, lowest
from .interior_point import MOST_ITERATIONS, Interior, follow_central_path
from .qp import (
    APPROXIMATE,
    FAILED,
    ITERATION_LIMIT,
    OPTIMAL,
    QP,
    REGULARIZED,
    RICCATI,
    expand,
    prepare,
)

_SNAP = 1e-10
_ABSURD = 1e60  # no plant takes it, and the identifier could not square it
_AS_STATED, _WITH_RIDGE, _SOFTER, _ATTEMPTS = 0, 1, 2, 5


class Solver(Struct):
    """The built-in solver's two methods."""

    search: Search
    interior: Interior | None  # None if its dense rows would not fit in memory


class Planner(Struct):
    """One user's workspace of an `MPC`."""

    qp: QP
    solver: Solver | None  # None where an outside solver stands in for `solve`
    inputs: Matrix  # (L, m) the plan
    form: int  # the one to try first
    max_iterations: int  # 0 for no limit
    time_limit: float  # seconds
    stride: int = 1  # samples in a stage
    has_plan: bool = False
    status: int = OPTIMAL
    iterations: int = 0


@stage
def _solve_compiled(planner: Planner, solver: Solver, model: Model, deadline: float) -> int:
    qp, search, given = planner.qp, solver.search, planner.max_iterations
    most = given if given else 100 + 10 * len(search.active.cell)
    status = search_active_set(qp, model, search, most, deadline)
    planner.iterations = search.iterations
    if status == FAILED or (status == ITERATION_LIMIT and not given):
        search.active.count, status = 0, FAILED
        if solver.interior is not None:
            status = follow_central_path(qp, model, solver.interior, MOST_ITERATIONS, deadline)
            planner.iterations += solver.interior.iterations
    return FAILED if status == ITERATION_LIMIT and not given else status


@kernel
def solve(planner: Planner, model: Model, deadline: float) -> int:
    """Solve the prepared QP, leaving the chosen inputs in ``qp.u``; return a status."""
    if planner.solver is None:
        return FAILED
    return _solve_compiled(planner, planner.solver, model, deadline)


@kernel
def _pose(planner: Planner, model: Model, attempt: int) -> bool:
    """Prepare the QP as stated, or an easier one; return whether this attempt is worth making."""
    qp = planner.qp
    if attempt == _AS_STATED:
        prepare(qp, model, planner.form, planner.solver is not None)
        return True
    if attempt == _WITH_RIDGE:
        # No input can hold the model: its cost spans more digits than a double has. The inputs
        # that matter are then at their limits, and a small ridge on the rest finds them.
        if qp.form != RICCATI or qp.condensed.matrix.size == 0:
            return False
        prepare(qp, model, REGULARIZED, True)
        return True
    if attempt == _SOFTER:
        prepare(qp, model, planner.form, True)
    qp.bounds.softness *= 100  # a slack weight that dwarfs R is as good as a hard limit
    return len(qp.bounds.rows) > len(qp.bounds.input_rows)


@kernel
def _clip_plan(planner: Planner, previous: Vector) -> bool:
    """Clip the solution into the plan if it is usable, and say so. Else move the last plan on."""
    u, inputs, bounds = planner.qp.u, planner.inputs, planner.qp.bounds
    horizon, m = inputs.shape
    usable = True
    for i in range(len(u)):
        usable &= abs(u[i]) < _ABSURD
    for t in range(horizon):
        before, chosen = inputs[t - 1] if t else previous, min(t, len(u) // m - 1)
        for j in range(m):
            if usable:
                wanted = u[t * m + j] if t == chosen else before[j]
            else:
                wanted = inputs[t + 1, j] if planner.has_plan and t + 1 < horizon else before[j]
            least, most = bounds.lower[chosen, j], bounds.upper[chosen, j]
            low = bounds.low[j] = clip(lowest(bounds, j, before[j]), least, most) if t else least
            high = bounds.high[j] = clip(highest(bounds, j, before[j]), least, most) if t else most
            near = _SNAP * min(high - low, abs(wanted))  # a limit that binds is met exactly
            inputs[t, j] = (
                low if wanted <= low + near else high if wanted >= high - near else wanted
            )
        if len(bounds.input_rows):
            confine(bounds, inputs[t], before if t else bounds.safe)
    planner.has_plan = True
    return usable


@kernel
def _begin(planner: Planner, anchor: Vector, r: Matrix, d: Matrix) -> float:
    """Take the previews; return the deadline."""
    assign(planner.qp.anchor, 1.0, anchor, len(anchor))
    hold_last_row(planner.qp.prediction.reference, r, 1)
    hold_last_row(planner.qp.prediction.disturbance, d, planner.stride)
    return clock() + planner.time_limit if planner.time_limit < math.inf else math.inf


@kernel
def _finish(planner: Planner, model: Model, status: int) -> int:
    """Turn whatever the solver left into a plan."""
    qp = planner.qp
    qp.bounds.softness = 1.0
    if status == FAILED:  # the optimum without limits is the best there is
        clear(qp.w, len(qp.w))
        expand(qp, model)
    planner.status = status if _clip_plan(planner, model.v_past) else FAILED
    return planner.status


@stage
def plan(planner: Planner, model: Model, anchor: Vector, r: Matrix, d: Matrix) -> int:
    """Plan for previews of the reference (by stage) and the disturbances (by sample).

    Their last rows hold. The first move is priced from `anchor`.
    """
    deadline = _begin(planner, anchor, r, d)
    for attempt in range(_ATTEMPTS):
        if _pose(planner, model, attempt):
            status = solve(planner, model, deadline)
            if attempt == _AS_STATED and status != FAILED:
                return _finish(planner, model, status)
            if status == OPTIMAL:
                return _finish(planner, model, APPROXIMATE)
    return _finish(planner, model, FAILED)
