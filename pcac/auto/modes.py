"""The one state machine of `PCAC.auto`: a mode and an event give the next mode."""

from .._jit import Struct, kernel
from .events import (
    CHECK_DUE,
    CHECK_OVER,
    CHECK_TOGGLED,
    CONTRADICTION,
    CONVERGED,
    FALSE_START,
    LASTING_ERROR,
    LEFT_TRACKING,
    NEW_MODEL,
    NOTHING_SEEN,
    RESPONSE_SEEN,
    SHADOW_READY,
    SHADOW_SUSPECT,
    SHADOW_UNREADY,
    SWINGING,
)

PROBING = 0  # the loop is open
LEARNING = 1  # it is closed, with a test signal on top
TRACKING = 2  # it has none
CHECKING = 3  # it has a small one, to check the gains
_ = 4  # the event changes nothing

# fmt: off
TABLE = {
    #                from PROBING, LEARNING, TRACKING, CHECKING
    FALSE_START:         (PROBING,  PROBING,  PROBING,  PROBING),
    CONTRADICTION:       (PROBING,  PROBING,  PROBING,  PROBING),
    SHADOW_READY:        (TRACKING, TRACKING, TRACKING, TRACKING),
    SHADOW_SUSPECT:      (LEARNING, LEARNING, LEARNING, LEARNING),
    SHADOW_UNREADY:      (PROBING,  PROBING,  PROBING,  PROBING),
    NOTHING_SEEN:        (PROBING,  PROBING,  PROBING,  PROBING),
    RESPONSE_SEEN:       (LEARNING, _,        _,        _),
    NEW_MODEL:           (_,        LEARNING, LEARNING, LEARNING),
    LASTING_ERROR:       (_,        LEARNING, LEARNING, LEARNING),
    SWINGING:            (_,        _,        LEARNING, LEARNING),
    CONVERGED:           (_,        TRACKING, _,        _),
    CHECK_DUE:           (_,        _,        CHECKING, _),
    CHECK_OVER:          (_,        _,        _,        TRACKING),
}
# fmt: on

# A kernel's constants are numbers, so each column is one, with an octal digit for each event.
_FROM_PROBING, _FROM_LEARNING, _FROM_TRACKING, _FROM_CHECKING = (
    sum(row[mode] * event**3 for event, row in TABLE.items()) for mode in range(4)
)
_EVENTS, _UNCHANGED = len(TABLE), _


class Modes(Struct):
    """Where the controller is."""

    mode: int = PROBING
    samples: int = 0  # since an event last led there; a check of the gains does not count as one


@kernel
def count_sample(modes: Modes) -> None:
    """Add one to the time in this mode."""
    modes.samples += 1


@kernel
def switch(modes: Modes, events: int) -> int:
    """Follow the first event that the table has an entry for; return what follows from that."""
    was, column = modes.mode, _FROM_PROBING if modes.mode == PROBING else _FROM_LEARNING
    if was >= TRACKING:
        column = _FROM_TRACKING if was == TRACKING else _FROM_CHECKING
    for k in range(_EVENTS):
        mode = column >> 3 * k & 7
        if events >> k & 1 and mode != _UNCHANGED:
            modes.mode, modes.samples = mode, modes.samples * (1 << k >= CHECK_DUE)
            break
    if was < TRACKING or modes.mode == was:
        return 0
    return LEFT_TRACKING if modes.mode < TRACKING else CHECK_TOGGLED
