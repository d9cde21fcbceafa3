"""What `PCAC.auto` makes of each sample: it runs the estimator, the detectors and the observer."""

from .._core.following import pulse_period
from .._core.linalg import assign
from .._core.stages import end_estimate
from .._core.stream import forget_start
from .._jit import Vector, kernel, stage
from .demand import (
    FAR,
    NEAR,
    any_off,
    note_commands,
    note_row,
    note_sample,
    note_usual,
    rescale,
    settle,
    tighten,
    wanted_way,
)
from .design.feedback import move_price, observe_rows
from .design.margin import offset_rate
from .design.tolerance import integral_gain
from .design.trust import note_input, note_probe
from .design.weighting import choose_weights
from .estimator import study
from .events import FALSE_START, LASTING_ERROR, MODEL_TRUSTED, RESPONSE_SEEN, SWINGING
from .excitation.budget import is_paused, spend
from .identify.conditions import BLOCKED, RESPONSE
from .identify.decimator import completes_row
from .identify.drift import CHECKED
from .identify.learner import in_use, mark_inputs
from .identify.publishing import publish_level
from .identify.response import SETTLING, response_time
from .modes import CHECKING, PROBING, TRACKING, count_sample
from .monitor.oscillation import follow_errors, let_row_pass
from .monitor.progress import follow_drift, follow_progress
from .monitor.recheck import is_banging, is_due, note_errors, note_limits
from .monitor.shadow import follow_shadow, has_mostly_watched
from .monitor.tone import listen
from .monitor.upset import follow_upset
from .monitor.validation import judge_readiness, validate, validate_untested
from .state import Auto, announce

_BOUT = 1500.0  # rows of checking: `CHECKING_SHARE` of the time, when one is due after 6,000
_LATE = 1.5  # strides: a reading that takes longer leaves rows without one


@kernel
def estimate(auto: Auto) -> None:
    """Tell the estimator how the loop stands, and let it learn from the screened sample."""
    told, upset, plain = auto.conditions, auto.upset, auto.plain
    assign(told.asked, 1.0, auto.demand.asked, len(told.asked))
    told.validated, told.shadow = auto.validation.validated, auto.shadow.active
    told.checking = auto.modes.mode == CHECKING
    told.upset, told.failing, told.pinned = upset.kind, upset.failing, upset.pinned
    told.off, told.on_target = upset.off, upset.on_target
    if plain.stream.started:
        announce(auto, study(auto.estimator, plain.stream, told, plain.fit.theta))
    end_estimate(plain)


@kernel
def _check_start(auto: Auto) -> None:
    """Drop a start that has shown nothing true: bad readings, or too little experiment."""
    plain, had_watched = auto.plain, has_mostly_watched(auto.shadow)
    follow_shadow(auto.shadow, plain.actuator)
    unready = had_watched and not auto.shadow.active and auto.modes.mode == PROBING
    absurd = plain.sensors.false_start and not auto.validation.validated
    if plain.stream.started and (unready or absurd):
        announce(auto, FALSE_START)
        forget_start(plain.stream)


@kernel
def _follow_sample(auto: Auto, r: Vector, gap: float, tested: float) -> None:
    """Note what is asked, and what moves the plant from outside the loop."""
    stream, actuator, learner = auto.plain.stream, auto.plain.actuator, auto.estimator.learner
    demand, told, mode, shadow = auto.demand, auto.conditions, auto.modes.mode, auto.shadow.active
    told.slow = auto.plain.sensors.slow
    gap = max(auto.plain.sensors.longest_gap, pulse_period(actuator.followings), gap)
    while told.lowest_level > 0 and 1 << told.lowest_level - 1 >= gap:  # not for an uneven gap
        told.lowest_level -= 1
    while _LATE * (1 << told.lowest_level) < gap:
        told.lowest_level += 1
    note_sample(demand, actuator.limits, stream.y, r, stream.center, mode != PROBING)
    for a in range(len(r)):
        told.goal[a] = demand.goal[a] - stream.center[a]
    commanded = note_commands(demand)
    commanded &= learner.decimator.samples > 1 or mode != PROBING  # else nothing has changed
    probed = actuator.probing and auto.prober.allowed and mode < TRACKING and not shadow
    foreign = (actuator.overridden > 0 or shadow) and tested >= 0
    mark_inputs(learner, actuator.limits.idle, commanded, probed, foreign, tested)
    if mode != PROBING:
        note_input(auto.trust, demand, in_use(learner), stream.v, actuator.first)
    else:
        note_probe(auto.trust, auto.prober, demand, actuator, auto.weighting.half)
    count_sample(auto.modes)


@kernel
def _weigh(auto: Auto) -> None:
    """Find the outputs' scales, and from those the weights."""
    demand, learner, mode, ramping = auto.demand, auto.estimator.learner, auto.modes.mode, False
    source, rows = in_use(learner), response_time(in_use(learner).response)
    if mode >= TRACKING:
        settle(demand)
    if mode == TRACKING and not auto.shadow.active:
        note_usual(demand, auto.plain.stream.y)
    rescale(demand, source, learner.innovation.usual)
    for a in range(len(auto.ramps)):
        ramping |= auto.ramps[a].slope != 0
    note_row(demand, mode != PROBING, (SETTLING + 1) * rows, ramping)
    tighten(demand, auto.plain.stream.y, rows)
    price = move_price(auto.feedback, source.fit, auto.conditions.known_excitation, demand.holding)
    limits, probed = auto.plain.actuator.limits, auto.plain.actuator.most_probe
    choose_weights(auto.weighting, demand, source.response, price, limits, probed, mode >= TRACKING)


