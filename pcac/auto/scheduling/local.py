"""The schedule as the plan takes it: linear about the present operating point.

Too low a gain makes a loop swing and too high a one only slows it, so the gain is taken as the
highest that the output meets on its way to the set point.
"""

import math

from ..._core.linalg import add_rows, assign, axpy, clear, clip, dot
from ..._core.model import Model
from ..._core.spline import add_weights
from ..._core.stream import Stream
from ..._jit import Vector, flat, kernel, stage
from ..identify.publishing import write_term
from .equation import (
    DAMPING,
    GAIN,
    LEVEL,
    NODES,
    SLOPE_LAG,
    Equation,
    Ranges,
    curve_at,
    describe,
    effect,
    error_beside,
    first_shape,
    part,
    per_variable,
    variable,
)
from .schedule import Schedule

_LEAST_GAIN = 0.15  # over that at the start; the sign never changes
_CANCELLED = 0.1  # the square of a sum of coefficients, over their sum of squares
_VALID = 0.7  # the share by which the gain may grow before the output's target is reached
_BEYOND, _LEAP = 0.3, 0.75  # of the range so far: a stage into the unknown, and a goal far into it


@kernel
def _add_slope(out: Vector, ranges: Ranges, c: int, low: float, high: float, factor: float) -> None:
    """Add the weights that give a curve's mean slope over an interval, and a little beyond."""
    first, last = ranges.low[c], ranges.high[c]
    reach = (last - first) / (NODES - 2) / 2
    left, right = clip(low - reach, first, last - reach), clip(high + reach, first + reach, last)
    if right > left:
        add_weights(out, first, last, right, factor / (right - left))
        add_weights(out, first, last, left, -factor / (right - left))


@kernel
def _sum_over_variables(equation: Equation, ranges: Ranges, kind: int, window: Vector) -> float:
    total = 0.0
    for curve in range(kind, first_shape(ranges), per_variable(ranges)):
        total += curve_at(equation, ranges, curve, window[variable(ranges, equation.output, curve)])
    return total


@kernel
def _weigh_gain(
    schedule: Schedule, equation: Equation, j: int, window: Vector, mean: Vector
) -> bool:
    """Write the weights that give input j's gain over that at the start, if it had any."""
    ranges, out, base = schedule.ranges, schedule.weights, equation.effects[0]
    own, total, squares = ranges.outputs + j, 0.0, 0.0
    clear(out, len(out))
    for i in range(equation.count):
        if equation.terms[i] % len(ranges.low) == own:
            out[i], total, squares = 1.0, total + base[i], squares + base[i] ** 2
    for i in range(equation.count if squares > 0 else 0):
        # The coefficients' sum is the best known, unless they nearly cancel.
        out[i] *= 1.0 / total if total**2 > _CANCELLED * squares else base[i] / squares
    for curve in range(GAIN + j, first_shape(ranges), per_variable(ranges)):
        c = variable(ranges, equation.output, curve)
        add_weights(part(equation, out, curve), ranges.low[c], ranges.high[c], window[c], 1.0)
    swing = 2 * math.sqrt(schedule.swing[own])  # a tangent would be wrong for most of such a swing
    low, high = min(window[own], mean[own] - swing), max(window[own], mean[own] + swing)
    _add_slope(part(equation, out, first_shape(ranges) + j), ranges, own, low, high, 1.0)
    return squares > 0


@kernel
def _look_ahead(
    schedule: Schedule, equation: Equation, j: int, y: float, goal: float, gain: float
) -> None:
    """Follow input j's gain from the output's value to its set point."""
    ranges, a, most = schedule.ranges, equation.output, 0.0
    here, least = curve_at(equation, ranges, GAIN + j, y), (ranges.high[a] - ranges.low[a]) / NODES
    for share in range(1, NODES + 1):
        way = (goal - y) * share / NODES
        most = max(most, curve_at(equation, ranges, GAIN + j, y + way) - here)
        if most > _VALID * gain:
            equation.valid = min(equation.valid, max(abs(way), least))
    equation.ahead[j] = most if equation.stable else 0.0  # an unstable plant needs its true gain


@kernel
def _localize_inputs(
    schedule: Schedule, equation: Equation, window: Vector, mean: Vector, goal: float
) -> None:
    ranges, weights, size = schedule.ranges, schedule.weights, len(schedule.weights)
    equation.gain, equation.valid, other_way = 0.0, math.inf, True
    for j in range(ranges.inputs):
        equation.ahead[j] = 0.0
        if not _weigh_gain(schedule, equation, j, window, mean):
            continue
        clear(schedule.spread, size)
        add_rows(schedule.spread, weights, equation.covariance, 0, size)
        found, unsure = dot(equation.theta, weights, size), abs(dot(schedule.spread, weights, size))
        other_way &= found < -max(2 * math.sqrt(unsure), _LEAST_GAIN)
        _look_ahead(schedule, equation, j, window[equation.output], goal, max(found, _LEAST_GAIN))
        gain = max(found + equation.ahead[j], _LEAST_GAIN)
        equation.gain = max(equation.gain, gain)
        more = gain - dot(equation.theta, weights, equation.count)
        tilt = _sum_over_variables(equation, ranges, GAIN + ranges.inputs + j, window)
        for i in range(equation.count):
            if equation.terms[i] % len(ranges.low) == ranges.outputs + j:
                equation.local[i] += more * equation.effects[0, i] + tilt * equation.effects[1, i]
    equation.reversed = equation.reversed + 1 if other_way else 0


