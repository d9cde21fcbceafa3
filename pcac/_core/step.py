"""The control step."""

import math

from .._jit import Matrix, Struct, Vector, clock, flat, kernel, stage
from .actuator import (
    Actuator,
    actuate,
    draw_probe,
    keep_to_limits,
    note_applied,
    nudge,
    rest_at,
)
from .auto.learner import Learner
from .auto.learning.ladder import end_episode
from .auto.tuning.advice import advise, follow_ramps, review_plan, set_probe
from .auto.tuning.charge import (
    SENSOR,
    TAKEN,
    Charge,
    is_ours,
    objection,
    response_samples,
    review_row,
    settle_charge,
)
from .auto.tuning.phases import PROBING
from .auto.tuning.probe import restart_probe
from .auto.tuning.ramp import extend, forget_ramp
from .auto.tuning.readiness import READY
from .auto.tuning.supervisor import Tuner, supervise
from .auto.tuning.whisper import listen, speak
from .clock import LONGEST_GAP, Clock, tick
from .estimation.dead_zone import DeadZone, keep_still
from .estimation.estimator import Fit, learn, take_back
from .estimation.noise import forecast_noise
from .fallback import Fallback, brief, consult, ease_in, lose_track, obey, pass_over
from .linalg import all_finite, assign, clip
from .model import Integrator, Model, last_error, publish
from .observer import Observer, forecast_errors, forget_errors, most_smoothing, take_error
from .planning.planner import Planner, hold_input, plan
from .planning.qp import FAILED
from .sensors import Sensors, aim, has_dropped_dead, new_episode, note_goals, sense
from .service import leave_out
from .stream import LOST_AFTER, Stream, screen, usable_inputs
from .watchdog import Watchdog, stand_by, watch

REFUSED = -1
_EASE = 2.0  # a mean input is over so many response times, and is gone back to in one over this


class Controller(Struct):
    """All that a controller remembers."""

    sensors: Sensors
    stream: Stream
    fit: Fit
    dead_zone: DeadZone | None
    integrator: Integrator
    model: Model
    observer: Observer | None  # that of a controller tuned by hand
    tuner: Tuner | None
    fallback: Fallback | None
    charge: Charge | None  # with a fallback
    targets: Matrix  # (horizon, q) scratch: the set points as the plan gets them
    between: Matrix  # (2, p) scratch: the readings of the last call, and some since then
    set_point: Vector  # (q,) the first of them, before `advise`
    planner: Planner
    watchdog: Watchdog
    actuator: Actuator
    timing: Clock
    steps: int = 0
    identify_time: float = 0.0  # seconds, in the last step
    plan_time: float = 0.0
    total_time: float = 0.0  # written by the caller


@kernel
def _screen(state: Controller, reading: Vector, applied: Vector, d: Vector) -> None:
    stream = state.stream
    if state.tuner is not None and stream.outliers > 0 and has_dropped_dead(state.sensors):
        stream.outliers = 0  # to repeat an outlier exactly does not confirm it
    stream.clipped = state.sensors.clipped
    screen(stream, state.fit.theta, reading, applied, d)


@kernel
def _on_the_way(state: Controller, share: float) -> None:
    """Write the readings at a share of the time since the last call, along a straight line."""
    last, out, reading = state.between[0], state.between[1], state.sensors.reading
    for a in range(len(out)):
        out[a] = reading[a] - (1.0 - share) * (reading[a] - last[a])
    if state.fit.learner is None:  # a line is no data; `PCAC.auto` fits means over longer spans
        state.stream.unknown = state.stream.order + 1


