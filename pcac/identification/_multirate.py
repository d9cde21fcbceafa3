"""The estimator behind `PCAC.auto`, as Python sees it."""

from dataclasses import dataclass

import numpy as np

from .. import checks
from .._core.auto.learning.candidate import Candidate, Scratch
from .._core.auto.learning.ladder import Ladder
from .._core.auto.learning.learner import Learner
from .._core.auto.learning.regression import DRAWS, OWN_LAGS, Regression, Workbench
from .._core.auto.learning.response import Response
from .._core.auto.learning.surprise import Surprise
from .._core.auto.learning.verdict import Evidence
from .._core.estimation.estimator import Fit
from .._jit import Array, buffer, filled, integers
from .model import ARMAModel
from .regressor import Regressor

_FEW_DRAWS = 4


@dataclass(frozen=True)
class Capacity:
    """How much the estimator can hold."""

    levels: int  # strides of 1 to 2^(levels - 1) samples
    rows: int  # kept of each level
    terms: int  # in one output's equation
    horizon: int  # of the step responses
    span: int = 0  # the rows for which it watches a response, if that is more than its order

    def __post_init__(self) -> None:
        for name, least, most in (
            ("levels", 1, 20),
            ("rows", 32, 4096),
            ("terms", 4, 4096),
            ("horizon", 8, 4096),
            ("span", 0, 4096),
        ):
            checks.real(
                name, checks.integer(name, getattr(self, name), 0), least, most, closed=True
            )


def _make_candidate(layout: Regressor, capacity: Capacity, channels: int) -> Candidate:
    m, p, size = layout.n_inputs, layout.n_outputs, (layout.order + 1) * channels
    chosen = np.zeros((p, capacity.terms), int)
    chosen[:, :OWN_LAGS] = np.arange(p)[:, None] + channels * np.arange(1, OWN_LAGS + 1)
    fit = Regression(
        gram=buffer(size * (size + 1) // 2),
        mean=buffer(size),
        chosen=filled(chosen.ravel(), np.int64),
        count=filled(np.full(p, OWN_LAGS), np.int64),
        coefficients=buffer(p, capacity.terms, DRAWS),
        variance=buffer(p),
        channels=channels,
    )
    response = Response(
        value=buffer(m, p, capacity.horizon),
        deviation=buffer(m, p, capacity.horizon),
        reach=buffer(p),
        rise=buffer(p),
        effect=buffer(m, p),
        error=buffer(m, p),
    )
    return Candidate(fit=fit, response=response, recent=buffer(size), next_output=p + 1)


def make_learner(layout: Regressor, capacity: Capacity) -> Learner:
    """Allocate a learner that has seen nothing."""
    p, channels = layout.n_outputs, layout.n_outputs + layout.n_inputs + layout.n_disturbances
    size, levels, terms = (layout.order + 1) * channels, capacity.levels, capacity.terms
    checks.memory(f"{channels} channels", 3 * size**2 + 32 * p * terms, "control fewer at once")
    at_once = DRAWS if capacity.span <= layout.order else _FEW_DRAWS  # a small one saves memory
    bench = Workbench(
        projected=buffer(terms, size),
        left=buffer(size),
        shared=buffer(size),
        inverse=buffer(terms, terms),
        factors=buffer(terms),
        taken=integers(size),
        floor=buffer(channels),
        gone=integers(p),
        draws=buffer(DRAWS),
        size=buffer(channels),
    )
    return Learner(
        ladder=Ladder(
            rows=buffer(levels, capacity.rows, channels),
            notes=buffer(levels, capacity.rows),
            count=integers(levels),
            sums=buffer(levels, channels),
            pending=integers(levels),
        ),
        models=tuple(_make_candidate(layout, capacity, channels) for _ in range(2)),
        scratch=Scratch(
            bench=bench, window=buffer(size), simulated=buffer(capacity.horizon, p, at_once)
        ),
        surprise=Surprise(usual=buffer(p)),
        evidence=Evidence(),
        order=layout.order,
        span=max(capacity.span, layout.order),
        asked=buffer(p),
        first_rows=integers(levels),
        sample=buffer(channels),
    )


class MultirateSelector:
    """Chooses the stride and the lags of a model. It has the attributes of `OrderSelector`."""

    def __init__(self, layout: Regressor, capacity: Capacity) -> None:
        self.layout, self.capacity, self.learner = layout, capacity, make_learner(layout, capacity)
        self.core = Fit(theta=buffer(layout.n_outputs, layout.size), learner=self.learner)
        self.reset()

    def reset(self) -> None:
        """Forget everything."""
        self.learner.overwrite(make_learner(self.layout, self.capacity))
        self.core.theta[...] = -np.eye(*self.core.theta.shape)  # each output stays where it is

    @property
    def in_use(self) -> Candidate:
        """The model in use."""
        return self.learner.models[self.learner.in_use]

    @property
    def stride(self) -> int:
        """The samples in one of its rows."""
        return 1 << self.in_use.level

    @property
    def theta(self) -> Array:
        """What predicts the next sample, shape (regressors, p): at a stride above 1, the last."""
        return self.core.theta.T.copy()

    @property
    def order(self) -> int:
        """How many samples the model looks back."""
        lags = np.flatnonzero(self.equations().any(axis=(0, 2)))
        return int(lags.max(initial=1)) * self.stride + self.stride // 2

    @property
    def noise(self) -> Array:
        """The RMS of its errors in predicting a row, shape (p,)."""
        return np.sqrt(self.in_use.fit.variance)

    @property
    def relearned(self) -> int:
        """How often a model fitted to newer samples has replaced the one in use."""
        return self.learner.relearned

    def equations(self) -> Array:
        """Return the coefficients by output, lag in rows, and channel of the ladder."""
        fit = self.in_use.fit
        dense = np.zeros((len(fit.count), len(fit.mean)))
        for a, (count, chosen) in enumerate(
            zip(fit.count, fit.chosen.reshape(len(dense), -1), strict=True)
        ):
            dense[a, chosen[:count]] = fit.coefficients[a, :count, 0]
        return dense.reshape(len(dense), self.layout.order + 1, -1)

    def model_of_rows(self, scale: Array) -> ARMAModel:
        """Return the model that is planned with, without its offset or any disturbance."""
        by_lag, p, m = self.equations().swapaxes(0, 1), self.layout.n_outputs, self.layout.n_inputs
        return ARMAModel(-by_lag[1:, :, :p], (by_lag / scale)[:, :, p : p + m])

    def model(self, scale: Array, center: Array) -> ARMAModel:
        """Return the model by sample, given the channels' scales and centres."""
        by_row, stride, p, m = (
            self.equations(),
            self.stride,
            self.layout.n_outputs,
            self.layout.n_inputs,
        )
        recent = self.in_use.recent.reshape(by_row.shape[1:])
        offset = (
            center[:p] + recent[0, :p] - np.sum(by_row * (recent + center / scale), axis=(1, 2))
        )
        order = self.layout.order if stride == 1 else self.order
        gains = np.zeros((order + 1, p, len(scale)))
        for lag in range(min(self.layout.order, order // stride) + 1):
            gains[lag * stride, :, :p] = by_row[:, lag, :p]
            # An input's mean over a row becomes one over the samples around that lag.
            around = np.maximum(lag * stride + np.arange(stride) - (stride - 1) // 2, 0)
            np.add.at(gains[:, :, p:], around, by_row[:, lag, p:] / scale[p:] / stride)
        return ARMAModel(-gains[1:, :, :p], gains[:, :, p : p + m], offset, gains[:, :, p + m :])
