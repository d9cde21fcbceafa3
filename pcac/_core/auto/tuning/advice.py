"""What `PCAC.auto` gives the planner and the actuator: weights, targets, limits and the probe."""

from ...._jit import Matrix, Vector, kernel, stage
from ...actuator import Actuator
from ...linalg import assign, clip
from ...model import Model
from ...planning.planner import Planner
from ...planning.qp import QP
from ...sensors import Sensors, is_slow
from ...stream import Stream
from ..learner import Learner
from ..learning.ladder import gather
from ..learning.response import accelerates, is_known, response_time
from .feedback import keep_margin
from .governor import (
    go_along,
    govern,
    lead_by_stages,
    limit_input,
    limit_outputs,
    pushes,
    trim_offset,
)
from .phases import PROBING, TRACKING
from .pricing import hold_gently, write_weights
from .probe import (
    advance_probe,
    blind_amplitude,
    checking_amplitude,
    grow,
    harmless_amplitude,
    informed_amplitude,
    one_sidedness,
    wave,
)
from .ramp import note_set_point
from .readiness import READY
from .supervisor import Tuner
from .tolerance import may_rest
from .trust import room, runs_away
from .watching import follow_test

_WAVE = 0.25  # of an output's least scale: the furthest that it goes along with a check
_CHECK = 10  # more rows in each step of such a check, which keep it below the loop's resonance


@stage
def advise(
    tuner: Tuner,
    learner: Learner,
    sensors: Sensors,
    actuator: Actuator,
    y: Vector,
    targets: Matrix,
    qp: QP,
) -> None:
    """Give the QP its weights, targets and limits, by what is known."""
    source, demand, pricing = learner.models[learner.in_use], tuner.demand, tuner.pricing
    stride, stated = 1 << source.level, actuator.limits
    if pricing.owned:
        write_weights(pricing, demand.importance, qp.weights, qp.bounds)
        for a in range(len(y)):
            if demand.holding and tuner.phases.phase == TRACKING and is_slow(sensors.slow, a):
                hold_gently(qp.weights, a, source.response.reach[a], sensors.each[a].gap / stride)
        if len(qp.weights.extra_rows) and tuner.phases.phase == TRACKING:
            trim_offset(demand, y, tuner.trim)
        govern(demand, source.response, y, tuner.trim, targets)
        schedule = learner.schedule
        if schedule is not None and schedule.started and (schedule.active or demand.arrived):
            lead_by_stages(demand, schedule, y, targets)
    window = learner.scratch.window
    gather(learner.ladder, source.level, learner.ladder.count[source.level] - 1, window)
    urgent = runs_away(source.response, window, source.fit.channels)
    for j in range(len(pricing.half)):
        first, now = actuator.first[j], actuator.anchor[j]
        reach = room(tuner.trust, demand, source.response.doubt, j, abs(now - first), urgent)
        reach = max(reach, 2 * actuator.resolution[j])
        low, high, blind = first - reach, first + reach, False
        for a in range(len(y)):  # a limit that cannot be seen is pushed no further
            if sensors.each[a].lost or sensors.each[a].frozen:
                way, blind = pushes(demand, source.response, stated, y[a], j, a), True
                low = max(low, tuner.trust.sighted[j]) if way < 0 else low
                high = min(high, tuner.trust.sighted[j]) if way > 0 else high
        tuner.trust.sighted[j] = tuner.trust.sighted[j] if blind else now
        limit_input(stated, j, min(low, now), max(high, now), stride, qp.bounds)
    limit_outputs(stated, source.response, y, stride, qp.bounds)
    for a in range(len(y) if learner.drift.checking and tuner.prober.time > 0 else 0):
        shift = wave(tuner.prober, source.response, actuator, pricing.half, a)
        most = _WAVE * demand.least_scale[a]
        go_along(a, clip(shift, -most, most), targets, qp.bounds)


