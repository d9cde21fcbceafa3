"""The same whitening by a square-root Riccati recursion: O(L), and accurate for unstable models.

The state is ``z = [x, previous input, 1]``, with x in block observable canonical form. The
recursion gives each stage a row ``[U, K]`` with ``U u + K z = w``, so predictions run in closed
loop and no power of an unstable pole is ever formed.
"""

import math

from ..._jit import Matrix, Stack, Struct, Vector, flat, kernel
from ..linalg import add_rows, assign, axpy, clear, dot, rotate
from ..model import Model
from .prediction import Prediction, live_span
from .weights import Weights


class Riccati(Struct):
    """Storage; a row spans ``[u, x, previous input, 1]``, at most 2 m + n p + 1 wide."""

    gains: Stack  # (control horizon, m, width)
    tableau: Stack  # (2, q + 3 m + n p, width) this stage's and the next's
    state: Vector  # ((L + n + 1) p,) x at stage t is the n p entries from t p on
    on_inputs: Vector  # (m,) scratch: a derivative by one stage's inputs
    factors: Vector  # (m,) scratch


@kernel
def _stage_rows(
    model: Model, prediction: Prediction, weights: Weights, t: int, last: int, out: Matrix
) -> None:
    """Write the roots of stage t's move, effort and tracking costs; `last` is the 1's column."""
    m, p = len(prediction.held), len(model.ar)
    which = 1 if t == len(prediction.reference) - 1 else 0
    for j in range(m):
        for k in range(m):
            out[j, k] = weights.move_root[j, k]
            out[j, last - m + k] = -weights.move_root[j, k]
            out[m + j, k] = weights.effort_root[j, k]
        out[m + j, last] = -dot(weights.effort_root[j], weights.rest, m)
    for a in range(weights.output_root.shape[1]):
        row, root, r = out[2 * m + a], weights.output_root[which, a], prediction.reference[t]
        for j in range(m):
            row[j] = dot(root, model.ma[j], p)
        assign(row[m:], 1.0, root, p)
        row[last] = dot(root, prediction.forcing[t * p :], p)
        row[last] -= dot(weights.reference_root[which, a], r, len(r))


@kernel
def _through_dynamics(model: Model, forcing: Vector, m: int, later: Vector, row: Vector) -> None:
    """Rewrite a row over the next state as a row over this stage's input and state."""
    p, last = len(model.ar), len(row) - 1
    span = last - 2 * m
    on_x = later[m:]
    for b in range(p):
        row[m + b] = dot(on_x, model.ar[b], span)
    for j in range(m):
        direct = dot(on_x, model.ma[j][p:], span) + later[m + span + j]
        row[j] = direct + dot(row[m:], model.ma[j], p)
    assign(row[m + p :], 1.0, on_x, span - p)
    row[last] = later[last] + dot(row[m:], forcing, p)


@kernel
def _triangularize(W: Matrix, width: int) -> None:
    """Rotate to upper triangular form. Skipping zeros makes it quadratic in the state's size."""
    for c in range(width - 1):
        for r in range(len(W) - 1, c, -1):
            if W[r, c] != 0.0:
                norm = math.sqrt(W[r - 1, c] ** 2 + W[r, c] ** 2)
                if norm > 0.0:
                    cos, sin = W[r - 1, c] / norm, W[r, c] / norm
                    rotate(W[r - 1][c:], W[r][c:], cos, sin, width - c)
                W[r, c] = 0.0


@kernel
def recurse_backward(model: Model, prediction: Prediction, weights: Weights, work: Riccati) -> None:
    """Form the gains."""
    chosen, m, p, span = len(work.gains), work.gains.shape[1], len(model.ar), live_span(model)
    width = 2 * m + span + 1
    horizon, first = len(prediction.reference), 2 * m + weights.output_root.shape[1]
    for t in range(horizon - 1, -1, -1):
        W, later = work.tableau[t % 2][: first + m + span], work.tableau[1 - t % 2]
        clear(flat(W), W.size)
        _stage_rows(model, prediction, weights, t, width - 1, W)
        if t < horizon - 1:
            for k in range(len(W) - first):
                _through_dynamics(
                    model, prediction.forcing[t * p :], m, later[m + k], W[first + k][:width]
                )
        if t >= chosen:  # the input is the previous input
            for i in range(len(W)):
                row = W[i]
                axpy(row[width - 1 - m :], 1.0, row, m)
                clear(row, m)
        _triangularize(W, width)
        if t < chosen:
            assign(flat(work.gains[t]), 1.0, flat(W), m * W.shape[1])


@kernel
def run_forward(
    model: Model,
    forcing: Vector,
    anchor: Vector,
    work: Riccati,
    w: Vector,
    u: Vector,
    y: Vector,
    from_u: bool,
) -> None:
    """Turn whitened variables into the chosen inputs, or the reverse, and form the outputs."""
    chosen, m, p, span = len(work.gains), work.gains.shape[1], len(model.ar), live_span(model)
    x, now = work.state, anchor
    clear(x, len(x))
    for t in range(len(y) // p):
        if t < chosen:
            previous, now = now, u[t * m : (t + 1) * m]
            for j in range(m - 1, -1, -1):
                row = work.gains[t, j]
                known = dot(row[m:], x[t * p :], span) + dot(row[m + span :], previous, m)
                known += dot(row[j + 1 :], now[j + 1 :], m - 1 - j) + row[2 * m + span]
                if from_u:
                    w[t * m + j] = known + row[j] * now[j]
                else:
                    now[j] = (w[t * m + j] - known) / row[j]
        add_rows(x[t * p :], now, model.ma, 0, p + span)
        output = y[t * p : (t + 1) * p]
        for a in range(p):
            output[a] = x[t * p + a] + forcing[t * p + a]
        add_rows(x[(t + 1) * p :], output, model.ar, 0, span)


@kernel
def run_adjoint(
    model: Model, work: Riccati, stage: int, on_y: Vector, move: int, out: Vector
) -> None:
    """Differentiate ``on_y . y + work.on_inputs . u`` at a stage of `run_forward` by w.

    If `move` is not negative, that input's value at the stage before is subtracted.
    """
    chosen, m, p, span = len(work.gains), work.gains.shape[1], len(model.ar), live_span(model)
    x, on_u = work.state, work.on_inputs
    clear(x, (stage + 1) * p + span)
    assign(x[stage * p :], 1.0, on_y, len(on_y))
    for t in range(stage, -1, -1):
        for b in range(p):
            x[t * p + b] += dot(model.ar[b], x[(t + 1) * p :], span)
        for j in range(m):
            on_u[j] += dot(model.ma[j], x[t * p :], p + span)
        if t < chosen:
            gains, on_w, minus = work.gains[t], out[t * m : (t + 1) * m], work.factors
            for j in range(m):
                on_w[j] = on_u[j] / gains[j, j]
                minus[j] = -on_w[j]
                axpy(on_u, minus[j], gains[j], m)
            clear(on_u, m)
            add_rows(x[t * p :], minus, gains, m, span)
            add_rows(on_u, minus, gains, m + span, m)
        if t == stage and move >= 0:
            on_u[move] -= 1.0
