"""Which of two controllers follows a new set point better.

A response is judged by its delay: its summed error over the size of the change. It is over once
the output has stayed near its set point for as long again as it took to get there.
"""

import math

from ...._jit import Struct, Vector, kernel, stage
from .demand import Demand

_LARGE, _NEAR = 0.15, 0.05  # a change that counts, of the scale; and what is left of it at the end
_FEWEST, _MARGIN = 3, 1.1  # responses of pcac's, and the factor by which its delay may be longer


class Merit(Struct):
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
def _end_response(merit: Merit, demand: Demand) -> None:
    if merit.change > _LARGE * demand.scale[merit.output] > 0:
        merit.delays[merit.whose] += merit.delay
        merit.responses[merit.whose] += 1
    merit.change = merit.delay = 0.0
    merit.into = merit.last_off = 0


@stage
def note_response(merit: Merit, demand: Demand, y: Vector, ours: bool) -> None:
    """Take in a sample. `ours`: pcac is to answer it."""
    for a in range(len(y)):
        change = abs(demand.goal[a] - (y[a] if math.isnan(merit.goal[a]) else merit.goal[a]))
        merit.goal[a] = demand.goal[a]
        if demand.importance[a] > 0 and change > _LARGE * demand.scale[a]:
            merit.change *= merit.into > 0  # else another output's has begun at this very sample
            _end_response(merit, demand)
            merit.whose, merit.output, merit.change = int(ours), a, change
    if merit.change > 0:
        error = abs(demand.goal[merit.output] - y[merit.output]) / merit.change
        merit.into, merit.delay = merit.into + 1, merit.delay + error
        merit.last_off = merit.into if error > _NEAR else merit.last_off
        if merit.into > 2 * merit.last_off:
            _end_response(merit, demand)


@kernel
def is_worse(merit: Merit) -> bool:
    """Tell whether pcac has been the slower, over enough responses."""
    ours, theirs = merit.delays[1] * merit.responses[0], merit.delays[0] * merit.responses[1]
    return merit.responses[1] >= _FEWEST and ours > _MARGIN * theirs


@kernel
def forgive(merit: Merit) -> None:
    """Clear pcac's record, for its next try."""
    merit.delays[1] = merit.responses[1] = 0.0