@stage
def review_plan(
    tuner: Tuner, learner: Learner, actuator: Actuator, model: Model, planner: Planner
) -> None:
    """Keep the margin of the loop that has just made a plan; let the inputs rest if they may."""
    source, demand = learner.models[learner.in_use], tuner.demand
    unit = tuner.feedback.margin.loop.unit
    for a in range(len(demand.scale)):
        unit[a] = demand.scale[a] if demand.scale[a] > 0 else 1.0
    assign(unit[len(demand.scale) :], 1.0, tuner.pricing.half, len(tuner.pricing.half))
    moving_mass = not demand.holding and accelerates(source.response)
    keep_margin(tuner.feedback, learner, model, planner.qp, moving_mass)
    if demand.tolerant:
        actuator.dithers = actuator.probing
        free = not (actuator.probing or actuator.overridden)
        actuator.resting = free and may_rest(demand, source.response, model, planner, actuator)


@stage
def follow_ramps(tuner: Tuner, learner: Learner, goal: Vector) -> bool:
    """Take in the set points; return whether any is moving steadily."""
    source, moving = learner.models[learner.in_use], False
    for a in range(len(goal)):
        longest = response_time(source.response) << source.level
        note_set_point(tuner.ramps[a], goal[a : a + 1], longest // 2)
        moving |= tuner.ramps[a].slope != 0
    return moving


@kernel
def _local_gain(learner: Learner) -> float:
    """Return by how much the inputs have more effect here than the linear model says."""
    schedule, most = learner.schedule, 1.0
    if schedule is not None and schedule.active:
        for a in range(len(schedule.equations)):
            most = max(most, schedule.equations[a].gain)
    return most


@stage
def set_probe(tuner: Tuner, learner: Learner, stream: Stream, actuator: Actuator) -> None:
    """Say whether the loop is open, and size the probe of the next input."""
    source, prober, demand = learner.models[learner.in_use], tuner.prober, tuner.demand
    response, stated = source.response, actuator.limits
    actuator.open_loop = tuner.phases.phase == PROBING
    actuator.probing = stream.learning and (
        tuner.phases.phase != TRACKING or learner.drift.checking
    )
    if actuator.probing or actuator.open_loop:
        actuator.resting, actuator.dithers = False, True
    theirs = actuator.overridden > 0 or learner.evidence.watching
    if theirs and actuator.open_loop:  # be ready to go on from the operator's input
        assign(actuator.first, 1.0, stream.v, len(actuator.first))
        assign(actuator.home, 1.0, stream.v, len(actuator.first))
    if not actuator.probing:
        return
    # In manual mode the probe is still asked for, so that a hand-over shows.
    watch, testing = tuner.watch, learner.evidence.watching and tuner.readiness.state != READY
    if testing:
        follow_test(watch, prober, learner.law, tuner.pricing.half, source.experiment.rows == 0)
    elif not actuator.overridden:
        grow(prober, demand, stated, stream, actuator.open_loop)
    if testing or not actuator.overridden or prober.time == 0:
        longer, blind = _CHECK * learner.drift.checking, response.known < len(stream.y)
        advance_probe(prober, response, 1 << source.level, longer, blind, actuator)
    for j in range(len(actuator.first)):
        half, now = tuner.pricing.half[j], actuator.intended[j]
        if response.known == 0:
            peak = half * one_sidedness(actuator, j, half) * blind_amplitude(prober, j)
        else:
            peak = half * informed_amplitude(prober, demand, response, stated, stream.y, j)
        if learner.drift.checking:
            needed = checking_amplitude(demand, response, j, prober.time >> source.level)
            peak = min(peak, half * needed)
        peak *= prober.boldness / _local_gain(learner)
        if not actuator.open_loop:
            peak = min(peak, max(tuner.trust.tested[j], prober.blind * half))
            # It may not step back from a limit to make room, unless its effect has yet to show.
            if tuner.recheck.worse and is_known(response, tuner.pricing.Q, j, 1.0):
                peak = clip(min(now - stated.u_min[j], stated.u_max[j] - now), 0.0, peak)
        actuator.amplitude[j] = max(peak, actuator.resolution[j] * actuator.open_loop)
        harmless = harmless_amplitude(demand, response, stated, stream.y, j)
        size = half * prober.boldness * min(prober.blind, harmless)
        watch.signal[j] = prober.sign[j] * min(size, actuator.most_probe[j])
