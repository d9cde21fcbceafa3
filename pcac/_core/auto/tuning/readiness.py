"""Whether experiments have shown enough of the plant to control it, or else what is missing."""

from ...._jit import Matrix, Struct, Vector, kernel, stage
from ..learner import Learner, is_scheduled
from ..learning.contest import FEWEST_ROWS, SURE
from ..learning.regression import is_second_hand
from ..learning.response import Response, is_known
from .demand import Demand

READY, UNTESTED, SILENT, CONTRADICTED, UNSURE, TOO_BRIEF, OUTDATED, SUSPECT = range(8)
_RESOLVED = 8  # averaged rows in a response, beside which the half row that a loop hides is little
_DEVIATIONS = 2.0  # by which a gain must differ from what is known of it
_NEGLIGIBLE = 0.1  # of an output's reach: an effect that counts as none


class Readiness(Struct):
    """The verdict, and the output and input that it is about."""

    signs: Matrix  # (p, m) of the steady gains; NaN where unknown
    state: int = UNTESTED
    output: int = 0
    input: int = 0


@kernel
def _contradicts(response: Response, sign: float, a: int, j: int) -> bool:
    """Tell whether input j's effect on output a, as far as it is seen, goes against a sign."""
    last = response.value.shape[2] - 1
    gain, leeway = response.value[j, a, last], _DEVIATIONS * response.deviation[j, a, last]
    if sign == 0:
        return abs(gain) > _NEGLIGIBLE * response.reach[a] + leeway
    return sign * gain < -min(_NEGLIGIBLE * response.reach[a], leeway)


@kernel
def _find_lack(readiness: Readiness, learner: Learner, demand: Demand, Q: Vector) -> int:
    model, evidence = learner.models[learner.in_use], learner.evidence
    response, stands = model.response, readiness.state == READY
    if model.fit.rows < FEWEST_ROWS:
        return UNTESTED
    for a in range(len(Q)):
        for j in range(len(response.value) if response.rise[a] > 0 else 0):
            if _contradicts(response, readiness.signs[a, j], a, j):
                readiness.output, readiness.input = a, j
                return CONTRADICTED
    for a in range(len(Q)):
        if response.rise[a] == 0 and (demand.importance[a] > 0 or response.known == 0):
            readiness.output = a
            return SILENT
    if learner.drift.largest > (2 * SURE) ** 2:
        return OUTDATED
    if evidence.suspect and evidence.watching:
        return SUSPECT
    if evidence.proven and is_scheduled(learner):
        return READY
    share = 2 * SURE if stands else SURE
    for j in range(len(response.value)):
        if not (is_known(response, Q, j, share) and response.doubt < share):
            readiness.input = j
            return UNSURE
    # A fit to few rows can be sure and wrong, and so can one whose lags do not span the response.
    seen = model.fit.rows >= 2 * learner.span and response.time <= learner.order
    seen &= not (is_second_hand(model.fit) and model.level > 0 and response.time < _RESOLVED)
    return READY if seen or stands or evidence.proven else TOO_BRIEF


@stage
def judge_readiness(readiness: Readiness, learner: Learner, demand: Demand, Q: Vector) -> None:
    """Judge the model in use. `Q` weighs the outputs."""
    readiness.state = _find_lack(readiness, learner, demand, Q)