@kernel
def _localize_output(schedule: Schedule, equation: Equation, window: Vector, mean: Vector) -> None:
    ranges, weights, a = schedule.ranges, schedule.weights, equation.output
    clear(weights, len(weights))
    _add_slope(part(equation, weights, LEVEL), ranges, a, window[a], window[a], 1.0)
    for kind in range(GAIN, per_variable(ranges)):
        held = effect(equation, ranges, kind - GAIN, mean)
        _add_slope(part(equation, weights, kind), ranges, a, window[a], window[a], held)
    damping = _sum_over_variables(equation, ranges, DAMPING, window)
    for i in range(equation.count):
        if equation.terms[i] == len(ranges.low) + a:
            equation.local[i] += dot(equation.theta, weights, len(weights)) + damping
        elif equation.terms[i] == SLOPE_LAG * len(ranges.low) + a:
            equation.local[i] -= damping


@stage
def write_local(
    schedule: Schedule, stream: Stream, window: Vector, mean: Vector, goal: Vector, model: Model
) -> None:
    """Write the model's coefficients, given the last window and a recent mean of the windows."""
    clear(flat(model.ar), model.ar.size)
    clear(flat(model.ma), model.ma.size)
    for a in range(len(schedule.equations)):
        equation = schedule.equations[a]
        assign(equation.local, 1.0, equation.theta, equation.count)
        _localize_inputs(schedule, equation, window, mean, goal[a])
        _localize_output(schedule, equation, window, mean)
        for i in range(equation.count):
            write_term(stream, a, equation.terms[i], equation.local[i], model)


@kernel
def _left_out(
    equation: Equation, ranges: Ranges, stream: Stream, window: Vector, steady: Vector
) -> float:
    """Return what the local model lacks of the prediction of a window, in the user's units."""
    a, p, channels = equation.output, ranges.outputs, len(ranges.low)
    gain, center = stream.gain[(stream.order - 1) * p :], stream.center[(stream.order - 1) * p :]
    describe(equation, ranges, window)
    total = (
        center[a]
        + window[a]
        - error_beside(equation, steady[len(window) + a * len(equation.row) :])
    )
    for i in range(equation.count):
        c = equation.terms[i] % channels
        total -= equation.local[i] * (window[equation.terms[i]] + center[c] * abs(gain[c]))
    for j in range(ranges.inputs):  # the gain further on applies to all of a move, past and planned
        total += equation.ahead[j] * (
            effect(equation, ranges, j, window) - effect(equation, ranges, j, steady)
        )
    return total


@stage
def write_remainder(
    schedule: Schedule, stream: Stream, window: Vector, steady: Vector, model: Model
) -> None:
    """Write the offset, and add to the forecast what inputs still under way do besides.

    `window` is the last one, and is overwritten. `steady` holds a mean of the windows, and then
    of each equation's rows.

    Its plan allows for the curves on inputs that are still under way. Without that, an equal-
    percentage valve overshoots by half as much again.
    """
    p, channels, stages = len(stream.y), len(schedule.swing), 1
    for a in range(p):
        equation = schedule.equations[a]
        for i in range(equation.count):
            if equation.terms[i] % channels >= p:
                stages = max(stages, equation.terms[i] // channels)
    for t in range(stages):
        for i in range(len(window) - 1, channels - 1, -1):
            if t == 0 or i % channels >= p:  # the outputs stay as the first stage has them
                window[i] = window[i - channels]
        for a in range(p):
            model.offset[a] = _left_out(
                schedule.equations[a], schedule.ranges, stream, window, steady
            )
        axpy(model.forecast[t * p :], 1.0, model.offset, p)
    for t in range(stages):
        axpy(model.forecast[t * p :], -1.0, model.offset, p)


@kernel
def farthest_target(
    schedule: Schedule, a: int, y: float, goal: float, side: float, least: float
) -> float:
    """Return how far output a may be sent from y: upward if `side` is 1, downward if it is -1.

    Where it has not been, it goes in stages. A plant that seems linear is spared that, unless its
    set point is a leap. `least` is a distance that the noise does not hide.

    The schedule is led in stages and takes its gain high. Each covers for the others; without all
    of them, twice as many nonlinear runs fail.
    """
    seen = schedule.seen
    known, edge = seen[1, a] - seen[0, a], seen[1 if side > 0 else 0, a]
    most = max(side * (edge - y), 0.0) + max(_BEYOND * known, least)
    if schedule.active:
        return min(most, schedule.equations[a].valid)
    return most if side * (goal - edge) > _LEAP * known else math.inf
