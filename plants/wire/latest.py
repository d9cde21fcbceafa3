"""The last value of each signal, for protocols in which the device sends when it likes."""

import time

from .._base import positive
from .signals import Signal

_SAMPLES = 3  # after which a reading is stale, by default


class Latest:
    """One thread notes values, and another reads them."""

    def __init__(self, dt: float, stale_after: float | None, lasting: list[Signal]) -> None:
        age = _SAMPLES * dt if stale_after is None else stale_after
        self.stale_after = positive("stale_after", age)
        self._lasting = lasting  # the inputs' states and the set points, sent only when they change
        self._values: dict[Signal, tuple[float, float | None]] = {}

    def note(self, signal: Signal, raw: object, fresh: bool = True) -> None:
        """Take a raw value. One that is not `fresh` is of unknown age."""
        self._values[signal] = signal.value(raw), time.monotonic() if fresh else None

    def forget(self) -> None:
        """Drop all values."""
        self._values = {}

    def read(self, signal: Signal) -> float | str:
        """Return a value, or why there is none."""
        if (found := self._values.get(signal)) is None:
            return "nothing has come"
        value, when = found
        if signal in self._lasting:
            return value
        if when is None:
            return "only a retained message has come, of unknown age"
        age = time.monotonic() - when
        return value if age <= self.stale_after else f"it is {age:.3g} s old"
