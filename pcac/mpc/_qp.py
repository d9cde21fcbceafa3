"""The QP of one step, as every numerical solver sees it.

In the whitened forms the cost is ``|w|^2`` plus the slack cost. In the plain form w is u and the
cost is ``u' H u + 2 f' u``. In all, each limited quantity is an affine function of w.
"""

import math
from typing import NamedTuple

from .._jit import Array, buffer, flat, kernel, record
from .._linalg import all_finite, assign, clear, dot, solve_lower, solve_lower_transposed
from ..identification._predictor import Predictor
from ._condensed import GROUP, Condensed, cancellation, cholesky, gradient, hessian, schur
from ._prediction import Prediction, force, pull_back, push_forward, respond
from ._riccati import Riccati, recurse_backward, run_adjoint, run_forward
from .cost import Weights
from .limits import Bounds, set_first_interval

SCHUR, CHOLESKY, RICCATI, REGULARIZED, PLAIN = range(5)
OPTIMAL, APPROXIMATE, ITERATION_LIMIT, TIME_LIMIT, FAILED = range(5)
STATUS_NAMES = ("optimal", "approximate", "iteration_limit", "time_limit", "failed")

_MOST_CANCELLATION = 1e7
_RIDGE = 1e-9


class QP(NamedTuple):
    """Everything about one step's problem."""

    model: Predictor
    weights: Weights
    bounds: Bounds
    prediction: Prediction
    condensed: Condensed
    riccati: Riccati
    w: Array  # (N,) the solver's variables
    u: Array  # (N,) the chosen inputs that they give
    y: Array  # (L p,) the outputs, where soft rows or the Riccati form need them
    values: Array  # (L, 2 m + s) the limited quantities
    flags: Array  # record: the form in use, and whether a rate limit gave way


def make_qp(model: Predictor, weights: Weights, bounds: Bounds, chosen: int, dense: bool) -> QP:
    """Allocate; without `dense` there is no room for H, and only the Riccati form can be used."""
    (_, q, p), m = weights.output_root.shape, bounds.hard.shape[1]
    horizon, span, size = len(bounds.lower), model.ar.shape[1], m * chosen
    length, width = horizon * p, 2 * m + span + 1
    prediction = Prediction(
        buffer(horizon, q),
        buffer(horizon, len(model.ma) - m),
        buffer(length),
        buffer(m + 1, length),
        buffer(m, length),
        buffer(2, length),
    )
    condensed = Condensed(
        buffer(size * dense, size),
        buffer(size),
        buffer(2 * q + m + GROUP, horizon * m),
        buffer(2 * q),
        buffer(3, dtype="i4"),
    )
    riccati = Riccati(
        buffer(chosen, m, width),
        buffer(2, q + 3 * m + span, width),
        buffer(length + span + p),
        buffer(2, m),
    )
    results = buffer(size), buffer(size), buffer(length), buffer(*bounds.lower.shape)
    flags = record(form=0, conflict=0)
    return QP(model, weights, bounds, prediction, condensed, riccati, *results, flags)


@kernel
def _add_ridge(H: Array, hard: Array) -> None:
    """Add the least multiple of the identity, in units of the input ranges, that H can resolve."""
    m, largest = hard.shape[1], 0.0
    for sweep in range(2):
        for i in range(len(H)):
            span = hard[1, i % m] - hard[0, i % m]
            span = span if 0 < span < math.inf else 1.0
            if sweep == 0:
                largest = max(largest, H[i, i] * span**2)
            else:
                H[i, i] += _RIDGE * largest / span**2


@kernel
def prepare(qp: QP, form: int, whiten: bool) -> None:
    """Build the problem in the given form, or in the Riccati form if that one loses digits.

    Without `whiten`, a well-conditioned problem is left in the plain form.
    """
    flags, work, m = qp.flags[0], qp.condensed, qp.bounds.hard.shape[1]
    flags["conflict"] = set_first_interval(qp.bounds, qp.model.v_past)
    force(qp.model, qp.prediction)
    if form != RICCATI:
        respond(qp.model, qp.prediction, len(qp.u) // m)
        if form == SCHUR:
            schur(qp.prediction, qp.weights, work)
        else:
            hessian(qp.prediction, qp.weights, work)
            if form == REGULARIZED:
                _add_ridge(work.matrix, qp.bounds.hard)
            cholesky(work)
        if form != REGULARIZED and cancellation(work.matrix, m) > _MOST_CANCELLATION:
            form = RICCATI
    if form == RICCATI:
        recurse_backward(qp.model, qp.prediction, qp.weights, qp.riccati)
    else:
        gradient(qp.prediction, qp.weights, qp.model.v_past, work.linear)
        if whiten or form == REGULARIZED:
            solve_lower_transposed(work.matrix, work.linear, len(qp.u))
        else:
            hessian(qp.prediction, qp.weights, work)
            form = PLAIN
    flags["form"] = form


@kernel
def expand(qp: QP) -> bool:
    """Form u and the limited quantities from w; return whether they are finite."""
    u, values, rows, form = qp.u, qp.values, qp.bounds.rows, qp.flags[0]["form"]
    m, p = qp.bounds.hard.shape[1], rows.shape[1]
    if form == RICCATI:
        run_forward(qp.model, qp.prediction.forcing, qp.riccati, qp.w, u, qp.y)
    else:
        for i in range(len(u)):
            u[i] = qp.w[i] - (0.0 if form == PLAIN else qp.condensed.linear[i])
        if form != PLAIN:
            solve_lower(qp.condensed.matrix, u, len(u))
        if len(rows):
            push_forward(qp.prediction, u, qp.y)
    for j in range(m):
        previous = qp.model.v_past[j]
        for t in range(len(u) // m):
            values[t, j], values[t, m + j] = u[t * m + j], u[t * m + j] - previous
            previous = u[t * m + j]
    for k in range(len(rows)):
        for t in range(len(values)):
            values[t, 2 * m + k] = dot(rows[k], qp.y[t * p :], p)
    return all_finite(flat(values))


@kernel
def constraint_row(qp: QP, stage: int, column: int, out: Array) -> int:
    """Write the slope of ``values[stage, column]`` in w; return the length of what is not zero."""
    m, form, rows = qp.bounds.hard.shape[1], qp.flags[0]["form"], qp.bounds.rows
    length = min((stage + 1) * m, len(out))
    clear(out, len(out))
    if form == RICCATI:
        run_adjoint(qp.model, qp.riccati, stage, column, rows, out)
        return length
    if column < 2 * m:
        out[stage * m + column % m] = 1.0
        if column >= m and stage > 0:
            out[(stage - 1) * m + column - m] = -1.0
    else:
        picked, p = qp.prediction.scratch[0], rows.shape[1]
        clear(picked, len(picked))
        assign(picked[stage * p :], 1.0, rows[column - 2 * m], p)
        pull_back(qp.prediction, picked, out)
    if form != PLAIN:
        solve_lower_transposed(qp.condensed.matrix, out, length)
    return length


@kernel
def constraint_matrix(qp: QP, constraints: Array, out: Array) -> None:
    """Write one `constraint_row` for each flat index into `values`."""
    width = qp.values.shape[1]
    for k in range(len(constraints)):
        constraint_row(qp, constraints[k] // width, constraints[k] % width, out[k])
