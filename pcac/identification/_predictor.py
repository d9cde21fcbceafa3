"""A model together with its measured past, laid out for the prediction kernels."""

from typing import NamedTuple

import numpy as np

from .._jit import Array, buffer, kernel
from .._linalg import assign, dot
from ._stream import DROPPED, Stream
from .model import ARMAModel


class Predictor(NamedTuple):
    """Each row of `ar` and `ma` is what one channel does to the outputs that follow it."""

    ar: Array  # (p, n p): ar[b, (i - 1) p + a] = -F_i[a, b]
    ma: Array  # (m + d, (n + 1) p): ma[j, i p + a] = [G_i, H_i][a, j]
    offset: Array  # (p,)
    y_past: Array  # (n p,) newest first
    v_past: Array  # (n (m + d),) inputs and disturbances, newest first


def make_predictor(n: int, p: int, width: int) -> Predictor:
    """Allocate for order `n`, `p` outputs, and `width` inputs and disturbances."""
    return Predictor(
        buffer(p, n * p), buffer(width, (n + 1) * p), buffer(p), buffer(n * p), buffer(n * width)
    )


def load_model(predictor: Predictor, model: ARMAModel, y_past: Array, v_past: Array) -> None:
    """Fill in a model and the last `order` samples, oldest first."""
    gains = np.concatenate([model.G, model.H], axis=2)
    predictor.ar[...] = -model.F.reshape(-1, model.n_outputs).T
    predictor.ma[...] = gains.reshape(-1, gains.shape[2]).T
    predictor.offset[...] = model.offset
    predictor.y_past[...] = y_past[::-1].ravel()
    predictor.v_past[...] = v_past[::-1].ravel()


@kernel
def _track_bias(stream: Stream, rate: float, bias: Array) -> None:
    """Follow what the updated model still gets wrong about the newest sample."""
    progress = stream.progress[0]
    if progress["sample"] >= DROPPED or progress["errors"] == 0:
        return
    for a in range(len(bias)):
        residual = stream.target[a] - dot(stream.theta[a], stream.phi, len(stream.phi))
        if abs(residual) < 1e200:
            bias[a] += rate * (-residual / stream.gain[a] - bias[a])


@kernel
def export(stream: Stream, out: Predictor, rate: float, bias: Array) -> None:
    """Write the estimate in the user's units, with `bias` added to its offset, and the past."""
    n, feedthrough = stream.rule[0]["order"], stream.rule[0]["feedthrough"]
    p, width, size = len(stream.y), len(stream.v), len(stream.phi)
    start, gain, center = n * p, stream.gain, stream.center
    end = start + (n + feedthrough) * width
    if rate > 0:
        _track_bias(stream, rate, bias)
    for a in range(p):
        theta, scale = stream.theta[a], -1.0 / gain[a]
        for i in range(n):
            for b in range(p):
                out.ar[b, i * p + a] = scale * gain[b] * theta[i * p + b]
        for i in range(n + feedthrough):
            for j in range(width):
                value = scale * gain[start + j] * theta[start + i * width + j]
                out.ma[j, (i + 1 - feedthrough) * p + a] = value
        constant = theta[end] if size > end else 0.0
        if stream.rule[0]["centered"]:
            for i in range(end):
                constant -= theta[i] * gain[i] * center[i]
        out.offset[a] = center[a] + scale * constant + bias[a]
    assign(out.y_past, 1.0, stream.history, start)
    assign(out.v_past, 1.0, stream.history[start:], n * width)
