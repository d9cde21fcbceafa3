"""The loop without end: samples on time, and everything else in between."""

import math
import queue
import sys
import time
from datetime import datetime
from typing import Any

import numpy as np

import pcac
import plants

from ..common.text import printable
from ..looping.signals import Interruption
from . import view
from .alarms import Alarms, Condition
from .changes import Desk, Question, limits_by_name
from .conditions import Excursions, find_conditions, pending_writes
from .folder import Scribe
from .kept import Kept, Lineage
from .modes import State
from .page import Page
from .station import Sample, Station

_NEWS, _MODEL_NEWS = 0.25, 2.0  # seconds between messages to the page
_TREND_STEP = 0.02  # seconds between the samples that its trends get
_SAVES = (1.0, 60.0)  # the seconds between checkpoints grow with the time, from one to the other
_ROOM = 0.02  # seconds before a sample, in which nothing else is begun
_LONGEST_WAIT = 0.2  # seconds, so that a request to stop is heard
_LAST_TRIES = 5.0  # seconds, at the end, for what is pending


class Supervisor:
    """Runs a station. Times in the record are those of the plant, in seconds since 1970."""

    def __init__(
        self,
        station: Station,
        desk: Desk,
        scribe: Scribe,
        page: Page,
        description: dict[str, Any],
        lineage: Lineage,
    ) -> None:
        self._station, self._desk, self._scribe, self._page = station, desk, scribe, page
        self._description, self._lineage = description, lineage
        self._period, self._dt, self._rows = description["period"], station.plant.dt, list[Any]()
        self._first, self._samples = max(time.time(), scribe.last_time + 2 * self._dt), 0
        self._changed = self._due = time.monotonic()
        self._last = dict.fromkeys(("trend", "news", "model", "save"), -math.inf)
        self._sample: Sample | None = None
        self._limits: pcac.Limits | None = None
        self._in_charge, self._untaken = "", ""  # the second: a set point that the plant refused
        self._before_stop: list[Any] = [""] * station.plant.n_inputs
        self._told: list[str] = []
        self._stored = station.state, False, False
        self._excursions = Excursions(station.plant.n_outputs)
        self._alarms = Alarms(scribe.note_alarm, scribe.earlier_alarms(), self._period)
        self._wrong, self._trip = list[Condition](), ""  # the second: why a fault ended a mode

    @property
    def now(self) -> float:
        """The time of the sample that is being taken, or else of the next."""
        return self._first + self._dt * self._samples

    @property
    def clock(self) -> float:
        """The plant's time, which also runs between samples."""
        return self.now - max(self._due - time.monotonic(), 0) * self._dt / self._period

    def _is_due(self, task: str, every: float) -> bool:
        now = time.monotonic()
        due = now - self._last[task] >= every
        self._last[task] = now if due else self._last[task]
        return due

    def _watch_alarms(self) -> bool:
        """Find what is wrong; return whether the alarms have changed."""
        station, sides, disk = self._station, self._excursions.side, self._scribe.trouble
        if self._sample is None:
            return False
        self._wrong = find_conditions(station, self._sample, sides, self._description, disk)
        if self._trip and self._trip == station.notice:
            advice = "Mend the cause, and then choose the mode again."
            self._wrong.append(Condition("trip", self._trip, advice, sudden=True, sampled=False))
        if self._untaken:  # an event: it clears by itself, and stays until it is acknowledged
            advice = "Look at the limits and the mode of the plant's own controller."
            self._wrong.append(Condition("set_point", self._untaken, advice, True, False))
            self._untaken = ""
        return self._alarms.update(self._wrong, self.clock)

    def _tell(self) -> None:
        """Bring the page up to date, and say on standard error what must be known without it."""
        station, (rows, self._rows) = self._station, (self._rows, [])
        self._watch_alarms()
        if self._sample is not None:
            news: dict[str, Any] = {
                "rows": rows,
                "status": view.status(station, self._sample, [one.text for one in self._wrong]),
                "alarms": self._alarms.shown(),
                "wrong": [one.key for one in self._wrong],
                "clock": self.clock,
            }
            if self._is_due("model", _MODEL_NEWS):
                news |= {
                    "response": view.step_response(station.controller),
                    "margins": self._scribe.margins,
                }
            self._page.post(news)
        urgent = [alarm["text"] for alarm in self._alarms.shown() if alarm["active"]]
        urgent += [station.notice] * bool(station.notice)
        urgent += [] if self._page.is_up else ["The page's server has ended; the loop goes on."]
        for text in dict.fromkeys(urgent):
            if text not in self._told:
                print(f"pcac: {printable(text)}", file=sys.stderr, flush=True)
        self._told = urgent

    def _save(self, at_once: bool = False, mode: str = "", ended: str = "") -> None:
        station, date = self._station, datetime.now().isoformat(" ", "seconds")
        kept = Kept(
            station.r,
            mode or station.state.mode,
            station.acting,
            writing=station.state is State.HOLDING,
            safe=station.safe,
            owed=station.pending,
            biased=station.biased,
            time=date,
            ended=ended,
            **self._lineage,
        )
        self._scribe.keep(station.controller, kept, at_once)

    def _store_news(self) -> None:
        """Store a new state. What binds a later run is on the disk before it is told."""
        station, (_, was_pending, was_biased) = self._station, self._stored
        if (now := (station.state, station.pending, station.biased)) == self._stored:
            return
        self._stored, self._changed = now, time.monotonic()
        self._save(station.state is State.STOPPED or station.biased > was_biased)
        if station.pending != was_pending:
            self._note_safe_input()
        self._tell()

    def _note_safe_input(self) -> None:
        station, labels = self._station, self._description["input_labels"]
        if station.pending or station.state.drives or station.safe is None:
            fate = "not yet written" if station.pending else "replaced"
            return self._scribe.note(self.clock, "safe input", fate)
        for label, u, was in zip(labels, station.safe.tolist(), self._before_stop, strict=True):
            self._scribe.note(self.clock, "safe input", u, label, was)

    def _note_set_points(self) -> None:
        """Record those that have been taken from the device."""
        news = self._station.set_points.news
        for k, was, r, refused in news:
            label = self._desk.targets.label(k)
            self._scribe.note(self.now, "set_point", r, f"{label}, at the plant", was)
            if refused:
                self._untaken = (
                    f"The plant did not take a set point of {was:g} for {label}; it has {r:g}."
                )
        if news:
            self._save()
        news.clear()

    def _note_news(self) -> None:
        """Record new limits, and each time that the plant changes hands in automatic."""
        station = self._station
        if self._limits is not station.controller.mpc.limits:
            self._limits = station.controller.mpc.limits
            limits = limits_by_name(self._limits, station.plant)
            self._scribe.note_limits(self.clock, limits)
            self._excursions.judge(limits["y_min"], limits["y_max"])
        automatic = station.state.mode == "automatic" and station.controller.fallback is not None
        was, self._in_charge = self._in_charge, station.in_charge * automatic
        if automatic and was != self._in_charge:
            self._scribe.note(self.clock, "in charge", f"{self._in_charge}: {view.why(station)}")

    def _take_sample(self, elapsed: float) -> None:
        """Take a sample, and do the chores that it brings."""
        station, before, was = self._station, self._sample, self._station.state.mode
        sample = self._sample = station.sample(elapsed)
        self._scribe.add(self.now, sample)
        self._note_set_points()
        if not (station.pending or station.state is State.STOPPED):
            self._before_stop = [float(f"{u:.8g}") if u == u else "" for u in sample.u.tolist()]
        alarming = self._excursions.note(sample.y) or bool(sample.wild)  # either may be brief
        if station.state.mode != was:
            self._scribe.note(self.now, "mode", f"{station.state.mode}: {station.notice}")
            self._trip = station.notice
        self._note_news()
        if self._is_due("trend", _TREND_STEP):
            self._rows.append(view.trend_row(self.now, sample, station))
        self._store_news()
        if self._is_due("news", _NEWS) or (alarming and self._watch_alarms()):
            self._tell()
        self._changed = (
            self._changed if before and before.phase == sample.phase else time.monotonic()
        )
        every = min(max((time.monotonic() - self._changed) / 4, _SAVES[0]), _SAVES[1])
        if self._is_due("save", every):
            self._save()

    def _serve(self, request: dict[str, Any]) -> None:
        station, before = self._station, self._desk.settings()
        try:
            if request["change"] == "acknowledge":
                self._alarms.acknowledge(request["to"], self.clock)
                self._tell()
                return self._page.answer(request, {})
            self._desk.change(request["change"], request["to"], request.get("ask", False))
        except Question as question:
            return self._page.answer(request, {"question": str(question)})
        except (ValueError, TypeError) as error:
            return self._page.answer(
                request, {"error": str(error), "field": getattr(error, "field", None)}
            )
        for (change, signal), value in self._desk.settings().items():
            if change == request["change"] and value != before[change, signal]:
                self._scribe.note(self.clock, change, value, signal, before[change, signal])
        self._note_news()
        if station.pending and station.wire is None:  # a sample is its only way
            self._stop_at_once(before["mode", ""] == "stopped")
        self._changed = time.monotonic()
        self._save()
        self._store_news()
        self._tell()
        self._scribe.when_written(lambda: self._page.answer(request, {}))

    def _stop_at_once(self, already: bool) -> None:
        """Take the next sample now. However often that is done, the one after is not put off."""
        if already and np.array_equal(self._station.acting, self._station.held):
            self._station.pending = False
            return
        self._store_news()
        self._take_sample(1)
        self._due += self._period * (self._due - time.monotonic() <= self._period)
        self._samples += 1

    def _wait(self, stop: Interruption) -> None:
        """Serve the operator until a sample is due. However short of time, serve one request."""
        requests = self._page.requests
        if not requests.empty():
            self._serve(requests.get())
        while (left := self._due - time.monotonic()) > 0 and not stop.name:
            if left <= _ROOM:
                time.sleep(left)
                continue
            try:
                self._serve(requests.get(timeout=min(left - _ROOM, _LONGEST_WAIT)))
            except queue.Empty:
                self._station.note_arrivals()
                self._store_news()
                if self._watch_alarms():
                    self._tell()

    def run(self, steps: float, stop: Interruption) -> None:
        """Take samples until there have been so many, or a stop is asked for."""
        station, elapsed, done = self._station, 1, 0
        simulated = getattr(station.plant, "simulated", False)
        self._save(True)  # from here on the folder is this operation's
        self._scribe.note(self.now, "start", f"{station.state.mode}: {station.notice}".strip(": "))
        self._due = time.monotonic()
        stop.arm(Station.sample)
        while done < steps:
            stop.check()
            self._take_sample(elapsed)
            self._due, self._samples, done = self._due + self._period, self._samples + 1, done + 1
            self._wait(stop)
            missed = max(int((time.monotonic() - self._due) / self._period), 0)
            self._due, elapsed = self._due + missed * self._period, 1 if simulated else 1 + missed
            self._samples += elapsed - 1

    def end(self, reason: str) -> str:
        """Leave the plant safe, unless it is in other hands; return what is still pending."""
        station, mode = self._station, self._station.state.mode
        station.go("fault")
        stopping = station.pending
        self._scribe.note(self.clock, "end", reason)
        try:
            if station.wire is None and station.safe is not None:
                plant = station.plant
                while isinstance(plant, plants.DeadTime):
                    plant = plant.plant
                plant.step(station.safe)
                station.acting, station.pending = station.safe, False
            self._save(True, mode, reason)
            end = time.monotonic() + _LAST_TRIES
            while (station.pending or station.biased) and time.monotonic() < end:
                time.sleep(_ROOM)
                station.note_arrivals()
        finally:
            self._save(True, mode, reason)
        pending = [one.text for one in pending_writes(station)]
        if stopping:
            self._note_safe_input()
        if pending and not station.pending:
            self._scribe.note(self.clock, "bias", "not yet written")
        return (
            " ".join([*pending, "Check the plant; the same command goes on trying."])
            if pending
            else ""
        )
