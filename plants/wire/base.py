"""What all plants on a wire share: what is read and written, and what a silence means."""

import math
import time
from collections import deque
from collections.abc import Mapping
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import Array, positive, vector
from .link import BadQuality, Exchange, Link, Readings, Writes
from .pending import PendingWrites
from .signals import Signal, Signals, read_signal, read_signals
from .talker import RETRY, Talker

__all__ = ["WiredPlant"]

_SHARE = 0.8  # of a sample: the longest wait for its readings
_FOLLOWS = 0.02  # of an input's range: a read-back this near to a recent request is following it
_HEARTBEATS = {"bool": 2, "int8": 2**7, "uint8": 2**8}  # counts that fit; 2**15 in any other type


def _numbers(readings: Readings) -> Array:
    return np.array([np.nan if isinstance(one, str) else one for one in readings])


class WiredPlant:
    """A real plant. `ModbusPlant`, `OPCUAPlant`, `MQTTPlant` and `SerialPlant` are its kinds.

    Nothing is sent until a method is called, and none but `connect` and `write` waits as long as a
    sample. A lost link is opened again by itself.

    Parameters
    ----------
    dt : float
        The sample time in seconds.
    inputs, outputs : sequence of mapping
        Each has `at`, and may have `type`, `scale` and `offset`: ``value = raw * scale + offset``.
        An input may have a `readback`: the place, or a table, of the value that really acts. Else
        it is read back at its own place, unless it is `write_only`. It may also have a `bias`: the
        place of a value that the device adds to its own controller's output, for `test`. An output
        may have a `set_point`: the place of that controller's set point.
    disturbances : sequence of mapping
        Measured disturbances, in the same form.
    heartbeat : mapping, optional
        A signal that counts up with every write, or toggles if it is a bool. "none" says that
        nothing on the wire watches for one.
    give_up_after : float, optional
        The seconds without a reading, or without a write that works, after which `step` raises
        `ConnectionError`. By default 10, or five samples if that is longer.

    Attributes
    ----------
    applied : ndarray, shape (n_inputs,), or None
        For `PCAC.step`: the last step's inputs as read back, if they do not follow the requests.
    overridden : ndarray of bool, shape (n_inputs,)
        Which of them do not.
    refusals : dict
        Why the device has refused each place that it has, in the last exchange.
    present : ndarray, shape (n_inputs,)
        The inputs as they were last read; NaN where they never were.
    d : ndarray, shape (n_disturbances,)
        The same of the disturbances.
    set_points : ndarray, shape (n_outputs,)
        The device's own, in the last exchange; NaN where there was none.
    trouble : str
        What was wrong with the last exchange, if anything.
    link_trouble : str
        The same, less the outputs for which the device has answered with no valid value.
    """

    def __init__(
        self,
        dt: float,
        inputs: Signals,
        outputs: Signals,
        *,
        disturbances: Signals = (),
        heartbeat: Mapping[str, Any] | str | None = None,
        give_up_after: float | None = None,
    ) -> None:
        self.dt = positive("dt", dt)
        self.inputs, self.outputs = (
            read_signals("inputs", inputs, 1),
            read_signals("outputs", outputs, 1),
        )
        self.disturbances = read_signals("disturbances", disturbances, 0)
        self.heartbeat = (
            None if heartbeat in (None, "none") else read_signal("heartbeat", heartbeat)
        )
        patience = max(10.0, 5 * self.dt) if give_up_after is None else give_up_after
        self.give_up_after = positive("give_up_after", patience)
        self.n_inputs, self.n_outputs = len(self.inputs), len(self.outputs)
        self.n_disturbances = len(self.disturbances)
        self.present, self.d = np.full(self.n_inputs, np.nan), np.full(self.n_disturbances, np.nan)
        self.applied: Array | None = None
        self.overridden, self.refusals = np.zeros(self.n_inputs, bool), dict[str, str]()
        self.trouble = self.link_trouble = ""
        self.set_points = np.full(self.n_outputs, np.nan)
        self._last_written = np.full(self.n_inputs, np.nan)
        self._requests: deque[Array] = deque(maxlen=3)
        self._slack = np.zeros(self.n_inputs)
        self._beats, self._bad_since, self._first_wait = count(1), math.inf, 0.0
        self._wanted = [*self.outputs, *(s.readback or s for s in self.inputs), *self.disturbances]
        self._set_points = [s.set_point for s in self.outputs if s.set_point is not None]
        self._wanted += [signal.readback or signal for signal in self._set_points]
        self._biases = [signal.bias for signal in self.inputs if signal.bias is not None]

    def _attach(self, link: Link, secret: str | None = None) -> None:
        self._link, self._pending_writes = (
            link,
            PendingWrites(link, self.outputs, max(self.give_up_after, 5 * self.dt)),
        )
        self._talker = Talker(link, self._pending_writes, secret)
        self._talker.beat_with = lambda due: self._beat() if dict(due).keys() & self.inputs else []
        whole = ["int" in (signal.type or link.kind(signal) or "") for signal in self.inputs]
        self._allow(np.abs([signal.scale for signal in self.inputs]) * whole)

    def _allow(self, slack: Array) -> None:
        """Let the read-backs differ by so much from what was written."""
        self._slack = np.maximum(self._slack, slack)
        self._pending_writes.slack = dict(zip(self.inputs, self._slack.tolist(), strict=True))

    @property
    def sent(self) -> list[Signal]:
        """The signals that are written."""
        beat = [] if self.heartbeat is None else [self.heartbeat]
        return self.inputs + beat + self._biases + self._set_points

    def _beat(self) -> Writes:
        if (beat := self.heartbeat) is None:
            return []
        counts = _HEARTBEATS.get(beat.type or self._link.kind(beat) or "", 2**15)
        return [(beat, beat.value(next(self._beats) % counts))]

    def _exchange(self, writes: Writes, patience: float, **more: Any) -> Exchange:
        return self._talker.exchange(Exchange(writes, self._wanted, **more), patience)

    @staticmethod
    def _is_blind(signal: Signal) -> bool:
        return signal.write_only and signal.readback is None

    def _take(self, exchange: Exchange) -> Array:
        """Note an exchange's readings, and return them all, with NaN for the missing."""
        found = exchange.readings or [exchange.failure] * len(self._wanted)
        values = _numbers(found)
        values[self.n_outputs :][: self.n_inputs][[self._is_blind(s) for s in self.inputs]] = np.nan
        edges = np.cumsum([self.n_outputs, self.n_inputs, self.n_disturbances])
        y, present, d, set_points = np.split(values, edges)
        self.set_points[[s.set_point is not None for s in self.outputs]] = set_points
        self.present = np.where(np.isnan(present), self.present, present)
        self.d = np.where(np.isnan(d), self.d, d)
        # An input without a read-back need not be readable.
        optional = [signal for signal in self.inputs if signal.readback is None]
        problems = {}  # and whether each is a sensor's
        for signal, one, value in zip(self._wanted, found, values, strict=True):
            if math.isnan(value) and signal not in optional:
                answered = isinstance(one, BadQuality) or not isinstance(one, str)
                text = f"{signal.at}: {one if isinstance(one, str) else 'not a number'}"
                problems[text] = answered and signal in self.outputs
        refused = zip(exchange.writes + exchange.beat, exchange.refusals or [], strict=False)
        self.refusals = {signal.at: why for (signal, _), why in refused if why}
        problems |= {f"writing {at}: {why}": False for at, why in self.refusals.items()}
        self.trouble = self.link_trouble = exchange.failure
        if exchange.readings:
            self.trouble = "; ".join(problems)
            self.link_trouble = "; ".join(text for text in problems if not problems[text])
        if np.isnan(y).all():
            self._pending_writes.note_silence()
        works = not np.isnan(y).all() and exchange.written == bool(exchange.writes)
        self._bad_since = math.inf if works else min(self._bad_since, time.monotonic())
        return values[: edges[-1]]

    @property
    def is_lost(self) -> bool:
        """Whether the link has been down, or every output missing, for `give_up_after`."""
        return time.monotonic() - self._bad_since > self.give_up_after

    def connect(self, timeout: float = 5.0) -> Array:
        """Read until all outputs and read-backs have a value, or for `timeout` seconds.

        Where the device sends when it likes, outputs are waited for until they would be stale.
        Nothing is written. Return the values of the outputs, the inputs and the disturbances, in
        one vector with NaN for the missing, or raise `ConnectionError` if there are none at all.
        """
        start, timeout = time.monotonic(), positive("timeout", timeout)
        while True:
            exchange = self._exchange([], max(start + timeout - time.monotonic(), RETRY))
            values = self._take(exchange)
            awaited = bool(exchange.readings) and np.isnan(values[: self.n_outputs]).any()
            end = start + max(timeout, self._first_wait * awaited)
            if not self.trouble or time.monotonic() > end - RETRY / 5:
                break
            time.sleep(RETRY / 5)
        if np.isnan(values).all():
            raise ConnectionError(f"the plant gives no reading ({self.trouble}); check its address")
        self._bad_since = math.inf
        return values

    def check_range(self, low: ArrayLike, high: ArrayLike) -> None:
        """Refuse input limits, shape (n_inputs,), that the registers cannot hold."""
        low, high = (np.broadcast_to(np.asarray(end, float), self.n_inputs) for end in (low, high))
        for signal, *ends in zip(self.inputs, low, high, strict=True):
            for end in ends:
                signal.raw(end, self._link.kind(signal))
        self._allow(np.nan_to_num(_FOLLOWS * (high - low)))

    def unreadable(self) -> dict[str, str]:
        """Return why each place that is written cannot be read, if the device answers requests."""
        signals = [signal for signal in self.sent if self._link.replies and not signal.write_only]
        found = self._talker.exchange(Exchange([], signals), 5.0).readings or []
        return {s.at: why for s, why in zip(signals, found, strict=False) if isinstance(why, str)}

    def _writes(self, signals: list[Signal], values: Any) -> Writes:
        for signal, value in zip(signals, values, strict=True):
            signal.raw(value, self._link.kind(signal))
        if signals is self.inputs:
            self._last_written = np.array(
                [s.value(s.raw(x)) for s, x in zip(signals, values, strict=True)]
            )
        return list(zip(signals, map(float, values), strict=True))

    def _watch(self, writes: Writes, beat: Writes) -> Array:
        self._requests.clear()
        self.applied, self.overridden = None, np.zeros(self.n_inputs, bool)
        values = self._take(self._exchange(writes, _SHARE * self.dt, beat=beat))
        if self.heartbeat and not beat:  # the device may have taken over
            self.present = np.where(self.is_echo, np.nan, self.present)
        return values[: self.n_outputs]

    @property
    def is_echo(self) -> Array:
        """Which inputs are read only as a broker's echo of our own last message.

        :meta private:
        """
        echoed = [self._link.echoes and not (self._link.replies or s.readback) for s in self.inputs]
        return np.isclose(self.present, self._last_written, rtol=1e-9, atol=0) & echoed

    def read(self) -> Array:
        """Return the outputs, shape (n_outputs,), with NaN for the missing. Nothing is written."""
        return self._watch([], [])

    def test(self, bias: ArrayLike) -> Array:
        """Write a bias, shape (n_inputs,), for the inputs that take one; then `read`.

        There is no heartbeat, since the device's own controller stays in charge.
        """
        values = vector("bias", bias, self.n_inputs)[[s.bias is not None for s in self.inputs]]
        writes = self._writes(self._biases, values)
        self._pending_writes.cancel(self._biases)
        return self._watch(writes, [])

    def hold(self, u: ArrayLike) -> Array:
        """Write u, shape (n_inputs,), and the heartbeat unless that is refused; then `read`.

        Unlike `step`, this leaves pending what is, and never gives up.

        :meta private:
        """
        return self._watch(self._writes(self.inputs, vector("u", u, self.n_inputs)), self._beat())

    def fit_set_point(self, output: int, value: float) -> float:
        """Return a set point as its place would hold it, or raise `ValueError`.

        :meta private:
        """
        signal = self.outputs[output].set_point
        return value if signal is None else signal.value(signal.raw(value, self._link.kind(signal)))

    def send_set_point(self, output: int, value: float | None) -> None:
        """Start to write the device's own set point until it has arrived; with None, give up.

        :meta private:
        """
        signal = self.outputs[output].set_point
        assert signal is not None
        if value is None:
            return self._pending_writes.cancel([signal])
        self._pending_writes.add(self._writes([signal], [value]))
        self._talker.retry_now()

    def step(self, u: ArrayLike) -> Array:
        """Write u_k, shape (n_inputs,), and return y_k, shape (n_outputs,), with NaN if missing."""
        u = vector("u", u, self.n_inputs)
        writes = self._writes(self.inputs, u) + self._beat()
        self._pending_writes.cancel(self.inputs)
        # What a PLC has put in an input's own place shows only until that is written again.
        own = [s for s in self.inputs if self._requests and not (s.readback or s.write_only)]
        before = self.present if not self._requests else None
        self._requests.extend([u] if before is None else [np.where(np.isnan(before), u, before), u])
        exchange = self._exchange(writes, _SHARE * self.dt, first=own)
        values = self._take(exchange)
        self._note_acted(u, values[self.n_outputs :][: self.n_inputs], exchange)
        if self.is_lost:
            lack = "no link" if self.link_trouble else "no valid reading"
            lack = "a write has been refused" if self.refusals else lack
            raise ConnectionError(f"{lack} for {self.give_up_after:g} s ({self.trouble})")
        return values[: self.n_outputs]

    def _note_acted(self, u: Array, read: Array, exchange: Exchange) -> None:
        """Find the inputs that act, unless they are `u`. A read-back may lag a little."""
        before = dict(zip(exchange.first, _numbers(exchange.before), strict=False))
        seen = [read[j] if s.readback else before.get(s, np.nan) for j, s in enumerate(self.inputs)]
        slack = self._slack + 1e-6 * np.abs(u)
        low, high = np.min(self._requests, axis=0) - slack, np.max(self._requests, axis=0) + slack
        sent = exchange.refusals is not None
        taken = np.array([sent and signal.at not in self.refusals for signal in self.inputs])
        self.overridden = taken & ((seen < low) | (seen > high))
        acted = np.where(taken, np.where(self.overridden, seen, u), self.present)
        follows = taken.all() and not self.overridden.any()
        self.applied = None if follows or np.isnan(acted).any() else acted
        if not taken.all():  # what never arrived is nothing that a later reading could follow
            self._requests.append(np.where(np.isnan(acted), u, acted))

    def keep_writing(self, u: ArrayLike | None = None) -> None:
        """Start to write u, shape (n_inputs,), and zero for every bias, until they have arrived.

        This returns at once. The inputs go with a heartbeat. `step` and `test` cancel what
        they replace.

        :meta private:
        """
        writes = [] if u is None else self._writes(self.inputs, vector("u", u, self.n_inputs))
        self._pending_writes.add(writes + [(signal, 0.0) for signal in self._biases])
        self._requests.clear()
        self._talker.retry_now()

    @property
    def pending(self) -> dict[Signal, str]:
        """The signals that `keep_writing` has yet to get through, each with any reason.

        :meta private:
        """
        return {signal: self._pending_writes.reason for signal, _ in self._pending_writes.due()}

    def write(self, u: ArrayLike, timeout: float = 2.0) -> None:
        """Write u, shape (n_inputs,), with the heartbeat, trying for up to `timeout` seconds.

        Raises `ConnectionError` unless a reply, a read-back or the device's presence confirms it.
        """
        writes, end = (
            self._writes(self.inputs, vector("u", u, self.n_inputs)),
            time.monotonic() + timeout,
        )
        self._pending_writes.add(writes)
        self._talker.retry_now()
        try:
            while any(signal in self.inputs for signal in self.pending):
                if time.monotonic() > end:
                    why = self._pending_writes.reason or "it does not answer"
                    raise ConnectionError(
                        f"the inputs could not be written, and may still be on ({why})"
                    )
                time.sleep(RETRY / 100)
        finally:
            self._pending_writes.cancel(self.inputs)

    def close(self) -> None:
        """Disconnect. Nothing more is written."""
        self._talker.close()
