"""Shadow mode: whether someone else is running the plant."""

from ..._core.actuator import Actuator
from ..._jit import Struct, kernel
from ..events import FALSE_START, TAKEOVER

_AGREED = 30  # samples in which our input has acted, after which that is no coincidence
_SWITCHES = 3  # or so many moves that could only have been to that value


class Shadow(Struct):
    """Times are in samples, since learning last began afresh."""

    active: bool = False  # whether someone else is in charge
    watched: int = 0  # while they were
    own: int = 0  # the others
    agreed: int = 0  # towards `_AGREED`


@kernel
def follow_shadow(shadow: Shadow, actuator: Actuator) -> None:
    """Find whether someone else is in charge.

    At a limit or on a coarse step, their input is now and then the very one that we asked for.
    """
    bounds, unique, exact = actuator.limits, False, True
    for j in range(len(actuator.u)):
        u, rounded = actuator.applied[j], actuator.resolution[j] > 0
        unique |= bounds.u_min[j] < u < bounds.u_max[j] and not (bounds.step[j] > 0 or rounded)
        exact &= not rounded
    worth = _AGREED if unique else _AGREED // _SWITCHES if actuator.moved else int(exact)
    agreed = min(shadow.agreed + max(worth, int(not shadow.active)), _AGREED)
    shadow.agreed = 0 if actuator.manual else agreed
    shadow.active = shadow.agreed < (_AGREED if shadow.active else 1)
    shadow.watched, shadow.own = shadow.watched + shadow.active, shadow.own + (not shadow.active)


@kernel
def has_mostly_watched(shadow: Shadow) -> bool:
    """Tell whether someone else is in charge, and has been for most of what it has learnt from."""
    return shadow.active and shadow.watched > shadow.own


@kernel
def shadow_reacts(shadow: Shadow, events: int) -> None:
    """Take in events."""
    if events & FALSE_START:
        shadow.watched = shadow.own = 0
    if events & TAKEOVER:  # the next input is ours, however it is rounded
        shadow.agreed = _AGREED
