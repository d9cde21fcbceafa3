"""The problem as it is stated, in cvxpy: the readable reference. It shares no condensing code."""

import warnings
from time import perf_counter
from typing import Any

import cvxpy as cp
import numpy as np

from .._jit import Array
from ._qp import FAILED, ITERATION_LIMIT, OPTIMAL, QP, TIME_LIMIT
from ._solver import Solver
from .cost import root

# Clarabel is an interior-point method: an input near a limit converges as the root of the gap.
_TOLERANCES = {"tol_gap_abs": 1e-14, "tol_gap_rel": 1e-14, "tol_feas": 1e-12}
_ACCEPTED = {"reduced_tol_gap_abs": 1e-8, "reduced_tol_gap_rel": 1e-8, "reduced_tol_feas": 1e-8}


def _within(values: Any, low: Array, high: Array, slack: Any = None) -> list[Any]:
    """Return ``low - slack <= values <= high + slack``, leaving out the infinite limits."""
    above, below = (values, values) if slack is None else (values + slack, values - slack)
    has_low, has_high = np.isfinite(low), np.isfinite(high)
    return ([above[has_low] >= low[has_low]] if has_low.any() else []) + (
        [below[has_high] <= high[has_high]] if has_high.any() else []
    )


def formulate(qp: QP, slack_weight: Array) -> tuple[Any, Any, Any]:
    """Return the problem, the future inputs and the future outputs, a row for each stage."""
    model, weights, bounds = qp.model, qp.weights, qp.bounds
    (horizon, _), m, p = bounds.lower.shape, bounds.hard.shape[1], len(model.ar)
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
    constraints = [y == past @ np.hstack([*-F, *G]).T + np.tile(model.offset, (horizon, 1))]
    constraints += _within(u, bounds.lower[:, :m], bounds.upper[:, :m])
    constraints += _within(du, bounds.lower[:, m : 2 * m], bounds.upper[:, m : 2 * m])
    if chosen < horizon:
        constraints.append(du[chosen:] == 0)

    r, (R_root, R_u_root) = qp.prediction.reference, weights.input_root
    cost = cp.sum_squares(du @ R_root.T) + cp.sum_squares(u @ R_u_root.T)
    for which, stages in enumerate((slice(0, horizon - 1), slice(horizon - 1, horizon))):
        if len(r[stages]):  # Q^1/2 (C_t y - r), with the terminal weight last
            output, reference = weights.output_root[which], weights.reference_root[which]
            cost += cp.sum_squares(y[stages] @ output.T - r[stages] @ reference.T)
    if len(bounds.rows):
        s = cp.Variable((horizon, len(bounds.rows)))
        cost += cp.sum_squares(s @ root(slack_weight).T)
        low, high = bounds.lower[:, 2 * m :], bounds.upper[:, 2 * m :]
        constraints += _within(y @ bounds.rows.T, low, high, s)
    return cp.Problem(cp.Minimize(cost), constraints), u, y


class CVXPY(Solver):
    """The solver behind ``solver="cvxpy"``."""

    def solve(self, deadline: float | None) -> int:
        self._iterations = 0
        if not all(np.isfinite(part).all() for part in self.qp.model):
            return FAILED
        problem, u, y = formulate(self.qp, self.slack)
        settings: dict[str, Any] = {**_TOLERANCES, **_ACCEPTED}
        settings["max_iter"] = self.max_iterations or 200
        if deadline is not None:
            settings["time_limit"] = max(deadline - perf_counter(), 1e-9)
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")  # the status says the same
                problem.solve(solver=cp.CLARABEL, **settings)
        except (cp.SolverError, ValueError):
            return FAILED
        self._iterations = problem.solver_stats.num_iters or 0
        if u.value is None or not np.isfinite(u.value).all():
            return FAILED
        self.qp.u[:], self.qp.y[:] = u.value.ravel()[: len(self.qp.u)], y.value.ravel()
        if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return OPTIMAL
        if deadline is not None and perf_counter() > deadline:
            return TIME_LIMIT
        return ITERATION_LIMIT if self.max_iterations else FAILED
