"""The QP as the matrices that general-purpose solvers take."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._core.model import Model
from .._core.planning.bounds import Bounds
from .._core.planning.planner import Planner
from .._core.planning.qp import FAILED, PLAIN, QP, constraint_matrix, expand, prepare
from .._jit import Array, bind, buffer
from ._blueprint import Blueprint
from ._workspace import Workspace

_INFINITY = 1e30  # as DAQP and OSQP write it


class QuadraticProgram(NamedTuple):
    """Minimise ``x' H x / 2 + f' x`` subject to ``lower <= A x <= upper``.

    Attributes
    ----------
    H, f : ndarray, shapes (n, n) and (n,)
    A, lower, upper : ndarray, shapes (rows, n), (rows,) and (rows,)
        The first rows limit the chosen inputs, in order.
    plain : bool
        If true, x is the chosen inputs, stage by stage, then any slack variables, and the first
        rows of `A` are rows of the identity. If false, x has been whitened so that H is the
        identity, as the model is too unstable for the plain form.
    """

    H: Array
    f: Array
    A: Array
    lower: Array
    upper: Array
    plain: bool


def matrices(qp: QP, model: Model) -> QuadraticProgram | None:
    """Return the prepared problem; None if it is not finite."""
    bounds, m, size = qp.bounds, len(qp.bounds.u_min), len(qp.u)
    qp.w[:] = 0.0
    if not expand(qp, model):
        return None
    index = np.arange(qp.values.size, dtype=np.int64).reshape(qp.values.shape)
    end = qp.values.shape[1] - len(bounds.input_rows)
    moves = index[1 : size // m, m : 2 * m][
        :, np.isfinite(bounds.du_min) | np.isfinite(bounds.du_max)
    ]
    cells = np.r_[
        index[: size // m, :m].ravel(),
        moves.ravel(),
        index[:, 2 * m : end].ravel(),
        index[: size // m, end:].ravel(),
    ]
    A = buffer(len(cells), len(qp.w))
    constraint_matrix(qp, model, cells, A)
    lower, upper = ((side - qp.values).ravel()[cells] for side in (bounds.lower, bounds.upper))
    H, f = np.eye(len(qp.w)), np.zeros(len(qp.w))
    if qp.form == PLAIN:
        H[:size, :size] = np.tril(qp.condensed.matrix) + np.tril(qp.condensed.matrix, -1).T
        f[:size] = qp.condensed.linear
    return QuadraticProgram(H, f, A, lower, upper, qp.form == PLAIN)


def _copy_bounds(out: Bounds, last: Bounds) -> None:
    """Copy the limits in force, which `PCAC.auto` sets. Slack variables split each soft row."""
    if out.lower.shape == last.lower.shape:
        out.overwrite(last)
        return
    start, count = 2 * len(last.u_min), out.slack_rows.shape[1]
    for name in ("u_min", "u_max", "du_min", "du_max"):
        getattr(out, name)[:] = getattr(last, name)
    out.lower[:, :start] = last.lower[:, :start]
    out.upper[:, : start + count] = last.upper[:, : start + count]
    out.lower[:, start + count :] = last.lower[:, start:]
    root = np.diag(np.sqrt(last.compliance[start : start + count]))
    out.slack_rows[: 2 * count] = np.vstack([-root, root])


def stated_problem(work: Workspace) -> QuadraticProgram:
    """Pose a workspace's last problem again, on the side, with slack variables."""
    settings = replace(work.blueprint.settings, solver="daqp")
    qp, last = Workspace(Blueprint(settings, work.blueprint.sizes)).planner.qp, work.planner.qp
    qp.weights.overwrite(last.weights)
    qp.prediction.overwrite(last.prediction)
    qp.anchor[:] = last.anchor
    _copy_bounds(qp.bounds, last.bounds)
    prepare(qp, work.model, work.planner.form, False, np.inf)
    problem = matrices(qp, work.model)
    if problem is None:
        raise ValueError("the last QP was not finite; see info.status")
    return problem


def _without_units(problem: QuadraticProgram, size: int) -> tuple[QuadraticProgram, Array]:
    """Scale a problem in `size` inputs; return it, and the unit of each new variable."""
    H, f, A, lower, upper, plain = problem
    unit = 1 / np.sqrt(np.diag(H))
    norms = np.linalg.norm(A * unit, axis=1)
    H, f, A = H * unit * unit[:, None], f * unit, A * unit / norms[:, None]
    lower, upper = lower / norms, upper / norms
    # Solvers' tolerances are absolute, so bring the solution's size near one.
    free = np.minimum(np.abs(f), (upper - lower)[:size].max()).max()
    reach = max(free, lower.max(), -upper.min(), 0) or 1.0
    lower, upper = (np.clip(side / reach, -_INFINITY, _INFINITY) for side in (lower, upper))
    return QuadraticProgram(H, f / reach, A, lower, upper, plain), unit * reach


class DenseSolver:
    """Stands in for the kernel `solve`, with a solver that needs a `QuadraticProgram`."""

    tolerance = 1e-6  # of the input's size, by which a claimed optimum may break a hard limit

    def __init__(self) -> None:
        bind(expand), bind(constraint_matrix)  # now, so that no step has to compile them

    def __call__(self, planner: Planner, model: Model) -> int:
        planner.budget.iterations, qp = 0, planner.qp
        with np.errstate(all="ignore"):
            stated = matrices(qp, model)
            if stated is None:
                return FAILED
            problem, unit = _without_units(stated, len(qp.u))
            if not all(np.isfinite(part).all() for part in (*problem[:3], unit)):
                return FAILED
            status, x = self.solve(problem, planner)
            qp.w[:] = x * unit
            return status if expand(qp, model) and (status or self._feasible(qp)) else FAILED

    def solve(self, problem: QuadraticProgram, planner: Planner) -> tuple[int, Array]:
        """Return a status and x, and note the iterations in the planner."""
        raise NotImplementedError

    def _feasible(self, qp: QP) -> bool:
        bounds, m = qp.bounds, len(qp.bounds.u_min)
        values = qp.values[:, : 2 * m]
        excess = np.maximum(values - bounds.upper[:, : 2 * m], bounds.lower[:, : 2 * m] - values)
        span = bounds.u_max - bounds.u_min
        size = np.abs(values[:, :m]).max() + np.where(np.isfinite(span), span, 0).max()
        return bool(excess.max() <= self.tolerance * size + 1e-12)
