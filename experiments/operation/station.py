"""One loop under an operator: its state, its set points, and what happens at each sample."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

import pcac
import plants
from pcac import checks

from ..common.types import Array
from ..looping.setup import safe_input_of
from .modes import State, after
from .readings import Readings

_HAND_OVER = 10  # samples
_FIRST_MOVE = 0.01  # of an input's range; each later move of a hand-over may be that much larger
_NEAR, _SETTLING = 0.02, 3  # of its range; and samples in which a stopped input may come no nearer
_SENSOR_FAULTS = {"frozen_sensor", "sensor_lost"}


@dataclass(frozen=True)
class Sample:
    """What was measured and done."""

    y: Array  # NaN for a reading that is missing or wild
    u: Array  # that acted; NaN if that is not known
    d: Array
    r: Array
    mode: str
    phase: str
    warnings: tuple[str, ...]
    wild: tuple[tuple[int, float], ...] = ()  # those readings, by their output's number from 0


class Station:
    """The controller follows the plant in every state, but sets its inputs only in automatic.

    The safe input is `pending` from a stop until it, or a later input, is known to have arrived.
    """

    def __init__(self, plant: Any, controller: pcac.PCAC, r: Array, safe_input: Any) -> None:
        self.plant, self.controller, self.r = plant, controller, r
        self.wire = plant if isinstance(plant, plants.WiredPlant) else None
        self.state, self.notice = State.WATCHING if self.wire else State.HOLDING, ""
        self.acting = self.held = controller.u  # the inputs that are thought to act; the operator's
        self.known = self.wire is None  # whether `acting` is more than a guess
        self.safe_input = safe_input_of(safe_input, controller, True, lambda: self.acting)
        self.holds_on_stop = isinstance(safe_input, str)
        self.safe: Array | None = None  # what the last stop has written, or is to write
        self.pending = self.biased = False  # the second: whether a test signal may be on the plant
        self.readings, self.astray = Readings(plant.n_outputs), np.zeros(plant.n_inputs, bool)
        self._off, self._off_for = np.zeros(plant.n_inputs), np.zeros(plant.n_inputs, int)
        self._since, self._d = 0, np.zeros(controller.identifier.regressor.n_disturbances)
        self._watched_r, self.hands_back = r, controller.fallback == "plant"
        if self.hands_back and (self.wire is None or self.wire.heartbeat is None):
            raise ValueError(
                'auto.fallback is "plant", which takes over when the heartbeat stops; give a plant '
                "on a wire with a heartbeat, or the settings of a PID"
            )

    @property
    def in_charge(self) -> str:
        """Who sets the inputs: "pcac", "fallback", "plant", "operator", or "nobody" in a stop."""
        if self.state is State.AUTOMATIC:
            return "pcac" if self.controller.info.in_charge else "fallback"
        return {State.HOLDING: "operator", State.STOPPED: "nobody"}.get(self.state, "plant")

    def _recorded_mode(self) -> str:
        """Return the mode, or in automatic what the fallback is running the plant under."""
        if self.state.mode != "automatic" or self.in_charge == "pcac":
            return self.state.mode
        tested = self.controller.test_signal.any() and (self.can_test or not self.hands_back)
        return "test" if tested else "fallback"

    def _follow_charge(self) -> None:
        """Start or stop writing, as the controller takes over or hands back."""
        if self.hands_back:
            event = "take_over" if self.controller.info.in_charge else "hand_back"
            if self.check(event) is not self.state:
                self.go(event)

    @property
    def can_test(self) -> bool:
        """Whether the plant takes a test signal, and the controller has one."""
        biases = self.wire is not None and any(signal.bias for signal in self.wire.inputs)
        return biases and bool(self.controller.info.phase)

    @property
    def _is_testing(self) -> bool:
        return self.state.tests and self.can_test

    @property
    def aims_at_set_points(self) -> bool:
        """Whether the controller has the set points. While it watches, it keeps the last ones."""
        return self.state.drives or bool((self._watched_r == self.r).all())

    @property
    def is_blind(self) -> bool:
        """Whether no output is left to control by."""
        info = self.controller.info
        failed = _SENSOR_FAULTS & set(info.warnings) and np.isnan(info.prediction_error).all()
        unheard = self.wire is not None and self.wire.trouble  # that has a patience of its own
        return bool((failed and not unheard) or self.readings.stuck.all())

    def check(self, event: str) -> State:
        """Return the state that an event would lead to, or refuse it with a `ValueError`."""
        following = after(self.state, event, self.wire is not None)
        if self.hands_back and not self.controller.info.in_charge:
            following = after(following, "hand_back", True)
        if event == "test" and not self.can_test:
            raise ValueError("mode cannot be test; that needs [auto], and an input with a bias")
        if event in ("test", "automatic", "input") and self.wire is not None and self.wire.is_lost:
            raise ValueError("nothing can be written while the link is lost; mend that first")
        if event in ("test", "automatic") and self.is_blind:
            raise ValueError(f"mode cannot be {event} while no sensor works; mend one first")
        return following

    def go(self, event: str, notice: str = "") -> None:
        """Take an event of the table in `modes`. A notice says what has happened, and stays."""
        if event == "fault" and self.hands_back and self.state is State.AUTOMATIC:
            event = "manual"  # the plant's own controller is a better way back than a stop
        was, self.state = self.state, self.check(event)
        if self.state is not was or notice:
            self.notice = notice and f"At {datetime.now():%H:%M:%S}, {notice}"
        if self.state is State.STOPPED and (event == "stopped" or was.drives):
            assert self.safe_input is not None
            self.safe, self.pending = self.safe_input(), not (self.wire and self.holds_on_stop)
        if self.pending and self.safe is not None:
            self.held = self.safe
        elif self.state is not was:
            self.held = self.acting
        if self.state is not was:
            self._since, self._watched_r = 0, self.r if was.drives else self._watched_r
        self.biased |= self._is_testing
        self.pay()

    def pay(self) -> None:
        """Have the wire write what is pending, at once and until it has arrived."""
        safe = self.safe if self.pending and not self.state.drives else None
        if self.wire is not None and (safe is not None or self.biased):
            self.wire.keep_writing(safe)

    def note_arrivals(self) -> None:
        """Find what the wire has got through by now."""
        if self.wire is None:
            return
        pending = self.wire.pending
        if not self.state.drives:
            was, self.pending = self.pending, any(signal in pending for signal in self.wire.inputs)
            if was and not self.pending and self.safe is not None:
                self.acting, self.known = self.safe, True
        self.biased = self._is_testing or any(s.bias in pending for s in self.wire.inputs)

    def new_limits(self) -> None:
        """Let the next input meet limits that have just been assigned."""
        if self.state is State.HOLDING:
            self.held = np.clip(
                self.held, *self.controller.mpc.limits.interval("u", len(self.held))
            )
        self._since = min(self._since, _HAND_OVER)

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

    def _drive(self, wire: plants.WiredPlant, u: Array) -> Array:
        """Write the inputs and the heartbeat, and return the readings."""
        try:
            y = wire.step(u)
        except ConnectionError:
            return np.full(wire.n_outputs, np.nan)
        arrived = not (wire.trouble and np.isnan(y).all()) and not wire.refusals
        self.pending, self.known = self.pending and not arrived, self.known or arrived
        self.acting = wire.applied if wire.applied is not None else u if arrived else self.acting
        return y

    def _watch(self, wire: plants.WiredPlant) -> Array:
        """Write no input, but any test signal; return the readings."""
        y = wire.test(self.controller.test_signal) if self._is_testing else wire.read()
        self.acting = np.where(np.isnan(wire.present), self.acting, wire.present)
        self.known |= not np.isnan(wire.present).any()
        return y

    def _exchange(self) -> Array:
        """Apply the state's input, and return the readings."""
        u = self._handed_over() if self.state is State.AUTOMATIC else self.held
        if self.wire is None:
            y = np.empty(self.plant.n_outputs)
            checks.read_sample("the plant's output", self.plant.step(u), y)
            self.acting, self.pending = u, False
            return y
        y = self._drive(self.wire, u) if self.state.drives else self._watch(self.wire)
        self._d[: self.wire.n_disturbances] = np.nan_to_num(self.wire.d)
        self.note_arrivals()
        return y

    def _watch_stop(self) -> None:
        """Find the inputs that are off the safe input after a stop, and not on their way to it."""
        off = np.zeros(len(self.acting))
        if self.state is State.STOPPED and self.safe is not None and not self.pending:
            off = np.abs(self.acting - self.safe) * (not self.holds_on_stop)
        low, high = self.controller.mpc.limits.interval("u", len(off))
        far = off > _NEAR * np.where(np.isfinite(high - low), high - low, np.abs(self.acting))
        self._off_for, self._off = (self._off_for + (off >= self._off)) * far, off
        self.astray = self._off_for >= _SETTLING

    def _warnings(self, info: pcac.StepInfo) -> tuple[str, ...]:
        wire = self.wire
        found = {
            "fallback": info.fallback,
            "frozen_sensor": self.readings.stuck.any() and "frozen_sensor" not in info.warnings,
            "link": wire and wire.trouble and not wire.refusals,
            "refused": wire and wire.refusals,
            "overridden": wire and wire.overridden.any(),
            "not_yet_written": self.pending,
            "off_safe_input": self.astray.any(),
        }
        return info.warnings + tuple(name for name, present in found.items() if present)

    def _end_on_a_fault(self) -> None:
        if not (self.state.drives or self.state.tests):
            return
        ended = "the loop stopped" if self.state.drives else "the test ended"
        handing_back = self.hands_back and self.state.mode == "automatic"
        ended = "pcac went to manual" if handing_back else ended
        if self.wire is not None and self.wire.is_lost:
            lack = (
                "the device had refused a write" if self.wire.refusals else "there had been no link"
            )
            self.go("fault", f"{lack} for {self.wire.give_up_after:g} s, so {ended}.")
        elif self.is_blind and self.state is not State.HOLDING and not handing_back:
            self.go("fault", f"no sensor was left that worked, so {ended}.")

    def sample(self, elapsed: float) -> Sample:
        """Exchange a sample with the plant, and let the controller take it in."""
        mode, controller = self._recorded_mode(), self.controller
        y = self._exchange()
        # A set point that another controller does not have would pass for an experiment.
        r = self.r if self.state.drives else self._watched_r
        believed = self.readings.screen(y, self.acting, controller)
        d = self._d if len(self._d) else None
        controller.step(believed, r, self.acting, d=d, elapsed=elapsed)
        info = controller.info
        wild = self.readings.wild(y, info.sample == "outlier")
        self._watch_stop()
        self._end_on_a_fault()
        self._follow_charge()
        unsure = not self.known or bool(self.wire and self.wire.trouble and np.isnan(y).all())
        return Sample(
            np.where(wild, np.nan, y),
            np.where(unsure, np.nan, self.acting),
            self._d.copy(),
            self.r,
            mode,
            info.phase,
            self._warnings(info),
            tuple((int(a), float(y[a])) for a in np.flatnonzero(wild)),
        )
