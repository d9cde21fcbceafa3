"""A model together with its measured past, laid out for the prediction kernels."""

from typing import NamedTuple

import numpy as np

from .._jit import Array, buffer, kernel
from .._linalg import assign, axpy, dot, scale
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
def _follow(stream: Stream, rate: float, means: Array) -> None:
    """Update the running means of ``[phi, y, 1]``."""
    progress, size = stream.progress[0], len(stream.phi)
    if progress["sample"] < DROPPED and progress["errors"] > 0:
        scale(means, 1.0 - rate, len(means))
        axpy(means, rate, stream.phi, size)
        axpy(means[size:], rate, stream.target, len(stream.target))
        means[-1] += rate


@kernel
def export(stream: Stream, out: Predictor, rate: float, means: Array) -> None:
    """Write the estimate in the user's units, and the past.

    With a `rate`, the offset takes up the model's error on the running `means`. At rest the
    prediction is then exact, however wrong the model, which makes tracking free of offset.
    """
    n, feedthrough = stream.rule[0]["order"], stream.rule[0]["feedthrough"]
    p, width, size = len(stream.y), len(stream.v), len(stream.phi)
    start, gain, center = n * p, stream.gain, stream.center
    end = start + (n + feedthrough) * width
    if rate > 0:
        _follow(stream, rate, means)
    for a in range(p):
        theta, unit = stream.theta[a], -1.0 / gain[a]
        for i in range(n):
            for b in range(p):
                out.ar[b, i * p + a] = unit * gain[b] * theta[i * p + b]
        for i in range(n + feedthrough):
            for j in range(width):
                value = unit * gain[start + j] * theta[start + i * width + j]
                out.ma[j, (i + 1 - feedthrough) * p + a] = value
        constant = theta[end] if size > end else 0.0
        if stream.rule[0]["centered"]:
            for i in range(end):
                constant -= theta[i] * gain[i] * center[i]
        if means[-1] > 0:
            constant += (means[size + a] - dot(theta, means, size)) / means[-1]
        out.offset[a] = center[a] + unit * constant
    assign(out.y_past, 1.0, stream.history, start)
    assign(out.v_past, 1.0, stream.history[start:], n * width)
