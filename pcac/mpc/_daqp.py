"""DAQP, a dense dual active-set solver."""

from time import perf_counter

import daqp
import numpy as np

from .._core.planning.planner import Planner
from .._core.planning.qp import FAILED, ITERATION_LIMIT, OPTIMAL, TIME_LIMIT
from .._jit import Array
from ._dense import DenseSolver, QuadraticProgram

_STATUS = {1: OPTIMAL, -4: ITERATION_LIMIT, -7: TIME_LIMIT}
_INFEASIBLE = -1


class DAQP(DenseSolver):
    """The solver behind ``solver="daqp"``."""

    def solve(self, problem: QuadraticProgram, planner: Planner) -> tuple[int, Array]:
        settings = {"sing_tol": 1e-14, "iter_limit": planner.budget.max_iterations or 10_000}
        if planner.budget.deadline < np.inf:
            settings["time_limit"] = max(planner.budget.deadline - perf_counter(), 1e-9)
        upper, lower = problem.upper, problem.lower
        rows = problem.A[len(planner.qp.u) * problem.plain :]
        for tolerance in (1e-10, 1e-7):
            settings["primal_tol"] = tolerance
            x, _, flag, info = daqp.solve(problem.H, problem.f, rows, upper, lower, **settings)
            if flag != _INFEASIBLE:  # it never is, but rounding can hide a single feasible point
                break
        planner.budget.iterations = info["iterations"]
        if flag == 1:
            return OPTIMAL, x
        if flag == -4 and not planner.budget.max_iterations:
            return FAILED, np.zeros_like(x)
        # An unfinished solve returns no iterate, so the unconstrained optimum stands in.
        return _STATUS.get(flag, FAILED), np.linalg.solve(problem.H, -problem.f)
