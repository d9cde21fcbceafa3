"""Predictions straight from the ARMA recursion. Sequences are flat: p outputs per stage."""

from typing import NamedTuple

from .._jit import Array, kernel
from .._linalg import add_rows, assign, axpy, clear, dot
from ..identification._predictor import Predictor


class Prediction(NamedTuple):
    """``y = free + T u``, where T is block Toeplitz in the Markov parameters."""

    reference: Array  # (L, q)
    disturbance: Array  # (L, d) assumed future of the measured disturbances
    forcing: Array  # (L p,) what the past, the offset and d add to each output's equation
    responses: Array  # (m + 1, L p) to an impulse on each input, then the free response
    held: Array  # (m, L p) to a step on each input: the last chosen input is held
    scratch: Array  # (2, L p)


@kernel
def force(model: Predictor, prediction: Prediction) -> None:
    """Sum the terms of each future output's equation that no future input or output changes."""
    forcing, future = prediction.forcing, prediction.disturbance
    p, width, size = len(model.ar), len(model.ma), len(forcing)
    n = len(model.y_past) // p
    for t in range(size // p):
        for a in range(p):
            forcing[t * p + a] = model.offset[a]
    for i in range(n):
        reach = min((n - i) * p, size)
        add_rows(forcing, model.y_past[i * p : (i + 1) * p], model.ar, i * p, reach)
        add_rows(forcing, model.v_past[i * width : (i + 1) * width], model.ma, (i + 1) * p, reach)
    for j in range(future.shape[1]):
        gains = model.ma[width - future.shape[1] + j]
        for t in range(len(future)):
            axpy(forcing[t * p :], future[t, j], gains, min(len(gains), size - t * p))


@kernel
def live_span(model: Predictor) -> int:
    """Return p times the model's order without its trailing zero coefficients."""
    p, span = model.ar.shape
    live = 1
    for rows, skipped in ((model.ar, 0), (model.ma, p)):
        for row in rows:
            for i in range(span, live, -1):
                if row[skipped + i - 1] != 0.0:
                    live = i
                    break
    return (live + p - 1) // p * p


@kernel
def recurse(model: Predictor, sequences: Array) -> None:
    """Turn each row from the forcing of ``y_t = -sum F_i y_{t-i} + forcing_t`` into y."""
    ar, p, span, size = model.ar, len(model.ar), live_span(model), sequences.shape[1]
    for now in range(p, size, p):
        for y in sequences:  # innermost, so that the rows' latencies overlap
            add_rows(y[now:], y[now - p : now], ar, 0, min(span, size - now))


@kernel
def respond(model: Predictor, prediction: Prediction, chosen: int) -> None:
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


@kernel
def push_forward(prediction: Prediction, u: Array, y: Array) -> None:
    """Do ``y = free + T u``."""
    m, size = prediction.held.shape
    p, chosen = size // len(prediction.reference), len(u) // m
    assign(y, 1.0, prediction.responses[m], size)
    for i in range(chosen):
        response = prediction.responses if i < chosen - 1 else prediction.held
        add_rows(y[i * p :], u[i * m : (i + 1) * m], response, 0, size - i * p)


@kernel
def pull_back(prediction: Prediction, y: Array, out: Array) -> None:
    """Do ``out = T' y``."""
    m, size = prediction.held.shape
    p, chosen = size // len(prediction.reference), len(out) // m
    for i in range(chosen):
        response = prediction.responses if i < chosen - 1 else prediction.held
        for j in range(m):
            out[i * m + j] = dot(response[j], y[i * p :], size - i * p)
