"""One loop under an operator: its mode, its set points, and what happens at each sample."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import pcac
import plants
from pcac import checks

from .._types import Array
from ..schedule import tracked
from ..setup import safe_input_of
from ..wiring import check_range

MODES = ("manual", "automatic", "stopped")
LIMITS = ("u_min", "u_max", "du_min", "du_max", "y_min", "y_max")
_HAND_OVER = 10  # samples
_FIRST_MOVE = 0.01  # of an input's range; each later move of a hand-over may be that much larger


@dataclass(frozen=True)
class Sample:
    """What was measured and done."""

    y: Array
    u: Array  # that acted; NaN if that is not known
    d: Array
    r: Array
    mode: str
    phase: str
    warnings: tuple[str, ...]


class Station:
    """The controller follows the plant in every mode, but sets its inputs only in automatic."""

    def __init__(self, plant: Any, controller: pcac.PCAC, r: Array, safe_input: Any) -> None:
        self.plant, self.controller, self.r = plant, controller, r
        self.wire = plant if isinstance(plant, plants.WiredPlant) else None
        self.mode, self.notice, self.has_written = "manual", "", False
        self.safe_input = safe_input_of(safe_input, controller, True)
        self.acting = controller.u  # the inputs that are thought to act
        self.held: Array | None = None if self.wire else self.acting  # to write, unless automatic
        self._since, self._d = 0, np.zeros(controller.identifier.regressor.n_disturbances)

    def _handed_over(self) -> Array:
        """Return the controller's input, or as much of the way to it as makes no bump."""
        u, limits, self._since = self.controller.u, self.controller.mpc.limits, self._since + 1
        if self._since > _HAND_OVER:
            return u
        low, high = limits.interval("u", len(u))
        start, switched = np.clip(self.acting, low, high), np.zeros(len(u), bool)
        switched |= np.greater(0 if limits.u_step is None else limits.u_step, 0)
        switched |= limits.u_min_on is not None and np.greater(limits.u_min_on, low)
        if limits.A_u is not None and (np.dot(limits.A_u, start) > limits.b_u).any():
            return u
        moves = np.abs(u - start) / np.where(high > low, high - low, np.inf) * ~switched
        share = min(_FIRST_MOVE * (self._since - 1) / (moves.max() + 1e-300), 1.0)
        return np.where(switched, u, start + share * (u - start))

    def _exchange(self, wire: plants.WiredPlant, u: Array | None) -> tuple[Array, Array | None]:
        """Return the outputs, and the inputs that acted if those are known."""
        if u is None:
            y = wire.read()
            return y, None if np.isnan(wire.present).any() else wire.present
        self.has_written = True
        if self.mode == "stopped":  # with no heartbeat, and only until it has got through
            try:
                wire.write(u, 0.8 * wire.dt)
                self.held = None
            except ConnectionError:
                return np.full(wire.n_outputs, np.nan), None
            return np.full(wire.n_outputs, np.nan), u
        try:
            y = wire.step(u)
        except ConnectionError as error:
            self.stop(f"There was {error}, so the loop has stopped.")
            return np.full(wire.n_outputs, np.nan), None
        return y, u if wire.applied is None else wire.applied

    def sample(self, elapsed: float) -> Sample:
        """Apply the mode's input, read the plant, and let the controller take that in."""
        mode, controller = self.mode, self.controller
        u = self._handed_over() if mode == "automatic" else self.held
        if self.wire is None:
            y, acted = np.empty(self.plant.n_outputs), u
            checks.read_sample("the plant's output", self.plant.step(u), y)
        else:
            y, acted = self._exchange(self.wire, u)
            self._d[: self.wire.n_disturbances] = np.nan_to_num(self.wire.d)
        self.acting = self.acting if acted is None else acted
        controller.step(
            y, self.r, self.acting, d=self._d if len(self._d) else None, elapsed=elapsed
        )
        info, known = controller.info, acted is not None or self.has_written
        warnings = info.warnings + ("fallback",) * info.fallback
        warnings += ("link",) * bool(self.wire and self.wire.trouble)
        u = self.acting if known else np.full(len(self.acting), np.nan)
        return Sample(y, u, self._d.copy(), self.r, mode, info.phase, warnings)

    def stop(self, notice: str) -> None:
        """Apply the safe input from the next sample on."""
        assert self.safe_input is not None
        self.mode, self.held, self.notice = "stopped", self.safe_input(), notice

    def set_mode(self, mode: Any) -> None:
        """Go to "manual", "automatic" or "stopped"."""
        if checks.choice("mode", mode, MODES) == "stopped":
            self.stop("The operator has stopped the loop.")
        elif mode == "automatic" and self.wire is not None and self.wire.is_lost:
            raise ValueError("mode cannot be automatic while the link is lost; mend that first")
        elif mode != self.mode:
            self.mode, self.notice, self._since = mode, "", 0
            self.held = None if self.wire else self.acting

    def _set_limits(self, given: Any) -> None:
        if not isinstance(given, dict) or not given:
            raise ValueError(f"limits is {checks.show(given)}; give some of {', '.join(LIMITS)}")
        values = {checks.choice("a limit", name, LIMITS): value for name, value in given.items()}
        for name, value in values.items():  # JSON has no infinity, so null stands for no limit
            sides, none = checks.numbers(name, value), np.inf if name.endswith("max") else -np.inf
            count = self.plant.n_outputs if name[0] == "y" else self.plant.n_inputs
            sides = checks.per_channel(name, np.where(np.isnan(sides), none, sides), count)
            if name[0] == "u" and self.controller.tuning is not None:
                checks.finite(name, sides)
            values[name] = sides if np.isfinite(sides).any() else None
        limits = replace(self.controller.mpc.limits, **values)
        if self.wire is not None:
            check_range(self.wire, limits)
        self.controller.mpc.limits = limits
        if self.mode == "manual" and self.held is not None:
            self.held = np.clip(self.held, *limits.interval("u", len(self.held)))
        self._since = min(self._since, _HAND_OVER)  # so that the next input meets them

    def _set_input(self, given: Any) -> None:
        u = checks.per_channel("input", checks.finite("input", given), self.plant.n_inputs)
        limits = self.controller.mpc.limits
        low, high = limits.interval("u", len(u))
        if self.mode != "manual":
            raise ValueError("input can be set in manual only; go to manual first")
        coupled = limits.A_u is not None and (np.dot(limits.A_u, u) > limits.b_u).any()
        if coupled or not ((low <= u) & (u <= high)).all():
            raise ValueError(f"input is {checks.show(u)}; give one within the limits")
        self.held = u

    def change(self, name: Any, value: Any) -> None:
        """Do what the operator asks, or refuse it with a `ValueError` and change nothing."""
        if checks.choice("change", name, ("set_point", "limits", "mode", "input")) == "set_point":
            count = len(tracked(self.controller, self.plant.n_outputs))
            r = checks.per_channel("set_point", checks.finite("set_point", value), count)
            checks.real("the size of set_point", float(np.abs(r).max()), 0, 1e30, closed=True)
            self.r = r
        else:
            {"limits": self._set_limits, "mode": self.set_mode, "input": self._set_input}[name](
                value
            )
