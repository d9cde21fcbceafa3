"""Finds an oscillation that the loop itself keeps up.

It shows in the model's one-step errors, as regular swings that grow and that the inputs feed. The
errors of a periodic load do not grow, those of a wandering load are worked against, and a
resonance that the model knows leaves no such errors at all. An error in the dead time gives swings
that are not fed, so those count too if they stay regular for much longer.
"""

import math

from ..._jit import Struct, Vector, kernel
from ..events import OSCILLATION
from ..identify.candidate import Candidate, input_effect

# In deviations of the noise: a change of sign that ends a swing, and a peak that is a concern.
_CROSSED, _LARGE = 1.5, 8.0
_GROWN = 1.5  # times the peak of the first two swings
_ENOUGH = 3  # swings before the one that has grown; loads often make two by chance
_FED = 0.8  # of the errors' sum of squares, left with the inputs' effect added: they do not help


class Swings(Struct):
    """One output's errors, lightly filtered. A swing is half a cycle."""

    value: float = 0.0
    sign: float = 1.0
    rows: int = 0  # of this swing
    peak: float = 0.0
    fed: float = 0.0  # above zero if the inputs have fed it
    last_rows: int = 0  # of the one before
    count: int = 0  # clear and regular swings in a row
    fed_count: int = 0  # the last of them that were all fed
    base: float = 0.0  # the peak that they must grow from


class Oscillation(Struct):
    """Those of all the outputs."""

    swings: tuple[Swings, ...]
    rows: int = 0  # for which the last oscillation is still reported


@kernel
def _end_swing(swings: Swings) -> None:
    regular = swings.rows <= 2 * swings.last_rows and swings.last_rows <= 2 * swings.rows
    counts = swings.peak > 2 * _CROSSED
    if not (regular and counts and 2 * swings.peak >= swings.base):
        swings.count, swings.base = 0, 0.0
    swings.count += counts
    swings.fed_count = min(swings.fed_count + 1, swings.count) if swings.fed > 0 else 0
    if 0 < swings.count <= 2:
        swings.base = max(swings.base, swings.peak)
    swings.sign, swings.last_rows = -swings.sign, swings.rows
    swings.rows, swings.peak, swings.fed = 0, 0.0, 0.0


@kernel
def note_swing(swings: Swings, error: float, effect: float, rate: float) -> bool:
    """Take in an error and the inputs' effect, over the noise; return whether the loop oscillates.

    The errors are filtered at `rate`.
    """
    swings.value += rate * (error - swings.value)
    size = swings.value / math.sqrt(rate / (2.0 - rate))
    if size * swings.sign < -_CROSSED:
        _end_swing(swings)
    swings.rows, swings.peak = swings.rows + 1, max(swings.peak, abs(size))
    swings.fed += (error + effect) ** 2 - _FED * error**2
    enough = swings.fed_count >= _ENOUGH or swings.count >= _ENOUGH**2
    found = enough and swings.peak > max(_GROWN * swings.base, _LARGE)
    if found:
        swings.count, swings.fed_count, swings.base = 0, 0, 0.0
    return found


@kernel
def let_row_pass(oscillation: Oscillation) -> None:
    """Count down the rows for which an oscillation is reported."""
    oscillation.rows = max(oscillation.rows - 1, 0)


@kernel
def follow_errors(
    oscillation: Oscillation,
    model: Candidate,
    errors: Vector,
    window: Vector,
    mean: Vector,
    rate: float,
    banging: bool,
) -> int:
    """Take in a window's errors, by an offset that follows a `mean` at a `rate`; return the events.

    Swings cannot grow once the inputs are `banging` from limit to limit, so that counts too.

    An oscillation, or an input that goes from limit to limit, tightens the margin. Without that,
    half of the batch swings widely after a threefold gain.
    """
    found = banging
    for a in range(len(errors)):
        noise = math.sqrt(model.fit.variance[a]) + 1e-145
        effect = input_effect(model, a, window, mean) / (1.0 - rate) / noise
        found |= note_swing(oscillation.swings[a], errors[a] / noise, effect, 2 * rate)
    if found:
        oscillation.rows = model.span
    return OSCILLATION * found
