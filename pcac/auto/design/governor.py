"""The set points and limits that the plan gets.

They are drawn in toward the present outputs, so that a response three deviations larger than the
model's still passes a set point by little, and keeps a margin to a limit.
"""

import math

from ..._core.linalg import clip, dot
from ..._core.planning.bounds import Bounds, own_limit
from ..._jit import Matrix, Vector, kernel
from ..demand import Demand
from ..estimator import Estimator, reach_of_model
from ..identify.response import Response, dead_time

_DEVIATIONS, _OVERSHOOT = 3.0, 0.4  # such a response, and the share by which it may pass
_NEAR_LIMIT, _NOTICEABLE = 0.3, 0.1  # of the way that an output has come, and of its reach
# An output is sent at most four times as far as it has been. Without that, a sensor that gets
# noisier, or a measured disturbance that changes the gain, can leave more error.
_BEYOND = 4.0  # an output may be sent this many times as far as it has yet been seen to go
_TRIM_RATE, _MOST_TRIM = 0.03, 0.2  # per row, and of an output's scale


@kernel
def govern(demand: Demand, response: Response, y: Vector, trim: Vector, targets: Matrix) -> None:
    """Turn the set points into targets, in place."""
    share = min(1.0, (1.0 + _OVERSHOOT) / (1.0 + _DEVIATIONS * response.relative_error))
    for a in range(len(y)):
        far = _BEYOND * demand.farthest[a]
        for t in range(len(targets)):
            targets[t, a] = y[a] + trim[a] + clip(share * (targets[t, a] - y[a]), -far, far)


@kernel
def lead_by_stages(
    demand: Demand, estimator: Estimator, goal: Vector, y: Vector, targets: Matrix
) -> None:
    """Keep the targets near to where the outputs have been, and to where the local model holds.

    `goal` has the set points, from the first outputs.
    """
    for a in range(len(y)):
        now, least = y[a] - demand.goal[a] + goal[a], demand.least_scale[a]
        low = y[a] - reach_of_model(estimator, a, now, goal[a], -1.0, least, demand.arrived)
        high = y[a] + reach_of_model(estimator, a, now, goal[a], 1.0, least, demand.arrived)
        for t in range(len(targets)):
            targets[t, a] = clip(targets[t, a], low, high)


@kernel
def go_along(a: int, shift: float, targets: Matrix, bounds: Bounds) -> None:
    """Shift output a's target with a check of the gains, and its limits too if that is inward.

    Otherwise a firm plan undoes the check, so that the input moves much and shows little.

    The outputs go along with a check of the gains, whose steps are long. Without that, a drifting
    gain is not followed.
    """
    column = 2 * len(bounds.u_min) + a
    for t in range(len(targets) if a < targets.shape[1] else 0):
        targets[t, a] += shift
    for t in range(len(bounds.lower) if bounds.boxed else 0):
        low, high = bounds.lower[t, column], bounds.upper[t, column]
        bounds.lower[t, column] = clip(low + shift, low, high)
        bounds.upper[t, column] = clip(high + shift, low, high)


@kernel
def trim_offset(demand: Demand, y: Vector, trim: Vector) -> None:
    """Shift the targets until the pull toward `u_target` leaves no error."""
    for a in range(len(y)):
        error, most = demand.goal[a] - y[a], _MOST_TRIM * demand.scale[a]
        trim[a] = clip(trim[a] + _TRIM_RATE * error, -most, most) if abs(error) < most else 0.0


@kernel
def _tightest(side: Matrix, sign: float, t: int, stride: int, column: int) -> float:
    """Return the tighter of the limits at the start and the end of row t."""
    first, last = min(t * stride, len(side) - 1), min((t + 1) * stride, len(side)) - 1
    return sign * min(sign * side[first, column], sign * side[last, column])


@kernel
def limit_input(stated: Bounds, j: int, low: float, high: float, stride: int, out: Bounds) -> None:
    """Write input j's limits by rows of `stride` samples, and keep it from `low` to `high`."""
    move = len(stated.u_min) + j
    out.du_min[j] = stated.du_min[j] * (stride + 1) / 2  # the mean of a ramp over a row
    out.du_max[j] = stated.du_max[j] * (stride + 1) / 2
    for t in range(len(out.lower)):
        most = _tightest(stated.upper, 1.0, t, stride, j)
        least = min(_tightest(stated.lower, -1.0, t, stride, j), most)
        out.lower[t, j], out.upper[t, j] = clip(low, least, most), clip(high, least, most)
        if t > 0:
            out.lower[t, move], out.upper[t, move] = out.du_min[j], out.du_max[j]
    out.u_min[j], out.u_max[j] = out.lower[0, j], out.upper[0, j]


@kernel
def limit_outputs(stated: Bounds, response: Response, y: Vector, stride: int, out: Bounds) -> None:
    """Write the soft limits by rows of `stride` samples.

    None holds within a dead time, where only an error of the model could seem to help.

    No output limit holds within a dead time. That guards against large moves that cannot help.
    """
    share = 1.0 / (1.0 + _DEVIATIONS * response.relative_error)
    for k in range(len(stated.rows) - len(stated.input_rows)):
        now, column = dot(stated.rows[k], y, len(y)), 2 * len(stated.u_min) + k
        first = dead_time(response, stated.rows[k])
        for t in range(first):
            out.lower[t, column], out.upper[t, column] = -math.inf, math.inf
        for t in range(first, len(out.lower)):
            low = _tightest(stated.lower, -1.0, t, stride, column)
            high = _tightest(stated.upper, 1.0, t, stride, column)
            out.lower[t, column] = now + share * (low - now)
            out.upper[t, column] = now + share * (max(high, low) - now)


@kernel
def pushes(demand: Demand, response: Response, stated: Bounds, y: float, j: int, a: int) -> int:
    """Return the way, 1 or -1, in which input j takes output a toward a near limit; or 0."""
    above, below = own_limit(stated, a, True) - y, y - own_limit(stated, a, False)
    gain = response.value[j, a, response.value.shape[2] - 1]
    near = min(above, below) < _NEAR_LIMIT * max(demand.scale[a], demand.farthest[a])
    if not near or abs(gain) <= _NOTICEABLE * response.reach[a]:
        return 0
    return 1 if (gain > 0) == (above < below) else -1
