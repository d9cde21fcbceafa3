"""Which of two controllers follows a new set point better.

A response is judged by its delay: its summed error over the size of the change. It is over once
the output has stayed near its set point for as long again as it took to get there.
"""

import math

from .._jit import Struct, Vector, kernel, stage
from ..auto.demand import Demand

_LARGE, _NEAR = 0.15, 0.05  # a change that counts, of the scale; and what is left of it at the end
_FEWEST, _MARGIN = 3, 1.1  # responses of pcac's, and the factor by which its delay may be longer


class Iae(Struct):
    """The fallback's record comes first in each pair, and then pcac's. Times are in samples."""

    goal: Vector  # (p,) at the last sample; NaN before the first
    delays: Vector  # (2,) summed
    responses: Vector  # (2,)
    # The response that is under way:
    whose: int = 0
    output: int = 0
    change: float = 0.0  # 0 if there is none
    delay: float = 0.0
    into: int = 0
    last_off: int = 0


@kernel
def _end_response(iae: Iae, demand: Demand) -> None:
    if iae.change > _LARGE * demand.scale[iae.output] > 0:
        iae.delays[iae.whose] += iae.delay
        iae.responses[iae.whose] += 1
    iae.change = iae.delay = 0.0
    iae.into = iae.last_off = 0


@stage
def note_response(iae: Iae, demand: Demand, y: Vector, ours: bool) -> None:
    """Take in a sample. `ours`: pcac is to answer it."""
    for a in range(len(y)):
        change = abs(demand.goal[a] - (y[a] if math.isnan(iae.goal[a]) else iae.goal[a]))
        iae.goal[a] = demand.goal[a]
        if demand.importance[a] > 0 and change > _LARGE * demand.scale[a]:
            iae.change *= iae.into > 0  # else another output's has begun at this very sample
            _end_response(iae, demand)
            iae.whose, iae.output, iae.change = int(ours), a, change
    if iae.change > 0:
        error = abs(demand.goal[iae.output] - y[iae.output]) / iae.change
        iae.into, iae.delay = iae.into + 1, iae.delay + error
        iae.last_off = iae.into if error > _NEAR else iae.last_off
        if iae.into > 2 * iae.last_off:
            _end_response(iae, demand)


@kernel
def is_worse(iae: Iae) -> bool:
    """Tell whether pcac has been the slower, over enough responses."""
    ours, theirs = iae.delays[1] * iae.responses[0], iae.delays[0] * iae.responses[1]
    return iae.responses[1] >= _FEWEST and ours > _MARGIN * theirs


@kernel
def forgive(iae: Iae) -> None:
    """Clear pcac's record, for its next try."""
    iae.delays[1] = iae.responses[1] = 0.0
