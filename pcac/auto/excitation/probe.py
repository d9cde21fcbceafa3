"""The probe: each input goes up, twice as long down, and up again, so that it leaves no drift.

While nothing is known the steps are small and last in proportion to the time so far, so every time
scale gets its turn. Each begins with a brief kick that grows with the wait: too short to move a
slow plant, it gets a fast one through a dead zone. Once a response is known, its time sets their
length and its size their height.
"""

import math

from ..._core.actuator import Actuator
from ..._core.linalg import clear, clip
from ..._core.planning.bounds import Bounds, own_limit
from ..._core.random import uniform
from ..._core.stream import Stream
from ..._jit import Integers, Struct, Vector, kernel
from ..demand import NOISE_MARGIN, Demand
from ..events import CHECK_TOGGLED, FALSE_START, LEFT_TRACKING, NEW_EPISODE
from ..identify.response import Response, look_ahead
from .budget import CHECKING_SHARE, TestBudget, allowed_effect

FIRST, LARGEST = 0.05, 0.5  # of an input's half range
_GROWTH = 1.04  # the most per sample
_KICK_WAIT, _KICK_SHARE = 32, 512  # a kick grows by `FIRST` in so many samples; it lasts 1/512
_LITTLE, _DRIFT = 0.1, 0.2  # of the way to a set point: too little effect, and too far off that way
_FURTHER = 1.2  # an output drifts while it gets this much further out in this much more time
_OVERDUE = 8  # times the wait for the first motion: a response should have been found by then
_MOVED, _NOISE_KNOWN = 6.0, 8  # deviations of the noise, and the samples that it takes to know it
_OF_SCALE, _OF_ERROR, _OF_MARGIN = 0.05, 0.2, 0.15  # the effect that a probe may have
_DEVIATIONS = 2  # by which that effect is taken to be larger than the model's
_WAIT = 32  # samples before an offered signal's steps are long enough to look for
_LARGER = 1.2  # for each step that the other controller's moves have swamped
_WAITING, _WATCHING, _KNOWING = 0.4, 0.13, 0.35  # a step's share of the time, or of the response


class Prober(Struct):
    """Times are in samples."""

    boldness: float  # scales every amplitude
    allowed: bool  # whether any input may be probed at all
    patience: float  # no plant is expected to take longer to respond
    sign: Vector  # (m,)
    part: Integers  # (m,) of its cycle, from 0 to 2
    length: Integers  # (m,) of the cycle's first part
    began: Integers  # (m,) the time of each input's last step
    ends: Integers  # (m,) and of its next
    record: Vector  # (p,) how far each output had been, when one last got clearly further
    offered: Vector  # (m,) the test signal for someone else to add
    seen: Vector  # (m,) their largest unexplained move since its last step
    record_time: int = 0
    blind: float = FIRST  # the amplitude while the effect is unknown
    moved: int = 0  # when an output first left its noise, so that any dead time was over; or 0
    time: int = 0  # since this probing began


@kernel
def _restart(prober: Prober) -> None:
    """Begin a new probing."""
    prober.time = prober.record_time = 0
    for j in range(len(prober.ends)):
        prober.ends[j] = prober.part[j] = 0


@kernel
def prober_reacts(prober: Prober, events: int) -> None:
    """Take in events."""
    if events & (FALSE_START | NEW_EPISODE | LEFT_TRACKING | CHECK_TOGGLED):
        _restart(prober)
    if events & FALSE_START:
        clear(prober.record, len(prober.record))
        prober.blind, prober.moved = FIRST, 0


@kernel
def _scale_blind(prober: Prober, factor: float) -> None:
    """Multiply the blind amplitude, within its bounds. The lower one grows with the wait."""
    least = min(max(prober.blind * factor, FIRST), LARGEST)
    prober.blind = clip(FIRST * prober.time / prober.patience, least, LARGEST)


@kernel
def _kick(prober: Prober) -> float:
    return min(FIRST * prober.time / _KICK_WAIT, LARGEST)


@kernel
def _is_astray(demand: Demand, bounds: Bounds, a: int, start: float, y: float, size: float) -> bool:
    """Tell whether output a has left the way from its start to its goal, or is nearing a limit."""
    low, high = min(start, demand.goal[a]), max(start, demand.goal[a])
    above = min(size, own_limit(bounds, a, True) - high)
    below = min(size, low - own_limit(bounds, a, False))
    return y - high > _DRIFT * above or low - y > _DRIFT * below


