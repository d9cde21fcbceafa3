"""Follows what keeps an output from its set point: a load, a changed plant or a blocked input.

Until a model is validated its errors are its own, and it has to learn from them. In manual mode
nothing brings an output back, so its being off the set point is no upset.
"""

from ..._jit import Struct, kernel
from ..events import BLOCK_ENDED, FALSE_START, MODEL_MENDED, MODEL_UNTRIED
from ..identify.conditions import BLOCKED, RESPONSE, UNEXPLAINED


class Upset(Struct):
    """Times are in rows."""

    kind: int = RESPONSE  # or what has kept an output from its set point since it was last there
    failing: bool = False  # whether a blocked input has stayed at its limit, so there is a hurry
    pinned: int = 0  # for which an input has been at its limit
    off: bool = False  # whether an output is off its set point
    on_target: int = 0  # for which the outputs have been there, without an alarm


@kernel
def follow_upset(
    upset: Upset, validated: bool, manual: bool, alarmed: bool, off: bool, pinned: int, wait: int
) -> int:
    """Let an alarm stand until the outputs have been back for `wait` rows; return the events.

    The errors get to look usual long before that. An input has been at a limit for `pinned` rows.
    """
    was_blocked = upset.kind == BLOCKED
    upset.off, upset.pinned = off, 0 if manual else pinned
    upset.on_target = 0 if off or alarmed else upset.on_target + 1
    if not validated or upset.on_target > wait or (manual and not was_blocked):
        upset.kind = RESPONSE
    elif off and not manual and (alarmed or upset.kind != RESPONSE):
        upset.kind = BLOCKED if pinned > 0 else max(upset.kind, UNEXPLAINED)
    upset.failing = upset.kind == BLOCKED and upset.pinned > wait
    return BLOCK_ENDED * (was_blocked and upset.kind == RESPONSE)


@kernel
def upset_reacts(upset: Upset, events: int) -> None:
    """Take in events."""
    if events & (FALSE_START | MODEL_UNTRIED):
        upset.on_target = 0
    if events & MODEL_MENDED:
        upset.kind = RESPONSE