@kernel
def _prepare_by_hand(state: Controller) -> None:
    """Publish the model and draw the probe."""
    observer, model, means = state.observer, state.model, state.integrator
    if observer is not None:
        last_error(state.fit.theta, state.stream, means, observer.error)
    publish(state.fit.theta, state.stream, means, model)
    if observer is not None:
        smoothing = min(observer.smoothing, most_smoothing(observer, model))
        take_error(observer, model, smoothing)
        forecast_errors(observer, model, smoothing, means.rate)
    if state.fit.noise is not None:
        forecast_noise(state.fit.noise, state.stream, model)
    draw_probe(state.actuator)
    for a in range(len(state.stream.y)):
        sensor = state.sensors.each[a]
        state.watchdog.scale[a] = max(sensor.high - sensor.low, 0.0)


@kernel
def _aim(state: Controller, r: Matrix) -> int:
    """Write the set points by stage of the plan; return how many rows they take."""
    learner, planner = state.fit.learner, state.planner
    targets = state.targets if len(r) > 1 else state.targets[:1]
    planner.stride = 1 if learner is None else 1 << learner.models[learner.in_use].level
    aim(state.sensors, state.stream.y, r, planner.stride, targets)
    assign(state.set_point, 1.0, targets[0], len(state.set_point))
    return len(targets)


@kernel
def _prepare_by_tuner(state: Controller, tuner: Tuner, learner: Learner, targets: Matrix) -> int:
    """Do the same for `PCAC.auto`. A plan is due once a row, in closed loop.

    Return the rows of `state.targets` that it is to take; 0 if none is due.
    """
    stream, actuator, p = state.stream, state.actuator, len(state.stream.y)
    own = len(state.set_point) == p  # and not the user's own `tracked`
    goal, watchdog, usual = state.set_point if own else stream.y, state.watchdog, state.timing.usual
    due = supervise(
        tuner, learner, stream, state.sensors, actuator, watchdog, goal, usual, state.model
    )
    due &= tuner.phases.phase != PROBING
    ramps = own and follow_ramps(tuner, learner, goal) and len(targets) == 1
    if not (due or state.planner.has_plan):  # until there is a plan, the input stays
        hold_input(state.planner, actuator.anchor)
    if due:
        for a in range(p if ramps else 0):
            extend(tuner.ramps[a], a, state.planner.stride, state.targets)
        targets = state.targets if ramps else targets
        y = state.model.y_past[:p]
        advise(tuner, learner, state.sensors, actuator, y, targets, state.planner.qp)
        lenience = 4.0 if learner.drift.checking else 1.0  # a check takes the outputs off target
        assign(watchdog.scale, lenience, tuner.demand.scale, p)
    set_probe(tuner, learner, stream, actuator)
    if actuator.open_loop and stream.learning:
        nudge(actuator)
    return len(targets) if due else 0


@kernel
def _plan(state: Controller, targets: Matrix, d: Matrix) -> None:
    """Plan, and look at the result."""
    planner, actuator, watchdog, fit = state.planner, state.actuator, state.watchdog, state.fit
    leave_out(state.sensors, actuator.limits, state.model, planner.qp.bounds)
    plan(planner, state.model, actuator.anchor, targets, d[1:] if len(d) > 1 else d)
    tracked, planned = state.sensors.tracked, planner.inputs
    astray = False
    if actuator.manual and actuator.overridden > len(planned) * planner.stride // 2:
        stand_by(watchdog, state.set_point)
    else:
        astray = watch(
            watchdog, tracked, state.set_point, planned, state.model, planner.qp, fit.theta
        )
    if astray and state.stream.learning and not actuator.overridden:
        take_back(fit, watchdog.good.theta)
    if state.tuner is not None and fit.learner is not None:
        review_plan(state.tuner, fit.learner, actuator, state.model, planner)


