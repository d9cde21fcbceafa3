"""What a program reads and changes between steps."""

import math

from .._jit import Matrix, Stack, Vector, kernel
from .planning.bounds import Bounds
from .stages import Controller
from .stream import Stream

UNREACHABLE, POOR_MODEL, FROZEN_SENSOR, SENSOR_LOST, NO_RESPONSE, OSCILLATING = 1, 2, 4, 8, 16, 32
STALE_MODEL, FALLBACK_FAILED, PLANS_CUT_SHORT, OFF_SCALE, CANNOT_LEARN = 64, 128, 256, 512, 1024
FEATURES_FAILED = 2048
_IDLE = 30  # samples, after which a model that is still zero will stay so
_LONG_SHORTFALL = 20  # plans in a row


@kernel
def _is_blank(theta: Matrix, stream: Stream, m: int) -> bool:
    """Tell whether no input has any effect in an estimate."""
    start, width = stream.order * len(theta), len(stream.v)
    for a in range(len(theta)):
        for i in range((stream.order + stream.feedthrough) * width):
            if i % width < m and theta[a, start + i] != 0:
                return False
    return stream.basis is None


@kernel
def is_idle(state: Controller) -> bool:
    """Tell whether the estimate is such that no plan will ever move an input."""
    excited = state.actuator.probing or state.actuator.overridden > 0
    waited = state.steps > _IDLE and not excited
    return waited and _is_blank(state.fit.theta, state.stream, len(state.actuator.u))


@kernel
def loop_warnings(state: Controller) -> int:
    """Return what is wrong with the sensors, the plans or the actuator, as a sum of flags."""
    found = 0
    for a in range(len(state.stream.y)):
        sensor = state.sensors.each[a]
        found |= FROZEN_SENSOR * sensor.frozen + SENSOR_LOST * sensor.lost
        found |= OFF_SCALE * sensor.off_scale
    found |= PLANS_CUT_SHORT * (state.planner.cut_short >= _LONG_SHORTFALL)
    if state.stream.features is not None:
        found |= FEATURES_FAILED * state.stream.features.failed
    return found + NO_RESPONSE * state.watchdog.no_response


@kernel
def set_learning(state: Controller, learning: bool) -> None:
    """Freeze the model, or resume."""
    state.stream.learning = learning


@kernel
def read_model(state: Controller, F: Stack, G: Stack, offset: Vector) -> int:
    """Write the model of the last plan; return the samples in one of its steps."""
    model, p = state.model, len(offset)
    for a in range(p):
        offset[a] = model.offset[a]
        for i in range(len(F)):
            for b in range(p):
                F[i, a, b] = -model.ar[b, i * p + a]
        for i in range(len(G)):
            for j in range(G.shape[2]):
                G[i, a, j] = model.ma[j, i * p + a]
    return state.planner.stride


@kernel
def _has_room_for(bounds: Bounds, column: int, low: float, high: float) -> bool:
    """Tell whether limits make sense, and the solver has storage for them."""
    stored = low == -math.inf and high == math.inf
    for c in range(len(bounds.limited)):
        stored |= bounds.limited[c] == column
    return stored and low <= high and low < math.inf and high > -math.inf


@kernel
def _fill(side: Matrix, column: int, first: int, end: int, value: float) -> None:
    for t in range(first, end):
        side[t, column] = value


@kernel
def _write_input_limits(bounds: Bounds, limits: Matrix, chosen: int) -> None:
    m, bounds.previewed = len(bounds.u_min), False
    for j in range(m):
        bounds.u_min[j], bounds.u_max[j] = limits[0, j], limits[1, j]
        bounds.du_min[j], bounds.du_max[j] = limits[2, j], limits[3, j]
        _fill(bounds.lower, j, 0, chosen, limits[0, j])
        _fill(bounds.upper, j, 0, chosen, limits[1, j])
        _fill(bounds.lower, m + j, 1, chosen, limits[2, j])
        _fill(bounds.upper, m + j, 1, chosen, limits[3, j])


@kernel
def set_input_limits(state: Controller, limits: Matrix) -> bool:
    """Take rows of u_min, u_max, du_min and du_max; or refuse them, and change nothing."""
    stated, qp, m = state.actuator.limits, state.planner.qp, limits.shape[1]
    for j in range(m):
        low, high, down, up = limits[0, j], limits[1, j], limits[2, j], limits[3, j]
        fits = _has_room_for(stated, j, low, high) and _has_room_for(stated, m + j, down, up)
        fits &= down <= 0 <= up and (len(stated.input_rows) == 0 or low <= stated.inside[j] <= high)
        if stated.step[j] > 0:  # it must be able to move by a step
            fits &= math.isfinite(low) and min(-down, up) >= stated.step[j]
        if stated.min_on[j] > -math.inf:  # and to switch on and off, on the same steps
            fits &= low == stated.u_min[j] and min(-down, up) >= stated.min_on[j] - low
        if not fits:
            return False
    _write_input_limits(stated, limits, len(qp.u) // m)
    _write_input_limits(qp.bounds, limits, len(qp.u) // m)
    return True


@kernel
def _write_output_limits(bounds: Bounds, limits: Matrix) -> None:
    first, stages = 2 * len(bounds.u_min), len(bounds.lower)
    for a in range(limits.shape[1]):  # with slack variables, each side has a row of its own
        _fill(bounds.lower, first + bounds.slack_rows.shape[1] + a, 0, stages, limits[0, a])
        _fill(bounds.upper, first + a, 0, stages, limits[1, a])


@kernel
def set_output_limits(state: Controller, limits: Matrix) -> bool:
    """Take rows of y_min and y_max; or refuse them, and change nothing."""
    stated = state.actuator.limits
    first, apart = 2 * len(stated.u_min), stated.slack_rows.shape[1]
    for a in range(limits.shape[1]):
        low, high = limits[0, a], limits[1, a]
        fits = _has_room_for(stated, first + apart + a, low, math.inf) and low <= high
        if not (stated.boxed and fits and _has_room_for(stated, first + a, -math.inf, high)):
            return False
    _write_output_limits(stated, limits)
    _write_output_limits(state.planner.qp.bounds, limits)
    return True
