"""Inputs that have only some values, or must keep one for a while.

The plan is continuous. Its input is rounded to the nearest allowed value, and the error is carried
forward, so the mean is as planned. A value that must last n samples stands for the plan's mean over
them, and makes up an n-th of the carried error in each.

An actuator may keep such rules without having been declared to. They show in the input that acted.
"""

import math

from .._jit import Struct, kernel
from .linalg import clip
from .planning.bounds import Bounds

_PATIENCE = 60  # samples for which a switch may be late; after that an operator is holding it
_CONFIRMED = 3  # times that small requests were ignored, and then a larger one obeyed


class Rounding(Struct):
    """What is known of one input. Times are in samples."""

    carry: float = 0.0  # the rounding error that is still to be made up
    held: int = 0  # for which the value that acted has lasted; with `u_min_on`, its being on or off
    late: int = 0  # for which a switch has been waited for
    waited: int = 0  # `held`, when a late switch last came
    dwell: int = 0  # the same, once that has been found twice running
    ignored: float = -math.inf  # the highest request that has left the input at `u_min`
    obeyed: float = math.inf  # the lowest above `u_min` that has acted
    ignoring: bool = False  # whether the last request above `u_min` was ignored
    confirmed: int = 0


@kernel
def dwell(rounding: Rounding, bounds: Bounds, j: int) -> int:
    """Return the samples that input j keeps a value, as declared or found."""
    return max(bounds.dwell[j], rounding.dwell, 1)


@kernel
def is_locked(rounding: Rounding, bounds: Bounds, j: int) -> bool:
    """Tell whether input j has to stay as it acted last."""
    return 0 < rounding.held < dwell(rounding, bounds, j)


@kernel
def switches(bounds: Bounds, j: int, old: float, new: float) -> bool:
    """Tell whether going from one value to another starts a dwell."""
    if bounds.step[j] == 0 and bounds.min_on[j] > bounds.u_min[j]:
        return (old > bounds.u_min[j]) != (new > bounds.u_min[j])
    return not abs(new - old) <= 1e-6 * bounds.step[j]


@kernel
def note_obeyed(rounding: Rounding, bounds: Bounds, j: int, value: float, moved: bool) -> None:
    """Learn from a request that has acted. `held` is still that of the value before it."""
    if moved and rounding.late > 0:
        rounding.dwell = (
            rounding.held if abs(rounding.held - rounding.waited) <= 1 else rounding.dwell
        )
        rounding.waited = rounding.held
    rounding.late = 0
    if value > bounds.u_min[j]:
        rounding.confirmed = min(rounding.confirmed + rounding.ignoring, _CONFIRMED)
        rounding.obeyed, rounding.ignoring = min(rounding.obeyed, value), False


@kernel
def is_excused(
    rounding: Rounding, bounds: Bounds, j: int, asked: float, acted: float, moved: bool
) -> bool:
    """Tell whether a request that did not act was too soon or too small, and not overridden."""
    if bounds.step[j] > 0 and asked != acted and not moved and rounding.late < _PATIENCE:
        rounding.late += 1
    elif acted <= bounds.u_min[j] and asked < rounding.obeyed < math.inf:
        rounding.ignored, rounding.ignoring = max(rounding.ignored, asked), True
    else:
        if rounding.confirmed < _CONFIRMED:  # it was an operator who had switched it off
            rounding.ignored, rounding.obeyed, rounding.confirmed = -math.inf, math.inf, 0
        rounding.carry, rounding.ignoring = 0.0, False
        rounding.late = _PATIENCE * (bounds.step[j] > 0)
        return False
    rounding.carry += asked - acted
    return True


@kernel
def _on_grid(bounds: Bounds, j: int, value: float) -> float:
    """Return the nearest of input j's steps, from `low` to `high` if any is."""
    origin, step, slack = bounds.u_min[j], bounds.step[j], 1e-9
    if step == 0:
        return clip(value, bounds.low[j], bounds.high[j])
    least = -math.floor(slack - (bounds.low[j] - origin) / step)
    most = math.floor(min((bounds.high[j] - origin) / step + slack, 1e15))
    count = math.floor(clip((value - origin) / step + 0.5, min(least, most), most))
    return min(origin + count * step, bounds.u_max[j])


@kernel
def _outside_gap(bounds: Bounds, j: int, value: float, wanted: float, least: float) -> float:
    """Move a value that is on, but below the `least`, to whichever end is nearer to `wanted`."""
    off = bounds.u_min[j]
    if not off < value < least:
        return value
    upward = 2 * wanted > off + least or bounds.low[j] > off
    return least if upward and least <= bounds.high[j] else off


@kernel
def round_input(
    rounding: Rounding, bounds: Bounds, j: int, now: float, mean: float, previous: float
) -> float:
    """Return the value for input j, whose plan has `now` next and `mean` over a dwell.

    It is from ``bounds.low`` to ``bounds.high``, even if that cuts a dwell short.
    """
    samples, off, least = dwell(rounding, bounds, j), bounds.u_min[j], bounds.min_on[j]
    wanted, locked = mean + rounding.carry / samples, is_locked(rounding, bounds, j)
    if locked and (bounds.step[j] > 0 or previous <= off):
        wanted = previous
    elif locked:
        wanted = max(wanted, least)
    value = _on_grid(bounds, j, wanted)
    # A rule that is only suspected gives way to the rate limits.
    suspected = (
        bounds.low[j] <= off < value <= rounding.ignored and rounding.obeyed <= bounds.high[j]
    )
    if suspected and not locked:
        least = max(least, rounding.obeyed)
    value = _outside_gap(bounds, j, value, wanted, least)
    most = samples * max(bounds.step[j], least - off)
    rounding.carry = clip(rounding.carry + now - value, -most, most)
    return value
