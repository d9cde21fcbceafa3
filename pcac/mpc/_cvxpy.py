"""The problem as it is stated, in cvxpy: the readable reference. It shares no condensing code."""

import warnings
from time import perf_counter
from typing import Any

import cvxpy as cp
import numpy as np

from .._core.model import Model
from .._core.planning.planner import Planner
from .._core.planning.qp import FAILED, ITERATION_LIMIT, OPTIMAL, QP, TIME_LIMIT
from .._jit import Array

# Clarabel is an interior-point method: an input near a limit converges as the root of the gap.
_TOLERANCES = {"tol_gap_abs": 1e-14, "tol_gap_rel": 1e-14, "tol_feas": 1e-12}
_ACCEPTED = {"reduced_tol_gap_abs": 1e-8, "reduced_tol_gap_rel": 1e-8, "reduced_tol_feas": 1e-8}


def _within(values: Any, low: Array, high: Array) -> list[Any]:
    """Return ``low <= values <= high``, leaving out the infinite limits."""
    has_low, has_high = np.isfinite(low), np.isfinite(high)
    return ([values[has_low] >= low[has_low]] if has_low.any() else []) + (
        [values[has_high] <= high[has_high]] if has_high.any() else []
    )


def formulate(qp: QP, model: Model) -> tuple[Any, Any, Any]:
    """Return the problem, the future inputs and the future outputs, a row for each stage."""
    weights, bounds = qp.weights, qp.bounds
    (horizon, _), m, p = bounds.lower.shape, len(bounds.u_min), len(model.ar)
    n, chosen = len(model.y_past) // p, len(qp.u) // m
    F = -model.ar.T.reshape(n, p, p)
    G = model.ma.T.reshape(n + 1, p, -1)
    y_past, v_past = model.y_past.reshape(n, p)[::-1], model.v_past.reshape(n, -1)[::-1]

    u, y = cp.Variable((horizon, m)), cp.Variable((horizon, p))
    v = cp.hstack([u, qp.prediction.disturbance]) if G.shape[2] > m else u
    ys, vs = cp.vstack([y_past, y]), cp.vstack([v_past, v])
    past = cp.hstack(
        [ys[n - i : n - i + horizon] for i in range(1, n + 1)]
        + [vs[n - i : n - i + horizon] for i in range(n + 1)]
    )
    du = u - vs[n - 1 : n - 1 + horizon, :m]
    offsets = np.tile(model.offset, (horizon, 1))
    if len(model.forecast):
        offsets += model.forecast.reshape(-1, p)[np.minimum(np.arange(horizon), n)]
    constraints = [y == past @ np.hstack([*-F, *G]).T + offsets]
    constraints += _within(u, bounds.lower[:, :m], bounds.upper[:, :m])
    constraints += _within(du, bounds.lower[:, m : 2 * m], bounds.upper[:, m : 2 * m])
    if chosen < horizon:
        constraints.append(du[chosen:] == 0)

    r = qp.prediction.reference
    cost = cp.sum_squares(
        (u - cp.vstack([qp.anchor[None], u])[:horizon]) @ weights.move_root.T
    ) + cp.sum_squares((u - np.tile(weights.rest, (horizon, 1))) @ weights.effort_root.T)
    for which, stages in enumerate((slice(0, horizon - 1), slice(horizon - 1, horizon))):
        if len(r[stages]):  # Q^1/2 (C_t y - r), with the terminal weight last
            output, reference = weights.output_root[which], weights.reference_root[which]
            cost += cp.sum_squares(y[stages] @ output.T - r[stages] @ reference.T)
    soft = len(bounds.rows) - len(bounds.input_rows)
    if len(bounds.input_rows):
        constraints.append(u @ bounds.input_rows.T <= np.tile(bounds.input_limits, (horizon, 1)))
    if soft:
        s = cp.Variable((horizon, bounds.slack_rows.shape[1]))  # S^1/2 times the slack
        cost += cp.sum_squares(s) / bounds.softness
        low, high = bounds.lower[:, 2 * m : 2 * m + soft], bounds.upper[:, 2 * m : 2 * m + soft]
        constraints += _within(y @ bounds.rows[:soft].T + s @ bounds.slack_rows[:soft].T, low, high)
    return cp.Problem(cp.Minimize(cost), constraints), u, y


class CVXPY:
    """Stands in for the kernel `solve`, with ``solver="cvxpy"``."""

    def __call__(self, planner: Planner, model: Model) -> int:
        planner.budget.iterations, qp = 0, planner.qp
        if not all(np.isfinite(getattr(model, name)).all() for name in model.fields):
            return FAILED
        problem, u, y = formulate(qp, model)
        settings: dict[str, Any] = {**_TOLERANCES, **_ACCEPTED}
        settings["max_iter"] = planner.budget.max_iterations or 200
        if planner.budget.deadline < np.inf:
            settings["time_limit"] = max(planner.budget.deadline - perf_counter(), 1e-9)
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")  # the status says the same
                problem.solve(solver=cp.CLARABEL, **settings)
        except (cp.SolverError, ValueError):
            return FAILED
        planner.budget.iterations = problem.solver_stats.num_iters or 0
        if u.value is None or not np.isfinite(u.value).all():
            return FAILED
        qp.u[:], qp.y[:] = u.value.ravel()[: len(qp.u)], y.value.ravel()
        if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return OPTIMAL
        if perf_counter() > planner.budget.deadline:
            return TIME_LIMIT
        return ITERATION_LIMIT if planner.budget.max_iterations else FAILED
