"""`PCAC.auto` behind `PCAC`: a plain engine, with auto's state and step."""

import math
from collections.abc import Callable
from dataclasses import asdict

import numpy as np
from numpy.typing import ArrayLike

from .._checkpoint import build_identifier
from .._engine import Arguments, Engine
from .._jit import bind, in_python
from .._stored import Stored
from ..files import State
from ..identification.identifier import Identifier
from ..identification.regressor import Regressor
from ..margins import OPEN_LOOP, Held, Margins, allow_for, find_margins, holding
from ..mpc.cost import Cost
from ..mpc.limits import soft_rows
from ._backend import AutoIdentifier, MultirateBackend
from ._reports import PHASES, Tuning, describe_readiness
from ._settings import Settings
from ._stored import restore_auto, store_auto
from ._workspace import make_auto
from .design.margin import offset_rate
from .design.weighting import SLACK_OVER_Q
from .identify._workspace import Capacity
from .identify.drift import STALE
from .modes import PROBING
from .monitor.validation import judge_readiness
from .step import replay_auto, step


class AutoEngine(Engine):
    """Its `auto` is built on the `core`, for an identifier and an MPC that `design` made."""

    by_hand = False

    def __init__(self, given: Arguments, u0: ArrayLike | None, chosen: Settings) -> None:
        self.chosen, self._selector = chosen, given.identifier.estimator
        self._owns_cost = True
        super().__init__(given, u0)

    def _begin(self) -> None:
        super()._begin()
        _, m, p, _ = self.given.sizes
        half = self.given.identifier.core.settings.scale[p : p + m]
        self.auto = make_auto(self.core, self._selector.state, self.chosen, half)
        self._own_cost(self._owns_cost)

    def _own_cost(self, owned: bool) -> None:
        """Choose the weights, or leave them as the user has assigned them."""
        self._owns_cost = self.auto.weighting.owned = owned
        self.shared.chosen_cost = self._cost if owned else None

    def _connect(self) -> None:
        self.step = bind(step, self.auto, **self.stand_ins)

    def replayer(self) -> Callable[..., None]:
        """Return what takes in a sample of a log."""
        return bind(replay_auto, self.auto)

    def _adopt_settings(self) -> None:
        super()._adopt_settings()
        self._own_cost(self.shared.chosen_cost is not None)

    def _cost(self) -> Cost:
        """Return the weights that it has chosen."""
        weighting = self.auto.weighting
        Q, rows = weighting.Q, soft_rows(self.given.mpc.limits, len(weighting.Q))[0]
        size = np.maximum(rows**2 @ (1 / np.where(Q > 0, Q, 1.0)), 1e-290)
        slack, tracking = (
            SLACK_OVER_Q / size if len(rows) else None,
            Q * self.auto.demand.importance,
        )
        return Cost(
            tracking, None, weighting.R, weighting.R_u, slack, u_target=self.chosen.u_target
        )

    @property
    def phase(self) -> str:
        """The name of its mode, for users."""
        return PHASES[self.auto.modes.mode]

    @property
    def readiness(self) -> str:
        """One sentence on whether it may take over."""
        return describe_readiness(self.auto, self.auto.conditions.known_excitation)

    def tuning(self, warnings: tuple[str, ...]) -> Tuning:
        """Return the choices so far."""
        selector, Q, half = self._selector, self.auto.weighting.Q, self.auto.weighting.half
        stride, mpc = selector.stride, self.given.mpc
        return Tuning(
            self.phase,
            selector.order,
            selector.layout.order * stride + stride // 2,
            mpc.horizon * stride,
            half.copy(),
            self.core.actuator.first.copy(),
            np.where(Q > 0, Q, np.inf) ** -0.5,
            self.core.stream.center[: len(Q)].copy(),
            selector.noise,
            mpc.cost,
            selector.relearned,
            warnings,
            stride,
            selector.in_use.response.value.T / half,
            selector.deviation.T / half,
            self.auto.demand.importance.copy(),
        )

    def margins(self, held: Held) -> Margins:
        """Return those of the loop on the model in use, less the drift if that is stale."""
        auto, selector = self.auto, self._selector
        if auto.modes.mode == PROBING:
            return OPEN_LOOP
        unit = np.r_[np.where(auto.demand.scale > 0, auto.demand.scale, 1.0), auto.weighting.half]
        smoothing, settings = (
            auto.feedback.observer.smoothing,
            holding(self.shared.in_force(), held),
        )
        model = selector.model_of_rows(self.given.identifier.core.settings.scale)
        rate = in_python(offset_rate)(smoothing)
        found = find_margins(model, settings, unit, smoothing, rate, selector.stride)
        drift = selector.learner.drift.largest
        return allow_for(found, 1 + math.sqrt(drift)) if drift > STALE else found

    def store(self) -> State:
        """Return the whole state."""
        state = super().store()
        state["settings"]["auto"], state["auto"] = asdict(self.chosen), {}
        store_auto(self.auto, state)
        return state

    def restore(self, stored: Stored) -> None:
        """Undo what `store` has kept beside the arguments."""
        auto = self.auto
        restore_auto(auto, stored)
        if not stored.table("auto").has("readiness"):  # an earlier format: it is yet to be judged
            judge = bind(judge_readiness, auto.validation, auto.estimator, auto.demand)
            judge(auto.weighting.Q, auto.shadow)
        self._own_cost(auto.weighting.owned)
        super().restore(stored)


def read_identifier(stored: Stored) -> Identifier:
    """Build that of a checkpoint of `PCAC.auto`."""
    settings = stored.table("settings").table("identifier")

    def backend(layout: Regressor) -> MultirateBackend:
        size = (layout.order + 1) * (layout.n_outputs + layout.n_inputs + layout.n_disturbances)
        # The array is really there, so a size that agrees with it is safe to allocate.
        stored.table("estimate").tables("models", 2)[0].array("sums_of_products", (size, size))
        return MultirateBackend(layout, Capacity(**settings.table("capacity").values))

    return build_identifier(stored, AutoIdentifier, backend)
