"""What all plants on a wire share: a thread that does the talking, and what a silence means."""

import math
import os
import threading
import time
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, Protocol
from urllib.parse import urlsplit

import numpy as np
from numpy.typing import ArrayLike

from .._base import Array, positive, vector
from .signals import Signal, Signals, read_signal, read_signals

__all__ = ["WiredPlant"]

_SHARE = 0.8  # of a sample: the longest wait for its readings
_RETRY = 0.5  # seconds between tries at a lost link
_FOLLOWS = 0.02  # of an input's range: a read-back this near to a recent request is following it
_HEARTBEATS = 2**15


class Link(Protocol):
    """One protocol. Its methods may block, and raise if the link is down."""

    def open(self) -> None:
        """Connect."""

    def write(self, values: list[tuple[Signal, float]]) -> None:
        """Send values."""

    def read(self, signals: list[Signal]) -> list[float | str]:
        """Return each signal's value, or why there is none."""

    def kind(self, signal: Signal) -> str | None:
        """Return the type that a signal has if it names none."""

    def close(self) -> None:
        """Disconnect."""


@dataclass
class _Exchange:
    """One sample's business."""

    writes: list[tuple[Signal, float]]
    written: bool = False
    readings: list[float | str] | None = None
    failure: str = "no answer within the sample"
    done: threading.Event = field(default_factory=threading.Event)


