"""What each row shows, and so whether the model in use learns from it.

RESPONSE     The inputs are moving the plant. Only such a row is learnt from.
AT_REST      Nothing has moved the inputs for a while, so the row shows only the controller.
UNEXPLAINED  A proven model does not predict it: there is a load, or the plant has changed.
BLOCKED      The same, and an input has gone to its limit without bringing the output back.

A model is proven once it has held the outputs at their set points and is sure of itself. Until
then its errors are its own, and it has to learn from them. In manual mode nothing brings an
output back, so its being off the set point is no upset.
"""

from ...._jit import Struct, kernel

RESPONSE, AT_REST, UNEXPLAINED, BLOCKED = range(4)


class Evidence(Struct):
    """What is known of the rows, beside their errors."""

    proven: bool = False
    suspect: bool = False  # whether the loop has oscillated on this model
    upset: int = RESPONSE  # or what has kept an output from its set point since it was last there
    failing: bool = False  # whether that input has stayed at its limit, so that there is a hurry
    manual: int = 0  # rows for which manual mode still counts
    pinned: int = 0  # rows for which an input has been at its limit
    off: bool = False  # whether an output is off its set point
    on_target: int = 0  # rows for which the outputs have been, without an alarm
    excited: int = 0  # rows for which a probe, a new set point or the operator still shows
    novel: int = 0  # rows for which large errors are expected, after a new measured disturbance
    still: int = 0  # rows since an input last moved
    verdict: int = RESPONSE  # on the last row


@kernel
def judge_row(evidence: Evidence, alarmed: bool, span: int) -> int:
    """Give a row its verdict. `alarmed`: the recent errors are far above the usual ones."""
    if evidence.proven and evidence.upset == BLOCKED:
        return BLOCKED
    unexplained = evidence.upset == UNEXPLAINED or (alarmed and evidence.novel == 0)
    if evidence.proven and (unexplained or evidence.suspect):
        return UNEXPLAINED
    if evidence.excited == 0 and evidence.still >= span:
        return AT_REST
    return RESPONSE


@kernel
def note_mode(evidence: Evidence, manual: bool, wait: int) -> None:
    """Let manual mode count for as long again as it has lasted, up to `wait` rows.

    An operator's input is now and then the very one that was asked for.
    """
    evidence.manual = min(evidence.manual + 1, wait) if manual else max(evidence.manual - 1, 0)


@kernel
def note_upset(evidence: Evidence, alarmed: bool, off: bool, pinned: int, wait: int) -> None:
    """Let an alarm stand until the outputs have been back for `wait` rows.

    The errors get to look usual long before that. An input has been at a limit for `pinned` rows.
    """
    manual = evidence.manual > 0
    evidence.off, evidence.pinned = off, 0 if manual else pinned
    evidence.on_target = 0 if off or alarmed else evidence.on_target + 1
    if not evidence.proven or evidence.on_target > wait or (manual and evidence.upset != BLOCKED):
        evidence.upset = RESPONSE
    elif off and not manual and (alarmed or evidence.upset != RESPONSE):
        evidence.upset = BLOCKED if pinned > 0 else max(evidence.upset, UNEXPLAINED)
    evidence.failing = evidence.upset == BLOCKED and evidence.pinned > wait
