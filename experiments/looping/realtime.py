"""Running against the clock."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

_SPIN = 2e-4  # sleep wakes late, so the last moment is spent polling
_WATCHING = 0.25  # seconds between looks


class Pacer:
    """Releases sample k at ``start + k * dt``, so that one late sample delays no later one."""

    def __init__(
        self,
        dt: float,
        clock: Callable[[], float] = time.perf_counter,  # monotonic, and fine on every system
        sleep: Callable[[float], None] = time.sleep,
    ) -> None:
        self._dt, self._clock, self._sleep = dt, clock, sleep
        self._start, self._overruns, self._behind = 0.0, 0, 0
        self._lateness: list[float] = []

    def wait(self) -> float:
        """Wait until the next sample is due; return the sample times since the last one.

        That is 1 unless either was late by half a sample or more.
        """
        now = self._clock()
        if not self._lateness:
            self._start = now
        due = self._start + len(self._lateness) * self._dt
        self._overruns += now > due
        if due - now > _SPIN:
            self._sleep(due - now - _SPIN)
        while (now := self._clock()) < due:
            pass
        self._lateness.append(now - due)
        before, self._behind = self._behind, round((now - due) / self._dt)
        return max(1.0 + self._behind - before, 0.0)

    def report(self) -> dict[str, Any]:
        """Return how many samples came due before the last was done, and how late all were."""
        return {"overruns": self._overruns, "jitter_us": spread_us(np.array(self._lateness))}


def spread_us(seconds: np.ndarray) -> dict[str, float]:
    """Return the median, 99th percentile and maximum of some times, in microseconds."""
    values = np.percentile(seconds, [50, 99, 100]) * 1e6 if len(seconds) else np.full(3, np.nan)
    return dict(zip(("median", "p99", "max"), values.tolist(), strict=True))


@contextmanager
def repeating(task: Callable[[], None]) -> Iterator[None]:
    """Run a task a few times a second, and at the end, on a thread of its own."""
    done = threading.Event()

    def repeat() -> None:
        while not done.wait(_WATCHING):
            task()
        task()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join(10 * _WATCHING)