def library(module: str, extra: str) -> Any:
    """Import a protocol's library."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(f'this plant needs {module}: pip install ".[{extra}]"') from error


def host_and_port(address: Any, port: int) -> tuple[str, int]:
    """Read "host", "host:port" or a URL."""
    if isinstance(address, str) and "@" in address:  # so it must not be shown
        raise ValueError("address holds a user or a password; give username and password_env")
    with suppress(ValueError, TypeError):
        parts = urlsplit(address if "//" in address else f"//{address}")
        if parts.hostname:
            return parts.hostname, parts.port or port
    raise ValueError(f'address is {address!r}; give a host and a port, such as "127.0.0.1:{port}"')


def password_from(variable: Any) -> str | None:
    """Return the password that an environment variable holds."""
    if variable is not None and (not isinstance(variable, str) or variable not in os.environ):
        raise ValueError("password_env names no variable of the environment; set that variable")
    return None if variable is None else os.environ[variable]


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
        An input may have a `readback`: the place, or a table, of the value that really acts.
    disturbances : sequence of mapping
        Measured disturbances, in the same form.
    heartbeat : mapping, optional
        A signal that counts up with every write, or toggles if it is a bool.
    give_up_after : float, optional
        The seconds without a reading, or without a write that works, after which `step` raises
        `ConnectionError`. By default 10, or five samples if that is longer.

    Attributes
    ----------
    applied : ndarray, shape (n_inputs,), or None
        For `PCAC.step`: the last step's inputs as read back, if they do not follow the requests.
    present : ndarray, shape (n_inputs,)
        The inputs as they were last read; NaN where they never were.
    d : ndarray, shape (n_disturbances,)
        The same of the disturbances.
    trouble : str
        What was wrong with the last exchange, if anything.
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
        self.heartbeat = None if heartbeat is None else read_signal("heartbeat", heartbeat)
        patience = max(10.0, 5 * self.dt) if give_up_after is None else give_up_after
        self.give_up_after = positive("give_up_after", patience)
        self.n_inputs, self.n_outputs = len(self.inputs), len(self.outputs)
        self.n_disturbances = len(self.disturbances)
        self.present, self.d = np.full(self.n_inputs, np.nan), np.full(self.n_disturbances, np.nan)
        self.applied: Array | None = None
        self.trouble = ""
        self._requests: deque[Array] = deque(maxlen=3)
        self._slack = np.zeros(self.n_inputs)
        self._beats, self._bad_since, self._secret = 0, math.inf, ""
        self._wanted = [*self.outputs, *(s.readback or s for s in self.inputs), *self.disturbances]
        self._next: _Exchange | None = None
        self._changed, self._closing = threading.Condition(), False
        self._thread: threading.Thread | None = None

    def _attach(self, link: Link, secret: str | None = None) -> None:
        self._link, self._secret = link, secret or ""
        whole = ["int" in (signal.type or link.kind(signal) or "") for signal in self.inputs]
        self._slack = np.abs([signal.scale for signal in self.inputs]) * whole

    @property
    def sent(self) -> list[Signal]:
        """The signals that are written."""
        return self.inputs + ([] if self.heartbeat is None else [self.heartbeat])

    def _talk(self) -> None:
        """Do each exchange in turn. One that was not begun in its sample has been replaced."""
        is_open, retry_at, failure = False, 0.0, ""
        while (exchange := self._wait_for_work()) is not None:
            try:
                if not is_open and time.monotonic() < retry_at:
                    exchange.failure = failure
                    continue
                if not is_open:
                    self._link.open()
                    is_open = True
                if not exchange.done.is_set():  # else opening took so long that it is out of date
                    if exchange.writes:
                        self._link.write(exchange.writes)
                    exchange.written = bool(exchange.writes)
                    exchange.readings = self._link.read(self._wanted)
            except Exception as error:
                failure = f"{type(error).__name__}: {error}".rstrip(": ")
                exchange.failure = failure = failure.replace(self._secret or "\0", "...")
                exchange.done.set()
                with suppress(Exception):
                    self._link.close()
                is_open, retry_at = False, time.monotonic() + _RETRY
            finally:
                exchange.done.set()
        if is_open:
            with suppress(Exception):
                self._link.close()

    def _wait_for_work(self) -> _Exchange | None:
        with self._changed:
            self._changed.wait_for(lambda: self._next is not None or self._closing)
            exchange, self._next = self._next, None
        return exchange

    def _exchange(self, writes: list[tuple[Signal, float]], patience: float) -> _Exchange:
        if self._thread is None or not self._thread.is_alive():
            self._closing, self._thread = False, threading.Thread(target=self._talk, daemon=True)
            self._thread.start()
        exchange = _Exchange(writes)
        with self._changed:
            self._next = exchange
            self._changed.notify()
        try:
            exchange.done.wait(patience)
        finally:
            exchange.done.set()
        return exchange

    def _take(self, exchange: _Exchange) -> Array:
        """Note an exchange's readings, and return them all, with NaN for the missing."""
        found = exchange.readings or [exchange.failure] * len(self._wanted)
        values = np.array([np.nan if isinstance(one, str) else one for one in found])
        y, present, d = np.split(values, [self.n_outputs, self.n_outputs + self.n_inputs])
        self.present = np.where(np.isnan(present), self.present, present)
        self.d = np.where(np.isnan(d), self.d, d)
        # An input without a read-back need not be readable.
        optional = [signal for signal in self.inputs if signal.readback is None]
        problems = [
            f"{signal.at}: {one if isinstance(one, str) else 'not a number'}"
            for signal, one, value in zip(self._wanted, found, values, strict=True)
            if math.isnan(value) and signal not in optional
        ]
        self.trouble = "; ".join(problems) if exchange.readings else exchange.failure
        works = not np.isnan(y).all() and exchange.written == bool(exchange.writes)
        self._bad_since = math.inf if works else min(self._bad_since, time.monotonic())
        return values

    @property
    def is_lost(self) -> bool:
        """Whether the link has been down, or every output missing, for `give_up_after`."""
        return time.monotonic() - self._bad_since > self.give_up_after

    def connect(self, timeout: float = 5.0) -> Array:
        """Read until all outputs and read-backs have a value, or for `timeout` seconds.

        Nothing is written. Return the values of the outputs, the inputs and the disturbances, in
        one vector with NaN for the missing, or raise `ConnectionError` if there are none at all.
        """
        end = time.monotonic() + positive("timeout", timeout)
        while True:
            values = self._take(self._exchange([], max(end - time.monotonic(), _RETRY)))
            if not self.trouble or time.monotonic() > end - _RETRY / 5:
                break
            time.sleep(_RETRY / 5)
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
        self._slack = np.maximum(self._slack, _FOLLOWS * (high - low))

    def _writes(self, u: Array) -> list[tuple[Signal, float]]:
        for signal, value in zip(self.inputs, u, strict=True):
            signal.raw(value, self._link.kind(signal))
        return list(zip(self.inputs, u.tolist(), strict=True))

    def read(self) -> Array:
        """Return the outputs, shape (n_outputs,), with NaN for the missing. Nothing is written."""
        self._requests.clear()
        return self._take(self._exchange([], _SHARE * self.dt))[: self.n_outputs]

    def step(self, u: ArrayLike) -> Array:
        """Write u_k, shape (n_inputs,), and return y_k, shape (n_outputs,), with NaN if missing."""
        u = vector("u", u, self.n_inputs)
        writes, self._beats = self._writes(u), (self._beats + 1) % _HEARTBEATS
        if (beat := self.heartbeat) is not None:
            toggles = (beat.type or self._link.kind(beat)) == "bool"
            writes.append((beat, beat.value(self._beats % 2 if toggles else self._beats)))
        before = self.present if not self._requests else None
        self._requests.extend([u] if before is None else [np.where(np.isnan(before), u, before), u])
        exchange = self._exchange(writes, _SHARE * self.dt)
        values = self._take(exchange)
        self.applied = self._acted(u, values[self.n_outputs :][: self.n_inputs], exchange.written)
        if self.is_lost:
            raise ConnectionError(f"no link for {self.give_up_after:g} s ({self.trouble})")
        return values[: self.n_outputs]

    def _acted(self, u: Array, read: Array, written: bool) -> Array | None:
        """Return the inputs that act, unless they are `u`. A read-back may lag a little."""
        if not written:
            return None if np.isnan(self.present).any() else self.present.copy()
        slack = self._slack + 1e-6 * np.abs(u)
        low, high = np.min(self._requests, axis=0) - slack, np.max(self._requests, axis=0) + slack
        declared = np.array([signal.readback is not None for signal in self.inputs])
        astray = declared & ((read < low) | (read > high))
        return np.where(astray, read, u) if astray.any() else None

    def write(self, u: ArrayLike, timeout: float = 2.0) -> None:
        """Write u, shape (n_inputs,), without a heartbeat, trying for up to `timeout` seconds."""
        writes, end = self._writes(vector("u", u, self.n_inputs)), time.monotonic() + timeout
        while not (exchange := self._exchange(writes, max(end - time.monotonic(), 0))).written:
            if time.monotonic() + _RETRY / 5 > end:
                raise ConnectionError(f"the inputs could not be written ({exchange.failure})")
            time.sleep(_RETRY / 5)

    def close(self) -> None:
        """Disconnect. Nothing is written."""
        with self._changed:
            self._closing, self._next = True, None
            self._changed.notify()
        if self._thread is not None:
            self._thread.join(2.0)
