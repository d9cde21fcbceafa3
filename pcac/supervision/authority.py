"""Who is in charge: `PCAC.auto`, or its fallback.

It takes over once there is no objection, the plant is calm, and any wait is over. It hands back at
the first objection. After a fault of its own it then waits, four times as long each time.
"""

from .._core.planning.qp import FAILED
from .._jit import Matrix, Struct, Vector, kernel, stage
from ..auto.demand import Demand
from ..auto.estimator import has_new_curves
from ..auto.events import MISFIT, TAKEOVER
from ..auto.identify.conditions import RESPONSE
from ..auto.identify.learner import in_use, response_samples
from ..auto.identify.response import SETTLING, response_time
from ..auto.modes import PROBING
from ..auto.monitor.validation import READY
from ..auto.state import Auto
from .iae import Iae, forgive, is_worse, note_response
from .misfit import Misfit, has_grown, swings_out

# Why pcac has taken over: it is ready, or the fallback has failed. And then the objections.
TAKEN, STRANDED, UNREADY, WRONG_MODEL, SENSOR, SOLVER, UNCHARTED, WORSE, NO_GAIN, CURVES = range(10)
TRIMMING = 10  # is no reason of `Authority`: the fallback has the plant, with a bias of pcac's
_WAIT = 4  # response times, after the first fault
MOST_FAULTS = 5  # that lengthen the wait
_BEYOND = 0.15  # of the range that it has seen: so far outside it still counts as known


class Authority(Struct):
    """Times are in samples."""

    misfit: Misfit
    iae: Iae
    seen: Matrix  # (2, p) the lowest and the highest outputs
    loads: Vector  # (p,) the mean errors that loads have left under the fallback
    reason: int = UNREADY  # for which it last changed hands
    samples: int = 0  # since then
    unopposed: int = 0  # since the last objection
    wait: int = 0  # that is left
    faults: int = 0
    wrong: bool = False  # whether the last row has shown the model to be


@kernel
def is_ours(authority: Authority) -> bool:
    """Tell whether pcac is in charge."""
    return authority.reason < UNREADY


@stage
def review_row(authority: Authority, auto: Auto, sign: float) -> int:
    """Find whether the row that was just planned on shows the model to be wrong; return events.

    The first input's effect on the first output is known to have a `sign`, unless that is 0.
    """
    model, validated = auto.plain.model, auto.validation.validated
    failing = swings_out(authority.misfit, auto.demand, model.y_past, is_ours(authority))
    failing |= auto.oscillation.rows > 0 or auto.plain.watchdog.no_response
    authority.wrong = has_grown(authority.misfit, auto.feedback, auto.estimator, model)
    response = in_use(auto.estimator.learner).response
    authority.wrong |= sign * response.value[0, 0, response.value.shape[2] - 1] < 0
    # A model that is no longer validated, or has replaced one that was, goes back to be tried.
    invalid = authority.reason == TAKEN and not validated
    authority.wrong |= invalid or (failing and is_ours(authority))
    return MISFIT * (invalid or (authority.wrong and validated))


@kernel
def _is_uncharted(seen: Matrix, demand: Demand, point: Vector) -> bool:
    """Tell whether a point lies where the outputs that have set points have never been."""
    found = False
    for a in range(len(point)):
        leeway = _BEYOND * max(seen[1, a] - seen[0, a], demand.least_scale[a])
        within = seen[0, a] - leeway <= point[a] <= seen[1, a] + leeway
        found |= demand.importance[a] > 0 and not within
    return found


@stage
def objection(authority: Authority, auto: Auto) -> int:
    """Return the first reason for pcac not to be in charge, or `TAKEN` if there is none."""
    sensors, y = auto.plain.sensors, auto.plain.stream.y
    for a in range(len(y)):
        if sensors.each[a].lost or sensors.each[a].frozen or sensors.each[a].readings == 0:
            return SENSOR
    astray = is_ours(authority) and auto.upset.off  # an overshoot of ours charts nothing
    seen = authority.seen
    for a in range(0 if astray else len(y)):
        seen[0, a], seen[1, a] = min(seen[0, a], y[a]), max(seen[1, a], y[a])
    # A plant that runs away smoothly raises no alarm, as a load would, until it is lost.
    strayed = astray and auto.upset.kind == RESPONSE and _is_uncharted(seen, auto.demand, y)
    if auto.validation.state != READY or auto.modes.mode == PROBING or authority.wrong or strayed:
        return WRONG_MODEL
    if auto.plain.planner.status == FAILED:
        return SOLVER
    if is_worse(authority.iae):
        return WORSE
    if _is_uncharted(seen, auto.demand, auto.demand.goal):
        return UNCHARTED
    return CURVES if has_new_curves(auto.estimator) else TAKEN


@kernel
def _is_calm(authority: Authority, auto: Auto) -> bool:
    """Tell whether the outputs are at their set points, or the fallback has had its time."""
    learner = auto.estimator.learner
    rows = response_time(in_use(learner).response)
    overdue = authority.unopposed > (SETTLING + 1) * response_samples(learner)
    return learner.innovation.rows == 0 and (auto.upset.on_target > rows or overdue)


@stage
def settle_authority(authority: Authority, auto: Auto, reason: int, stranded: bool) -> int:
    """Decide who sets the next input, and return the events.

    `reason` is the objection, and the fallback has failed if it is `stranded`.
    """
    ours = is_ours(authority)
    authority.samples, authority.wait = authority.samples + 1, max(authority.wait - 1, 0)
    authority.unopposed = authority.unopposed + 1 if reason == TAKEN else 0
    if stranded and auto.modes.mode != PROBING:
        authority.reason = STRANDED
    elif (
        ours
        or reason == NO_GAIN
        or (reason == TAKEN and authority.wait == 0 and _is_calm(authority, auto))
    ):
        authority.reason = reason
    note_response(authority.iae, auto.demand, auto.plain.stream.y, is_ours(authority))
    if reason == WORSE:
        forgive(authority.iae)
    if is_ours(authority) == ours:
        return 0
    wait = response_samples(auto.estimator.learner)
    if reason == WORSE:  # that took several set points to show, and will again
        wait = max(wait, min(authority.samples, wait << 2 * MOST_FAULTS))
    authority.samples = 0
    if ours and reason != UNCHARTED and reason < NO_GAIN:
        authority.wait = _WAIT * wait << 2 * authority.faults
        authority.faults = min(authority.faults + 1, MOST_FAULTS)
    return 0 if ours else TAKEOVER


@kernel
def note_loads(authority: Authority, a: int, error: float) -> None:
    """Take in the mean error that loads leave in output a."""
    if not is_ours(authority):
        authority.loads[a] = error


@kernel
def note_failure(authority: Authority) -> None:
    """Note that a bias has done worse than none."""
    authority.reason = WORSE