@kernel
def _open(
    state: Controller, y: Vector, r: Matrix, applied: Vector, d: Matrix, elapsed: float
) -> int:
    """Read the sensors; return how many samples are to be taken, or `REFUSED`."""
    stream, actuator = state.stream, state.actuator
    finite = all_finite(flat(r)) and all_finite(flat(d)) and 0 <= elapsed < math.inf
    if not (finite and usable_inputs(stream, applied, d[0])):
        return REFUSED
    start, passed = clock(), 1
    if stream.started:
        passed = tick(state.timing, elapsed)
    if passed == 0:
        keep_to_limits(actuator)
        return 0
    if passed > LONGEST_GAP:
        begin_episode(state)
    state.plan_time = start  # until `_answer` needs it
    note_applied(actuator, applied, passed)
    if state.charge is not None and not is_ours(state.charge):  # as if an operator had set it
        actuator.manual, actuator.overridden = True, state.charge.samples + 1
    note_goals(state.sensors, r[0], actuator.limits)
    sense(state.sensors, y, applied, stream.started)
    assign(state.between[0], 1.0, stream.history, len(y))
    return passed if stream.started else 1


@kernel
def _listen(state: Controller, k: int, samples: int, r: Matrix, applied: Vector, d: Matrix) -> None:
    """Screen the k-th of those samples."""
    if k < samples:
        _on_the_way(state, k / samples)
    reading = state.between[1] if k < samples else state.sensors.reading
    _screen(state, reading, applied, d[0])
    if state.dead_zone is not None and state.stream.usable:
        keep_still(state.dead_zone, state.fit, state.stream, state.actuator.probing)
    if state.fallback is not None:
        brief(state.fallback, state.sensors, state.actuator, reading, r[0], k > 1)


@stage
def _act_beside(
    state: Controller,
    fallback: Fallback,
    charge: Charge,
    tuner: Tuner,
    learner: Learner,
    samples: int,
) -> None:
    """Decide who is in charge, and choose the next input. It changes hands over a response time."""
    planner, actuator, stream, age = state.planner, state.actuator, state.stream, state.timing.age
    if age == 0:
        review_row(charge, tuner, learner, state.model, state.watchdog)
    reason = objection(charge, tuner, learner, state.sensors, stream.y, planner.status != FAILED)
    settle_charge(charge, tuner, learner, stream.y, reason, fallback.failed)
    rate, whisper = 1.0 / response_samples(learner), charge.whisper
    if not is_ours(charge):
        if reason != SENSOR:
            listen(whisper, stream, tuner.demand.goal, charge.merit.change > 0)
        testing = tuner.readiness.state != READY and stream.learning and reason != SENSOR
        testing &= not (fallback.overruled or fallback.elsewhere)
        response = learner.models[learner.in_use].response
        speak(whisper, tuner, response, actuator, stream.y, fallback.request, testing)
        obey(fallback, actuator, whisper.signal, _EASE * rate, samples, stream.v)
        return
    if charge.reason == TAKEN and rate * charge.samples < 1:
        ease_in(fallback, actuator, planner.inputs[0], rate * charge.samples, samples, stream.v)
    else:
        actuate(actuator, planner.inputs, planner.stride, age, samples, stream.v)
    pass_over(fallback, actuator.intended, rate / _EASE)


@kernel
def _act(state: Controller, samples: int) -> None:
    planner, tuner, learner = state.planner, state.tuner, state.fit.learner
    fallback, charge, previous = state.fallback, state.charge, state.stream.v
    if fallback is None or charge is None or tuner is None or learner is None:
        actuate(state.actuator, planner.inputs, planner.stride, state.timing.age, samples, previous)
    else:
        _act_beside(state, fallback, charge, tuner, learner, samples)


@kernel
def _answer(state: Controller, k: int, samples: int, r: Matrix, d: Matrix) -> None:
    """Plan on what has been learnt from it, and after the last one, act."""
    timing = state.timing
    state.stream.sample = max(state.stream.sample, state.sensors.fate)
    identified, timing.age = clock(), timing.age + 1
    due = _aim(state, r)
    if state.tuner is None or state.fit.learner is None:
        _prepare_by_hand(state)
    else:
        due = _prepare_by_tuner(state, state.tuner, state.fit.learner, state.targets[:due])
    if due > 0 and (state.tuner is not None or k == samples):
        _plan(state, state.targets[:due], d)
        timing.age = 0
    if k == samples:
        _act(state, samples)
        state.steps += 1
        state.identify_time, state.plan_time = identified - state.plan_time, clock() - identified


