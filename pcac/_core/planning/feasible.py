"""Plans within the hard limits, and what they cost."""

import math

from ..._jit import Matrix, Vector, flat, stage
from ..linalg import assign, clear, clip, dot
from ..model import Model
from .bounds import Bounds, confine, highest, lowest
from .qp import QP, RICCATI, expand
from .riccati import run_forward

_SNAP = 1e-10


@stage
def clip_plan(bounds: Bounds, u: Vector, previous: Vector, out: Matrix) -> None:
    """Bring the chosen inputs within the limits, stage by stage, and hold the last."""
    horizon, m = out.shape
    for t in range(horizon):
        before, chosen = out[t - 1] if t else previous, min(t, len(u) // m - 1)
        for j in range(m):
            wanted = u[t * m + j] if t == chosen else before[j]
            least, most = bounds.lower[chosen, j], bounds.upper[chosen, j]
            low = bounds.low[j] = clip(lowest(bounds, j, before[j]), least, most) if t else least
            high = bounds.high[j] = clip(highest(bounds, j, before[j]), least, most) if t else most
            near = _SNAP * min(high - low, abs(wanted))  # a limit that binds is met exactly
            out[t, j] = low if wanted <= low + near else high if wanted >= high - near else wanted
        if len(bounds.input_rows):
            confine(bounds, out[t], before if t else bounds.safe)


@stage
def price(qp: QP, model: Model, inputs: Matrix) -> float:
    """Set w and the cells to a plan's; return its cost above that of the optimum without limits.

    Where the slack weight is not diagonal, each soft row is priced as if it were the only one.
    """
    bounds, size, w = qp.bounds, len(qp.u), qp.w
    assign(qp.u, 1.0, flat(inputs), size)
    clear(w, len(w))
    if qp.form == RICCATI:
        run_forward(model, qp.prediction.forcing, qp.anchor, qp.riccati, w, qp.u, qp.y, True)
    else:
        for i in range(size):
            w[i] = dot(qp.condensed.matrix[i], qp.u, i + 1) + qp.condensed.linear[i]
    if not expand(qp, model):
        return math.inf
    cost = dot(w, w, size)
    for k in range(len(bounds.rows) - len(bounds.input_rows)):
        column, slack = 2 * len(bounds.u_min) + k, bounds.slack_rows[k]
        compliance = bounds.softness * (bounds.compliance[column] + dot(slack, slack, len(slack)))
        for t in range(len(qp.values)):
            value = qp.values[t, column]
            excess = max(value - bounds.upper[t, column], bounds.lower[t, column] - value, 0.0)
            cost += excess**2 / compliance
    return cost
