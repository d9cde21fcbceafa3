"""Allocates an identifier's signals and a model's kernel form, and stores the signals."""

import math
from dataclasses import dataclass

import numpy as np

from .._core.model import Model
from .._core.stream import Stream, place
from .._jit import Array, buffer, filled, integers
from .._stored import Stored
from ..files import State
from .features import FeatureRegressor, make_features
from .model import ARMAModel
from .regressor import Regressor, make_basis

HISTORIES = ("zero", "steady", "unknown")
SAMPLE_NAMES = ("learned", "held", "dropped", "outlier")


@dataclass(frozen=True, eq=False)
class Settings:
    """The arguments of `Identifier` that concern its signals. Channels run ``[y, u, d]``."""

    theta0: Array | None  # (size, p) in the user's units
    scale: Array
    center: Array  # NaN: to be taken from the first sample
    history: str
    outlier_threshold: float | None
    max_outliers: int
    learn_through_gaps: bool


def make_stream(layout: Regressor, settings: Settings, theta: Array) -> Stream:
    """Return signals that have seen nothing, and write any initial estimate into `theta`."""
    p, scale = layout.n_outputs, settings.scale
    gain = layout.spread(-1 / scale[:p], 1 / scale[p:], 1.0)
    given = np.zeros((layout.size, 0)) if settings.theta0 is None else settings.theta0 / scale[:p]
    if isinstance(layout, FeatureRegressor) and given.size:  # no centre moves them
        theta[...], given = given.T, given[:, :0]
    stream = Stream(
        order=layout.order,
        feedthrough=layout.feedthrough,
        before=HISTORIES.index(settings.history),
        given_center=filled(settings.center),
        centered=bool(settings.center.any()),
        initial=filled(given.T / np.abs(gain[layout.sources])),
        threshold=settings.outlier_threshold or math.inf,
        max_outliers=min(settings.max_outliers, 2**62),
        through_gaps=settings.learn_through_gaps,
        basis=None if layout.schedule is None else make_basis(layout),
        features=make_features(layout) if isinstance(layout, FeatureRegressor) else None,
        gain=filled(gain),
        center=buffer(len(gain)),
        y=buffer(p),
        v=buffer(len(scale) - p),
        history=filled(layout.spread(0.0, 0.0, 1.0)),
        phi=buffer(layout.size),
        target=buffer(p),
        error=buffer(p),
        variance=buffer(p),
        missing=integers(p),
        gone=integers(p),
    )
    place(stream, theta, False)
    return stream


def _pasts(stream: Stream) -> tuple[Array, Array]:
    """Return views of the past outputs and inputs, oldest row first."""
    p, width, lags = len(stream.y), len(stream.v), stream.order + stream.feedthrough
    outputs, rest = np.split(stream.history, [stream.order * p])
    return outputs.reshape(-1, p)[::-1], rest[: lags * width].reshape(-1, width)[::-1]


def store_stream(stream: Stream) -> State:
    """Return the history and what screening has found."""
    p, (y, v) = len(stream.y), _pasts(stream)
    return {
        "started": stream.started,
        "has_operating_point": stream.anchored,
        "learning": stream.learning,
        "y": y,
        "v": v,
        "y_center": stream.center[:p],
        "v_center": stream.center[y.size :][: len(stream.v)],
        "last_sample": SAMPLE_NAMES[stream.sample],
        "last_error": stream.error,
        "error_variance": stream.variance,
        "errors_seen": stream.errors,
        "samples_without_reading": stream.missing,
        "outliers_in_a_row": stream.outliers,
        "unknown_rows": stream.unknown,
        "predicted_rows": stream.filled,
        "share_of_whole_rows": stream.whole,
    }


def restore_stream(stream: Stream, layout: Regressor, stored: Stored) -> None:
    """Undo `store_stream`."""
    (y, v), p = _pasts(stream), len(stream.y)
    stream.started, stream.learning = stored.flag("started"), stored.flag("learning")
    stored.fill("y", y)
    stored.fill("v", v)
    centers = stored.array("y_center", (p,)), stored.array("v_center", stream.v.shape)
    stream.center[:] = layout.spread(*centers, 0.0)
    stream.sample = stored.choice("last_sample", SAMPLE_NAMES)
    stream.error[:] = stored.array("last_error", (p,), -math.inf, math.inf, gaps=True)
    stream.variance[:] = stored.array("error_variance", (p,), 0, math.inf, gaps=True)
    stored.fill("samples_without_reading", stream.missing, 0, 2**50)
    stream.anchored = stored.flag("has_operating_point")
    stream.errors, stream.outliers = stored.count("errors_seen"), stored.count("outliers_in_a_row")
    stream.unknown = stored.count("unknown_rows", layout.order)
    stream.filled = stored.count("predicted_rows", layout.order)
    stream.whole = stored.real("share_of_whole_rows", 0, 1)


def make_model(n: int, p: int, width: int) -> Model:
    """Allocate for order `n`, `p` outputs, and `width` inputs and disturbances."""
    return Model(
        ar=buffer(p, n * p),
        ma=buffer(width, (n + 1) * p),
        offset=buffer(p),
        forecast=buffer(0),
        y_past=buffer(n * p),
        v_past=buffer(n * width),
    )


def load_model(out: Model, model: ARMAModel, y_past: Array, v_past: Array) -> None:
    """Fill in a model and the last `order` samples, oldest first."""
    gains = np.concatenate([model.G, model.H], axis=2)
    out.ar[...] = -model.F.reshape(-1, model.n_outputs).T
    out.ma[...] = gains.reshape(-1, gains.shape[2]).T
    out.offset[...] = model.offset
    out.y_past[...] = y_past[::-1].ravel()
    out.v_past[...] = v_past[::-1].ravel()
