"""The test signal on top of a fallback. Each input steps up and down, at random times.

It grows until a model expects it to have the effect that is allowed. Whatever that model says, it
shrinks if the errors have grown by more than the budget since it was last small.
"""

import math

from .._core.random import Generator, uniform
from .._jit import Struct, Vector, kernel

SMALLEST, LARGEST = 0.004, 0.15  # of an input's half range, unless the user allows more
_HOLD, _SPREAD = 0.55, 1.3  # a step's usual length in time scales, and the log of its range
_AVERAGED = 12.0  # time scales


class Dither(Struct):
    """Times are in the loop's time scales."""

    signal: Vector  # (m,)
    left: Vector  # (m,) until each input's next step
    gains: Vector  # (p,) the mean square of the modelled effect on each output, at a size of 1
    errors: Vector  # (p,) the mean size of each output's errors
    untested: Vector  # (p,) the same, when the signal was last small
    jump: float = 0.0  # the largest that it has just made, in half ranges
    size: float = SMALLEST  # as a share of the half ranges


@kernel
def modelled_gain(dither: Dither, a: int, effect: float, unseen: float, time: float) -> float:
    """Take in the signal's effect on output a, and return its RMS at a size of 1.

    At that size, the model may have missed the effect `unseen`.
    """
    dither.gains[a] += time / _AVERAGED * ((effect / dither.size) ** 2 - dither.gains[a])
    return math.sqrt(dither.gains[a] + unseen**2)


@kernel
def has_overspent(
    dither: Dither, a: int, error: float, usual: float, cost: float, time: float
) -> bool:
    """Take in output a's error; tell whether that has grown by more than a share."""
    dither.errors[a] += time / _AVERAGED * (abs(error) - dither.errors[a])
    if dither.size < 2 * SMALLEST:
        dither.untested[a] = usual
    return dither.errors[a] > (1.0 + cost) * dither.untested[a]


@kernel
def resize(dither: Dither, wanted: float, growth: float, time: float) -> None:
    """Go toward a size, by at most a share in a time scale on the way up."""
    dither.size = max(min(wanted, dither.size * (1.0 + growth * time)), SMALLEST)


@kernel
def inject(
    dither: Dither, j: int, height: float, half: float, random: Generator, time: float
) -> None:
    """Write input j's next `signal`. `half` is half of its range."""
    dither.left[j] -= time
    dither.jump *= j > 0
    if height == 0:
        dither.signal[j] = dither.left[j] = 0.0
    elif dither.left[j] <= 0:
        dither.signal[j] = -height if dither.signal[j] > 0 else height
        dither.jump = max(dither.jump, min(2 * height / half, 2.0))
        dither.left[j] = _HOLD * math.exp(_SPREAD * uniform(random))
