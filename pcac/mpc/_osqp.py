"""OSQP, an operator-splitting solver, with one workspace for all steps."""

import ctypes
import signal
from functools import cache
from time import perf_counter
from typing import Any

import numpy as np
import osqp
from scipy import sparse

from .._core.planning.planner import Planner
from .._core.planning.qp import FAILED, ITERATION_LIMIT, OPTIMAL, TIME_LIMIT
from .._jit import Array
from ._dense import DenseSolver, QuadraticProgram

_library = cache(ctypes.CDLL)
_STATUS = {
    "solved": OPTIMAL,
    "solved inaccurate": ITERATION_LIMIT,
    "maximum iterations reached": ITERATION_LIMIT,
    "run time limit reached": TIME_LIMIT,
}
# The hard limits are always feasible and the cost is bounded: never conclude otherwise.
_SETTINGS = {"eps_abs": 1e-8, "eps_rel": 1e-8, "eps_prim_inf": 1e-15, "eps_dual_inf": 1e-15}


def _saw_ctrl_c(workspace: Any) -> bool:
    """Read OSQP's own flag, where it is exported: a late signal does not reach the status."""
    try:
        return bool(_library(workspace.ext.__file__).osqp_is_interrupted())
    except (AttributeError, OSError):
        return False


def _solve(workspace: Any) -> Any:
    """Solve. OSQP takes over SIGINT meanwhile, so hand any on to the program's own handler."""
    while True:
        result = workspace.solve(raise_error=False)
        if result.info.status == "interrupted" or _saw_ctrl_c(workspace):
            signal.raise_signal(signal.SIGINT)
        if result.info.status != "interrupted":
            return result


class OSQP(DenseSolver):
    """The solver behind ``solver="osqp"``. Each solve starts from the last solution."""

    tolerance = 1e-4
    _workspace: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_workspace": None}

    def _set_up(
        self, problem: QuadraticProgram, planner: Planner, vectors: dict[str, Array]
    ) -> None:
        """Fix the pattern by structure, since entries that are zero now will not stay so."""
        qp, m = planner.qp, planner.inputs.shape[1]
        size, in_H, in_A = len(qp.u), problem.H != 0, problem.A != 0
        in_H[:size, :size] = in_A[:, :size] = True
        in_A[:size, :size] = np.kron(np.tri(size // m), np.ones((m, m)))
        soft = qp.bounds.slack_rows[: len(qp.bounds.rows) - len(qp.bounds.input_rows)]
        on_slack, end = (
            np.kron(np.eye(len(qp.values)), np.ones_like(soft)),
            len(in_A) - len(qp.bounds.input_rows) * (size // m),
        )
        in_A[end - len(on_slack) : end, size:] = on_slack
        self._patterns = np.triu(in_H).T, in_A.T
        P, A = (sparse.csc_matrix(pattern.T, dtype=float) for pattern in self._patterns)
        P.data, A.data = problem.H.T[self._patterns[0]], problem.A.T[self._patterns[1]]
        self._workspace = osqp.OSQP()
        limit = planner.budget.max_iterations or 100_000
        self._workspace.setup(P=P, A=A, **vectors, **_SETTINGS, max_iter=limit, verbose=False)

    def solve(self, problem: QuadraticProgram, planner: Planner) -> tuple[int, Array]:
        vectors = {"q": problem.f, "l": problem.lower, "u": problem.upper}
        try:
            if self._workspace is None or problem.A.T.shape != self._patterns[1].shape:
                self._set_up(problem, planner, vectors)
            else:
                Px, Ax = problem.H.T[self._patterns[0]], problem.A.T[self._patterns[1]]
                self._workspace.update(**vectors, Px=Px, Ax=Ax)
            if planner.budget.deadline < np.inf:
                self._workspace.update_settings(
                    time_limit=max(planner.budget.deadline - perf_counter(), 1e-9)
                )
            result = _solve(self._workspace)
        except osqp.OSQPException:
            self._workspace = None
            return FAILED, np.zeros_like(problem.f)
        planner.budget.iterations, status = (
            result.info.iter,
            _STATUS.get(result.info.status, FAILED),
        )
        if status == ITERATION_LIMIT and perf_counter() > planner.budget.deadline:
            status = TIME_LIMIT  # "solved inaccurate" does not say which limit it met
        if status == ITERATION_LIMIT and not planner.budget.max_iterations:
            status = FAILED
        if status == FAILED:
            self._workspace = None  # its iterate is no use as a start
        return status, result.x
