"""Online identification of an ARMA model."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from .._core.features import linearize_features
from .._core.identify import identify
from .._core.stream import Stream
from .._jit import Array, bind, buffer, in_python
from .._stored import Stored
from ..estimation.forgetting import Scheme
from ..estimation.recursive import Estimator
from ._backends import USUAL_P0, Backend, make_backend
from ._workspace import HISTORIES, SAMPLE_NAMES, Settings, make_stream, restore_stream
from .features import FeatureRegressor, FeatureUpdate, Function, with_features
from .model import ARMAModel
from .regressor import Regressor
from .schedule import Schedule
from .scheduled_model import ScheduledModel

__all__ = ["Identifier"]


@dataclass(frozen=True)
class Parts:
    """What an identifier is made of, for the controller that steps it."""

    layout: Regressor
    settings: Settings
    backend: Backend
    stream: Stream

    def restore(self, estimate: Stored, history: Stored) -> None:
        """Take the estimate and the history from a checkpoint."""
        self.backend.restore(estimate)
        restore_stream(self.stream, self.layout, history)


def read_disturbance(d: ArrayLike | None, out: Array) -> None:
    """Copy the measured disturbances into `out`, which has room for as many as were declared."""
    if (d is None) == bool(len(out)):
        raise ValueError(
            f"d is {checks.show(d)}, but n_disturbances is {len(out)}; give one value per "
            "measured disturbance, as declared"
        )
    if d is not None:
        checks.read_sample("d", d, out)


def unusable_input(name: str, u: Array, d: Array) -> ValueError:
    """Return the error for an input or a disturbance that a kernel has refused."""
    name = f"[{name}, d]" if len(d) else name
    return ValueError(f"{name} is {checks.show(np.r_[u, d])}; give finite values")


class Identifier:
    """Fit an `ARMAModel` to a stream of samples. The defaults are the paper's algorithm.

    Parameters
    ----------
    n_inputs, n_outputs, order : int
        m, p and the model's order n.
    backend : {"matrix", "column", "vec", "sqrt", "els", "select"} or Estimator
        The recursion. "els" is extended least squares, which also fits the noise. Your own
        estimator is an object, or a class called with ``(regressors, p)`` and, if it takes one, a
        `p0` that you give. It brings its own forgetting, as does "select" (`OrderSelector`).
    p0 : array_like
        Initial covariance of the scaled coefficients: a scalar, a diagonal or a matrix over the
        regressors. "column" also takes a stack of p matrices. "vec" also takes the paper's full
        matrix over ``vec([F_1 .. G_n])``, in which the output index runs fastest. A 0 on its
        diagonal marks a coefficient as known.
    theta0 : ARMAModel, ScheduledModel or array_like, optional
        Initial estimate in your units: a model, or theta as `Regressor` lays it out, or its
        transpose.
    forgetting : float, scheme, "rms-ratio", "f-test" or callable, optional
        As in `MatrixRLS`. A float is a constant factor.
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
    schedule : Schedule, optional
        Fit a `ScheduledModel`, which always has an offset. A controller plans on it as it is at
        the present operating point. A `p0` that is not a scalar covers its whole regressor.
    features : callable, optional
        A regressor of your own, such as `Polynomial`. ``f(y, u)`` gets the `order` outputs and
        inputs before a sample, in your units, each (order, channels) with the oldest first; any
        disturbances are the last columns of `u`. It returns a vector, to which `offset` adds a 1.
        The model is ``y_k = y_center + f @ theta``, without feedthrough, and a controller plans on
        its linearisation at the newest samples. It cannot be saved, or turned into C.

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
        p0: ArrayLike = USUAL_P0,
        theta0: ARMAModel | ScheduledModel | ArrayLike | None = None,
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
        schedule: Schedule | None = None,
        features: Function | None = None,
    ) -> None:
        offset = True if schedule is not None else offset
        sizes = n_inputs, n_outputs, order
        layout = Regressor(*sizes, feedthrough, offset, n_disturbances, schedule)
        recursion = isinstance(backend, str) and backend != "select"
        if schedule is not None and recursion and checks.finite("p0", p0).ndim == 0:
            p0 = _shares(layout) * p0
        channels = {"y": n_outputs, "u": n_inputs, "d": n_disturbances}
        scales = {"y": y_scale, "u": u_scale, "d": d_scale}
        centers = {"y": y_center, "u": u_center, "d": d_center}
        scale, center = [], []
        for name, size in channels.items():
            given = checks.weight(f"{name}_scale", scales[name])
            scale.append(checks.per_channel(f"{name}_scale", given, size))
            if centers[name] is None:  # NaN: to be taken from the first sample
                center.append(np.full(size, math.nan if offset and features is None else 0.0))
            else:
                given = checks.finite(f"{name}_center", centers[name])
                center.append(checks.per_channel(f"{name}_center", given, size))
        if features is not None:
            if schedule is not None or (isinstance(backend, str) and not recursion):
                raise ValueError('features cannot go with a schedule or "select"; leave one out')
            layout = with_features(layout, features, np.concatenate(center))
        engine = make_backend(backend, layout, p0, theta0 is not None, forgetting)
        if history is None:
            history = "unknown" if np.concatenate(center).any() else "zero"
        if outlier_threshold is not None:
            outlier_threshold = checks.real("outlier_threshold", outlier_threshold, 1)
        settings = Settings(
            _initial_theta(layout, theta0),
            np.concatenate(scale),
            np.concatenate(center),
            checks.choice("history", history, HISTORIES),
            outlier_threshold,
            checks.integer("max_outliers", max_outliers),
            bool(learn_through_gaps),
        )
        self.regressor, self._stream = layout, make_stream(layout, settings, engine.fit.theta)
        self.core = Parts(layout, settings, engine, self._stream)
        self._y, self._u, self._d = buffer(n_outputs), buffer(n_inputs), buffer(n_disturbances)
        self._features = None
        if isinstance(layout, FeatureRegressor):
            self._features = FeatureUpdate(layout, self._stream, engine.fit, engine.stand_ins)
            engine.stand_ins = {"estimate": self._features}
        self._identify = self._connect()

    def _connect(self) -> Callable[..., bool]:
        """Return what `update` calls."""
        backend = self.core.backend
        return bind(identify, self._stream, backend.fit, **backend.stand_ins)

    def __repr__(self) -> str:
        layout, kind = self.regressor, type(self.estimator).__name__
        kind = kind if self.core.backend.fit.noise is None else "extended least squares"
        sizes = f"order {layout.order}, {layout.n_inputs} in, {layout.n_outputs} out"
        return f"<Identifier: {sizes}, {kind}{'' if self.learning else ', frozen'}>"

    @classmethod
    def from_model(
        cls, model: ARMAModel | ScheduledModel, p0: ArrayLike = 1.0, **options: Any
    ) -> Identifier:
        """Start from a known model, taking the sizes and structure from it.

        Parameters
        ----------
        model : ARMAModel or ScheduledModel
            The initial estimate.
        p0 : array_like
            How far the model is doubted, as in `Identifier`. With a scalar, the offset is doubted
            a million times more, so that a new load is not blamed on the dynamics.
        **options
            Other arguments of `Identifier`.
        """
        if isinstance(model, ScheduledModel):
            layout = model.regressor
        else:
            checks.instance("model", model, ARMAModel)
            structure = bool(model.G[0].any() or model.H[0].any()), bool(model.offset.any())
            sizes = model.n_inputs, model.n_outputs, model.order
            layout = Regressor(*sizes, *structure, model.n_disturbances)
        names = ("order", "feedthrough", "offset", "n_disturbances", "schedule")
        options = {name: getattr(layout, name) for name in names} | {"history": "unknown"} | options
        options["offset"] = options["offset"] or options["schedule"] is not None
        if options["offset"] and checks.finite("p0", p0).ndim == 0:
            layout = replace(layout, **{name: options[name] for name in names})
            shares = _shares(layout)
            shares[layout.linear.size - 1] = 1e6
            p0 = shares * p0
        return cls(model.n_inputs, model.n_outputs, p0=p0, theta0=model, **options)

    @property
    def estimator(self) -> Any:
        """The backend, which works on scaled signals."""
        return self.core.backend.estimator

    @property
    def model(self) -> ARMAModel:
        """The current estimate, in your units; with a schedule or features, at the last sample."""
        stream, layout = self._stream, self.regressor
        p, m = layout.n_outputs, layout.n_inputs
        if stream.features is not None:
            in_python(linearize_features)(stream.features, self.core.backend.fit.theta)
            return layout.linear.model(self._theta(layout.linear, stream.features.local))
        if layout.schedule is None:
            theta = self._theta()
            signed = theta * np.sign(stream.gain)[:, None]
            return layout.model(
                theta, None if layout.offset else stream.center[:p] - stream.center @ signed
            )
        v = stream.history[layout.order * p :][: len(stream.v)]
        return ScheduledModel(layout, self._theta()).at(stream.history[:p], v[:m], v[m:])

    @property
    def scheduled_model(self) -> ScheduledModel | None:
        """The current estimate with its schedule, in your units; None if it has none."""
        if self.regressor.schedule is None:
            return None
        return ScheduledModel(self.regressor, self._theta())

    def _theta(self, layout: Regressor | None = None, scaled: Array | None = None) -> Array:
        """Undo the scaling and the centring, by default of the estimate."""
        stream, layout = self._stream, layout or self.regressor
        size, scaled = layout.linear.size, self.core.backend.fit.theta if scaled is None else scaled
        p, gain = layout.n_outputs, stream.gain[layout.sources, None]
        theta = scaled.T * gain / -stream.gain[:p]
        if layout.offset:
            copies = np.count_nonzero(layout.sources == 0)
            blocks = theta[: copies * size].reshape(copies, size, p)
            theta[size - 1 : copies * size : size] -= stream.center @ blocks
            theta[size - 1] += stream.center[:p]
        return theta * np.sign(gain)

    @property
    def error(self) -> Array:
        """The last one-step prediction error, shape (p,), in output units; NaN where dropped."""
        return self._stream.error.copy()

    @property
    def sample(self) -> str:
        """What became of the last sample: "learned", "held", "dropped" or "outlier"."""
        return SAMPLE_NAMES[self._stream.sample]

    @property
    def learning(self) -> bool:
        """False between `freeze` and `resume`."""
        return self._stream.learning

    def freeze(self) -> None:
        """Stop changing the model. Samples still enter the history."""
        self._stream.learning = False

    def resume(self) -> None:
        """Learn again after `freeze`."""
        self._stream.learning = True

    def reset(self) -> None:
        """Go back to the initial estimate, covariance and history."""
        backend = self.core.backend
        backend.reset()
        self._stream.overwrite(make_stream(self.regressor, self.core.settings, backend.fit.theta))
        if self._features is not None:
            self._features.refresh()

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
        checks.read_sample("y", y, self._y)
        checks.read_sample("u", u, self._u)
        read_disturbance(d, self._d)
        if not self._identify(self._y, self._u, self._d):
            raise unusable_input("u", self._u, self._d)


