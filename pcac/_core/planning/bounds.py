"""The limits of the QP, stage by stage, and the hard limits on the next input."""

import math

from ..._jit import Integers, Matrix, Struct, Vector, kernel, stage
from ..linalg import assign, clip, dot

_EPSILON = 2.0**-52
_ON_FACE = 1e-13  # of a coupled row's size
_PROJECTIONS = 50


class Bounds(Struct):
    """Each stage limits m inputs, then m moves, then s soft and h hard rows. Each is a cell.

    A soft row's slack is either its own, priced by `compliance`, or a combination of slack
    variables that cost their squares.
    """

    lower: Matrix  # (L, 2 m + s + h)
    upper: Matrix  # (L, 2 m + s + h)
    u_min: Vector  # (m,) at the first stage
    u_max: Vector  # (m,)
    du_min: Vector  # (m,)
    du_max: Vector  # (m,)
    rows: Matrix  # (s + h, p) what each row takes from the outputs
    slack_rows: Matrix  # (s + h, slack variables per stage) and from the slack variables
    input_rows: Matrix  # (h, m) A_u
    input_limits: Vector  # (h,) b_u
    inside: Vector  # (m,) an input that meets them and the magnitude limits
    step: Vector  # (m,) the grid's spacing; 0 for none
    min_on: Vector  # (m,) the least value above `u_min`; minus infinity for none
    dwell: Integers  # (m,) the samples for which a value is kept; 0 for none
    idle: Integers  # (m,) whether an input is out of service
    boxed: bool  # whether the first p rows are the outputs themselves
    previewed: bool  # whether the magnitude limits change along the horizon
    low: Vector  # (m,) scratch: what the input may be next
    high: Vector  # (m,)
    safe: Vector  # (m,) scratch: one such input that meets the hard rows
    compliance: Vector  # (2 m + s + h,) one over the slack weight; zero where there is none
    limited: Integers  # the columns that have a limit
    softness: float = 1.0  # the slack weights are divided by this


@kernel
def own_limit(bounds: Bounds, a: int, upper: bool) -> float:
    """Return `y_max` or `y_min` of output a."""
    if not bounds.boxed:
        return math.inf if upper else -math.inf
    return (bounds.upper if upper else bounds.lower)[0, 2 * len(bounds.u_min) + a]


@kernel
def lowest(bounds: Bounds, j: int, previous: float) -> float:
    """Return the least that the rate limit lets input j be next."""
    if bounds.idle[j] != 0:
        return previous
    low = previous + bounds.du_min[j]
    if low - previous < bounds.du_min[j]:  # rounding must not break the rate limit
        low = min(low + _EPSILON * abs(low), previous)
    return low


@kernel
def highest(bounds: Bounds, j: int, previous: float) -> float:
    """Return the most that the rate limit lets input j be next."""
    if bounds.idle[j] != 0:
        return previous
    high = previous + bounds.du_max[j]
    if high - previous > bounds.du_max[j]:
        high = max(high - _EPSILON * abs(high), previous)
    return high


@kernel
def input_span(bounds: Bounds, j: int, default: float) -> float:
    """Return the range of input j, if it has one."""
    span = bounds.u_max[j] - bounds.u_min[j]
    return span if 0 < span < math.inf else default


@kernel
def is_coupled(bounds: Bounds, j: int) -> bool:
    """Tell whether input j is in a hard row."""
    coupled = False
    for k in range(len(bounds.input_rows)):
        coupled |= bounds.input_rows[k, j] != 0
    return coupled


@kernel
def make_room(bounds: Bounds, u: Vector, j: int) -> None:
    """Lower input j's `high` to what the hard rows leave it, beside the others in u."""
    for k in range(len(bounds.input_rows)):
        row = bounds.input_rows[k]
        if row[j] > 0:
            most = u[j] + (bounds.input_limits[k] - dot(row, u, len(u))) / row[j]
            bounds.high[j] = clip(most, bounds.u_min[j], bounds.high[j])
            bounds.low[j] = min(bounds.low[j], bounds.high[j])