@kernel
def _detect(auto: Auto, y: Vector) -> int:
    """Return what the detectors make of a row whose outputs are y."""
    demand, upset, recheck, learner = auto.demand, auto.upset, auto.recheck, auto.estimator.learner
    validated, rows = auto.validation.validated, response_time(in_use(learner).response)
    alarmed, off = learner.innovation.rows > 0, any_off(demand, y, NEAR)
    events = follow_upset(upset, validated, auto.shadow.active, alarmed, off, recheck.pinned, rows)
    # A model that has predicted the way to the limit is right: the set point is out of reach.
    in_doubt = any_off(demand, y, FAR) and (upset.kind != RESPONSE or not validated)
    stuck = max(auto.plain.watchdog.stuck - 1, 0) * learner.span
    due = is_due(recheck, stuck, SETTLING * rows, in_doubt and auto.modes.mode != PROBING)
    note_errors(recheck, demand, y, due)
    Q, samples, slow = auto.weighting.Q, auto.modes.samples, auto.plain.sensors.longest_gap > 0
    events |= follow_progress(auto.progress, learner, demand, y, Q, samples, slow)
    if in_use(learner).level < auto.conditions.lowest_level:  # its rows are made up
        events -= events & RESPONSE_SEEN
    tracking = auto.modes.mode >= TRACKING and not auto.shadow.active
    events |= listen(auto.tone, in_use(learner), learner.scratch.errors, tracking)
    return events | LASTING_ERROR * due | SWINGING * (auto.oscillation.rows > 0)


@kernel
def _choose_mode(auto: Auto) -> None:
    """Judge the model and set the mode. Only then is it known whether the gains may be checked."""
    plain, modes, learner, shadow = auto.plain, auto.modes, auto.estimator.learner, auto.shadow
    y, learning = plain.model.y_past[: len(plain.stream.y)], plain.stream.learning
    let_row_pass(auto.oscillation)
    note_limits(auto.recheck, plain.watchdog, plain.actuator)
    events = judge_readiness(auto.validation, auto.estimator, auto.demand, auto.weighting.Q, shadow)
    if learning:
        announce(auto, events | _detect(auto, y))
        tracking, outlasted = modes.mode >= TRACKING, modes.samples >= auto.prober.time
        if shadow.active or modes.mode == PROBING:
            validate_untested(auto.validation, modes.mode != PROBING)
        else:
            validate(
                auto.validation, auto.estimator, auto.demand, auto.upset, y, tracking, outlasted
            )
    quiet = learning and auto.prober.allowed and not shadow.active
    quiet &= auto.upset.kind == RESPONSE and auto.recheck.pinned == 0
    trusted = learning and modes.mode >= TRACKING and not learner.suspect
    checking, budget = modes.mode == CHECKING, auto.budget
    spend(budget, learner.drift.largest > CHECKED, checking, 1.0 / _BOUT)
    events = follow_drift(
        learner.drift, checking, quiet and budget.cost > 0 and not is_paused(budget)
    )
    announce(auto, events | MODEL_TRUSTED * trusted)


@kernel
def _observe(auto: Auto, ours: bool) -> None:
    """Run the observer. If the inputs are `ours`, look for an oscillation in its errors."""
    plain, feedback, learner = auto.plain, auto.feedback, auto.estimator.learner
    source, model, actuator = in_use(learner), plain.model, plain.actuator
    saturated, gain = True, 1.0
    for j in range(len(actuator.u)):
        way = wanted_way(auto.demand, source.response, model.y_past, j)
        saturated &= plain.watchdog.pinned[j] > 0
        saturated &= way * (actuator.anchor[j] - actuator.first[j]) >= 0
    if auto.demand.tolerant:
        gain = integral_gain(auto.demand, source.response, model.y_past)
    goal, failing = auto.conditions.goal, auto.upset.failing
    observe_rows(feedback, auto.estimator, plain.stream, goal, gain, saturated, failing, model)
    banging = is_banging(auto.recheck, auto.upset.kind == BLOCKED)
    # The errors of a model that is not relied on are there to be learnt from.
    if ours and (auto.validation.validated or not plain.stream.learning):
        errors, window = feedback.observer.error, learner.scratch.window
        rate, mean = offset_rate(feedback.observer.smoothing), feedback.steady
        announce(auto, follow_errors(auto.oscillation, source, errors, window, mean, rate, banging))


@stage
def follow_loop(auto: Auto, r: Vector, gap: float, tested: float) -> bool:
    """Follow the sample. At the end of a row, publish the model, set the mode, and say so.

    `gap` is the samples that usually pass between calls, and `tested` is as in `advance`.
    """
    plain, learner, closed = auto.plain, auto.estimator.learner, auto.modes.mode != PROBING
    _check_start(auto)
    if not plain.stream.started:
        return False
    _follow_sample(auto, r, gap, tested)
    if not completes_row(learner.decimator, in_use(learner).level):
        return False
    window = learner.scratch.window
    publish_level(in_use(learner), learner.decimator, plain.stream, window, plain.model)
    _weigh(auto)
    _choose_mode(auto)
    if auto.modes.mode != PROBING:
        _observe(auto, closed and not plain.actuator.overridden)
    return True
