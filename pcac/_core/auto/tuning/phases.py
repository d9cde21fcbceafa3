"""The phases of `PCAC.auto`, and what leads from one to another.

probing  -> learning   an output is seen to respond
learning -> tracking   every input's effect is known, or probing has done what it can
tracking -> learning   the model is in doubt: it has been replaced, the loop oscillates, or an
                       error or an input at its limit stays unexplained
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
    relearned: int = 0  # as last seen


@kernel
def count_sample(phases: Phases) -> None:
    """Add one to the time in this phase."""
    phases.samples += 1


@kernel
def enter(phases: Phases, phase: int) -> None:
    """Begin a phase, or begin it again."""
    phases.phase, phases.samples = phase, 0


@kernel
def next_phase(phases: Phases, learner: Learner, Q: Vector, recheck: bool, waiting: bool) -> int:
    """Return the phase to be in. `waiting`: an output that must move is not seen to respond."""
    model = learner.models[learner.in_use]
    replaced, phases.relearned = learner.relearned != phases.relearned, learner.relearned
    if model.response.known == 0:
        return PROBING
    if phases.phase == PROBING:
        return LEARNING
    if phases.phase == TRACKING:
        return LEARNING if replaced or recheck else TRACKING
    if replaced or recheck:
        phases.samples = 0
    times = (phases.samples >> model.level) / response_time(model.response)
    calm = learner.surprise.rows == 0 and not learner.evidence.suspect
    known = times > SETTLING and calm
    enough = KNOWN * (2 if learner.scratch.bench.slow else 1)  # rare readings would take too long
    for j in range(len(model.response.effect)):
        known = known and is_known(model.response, Q, j, enough)
    return TRACKING if (known or times > _LONGEST) and not waiting else LEARNING
