"""The estimator behind `PCAC.auto`, as Python sees it."""

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from .._core.estimation.estimator import Fit
from .._jit import Array, buffer, in_python
from .._stored import Stored
from ..files import State
from ..identification._backends import Backend
from ..identification.identifier import Identifier
from ..identification.model import ARMAModel
from ..identification.regressor import Regressor
from ..identification.schedule import Schedule
from ..identification.scheduled_model import ScheduledModel
from .estimator import Estimator
from .identify._stored import restore_learner, store_learner
from .identify._workspace import Capacity, make_learner
from .identify.candidate import Candidate
from .identify.regression import selection_bias
from .scheduling._workspace import by_entry, curves, make_schedule, restore_schedule, store_schedule
from .scheduling.equation import NODES

_BOUNDLESS = 1e60  # a deviation this large comes from draws that have run away


class MultirateSelector:
    """Chooses the stride and the lags of a model. It has the attributes of `OrderSelector`."""

    def __init__(self, layout: Regressor, capacity: Capacity) -> None:
        self.layout, self.capacity = layout, capacity
        self.state = self._fresh_state()
        self.learner, self.core = (
            self.state.learner,
            Fit(theta=buffer(layout.n_outputs, layout.size)),
        )
        self.reset()

    def _fresh_state(self) -> Estimator:
        learner, p, m = (
            make_learner(self.layout, self.capacity),
            self.layout.n_outputs,
            self.layout.n_inputs,
        )
        schedule = make_schedule(p, m, len(learner.sample)) if self.capacity.scheduled else None
        return Estimator(learner=learner, schedule=schedule)

    def reset(self) -> None:
        """Forget everything."""
        self.state.overwrite(self._fresh_state())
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
        bias = in_python(selection_bias)(self.in_use.fit)
        drift = np.sqrt(self.learner.drift.variance)[:, None, None]
        deviation = np.hypot(bias * response.deviation, drift * response.value)
        seen = response.deviation.any(axis=2, keepdims=True) & (self.in_use.fit.rows > 0)
        return np.where(seen & (deviation < _BOUNDLESS), deviation, np.inf)

    @property
    def relearned(self) -> int:
        """How often a model fitted to newer samples has replaced the one in use."""
        return self.learner.relearned

    def equations(self) -> Array:
        """Return the coefficients by output, lag in rows, and channel of the decimator."""
        fit, schedule = self.in_use.fit, self.state.schedule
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
        schedule, window = self.state.schedule, len(self.in_use.recent)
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


class MultirateBackend(Backend):
    """Holds a `MultirateSelector` for an identifier."""

    def __init__(self, layout: Regressor, capacity: Capacity) -> None:
        self.estimator = MultirateSelector(layout, capacity)
        self.fit, self.stand_ins = self.estimator.core, {}

    def reset(self) -> None:
        """Forget everything."""
        self.estimator.reset()

    def arguments(self) -> State:
        """Return its kind and its capacity."""
        capacity = asdict(self.estimator.capacity)
        return {"backend": "multirate", "forgetting": None, "capacity": capacity}

    def store(self) -> State:
        """Return what it has learnt."""
        learner, schedule = self.estimator.learner, self.estimator.state.schedule
        curves = schedule and store_schedule(schedule, len(learner.scratch.window))
        return {"theta": self.fit.theta.T, **store_learner(learner), "schedule": curves}

    def restore(self, stored: Stored) -> None:
        """Undo `store`."""
        learner, schedule = self.estimator.learner, self.estimator.state.schedule
        stored.fill("theta", self.fit.theta.T)
        restore_learner(learner, stored)
        if schedule is not None:
            restore_schedule(schedule, len(learner.scratch.window), stored.table("schedule"))


class AutoIdentifier(Identifier):
    """An identifier with that backend, whose model is of rows and not of samples."""

    def _connect(self) -> Callable[..., bool]:
        return _refuse_update

    def _units(self) -> tuple[Array, Array]:
        """Return the scales and the centres of the channels ``[y, u, d]``."""
        scale, layout = self.core.settings.scale, self.regressor
        return scale, self._stream.center[(layout.order - 1) * layout.n_outputs :][: len(scale)]

    @property
    def model(self) -> ARMAModel:
        """The current estimate, in your units; with a schedule, at the last sample."""
        return self.estimator.model(*self._units())

    @property
    def scheduled_model(self) -> ScheduledModel | None:
        """The current estimate with its schedule, in your units; None if it has none."""
        return self.estimator.scheduled_model(*self._units())


def _refuse_update(*_: Any) -> bool:
    raise TypeError(
        "this identifier is that of PCAC.auto, which decides what counts as an experiment; give "
        "the samples to the controller's learn or step"
    )
