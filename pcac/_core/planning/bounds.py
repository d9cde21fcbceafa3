"""The limits of the QP, stage by stage, and the hard limits on the next input."""

import math

from ..._jit import Integers, Matrix, Struct, Vector, kernel
from ..linalg import clip

_EPSILON = 2.0**-52


class Bounds(Struct):
    """Each stage limits m inputs, then m moves, then the soft rows. One such value is a cell.

    A soft row's slack is either its own, priced by `compliance`, or a combination of slack
    variables that cost their squares.
    """

    lower: Matrix  # (L, 2 m + s)
    upper: Matrix  # (L, 2 m + s)
    u_min: Vector  # (m,)
    u_max: Vector  # (m,)
    du_min: Vector  # (m,)
    du_max: Vector  # (m,)
    rows: Matrix  # (s, p) what each soft row takes from the outputs
    slack_rows: Matrix  # (s, slack variables per stage) and from the slack variables
    compliance: Vector  # (2 m + s,) one over the slack weight; zero where there is none
    limited: Integers  # the columns that have a limit
    softness: float = 1.0  # the slack weights are divided by this


@kernel
def lowest(bounds: Bounds, j: int, previous: float) -> float:
    """Return the least that input j may be next. Magnitude limits win over rate limits."""
    low = previous + bounds.du_min[j]
    if low - previous < bounds.du_min[j]:  # rounding must not break the rate limit
        low = min(low + _EPSILON * abs(low), previous)
    return clip(low, bounds.u_min[j], bounds.u_max[j])


@kernel
def highest(bounds: Bounds, j: int, previous: float) -> float:
    """Return the most that input j may be next."""
    high = previous + bounds.du_max[j]
    if high - previous > bounds.du_max[j]:
        high = max(high - _EPSILON * abs(high), previous)
    return clip(high, bounds.u_min[j], bounds.u_max[j])


@kernel
def set_first_interval(bounds: Bounds, previous: Vector) -> bool:
    """Limit the first input; return whether a rate limit had to give way."""
    conflict = False
    for j in range(len(bounds.u_min)):
        low, high = lowest(bounds, j, previous[j]), highest(bounds, j, previous[j])
        bounds.lower[0, j], bounds.upper[0, j] = low, high
        conflict |= low - previous[j] > bounds.du_max[j] or high - previous[j] < bounds.du_min[j]
    return conflict


@kernel
def input_span(bounds: Bounds, j: int, default: float) -> float:
    """Return the range of input j, if it has one."""
    span = bounds.u_max[j] - bounds.u_min[j]
    return span if 0 < span < math.inf else default
