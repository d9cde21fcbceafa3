"""Who is in charge: `PCAC.auto`, or its fallback.

It takes over once there is no objection, the plant is calm, and any wait is over. It hands back at
the first objection. Unless that is only a new region, it then waits, four times as long each time.
"""

from ...._jit import Matrix, Struct, Vector, kernel, stage
from ...model import Model
from ...sensors import Sensors
from ...watchdog import Watchdog
from ..learner import Learner, suspect_model
from ..learning.contest import EVIDENCE
from ..learning.response import response_time
from .demand import Demand
from .merit import Merit, forgive, is_worse, note_response
from .misfit import Misfit, has_grown, swings_out
from .phases import PROBING, SETTLING
from .readiness import READY
from .supervisor import Tuner
from .watching import take_charge
from .whisper import Whisper

# Why pcac has taken over: it is ready, or the fallback has failed. And then the objections.
TAKEN, STRANDED, UNREADY, MISFIT, SENSOR, SOLVER, UNCHARTED, WORSE = range(8)
_WAIT = 4  # response times, after the first fault
MOST_FAULTS = 5  # that lengthen the wait
_BEYOND = 0.15  # of the range that it has seen: so far outside it still counts as known


class Charge(Struct):
    """Times are in samples."""

    whisper: Whisper
    misfit: Misfit
    merit: Merit
    seen: Matrix  # (2, p) the lowest and the highest outputs
    reason: int = UNREADY  # for which it last changed hands
    samples: int = 0  # since then
    unopposed: int = 0  # since the last objection
    wait: int = 0  # that is left
    faults: int = 0
    wrong: bool = False  # whether the last row has shown the model to be


@kernel
def is_ours(charge: Charge) -> bool:
    """Tell whether pcac is in charge."""
    return charge.reason < UNREADY


@kernel
def response_samples(learner: Learner) -> int:
    """Return the samples that the closed loop takes to respond."""
    model = learner.models[learner.in_use]
    return response_time(model.response) << model.level


@stage
def review_row(
    charge: Charge, tuner: Tuner, learner: Learner, model: Model, watchdog: Watchdog
) -> None:
    """Find whether the row that has just been planned on shows the model to be wrong."""
    failing = swings_out(charge.misfit, tuner.demand, model.y_past, is_ours(charge))
    failing |= tuner.feedback.oscillating > 0 or watchdog.no_response
    charge.wrong = has_grown(charge.misfit, tuner.feedback, learner, model)
    # A model that has lost its proof, or replaced the one that had it, is tried under the fallback.
    unproven = charge.reason == TAKEN and not learner.evidence.proven
    charge.wrong |= unproven or (failing and is_ours(charge))
    if unproven or (charge.wrong and learner.evidence.proven):
        suspect_model(learner, 2)


@kernel
def _is_uncharted(seen: Matrix, demand: Demand, y: Vector, counts: bool) -> bool:
    """Tell whether a set point lies where the outputs have never been, if this sample `counts`."""
    found = False
    for a in range(len(y)):
        if counts:
            seen[0, a], seen[1, a] = min(seen[0, a], y[a]), max(seen[1, a], y[a])
        leeway = _BEYOND * max(seen[1, a] - seen[0, a], demand.least_scale[a])
        found |= not seen[0, a] - leeway <= demand.goal[a] <= seen[1, a] + leeway
    return found


@stage
def objection(
    charge: Charge, tuner: Tuner, learner: Learner, sensors: Sensors, y: Vector, solved: bool
) -> int:
    """Return the first reason for pcac not to be in charge, or `TAKEN` if there is none."""
    for a in range(len(y)):
        if sensors.each[a].lost or sensors.each[a].frozen or sensors.each[a].readings == 0:
            return SENSOR
    astray = is_ours(charge) and learner.evidence.off  # an overshoot of ours charts nothing
    uncharted = _is_uncharted(charge.seen, tuner.demand, y, not astray)
    schedule = learner.schedule
    if schedule is not None:  # the linear model has lost, but curves that are new may be a load's
        uncharted |= (schedule.active or schedule.lead > EVIDENCE) and not schedule.proven
    if tuner.readiness.state != READY or tuner.phases.phase == PROBING or charge.wrong:
        return MISFIT
    if not solved:
        return SOLVER
    return WORSE if is_worse(charge.merit) else UNCHARTED if uncharted else TAKEN


@kernel
def _is_calm(charge: Charge, learner: Learner) -> bool:
    """Tell whether the outputs are at their set points, or the fallback has had its time."""
    rows = response_time(learner.models[learner.in_use].response)
    overdue = charge.unopposed > (SETTLING + 1) * response_samples(learner)
    return learner.surprise.rows == 0 and (learner.evidence.on_target > rows or overdue)


@stage
def settle_charge(
    charge: Charge, tuner: Tuner, learner: Learner, y: Vector, reason: int, stranded: bool
) -> None:
    """Decide who sets the next input, given the `objection` and whether the fallback has failed."""
    ours = is_ours(charge)
    charge.samples, charge.wait = charge.samples + 1, max(charge.wait - 1, 0)
    charge.unopposed = charge.unopposed + 1 if reason == TAKEN else 0
    if stranded and tuner.phases.phase != PROBING:
        charge.reason = STRANDED
    elif ours or (reason == TAKEN and charge.wait == 0 and _is_calm(charge, learner)):
        charge.reason = reason
    note_response(charge.merit, tuner.demand, y, is_ours(charge))
    if reason == WORSE:
        forgive(charge.merit)
    if is_ours(charge) == ours:
        return
    wait = response_samples(learner)
    if reason == WORSE:  # that took several set points to show, and will again
        wait = max(wait, min(charge.samples, wait << 2 * MOST_FAULTS))
    charge.samples = 0
    if not ours:
        take_charge(tuner.watch)
    elif reason != UNCHARTED:
        charge.wait = _WAIT * wait << 2 * charge.faults
        charge.faults = min(charge.faults + 1, MOST_FAULTS)
