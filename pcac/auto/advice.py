"""What `PCAC.auto` gives the planner and the actuator: weights, targets, limits and the probe."""

import math

from .._core.following import PULSED
from .._core.linalg import clip
from .._core.planning.bounds import own_limit
from .._core.sensors import is_slow
from .._jit import Matrix, Vector, kernel, stage
from .design.feedback import keep_margin
from .design.governor import (
    go_along,
    govern,
    lead_by_stages,
    limit_input,
    limit_outputs,
    pushes,
    trim_offset,
)
from .design.ramp import note_set_point
from .design.tolerance import is_near, may_rest
from .design.trust import note_sight, room, runs_away
from .design.weighting import hold_gently, write_weights
from .estimator import local_gain
from .excitation.probe import (
    advance_probe,
    blind_amplitude,
    checking_amplitude,
    follow_test,
    grow,
    harmless_amplitude,
    informed_amplitude,
    offer,
    one_sidedness,
    wave,
)
from .identify.decimator import gather
from .identify.learner import in_use, response_samples
from .identify.response import accelerates, is_known
from .modes import CHECKING, PROBING, TRACKING
from .monitor.validation import READY
from .state import Auto

_WAVE = 0.25  # of an output's least scale: the furthest that it goes along with a check
# On the excess of the peak sensitivity's bound. A mass meets the usual one only with an observer so
# slow that the errors on its way would outlast the move; it gets it on arrival. Near a tolerance
# the usual one would answer each step of a coarse sensor with a kick.
_MOVING_MASS, _NEAR = 4.0, 0.4
_CHECK = 10  # more rows in each step of such a check, which keep it below the loop's resonance


@stage
def advise(auto: Auto, targets: Matrix) -> None:
    """Give the QP its weights, targets and limits, by what is known.

    A limit whose output has yet to respond is approached in stages. Without that, an output that
    has only limits goes to nearly three times its limit.
    """
    learner, sensors, actuator = auto.estimator.learner, auto.plain.sensors, auto.plain.actuator
    y, qp = auto.plain.model.y_past[: len(sensors.each)], auto.plain.planner.qp
    source, demand, weighting = in_use(learner), auto.demand, auto.weighting
    stride, stated = 1 << source.level, actuator.limits
    if weighting.owned:
        write_weights(weighting, demand.importance, qp.weights, qp.bounds)
        for a in range(len(y)):
            if demand.holding and auto.modes.mode >= TRACKING and is_slow(sensors.slow, a):
                hold_gently(qp.weights, a, source.response.reach[a], sensors.each[a].gap / stride)
        if len(qp.weights.extra_rows) and auto.modes.mode >= TRACKING:
            trim_offset(demand, y, auto.trim)
        govern(demand, source.response, y, auto.trim, targets)
        lead_by_stages(demand, auto.estimator, auto.conditions.goal, y, targets)
    window = learner.scratch.window
    gather(learner.decimator, source.level, learner.decimator.count[source.level] - 1, window)
    urgent = runs_away(source.response, window, source.fit.channels)
    error = source.response.relative_error
    for a in range(len(y)):  # a limit whose output has yet to respond is approached in stages
        limited = min(own_limit(stated, a, True), -own_limit(stated, a, False)) < math.inf
        error = math.inf if limited and source.response.rise[a] == 0 else error
    for j in range(len(weighting.half)):
        first, now = actuator.first[j], actuator.anchor[j]
        reach = room(auto.trust, demand, error, j, abs(now - first), urgent)
        reach = max(reach, 2 * actuator.resolution[j])
        low, high, blind = first - reach, first + reach, False
        for a in range(len(y)):  # a limit that cannot be seen is pushed no further
            if sensors.each[a].lost or sensors.each[a].frozen:
                way, blind = pushes(demand, source.response, stated, y[a], j, a), True
                low = max(low, auto.trust.sighted[j]) if way < 0 else low
                high = min(high, auto.trust.sighted[j]) if way > 0 else high
        if not blind:
            note_sight(auto.trust, j, now)
        limit_input(stated, j, min(low, now), max(high, now), stride, qp.bounds)
    limit_outputs(stated, source.response, y, stride, qp.bounds)
    for a in range(len(y) if auto.modes.mode == CHECKING and auto.prober.time > 0 else 0):
        shift = wave(auto.prober, source.response, actuator, weighting.half, a)
        most = _WAVE * demand.least_scale[a]
        go_along(a, clip(shift, -most, most), targets, qp.bounds)


