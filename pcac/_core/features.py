"""A regressor that Python makes from the history, with its slopes by forward differences."""

from .._jit import Matrix, Struct, Vector, kernel, stage
from .linalg import all_finite, assign, dot

_NUDGE = 1.5e-8  # the root of a double's precision


class Features(Struct):
    """N features of z signals. The last three arrays are from when the function last worked."""

    points: Matrix  # (1 + z, z + 1) the history, then with each entry nudged; a 1 ends each row
    values: Matrix  # (1 + z, N) the function's, at those
    local: Matrix  # (p, z + 1) the estimate, linearised
    at: Vector  # (z,) scaled, as a linear regressor
    phi: Vector  # (N,)
    slopes: Matrix  # (z, N) by the same
    failed: bool = False


@stage
def spread_points(features: Features, history: Vector, gain: Vector) -> None:
    """Write `points`."""
    for i in range(len(features.points)):
        assign(features.points[i], 1.0, history, len(history))
        if i > 0:
            size = max(abs(history[i - 1]), 1.0 / abs(gain[i - 1]))
            features.points[i, i - 1] += _NUDGE * size


@stage
def take_values(features: Features, history: Vector, center: Vector, gain: Vector) -> bool:
    """Make the regressor and its slopes from `values`; tell whether those were finite."""
    values, count = features.values, len(features.phi)
    features.failed = False
    for i in range(len(values)):
        features.failed |= not (all_finite(values[i]) and dot(values[i], values[i], count) < 1e200)
    if features.failed:
        return False
    assign(features.phi, 1.0, values[0], count)
    for i in range(len(features.at)):
        features.at[i] = (history[i] - center[i]) * gain[i]
        size = max(abs(history[i]), 1.0 / abs(gain[i]))
        step = ((history[i] + _NUDGE * size) - history[i]) * gain[i]
        for j in range(count):
            features.slopes[i, j] = (values[1 + i, j] - values[0, j]) / step
    return True


@kernel
def linearize_features(features: Features, estimate: Matrix) -> None:
    """Write `local`."""
    count, end = len(features.phi), len(features.at)
    for a in range(len(estimate)):
        local = features.local[a]
        for i in range(end):
            local[i] = dot(estimate[a], features.slopes[i], count)
        local[end] = dot(estimate[a], features.phi, count) - dot(local, features.at, end)
