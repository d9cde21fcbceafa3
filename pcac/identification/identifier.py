"""Online identification of an ARMA model."""

import math
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._files import State, restore, snapshot
from .._jit import Array, bind, buffer, filled, record
from ..estimation.forgetting import Scheme
from ..estimation.recursive import LARGEST_SAMPLE, Estimator
from ._backends import Backend, backend_from_state, make_backend
from ._stream import BAD_INPUT, LEARNED, SAMPLE_NAMES, Stream, new_progress, observe
from .model import ARMAModel
from .regressor import Regressor

__all__ = ["Identifier"]

_SAVED = ("history", "center", "gain", "error", "variance", "plausible", "progress")


class Identifier:
    """Fit an `ARMAModel` to a stream of samples. The defaults are the paper's algorithm.

    Parameters
    ----------
    n_inputs, n_outputs, order : int
        m, p and the model's order n.
    backend : {"matrix", "column", "vec", "sqrt", "select"} or Estimator
        The recursion. Your own estimator is an object, or a class called with ``(regressors,
        p)``. It brings its own prior and forgetting, as does "select" (`OrderSelector`).
    p0 : array_like
        Initial covariance of the scaled coefficients: a scalar, a diagonal or a matrix over the
        regressors. "column" also takes a stack of p matrices. "vec" also takes the paper's full
        matrix over ``vec([F_1 .. G_n])``, in which the output index runs fastest.
    theta0 : ARMAModel or array_like, optional
        Initial estimate in your units: a model, or theta as `Regressor` lays it out, or its
        transpose.
    forgetting : float, scheme, "rms-ratio" or "f-test", optional
        A float is a constant factor.
    feedthrough : bool
        Whether G_0 is fitted.
    offset : bool
        Whether a constant term is fitted.
    n_disturbances : int
        Measured disturbances: signals that drive the plant but are not chosen by the controller.
    u_scale, y_scale, d_scale : array_like
        The size of a typical change in each channel. The estimator sees signals divided by it.
    u_center, y_center, d_center : array_like, optional
        The operating point. By default zero or, with `offset`, the first sample.
    history : {"zero", "steady", "unknown"}, optional
        What came before the first sample: rest at the operating point, rest at the first sample,
        or anything, so that learning waits for `order` samples. The default is "zero", or
        "unknown" with `offset` or a centre.
    outlier_threshold : float, optional
        Reject a measurement whose one-step error exceeds this many times the recent RMS error.
    max_outliers : int
        The most measurements rejected in a row; a longer run is taken as a real change.
    learn_through_gaps : bool
        Whether to learn while a dropped or rejected measurement, replaced by its prediction, is
        still in the regressor. If false, that is done only once most rows are affected.

    Attributes
    ----------
    regressor : Regressor
        The layout of the regressor and of theta.
    """

    def __init__(
        self,
        n_inputs: int,
        n_outputs: int,
        order: int,
        backend: str | Estimator | Callable[[int, int], Estimator] = "matrix",
        p0: ArrayLike = 1e3,
        theta0: ARMAModel | ArrayLike | None = None,
        forgetting: float | str | Scheme | None = None,
        feedthrough: bool = True,
        offset: bool = False,
        *,
        n_disturbances: int = 0,
        u_scale: ArrayLike = 1.0,
        y_scale: ArrayLike = 1.0,
        d_scale: ArrayLike = 1.0,
        u_center: ArrayLike | None = None,
        y_center: ArrayLike | None = None,
        d_center: ArrayLike | None = None,
        history: str | None = None,
        outlier_threshold: float | None = None,
        max_outliers: int = 3,
        learn_through_gaps: bool = False,
    ) -> None:
        layout = Regressor(n_inputs, n_outputs, order, feedthrough, offset, n_disturbances)
        engine = make_backend(backend, layout, p0, theta0 is not None, forgetting)
        channels = {"y": n_outputs, "u": n_inputs, "d": n_disturbances}
        scales = {"y": y_scale, "u": u_scale, "d": d_scale}
        centers = {"y": y_center, "u": u_center, "d": d_center}
        scale, center = [], []
        for name, size in channels.items():
            given = _checks.weight(f"{name}_scale", scales[name])
            scale.append(_checks.per_channel(f"{name}_scale", given, size))
            if centers[name] is None:  # NaN: to be taken from the first sample
                center.append(np.full(size, math.nan if offset else 0.0))
            else:
                given = _checks.finite(f"{name}_center", centers[name])
                center.append(_checks.per_channel(f"{name}_center", given, size))
        if history is None:
            history = "unknown" if np.concatenate(center).any() else "zero"
        if outlier_threshold is not None:
            outlier_threshold = _checks.real("outlier_threshold", outlier_threshold, 1)
        settings = {
            "theta0": _initial_theta(layout, theta0),
            "scale": np.concatenate(scale),
            "center": np.concatenate(center),
            "history": _checks.choice("history", history, ("zero", "steady", "unknown")),
            "outlier_threshold": outlier_threshold,
            "max_outliers": _checks.integer("max_outliers", max_outliers),
            "learn_through_gaps": bool(learn_through_gaps),
        }
        self._assemble(layout, engine, settings)

    def _assemble(self, layout: Regressor, backend: Backend, settings: State) -> None:
        self.regressor, self._backend, self._settings = layout, backend, settings
        p, scale = layout.n_outputs, settings["scale"]
        rule = record(
            order=layout.order,
            feedthrough=layout.feedthrough,
            centered=settings["center"].any(),
            threshold=float(settings["outlier_threshold"] or math.inf),
            max_outliers=settings["max_outliers"],
            through_gaps=settings["learn_through_gaps"],
        )
        self._stream = Stream(
            y=buffer(p),
            v=buffer(len(scale) - p),
            history=buffer(layout.size),
            center=buffer(layout.size),
            gain=filled(layout.spread(-1 / scale[:p], 1 / scale[p:], 1.0)),
            phi=backend.phi,
            target=backend.target,
            theta=backend.theta,
            error=buffer(p),
            variance=buffer(p),
            plausible=filled(np.full(p, math.inf)),
            rule=rule,
            progress=record(**new_progress()),
        )
        self._observe = bind(observe, self._stream)
        self._started = False
        self._place(np.zeros(len(scale)), at_rest=False)

    @classmethod
    def from_model(cls, model: ARMAModel, p0: ArrayLike = 1.0, **options: Any) -> "Identifier":
        """Start from a known model, taking the sizes and structure from it.

        Parameters
        ----------
        model : ARMAModel
            The initial estimate.
        p0 : array_like
            How far the model is doubted, as in `Identifier`. With a scalar, the offset is doubted
            a million times more, so that a new load is not blamed on the dynamics.
        **options
            Other arguments of `Identifier`.
        """
        _checks.instance("model", model, ARMAModel)
        defaults: dict[str, Any] = {
            "order": model.order,
            "feedthrough": bool(model.G[0].any() or model.H[0].any()),
            "offset": bool(model.offset.any()),
            "n_disturbances": model.n_disturbances,
            "history": "unknown",
        }
        options = defaults | options
        if options["offset"] and _checks.weight("p0", p0).ndim == 0:
            shape = (options[key] for key in ("order", "feedthrough", "offset", "n_disturbances"))
            p0 = Regressor(model.n_inputs, model.n_outputs, *shape).spread(1, 1, 1e6) * p0
        return cls(model.n_inputs, model.n_outputs, p0=p0, theta0=model, **options)

    @property
    def estimator(self) -> Any:
        """The backend, which works on scaled signals."""
        return self._backend.estimator

    @property
    def model(self) -> ARMAModel:
        """The current estimate, in your units."""
        stream, p = self._stream, self.regressor.n_outputs
        theta = stream.theta.T * stream.gain[:, None] / -stream.gain[:p]
        offset = stream.center[:p] - stream.center @ theta
        offset += theta[-1] * self.regressor.offset
        return self.regressor.model(theta * np.sign(stream.gain)[:, None], offset)

    @property
    def error(self) -> Array:
        """The last one-step prediction error, shape (p,), in output units; NaN where dropped."""
        return self._stream.error.copy()

    @property
    def sample(self) -> str:
        """What became of the last sample: "learned", "held", "dropped" or "outlier"."""
        return SAMPLE_NAMES[self._stream.progress["sample"][0]]

    @property
    def learning(self) -> bool:
        """False between `freeze` and `resume`."""
        return bool(self._stream.progress["learning"][0])

    def freeze(self) -> None:
        """Stop changing the model. Samples still enter the history."""
        self._stream.progress["learning"] = 0

    def resume(self) -> None:
        """Learn again after `freeze`."""
        self._stream.progress["learning"] = 1

    def reset(self) -> None:
        """Go back to the initial estimate, covariance and history."""
        self._backend.reset()
        stream = self._stream
        stream.progress[...] = record(**new_progress())
        stream.error[:], stream.variance[:], stream.plausible[:] = 0.0, 0.0, math.inf
        self._started = False
        self._place(np.zeros(len(self._settings["scale"])), at_rest=False)

    def update(self, u: ArrayLike, y: ArrayLike, d: ArrayLike | None = None) -> None:
        """Learn from one sample.

        Parameters
        ----------
        u : array_like, shape (m,)
            The input u_k.
        y : array_like, shape (p,)
            The output y_k, measured with u_k applied. With NaN or infinity in it the sample is
            dropped: the model's prediction stands in for those channels, and nothing is learnt.
        d : array_like, shape (n_disturbances,), optional
            The measured disturbance d_k.
        """
        _checks.read_sample("y", y, self._stream.y)
        self._read_inputs("u", u, d)
        self._take_sample()

    def _read_inputs(self, name: str, u: ArrayLike, d: ArrayLike | None) -> None:
        v, count = self._stream.v, self.regressor.n_disturbances
        if d is None and not count:
            _checks.read_sample(name, u, v)
        elif d is None or not count:
            raise ValueError(
                f"d is {_checks.show(d)}, but n_disturbances is {count}; give one value per "
                "measured disturbance, as declared to Identifier"
            )
        else:
            _checks.read_sample(name, u, v[:-count])
            _checks.read_sample("d", d, v[-count:])

    def _take_sample(self) -> None:
        if not self._started:
            self._start()
        sample = self._observe()
        if sample == LEARNED:
            self._backend.learn()
        elif sample == BAD_INPUT:
            raise self._bad_input()

    def _bad_input(self) -> ValueError:
        name = "[u, d]" if self.regressor.n_disturbances else "u"
        return ValueError(f"{name} is {_checks.show(self._stream.v)}; give finite values")

    def _start(self) -> None:
        """Take the operating point and the history from the first whole sample."""
        stream, history = self._stream, self._settings["history"]
        first = np.r_[stream.y, stream.v]
        usable = np.abs(first) <= LARGEST_SAMPLE / 2 * self._settings["scale"]
        if not usable[len(stream.y) :].all():
            raise self._bad_input()
        if usable.all():
            self._started = True
            if history != "zero" or np.isnan(self._settings["center"]).any():
                self._place(first, at_rest=history != "zero")
                stream.progress["filled"] = 0
            stream.progress["unknown"] = self.regressor.order * (history == "unknown")
        elif history != "zero":
            stream.y[:] = math.nan

    def _place(self, first: Array, at_rest: bool) -> None:
        """Set the centres and the history, and express the initial estimate about them."""
        layout, stream, p = self.regressor, self._stream, self.regressor.n_outputs
        center = np.where(np.isnan(self._settings["center"]), first, self._settings["center"])
        rest = first if at_rest else center
        stream.center[:] = layout.spread(center[:p], center[p:], 0.0)
        stream.history[:] = layout.spread(rest[:p], rest[p:], 1.0)
        if self._settings["theta0"] is not None:
            theta = self._settings["theta0"] * np.sign(stream.gain)[:, None]
            if layout.offset:
                theta[-1] += stream.center @ theta - center[:p]
            stream.theta[...] = (theta / stream.gain[:, None] * -stream.gain[:p]).T

    def _state(self) -> State:
        return {
            "regressor": asdict(self.regressor),
            "settings": self._settings,
            "backend": self._backend.state(),
            "started": self._started,
            **snapshot(self._stream, _SAVED),
        }

    @classmethod
    def _from_state(cls, state: State) -> "Identifier":
        identifier = cls.__new__(cls)
        backend = backend_from_state(state["backend"])
        theta = backend.theta.copy()
        identifier._assemble(Regressor(**state["regressor"]), backend, state["settings"])
        backend.theta[...] = theta
        identifier._started = state["started"]
        restore(identifier._stream, _SAVED, state)
        return identifier


def _initial_theta(layout: Regressor, theta0: ARMAModel | ArrayLike | None) -> Array | None:
    if theta0 is None:
        return None
    if isinstance(theta0, ARMAModel):
        return layout.theta(theta0)
    shape, theta = (layout.size, layout.n_outputs), _checks.finite("theta0", theta0)
    if theta.shape == shape[::-1] or (theta.shape == shape[:1] and shape[1] == 1):
        theta = np.atleast_2d(theta).T
    if theta.shape not in (shape, ()):
        raise ValueError(f"theta0 has shape {theta.shape}; give {shape} or an ARMAModel")
    return np.broadcast_to(theta, shape).copy()