def _shares(layout: Regressor) -> Array:
    """Return each coefficient's initial covariance, over a scalar `p0`."""
    shares = np.full(layout.size, layout.schedule.prior if layout.schedule else 1.0)
    shares[: layout.linear.size] = 1.0
    return shares


def _initial_theta(layout: Regressor, theta0: Any) -> Array | None:
    if theta0 is None:
        return None
    if isinstance(layout, FeatureRegressor) and isinstance(theta0, ARMAModel | ScheduledModel):
        raise ValueError(f"theta0 is {theta0}; with features, give an array of their coefficients")
    if isinstance(theta0, ScheduledModel):
        ours, theirs = ([one.lags, *one.variables[:2]] for one in (layout, theta0.regressor))
        same = map(np.array_equal, ours, theirs)
        if not all(same) or theta0.n_outputs != layout.n_outputs:
            raise ValueError(
                f"theta0 is {theta0}, with another order or schedule; use Identifier.from_model, "
                "and leave those as they are"
            )
        return theta0.theta.copy()
    if isinstance(theta0, ARMAModel):
        return layout.theta(theta0)
    shape, theta = (layout.size, layout.n_outputs), checks.finite("theta0", theta0)
    if theta.shape == shape[::-1] or (theta.shape == shape[:1] and shape[1] == 1):
        theta = np.atleast_2d(theta).T
    if theta.shape not in (shape, ()):
        raise ValueError(f"theta0 has shape {theta.shape}; give {shape} or an ARMAModel")
    return np.broadcast_to(theta, shape).copy()
