"""What is asked of each output, which gives it a scale that is free of its unit."""

import math

from .._core.linalg import clear, clip
from .._core.planning.bounds import Bounds, own_limit
from .._jit import Struct, Vector, kernel
from .events import FALSE_START
from .identify.candidate import Candidate
from .identify.response import Response

NOISE_MARGIN = 30.0  # the scale over the noise: keeps the inputs' jitter near 1/30 of their range
_FADE, _REMEMBERED = 0.99, 0.05  # per row, and of the farthest that an output has been
_FIRMEST, _RELAXING = (
    0.1,
    0.1,
)  # the least `weight_factor`; the rate of its return, over that of its fall
_CLEAR = 5.0  # deviations of the noise: an error that does not last by chance
RMS_OF_MEAN = 1.25  # an error's RMS over its mean size, for a normal distribution
_HABIT = 0.002  # per row, of the usual error
_TOLERANCES = 4.0  # in the least scale
_ARRIVED = 0.15  # of the way
NEAR, FAR = 0.1, 0.3  # of an output's scale: a distance that matters, and a large one


class Demand(Struct):
    """Distances are from each output's first value."""

    importance: Vector  # (p,) at most 1; 0 for an output that has only limits
    tolerance: Vector  # (p,) the error that is none
    goal: Vector  # (p,) the set point, or else the nearest value within the limits
    span: Vector  # (p,) the distance of the farthest goal
    farthest: Vector  # (p,) of the output itself
    motion: Vector  # (p,) the same, while the loop was open
    scale: Vector  # (p,) the error that costs as much as a move of half an input's range
    least_scale: Vector  # (p,) that the noise allows
    asked: Vector  # (p,) how far it is asked to move
    noted: Vector  # (p,) its set point, at the last large change
    usual: Vector  # (p,) the RMS of its error while it is held, and not tested
    tolerant: bool  # whether any output has a tolerance
    rows_held: int = 0  # in closed loop, since a set point last changed much
    holding: bool = False  # whether that is long enough for the outputs to have settled
    weight_factor: float = 1.0  # on the scales while holding; less than 1 if errors have lasted
    arrived: bool = False  # whether the closed loop has brought every output near its goal


@kernel
def note_sample(
    demand: Demand, bounds: Bounds, y: Vector, r: Vector, center: Vector, closed: bool
) -> None:
    """Extend the distances."""
    near = closed
    for a in range(len(y)):
        low, high = own_limit(bounds, a, False), own_limit(bounds, a, True)
        demand.goal[a] = r[a] if demand.importance[a] > 0 else clip(y[a], low, high)
        if demand.importance[a] > 0 or demand.goal[a] != y[a]:
            demand.span[a] = max(demand.span[a], abs(demand.goal[a] - center[a]))
        demand.farthest[a] = max(demand.farthest[a], abs(y[a] - center[a]))
        if not closed:
            demand.motion[a] = demand.farthest[a]
        near &= abs(y[a] - clip(demand.goal[a], low, high)) <= _ARRIVED * max(
            demand.scale[a], demand.span[a]
        )
    demand.arrived |= near


@kernel
def demand_reacts(demand: Demand, events: int) -> None:
    """Take in events."""
    if events & FALSE_START:
        clear(demand.span, len(demand.span))
        clear(demand.farthest, len(demand.span))
        demand.arrived = demand.holding = False


@kernel
def note_commands(demand: Demand) -> bool:
    """Tell whether a set point has changed much."""
    found = False
    for a in range(len(demand.goal)):
        change = abs(demand.goal[a] - demand.noted[a])
        if demand.importance[a] > 0 and change > NEAR * demand.scale[a]:
            demand.noted[a], demand.rows_held, found = demand.goal[a], 0, True
    return found


@kernel
def note_row(demand: Demand, closed: bool, settling: int, ramping: bool) -> None:
    """Find whether the outputs are holding. They take `settling` rows; a ramp asks for no jump.

    Errors weigh more once the outputs hold or follow a ramp. Without that, loads and ramps leave
    more error.
    """
    demand.rows_held += closed
    demand.holding = demand.arrived and (demand.rows_held > settling or ramping)


@kernel
def is_off(demand: Demand, y: Vector, a: int, share: float) -> bool:
    """Tell whether output a is more than a share of its scale from its goal."""
    return abs(y[a] - demand.goal[a]) > max(share * demand.scale[a], demand.tolerance[a])


@kernel
def any_off(demand: Demand, y: Vector, share: float) -> bool:
    """Tell whether any output is."""
    off = False
    for a in range(len(y)):
        off |= is_off(demand, y, a, share)
    return off


@kernel
def rescale(demand: Demand, model: Candidate, usual: Vector) -> None:
    """Size each output by what is asked of it, within what the inputs and the noise allow."""
    asked = demand.asked
    for a in range(len(asked)):
        noise = NOISE_MARGIN * math.sqrt(max(usual[a], model.fit.variance[a]))
        noise = demand.least_scale[a] = max(noise, _TOLERANCES * demand.tolerance[a])
        asked[a] = max(demand.span[a], 2 * demand.motion[a])
        possible = model.response.reach[a] / 2 if model.response.rise[a] > 0 else math.inf
        scale = min(max(min(asked[a], possible), noise), 1e100)
        demand.scale[a] = scale if scale > 1e-100 else 0.0  # it has never moved: no weight


@kernel
def settle(demand: Demand) -> None:
    """Let the open loop's motion count for less: it may have been a spike, or a drift.

    The open loop's motion is forgotten. Without that, a room under a changing outdoor temperature
    is held loosely.
    """
    for a in range(len(demand.motion)):
        least = min(demand.motion[a], _REMEMBERED * demand.farthest[a])
        demand.motion[a] = max(_FADE * demand.motion[a], least)


@kernel
def note_usual(demand: Demand, y: Vector) -> None:
    """Take in outputs that are under no test. A load now and then counts for little."""
    for a in range(len(y) if demand.holding else 0):
        demand.usual[a] += _HABIT * (RMS_OF_MEAN * abs(y[a] - demand.goal[a]) - demand.usual[a])


@kernel
def tighten(demand: Demand, y: Vector, rows: int) -> None:
    """Hold more firmly while a small error lasts, as against friction. A response takes `rows`.

    They weigh more again while a small error lasts. Without that, friction leaves an offset.
    """
    lasting = False
    for a in range(len(y)):
        error = abs(y[a] - demand.goal[a])
        least = max(demand.least_scale[a] / (NOISE_MARGIN / _CLEAR), demand.tolerance[a])
        lasting |= least < error < _ARRIVED * demand.scale[a]
    if demand.holding:
        rate = (-1.0 if lasting else _RELAXING) / rows
        demand.weight_factor = clip(demand.weight_factor * (1.0 + rate), _FIRMEST, 1.0)


@kernel
def wanted_way(demand: Demand, response: Response, y: Vector, j: int) -> float:
    """Return a number whose sign is the way that input j must go, to bring the outputs nearer."""
    way, last = 0.0, response.value.shape[2] - 1
    for a in range(len(demand.goal)):
        if demand.scale[a] > 0:
            way += (demand.goal[a] - y[a]) * response.value[j, a, last] / demand.scale[a] ** 2
    return way
