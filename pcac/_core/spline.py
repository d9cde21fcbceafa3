"""Smooth curves of one variable: quadratic B-splines on even pieces, level beyond their range.

A curve is the sum of its control values times their weights. At any point three weights are not
zero, and they add up to one. There are two more control values than pieces.
"""

from .._jit import Vector, kernel


@kernel
def _place(count: int, low: float, high: float, z: float) -> float:
    """Return the pieces from `low` to z, which is always short of the last piece's end."""
    share = (z - low) / (high - low)
    return min(share, 1.0 - 1e-15) * (count - 2) if share > 0 else 0.0


@kernel
def add_weights(out: Vector, low: float, high: float, z: float, factor: float) -> None:
    """Add the weights at z, times a factor."""
    place = _place(len(out), low, high, z)
    i = int(place)
    t = place - i
    out[i] += factor * (1.0 - t) ** 2 / 2
    out[i + 1] += factor * (0.5 + t - t * t)
    out[i + 2] += factor * t * t / 2


@kernel
def add_slopes(out: Vector, low: float, high: float, z: float) -> None:
    """Add the derivatives of the weights at z."""
    place = _place(len(out), low, high, z)
    i = int(place)
    t, pieces = place - i, (len(out) - 2) / (high - low) if low <= z <= high else 0.0
    out[i] += pieces * (t - 1.0)
    out[i + 1] += pieces * (1.0 - 2 * t)
    out[i + 2] += pieces * t


@kernel
def value_at(values: Vector, low: float, high: float, z: float) -> float:
    """Return a curve at z."""
    place = _place(len(values), low, high, z)
    i = int(place)
    t = place - i
    sides = values[i] * (1.0 - t) ** 2 + values[i + 2] * t * t
    return sides / 2 + values[i + 1] * (0.5 + t - t * t)
