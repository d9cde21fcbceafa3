"""One step of PCAC: measure, form the regressor, estimate, plan and actuate.

The recursion is in `estimation/rls.py`, and the QP in `planning/qp.py`.
"""

from .._jit import Matrix, Vector, kernel, stage
from .actuator import draw_probe
from .estimation.dead_zone import keep_still
from .estimation.estimator import estimate
from .estimation.noise import forecast_noise
from .model import last_error, publish
from .observer import forecast_errors, most_smoothing, take_error
from .stages import (
    REFUSED,
    Controller,
    apply_plan,
    end_estimate,
    form_regressor,
    make_plan,
    measure,
    measure_logged,
    reading_at,
    set_targets,
)


@stage
def step(
    state: Controller, y: Vector, r: Matrix, applied: Vector, d: Matrix, elapsed: float
) -> int:
    """Learn from ``(applied, y)`` and put the next input in ``state.actuator.u``.

    `r` is a preview from the next sample on, and `d` one from this sample on; the last row of each
    holds. `elapsed` samples have passed since the last call. Return the QP's status, or `REFUSED`.

    With a user's estimator this function runs in Python, so it does little itself.
    """
    samples = measure(state, y, r, applied, d, elapsed, 0)
    for k in range(1, samples + 1):  # more than one only if calls have been missed
        _regressor(state, k, samples, d)
        estimate(state.fit, state.stream)
        _model(state)
    if samples > 0:
        make_plan(state, state.targets[: _aim(state, r)], d)
        apply_plan(state, samples)
    return REFUSED if samples == REFUSED else state.planner.status


@kernel
def _regressor(state: Controller, k: int, samples: int, d: Matrix) -> None:
    """Form that of the k-th sample, and find whether it is to be learnt from."""
    stream, actuator = state.stream, state.actuator
    if k < samples:  # a straight line is no data
        stream.unknown = stream.order + 1
    form_regressor(state, reading_at(state, k, samples), d[0], False)
    if state.dead_zone is not None and stream.usable:
        pushed = actuator.overridden > 0 and actuator.moved
        keep_still(state.dead_zone, state.fit, stream, actuator.probing, pushed)


@kernel
def _model(state: Controller) -> None:
    """Turn the estimate into the model that is planned with, and draw the probe."""
    observer, model, means = state.observer, state.model, state.integrator
    end_estimate(state)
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


@kernel
def _aim(state: Controller, r: Matrix) -> int:
    """Write the targets; return their rows. An error is judged by how far its output has gone."""
    targets = set_targets(state, r, 1)
    for a in range(len(state.stream.y)):
        sensor = state.sensors.each[a]
        state.watchdog.scale[a] = max(sensor.high - sensor.low, 0.0)
    return len(targets)


@stage
def replay(state: Controller, y: Vector, applied: Vector, d: Vector) -> None:
    """Take in a sample of a log, as if the plant were in manual mode, and plan nothing."""
    measure_logged(state, y, applied)
    form_regressor(state, state.sensors.reading, d, False)
    estimate(state.fit, state.stream)
    _model(state)
