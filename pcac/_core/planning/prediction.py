"""Predictions straight from the ARMA recursion. Sequences are flat: p outputs per stage."""

from ..._jit import Matrix, Struct, Vector, kernel, stage
from ..linalg import add_rows, assign, axpy, clear, dot
from ..model import Model


class Prediction(Struct):
    """``y = free + T u``, where T is block Toeplitz in the Markov parameters."""

    reference: Matrix  # (L, q)
    disturbance: Matrix  # (L, d) assumed future of the measured disturbances
    forcing: Vector  # (L p,) what the past, the offset and d add to each output's equation
    responses: Matrix  # (m + 1, L p) to an impulse on each input, then the free response
    held: Matrix  # (m, L p) to a step on each input: the last chosen input is held
    sequence: Vector  # (L p,) scratch: outputs
    weighted: Vector  # (L p,) scratch: outputs times their weights


@kernel
def force(model: Model, prediction: Prediction) -> None:
    """Sum the terms of each future output's equation that no future input or output changes."""
    forcing, future = prediction.forcing, prediction.disturbance
    p, width, size = len(model.ar), len(model.ma), len(forcing)
    n = len(model.y_past) // p
    for t in range(size // p):
        for a in range(p):
            forcing[t * p + a] = model.offset[a]
    for t in range(size // p if len(model.forecast) else 0):
        for a in range(p):
            forcing[t * p + a] += model.forecast[min(t, n) * p + a]
    for i in range(n):
        reach = min((n - i) * p, size)
        add_rows(forcing, model.y_past[i * p : (i + 1) * p], model.ar, i * p, reach)
        add_rows(forcing, model.v_past[i * width : (i + 1) * width], model.ma, (i + 1) * p, reach)
    for j in range(future.shape[1]):
        gains = model.ma[width - future.shape[1] + j]
        for t in range(len(future)):
            axpy(forcing[t * p :], future[t, j], gains, min(len(gains), size - t * p))


@kernel
def _last_nonzero(row: Vector, least: int) -> int:
    """Return the length of a row without its trailing zeros, or `least` if that is more."""
    length = len(row)
    while length > least and row[length - 1] == 0.0:
        length -= 1
    return length


@kernel
def live_span(model: Model) -> int:
    """Return p times the model's order without its trailing zero coefficients."""
    p = len(model.ar)
    live = 1
    for b in range(p):
        live = _last_nonzero(model.ar[b], live)
    for j in range(len(model.ma)):
        live = _last_nonzero(model.ma[j][p:], live)
    return (live + p - 1) // p * p


@kernel
def recurse(model: Model, sequences: Matrix) -> None:
    """Turn each row from the forcing of ``y_t = -sum F_i y_{t-i} + forcing_t`` into y."""
    ar, p, span, size = model.ar, len(model.ar), live_span(model), sequences.shape[1]
    for now in range(p, size, p):
        for row in range(len(sequences)):  # innermost, so that the rows' latencies overlap
            y = sequences[row]
            add_rows(y[now:], y[now - p : now], ar, 0, min(span, size - now))


@kernel
def respond(model: Model, prediction: Prediction, chosen: int) -> None:
    """Form the Markov parameters, the free response and the response to the held input."""
    responses, held, p = prediction.responses, prediction.held, len(model.ar)
    m, size = held.shape
    for j in range(m):
        clear(responses[j], size)
        assign(responses[j], 1.0, model.ma[j], min(model.ma.shape[1], size))
    assign(responses[m], 1.0, prediction.forcing, size)
    recurse(model, responses)
    for j in range(m):
        for i in range(size - (chosen - 1) * p):
            held[j, i] = responses[j, i] + (held[j, i - p] if i >= p else 0.0)


@stage
def simulate_inputs(model: Model, prediction: Prediction, inputs: Matrix) -> None:
    """Write into ``responses[0]`` the outputs that follow from inputs whose last row holds."""
    p, y = len(model.ar), prediction.responses[0]
    force(model, prediction)
    assign(y, 1.0, prediction.forcing, len(y))
    for t in range(len(y) // p):
        size = min(model.ma.shape[1], len(y) - t * p)
        add_rows(y[t * p :], inputs[min(t, len(inputs) - 1)], model.ma, 0, size)
    recurse(model, prediction.responses[:1])


@kernel
def push_forward(prediction: Prediction, u: Vector, y: Vector) -> None:
    """Do ``y = free + T u``."""
    m, size = prediction.held.shape
    p, chosen = size // len(prediction.reference), len(u) // m
    assign(y, 1.0, prediction.responses[m], size)
    for i in range(chosen):
        response = prediction.responses if i < chosen - 1 else prediction.held
        add_rows(y[i * p :], u[i * m : (i + 1) * m], response, 0, size - i * p)


@kernel
def pull_back(prediction: Prediction, y: Vector, out: Vector) -> None:
    """Do ``out = T' y``."""
    m, size = prediction.held.shape
    p, chosen = size // len(prediction.reference), len(out) // m
    for i in range(chosen):
        response = prediction.responses if i < chosen - 1 else prediction.held
        for j in range(m):
            out[i * m + j] = dot(response[j], y[i * p :], size - i * p)
