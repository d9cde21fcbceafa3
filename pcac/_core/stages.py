"""A controller's state, and the stages that a step is made of."""

import math

from .._jit import Matrix, Struct, Vector, clock, flat, kernel, stage
from .actuator import Actuator, actuate, keep_to_limits, note_applied, set_idle
from .clock import LONGEST_GAP, Clock, tick
from .estimation.dead_zone import DeadZone
from .estimation.estimator import Fit, take_back
from .linalg import all_finite, assign
from .model import Integrator, Model
from .observer import Observer, forget_errors
from .planning.planner import Planner, plan
from .sensors import Sensors, aim, new_episode, note_goals, sense
from .service import leave_out
from .stream import LOST_AFTER, Stream, is_displaced, screen, usable_inputs
from .watchdog import Watchdog, stand_by, watch

REFUSED = -1


class Controller(Struct):
    """All that a plain controller remembers."""

    sensors: Sensors
    stream: Stream
    fit: Fit
    dead_zone: DeadZone | None
    integrator: Integrator
    model: Model
    observer: Observer | None
    targets: Matrix  # (horizon, q) scratch: the set points as the plan gets them
    between: Matrix  # (2, p) scratch: the readings of the last call, and some since then
    set_point: Vector  # (q,) the first of them
    planner: Planner
    watchdog: Watchdog
    actuator: Actuator
    timing: Clock
    steps: int = 0
    identify_time: float = 0.0  # seconds, in the last step
    plan_time: float = 0.0
    total_time: float = 0.0  # written by the caller


@kernel
def begin_episode(state: Controller) -> None:
    """Forget the recent history and the last plan, and keep all that was learnt."""
    planner = state.planner
    new_episode(state.sensors)
    state.stream.started, state.stream.filled, planner.has_plan = False, 0, False
    state.watchdog.stuck, state.timing.spare = 0, 0.0
    if state.observer is not None:
        forget_errors(state.observer)
    if planner.solver is not None:
        planner.solver.search.active.count = 0


@stage
def measure(
    state: Controller, y: Vector, r: Matrix, applied: Vector, d: Matrix, elapsed: float, lent: int
) -> int:
    """Read the sensors and the input that acted; return how many samples are to be taken.

    Return `REFUSED`, having changed nothing, for an argument that is not finite. The actuator has
    been `lent` to another controller for so many samples.
    """
    stream, actuator, timing = state.stream, state.actuator, state.timing
    finite = all_finite(flat(r)) and all_finite(flat(d)) and 0 <= elapsed < math.inf
    if not (finite and usable_inputs(stream, applied, d[0])):
        return REFUSED
    timing.began, passed = clock(), 1
    if stream.started:
        passed = tick(timing, elapsed)
    timing.after_gap = passed > LONGEST_GAP
    if passed == 0:
        keep_to_limits(actuator)
        return 0
    if timing.after_gap:
        begin_episode(state)
    note_applied(actuator, applied, passed, True)
    if lent > 0:  # as if an operator had set it
        actuator.manual, actuator.overridden = True, lent
    note_goals(state.sensors, r[0], actuator.limits)
    sense(state.sensors, y, applied, stream.started)
    timing.displaced = state.sensors.guarded and stream.started
    timing.displaced &= is_displaced(stream, state.sensors.reading)
    if timing.displaced:  # the jump is no response, and no load
        timing.after_gap = True
        state.sensors.displacements += 1
        begin_episode(state)
        sense(state.sensors, y, applied, False)
    assign(state.between[0], 1.0, stream.history, len(y))
    return passed if stream.started else 1


@kernel
def measure_logged(state: Controller, y: Vector, applied: Vector) -> None:
    """Do the same for a sample of a log, whose input was someone else's."""
    state.timing.began = clock()
    note_applied(state.actuator, applied, 1, False)
    sense(state.sensors, y, applied, state.stream.started)
    state.actuator.overridden, state.actuator.manual = 1, True


@kernel
def reading_at(state: Controller, k: int, samples: int) -> Vector:
    """Return the readings of the k-th of those samples. Missed ones lie on a straight line."""
    last, out, reading = state.between[0], state.between[1], state.sensors.reading
    if k == samples:
        return reading
    for a in range(len(out)):
        out[a] = reading[a] - (1.0 - k / samples) * (reading[a] - last[a])
    return out


@kernel
def form_regressor(state: Controller, y: Vector, d: Vector, dead: bool) -> None:
    """Screen a sample and build its regressor. A `dead` reading confirms no outlier."""
    stream = state.stream
    stream.outliers *= not dead
    stream.clipped = state.sensors.clipped
    screen(stream, state.fit.theta, y, state.actuator.applied, d)


@kernel
def end_estimate(state: Controller) -> None:
    """Note what became of the sample, and the time that it took."""
    state.stream.sample = max(state.stream.sample, state.sensors.fate)
    state.identify_time, state.timing.age = clock() - state.timing.began, state.timing.age + 1


@kernel
def set_targets(state: Controller, r: Matrix, stride: int) -> Matrix:
    """Return the set points by stage of a plan, whose stages take `stride` samples."""
    targets = state.targets if len(r) > 1 else state.targets[:1]
    state.planner.stride = stride
    aim(state.sensors, state.stream.y, r, stride, targets)
    assign(state.set_point, 1.0, targets[0], len(state.set_point))
    return targets


@stage
def make_plan(state: Controller, targets: Matrix, d: Matrix) -> None:
    """Solve the QP on the model, and see whether the outputs are getting anywhere."""
    planner, actuator, watchdog, fit = state.planner, state.actuator, state.watchdog, state.fit
    leave_out(state.sensors, actuator.limits, state.model, planner.qp.bounds)
    plan(planner, state.model, actuator.anchor, targets, d[1:] if len(d) > 1 else d)
    tracked, planned, state.timing.age = state.sensors.tracked, planner.inputs, 0
    astray = False
    if actuator.manual and actuator.overridden > len(planned) * planner.stride // 2:
        stand_by(watchdog, state.set_point)
    else:
        astray = watch(
            watchdog, tracked, state.set_point, planned, state.model, planner.qp, fit.theta
        )
    if astray and state.stream.learning and not actuator.overridden:
        take_back(fit, watchdog.good.theta)


@kernel
def end_step(state: Controller) -> None:
    """Count the step, and note the time that its plan took."""
    state.steps += 1
    state.plan_time = clock() - state.timing.began - state.identify_time


@kernel
def apply_plan(state: Controller, samples: int) -> None:
    """Make the plan's input the next one, to act for so many samples, and end the step."""
    planner = state.planner
    actuate(
        state.actuator, planner.inputs, planner.stride, state.timing.age, samples, state.stream.v
    )
    end_step(state)


@kernel
def change_service(state: Controller, inputs: Vector, outputs: Vector) -> bool:
    """Put each input and output in service, or with a zero take it out.

    Tell whether an output is back, whose past is not known.
    """
    set_idle(state.actuator, inputs)
    back = False
    for a in range(len(outputs)):
        sensor = state.sensors.each[a]
        back |= sensor.idle and outputs[a] != 0
        sensor.idle = outputs[a] == 0
        if sensor.idle:  # it is held at once, and no fault
            state.stream.missing[a] = LOST_AFTER
            sensor.lost = sensor.frozen = sensor.off_scale = False
    return back
