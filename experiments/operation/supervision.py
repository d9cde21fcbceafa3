"""The loop without end: samples on time, and everything else in between."""

import math
import queue
import sys
import time
from collections.abc import Callable
from typing import Any

from .._text import printable
from ..signals import Interruption
from . import view
from .folder import Kept, Scribe
from .page import Page
from .station import Sample, Station

_NEWS, _MODEL_NEWS = 0.25, 2.0  # seconds between messages to the page
_TREND_STEP = 0.02  # seconds between the samples that its trends get
_SAVES = (1.0, 60.0)  # the seconds between checkpoints grow with the time, from one to the other
_ROOM = 0.02  # seconds before a sample, in which nothing else is begun
_LONGEST_WAIT = 0.2  # seconds, so that a request to stop is heard


class Supervisor:
    """Runs a station. Times in the record are those of the plant, in seconds since 1970."""

    def __init__(
        self, station: Station, scribe: Scribe, page: Page, period: float, kept: Callable[[], Kept]
    ) -> None:
        self._station, self._scribe, self._page = station, scribe, page
        self._period, self._kept = period, kept
        self._dt, self._rows = station.plant.dt, list[Any]()
        self._first, self._samples = max(time.time(), scribe.last_time + 2 * self._dt), 0
        self._changed = time.monotonic()
        self._last = dict.fromkeys(("trend", "news", "model", "save"), -math.inf)
        self._sample: Sample | None = None
        self._told: tuple[Any, ...] = ()

    @property
    def now(self) -> float:
        """The time of the last sample."""
        return self._first + self._dt * self._samples

    def _is_due(self, task: str, every: float) -> bool:
        now = time.monotonic()
        due = now - self._last[task] >= every
        self._last[task] = now if due else self._last[task]
        return due

    def _tell(self, sample: Sample) -> None:
        rows, self._rows = self._rows, []
        news: dict[str, Any] = {"rows": rows}
        news["status"] = view.status(self._station, sample, self._scribe.trouble)
        if self._is_due("model", _MODEL_NEWS):
            news |= {
                "response": view.step_response(self._station.controller),
                "margins": self._scribe.margins,
            }
        self._page.post(news)

    def _report(self) -> None:
        """Say on standard error what an operator without a page must know."""
        page = "" if self._page.is_up else "The page's server has ended; the loop goes on."
        troubles = self._station.notice, self._scribe.trouble, page
        for text in troubles:
            if text and text not in self._told:
                print(f"pcac: {printable(text)}", file=sys.stderr, flush=True)
        self._told = troubles

    def _after(self, sample: Sample) -> None:
        """Do the chores that a sample brings."""
        station, before, self._sample = self._station, self._sample, sample
        self._scribe.add(self.now, sample)
        if station.mode != sample.mode:
            self._scribe.note(self.now, "mode", f"{station.mode}: {station.notice}")
        if self._is_due("trend", _TREND_STEP):
            self._rows.append(view.trend_row(self.now, sample, station.controller.u))
        if self._is_due("news", _NEWS):
            self._tell(sample)
            self._report()
        news = before is None or (before.phase, sample.mode) != (sample.phase, station.mode)
        self._changed = time.monotonic() if news else self._changed
        every = min(max((time.monotonic() - self._changed) / 4, _SAVES[0]), _SAVES[1])
        if self._is_due("save", every):
            self.save()

    def save(self) -> None:
        """Hand the state to the scribe."""
        self._scribe.keep(self._station.controller, self._kept())

    def _serve(self, request: dict[str, Any]) -> None:
        try:
            self._station.change(request["change"], request["to"])
        except (ValueError, TypeError) as error:
            self._page.answer(request, str(error))
            return
        self._scribe.note(self.now, request["change"], request["to"])
        self._changed = time.monotonic()
        self.save()
        if self._sample is not None:
            self._tell(self._sample)
        self._page.answer(request, None)

    def _wait(self, due: float, stop: Interruption) -> None:
        """Serve the operator until a sample is due. However short of time, serve one request."""
        requests = self._page.requests
        if not requests.empty():
            self._serve(requests.get())
        while (left := due - time.monotonic()) > 0 and not stop.name:
            if left <= _ROOM:
                time.sleep(left)
                continue
            try:
                self._serve(requests.get(timeout=min(left - _ROOM, _LONGEST_WAIT)))
            except queue.Empty:
                continue

    def run(self, steps: float, stop: Interruption) -> None:
        """Take samples until there have been so many, or a stop is asked for."""
        due, elapsed, done = time.monotonic(), 1, 0
        simulated = getattr(self._station.plant, "simulated", False)
        stop.arm(Station.sample)
        while done < steps:
            stop.check()
            self._after(self._station.sample(elapsed))
            due, done = due + self._period, done + 1
            self._wait(due, stop)
            missed = max(int((time.monotonic() - due) / self._period), 0)
            due, elapsed = due + missed * self._period, 1 if simulated else 1 + missed
            self._samples += elapsed