@kernel
def _project(bounds: Bounds, u: Vector, k: int) -> bool:
    """Move u toward hard row k with the inputs that are free to; return whether it was outside."""
    row, m = bounds.input_rows[k], len(u)
    excess, size, slope = dot(row, u, m) - bounds.input_limits[k], 0.0, 0.0
    for j in range(m):
        size += abs(row[j] * u[j])
        free = u[j] > bounds.low[j] if row[j] > 0 else u[j] < bounds.high[j]
        slope += free * (row[j] * input_span(bounds, j, 1.0)) ** 2
    if excess <= _ON_FACE * size:
        return False
    for j in range(m if slope > 0 else 0):
        moved = u[j] - excess / slope * row[j] * input_span(bounds, j, 1.0) ** 2
        u[j] = clip(moved, bounds.low[j], bounds.high[j])
    return True


@kernel
def _move_inside(bounds: Bounds, u: Vector) -> bool:
    """Bring u within the hard rows, keeping it from `low` to `high`; return whether that worked."""
    for _ in range(_PROJECTIONS):
        outside = False
        for k in range(len(bounds.input_rows)):
            outside |= _project(bounds, u, k)
        if not outside:
            return True
    return False


@stage
def confine(bounds: Bounds, u: Vector, safe: Vector) -> None:
    """Bring u within the hard rows; at worst, take it back toward an input that meets them."""
    if _move_inside(bounds, u):
        return
    share = 1.0
    for k in range(len(bounds.input_rows)):
        row, limit = bounds.input_rows[k], bounds.input_limits[k]
        there, here = dot(row, u, len(u)), dot(row, safe, len(u))
        if not there <= limit:
            share = min(share, max(limit - here, 0.0) / (there - here) if there > here else 0.0)
    for j in range(len(u)):
        u[j] = clip(safe[j] + share * (u[j] - safe[j]), min(safe[j], u[j]), max(safe[j], u[j]))


@stage
def next_interval(bounds: Bounds, previous: Vector) -> bool:
    """Set `low`, `high` and `safe` for the next input; return whether a rate limit gave way."""
    low, high, safe, conflict = bounds.low, bounds.high, bounds.safe, False
    for j in range(len(low)):
        low[j] = clip(lowest(bounds, j, previous[j]), bounds.u_min[j], bounds.u_max[j])
        high[j] = clip(highest(bounds, j, previous[j]), bounds.u_min[j], bounds.u_max[j])
        safe[j] = clip(previous[j], low[j], high[j])
    if len(bounds.input_rows) and not _move_inside(bounds, safe):
        assign(low, 1.0, bounds.u_min, len(low))
        assign(high, 1.0, bounds.u_max, len(low))
        confine(bounds, safe, bounds.inside)
        for j in range(len(low)):
            low[j] = min(max(lowest(bounds, j, previous[j]), low[j]), safe[j])
            high[j] = max(min(highest(bounds, j, previous[j]), high[j]), safe[j])
    for j in range(len(low)):
        conflict |= (
            safe[j] - previous[j] > bounds.du_max[j] or safe[j] - previous[j] < bounds.du_min[j]
        )
    return conflict


@kernel
def make_reachable(bounds: Bounds, previous: Vector, chosen: int) -> bool:
    """Limit the first input, and let a rate limit give way where a magnitude limit is beyond it.

    Return whether one did for the first input.
    """
    m, conflict = len(bounds.u_min), next_interval(bounds, previous)
    for j in range(m):
        low = bounds.lower[0, j] = bounds.low[j]
        high = bounds.upper[0, j] = bounds.high[j]
        for t in range(1, chosen if bounds.idle[j] != 0 else 0):
            bounds.lower[t, j], bounds.upper[t, j] = low, high
        for t in range(1, chosen if bounds.previewed else 0):
            least, most = bounds.lower[t, j], bounds.upper[t, j]
            down = bounds.lower[t, m + j] = min(bounds.du_min[j], most - low)
            up = bounds.upper[t, m + j] = max(bounds.du_max[j], least - high)
            low, high = max(low + down, least), min(high + up, most)
    return conflict
