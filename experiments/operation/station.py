"""One loop under an operator: its state, its set points, and what happens at each sample."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

import pcac
import plants
from pcac import checks

from ..common.types import Array
from ..looping.schedule import tracked
from ..looping.setup import safe_input_of
from .hand_over import HandOver
from .modes import State, after
from .readings import Readings
from .set_points import SetPoints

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
        self.plant, self.controller = plant, controller
        self.wire = plant if isinstance(plant, plants.WiredPlant) else None
        self.state, self.notice = State.WATCHING if self.wire else State.HOLDING, ""
        self.acting = self.held = controller.u  # the inputs that are thought to act; the operator's
        self.known = self.wire is None  # whether `acting` is more than a guess
        self.safe_input = safe_input_of(safe_input, plant, controller, True, lambda: self.acting)
        self.holds_on_stop = isinstance(safe_input, str)
        self.safe: Array | None = None  # what the last stop has written, or is to write
        self.pending = self.biased = False  # the second: whether a test signal may be on the plant
        self.readings, self.astray = Readings(plant.n_outputs), np.zeros(plant.n_inputs, bool)
        self._off, self._off_for = np.zeros(plant.n_inputs), np.zeros(plant.n_inputs, int)
        self._d = np.zeros(controller.identifier.regressor.n_disturbances)
        self.unheard = self.link_failed = False  # now; and when readings were last missing
        self.hand_over, self.hands_back = HandOver(plant.n_inputs), controller.fallback == "plant"
        rows, tuning = tracked(controller, plant.n_outputs), controller.tuning
        wanted = np.ones(len(rows), bool) if tuning is None else np.greater(tuning.importance, 0)
        self.set_points = SetPoints(r, self.wire, rows, np.resize(wanted, len(rows)))
        if self.hands_back and (self.wire is None or self.wire.heartbeat is None):
            raise ValueError(
                'auto.fallback is "plant", which takes over when the heartbeat stops; give a plant '
                "on a wire with a heartbeat, or the settings of a PID"
            )
        if self.hands_back and not self.set_points.all_shared:
            raise ValueError(
                'auto.fallback is "plant", whose controller has set points of its own; give the '
                'place of each, as in plant.outputs = [{ at = "...", set_point = "..." }]'
            )

    @property
    def r(self) -> Array:
        """The set points."""
        return self.set_points.r

    @property
    def holds_stop(self) -> bool:
        """Whether a stop goes on writing, with the heartbeat, so that nothing takes over."""
        guarded = self.wire is not None and self.wire.heartbeat is not None
        return guarded and self.state is State.STOPPED and (self.known or not self.holds_on_stop)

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
        return self.state.drives or bool((self.set_points.watched == self.r).all())

    @property
    def is_blind(self) -> bool:
        """Whether no output is left to control by."""
        info = self.controller.info
        failed = _SENSOR_FAULTS & set(info.warnings) and np.isnan(info.prediction_error).all()
        if self.wire is not None and self.wire.is_lost and not self.wire.link_trouble:
            return True
        # The link has a patience of its own.
        return bool((failed and not self.unheard) or self.readings.stuck.all())

    @property
    def is_cut_off(self) -> bool:
        """Whether the link has failed for so long that it is given up."""
        return self.wire is not None and self.wire.is_lost and bool(self.wire.link_trouble)

    def _sees_inputs(self, wire: plants.WiredPlant) -> bool:
        """Tell whether the inputs can be read while pcac does not write them."""
        return not (np.isnan(wire.present) | wire.is_echo).any()

    def check(self, event: str) -> State:
        """Return the state that an event would lead to, or refuse it with a `ValueError`."""
        following = after(self.state, event, self.wire is not None)
        if self.hands_back and not self.controller.info.in_charge:
            following = after(following, "hand_back", True)
        if event == "test" and not self.can_test:
            raise ValueError("mode cannot be test; that needs [auto], and an input with a bias")
        if event in ("test", "automatic", "input") and self.is_cut_off:
            raise ValueError("nothing can be written while the link is lost; mend that first")
        learns_beside = event == "test" or (event == "automatic" and self.hands_back)
        if learns_beside and self.wire is not None and not self._sees_inputs(self.wire):
            raise ValueError(
                f"mode cannot be {event}, since what the plant's own controller does cannot be "
                "read; give each input a readback"
            )
        if event in ("test", "automatic") and self.is_blind:
            raise ValueError(f"mode cannot be {event} while no sensor works; mend one first")
        return following

    def go(self, event: str, notice: str = "") -> None:
        """Take an event of the table in `modes`. A notice says what has happened, and stays."""
        if event == "fault" and self.hands_back and self.state is State.AUTOMATIC:
            event = "manual"  # the plant's own controller is a better way back than a stop
        wrote = self.state.drives or self.holds_stop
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
            self.hand_over.begin()
        if (
            self.wire
            and self.wire.heartbeat
            and wrote
            and not (self.state.drives or self.holds_stop)
        ):
            self.known = self._sees_inputs(self.wire)  # the device may move them now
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
                self.acting = self.safe
                self.known |= self.holds_stop or self.wire.heartbeat is None
        self.biased = self._is_testing or any(s.bias in pending for s in self.wire.inputs)

    def new_limits(self) -> None:
        """Let the next input meet limits that have just been assigned."""
        if self.state is State.HOLDING:
            inside = np.clip(self.held, *self.controller.mpc.limits.interval("u", len(self.held)))
            self.held = np.where(self.controller.service[0], inside, self.held)

    def _drive(self, wire: plants.WiredPlant, u: Array) -> Array:
        """Write the inputs and the heartbeat, and return the readings."""
        try:
            y = wire.step(u)
        except ConnectionError:
            y = np.full(wire.n_outputs, np.nan)
        arrived = not (wire.link_trouble and np.isnan(y).all()) and not wire.refusals
        self.pending, self.known = self.pending and not arrived, self.known or arrived
        self.acting = wire.applied if wire.applied is not None else u if arrived else self.acting
        return y

    def _watch(self, wire: plants.WiredPlant) -> Array:
        """Write any test signal, or the input of a stop; return the readings."""
        if self.holds_stop and self.safe is not None:
            y = wire.hold(self.safe)
        else:
            y = wire.test(self.controller.test_signal) if self._is_testing else wire.read()
        self.acting = np.where(np.isnan(wire.present), self.acting, wire.present)
        self.known |= not np.isnan(wire.present).any()
        return y

    def _next_input(self) -> Array:
        if self.state is not State.AUTOMATIC:
            return self.held
        u = self.hand_over.input(self.controller.u, self.acting, self.controller.mpc.limits)
        return np.where(self.controller.service[0], u, self.acting)

    def _exchange(self) -> Array:
        """Apply the state's input, and return the readings."""
        u = self._next_input()
        if self.wire is None:
            y = np.empty(self.plant.n_outputs)
            checks.read_sample("the plant's output", self.plant.step(u), y)
            self.acting, self.pending = u, False
            return y
        y = self._drive(self.wire, u) if self.state.drives else self._watch(self.wire)
        self._d[: self.wire.n_disturbances] = np.nan_to_num(self.wire.d)
        self.unheard = bool(self.wire.link_trouble and np.isnan(y).all())
        self.link_failed = self.unheard if np.isnan(y).any() else self.link_failed
        if self.wire.link_trouble:
            self.hand_over.repeat()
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
            "link": wire and wire.link_trouble and not wire.refusals,
            "refused": wire and wire.refusals,
            "overridden": wire and wire.overridden.any(),
            "not_yet_written": self.pending,
            "off_safe_input": self.astray.any(),
        }
        own = tuple(name for name in info.warnings if not (self.unheard and name == "sensor_lost"))
        return own + tuple(name for name, present in found.items() if present)

    def _end_on_a_fault(self) -> None:
        if not (self.state.drives or self.state.tests):
            return
        ended = "the loop stopped" if self.state.drives else "the test ended"
        handing_back = self.hands_back and self.state.mode == "automatic"
        ended = "pcac went to manual" if handing_back else ended
        if self.wire is not None and self.is_cut_off:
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
        self.set_points.follow(self.state.drives)
        r = self.set_points.watched  # one that the plant does not have would pass for an experiment
        believed = self.readings.screen(y, self.acting, controller)
        d = self._d if len(self._d) else None
        controller.step(believed, r, self.acting, d=d, elapsed=elapsed)
        info = controller.info
        wild = self.readings.wild(y, controller)
        self._watch_stop()
        self._end_on_a_fault()
        self._follow_charge()
        unsure = not self.known or self.unheard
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
