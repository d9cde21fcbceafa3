"""The estimator behind `PCAC.auto`, as Python sees it."""

from dataclasses import dataclass, replace

import numpy as np

from .. import checks
from .._core.auto.learner import Learner
from .._core.auto.learning.candidate import Candidate, Scratch
from .._core.auto.learning.drift import Drift
from .._core.auto.learning.experiment import Experiment
from .._core.auto.learning.ladder import Ladder
from .._core.auto.learning.law import LAGS, Law
from .._core.auto.learning.regression import DRAWS, OWN_LAGS, Regression, Workbench, flattery
from .._core.auto.learning.response import Response
from .._core.auto.learning.surprise import Surprise
from .._core.auto.learning.verdict import Evidence
from .._core.auto.schedule.equation import NODES
from .._core.estimation.estimator import Fit
from .._jit import Array, buffer, filled, integers
from ._gain_schedule import by_entry, curves, make_schedule
from .model import ARMAModel
from .regressor import Regressor
from .schedule import Schedule
from .scheduled_model import ScheduledModel

_FEW_DRAWS = 4
_BOUNDLESS = 1e60  # a deviation this large comes from draws that have run away


@dataclass(frozen=True)
class Capacity:
    """How much the estimator can hold."""

    levels: int  # strides of 1 to 2^(levels - 1) samples
    rows: int  # kept of each level
    terms: int  # in one output's equation
    horizon: int  # of the step responses
    span: int = 0  # the rows for which it watches a response, if that is more than its order
    scheduled: bool = False  # whether it learns a gain schedule too

    def __post_init__(self) -> None:
        checks.instance("scheduled", self.scheduled, bool)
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
        doubted=filled(np.full(p, OWN_LAGS), np.int64),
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
    return Candidate(
        fit=fit,
        response=response,
        experiment=Experiment(),
        span=max(capacity.span, layout.order),
        recent=buffer(size),
        next_output=p + 1,
    )


def _make_law(m: int, channels: int) -> Law:
    size = (LAGS + 1) * channels + 1
    return Law(
        root=buffer(size - m, size),
        row=buffer(size),
        window=buffer(size - 1),
        alone=buffer(m),
        past=buffer(m),
        left=buffer(m),
        moves=buffer(m),
    )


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
        disturbances=layout.n_disturbances,
    )
    return Learner(
        ladder=Ladder(
            rows=buffer(levels, capacity.rows, channels),
            notes=buffer(levels, capacity.rows),
            count=integers(levels),
            sums=buffer(levels, channels),
            pending=integers(levels),
            moves=buffer(levels),
        ),
        law=_make_law(layout.n_inputs, channels),
        models=tuple(_make_candidate(layout, capacity, channels) for _ in range(2)),
        scratch=Scratch(
            bench=bench,
            window=buffer(size),
            errors=buffer(p),
            simulated=buffer(capacity.horizon, p, at_once),
        ),
        surprise=Surprise(usual=buffer(p)),
        evidence=Evidence(),
        drift=Drift(
            change=buffer(layout.n_inputs),
            variance=buffer(layout.n_inputs),
            smooth=buffer(layout.n_inputs + 1, p),
            scatter=buffer(p),
            means=buffer(layout.n_inputs + 1, p),
        ),
        schedule=make_schedule(p, layout.n_inputs, channels) if capacity.scheduled else None,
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
    def deviation(self) -> Array:
        """That of its step responses, shape (m, p, rows), with the drift since they were learnt."""
        response = self.in_use.response
        flattered = flattery.function(self.in_use.fit)  # type: ignore[attr-defined]
        drift = np.sqrt(self.learner.drift.variance)[:, None, None]
        deviation = np.hypot(flattered * response.deviation, drift * response.value)
        seen = response.deviation.any(axis=2, keepdims=True) & (self.in_use.fit.rows > 0)
        return np.where(seen & (deviation < _BOUNDLESS), deviation, np.inf)

    @property
    def relearned(self) -> int:
        """How often a model fitted to newer samples has replaced the one in use."""
        return self.learner.relearned

    def equations(self) -> Array:
        """Return the coefficients by output, lag in rows, and channel of the ladder."""
        fit, schedule = self.in_use.fit, self.learner.schedule
        if schedule is not None and schedule.active:
            return by_entry(schedule, len(fit.mean), [one.local for one in schedule.equations])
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

    def _by_sample(self, by_row: Array, outputs: int) -> Array:
        """Turn (..., lags in rows, channels) into lags in samples. The `outputs` come first."""
        stride = self.stride
        order = self.layout.order if stride == 1 else self.order
        spread = np.zeros((*by_row.shape[:-2], order + 1, by_row.shape[-1]))
        for lag in range(min(self.layout.order, order // stride) + 1):
            spread[..., lag * stride, :outputs] = by_row[..., lag, :outputs]
            # An input's mean over a row becomes one over the samples around that lag.
            for around in np.maximum(lag * stride + np.arange(stride) - (stride - 1) // 2, 0):
                spread[..., min(around, order), outputs:] += by_row[..., lag, outputs:] / stride
        return spread

    def _in_units(self, by_row: Array, constant: Array, scale: Array, center: Array) -> ARMAModel:
        """Return the model by sample of equations that give the outputs less their centres."""
        p, m = self.layout.n_outputs, self.layout.n_inputs
        gains = self._by_sample(by_row / scale, p).swapaxes(0, 1)
        offset = constant - np.sum(by_row * center / scale, axis=(1, 2))
        return ARMAModel(-gains[1:, :, :p], gains[:, :, p : p + m], offset, gains[:, :, p + m :])

    def model(self, scale: Array, center: Array) -> ARMAModel:
        """Return the model by sample, given the channels' scales and centres."""
        by_row, p = self.equations(), self.layout.n_outputs
        recent = self.in_use.recent.reshape(by_row.shape[1:])
        constant = center[:p] + recent[0, :p] - np.sum(by_row * recent, axis=(1, 2))
        return self._in_units(by_row, constant, scale, center)

    def scheduled_model(self, scale: Array, center: Array) -> ScheduledModel | None:
        """Return the schedule in the same way, if it is in use."""
        schedule, window = self.learner.schedule, len(self.in_use.recent)
        if schedule is None or not schedule.active:
            return None
        p, m, equations = self.layout.n_outputs, self.layout.n_inputs, schedule.equations
        constant = center[:p] - [one.theta @ one.recent for one in equations]
        linear = by_entry(schedule, window, [one.theta for one in equations])
        base = self._in_units(linear, constant, scale, center)
        ends = np.c_[schedule.ranges.low, schedule.ranges.high] * scale[:, None] + center[:, None]
        ends[:, 1] = np.maximum(ends[:, 1], ends[:, 0] + 1e-9 * (scale + np.abs(center)))
        y, u, d = np.split(ends, [p, p + m])
        plain = replace(self.layout, order=base.order)
        gains, constants, shapes = curves(schedule, window)
        parts = [
            plain.theta(self._in_units(gains[node], constants[node], scale, center))
            for node in np.ndindex(constants.shape[:2])
        ]
        parts.append(self._by_sample(shapes, 0).transpose(2, 3, 0, 1).reshape(-1, p))
        layout = replace(plain, schedule=Schedule(y, u, d if len(d) else None, NODES))
        return ScheduledModel(layout, np.vstack([plain.theta(base), *parts]))
