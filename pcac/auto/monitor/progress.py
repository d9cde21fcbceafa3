"""How far learning has come: whether there is a response, it is known, or it may have drifted."""

from ..._jit import Struct, Vector, kernel
from ..demand import FAR, Demand, is_off
from ..events import CHECK_DUE, CHECK_OVER, CONVERGED, NEW_MODEL, NOTHING_SEEN, RESPONSE_SEEN
from ..identify.drift import CHECKED, DUE, Drift
from ..identify.learner import Learner, in_use
from ..identify.response import SETTLING, is_known, response_time

KNOWN = 0.05  # the relative error of an input's effect at which its probing may stop
_LONGEST = 30  # of learning, in response times


class Progress(Struct):
    """What has been reported."""

    relearned: int = 0  # as the learner counts that


@kernel
def follow_progress(
    progress: Progress,
    learner: Learner,
    demand: Demand,
    y: Vector,
    Q: Vector,
    samples: int,
    slow: bool,
) -> int:
    """Return the events, after so many `samples` in this mode. Some sensors may be `slow`."""
    model = in_use(learner)
    events, progress.relearned = (
        NEW_MODEL * (learner.relearned != progress.relearned),
        learner.relearned,
    )
    if model.response.known == 0:
        return NOTHING_SEEN
    times = (samples >> model.level) / response_time(model.response)
    known = times > SETTLING and learner.innovation.rows == 0 and not learner.suspect
    for j in range(len(model.response.effect)):  # rare readings would take too long
        known = known and is_known(model.response, Q, j, KNOWN * (3 if slow else 1))
    converged = known or times > _LONGEST
    for a in range(len(y)):  # an output that must move has yet to respond
        converged &= not (is_off(demand, y, a, FAR) and model.response.rise[a] == 0)
    return events | RESPONSE_SEEN | CONVERGED * converged


@kernel
def follow_drift(drift: Drift, checking: bool, quiet: bool) -> int:
    """Ask for a check of the gains when they may have drifted, and until they are known again."""
    return CHECK_DUE if quiet and drift.largest > (CHECKED if checking else DUE) else CHECK_OVER
