"""Whether the inputs may rest: the outputs are within their tolerance, and would stay there.

A continuous input comes to rest once the outputs are and stay well within it, and is moved again
only when a move can wait no longer. Stepped inputs stay while they hold or bring the outputs on
target.
"""

from ..._core.actuator import Actuator
from ..._core.linalg import assign, dot
from ..._core.model import Model
from ..._core.planning.bounds import Bounds
from ..._core.planning.planner import Planner
from ..._core.planning.prediction import simulate_inputs
from ..._jit import Vector, kernel, stage
from ..demand import Demand
from ..identify.response import Response, integrates, look_ahead

_SHOWN = 0.1  # of its response: by the time that an output has done this much, it has begun
_WELL_WITHIN = 0.25  # of a tolerance: to rest at its edge would soon take the next move
_CLOSE, _NEARLY = 2.5, 20.0  # tolerances in an error that is hardly one, and in one that is small
_NEAR, _STILL = 0.2, 0.02  # in `integral_gain`


@kernel
def integral_gain(demand: Demand, response: Response, y: Vector) -> float:
    """Return the share of its usual rate at which the offset is to follow errors.

    On a plant that integrates, integral action hunts through any play in the drive. So there it is
    slowed for small errors, and more so while the outputs stand still. `y` holds their last rows.

    Within a `tolerance` the offset is slow, and a step has a price. Without that, a table with
    backlash hunts, and an autoscaler flaps.
    """
    near = still = True
    for a in range(len(demand.goal)):
        if demand.importance[a] > 0:
            near &= integrates(response, a)
            near &= abs(y[a] - demand.goal[a]) < _NEARLY * demand.tolerance[a]
            still &= abs(y[a] - y[len(demand.goal) + a]) < demand.tolerance[a] / _NEARLY
    return (_STILL if still else _NEAR) if near else 1.0


@kernel
def is_near(demand: Demand, response: Response, y: Vector) -> bool:
    """Tell whether no error is much more than its tolerance, and no output would drift off."""
    near = True
    for a in range(len(demand.goal)):
        if demand.importance[a] > 0:
            near &= abs(y[a] - demand.goal[a]) < _CLOSE * demand.tolerance[a]
            near &= not integrates(response, a)
    return near


@kernel
def _is_within(demand: Demand, bounds: Bounds, y: Vector, t: int, share: float) -> bool:
    """Tell whether stage t's outputs meet a share of their tolerances, and their limits."""
    within = True
    for a in range(len(y)):
        error = abs(y[a] - demand.goal[a])
        within &= demand.importance[a] == 0 or error <= share * demand.tolerance[a]
    for k in range(len(bounds.rows) - len(bounds.input_rows)):
        value, column = dot(bounds.rows[k], y, len(y)), 2 * len(bounds.u_min) + k
        within &= bounds.lower[t, column] <= value <= bounds.upper[t, column]
    return within


@kernel
def _delay(demand: Demand, response: Response) -> int:
    """Return the rows until a move begins to show in every output."""
    m, p, longest = len(response.value), len(response.rise), 0
    for a in range(p):
        rise = int(response.rise[a])
        for t in range(rise):
            early = late = 0.0
            for j in range(m):
                early, late = (
                    early + abs(response.value[j, a, t]),
                    late + abs(response.value[j, a, rise - 1]),
                )
            if early < min(_SHOWN * late, demand.tolerance[a] / 2):
                longest = max(longest, t + 1)
    return longest


@kernel
def _is_usual(demand: Demand, response: Response, model: Model, u: Vector, half: Vector) -> bool:
    """Tell whether the inputs have about the effect of their recent mean.

    The forecast alone would let them rest wherever a step of a coarse sensor has thrown them.
    """
    width, usual = len(model.ma), True
    rows = min(response.time, len(model.v_past) // width)
    for a in range(len(demand.goal)):
        effect = 0.0
        for j in range(len(u)):
            for t in range(rows):
                change = (u[j] - model.v_past[t * width + j]) / rows
                effect += change / half[j] * response.value[j, a, look_ahead(response, a) - 1]
        usual &= demand.importance[a] == 0 or abs(effect) <= demand.tolerance[a]
    return usual


@stage
def may_rest(
    demand: Demand,
    response: Response,
    model: Model,
    planner: Planner,
    actuator: Actuator,
    half: Vector,
) -> bool:
    """Tell whether the inputs may stay as they acted. This overwrites the plan's responses."""
    p, bounds, stepped = len(model.ar), actuator.limits, True
    prediction, held = planner.qp.prediction, planner.trial
    for j in range(len(actuator.u)):
        stepped &= bounds.step[j] > 0
    assign(held[0], 1.0, actuator.applied, len(actuator.u))
    simulate_inputs(model, prediction, held[:1])
    y, first = prediction.responses[0], min(_delay(demand, response), len(bounds.lower) - 1)
    always, ever, settling = True, False, not (stepped or actuator.resting)
    if settling and not _is_usual(demand, response, model, actuator.applied, half):
        return False
    for t in range(0 if settling else first, min(first + response.time + 1, len(bounds.lower))):
        within = _is_within(
            demand, bounds, y[t * p : (t + 1) * p], t, _WELL_WITHIN if settling else 1.0
        )
        if t == first and actuator.resting and not stepped:
            return within
        always, ever = always and within, ever or within
    return ever if stepped else always
