"""How far the plan may take each input: a few times as far as it has been seen to act.

A model can be sure and wrong, as when an inverse response has shown only its wrong way. So the
range widens in stages of one response, each long enough to contradict the model.
"""

import math

from ...._jit import Struct, Vector, kernel
from ...actuator import Actuator
from ..learning.candidate import Candidate
from ..learning.response import Response
from .demand import Demand
from .probe import FIRST, Prober, one_sidedness

_WIDER = 2.5  # times the tested range
_URGENT = 1.5  # per row
_TOLERATED = 0.3  # of the tested effect: the error that a wider range may bring
PROBED = 0.8  # of the open loop's probe: counts as tested


class Trust(Struct):
    """Times are in samples, and distances from the first input."""

    tested: Vector  # (m,)
    sighted: Vector  # (m,) the input when every sensor last worked
    squares: Vector  # (m,) summed over this stage
    samples: int = 0  # into it
    length: float = 0.0  # of it


@kernel
def note_probe(
    trust: Trust, prober: Prober, demand: Demand, actuator: Actuator, half: Vector
) -> None:
    """Count the open loop's probe as tested, but less of it the further the outputs have strayed.

    Either a small input is then enough, or the probe has grown only to be seen through a drift.
    """
    size = prober.blind
    for a in range(len(demand.span)):
        tolerated = _TOLERATED * max(demand.span[a], demand.least_scale[a])
        if demand.farthest[a] > tolerated:
            size = min(size, max(prober.blind * tolerated / demand.farthest[a], FIRST))
    for j in range(len(half)):
        # From a limit the probe is twice as high, and all of it is on one side.
        trust.tested[j] = PROBED * size * half[j] * one_sidedness(actuator, j, half[j]) ** 2


@kernel
def note_input(trust: Trust, model: Candidate, u: Vector, first: Vector) -> None:
    """Count the inputs as tested at the end of a stage."""
    trust.samples += 1
    trust.length = max(trust.length, model.response.time << model.level)
    for j in range(len(first)):
        trust.squares[j] += (u[j] - first[j]) ** 2
    if trust.samples >= trust.length:
        for j in range(len(first)):
            trust.tested[j] = max(trust.tested[j], math.sqrt(trust.squares[j] / trust.samples))
            trust.squares[j] = 0.0
        trust.samples, trust.length = 0, 0.0


@kernel
def runs_away(response: Response, window: Vector, channels: int) -> bool:
    """Tell whether an output is leaving its start ever faster, and the model is unstable."""
    m, p, horizon = response.value.shape
    for a in range(p):
        now, last, before = window[a], window[channels + a], window[2 * channels + a]
        leaving = (now - last) * now > 0 and abs(now - last) > abs(last - before)
        for j in range(m if leaving else 0):
            late, middle = response.value[j, a, horizon - 1], response.value[j, a, horizon // 2]
            if abs(late) > max(5 * abs(middle), response.reach[a] / 2):  # a parabola grows 4 times
                return True
    return False


@kernel
def room(trust: Trust, demand: Demand, doubt: float, j: int, used: float, urgent: bool) -> float:
    """Return how far input j may go from its first value, given how far it is now."""
    usual = max(_WIDER, _TOLERATED / doubt if demand.arrived else 0.0) * trust.tested[j]
    return _URGENT * max(usual, used) if urgent else usual  # a runaway cannot wait for a stage
