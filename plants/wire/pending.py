"""Pending writes: values are written to a device again and again until they have arrived.

A device that replies may confirm a write itself. What is only passed on may go to nobody, so it has
arrived only when the device is heard from and the input, where anything shows it, reads as written.
"""

import math
import threading
import time

from .link import Exchange, Link, Writes
from .signals import Signal

_ROUNDS = 2  # of writing to a device that has just returned, which may not be listening yet


class PendingWrites:
    """One thread says what is pending, and another writes it."""

    def __init__(self, link: Link, outputs: list[Signal], patience: float) -> None:
        self._replies, self._echoes, self._outputs = link.replies, link.echoes, outputs
        self._pending: dict[Signal, float] = {}
        self._presumed: dict[Signal, float] = {}  # that no reply or read-back has confirmed
        self._patience, self._doubted_until = patience, 0.0  # by then its absence would have shown
        self._lock, self._heard = threading.Lock(), _ROUNDS
        self.slack: dict[Signal, float] = {}  # by which a read-back may differ
        self.reason = ""  # why the last try has left something pending

    def add(self, values: Writes) -> None:
        """Add to what is pending."""
        with self._lock:
            self._pending, self.reason = self._pending | dict(values), ""

    def cancel(self, signals: list[Signal]) -> None:
        """Give these up."""
        with self._lock:
            self._pending = {s: value for s, value in self._pending.items() if s not in signals}
            self._presumed = {s: value for s, value in self._presumed.items() if s not in signals}

    def due(self) -> Writes:
        """Return what is pending."""
        return list(self._pending.items())

    def note_silence(self) -> None:
        """Write again what was only presumed to have arrived: the device may have been gone."""
        with self._lock:
            doubted = self._presumed if time.monotonic() < self._doubted_until else {}
            self._pending, self._presumed, self._heard = doubted | self._pending, {}, 0

    def _shown_by(self, signal: Signal) -> Signal | None:
        return signal.readback or (signal if self._echoes and not signal.write_only else None)

    def witnesses(self) -> list[Signal]:
        """Return the signals whose readings tell whether the writes have arrived."""
        shown = [self._shown_by(signal) for signal in self._pending]
        return [*self._outputs, *filter(None, shown)]

    def _lack(self, signal: Signal, value: float, readings: dict[Signal, float | str]) -> str:
        """Return why a message is not known to have arrived."""
        if not (self._heard or self._replies):
            return "the device has not been heard from"
        witness = self._shown_by(signal)
        if witness is None if self._replies else self._heard < _ROUNDS:
            return "the device has yet to confirm it"
        if witness is None:
            return ""
        seen, slack = readings.get(witness, ""), self.slack.get(signal, 0.0) + 1e-6 * abs(value)
        if isinstance(seen, str) or not abs(seen - value) <= slack:
            return f"{witness.at} does not show it"
        return ""

    def settle(self, tried: Exchange) -> None:
        """Strike off what a try has shown to have arrived."""
        readings = dict(zip(tried.wanted, tried.readings or [], strict=False))
        values = [readings.get(signal, "") for signal in self._outputs]
        with self._lock:
            alive = any(not isinstance(value, str) and math.isfinite(value) for value in values)
            self._heard, lacks = (self._heard + 1) * alive, []
            for k, (signal, value) in enumerate(tried.writes):
                if tried.refusals is None:
                    lacks.append(tried.failure)
                elif tried.refusals[k]:
                    lacks.append(f"{signal.at}: {tried.refusals[k]}")
                elif tried.refusals[k] is None and (lack := self._lack(signal, value, readings)):
                    lacks.append(lack)
                elif self._pending.get(signal) == value:
                    self._pending = {s: v for s, v in self._pending.items() if s is not signal}
                    if not (self._replies or signal.readback):
                        self._presumed[signal] = value
                        self._doubted_until = time.monotonic() + self._patience
            self.reason = "; ".join(dict.fromkeys(lacks))