@kernel
def grow(prober: Prober, demand: Demand, bounds: Bounds, stream: Stream, open_loop: bool) -> None:
    """Raise the blind amplitude if it has little effect, or waits in vain.

    A set point that can be reached bounds the gain from below, and so the effect of the probe. In
    open loop it is also raised if a drift or a load hides it, so that the loop can close and act.

    The probe grows while it has little effect, and its steps begin with a kick. Without that, a
    kettle, or a valve with a dead zone, waits for long.
    """
    effect, astray, needed = 0.0, False, 0.0
    for a in range(len(stream.y)):
        noise, farthest = math.sqrt(stream.variance[a]), demand.farthest[a]
        if prober.moved == 0 and farthest > _MOVED * noise and prober.time > _NOISE_KNOWN:
            prober.moved = prober.time
        if farthest > math.sqrt(_FURTHER) * prober.record[a]:
            prober.record[a], prober.record_time = farthest, prober.time
        size = max(demand.span[a], NOISE_MARGIN * noise, 1e-290)
        # In open loop an early motion counts for ever less, since it may have been a kick's.
        recent = (prober.record_time + 1) / (prober.time + 1) if open_loop else 1.0
        effect = max(effect, recent * farthest / size)
        astray |= _is_astray(demand, bounds, a, stream.center[a], stream.y[a], size)
    if prober.moved > 0:  # large errors are now the model's, and not noise
        drifts = astray and prober.time < _FURTHER * prober.record_time
        hidden = open_loop and (drifts or prober.time > _OVERDUE * prober.moved)
        needed = prober.blind * (1.0 + 2.0 / max(prober.time, 1) * (effect < _LITTLE or hidden))
    needed = max(needed, FIRST * prober.time / prober.patience)
    prober.blind = clip(needed, FIRST, min(prober.blind * _GROWTH, LARGEST))


@kernel
def one_sidedness(actuator: Actuator, j: int, half: float) -> float:
    """Return 2 if input j starts at a limit, and so has twice as far to go; else 1.

    An input that starts at a limit goes twice as far. Without that, a heater that starts from off
    is slow to arrive.
    """
    bounds, first = actuator.limits, actuator.first[j]
    return 2.0 if min(bounds.u_max[j] - first, first - bounds.u_min[j]) < FIRST * half else 1.0


@kernel
def blind_amplitude(prober: Prober, j: int) -> float:
    """Return the share of its half range by which input j is probed while nothing is known."""
    kicking = prober.moved == 0 and prober.time - prober.began[j] <= prober.time // _KICK_SHARE
    return max(_kick(prober) * kicking, prober.blind)


@kernel
def probe_effect(response: Response, j: int, a: int) -> float:
    """Return what a probe of half of input j's range may do to output a.

    That is the response's RMS, or what it does within one step of the probe: after a long dead
    time, that is much more.

    It is bounded by its effect within one step, and by the local gain. Without that, a long dead
    time, or an oven, overshoots.
    """
    step, ahead = response.value[j, a], look_ahead(response, a)
    size = math.sqrt((response.effect[j, a] + _DEVIATIONS**2 * response.error[j, a]) / ahead)
    length = 1 + int(_KNOWING * response.time)
    for t in range(length, ahead):
        size = max(size, abs(step[t] - step[t - length]))
    return size


@kernel
def _margin(demand: Demand, bounds: Bounds, a: int, y: float) -> float:
    """Return output a's distance from its limits, here or at its goal, where it may be heading."""
    above = own_limit(bounds, a, True) - max(y, demand.goal[a])
    return abs(min(above, min(y, demand.goal[a]) - own_limit(bounds, a, False)))


@kernel
def harmless_amplitude(
    demand: Demand, response: Response, bounds: Bounds, y: Vector, j: int
) -> float:
    """Return the share of its half range by which input j may be probed, in someone else's loop.

    Each output is then taken to have a limit within its scale.
    """
    most = LARGEST
    for a in range(len(y)):
        if response.rise[a] > 0:
            margin = min(_margin(demand, bounds, a, y[a]), demand.scale[a])
            allowed = _OF_SCALE * demand.scale[a] + _OF_MARGIN * margin
            most = min(most, allowed / probe_effect(response, j, a))
    return most


