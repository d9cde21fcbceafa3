"""What each row shows, and so whether the model in use learns from it.

RESPONSE     An `experiment` is moving the plant. Only such a row is learnt from.
AT_REST      There is none, so the row shows only the controller.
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
    watching: bool = False  # whether someone else is in charge
    pinned: int = 0  # rows for which an input has been at its limit
    off: bool = False  # whether an output is off its set point
    on_target: int = 0  # rows for which the outputs have been, without an alarm
    verdict: int = RESPONSE  # on the last row


@kernel
def judge_row(evidence: Evidence, alarmed: bool, shown: bool) -> int:
    """Give a row its verdict.

    `alarmed`: the recent errors are far above the usual ones. `shown`: it follows an experiment.
    """
    if evidence.proven and evidence.upset == BLOCKED:
        return BLOCKED
    unexplained = evidence.upset == UNEXPLAINED or alarmed
    if evidence.proven and (unexplained or evidence.suspect):
        return UNEXPLAINED
    return RESPONSE if shown else AT_REST


@kernel
def note_proof(evidence: Evidence, proven: bool) -> None:
    """Take the supervisor's word for whether the model may be relied on."""
    evidence.proven = proven


@kernel
def forget_proof(evidence: Evidence) -> None:
    """Start afresh, since it was another model that held the outputs."""
    evidence.proven, evidence.on_target = False, 0


@kernel
def end_upset(evidence: Evidence) -> None:
    """Take the errors for explained, since the model has been mended."""
    evidence.upset = RESPONSE


@kernel
def note_upset(evidence: Evidence, alarmed: bool, off: bool, pinned: int, wait: int) -> None:
    """Let an alarm stand until the outputs have been back for `wait` rows.

    The errors get to look usual long before that. An input has been at a limit for `pinned` rows.
    """
    manual = evidence.watching
    evidence.off, evidence.pinned = off, 0 if manual else pinned
    evidence.on_target = 0 if off or alarmed else evidence.on_target + 1
    if not evidence.proven or evidence.on_target > wait or (manual and evidence.upset != BLOCKED):
        evidence.upset = RESPONSE
    elif off and not manual and (alarmed or evidence.upset != RESPONSE):
        evidence.upset = BLOCKED if pinned > 0 else max(evidence.upset, UNEXPLAINED)
    evidence.failing = evidence.upset == BLOCKED and evidence.pinned > wait
