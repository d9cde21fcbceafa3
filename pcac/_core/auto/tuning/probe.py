"""The probe: each input goes up, twice as long down, and up again, so that it leaves no drift.

While nothing is known the steps are small and last in proportion to the time so far, so every time
scale gets its turn. Each begins with a brief kick that grows with the wait: too short to move a
slow plant, it gets a fast one through a dead zone. Once a response is known, its time sets their
length and its size their height.
"""

import math

from ...._jit import Integers, Struct, Vector, kernel
from ...actuator import Actuator
from ...linalg import clip
from ...planning.bounds import Bounds
from ...random import uniform
from ...stream import Stream
from ..learning.response import Response
from .demand import Demand, own_limit

FIRST, _LARGEST = 0.05, 0.5  # of an input's half range
_GROWTH = 1.04  # the most per sample
_KICK_WAIT, _KICK_SHARE = 32, 512  # a kick grows by `FIRST` in so many samples; it lasts 1/512
_KICK_ECHO = 16  # samples within which a motion is put down to a kick
_DRIFT = 0.6  # of the way to a set point: more than a first probe can cause
_VAGUE = 0.35  # the doubt above which a known effect is no reason for a smaller probe
_MOVED = 6.0  # deviations of the noise
_OF_SCALE, _OF_ERROR, _OF_MARGIN = 0.05, 0.2, 0.15  # the effect that a probe may have
_WAITING, _WATCHING, _KNOWING = 0.4, 0.13, 0.35  # a step's share of the time, or of the response


class Prober(Struct):
    """Times are in samples."""

    boldness: float  # scales every amplitude
    patience: float  # no plant is expected to take longer to respond
    sign: Vector  # (m,)
    part: Integers  # (m,) of its cycle, from 0 to 2
    length: Integers  # (m,) of the cycle's first part
    began: Integers  # (m,) the time of each input's last step
    ends: Integers  # (m,) and of its next
    blind: float = FIRST  # the amplitude while the effect is unknown
    lately: float = 0.0  # the outputs' motion over what is asked of them, fading as 1 / time
    moved: bool = False  # whether an output has left its noise, so that any dead time is over
    time: int = 0  # since this probing began


@kernel
def restart_probe(prober: Prober) -> None:
    """Begin a new probing."""
    prober.time = 0
    for j in range(len(prober.ends)):
        prober.ends[j] = prober.part[j] = 0


@kernel
def _kick(prober: Prober) -> float:
    return min(FIRST * prober.time / _KICK_WAIT, _LARGEST)


@kernel
def grow(prober: Prober, demand: Demand, stream: Stream, unseen: bool) -> None:
    """Raise the blind amplitude if it is lost in the noise, has little effect, or waits in vain.

    A set point that can be reached bounds the gain from below, and so the effect of the probe.
    In open loop only recent motion counts, since an early one may have been a kick's.
    """
    needed, effect, moved = _LARGEST, 0.0, prober.moved
    prober.lately *= 1.0 - 1.0 / (prober.time + 8)
    for a in range(len(stream.y)):
        noise = math.sqrt(stream.variance[a])
        prober.moved |= demand.farthest[a] > _MOVED * noise and prober.time > 8
        if demand.span[a] > 0:  # once it has moved, large errors are the model's, and not noise
            needed = min(needed, 0.0 if moved else noise / demand.span[a])
        if demand.span[a] > 30 * noise:
            effect = max(effect, demand.farthest[a] / demand.span[a])
            prober.lately = max(prober.lately, abs(stream.y[a] - stream.center[a]) / demand.span[a])
    first_motion = prober.moved and not moved and 0 < effect < _OF_SCALE
    for j in range(len(prober.began) if first_motion else 0):
        if prober.time - prober.began[j] < _KICK_ECHO and _kick(prober) > 2 * prober.blind:
            prober.blind = _kick(prober)  # only a kick has had an effect: a dead zone
            restart_probe(prober)
            prober.time = _KICK_ECHO
    if prober.moved and effect > 0:
        recent = min(effect, prober.lately) if unseen else effect
        # Far less motion than is allowed, or a drift beside which the probe's own effect is lost:
        small = recent < 1.4 * _OF_SCALE or (effect > _DRIFT and unseen)
        needed = max(needed, prober.blind * (1.0 + 2.0 / prober.time if small else 1.0))
    needed = max(needed, FIRST * prober.time / prober.patience)
    prober.blind = clip(needed, FIRST, min(prober.blind * _GROWTH, _LARGEST))


@kernel
def _effect(response: Response, j: int, a: int) -> float:
    """Return what a probe of half of input j's range may do to output a.

    That is the response's RMS, or what it does within one step of the probe: after a long dead
    time, that is much more.
    """
    step, ahead = response.value[j, a], 2 * int(response.rise[a]) + 2
    size = math.sqrt((response.effect[j, a] + 4 * response.error[j, a]) / ahead)
    length = 1 + int(_KNOWING * response.time)
    for t in range(length, min(ahead, len(step))):
        size = max(size, abs(step[t] - step[t - length]))
    return size


@kernel
def amplitude(
    prober: Prober, demand: Demand, response: Response, bounds: Bounds, y: Vector, j: int
) -> float:
    """Return the share of its half range by which input j may be probed, given its effect."""
    if response.known == 0:
        kicking = not prober.moved and prober.time - prober.began[j] <= prober.time // _KICK_SHARE
        return max(_kick(prober) * kicking, prober.blind)
    most = _LARGEST if response.known == len(y) else prober.blind
    for a in range(len(y)):
        if response.rise[a] > 0:
            goal = demand.goal[a]  # an input on its way through a dead time is taking it there
            above = own_limit(bounds, a, True) - max(y[a], goal)
            margin = min(above, min(y[a], goal) - own_limit(bounds, a, False))
            allowed = min(_OF_ERROR * abs(y[a] - demand.goal[a]), _OF_MARGIN * abs(margin))
            most = min(most, (_OF_SCALE * demand.scale[a] + allowed) / _effect(response, j, a))
    return max(most, prober.blind) if response.doubt > _VAGUE else most


@kernel
def advance_probe(
    prober: Prober, response: Response, stride: int, blind: bool, out: Actuator
) -> None:
    """Set the sign of each input's probe. `blind`: some response may be slower than any seen."""
    prober.time += 1
    for j in range(len(prober.sign)):
        if prober.time >= prober.ends[j] and (blind or (prober.time - 1) % stride == 0):
            if prober.part[j] == 0:
                usual = _KNOWING * response.time * stride
                if blind:
                    usual = (_WATCHING if prober.moved else _WAITING) * prober.time
                prober.length[j] = 1 + int((usual + 1) * (1.0 + 0.5 * uniform(out.generator)))
                prober.sign[j] = 1.0 if uniform(out.generator) > 0 else -1.0
            prober.sign[j], prober.began[j] = -prober.sign[j], prober.time
            prober.ends[j] = prober.time + prober.length[j] * (2 if prober.part[j] == 1 else 1)
            prober.part[j] = (prober.part[j] + 1) % 3
        out.noise[j] = prober.sign[j]
