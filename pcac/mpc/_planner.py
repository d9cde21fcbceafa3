"""One user's workspace of an `MPC`: it picks the form, runs the solver and never fails to plan."""

import math
from dataclasses import dataclass
from time import perf_counter

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._files import State
from .._jit import Array, bind, buffer, filled, kernel, record
from .._linalg import all_finite
from ..identification._predictor import make_predictor
from ._active_set import ActiveSet
from ._condensed import gradient, hessian
from ._daqp import DAQP
from ._dense import symmetric
from ._prediction import respond
from ._qp import (
    APPROXIMATE,
    CHOLESKY,
    FAILED,
    OPTIMAL,
    REGULARIZED,
    RICCATI,
    SCHUR,
    expand,
    make_qp,
    prepare,
)
from ._solver import Solver
from .cost import Cost, Weights, make_weights, slack_matrix
from .limits import Bounds, Limits, make_bounds, reachable

SOLVERS = ("auto", "daqp", "osqp", "cvxpy")
_SNAP = 1e-10
_ABSURD = 1e60  # no plant takes it, and the identifier could not square it


@dataclass(frozen=True)
class Settings:
    """The arguments of `MPC`."""

    horizon: int
    cost: Cost
    limits: Limits
    control_horizon: int
    solver: str
    max_iterations: int | None
    time_limit: float | None


@dataclass(frozen=True)
class Sizes:
    """The shape of a model."""

    order: int
    m: int
    p: int
    d: int


@kernel
def finish(u: Array, previous: Array, hard: Array, plan: Array, has_plan: Array) -> bool:
    """Clip u into `plan` if it is usable, and say so. Else move the last plan on, or hold."""
    horizon, m = plan.shape
    usable, chosen = True, len(u) // m
    for value in u:
        usable &= abs(value) < _ABSURD
    for j in range(m):
        before = previous[j]
        for t in range(horizon):
            if usable:
                wanted = u[t * m + j] if t < chosen else before
            else:
                wanted = plan[t + 1, j] if has_plan[0]["value"] and t + 1 < horizon else before
            low, high = reachable(hard, j, before)
            near = _SNAP * min(high - low, abs(wanted))  # a limit that binds is met exactly
            before = low if wanted <= low + near else high if wanted >= high - near else wanted
            plan[t, j] = before
    has_plan[0]["value"] = 1
    return usable


def _fastest_form(settings: Settings, sizes: Sizes, weights: Weights) -> int:
    """Compare the forms' times, from operation counts with measured weights (in ns)."""
    horizon, size = settings.horizon, settings.control_horizon * sizes.m
    rank, state = weights.output_root.shape[1] + 2 * sizes.m, sizes.order * sizes.p + 2 * sizes.m
    uniform = settings.control_horizon == horizon > 1 and np.array_equal(*weights.output)
    dense = size**2 * (0.15 * rank + 0.6 + (0 if uniform else 2 + 0.008 * size))
    riccati = horizon * (150 + state * (rank + sizes.p + sizes.m) * (12 + 0.15 * state))
    if riccati < dense or 8 * size**2 > _checks.MEMORY_LIMIT:
        return RICCATI
    return SCHUR if uniform else CHOLESKY


def _dense_doubles(bounds: Bounds, size: int) -> float:
    """Count what a general-purpose solver needs, its own copies included."""
    soft = len(bounds.lower) * len(bounds.rows)
    return 4.0 * (size + soft) * (3 * size + 3 * soft)


def _solver_class(name: str) -> type[Solver]:
    if name == "osqp":
        from ._osqp import OSQP

        return OSQP
    if name == "cvxpy":
        from ._cvxpy import CVXPY

        return CVXPY
    return ActiveSet if name == "auto" else DAQP


class Blueprint:
    """Settings sized for a model. Building one checks that they fit, and allocates little."""

    def __init__(self, settings: Settings, sizes: Sizes) -> None:
        self.settings, self.sizes = settings, sizes
        m, p, horizon, chosen = sizes.m, sizes.p, settings.horizon, settings.control_horizon
        what = f"horizon {horizon} with order {sizes.order}, {m} inputs and {p} outputs"
        state = sizes.order * p + 3 * m + p
        linear = chosen * m * state + 2 * state**2 + horizon * (m + p) * (3 * m + p + 16)
        _checks.memory(what, linear, "shorten horizon or control_horizon, or lower the order")
        self.weights = make_weights(settings.cost, m, p)
        self.bounds = make_bounds(settings.limits, settings.cost, m, p, horizon, chosen)
        self.slack = slack_matrix(settings.cost, len(self.bounds.rows))
        coupled = np.count_nonzero(self.slack) > len(self.slack)
        self.solver = "daqp" if settings.solver == "auto" and coupled else settings.solver
        self.form = _fastest_form(settings, sizes, self.weights)
        if self.solver in ("daqp", "osqp"):
            instead = "use solver='auto' with a diagonal slack, or a shorter control_horizon"
            _checks.memory(what, _dense_doubles(self.bounds, chosen * m), instead)

    def layout(self) -> tuple[object, ...]:
        """Return what must stay the same for a workspace to be reused."""
        shapes = [part.shape for part in (*self.weights, *self.bounds)]
        return self.solver, self.form, shapes


