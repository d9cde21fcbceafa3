"""The control step."""

from .._jit import Matrix, Struct, Vector, clock, flat, kernel, stage
from .actuator import Actuator, actuate, draw_probe, note_applied, nudge, rest_at
from .auto.learning.learner import Learner
from .auto.tuning.advice import advise, review_plan, set_probe
from .auto.tuning.phases import PROBING
from .auto.tuning.probe import restart_probe
from .auto.tuning.supervisor import Tuner, supervise
from .estimation.estimator import Fit, learn, take_back
from .linalg import all_finite, assign
from .model import Integrator, Model, last_error, publish
from .observer import Observer, forecast_errors, forget_errors, most_smoothing, take_error
from .planning.planner import Planner, plan
from .sensors import Sensors, aim, new_episode, sense
from .stream import Stream, screen, usable_inputs
from .watchdog import Watchdog, watch

REFUSED = -1


class Controller(Struct):
    """All that a controller remembers."""

    sensors: Sensors
    stream: Stream
    fit: Fit
    integrator: Integrator
    model: Model
    observer: Observer | None  # that of a controller tuned by hand
    tuner: Tuner | None
    targets: Matrix  # (horizon, q) scratch: the set points as the plan gets them
    set_point: Vector  # (q,) the first of them, before `advise`
    planner: Planner
    watchdog: Watchdog
    actuator: Actuator
    steps: int = 0
    identify_time: float = 0.0  # seconds, in the last step
    plan_time: float = 0.0


@kernel
def _take_in(state: Controller, y: Vector, applied: Vector, d: Vector) -> None:
    """Screen a sample and learn from it."""
    stream, sensors = state.stream, state.sensors
    note_applied(state.actuator, applied)
    sense(sensors, y, applied, stream.started)
    screen(stream, state.fit.theta, sensors.reading, applied, d)
    learn(state.fit, stream)
    stream.sample = max(stream.sample, sensors.fate)


@kernel
def _prepare_by_hand(state: Controller) -> bool:
    """Publish the model and draw the probe. A plan is due at every sample."""
    observer, model, means = state.observer, state.model, state.integrator
    if observer is not None:
        last_error(state.fit.theta, state.stream, means, observer.error)
    publish(state.fit.theta, state.stream, means, model)
    if observer is not None:
        smoothing = min(observer.smoothing, most_smoothing(observer, model))
        take_error(observer, model, smoothing)
        forecast_errors(observer, model, smoothing, means.rate)
    draw_probe(state.actuator)
    for a in range(len(state.stream.y)):
        sensor = state.sensors.each[a]
        state.watchdog.scale[a] = max(sensor.high - sensor.low, 0.0)
    return True


@kernel
def _prepare_by_tuner(state: Controller, tuner: Tuner, learner: Learner, targets: Matrix) -> bool:
    """Do the same for `PCAC.auto`; return whether a plan is due: once a row, in closed loop."""
    stream, actuator, p = state.stream, state.actuator, len(state.stream.y)
    goal = state.set_point if len(state.set_point) == p else stream.y  # the user's own `tracked`
    due = supervise(
        tuner, learner, stream, state.sensors, actuator, state.watchdog, goal, state.model
    )
    due &= tuner.phases.phase != PROBING
    if not (due or state.planner.has_plan):  # until there is a plan, the input stays
        assign(state.planner.inputs[0], 1.0, actuator.anchor, len(actuator.anchor))
    if due:
        advise(tuner, learner, actuator, state.model.y_past[:p], targets, state.planner.qp)
        assign(state.watchdog.scale, 1.0, tuner.demand.scale, p)
    set_probe(tuner, learner, stream, actuator)
    if actuator.open_loop and stream.learning:
        nudge(actuator)
    return due


@stage
def step(state: Controller, y: Vector, r: Matrix, applied: Vector, d: Matrix) -> int:
    """Learn from ``(applied, y)`` and put the next input in ``state.actuator.u``.

    `r` is a preview from the next sample on, and `d` one from this sample on; the last row of each
    holds. Return the QP's status, or `REFUSED`, having changed nothing, for a non-finite argument.
    """
    stream, planner, actuator, learner = (
        state.stream,
        state.planner,
        state.actuator,
        state.fit.learner,
    )
    if not (all_finite(flat(r)) and all_finite(flat(d)) and usable_inputs(stream, applied, d[0])):
        return REFUSED
    start = clock()
    _take_in(state, y, applied, d[0])
    identified = clock()

    targets = state.targets if len(r) > 1 else state.targets[:1]
    planner.stride = 1 if learner is None else 1 << learner.models[learner.in_use].level
    aim(state.sensors, stream.y, r, planner.stride, targets)
    assign(state.set_point, 1.0, targets[0], len(state.set_point))
    if state.tuner is None or learner is None:
        due = _prepare_by_hand(state)
    else:
        due = _prepare_by_tuner(state, state.tuner, learner, targets)
    if due:
        plan(planner, state.model, actuator.anchor, targets, d[1:] if len(d) > 1 else d)
        tracked, planned = state.sensors.tracked, planner.inputs[0]
        astray = watch(
            state.watchdog,
            tracked,
            state.set_point,
            planned,
            state.model,
            planner.qp,
            state.fit.theta,
        )
        if astray and stream.learning and not actuator.overridden:
            take_back(state.fit, state.watchdog.good.theta)
        if state.tuner is not None and learner is not None:
            review_plan(state.tuner, learner, state.model, planner.qp)
    actuate(actuator, planner.inputs[0], stream.v)

    state.steps += 1
    state.identify_time, state.plan_time = identified - start, clock() - identified
    return planner.status


@stage
def begin_episode(state: Controller) -> None:
    """Forget the recent history and the last plan, and keep all that was learnt."""
    planner = state.planner
    new_episode(state.sensors)
    state.stream.started, state.stream.filled, planner.has_plan = False, 0, False
    state.watchdog.stuck = 0
    if state.observer is not None:
        forget_errors(state.observer)
    if planner.solver is not None:
        planner.solver.search.active.count = 0
    if state.tuner is not None and state.fit.learner is not None:
        state.fit.learner.ladder.samples = 0
        restart_probe(state.tuner.prober)


@stage
def restart(state: Controller) -> None:
    """Begin an episode, at the first input."""
    begin_episode(state)
    rest_at(state.actuator, state.actuator.first)


@stage
def observe(state: Controller, y: Vector, applied: Vector, d: Vector) -> None:
    """Take in a sample of a log, as if the plant were in manual mode, and plan nothing."""
    stream, actuator, learner = state.stream, state.actuator, state.fit.learner
    _take_in(state, y, applied, d)
    actuator.overridden = 1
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
            state.model,
        )
        set_probe(state.tuner, learner, stream, actuator)
