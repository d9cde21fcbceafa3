"""How far the plan may take each input: a few times as far as it has been seen to act.

A model can be sure and wrong, as when an inverse response has shown only its wrong way. So the
range widens in stages, each long enough to contradict the model. The more of the range the model
says is needed, the likelier it is that the real response is yet to come, and the longer the stage.
"""

import math

from ...._jit import Struct, Vector, kernel
from ...linalg import clip
from ..learning.candidate import Candidate
from ..learning.response import Response
from .demand import Demand, effort

_FIRST = 0.04  # of an input's half range: counts as tested from the start
_LEAST, _MOST = 2.5, 4.0  # times the tested range, until the outputs have arrived
_URGENT = 1.5  # per row
_TOLERATED = 0.3  # of the tested effect: the error that a wider range may bring
_CONFIRMED = 0.35  # the most doubt at which a stage counts in full
_EASY, _HARD = 0.15, 0.75  # efforts at which a stage needs none, and most, of the first wait


class Trust(Struct):
    """Times are in samples, and distances from the first input."""

    tested: Vector  # (m,)
    squares: Vector  # (m,) summed over this stage
    samples: int = 0  # into it
    length: float = 0.0  # of it
    wait: int = 0  # how long the first response took to show; halved by each stage that holds


@kernel
def accounts_for_all(demand: Demand, model: Candidate) -> bool:
    """Tell whether every output that has moved is seen to respond."""
    for a in range(len(demand.span)):
        noise = 100 * model.fit.variance[a] * (1 << model.level)
        if model.response.rise[a] == 0 and demand.farthest[a] ** 2 > noise:
            return False
    return True


@kernel
def _credit(demand: Demand, model: Candidate) -> float:
    """Return how much of a stage's input counts as tested."""
    return min(1.0, _CONFIRMED / model.response.doubt) ** 2 * accounts_for_all(demand, model)


@kernel
def note_input(trust: Trust, demand: Demand, model: Candidate, u: Vector, first: Vector) -> None:
    """Count the inputs as tested at the end of a stage, if the model has held."""
    rise = model.response.time << model.level
    share = clip((effort(demand, model.response) - _EASY) / (_HARD - _EASY), 0.0, 1.0)
    wait = 0.0 if demand.arrived else 0.8 * share * min(1.3 * trust.wait, 16 * rise)
    trust.samples, trust.length = trust.samples + 1, max(trust.length, rise, wait)
    for j in range(len(first)):
        trust.squares[j] += (u[j] - first[j]) ** 2
    if trust.samples >= trust.length:
        credit = _credit(demand, model)
        for j in range(len(first)):
            trust.tested[j] = max(
                trust.tested[j], credit * math.sqrt(trust.squares[j] / trust.samples)
            )
            trust.squares[j] = 0.0
        trust.samples, trust.length = 0, 0.0
        trust.wait -= int(credit * trust.wait / 2)


@kernel
def _runs_away(demand: Demand, response: Response, j: int) -> bool:
    """Tell whether an output is far on its way, and input j's response grows exponentially."""
    p, horizon = response.value[j].shape
    for a in range(p):
        step = response.value[j, a]
        late, far = abs(step[horizon - 1]), demand.farthest[a] > 0.4 * demand.span[a]
        # Over the second half a parabola grows 4 times, and a long dead time only at first.
        grows = late > 5 * abs(step[horizon // 2]) and late > 2 * abs(step[3 * horizon // 4])
        if far and grows and late > response.reach[a] / 2 > 0:
            return True
    return False


@kernel
def room(
    trust: Trust, demand: Demand, response: Response, j: int, half: float, used: float
) -> float:
    """Return how far input j may go from its first value, given how far it is now."""
    factor = max(_LEAST, _TOLERATED / response.doubt)
    if not demand.arrived:
        factor = _LEAST if effort(demand, response) > 0.5 else min(factor, _MOST)
    usual = factor * max(trust.tested[j], _FIRST * half)
    # Catching a runaway cannot wait for a stage.
    return _URGENT * max(usual, used) if _runs_away(demand, response, j) else usual
