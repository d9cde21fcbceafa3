"""The weights. A move costs its size, and the error that it is expected to cause."""

import math

from ..._core.linalg import clear, clip, invert
from ..._core.planning.bounds import Bounds, is_coupled
from ..._core.planning.weights import Weights
from ..._jit import Matrix, Struct, Vector, flat, kernel
from ..demand import Demand
from ..identify.response import Response, is_known, look_ahead
from ..identify.selection import SURE

SLACK_OVER_Q = 1e3  # so that an output's limit outweighs any set point
# A move costs the error that it may cause. Without that, more nonlinear plants hunt.
_CAUTION = 5.0  # times the expected squared error of a move, since moves add up before they show
_VALVE, _INFLATED = 0.2, 20.0  # the error in any input's gain; and an overlap that matters
_IDLE, _OPPOSED = 1e6, 10.0  # on the price of a move, and on the pull toward `u_target`
_STEP_WORTH = 4.0  # response times
_PER_READING = 1.5  # the bandwidth of a slow sensor's loop, in radians
_HOLDING = 0.33  # of an output's scale, while it is held at a set point


class Weighting(Struct):
    """The diagonals of the weights in force."""

    gain: float  # on the outputs' weights
    pull: float  # R_u over R
    half: Vector  # (m,) of each input's range
    Q: Vector  # (p,) before the outputs' importance
    R: Vector  # (m,)
    R_u: Vector  # (m,)
    overlap: Matrix  # (m, m) scratch; its diagonal is then from 0 to 1
    owned: bool = True  # until the user assigns a cost


@kernel
def _price_of_steps(
    weighting: Weighting, demand: Demand, response: Response, j: int, step: float
) -> float:
    """Return the R at which a step costs what a tolerated error does over a few response times.

    That is so for steps that have about the effect of the tolerance, and less for finer ones.
    """
    cost = 0.0
    for a in range(len(weighting.Q)):
        effect = abs(response.value[j, a, look_ahead(response, a) - 1]) * step / weighting.half[j]
        tolerance = demand.tolerance[a]
        cost += (
            weighting.Q[a] * min(tolerance, effect**2 / tolerance if tolerance > 0 else 0.0) ** 2
        )
    return _STEP_WORTH * response.time * cost / step**2


@kernel
def _find_overlaps(
    weighting: Weighting, demand: Demand, response: Response, bounds: Bounds
) -> None:
    """Find how nearly the others can undo each input's effect on the outputs that have set points.

    Such inputs are moved far against each other, and then a small error in the gain of one does
    more than was planned for all. Where some inputs are spare, they have no need to be.

    Inputs that can undo each other are dearer. Without that, a high-purity column does not stand an
    error in its gains.
    """
    gram, m, tracked = weighting.overlap, len(weighting.R), 0
    clear(flat(gram), gram.size)
    for a in range(len(weighting.Q)):
        weight, end = (demand.importance[a] > 0) * weighting.Q[a], look_ahead(response, a) - 1
        tracked += weight > 0
        for j in range(m):
            for k in range(m):
                gram[j, k] += weight * response.value[j, a, end] * response.value[k, a, end]
    for j in range(m):  # as correlations, whose inverse has the factors that inflate a variance
        size = math.sqrt(gram[j, j]) if bounds.idle[j] == 0 and gram[j, j] > 0 else math.inf
        for k in range(m):
            gram[j, k], gram[k, j] = gram[j, k] / size, gram[k, j] / size
        gram[j, j] = 1.0 + 1e-9
    invert(gram, m)
    for j in range(m):
        gram[j, j] = (
            1.0 - _INFLATED / gram[j, j] if gram[j, j] > _INFLATED and tracked >= m else 0.0
        )


