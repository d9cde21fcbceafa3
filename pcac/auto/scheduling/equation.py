"""One output's equation: a linear one, plus curves that say how the plant departs from it.

An input's *effect* is its part of the linear equation that the schedule started from, and its
*tilt* is what moves that part to later lags. The output itself, and each measured disturbance, is
the variable of these curves:

LEVEL    is added, so its slope changes the time constant, or the stiffness
DAMPING  multiplies the output's slope
GAIN     one multiplies each input's effect, and one more each tilt

Each input is the variable of one more, its SHAPE, which is added to it before it acts, as by a
valve. The curves' control values are more coefficients, so the equation is linear in all of them.
"""

from ..._core.linalg import clear, dot
from ..._core.spline import add_weights, value_at
from ..._jit import Integers, Matrix, Struct, Vector, kernel, stage

NODES = 12  # control values of a curve
LEVEL, DAMPING, GAIN = range(3)
SLOPE_LAG = 4  # the output's slope is its value at lag 1 less that at this lag


class Ranges(Struct):
    """What the curves cover, in the units of the decimator's rows ``[y, u, d]``."""

    low: Vector  # (channels,)
    high: Vector
    outputs: int
    inputs: int


class Equation(Struct):
    """A *row* of it holds the linear terms, the weights of each curve, and last the output."""

    output: int
    terms: Integers  # (most,) places in a window
    effects: Matrix  # (2, most) their coefficients at the start, and those of the tilts
    theta: Vector  # (size + 1,) -1 last, so that its product with a row is minus the error
    covariance: Matrix  # (size, size)
    mean: Vector  # (size + 1,) a running mean of the rows, which takes the offset out of the fit
    recent: Vector  # (size + 1,) a shorter one, to judge a row by
    row: Vector  # (size + 1,) the last that `describe` wrote; also scratch
    local: Vector  # (most,) the terms' coefficients at the present operating point
    ahead: Vector  # (m,) the part of each input's gain there that it only has further on
    count: int = 0  # of the terms
    variance: float = 1.0  # of the errors
    stiffness: float = 0.0  # how much LEVEL's slope may be expected to change
    damping: float = 0.0  # and DAMPING
    stable: bool = True  # whether the linear equation comes to rest by itself
    gain: float = 1.0  # the largest of the inputs' local gains, over that at the start
    valid: float = 0.0  # how far the output may go before the local gain is much too low
    reversed: int = 0  # rows in a row in which the inputs surely seem to act the other way


@kernel
def per_variable(ranges: Ranges) -> int:
    """Return how many curves the output has, and each disturbance."""
    return GAIN + 2 * ranges.inputs


@kernel
def first_shape(ranges: Ranges) -> int:
    """Return the number of the first input's SHAPE. The curves before it go by variable."""
    return (1 + len(ranges.low) - ranges.outputs - ranges.inputs) * per_variable(ranges)


@kernel
def variable(ranges: Ranges, output: int, curve: int) -> int:
    """Return the channel that a curve is a function of."""
    if curve >= first_shape(ranges):
        return ranges.outputs + curve - first_shape(ranges)
    which = curve // per_variable(ranges)
    return output if which == 0 else ranges.outputs + ranges.inputs + which - 1


@kernel
def part(equation: Equation, vector: Vector, curve: int) -> Vector:
    """Return a curve's entries of a vector that is laid out as a row."""
    start = len(equation.terms) + curve * NODES
    return vector[start : start + NODES]


@kernel
def curve_at(equation: Equation, ranges: Ranges, curve: int, z: float) -> float:
    """Return a curve's value."""
    c = variable(ranges, equation.output, curve)
    return value_at(part(equation, equation.theta, curve), ranges.low[c], ranges.high[c], z)


@kernel
def effect(equation: Equation, ranges: Ranges, which: int, window: Vector) -> float:
    """Return the effect of an input on a window; from `which` = m on, its tilt."""
    total, c = 0.0, ranges.outputs + which % ranges.inputs
    coefficients = equation.effects[which // ranges.inputs]
    for i in range(equation.count):
        if equation.terms[i] % len(ranges.low) == c:
            total += coefficients[i] * window[equation.terms[i]]
    return total


@stage
def describe(equation: Equation, ranges: Ranges, window: Vector) -> None:
    """Write the row of a window.

    The schedule has curves of the inputs, of their delay and of the damping. Without that, the
    nonlinear plants have more error, by nearly half without the first.
    """
    row, a, channels, p = equation.row, equation.output, len(ranges.low), ranges.outputs
    clear(row, len(row))
    row[len(row) - 1] = window[a]
    for i in range(equation.count):
        row[i], c = window[equation.terms[i]], equation.terms[i] % channels
        if p <= c < p + ranges.inputs:
            weights = part(equation, row, first_shape(ranges) + c - p)
            add_weights(weights, ranges.low[c], ranges.high[c], row[i], equation.effects[0, i])
    for curve in range(first_shape(ranges)):
        c, kind, factor = variable(ranges, a, curve), curve % per_variable(ranges), 1.0
        if kind == DAMPING:
            factor = window[channels + a] - window[SLOPE_LAG * channels + a]
        elif kind >= GAIN:
            factor = effect(equation, ranges, kind - GAIN, window)
        weights = part(equation, row, curve)
        add_weights(weights, ranges.low[c], ranges.high[c], window[channels + c], factor)


@kernel
def error_beside(equation: Equation, mean: Vector) -> float:
    """Return the error on the last row, by the offset that fits a mean one."""
    size = len(equation.theta)
    return dot(equation.theta, mean, size) - dot(equation.theta, equation.row, size)
