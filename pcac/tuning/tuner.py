"""Builds the parts of `PCAC.auto`, and retunes them as the model is learnt."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from .._core.tuning.supervisor import SLACK_OVER_Q, Output, Watch
from .._jit import Array, buffer, filled
from .._stored import Stored
from ..files import State
from ..identification.identifier import Identifier
from ..identification.selection import restore_fields, store_fields
from ..mpc.cost import Cost
from ..mpc.limits import Limits, soft_rows
from ..mpc.mpc import MPC

__all__ = ["Tuning"]

_USUAL_SETTLING = 150  # samples; the defaults suit plants that settle within a few times this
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
    p = checks.integer("n_outputs", p)
    m = max(np.size(side) for side in (limits.u_min, limits.u_max, u0))  # type: ignore[arg-type]
    low, high = limits.interval("u", m)
    half = (high - low) / 2
    if not (np.isfinite(half) & (half > 0)).all():
        raise ValueError(
            f"u_min is {checks.show(low)} and u_max {checks.show(high)}; give every input "
            "finite limits with room between them, since they set its scale"
        )
    pace = 1.0
    if settling_time is not None:
        pace = min(max(checks.real("settling_time", settling_time, 0) / _USUAL_SETTLING, 1.0), 40.0)
    stretch = min(pace, 4.0)  # order and horizon cost time at every step; durations do not
    order = int(np.clip(stretch * 160 / (m + p), 12, 60 * stretch))
    settings = {
        "seed": checks.integer("seed", seed, 0),
        "pace": pace,
        "aggressiveness": checks.real("aggressiveness", aggressiveness, 0, 1, closed=True),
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


_SAVED = ("signs", "noise", "amplitude", "length", *(k for k in Watch.defaults))


class Tuner:
    """The tuner's state, for an identifier and an MPC that `design` made."""

    def __init__(self, settings: State, identifier: Identifier, mpc: MPC) -> None:
        self.settings, self._identifier, self._mpc = settings, identifier, mpc
        self.watch = self._fresh_watch()
        mpc.core.chosen_cost = self.cost

    def _fresh_watch(self) -> Watch:
        layout, pace = self._identifier.regressor, checks.real("pace", self.settings["pace"], 0, 40)
        knob = 2 * checks.real("aggressiveness", self.settings["aggressiveness"], 0, 1, True) - 1
        m, p = layout.n_inputs, layout.n_outputs
        return Watch(
            gain=100.0**knob,
            probe=0.15 * 2.0**knob,
            amplitude=0.15 * 2.0**knob,
            flip=0.25 / pace,
            growth=1.03 ** (1 / pace),
            open_loop=int(120 * pace),
            window=int(layout.order + 30 * pace),
            first_length=int(100 * pace),
            length=int(100 * pace),
            half=filled(self._identifier.core.settings.scale[p:]),
            response=buffer(m, int(250 * pace) * p),
            signs=filled(np.ones(m)),
            noise=buffer(2, m),
            outputs=tuple(Output() for _ in range(p)),
        )

    def _scales(self) -> Array:
        return np.array([output.scale for output in self.watch.outputs]) / np.sqrt(self.watch.gain)

    def cost(self) -> Cost:
        """Return the weights that the tuner has chosen."""
        scale = self._scales()
        size = np.where(scale > 0, scale, 1.0) ** 2
        rows = soft_rows(self._mpc.limits, len(scale))[0]
        slack = SLACK_OVER_Q / np.maximum(rows**2 @ size, 1e-290) if len(rows) else None
        return Cost((scale > 0) / size, R=self.watch.half**-2, slack=slack)

    def warnings(self) -> tuple[str, ...]:
        """Return what is wrong now."""
        return ("unreachable",) * bool(self.watch.stuck) + ("poor_model",) * self.watch.poor

    def tuning(self, u0: Array) -> Tuning:
        """Return the choices so far."""
        watch, selector, layout = self.watch, self._identifier.estimator, self._identifier.regressor
        return Tuning(
            "probing" if not watch.closed else "learning" if watch.amplitude > 0 else "tracking",
            selector.order,
            layout.order,
            self._mpc.horizon,
            watch.half.copy(),
            u0.copy(),
            self._scales(),
            self._identifier.core.stream.center[: layout.n_outputs].copy(),
            selector.noise,
            self._mpc.cost,
            selector.relearned,
            self.warnings(),
        )

    def reset(self) -> None:
        """Forget all that was seen."""
        self.watch.overwrite(self._fresh_watch())

    def store(self) -> State:
        """Return the progress."""
        outputs = [store_fields(output, tuple(Output.fields)) for output in self.watch.outputs]
        return store_fields(self.watch, _SAVED) | {"outputs": outputs}

    def restore(self, stored: Stored) -> None:
        """Undo `store`."""
        restore_fields(self.watch, _SAVED, stored)
        tables = stored.tables("outputs", len(self.watch.outputs))
        for output, table in zip(self.watch.outputs, tables, strict=True):
            restore_fields(output, tuple(Output.fields), table)
        if not self.watch.owns_cost:
            self._mpc.core.chosen_cost = None