@kernel
def choose_weights(
    weighting: Weighting,
    demand: Demand,
    response: Response,
    price: float,
    bounds: Bounds,
    probed: Vector,
    learnt: bool,
) -> None:
    """Set Q from the scales, and R from the ranges, the uncertainty and the margin's `price`.

    The observer sets the margin, so a plan that acts sooner on what it finds rejects a load better
    at no risk. A new set point would then take large moves, so that waits until the outputs settle.
    A tolerance asks for less wear instead, unless an input has steps, which set its moves' size.
    An input is pulled to `u_target` once its effect is known, or all is `learnt` that a probe
    can show. That is nothing for an input that may not be `probed`.
    """
    steps, stepped = bounds.step, False
    for j in range(len(steps)):
        stepped |= steps[j] > 0
    for a in range(len(weighting.Q)):
        scale = demand.scale[a]
        if demand.holding and (stepped or demand.tolerance[a] == 0):
            scale = clip(demand.least_scale[a] / 2, _HOLDING * demand.weight_factor * scale, scale)
        weighting.Q[a] = weighting.gain / scale**2 if scale > 0 else 0.0
    _find_overlaps(weighting, demand, response, bounds)
    for j in range(len(weighting.R)):
        expected = opposed = 0.0
        for a in range(len(weighting.Q)):
            if demand.scale[a] > 0:
                expected += weighting.gain / demand.scale[a] ** 2 * response.error[j, a]
                opposed += (
                    weighting.overlap[j, j] * weighting.Q[a] * _VALVE**2 * response.effect[j, a]
                )
        caution = (1.0 if demand.holding else _CAUTION) * (expected if expected < 1e8 else 1e8)
        weighting.R[j] = price * (1.0 + caution + min(opposed, 1e8)) / weighting.half[j] ** 2
        if demand.tolerant and steps[j] > 0:
            weighting.R[j] = max(
                weighting.R[j], _price_of_steps(weighting, demand, response, j, steps[j])
            )
        pulled = (learnt and probed[j] > 0) or is_known(response, weighting.Q, j, SURE)
        weighting.R_u[j] = weighting.pull * weighting.R[j] * pulled
        if steps[j] > 0 and is_coupled(bounds, j):  # relays that exclude each other are opposed
            weighting.R_u[j] *= _OPPOSED
        if bounds.idle[j] != 0:  # the margin is then that of the loop without it
            weighting.R[j] *= _IDLE


@kernel
def _weigh_output(weights: Weights, a: int, Q: float) -> None:
    for which in range(2):
        weights.output[which, a, a] = weights.reference[which, a, a] = Q
        weights.output_root[which, a, a] = weights.reference_root[which, a, a] = math.sqrt(Q)


@kernel
def hold_gently(weights: Weights, a: int, reach: float, gap: float) -> None:
    """Let output a's loop be no quicker than its readings, which come every `gap` rows.

    Otherwise it takes a slow observer to keep its margin, and all the loops share that.

    A slow sensor's loop is eased. Without that, the loop beside it answers loads slowly.
    """
    if reach > 0:
        _weigh_output(weights, a, min(weights.output[0, a, a], (_PER_READING / (reach * gap)) ** 2))


@kernel
def write_weights(
    weighting: Weighting, importance: Vector, weights: Weights, bounds: Bounds
) -> None:
    """Put them in every form that the planner needs."""
    m, p = len(weighting.R), len(weighting.Q)
    clear(flat(weights.output_root), weights.output_root.size)
    clear(flat(weights.reference_root), weights.reference_root.size)
    clear(flat(weights.extra_rows), weights.extra_rows.size)
    for a in range(p):
        _weigh_output(weights, a, weighting.Q[a] * importance[a])
    for j in range(m):
        R, R_u = weighting.R[j], weighting.R_u[j]
        both = math.sqrt(R + R_u)
        weights.effort[j, j], weights.effort_root[j, j] = R_u, math.sqrt(R_u)
        weights.move[j, j], weights.move_root[j, j] = R, math.sqrt(R)
        weights.last_rows[j, j], weights.last_rows[j, m + j] = -R / both, both
        if len(weights.extra_rows):
            weights.extra_rows[j, j] = math.sqrt(R) * math.sqrt(R_u) / both
    for k in range(len(bounds.rows)):
        size = 0.0
        for a in range(p):
            size += bounds.rows[k, a] ** 2 / (weighting.Q[a] if weighting.Q[a] > 0 else 1.0)
        bounds.compliance[2 * m + k] = size / SLACK_OVER_Q
