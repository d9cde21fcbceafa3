"""An input that stays at its limit, or an error that stays: whether to check the model, and how.

A model with the wrong sign looks just like a set point that cannot be reached, and only a probe can
tell them apart. But if the model is right, that probe pushes the output further the wrong way,
which a one-sided actuator cannot undo. So it leaves the limit only while errors have hardly grown.
"""

from ..._core.actuator import Actuator
from ..._core.watchdog import Watchdog
from ..._jit import Struct, Vector, kernel
from ..demand import Demand

_RARER = 8  # each check waits this many times as long as the one before
_MOMENT, _CROSSINGS = 3, 3  # plans; and one and a half cycles
_HARDLY = 0.05  # of an output's scale, and twice that of the error at a check


class Recheck(Struct):
    """Times are in plans."""

    error: Vector  # (p,) at the last check; 0 once the output has been on target
    pinned: int = 0  # with some input at its limit
    side: int = 1  # of most of those limits: 0 for lower, 2 for upper
    free: int = 0  # since one last was; a blocked input lets go for a moment now and then
    crossings: int = 0  # from one limit to the other, in this upset
    waited: int = 0  # at the limit, before that check
    worse: bool = False  # whether an error has clearly grown beyond that


@kernel
def note_limits(recheck: Recheck, watchdog: Watchdog, actuator: Actuator) -> None:
    """Count the plans for which the inputs have stayed at the same limits."""
    at_limit, side = False, 0
    for j in range(len(watchdog.pinned)):
        if watchdog.pinned[j] > 0:
            at_limit, side = True, side + (1 if actuator.anchor[j] > actuator.first[j] else -1)
    recheck.free = 0 if at_limit else recheck.free + 1
    stayed = recheck.free <= _MOMENT and side * (recheck.side - 1) >= 0
    recheck.crossings += side * (recheck.side - 1) < 0
    recheck.pinned = recheck.pinned + at_limit if stayed else 0
    if at_limit:
        recheck.side = 1 + (side > 0) - (side < 0)


@kernel
def is_banging(recheck: Recheck, blocked: bool) -> bool:
    """Tell whether the inputs have gone from limit to limit several times, unexplained."""
    banging = blocked and recheck.crossings >= _CROSSINGS
    if banging or not blocked:
        recheck.crossings = 0
    return banging


@kernel
def is_due(recheck: Recheck, stuck: int, patience: int, in_doubt: bool) -> bool:
    """Tell whether to check now. The errors have not shrunk for `stuck` plans.

    An error that does not shrink is checked like an input at its limit. Without that, a poor model
    of a vibration is kept, and the truss may not be damped at all.
    """
    waited = max(recheck.pinned, stuck)
    due = in_doubt and waited > max(patience, _RARER * recheck.waited)
    recheck.waited = waited if due else min(recheck.waited, waited)
    return due


@kernel
def note_errors(recheck: Recheck, demand: Demand, y: Vector, checking: bool) -> None:
    """Find whether an error has grown. A check starts from the errors as they are.

    It leaves a limit only while the error does not grow. Without that, a pump that can only add
    acid adds too much.
    """
    recheck.worse = False
    for a in range(len(y)):
        error, leeway = abs(y[a] - demand.goal[a]), _HARDLY * demand.scale[a]
        if checking or error <= leeway:
            recheck.error[a] = error * checking
        recheck.worse |= error > (1.0 + 2 * _HARDLY) * recheck.error[a] + leeway
