"""A plain controller behind `PCAC`: it owns the state, and binds the step to it."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from . import _checkpoint, checks
from ._assembly import assemble, first_input, follow, keep_dwelling
from ._core.estimation.dead_zone import DeadZone
from ._core.step import replay, step
from ._jit import bind, buffer
from ._observer import make_observer
from ._stored import Stored
from .excitation import Probe
from .files import State
from .identification.identifier import Identifier
from .margins import Held, Margins, find_margins, holding
from .mpc._blueprint import Blueprint, Sizes, check_periods
from .mpc._workspace import Workspace
from .mpc.mpc import MPC
from .sensors import Sensors, per_output


@dataclass(frozen=True)
class Arguments:
    """Those of `PCAC`, once they have been checked."""

    identifier: Identifier
    mpc: MPC
    probe: Probe
    sensors: Sensors
    integral_gain: float = 0.0
    smoothing: float = 0.0
    safeguards: bool = True

    @property
    def sizes(self) -> Sizes:
        """The order, and the numbers of channels."""
        layout = self.identifier.regressor
        return Sizes(layout.order, layout.n_inputs, layout.n_outputs, layout.n_disturbances)


class Engine:
    """Its `core` is the state, and `step` the compiled step on that."""

    by_hand: ClassVar[bool] = True  # whether the user has chosen the scales and the horizon

    def __init__(self, given: Arguments, u0: ArrayLike | None) -> None:
        self.given, self.shared, self.settings = given, given.mpc.core, given.mpc.core.settings
        _, m, p, _ = given.sizes
        period = per_output(given.sensors, p)[2]
        self.work = Workspace(Blueprint(self.shared.in_force(), given.sizes))
        check_periods(self.settings, period)
        center = given.identifier.core.settings.center[p : p + m]
        if given.probe.inputs is not None and u0 is None:
            u0 = checks.series("inputs", given.probe.inputs, m)[0]
        self.u0 = first_input(u0, center, self.work.blueprint)
        self._begin()
        self._connect()
        self.shared.blueprints[given.sizes] = self.work.blueprint  # last: a refusal leaves no trace
        self.shared.periods += [period] if period.any() else []

    def _begin(self) -> None:
        """Put together a state that has taken no step."""
        given, (n, _, p, _) = self.given, self.given.sizes
        parts = given.identifier.core, self.work, given.probe, given.sensors
        core = self.core = assemble(*parts, self.u0, given.integral_gain, self.by_hand)
        core.sensors.guarded = given.safeguards
        if core.fit.covariance is not None:
            core.fit.covariance.guarded = given.safeguards
        built_in = core.fit.covariance is not None or core.fit.rivals is not None
        linear = core.stream.features is None
        if given.safeguards and built_in and linear and core.fit.noise is None:  # "els" needs rest
            size = given.identifier.regressor.size
            core.dead_zone = DeadZone(mean=buffer(size), motion=buffer(p), noise=buffer(p))
        if given.smoothing:
            core.observer = make_observer(n, p, given.smoothing)
        if given.smoothing or core.fit.noise is not None:
            core.model.forecast = buffer((n + 1) * p)

    @property
    def stand_ins(self) -> dict[str, Callable[..., Any]]:
        """The Python that takes the place of kernels."""
        return self.given.identifier.core.backend.stand_ins | self.work.stand_ins

    def _connect(self) -> None:
        """Bind the step to today's parts, compiling whatever they need."""
        self.step = bind(step, self.core, **self.stand_ins)

    def replayer(self) -> Callable[..., None]:
        """Return what takes in a sample of a log."""
        return bind(replay, self.core, **self.stand_ins)

    def follow_settings(self) -> None:
        """Take on limits and weights that were assigned to the MPC."""
        if self.shared.settings is not self.settings:
            self._adopt_settings()

    def _adopt_settings(self) -> None:
        self.settings, planner = self.shared.settings, self.core.planner
        self.work.adopt(self.shared.blueprints[self.work.blueprint.sizes])
        follow(self.core, self.work)
        if self.core.planner is not planner:
            self._connect()

    def reset(self) -> None:
        """Forget all that was learnt."""
        actuator = self.core.actuator
        self.given.identifier.reset()
        self.work.reset()
        self._begin()
        keep_dwelling(actuator, self.core.actuator)
        self._connect()

    def margins(self, held: Held) -> Margins:
        """Return those of the loop on its present model, with some limits `held`."""
        if self.core.fit.noise is not None:
            raise ValueError('margins do not cover the noise model of "els"; use another backend')
        identifier, limits, p = self.given.identifier, self.core.actuator.limits, self.given.sizes.p
        span, scale = limits.u_max - limits.u_min, identifier.core.settings.scale
        inputs = np.where((span > 0) & (span < math.inf), span / 2, scale[p : p + len(span)])
        settings, unit = holding(self.shared.settings, held), np.r_[scale[:p], inputs]
        observer = self.given.smoothing, self.given.integral_gain
        return find_margins(identifier.model, settings, unit, *observer, 1)

    def store(self) -> State:
        """Return the whole state, which may share arrays with the controller."""
        given = self.given
        settings = {
            "identifier": _checkpoint.identifier_settings(given.identifier),
            "mpc": _checkpoint.mpc_settings(given.mpc),
            "probe": asdict(given.probe),
            "sensors": asdict(given.sensors),
            "integral_gain": given.integral_gain,
            "smoothing": given.smoothing,
            "safeguards": given.safeguards,
            "u0": self.u0,
            "auto": None,
        }
        progress = _checkpoint.store_progress(self.core, given.identifier, self.work)
        return {"settings": settings, "auto": None, "fallback": None} | progress

    def restore(self, stored: Stored) -> None:
        """Undo what `store` has kept beside the arguments."""
        _checkpoint.restore_progress(self.core, self.work, stored)
        self.u0 = stored.table("settings").array("u0", self.u0.shape, -1e60, 1e60)
