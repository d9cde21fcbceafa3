"""What one plan may spend. Work is counted in multiply-adds, so that runs repeat exactly."""

import math

from ..._jit import Struct, clock, kernel
from .qp import ITERATION_LIMIT, OPTIMAL, TIME_LIMIT


class Budget(Struct):
    """The limits, and what this plan has used."""

    work_limit: float
    max_iterations: int  # 0 for no limit
    time_limit: float  # seconds
    work: float = 0.0
    iterations: int = 0
    deadline: float = math.inf
    status: int = OPTIMAL  # which limit was reached, if any


@kernel
def refill(budget: Budget) -> None:
    """Start a plan."""
    budget.work, budget.iterations, budget.status = 0.0, 0, OPTIMAL
    budget.deadline = clock() + budget.time_limit if budget.time_limit < math.inf else math.inf


@kernel
def is_spent(budget: Budget) -> bool:
    """Tell whether a limit is reached, and note which. The first iteration is always allowed."""
    if budget.iterations == 0:
        return False
    if budget.work >= budget.work_limit or 0 < budget.max_iterations <= budget.iterations:
        budget.status = ITERATION_LIMIT
    elif budget.deadline < math.inf and clock() > budget.deadline:
        budget.status = TIME_LIMIT
    return budget.status != OPTIMAL
