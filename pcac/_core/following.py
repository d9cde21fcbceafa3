"""Actuators that follow their requests only roughly: a pulsed relay, and a valve that sticks.

Taken for an operator, either would be tracked so closely that it never got a clear request.
"""

import math

from .._jit import Struct, kernel
from .linalg import clip
from .planning.bounds import Bounds, input_span

UNKNOWN, PULSED, UNPULSED = range(3)
_FAR = 0.1  # of the range: a miss that starts a pulse, and the most that a valve may stick for
_MOST_DEBT, _KEEP = 40.0, 0.998  # samples at the full range: a period of 160 at half duty
_BETWEEN = 3  # samples between its limits; a relay has one at an edge, or a few if that moves
_JUMP = 0.2  # of the band: with less it is backlash, which a plan does well to know of
_SLIPS, _LEEWAY = 4, 1.25  # in turn up and down, before sticking is believed; and on its band


class Following(Struct):
    """What is known of one input."""

    relay: int = UNKNOWN
    debt: float = 0.0  # the requests less what has acted, summed, in ranges
    between: int = 0  # samples in a row between its limits
    period: float = 0.0  # the usual samples from one pulse to the next
    since: int = 0  # the last began
    position: float = math.nan  # where it last was
    band: float = 0.0  # the furthest that a request has been from there, without moving it
    slips: int = 0  # toward a request that was beyond the band
    rising: bool = False  # whether the last of them was


@kernel
def _time_pulses(following: Following, begins: bool) -> None:
    following.since += following.since > 0
    if begins:
        gap, usual = following.since - 1, following.period
        if gap > 0:  # a period without a pulse is likelier than a longer one
            following.period += (min(gap, 2 * usual + 4) - usual) / 4 if usual > 0 else gap
        following.since = 1


@kernel
def pulse_period(followings: tuple[Following, ...]) -> float:
    """Return the longest period of any pulsed input, in samples; or else 0."""
    longest = 0.0
    for j in range(len(followings)):
        following = followings[j]
        period = following.period if following.period > 0 else 2.0 * following.since
        longest = max(longest, period * (following.relay == PULSED))
    return longest


@kernel
def is_pulsed(
    following: Following, bounds: Bounds, j: int, asked: float, acted: float, probe: float
) -> bool:
    """Tell whether input j goes from limit to limit, with the mean that is asked for.

    That is presumed until it fails, since to wait for proof would be to track the first pulse. A
    relay reads its request once in a period, so it may miss a `probe` of this height.
    """
    span = input_span(bounds, j, 0.0)
    if following.relay == UNPULSED or span == 0 or bounds.step[j] > 0:
        return False
    inside = bounds.u_min[j] < acted < bounds.u_max[j]
    following.between = following.between + 1 if inside else 0
    if not inside and abs(asked - acted) > _FAR * span + probe:
        following.relay = PULSED
    if following.relay == PULSED:
        _time_pulses(following, acted > bounds.u_min[j] >= following.position)
        following.position = acted
        debt = _KEEP * following.debt + (asked - acted) / span
        following.debt = debt - clip(debt, -probe / span, probe / span)
    most = _BETWEEN * (3 if following.since > 0 else 1)
    if following.between >= most or (inside and asked == acted) or abs(following.debt) > _MOST_DEBT:
        following.relay = UNPULSED
    return following.relay == PULSED


@kernel
def is_sticking(following: Following, bounds: Bounds, j: int, asked: float, acted: float) -> bool:
    """Tell whether input j misses its request by no more than it is known to stick for."""
    wanted, moved = asked - following.position, acted - following.position
    following.position, band = acted, following.band
    proven, far = following.slips >= _SLIPS, _FAR * input_span(bounds, j, 0.0)
    if moved == 0:
        if abs(wanted) < (_LEEWAY * band if proven else far):
            following.band = max(band, abs(wanted))
            return proven
        if abs(wanted) > far:  # someone else holds it, and their moves were no slips
            following.band, following.slips = 0.0, 0
        return False
    turns = following.slips == 0 or following.rising != (moved > 0)
    early = _LEEWAY * abs(wanted) < band or abs(moved) < _JUMP * band
    if not 0 < moved / (wanted + 1e-290) < 1.0 + 1e-6 or (turns and early):
        following.band, following.slips = 0.0, 0
        return False
    if turns and band > 0 and abs(moved) < _LEEWAY * far:
        following.slips, following.rising = min(following.slips + 1, _SLIPS), moved > 0
    return proven and abs(asked - acted) < band
