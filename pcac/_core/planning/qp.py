"""The QP of one step, as every numerical solver sees it.

In the whitened forms the cost is ``|w|^2`` plus the slack cost. In the plain form w is u and the
cost is ``u' H u + 2 f' u``. In all, each cell is an affine function of w. Slack variables, if
there are any, follow the N others in w.
"""

import math

from ..._jit import Integers, Matrix, Struct, Vector, flat, kernel, stage
from ..linalg import all_finite, assign, axpy, clear, dot, solve_lower, solve_lower_transposed
from ..model import Model
from .bounds import Bounds, input_span, make_reachable
from .condensed import Condensed, cancellation, cholesky, gradient, hessian, schur
from .prediction import Prediction, force, live_span, push_forward, respond
from .riccati import Riccati, recurse_backward, run_adjoint, run_forward
from .weights import Weights

SCHUR, CHOLESKY, RICCATI, REGULARIZED, PLAIN = range(5)
OPTIMAL, APPROXIMATE, ITERATION_LIMIT, TIME_LIMIT, FAILED = range(5)

_MOST_CANCELLATION, _MOST_IF_REFINED = 1e7, 1e11
_RIDGE = 1e-9


class QP(Struct):
    """Everything about one step's problem but the model."""

    weights: Weights
    bounds: Bounds
    prediction: Prediction
    condensed: Condensed
    riccati: Riccati
    anchor: Vector  # (m,) the input from which the first move is priced
    w: Vector  # (N + slack variables,) the solver's variables
    u: Vector  # (N,) the chosen inputs that they give
    y: Vector  # (L p,) the outputs, where soft rows or the Riccati form need them
    values: Matrix  # (L, 2 m + s + h) the cells
    form: int = SCHUR  # the one in use
    conflict: bool = False  # whether a rate limit gave way


@kernel
def _add_ridge(H: Matrix, bounds: Bounds) -> None:
    """Add the least multiple of the identity, in units of the input ranges, that H can resolve."""
    m, largest = len(bounds.u_min), 0.0
    for i in range(len(H)):
        largest = max(largest, H[i, i] * input_span(bounds, i % m, 1.0) ** 2)
    for i in range(len(H)):
        H[i, i] += _RIDGE * largest / input_span(bounds, i % m, 1.0) ** 2


@kernel
def _refine_linear(qp: QP) -> None:
    """Correct c by the gradient at the optimum without limits, where the outputs are small.

    The Schur factor comes from reflections, and loses only half as many digits as c has.
    """
    L, u, residual, R, m = qp.condensed.matrix, qp.u, qp.w, qp.weights.move, len(qp.anchor)
    assign(u, -1.0, qp.condensed.linear, len(u))
    solve_lower(L, u, len(u))
    push_forward(qp.prediction, u, qp.y)
    gradient(qp.prediction, qp.weights, qp.y, qp.anchor, residual[: len(u)])
    for i in range(len(u)):
        j, now = i % m, i - i % m
        residual[i] += dot(R[j], u[now:], m) + dot(qp.weights.effort[j], u[now:], m)
        if now > 0:
            residual[i] -= dot(R[j], u[now - m :], m)
        if now + m < len(u):
            residual[i] += dot(R[j], u[now:], m) - dot(R[j], u[now + m :], m)
    solve_lower_transposed(L, residual, len(u))
    axpy(qp.condensed.linear, 1.0, residual, len(u))


@kernel
def _factor(qp: QP, form: int) -> float:
    """Form L; return the factor by which that loses digits."""
    work = qp.condensed
    if form == SCHUR:
        schur(qp.prediction, qp.weights, work)
    else:
        hessian(qp.prediction, qp.weights, work)
        if form == REGULARIZED:
            _add_ridge(work.matrix, qp.bounds)
        cholesky(work)
    return 1.0 if form == REGULARIZED else cancellation(work.matrix, len(qp.anchor))