class Planner:
    """Plans from `model`, `qp.prediction.reference` and `.disturbance` into `plan` (L, m)."""

    def __init__(self, blueprint: Blueprint) -> None:
        sizes = blueprint.sizes
        self.model = make_predictor(sizes.order, sizes.p, sizes.m + sizes.d)
        self.plan, self._has_plan = buffer(blueprint.settings.horizon, sizes.m), record(value=0)
        self.status = OPTIMAL
        self._build(blueprint)

    def _build(self, blueprint: Blueprint) -> None:
        self.blueprint, self.settings = blueprint, blueprint.settings
        weights = Weights(*map(filled, blueprint.weights))
        bounds = Bounds(*(filled(part, part.dtype) for part in blueprint.bounds))
        chosen, dense = self.settings.control_horizon, blueprint.form != RICCATI
        qp = self.qp = make_qp(self.model, weights, bounds, chosen, dense)
        arguments = qp, blueprint.slack.copy(), self.settings.max_iterations
        self.solver = _solver_class(blueprint.solver)(*arguments)
        affordable = 8 * _dense_doubles(bounds, len(qp.u)) <= _checks.MEMORY_LIMIT
        self._second = DAQP(*arguments) if blueprint.solver == "auto" and affordable else None
        self._prepare = bind(prepare, qp, blueprint.form, self.solver.whitened)
        self._whiten = bind(prepare, qp, then=(REGULARIZED, True))
        self._expand = bind(expand, qp)
        self._finish = bind(finish, qp.u, self.model.v_past, bounds.hard, self.plan, self._has_plan)
        self._incoming = buffer(qp.prediction.reference.shape[1])
        self._incoming_finite = bind(all_finite, self._incoming)
        self._scalar_reference: float | None = 0.0

    def adopt(self, blueprint: Blueprint) -> None:
        """Take on new weights and limits, keeping the warm start where the layout allows."""
        if blueprint.layout() != self.blueprint.layout():
            self._build(blueprint)
            return
        self.blueprint, self.settings = blueprint, blueprint.settings
        mine = (*self.qp.weights, *self.qp.bounds, self.solver.slack)
        for old, new in zip(
            mine, (*blueprint.weights, *blueprint.bounds, blueprint.slack), strict=True
        ):
            old[...] = new

    def set_reference(self, r: ArrayLike) -> None:
        """Take a scalar, a vector or a preview."""
        reference = self.qp.prediction.reference
        if isinstance(r, float | int) and math.isfinite(r):
            if r != self._scalar_reference:
                reference.fill(r)
                self._scalar_reference = r
            return
        self._scalar_reference = None
        if type(r) is np.ndarray and r.shape == self._incoming.shape and r.dtype.kind == "f":
            self._incoming[...] = r
            if self._incoming_finite():
                reference[...] = self._incoming
                return
        reference[...] = _checks.preview("r", r, *reference.shape)

    def solve(self) -> None:
        """Fill `plan` and `status`."""
        limit = self.settings.time_limit
        deadline = None if limit is None else perf_counter() + limit
        self._prepare()
        self.status = self.solver.solve(deadline)
        if self.status == FAILED:
            self.status = self._rescue(deadline)
        if not self._finish():
            self.status = FAILED

    def _rescue(self, deadline: float | None) -> int:
        qp = self.qp
        if self._second is not None and (status := self._second.solve(deadline)) != FAILED:
            return status
        # No input can hold the model: its cost spans more digits than a double has. The inputs
        # that matter are then at their limits, and a small ridge on the rest finds them.
        if qp.flags["form"][0] == RICCATI and qp.condensed.matrix.size:
            self._whiten(REGULARIZED, True)
            if self.solver.solve(deadline) == OPTIMAL:
                return APPROXIMATE
        self._whiten(self.blueprint.form, True)
        if len(qp.bounds.rows) and self._solve_softer(deadline):
            return APPROXIMATE
        qp.w[:] = 0.0
        self._expand()
        return FAILED

    def _solve_softer(self, deadline: float | None) -> bool:
        """Retry with less weight on the slack: one that dwarfs R is as good as a hard limit."""
        slack, compliance = self.solver.slack, self.qp.bounds.compliance
        try:
            for _ in range(3):
                slack /= 100
                compliance *= 100
                if self.solver.solve(deadline) == OPTIMAL:
                    return True
            return False
        finally:
            slack[...], compliance[...] = self.blueprint.slack, self.blueprint.bounds.compliance

    def condensed(self) -> tuple[Array, Array]:
        """Return H and f of the last problem, whose cost is ``u' H u + 2 f' u``."""
        qp = self.qp
        respond(qp.model, qp.prediction, self.settings.control_horizon)
        hessian(qp.prediction, qp.weights, qp.condensed)
        gradient(qp.prediction, qp.weights, qp.model.v_past, qp.condensed.linear)
        return symmetric(qp.condensed.matrix), qp.condensed.linear.copy()

    def reset(self) -> None:
        """Forget the last plan."""
        self.plan[...], self._has_plan["value"], self.status = 0.0, 0, OPTIMAL
        self._build(self.blueprint)

    def state(self) -> State:
        """Return what the next solve depends on."""
        plan = self.plan.copy() if self._has_plan["value"][0] else None
        return {"plan": plan, "warm_start": self.solver.warm_start()}

    def restore(self, state: State) -> None:
        """Undo `state`."""
        if state["plan"] is not None:
            self.plan[...], self._has_plan["value"] = state["plan"], 1
        self.solver.set_warm_start(state["warm_start"])
