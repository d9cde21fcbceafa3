"""Faults of sensors and actuators that a scenario can inject."""

from dataclasses import dataclass

import numpy as np

from ..common.types import Array


@dataclass
class Fault:
    """One fault of one channel, from step `at` to just before `until`."""

    kind: str
    channel: int  # from 0
    at: int
    until: int
    value: float | None
    strikes: Array  # (steps,) whether an intermittent fault is there
    held: float | None = None  # the value at which it struck

    def change(self, k: int, signal: Array) -> None:
        """Apply it to step k's readings or inputs, in place."""
        if not self.at <= k < self.until or not self.strikes[k]:
            return
        value, true = self.value, signal[self.channel]
        if self.held is None:
            self.held = true
        if self.kind == "rounded" and value is not None:
            value = value * np.round(true / value)
        elif self.kind in ("lost", "slow"):
            value = np.nan
        elif self.kind == "dead":
            value = 0.0
        signal[self.channel] = self.held if value is None else value

    @property
    def is_reported(self) -> bool:
        """Whether the controller is told of the input that acted."""
        return self.kind in ("manual", "rounded")


def with_faults(faults: list[Fault], k: int, signal: Array) -> Array:
    """Return step k's readings or inputs as the faults leave them."""
    signal = signal.copy()
    for fault in faults:
        fault.change(k, signal)
    return signal
