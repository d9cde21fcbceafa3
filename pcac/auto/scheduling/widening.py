"""What is expected of the curves where the plant has not been: they go on roughly as they were.

GAIN and DAMPING wander like a random walk, and so do the slopes of LEVEL and SHAPE.
"""

from ..._core.linalg import assign, axpy, clear, clip
from ..._core.spline import value_at
from ..._jit import Matrix, Vector, kernel, stage
from .equation import (
    DAMPING,
    GAIN,
    LEVEL,
    NODES,
    Equation,
    Ranges,
    curve_at,
    effect,
    first_shape,
    part,
    per_variable,
    variable,
)

# How far a curve is expected to wander over its whole range, in units of its own size.
_WANDER, _SLOPE_WANDER = 0.75, 1.5
_LEAST_GAIN = 0.3  # that counts as such a size
_OF_DISTURBANCE = 0.2  # a disturbance's LEVEL wanders less, since its linear terms come first


@kernel
def _is_added(ranges: Ranges, curve: int) -> bool:
    """Tell a LEVEL or a SHAPE, of which only the slope matters."""
    return curve >= first_shape(ranges) or curve % per_variable(ranges) == LEVEL


@kernel
def _resample(values: Vector, was: Vector, now: Vector, sloped: bool, scratch: Vector) -> None:
    """Move a curve from one range to a wider one. A `sloped` one goes on straight."""
    inside = (was[1] - was[0]) / (NODES - 2)
    for b in range(NODES):
        z = now[0] + (b - 0.5) * (now[1] - now[0]) / (NODES - 2)
        edge = clip(z, was[0], was[1])
        scratch[b] = value_at(values, was[0], was[1], edge)
        if sloped and z != edge:
            before = value_at(values, was[0], was[1], edge + (inside if z < edge else -inside))
            scratch[b] += (scratch[b] - before) * abs(z - edge) / inside
    assign(values, 1.0, scratch, NODES)


@kernel
def _transpose(matrix: Matrix) -> None:
    for i in range(len(matrix)):
        for j in range(i):
            matrix[i, j], matrix[j, i] = matrix[j, i], matrix[i, j]


@kernel
def _spread(equation: Equation, ranges: Ranges, curve: int, edge: float, step: float) -> float:
    """Return how far a curve, or its slope, may wander from an edge. `step` leads outward."""
    a, kind = equation.output, curve % per_variable(ranges)
    here, c = curve_at(equation, ranges, curve, edge), variable(ranges, a, curve)
    if curve >= first_shape(ranges):
        slope = (here - curve_at(equation, ranges, curve, edge - step)) / step
        return _SLOPE_WANDER * max(1.0 + slope, _LEAST_GAIN)
    if kind == LEVEL:
        units = (ranges.high[a] - ranges.low[a]) / (ranges.high[c] - ranges.low[c])
        return _SLOPE_WANDER * equation.stiffness * (1.0 if c == a else _OF_DISTURBANCE * units)
    if kind == DAMPING:
        return _WANDER * equation.damping
    return _WANDER * (max(1.0 + here, _LEAST_GAIN) if kind < GAIN + ranges.inputs else 1.0)


@kernel
def _wander(
    equation: Equation, ranges: Ranges, curve: int, edge: float, side: float, mean: Vector
) -> None:
    """Let a curve wander beyond an edge: upward if `side` is 1, and downward if it is -1."""
    c, direction = variable(ranges, equation.output, curve), equation.row
    step, kind = (ranges.high[c] - ranges.low[c]) / (NODES - 2), curve % per_variable(ranges)
    variance = _spread(equation, ranges, curve, edge, side * step) ** 2 / (NODES - 2)
    level, held = curve, 0.0
    if curve < first_shape(ranges) and kind >= GAIN:  # LEVEL keeps the present input's effect
        level, held = curve - kind, effect(equation, ranges, kind - GAIN, mean)
    start, size = len(equation.terms) + level * NODES, (curve - level + 1) * NODES
    for first in range(NODES):
        share = clip(side * (ranges.low[c] + (first - 0.5) * step - edge) / step, 0.0, 1.0)
        clear(direction[start:], size)
        for b in range(NODES if share > 0 else 0):
            nodes = side * (b - first) + 1
            if nodes > 0:
                part(equation, direction, curve)[b] = (
                    nodes * step if _is_added(ranges, curve) else 1.0
                )
                part(equation, direction, level)[b] -= held
        for i in range(start, start + size):
            if direction[i] != 0:
                weight = share * variance * direction[i]
                axpy(equation.covariance[i][start:], weight, direction[start:], size)


@stage
def widen(equation: Equation, ranges: Ranges, c: int, change: Matrix, mean: Vector) -> None:
    """Carry channel c's curves from the range ``change[0]`` to ``change[1]``.

    `mean` is a recent mean of the windows. A range of no width holds only flat curves.
    """
    was, now, covariance = change[0], change[1], equation.covariance
    curves = first_shape(ranges) + ranges.inputs
    for turn in range(2 if was[1] > was[0] else 0):
        for curve in range(curves):
            if variable(ranges, equation.output, curve) == c:
                for i in range(len(covariance) + turn):
                    line = covariance[i] if i < len(covariance) else equation.theta
                    values = part(equation, line, curve)
                    _resample(values, was, now, _is_added(ranges, curve), equation.row)
        _transpose(covariance)
    for curve in range(curves):
        for end in range(2 if variable(ranges, equation.output, curve) == c else 0):
            _wander(equation, ranges, curve, was[end], 2.0 * end - 1.0, mean)
