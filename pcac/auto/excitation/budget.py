"""What a test may cost a running loop, and for how long.

A test that has not got there in its time pauses, for four times as long each time.
"""

import math

from ..._jit import Struct, kernel

CHECKING_SHARE = 0.2  # the most of the time that checks of the gains take; their cost is a mean
_LONGER = 1 / CHECKING_SHARE - 1
_SAFELY = 0.8  # of the effect that would take the whole budget


class TestBudget(Struct):
    """Times are in units of one bout of testing."""

    cost: float  # the share by which a test may raise the usual RMS error
    spent: float = 0.0  # on this bout; below zero in a pause
    pause: float = 1.0  # the last one


@kernel
def allowed_effect(budget: TestBudget, usual: float) -> float:
    """Return the RMS effect that a test may have, on an output with this usual RMS error."""
    return _SAFELY * math.sqrt(budget.cost * (2.0 + budget.cost)) * usual


@kernel
def is_paused(budget: TestBudget) -> bool:
    """Tell whether testing has brought too little."""
    return budget.spent < 0


@kernel
def spend(budget: TestBudget, needed: bool, testing: bool, time: float) -> None:
    """Let some time pass. A test that is no longer `needed` has paid."""
    if not needed:
        budget.spent, budget.pause = 0.0, 1.0
    elif testing or is_paused(budget):
        budget.spent += time
    if budget.spent > 1:
        budget.pause = min(_LONGER * budget.pause, 1e12)
        budget.spent = -budget.pause
