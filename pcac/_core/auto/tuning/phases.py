"""The phases of `PCAC.auto`, and what leads from one to another.

probing  -> learning   the outputs that move are seen to respond, or some have been for as long
                       again as that took
learning -> tracking   every input's effect is known, or probing has done what it can
tracking -> learning   the model is in doubt: it has been replaced, its errors outlast those of a
                       load, the loop oscillates, or an input stays at its limit unexplained
any      -> probing    no output is seen to respond any longer
"""

from ...._jit import Struct, Vector, kernel
from ..learner import Learner
from ..learning.response import is_known, response_time

PROBING, LEARNING, TRACKING = range(3)
KNOWN = 0.05  # the relative error of an input's effect at which its probing may stop
SETTLING = 3  # response times, after which a move or a load has died away
_LONGEST = 30  # of learning, in response times


class Phases(Struct):
    """Where the controller is."""

    phase: int = PROBING
    samples: int = 0  # in this phase
    first_sign: int = 0  # the sample of this probing at which an output was first seen to respond
    relearned: int = 0  # as last seen


@kernel
def next_phase(
    phases: Phases, learner: Learner, Q: Vector, ready: bool, recheck: bool, waiting: bool
) -> int:
    """Return the phase to be in.

    `ready`: every output that has moved is seen to respond. `waiting`: one that must move is not.
    """
    model, alarm = learner.models[learner.in_use], learner.surprise.rows
    replaced, phases.relearned = learner.relearned != phases.relearned, learner.relearned
    rows = response_time(model.response)
    if model.response.known == 0:
        return PROBING
    if phases.phase == PROBING:
        phases.first_sign = phases.first_sign if phases.first_sign else phases.samples
        return LEARNING if ready or phases.samples > 2 * phases.first_sign else PROBING
    if phases.phase == TRACKING:
        return LEARNING if replaced or recheck or alarm > SETTLING * rows else TRACKING
    if replaced or recheck:
        phases.samples = 0
    times = (phases.samples >> model.level) / rows
    calm = alarm == 0 and not learner.evidence.suspect
    known = times > SETTLING and calm
    for j in range(len(model.response.effect)):
        known = known and is_known(model.response, Q, j, KNOWN)
    return TRACKING if (known or times > _LONGEST) and not waiting else LEARNING