@kernel
def informed_amplitude(
    prober: Prober, demand: Demand, response: Response, bounds: Bounds, y: Vector, j: int
) -> float:
    """Return the share of its half range by which input j may be probed, given its effect."""
    most = LARGEST if response.known == len(y) else prober.blind
    for a in range(len(y)):
        if response.rise[a] > 0:
            margin = _margin(demand, bounds, a, y[a])
            allowed = min(_OF_ERROR * abs(y[a] - demand.goal[a]), _OF_MARGIN * margin)
            most = min(most, (_OF_SCALE * demand.scale[a] + allowed) / probe_effect(response, j, a))
    return most


@kernel
def checking_amplitude(budget: TestBudget, demand: Demand, response: Response, j: int) -> float:
    """Return the share that a check of the gains may have.

    A check of the gains is small, and heeds only the frequencies of the margin. That guards against
    wear, and a ramping load that passes for a weaker gain.
    """
    most = LARGEST
    for a in range(len(demand.scale)):
        if response.rise[a] > 0:
            usual = max(demand.usual[a], demand.least_scale[a] / NOISE_MARGIN)
            allowed = allowed_effect(budget, usual) / math.sqrt(CHECKING_SHARE)
            most = min(most, allowed / probe_effect(response, j, a))
    return most


@kernel
def wave(prober: Prober, response: Response, actuator: Actuator, half: Vector, a: int) -> float:
    """Return the probe's effect on output a, as a smooth wave."""
    total = 0.0
    for j in range(len(half)):
        part = (prober.time - prober.began[j]) / (prober.ends[j] - prober.began[j])
        size = prober.sign[j] * min(actuator.amplitude[j], actuator.most_probe[j]) / half[j]
        total += 4 * part * (1.0 - part) * size * response.value[j, a, look_ahead(response, a) - 1]
    return total


@kernel
def advance_probe(
    prober: Prober, response: Response, stride: int, longer: int, blind: bool, out: Actuator
) -> None:
    """Set the sign of each input's probe, whose steps are to be `longer` by so many rows.

    `blind`: some response may be slower than any seen.

    It stays slow, and learning goes on, while an output has yet to respond. Without that, more
    kettles and unstable plants fail.
    """
    prober.time += 1
    for j in range(len(prober.sign)):
        if prober.time >= prober.ends[j] and (blind or (prober.time - 1) % stride == 0):
            if prober.part[j] == 0:
                usual = (_KNOWING * response.time + longer) * stride
                if blind:
                    usual = (_WATCHING if prober.moved > 0 else _WAITING) * prober.time
                prober.length[j] = 1 + int((usual + 1) * (1.0 + 0.5 * uniform(out.generator)))
                prober.sign[j] = 1.0 if uniform(out.generator) > 0 else -1.0
            prober.sign[j], prober.began[j] = -prober.sign[j], prober.time
            prober.ends[j] = prober.time + prober.length[j] * (2 if prober.part[j] == 1 else 1)
            prober.part[j] = (prober.part[j] + 1) % 3
        out.noise[j] = prober.sign[j]


@kernel
def follow_test(prober: Prober, moves: Vector, half: Vector, swamped: bool) -> None:
    """Let the test signal grow slower and larger only while it shows in the inputs that act."""
    factor = 1.0
    for j in range(len(prober.seen)):
        prober.seen[j] = max(prober.seen[j], moves[j] * half[j])
        if prober.time + 1 >= prober.ends[j]:
            used, prober.seen[j] = prober.seen[j] > abs(prober.offered[j]) / 2, 0.0
            if prober.time > _WAIT and not used:
                _restart(prober)
                factor = 0.0
            elif prober.time > _WAIT and swamped:
                factor *= _LARGER
    _scale_blind(prober, factor)


@kernel
def offer(prober: Prober, j: int, half: float, harmless: float, most: float) -> None:
    """Size input j's test signal for someone else's loop."""
    size = half * prober.boldness * min(prober.blind, harmless)
    prober.offered[j] = prober.sign[j] * min(size, most)