@stage
def step(
    state: Controller, y: Vector, r: Matrix, applied: Vector, d: Matrix, elapsed: float
) -> int:
    """Learn from ``(applied, y)`` and put the next input in ``state.actuator.u``.

    `r` is a preview from the next sample on, and `d` one from this sample on; the last row of each
    holds. `elapsed` samples have passed since the last call. Return the QP's status, or `REFUSED`,
    having changed nothing, for an argument that is not finite.

    With a user's estimator or fallback this function runs in Python, so it does little itself.
    """
    samples = _open(state, y, r, applied, d, elapsed)
    if samples == REFUSED:
        return REFUSED
    for k in range(1, samples + 1):
        _listen(state, k, samples, r, applied, d)
        if state.fallback is not None:
            consult(state.fallback)
        learn(state.fit, state.stream)
        _answer(state, k, samples, r, d)
    return state.planner.status


@stage
def begin_episode(state: Controller) -> None:
    """Forget the recent history and the last plan, and keep all that was learnt."""
    planner = state.planner
    new_episode(state.sensors)
    state.stream.started, state.stream.filled, planner.has_plan = False, 0, False
    state.watchdog.stuck, state.timing.spare = 0, 0.0
    if state.observer is not None:
        forget_errors(state.observer)
    if state.fallback is not None:
        lose_track(state.fallback, state.actuator.u)
    if planner.solver is not None:
        planner.solver.search.active.count = 0
    if state.tuner is not None and state.fit.learner is not None:
        end_episode(state.fit.learner.ladder)
        restart_probe(state.tuner.prober)
        for a in range(len(state.tuner.ramps)):
            forget_ramp(state.tuner.ramps[a], 0)


@stage
def set_service(state: Controller, inputs: Vector, outputs: Vector) -> None:
    """Put each input and output in service, or with a zero take it out."""
    actuator, back = state.actuator, False
    for j in range(len(inputs)):
        if inputs[j] == 0 and actuator.limits.idle[j] == 0 and not math.isnan(actuator.applied[j]):
            actuator.u[j] = clip(
                actuator.applied[j], actuator.limits.u_min[j], actuator.limits.u_max[j]
            )
        actuator.limits.idle[j] = inputs[j] == 0
    keep_to_limits(actuator)
    for a in range(len(outputs)):
        sensor = state.sensors.each[a]
        back |= sensor.idle and outputs[a] != 0
        sensor.idle = outputs[a] == 0
        if sensor.idle:  # it is held at once, and no fault
            state.stream.missing[a] = LOST_AFTER
            sensor.lost = sensor.frozen = sensor.off_scale = False
    if back:  # its past is not known, so take the plant to be at rest
        begin_episode(state)


@stage
def restart(state: Controller) -> None:
    """Begin an episode, at the first input."""
    begin_episode(state)
    actuator = state.actuator
    if actuator.open_loop:
        assign(actuator.first, 1.0, actuator.home, len(actuator.home))
    rest_at(actuator, actuator.home)


@stage
def observe(state: Controller, y: Vector, applied: Vector, d: Vector) -> None:
    """Take in a sample of a log, as if the plant were in manual mode, and plan nothing."""
    stream, actuator, learner = state.stream, state.actuator, state.fit.learner
    note_applied(actuator, applied, 1)
    sense(state.sensors, y, applied, stream.started)
    _screen(state, state.sensors.reading, applied, d)
    learn(state.fit, stream)
    stream.sample = max(stream.sample, state.sensors.fate)
    actuator.overridden, actuator.manual = 1, True
    if state.tuner is None or learner is None:
        _prepare_by_hand(state)
    else:
        at_rest = stream.center[: len(y)]
        supervise(
            state.tuner,
            learner,
            stream,
            state.sensors,
            actuator,
            state.watchdog,
            at_rest,
            1.0,
            state.model,
        )
        set_probe(state.tuner, learner, stream, actuator)
