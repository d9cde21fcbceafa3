"""How far the plan may take each input: a few times as far as it has been seen to act.

A model can be sure and wrong, as when an inverse response has shown only its wrong way. So the
range widens in stages, each long enough to contradict the model. The more of the range the model
says is needed, the likelier it is that the real response is yet to come, and the longer the stage.
"""

import math

from ..._core.actuator import Actuator
from ..._jit import Struct, Vector, kernel
from ..demand import Demand
from ..excitation.probe import FIRST, Prober, one_sidedness
from ..identify.candidate import Candidate
from ..identify.response import Response

_WIDER = 2.5  # times the tested range
_URGENT = 1.5  # per row
_UNSTABLE = 5.0  # a response's growth when the time doubles; a parabola's is 4
_TOLERATED = 0.3  # of the tested effect: the error that a wider range may bring
_LONGEST = 10  # of a stage, in response times
PROBED = 0.8  # of the open loop's probe: counts as tested


class Trust(Struct):
    """Times are in samples, and distances from the first input."""

    tested: Vector  # (m,)
    sighted: Vector  # (m,) the input when every sensor last worked
    squares: Vector  # (m,) summed over this stage
    samples: int = 0  # into it
    length: float = 0.0  # of it
    wait: int = 0  # how long the first response took to show; halved by each stage


@kernel
def note_probe(
    trust: Trust, prober: Prober, demand: Demand, actuator: Actuator, half: Vector
) -> None:
    """Count the open loop's probe as tested, but less of it the further the outputs have strayed.

    Either a small input is then enough, or the probe has grown only to be seen through a drift.

    The probe counts as less tested if the outputs have strayed. Without that, a falling level is
    overfilled more often.
    """
    trust.wait, size = prober.time, prober.blind
    for a in range(len(demand.span)):
        tolerated = _TOLERATED * max(demand.span[a], demand.least_scale[a])
        if demand.farthest[a] > tolerated:
            size = min(size, max(prober.blind * tolerated / demand.farthest[a], FIRST))
    for j in range(len(half)):
        # From a limit the probe is twice as high, and all of it is on one side.
        trust.tested[j] = PROBED * size * half[j] * one_sidedness(actuator, j, half[j]) ** 2


@kernel
def _effort(demand: Demand, response: Response) -> float:
    """Return the share of the inputs' half ranges that the model says the goals need.

    It is none if an output has come half way in open loop, since to wait would let it overshoot.

    A stage is long if the model asks for much of the range. Without that, an inverse response
    breaks its output limit seven times as often.
    """
    most = 0.0
    for a in range(len(demand.span)):
        if demand.motion[a] > demand.span[a] / 2 > 0:
            return 0.0
        if response.rise[a] > 0:
            most = max(most, demand.span[a] / response.reach[a])
    return most


@kernel
def note_input(trust: Trust, demand: Demand, model: Candidate, u: Vector, first: Vector) -> None:
    """Count the inputs as tested at the end of a stage."""
    wait = 0.0 if demand.arrived else min(_effort(demand, model.response), 1.0) * trust.wait
    trust.samples += 1
    rise = model.response.time << model.level
    trust.length = max(trust.length, rise, min(wait, _LONGEST * rise))
    for j in range(len(first)):
        trust.squares[j] += (u[j] - first[j]) ** 2
    if trust.samples >= trust.length:
        for j in range(len(first)):
            trust.tested[j] = max(trust.tested[j], math.sqrt(trust.squares[j] / trust.samples))
            trust.squares[j] = 0.0
        trust.samples, trust.length, trust.wait = 0, 0.0, trust.wait // 2


@kernel
def note_sight(trust: Trust, j: int, u: float) -> None:
    """Note where input j is, while every sensor works."""
    trust.sighted[j] = u


@kernel
def runs_away(response: Response, window: Vector, channels: int) -> bool:
    """Tell whether an output is leaving its start ever faster, and the model is unstable.

    A runaway widens the range at once. Without that, more unstable plants are lost.
    """
    m, p, horizon = response.value.shape
    for a in range(p):
        now, last, before = window[a], window[channels + a], window[2 * channels + a]
        leaving = (now - last) * now > 0 and abs(now - last) > abs(last - before)
        for j in range(m if leaving else 0):
            late, middle = response.value[j, a, horizon - 1], response.value[j, a, horizon // 2]
            if abs(late) > max(_UNSTABLE * abs(middle), response.reach[a] / 2):
                return True
    return False


@kernel
def room(
    trust: Trust, demand: Demand, relative_error: float, j: int, used: float, urgent: bool
) -> float:
    """Return how far input j may go from its first value, given how far it is now."""
    usual = max(_WIDER, _TOLERATED / relative_error if demand.arrived else 0.0) * trust.tested[j]
    return _URGENT * max(usual, used) if urgent else usual  # a runaway cannot wait for a stage
