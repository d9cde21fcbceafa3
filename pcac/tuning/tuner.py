"""Builds the parts of `PCAC.auto`, and retunes them as the model is learnt."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._files import State, restore, snapshot
from .._jit import Array, bind, buffer
from ..identification.identifier import Identifier
from ..mpc._planner import Planner
from ..mpc.cost import Cost
from ..mpc.limits import Limits, interval
from ..mpc.mpc import MPC
from ._supervisor import SAVED, make_watch, review, shape

__all__ = ["Tuning"]

_USUAL_SETTLING = 150  # samples; the defaults suit plants that settle within a few times this
_SLACK_OVER_Q = 1e3
_OUTLIER_THRESHOLD = 10.0


@dataclass(frozen=True, eq=False)
class Tuning:
    """What `PCAC.auto` has chosen so far.

    Attributes
    ----------
    phase : str
        "probing" in open loop, "learning" in closed loop with a probe, or "tracking".
    order, max_order, horizon : int
        The likeliest order, the highest one tried, and the horizon.
    u_scale, u_center : ndarray, shape (m,)
        Half of each input's range, and the first input.
    y_scale, y_center : ndarray, shape (p,)
        The error that costs as much as a move of `u_scale`, and the first output.
    noise : ndarray, shape (p,)
        The RMS of the one-step errors, in output units.
    cost : Cost
        The weights in force.
    relearned : int
        How often a newer model has replaced the one in use.
    warnings : tuple of str
        "unreachable": an output stays off its set point. "poor_model": the model predicts badly,
        or shows no effect of the inputs.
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


def design(
    p: int,
    limits: Limits,
    u0: ArrayLike | None,
    seed: int,
    settling_time: float | None,
    aggressiveness: float,
) -> tuple[Identifier, MPC, ArrayLike, State]:
    """Return the identifier, the MPC, the first input and the `Tuner`'s settings."""
    p = _checks.integer("n_outputs", p)
    m = max(np.size(side) for side in (limits.u_min, limits.u_max, u0))  # type: ignore[arg-type]
    low, high = interval(limits, "u", m)
    half = (high - low) / 2
    if not (np.isfinite(half) & (half > 0)).all():
        raise ValueError(
            f"u_min is {_checks.show(low)} and u_max {_checks.show(high)}; give every input "
            "finite limits with room between them, since they set its scale"
        )
    pace = 1.0
    if settling_time is not None:
        pace = min(
            max(_checks.real("settling_time", settling_time, 0) / _USUAL_SETTLING, 1.0), 40.0
        )
    stretch = min(pace, 4.0)  # order and horizon cost time at every step; durations do not
    order = int(np.clip(stretch * 160 / (m + p), 12, 60 * stretch))
    settings = {
        "seed": _checks.integer("seed", seed, 0),
        "pace": pace,
        "aggressiveness": _checks.real("aggressiveness", aggressiveness, 0, 1, closed=True),
    }
    identifier = Identifier(
        m,
        p,
        order,
        "select",
        offset=True,
        u_scale=half,
        history="steady",
        outlier_threshold=_OUTLIER_THRESHOLD,
        max_outliers=1,
        learn_through_gaps=True,
    )
    mpc = MPC(max(order, 30) + int(30 * stretch), Cost(Q=0.0, R=half**-2), limits)
    first = np.where((low < 0) & (high > 0), 0.0, low + half) if u0 is None else u0
    return identifier, mpc, first, settings


class Tuner:
    """Sets the weights and probes, for an identifier and an MPC that `design` made."""

    def __init__(
        self,
        settings: State,
        identifier: Identifier,
        mpc: MPC,
        planner: Planner,
        u0: Array,
        u: Array,
    ) -> None:
        self.settings, self._identifier, self._mpc = settings, identifier, mpc
        self._planner, self._u = planner, u
        layout, knob = identifier.regressor, 2 * settings["aggressiveness"] - 1
        half = identifier._settings["scale"][layout.n_outputs :]
        self._gain = 100.0**knob
        self._watch = make_watch(
            half, u0, layout.n_outputs, layout.order, settings["pace"], 0.15 * 2.0**knob
        )
        self._generator, self._noise = np.random.default_rng(settings["seed"]), buffer(2, len(u))
        self._own_cost: Cost | None = mpc.cost
        self._probing = True
        stream, rivals = identifier._stream, identifier.estimator._work
        self._review = bind(review, self._watch, rivals, stream, planner.model, then=(self._noise,))
        self._shape = bind(shape, self._watch, stream, then=(self._noise,) * 3 + (u,))

    def review(self) -> None:
        """Before planning: assign new weights if they are due, unless the user has assigned any."""
        reference = self._planner.qp.prediction.reference
        if reference.shape[1] != len(self._watch.outputs):  # the user's own `tracked`
            reference = self._identifier._stream.y[None]
        if self._review(reference) and self._mpc.cost is self._own_cost:
            scale = self._watch.outputs["scale"]
            Q = self._gain * (scale > 0) / np.where(scale > 0, scale, 1.0) ** 2
            slack = _SLACK_OVER_Q * np.where(Q > 0, Q, 1.0) if self._mpc.limits.A is None else None
            self._mpc.cost = self._own_cost = Cost(Q, R=self._watch.half**-2, slack=slack)

    def shape(self) -> bool:
        """After planning: probe the input in place; return whether it did."""
        planner = self._planner
        if self._probing:
            self._noise[...] = self._generator.uniform(-1, 1, self._noise.shape)
        self._probing = self._shape(planner.qp.bounds.hard, planner.plan, self._noise, self._u)
        return self._probing

    def warnings(self) -> tuple[str, ...]:
        """Return what is wrong now."""
        progress = self._watch.progress[0]
        return ("unreachable",) * bool(progress["stuck"]) + ("poor_model",) * bool(progress["poor"])

    def tuning(self) -> Tuning:
        """Return the choices so far."""
        watch, selector, layout = (
            self._watch,
            self._identifier.estimator,
            self._identifier.regressor,
        )
        closed, probing = watch.progress["closed"][0], watch.progress["amplitude"][0] > 0
        return Tuning(
            "probing" if not closed else "learning" if probing else "tracking",
            selector.order,
            layout.order,
            self._mpc.horizon,
            watch.half.copy(),
            watch.rest.copy(),
            watch.outputs["scale"] / np.sqrt(self._gain),
            self._identifier._stream.center[: layout.n_outputs].copy(),
            selector.noise,
            self._mpc.cost,
            selector.relearned,
            self.warnings(),
        )

    def restart(self) -> "Tuner":
        """Return a tuner that has seen nothing."""
        if self._mpc.cost is self._own_cost:
            self._mpc.cost = self._own_cost = Cost(Q=0.0, R=self._watch.half**-2)
        parts = self._identifier, self._mpc, self._planner, self._watch.rest, self._u
        fresh = Tuner(self.settings, *parts)
        if self._mpc.cost is not self._own_cost:
            fresh._own_cost = None
        return fresh

    def state(self) -> State:
        """Return the settings and the progress."""
        return {
            "settings": self.settings,
            "owns_cost": self._mpc.cost is self._own_cost,
            "probing": self._probing,
            "noise": self._noise,
            "generator": self._generator.bit_generator.state,
            **snapshot(self._watch, SAVED),
        }

    def restore(self, state: State) -> None:
        """Undo `state`."""
        restore(self._watch, SAVED, state)
        self._own_cost = self._mpc.cost if state["owns_cost"] else None
        self._probing, self._noise[...] = state["probing"], state["noise"]
        self._generator.bit_generator.state = state["generator"]