@stage
def review_plan(auto: Auto) -> None:
    """Keep the margin of the loop that has just made a plan; let the inputs rest if they may."""
    source, demand, half = in_use(auto.estimator.learner), auto.demand, auto.weighting.half
    actuator, model, planner = auto.plain.actuator, auto.plain.model, auto.plain.planner
    leeway = 1.0
    if not demand.holding and accelerates(source.response):
        leeway = _MOVING_MASS
    elif demand.holding and demand.tolerant and is_near(demand, source.response, model.y_past):
        leeway = _NEAR
    keep_margin(auto.feedback, auto.estimator, model, planner.qp, demand.scale, half, leeway)
    if demand.tolerant:
        actuator.dithers = actuator.probing
        free = not (actuator.probing or actuator.overridden)
        actuator.resting = free and may_rest(
            demand, source.response, model, planner, actuator, half
        )


@stage
def follow_ramps(auto: Auto, goal: Vector) -> bool:
    """Take in the set points; return whether any is moving steadily."""
    longest, moving = response_samples(auto.estimator.learner), False
    for a in range(len(goal)):
        note_set_point(auto.ramps[a], goal[a : a + 1], longest // 2)
        moving |= auto.ramps[a].slope != 0
    return moving


@kernel
def _largest_gain(auto: Auto) -> float:
    """Return by how much the inputs have more effect here than the linear model says."""
    most = 1.0
    for a in range(len(auto.trim)):
        most = max(most, local_gain(auto.estimator, a))
    return most


@stage
def set_probe(auto: Auto) -> None:
    """Say whether the loop is open, and size the probe of the next input."""
    learner, stream, actuator = auto.estimator.learner, auto.plain.stream, auto.plain.actuator
    source, prober, demand = in_use(learner), auto.prober, auto.demand
    response, stated, checking = source.response, actuator.limits, auto.modes.mode == CHECKING
    actuator.open_loop = auto.modes.mode == PROBING
    actuator.probing = stream.learning and auto.modes.mode != TRACKING
    if actuator.probing or actuator.open_loop:
        actuator.resting, actuator.dithers = False, True
    theirs = actuator.overridden > 0 or auto.shadow.active
    if theirs and actuator.open_loop:  # be ready to go on from the operator's input
        for j in range(len(actuator.first)):
            if actuator.followings[j].relay != PULSED:
                actuator.first[j] = actuator.home[j] = stream.v[j]
    if not actuator.probing:
        return
    # In manual mode the probe is still asked for, so that a hand-over shows.
    testing = auto.shadow.active and auto.validation.state != READY
    if testing:
        follow_test(prober, learner.law.moves, auto.weighting.half, source.experiment.rows == 0)
    elif not actuator.overridden:
        grow(prober, demand, stated, stream, actuator.open_loop)
    if testing or not actuator.overridden or prober.time == 0:
        longer, blind = _CHECK * checking, response.known < len(stream.y)
        advance_probe(prober, response, 1 << source.level, longer, blind, actuator)
    for j in range(len(actuator.first)):
        half, now = auto.weighting.half[j], actuator.intended[j]
        if response.known == 0:
            peak = half * one_sidedness(actuator, j, half) * blind_amplitude(prober, j)
        else:
            peak = half * informed_amplitude(prober, demand, response, stated, stream.y, j)
        if checking:
            needed = checking_amplitude(auto.budget, demand, response, j)
            peak = min(peak, half * needed)
        peak *= prober.boldness / _largest_gain(auto)
        if not actuator.open_loop:
            peak = min(peak, max(auto.trust.tested[j], prober.blind * half))
            # It may not step back from a limit to make room, unless its effect has yet to show.
            if auto.recheck.worse and is_known(response, auto.weighting.Q, j, 1.0):
                peak = clip(min(now - stated.u_min[j], stated.u_max[j] - now), 0.0, peak)
        actuator.amplitude[j] = max(peak, actuator.resolution[j] * actuator.open_loop)
        harmless = harmless_amplitude(demand, response, stated, stream.y, j)
        offer(prober, j, half, harmless, actuator.most_probe[j])
