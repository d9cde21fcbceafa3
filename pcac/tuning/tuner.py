"""The state of the tuner behind `PCAC.auto`, and what it tells the user."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import checks
from .._core.auto.learning.drift import STALE
from .._core.auto.tuning import supervisor
from .._core.auto.tuning.demand import Demand
from .._core.auto.tuning.feedback import Feedback
from .._core.auto.tuning.margin import Margin, offset_rate
from .._core.auto.tuning.oscillation import Swings
from .._core.auto.tuning.phases import PROBING, Phases
from .._core.auto.tuning.pricing import SLACK_OVER_Q, Pricing
from .._core.auto.tuning.probe import Prober
from .._core.auto.tuning.ramp import CHANGES, SPANS, Ramp
from .._core.auto.tuning.readiness import Readiness, judge_readiness
from .._core.auto.tuning.recheck import Recheck
from .._core.auto.tuning.trust import Trust
from .._core.auto.tuning.watching import Watch
from .._core.step import Controller
from .._jit import Array, bind, buffer, filled, integers
from .._observer import make_loop, make_observer
from .._stored import Stored
from ..files import State
from ..identification.identifier import Identifier
from ..margins import OPEN_LOOP, Held, Margins, allow_for, find_margins, holding
from ..mpc.cost import Cost
from ..mpc.limits import soft_rows
from ..mpc.mpc import MPC
from ._stored import restore_tuner, store_tuner
from .design import Settings
from .readiness import read_signs

__all__ = ["Tuning"]

PHASES = ("probing", "learning", "tracking")
_PATIENCE = 4096  # samples: twice the slowest response that is looked for
_FIRST_SMOOTHING = 0.8  # for the one plan before the first design


@dataclass(frozen=True, eq=False)
class Tuning:
    """What `PCAC.auto` has chosen so far.

    Attributes
    ----------
    phase : str
        "probing" in open loop, "learning" in closed loop with a probe, or "tracking".
    order, max_order, horizon : int
        How many samples the model looks back, the most that it could, and how many are predicted.
    u_scale, u_center : ndarray, shape (m,)
        Half of each input's range, and the first input.
    y_scale, y_center : ndarray, shape (p,)
        The error that costs as much as a move of `u_scale`, and the first output.
    noise : ndarray, shape (p,)
        The RMS of the errors in predicting one row, in output units.
    cost : Cost
        The weights in force.
    relearned : int
        How often a newer model has replaced the one in use.
    warnings : tuple of str
        As in `StepInfo`.
    stride : int
        The samples in a row: the model is of their means, and a plan is made once for each.
    response, response_deviation : ndarray, shape (rows, p, m)
        The model's response to a unit step on each input, and its standard deviation. That covers
        the choice of lags, grows while nothing is learnt, and is infinite for an untried input.
    importance : ndarray, shape (p,)
        Of each output, over the largest; 0 for one that has no set point.
    """

    phase: str
    order: int
    max_order: int
    horizon: int
    u_scale: Array
    u_center: Array
    y_scale: Array
    y_center: Array
    noise: Array
    cost: Cost
    relearned: int
    warnings: tuple[str, ...]
    stride: int = 1
    response: Array | None = None
    response_deviation: Array | None = None
    importance: Any = 1.0


class Tuner:
    """Owns the kernels' `state`, for an identifier and an MPC that `design` made."""

    def __init__(self, settings: Settings, identifier: Identifier, mpc: MPC) -> None:
        self.settings, self._estimator, self._mpc = settings, identifier.estimator, mpc
        m, p = identifier.regressor.n_inputs, identifier.regressor.n_outputs
        self._scale = identifier.core.settings.scale
        self._half = self._scale[p : p + m]
        self._importance = checks.per_channel("importance", settings.importance, p)
        self._tolerance = checks.per_channel("tolerance", settings.tolerance, p)
        self._signs = read_signs(settings.signs, p, m)
        self.most_probe = checks.per_channel("test_size", settings.test_size, m)
        self.state = self.fresh_state()

    def fresh_state(self) -> supervisor.Tuner:
        """Return the state of a tuner that has seen nothing."""
        half, importance, settings = self._half, self._importance, self.settings
        m, p, knob = len(half), len(importance), 2 * settings.aggressiveness - 1
        return supervisor.Tuner(
            demand=Demand(
                importance=filled(importance / (importance.max() or 1.0)),
                tolerance=filled(self._tolerance),
                tolerant=bool(self._tolerance.any()),
                goal=buffer(p),
                span=buffer(p),
                farthest=buffer(p),
                motion=buffer(p),
                scale=buffer(p),
                least_scale=buffer(p),
            ),
            pricing=Pricing(
                gain=100.0**knob,
                pull=settings.pull,
                half=filled(half),
                Q=buffer(p),
                R=filled(half**-2),
                R_u=buffer(m),
                overlap=buffer(m, m),
            ),
            feedback=self._fresh_feedback(),
            trust=Trust(tested=buffer(m), sighted=buffer(m), squares=buffer(m)),
            prober=Prober(
                boldness=2.0**knob,
                allowed=bool(self.most_probe.any()),
                patience=2 * settings.settling_time if settings.settling_time else _PATIENCE,
                sign=buffer(m),
                part=integers(m),
                length=integers(m),
                began=integers(m),
                ends=integers(m),
                record=buffer(p),
            ),
            phases=Phases(),
            recheck=Recheck(error=buffer(p)),
            readiness=Readiness(signs=filled(self._signs)),
            watch=Watch(signal=buffer(m), seen=buffer(m)),
            ramps=tuple(
                Ramp(values=buffer(SPANS, CHANGES + 1), steady=filled(np.full(SPANS, -CHANGES)))
                for _ in range(p)
            ),
            noted=buffer(p),
            trim=buffer(p),
        )

    def _fresh_feedback(self) -> Feedback:
        n, m, p = self._estimator.layout.order, len(self._half), len(self._importance)
        size, schedule = len(self._estimator.in_use.recent), self._estimator.learner.schedule
        size += sum(len(equation.row) for equation in schedule.equations) if schedule else 0
        return Feedback(
            bound=self.settings.peak_sensitivity,
            observer=make_observer(n, p, _FIRST_SMOOTHING),
            margin=Margin(loop=make_loop(n, m, p)),
            swings=tuple(Swings() for _ in range(p)),
            steady=buffer(size),
            explained=buffer(size),
        )

    def cost(self) -> Cost:
        """Return the weights that the tuner has chosen."""
        Q, R = self.state.pricing.Q, self.state.pricing.R
        rows = soft_rows(self._mpc.limits, len(Q))[0]
        size = np.maximum(rows**2 @ (1 / np.where(Q > 0, Q, 1.0)), 1e-290)
        slack, tracking = (
            SLACK_OVER_Q / size if len(rows) else None,
            Q * self.state.demand.importance,
        )
        return Cost(
            tracking, None, R, self.state.pricing.R_u, slack, u_target=self.settings.u_target
        )

    def tuning(self, core: Controller, warnings: tuple[str, ...]) -> Tuning:
        """Return the choices so far."""
        estimator, state = self._estimator, self.state
        stride, response = estimator.stride, estimator.in_use.response
        return Tuning(
            PHASES[state.phases.phase],
            estimator.order,
            estimator.layout.order * stride + stride // 2,
            self._mpc.horizon * stride,
            self._half.copy(),
            core.actuator.first.copy(),
            np.where(state.pricing.Q > 0, state.pricing.Q, np.inf) ** -0.5,
            core.stream.center[: len(self._importance)].copy(),
            estimator.noise,
            self._mpc.cost,
            estimator.relearned,
            warnings,
            stride,
            response.value.T / self._half,
            estimator.deviation.T / self._half,
            state.demand.importance.copy(),
        )

    def margins(self, held: Held) -> Margins:
        """Return those of the loop on the model in use, less the drift if that is stale."""
        state, estimator = self.state, self._estimator
        if state.phases.phase == PROBING:
            return OPEN_LOOP
        unit = np.r_[np.where(state.demand.scale > 0, state.demand.scale, 1.0), self._half]
        smoothing = state.feedback.observer.smoothing
        rate = offset_rate.function(smoothing)  # type: ignore[attr-defined]
        model, settings = estimator.model_of_rows(self._scale), self._mpc.core.in_force()
        found = find_margins(
            model, holding(settings, held), unit, smoothing, rate, estimator.stride
        )
        drift = estimator.learner.drift.largest
        return allow_for(found, 1 + math.sqrt(drift)) if drift > STALE else found

    def store(self) -> State:
        """Return what the tuner has found."""
        return store_tuner(self.state)

    def restore(self, stored: Stored) -> None:
        """Undo `store`."""
        restore_tuner(self.state, stored)
        if not stored.has("readiness"):  # an earlier format, whose model has yet to be judged
            state = self.state
            bind(judge_readiness, state.readiness, self._estimator.learner, state.demand)(
                state.pricing.Q
            )