@stage
def prepare(qp: QP, model: Model, form: int, whiten: bool, most_work: float) -> None:
    """Build the problem in the given form, or in the Riccati form if that one loses digits.

    If that would be more than `most_work`, or has no memory, a ridge is added instead. Without
    `whiten`, a well-conditioned problem is left in the plain form.
    """
    work, m, lost = qp.condensed, len(qp.anchor), 1.0
    qp.conflict = make_reachable(qp.bounds, model.v_past, len(qp.u) // m)
    force(model, qp.prediction)
    if form != RICCATI:
        respond(model, qp.prediction, len(qp.u) // m)
        lost = _factor(qp, form)
        if lost > (_MOST_IF_REFINED if form == SCHUR and whiten else _MOST_CANCELLATION):
            form = RICCATI
            if preparing_work(qp, model, RICCATI) > most_work or qp.riccati.gains.size == 0:
                form, lost = REGULARIZED, _factor(qp, REGULARIZED)
    if form == RICCATI:
        recurse_backward(model, qp.prediction, qp.weights, qp.riccati)
    else:
        gradient(qp.prediction, qp.weights, qp.prediction.responses[m], qp.anchor, work.linear)
        if whiten or form == REGULARIZED:
            solve_lower_transposed(work.matrix, work.linear, len(qp.u))
        else:
            hessian(qp.prediction, qp.weights, work)
            form = PLAIN
        if lost > _MOST_CANCELLATION:
            _refine_linear(qp)
    qp.form = form


@kernel
def _expand_soft_row(qp: QP, k: int) -> None:
    """Form the cells of one soft row from the outputs and the slack variables."""
    values, row, on_slack = qp.values, qp.bounds.rows[k], qp.bounds.slack_rows[k]
    column, p, slacks = 2 * len(qp.anchor) + k, len(row), len(on_slack)
    for t in range(len(values)):
        values[t, column] = 0.0
    for b in range(p):
        for t in range(len(values) if row[b] != 0.0 else 0):
            values[t, column] += row[b] * qp.y[t * p + b]
    for t in range(len(values) if slacks else 0):
        slack = dot(on_slack, qp.w[len(qp.u) + t * slacks :], slacks)
        values[t, column] += math.sqrt(qp.bounds.softness) * slack


@stage
def expand(qp: QP, model: Model) -> bool:
    """Form u and the cells from w; return whether they are finite."""
    u, values, bounds = qp.u, qp.values, qp.bounds
    m, soft = len(bounds.u_min), len(bounds.rows) - len(bounds.input_rows)
    if qp.form == RICCATI:
        run_forward(model, qp.prediction.forcing, qp.anchor, qp.riccati, qp.w, u, qp.y, False)
    else:
        assign(u, 1.0, qp.w, len(u))
        if qp.form != PLAIN:
            for i in range(len(u)):
                u[i] -= qp.condensed.linear[i]
            solve_lower(qp.condensed.matrix, u, len(u))
        if soft:
            push_forward(qp.prediction, u, qp.y)
    for j in range(m):
        previous = model.v_past[j]
        for t in range(len(u) // m):
            values[t, j], values[t, m + j] = u[t * m + j], u[t * m + j] - previous
            previous = u[t * m + j]
    for k in range(len(bounds.input_rows)):
        for t in range(len(u) // m):
            values[t, 2 * m + soft + k] = dot(bounds.input_rows[k], u[t * m :], m)
    for k in range(soft):
        _expand_soft_row(qp, k)
    return all_finite(flat(values))


@kernel
def _output_slope(prediction: Prediction, row: Vector, t: int, out: Vector) -> None:
    """Add the slope of ``row . y_t`` in the chosen inputs."""
    m, p = len(prediction.held), len(row)
    chosen = len(out) // m
    for b in range(p):
        for j in range(m if row[b] != 0.0 else 0):
            response = prediction.responses[j][b:]
            for i in range(min(t + 1, chosen - 1)):
                out[i * m + j] += row[b] * response[(t - i) * p]
            if t >= chosen - 1:
                out[(chosen - 1) * m + j] += row[b] * prediction.held[j, (t - chosen + 1) * p + b]


@stage
def slope(qp: QP, model: Model, cell: int, out: Vector) -> int:
    """Write the slope of a cell in u, or in the Riccati form in w; return its nonzero length."""
    bounds, size, width = qp.bounds, len(qp.u), qp.values.shape[1]
    m, slacks, t, column = (
        len(bounds.u_min),
        bounds.slack_rows.shape[1],
        cell // width,
        cell % width,
    )
    length = min((t + 1) * m, size)
    clear(out, len(out))
    coupled, on_u = column - width + len(bounds.input_rows), qp.riccati.on_inputs
    soft, move = column >= 2 * m and coupled < 0, column - m if m <= column < 2 * m else -1
    on_y = bounds.rows[column - 2 * m] if soft else out[:0]
    for j in range(m):
        on_u[j] = bounds.input_rows[coupled, j] if coupled >= 0 else not soft and j == column % m
    if qp.form == RICCATI:
        run_adjoint(model, qp.riccati, t, on_y, move, out)
    else:
        if soft:
            _output_slope(qp.prediction, on_y, t, out[:size])
        else:
            assign(out[t * m :], 1.0, on_u, m)
        if move >= 0 and t > 0:
            out[(t - 1) * m + move] = -1.0
    if not soft or slacks == 0:
        return length
    on_slack = bounds.slack_rows[column - 2 * m]
    assign(out[size + t * slacks :], math.sqrt(bounds.softness), on_slack, slacks)
    return size + (t + 1) * slacks


@kernel
def constraint_row(qp: QP, model: Model, cell: int, out: Vector) -> int:
    """Write the slope of a cell in w; return the length of what is not zero."""
    length, stage_end = (
        slope(qp, model, cell, out),
        (cell // qp.values.shape[1] + 1) * len(qp.anchor),
    )
    if qp.form != PLAIN and qp.form != RICCATI:
        solve_lower_transposed(qp.condensed.matrix, out, min(stage_end, len(qp.u)))
    return length


@kernel
def pass_work(qp: QP, model: Model) -> float:
    """Return the work of one `expand`."""
    if qp.form == RICCATI:
        return len(qp.values) * (2.0 * len(qp.anchor) + len(model.ar)) * (live_span(model) + 50)
    return len(qp.u) * (len(qp.u) + len(qp.y) * (len(qp.bounds.rows) > 0)) / 2


@kernel
def preparing_work(qp: QP, model: Model, form: int) -> float:
    """Return the work of one `prepare`. A rotation costs as much as hundreds of multiply-adds."""
    rows = len(model.ar) + len(qp.anchor)
    if form == RICCATI:
        return len(qp.values) * rows * live_span(model) * (live_span(model) + 150.0)
    return len(qp.u) ** 2 * (2.0 * rows + (form != SCHUR) * len(qp.u) / 6)


@stage
def constraint_matrix(qp: QP, model: Model, cells: Integers, out: Matrix) -> None:
    """Write one `constraint_row` for each cell."""
    for k in range(len(cells)):
        constraint_row(qp, model, cells[k], out[k])
