"""The folder of an operation: its lock, and the writing of its files."""

import csv
import io
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from datetime import datetime
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

import pcac
from pcac.files import PathLike

from ..common.output import plain
from ..common.types import Array
from ..reporting.swings import why_no_margins
from .alarms import Alarm
from .kept import CHECKPOINT, OPERATION, Kept
from .record import Record, names, parts
from .station import Sample

_FLUSH = 0.25  # seconds between writes of the record
_BACKLOG = 200_000  # rows that may wait for a disk that fails
_BATCH = 1000  # rows in one write
_CHANGES = 0.05  # of the record's size
RECORD, NOTES, LIMITS, ALARMS = "record.csv", "changes.csv", "limits.csv", "alarms.csv"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a folder. The system lets go of it however the process ends."""
    if (folder / "lock").is_file() and (folder / "lock").stat().st_size:  # it would be emptied
        raise FileExistsError(f"{folder / 'lock'} is not pcac's; move it, or give another --out")
    try:
        held = FileLock(folder / "lock", blocking=False, thread_local=False).acquire()
    except Timeout:
        raise OSError(
            f"another pcac operate is using {folder}; stop that one, or give another --out"
        ) from None
    with held:
        yield


def check_unused(folder: Path) -> None:
    """Refuse a folder that holds no operation, but a file that one would replace."""
    paths = [folder / CHECKPOINT, *map(Path, chain(*tables(folder).values()))]
    if not (folder / OPERATION).exists() and (taken := [path for path in paths if path.exists()]):
        raise FileExistsError(
            f"{taken[0]} is not from an operation, which would replace it; give another --out"
        )


def tables(folder: Path) -> dict[str, list[str]]:
    """Return the paths that each table may have, oldest first."""
    return {
        Path(table).stem: [str(path) for path in names(folder.resolve() / table)[::-1]]
        for table in (RECORD, NOTES, LIMITS, ALARMS)
    }


def _date() -> str:
    return datetime.now().astimezone().isoformat(timespec="seconds")


def _move(waiting: deque[Any], cells: Callable[[Any], list[Any]], record: Record) -> None:
    """Append the waiting rows to a record. Those that cannot be written go on waiting."""
    for _ in range(len(waiting) // _BATCH + 1):
        taken = [waiting.popleft() for _ in range(min(len(waiting), _BATCH))]
        try:
            record.append([cells(row) for row in taken])
        except OSError:
            waiting.extendleft(reversed(taken))
            raise


class Scribe:
    """Does the writing, on threads of its own, so that a slow disk delays no sample."""

    def __init__(self, folder: Path, description: dict[str, Any], megabytes: float) -> None:
        header = ["time (s)", *description["input_labels"], *description["output_labels"]]
        ends = [f"{label}, {end}" for label in header[1:] for end in ("lowest", "highest")]
        header += [f"d{k + 1}" for k in range(description["disturbances"])]
        header += [f"r{k + 1}" for k in range(len(description["tracked"]))]
        size, self._folder = megabytes * 1e6, folder
        self._record = Record(
            folder / RECORD, [*header, "mode", "phase", "warnings"], size * (1 - 3 * _CHANGES)
        )
        self._changes = Record(
            folder / NOTES, ["time (s)", "date", "change", "to", "signal", "from"], size * _CHANGES
        )
        self._limits = Record(folder / LIMITS, [header[0], *ends], size * _CHANGES)
        self._alarms = Record(
            folder / ALARMS, [header[0], "date", "event", "key", "text", "advice"], size * _CHANGES
        )
        self._alarm_events: deque[list[Any]] = deque(maxlen=_BACKLOG)
        self._new_limits: deque[list[Any]] = deque(maxlen=_BACKLOG)
        self._rows: deque[tuple[float, Sample]] = deque(maxlen=_BACKLOG)
        self._notes: deque[list[Any]] = deque(maxlen=_BACKLOG)
        self._to_save: deque[Callable[[PathLike], None]] = deque(maxlen=1)
        self._to_keep: deque[Kept] = deque(maxlen=1)
        self._saved: deque[Path] = deque(maxlen=1)  # a checkpoint whose margins are not yet known
        self._dropped, self._copies = 0, dict[str, Path]()
        self._ended, self._failures = threading.Event(), dict[str, str]()
        writing: dict[str, Callable[[], None]] = {
            RECORD: partial(_move, self._rows, _cells, self._record),
            NOTES: partial(_move, self._notes, list, self._changes),
            LIMITS: partial(_move, self._new_limits, list, self._limits),
            ALARMS: partial(_move, self._alarm_events, list, self._alarms),
        }
        self._tasks = {**writing, OPERATION: self._store, CHECKPOINT: self._save}
        self._locks = {name: threading.Lock() for name in self._tasks}  # so the newest lands last
        self._threads = [
            threading.Thread(target=self._repeat, args=(list(files),), daemon=True)
            for files in (writing, (OPERATION, CHECKPOINT))
        ]
        self.margins: dict[str, Any] | None = None

    def __enter__(self) -> "Scribe":
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        for thread in self._threads:
            thread.join()

    @property
    def last_time(self) -> float:
        """The time of the record's last row when it was opened; 0 if it had none."""
        with suppress(ValueError):
            return float(np.nan_to_num(float(self._record.last_row.partition(",")[0]), posinf=0))
        return 0.0

    @property
    def trouble(self) -> str:
        """Why something cannot be written at present; empty if all can."""
        return "; ".join(filter(None, list(self._failures.values())))

    @property
    def losses(self) -> str:
        """What has not reached the disk, once it has been left; empty if all has."""
        lost = {
            f"{len(self._rows) + self._dropped} rows of the record": self._rows or self._dropped,
            f"{len(self._notes)} changes": self._notes,
            f"{len(self._alarm_events)} events of alarms": self._alarm_events,
            "what was learnt since the last checkpoint, and the limits": self._to_save,
            "the mode and the set points": self._to_keep,
        }
        return "; ".join(text for text, waiting in lost.items() if waiting)

    def add(self, time: float, sample: Sample) -> None:
        """Record a sample."""
        self._dropped += len(self._rows) == _BACKLOG
        self._rows.append((time, sample))

    def note(self, time: float, change: str, to: Any, signal: str = "", was: Any = "") -> None:
        """Record a change."""
        self._notes.append([round(time, 6), _date(), change, to, signal, was])

    def note_alarm(self, time: float, event: str, alarm: Alarm) -> None:
        """Record what has happened to an alarm."""
        row = [round(time, 6), _date(), event, alarm.key, alarm.text, alarm.advice]
        self._alarm_events.append(row)

    def earlier_alarms(self) -> Iterator[list[str]]:
        """Yield the rows of that table."""
        for part in parts(self._folder / ALARMS):
            with suppress(csv.Error):
                yield from csv.reader(io.StringIO(part.read_text("utf-8", "replace")))

    def note_limits(self, time: float, limits: dict[str, Array]) -> None:
        """Record the limits of the inputs and the outputs, which hold from now on."""
        ends = np.c_[
            np.r_[limits["u_min"], limits["y_min"]], np.r_[limits["u_max"], limits["y_max"]]
        ]
        self._new_limits.append([round(time, 6), *ends.ravel().tolist()])

    def keep(self, controller: pcac.PCAC, kept: Kept, at_once: bool = False) -> None:
        """Save the state as it is now. `at_once` waits for the disk to have what is `kept`."""
        self._to_keep.append(kept)
        if at_once:
            self._try(OPERATION)
        self._to_save.append(controller.snapshot())

    def when_written(self, then: Callable[[], None]) -> None:
        """Call a function, on another thread, once all changes so far have had their turn."""

        def write() -> None:
            for name in (OPERATION, CHECKPOINT, NOTES, LIMITS):
                self._try(name)
            then()

        threading.Thread(target=write, daemon=True).start()

    def _try(self, name: str) -> None:
        with self._locks[name]:
            try:
                self._tasks[name]()
                self._failures[name] = ""
            except OSError as error:
                why = error.strerror or "it may be open in another program"
                self._failures[name] = f"{name} cannot be written ({why.lower()})"
                self._keep_copy(name, getattr(error, "kept", None))

    def _keep_copy(self, name: str, copy: Path | None) -> None:
        """Each try at a file that is open leaves a copy beside it; the newest is enough."""
        if copy is not None:
            with suppress(OSError, KeyError):
                self._copies[name].unlink()
            self._copies[name] = copy

    def _repeat(self, files: list[str]) -> None:
        last = False
        while not last:
            last = self._ended.wait(_FLUSH)
            for name in files:
                self._try(name)
            if CHECKPOINT in files and self._saved:
                self.margins = _margins(self._saved.pop())

    def _store(self) -> None:
        for kept in list(self._to_keep):
            kept.save(self._folder)
            with suppress(ValueError):  # a newer one has taken its place
                self._to_keep.remove(kept)

    def _save(self) -> None:
        for save in list(self._to_save):
            save(self._folder / CHECKPOINT)
            self._saved.append(self._folder / CHECKPOINT)
            with suppress(ValueError):
                self._to_save.remove(save)


def _margins(path: Path) -> dict[str, Any] | None:
    with suppress(ValueError, OSError):  # a model that is not finite has none
        copy = pcac.PCAC.load(path)
        if copy.info.phase != "probing" and not why_no_margins(copy):
            return plain(asdict(copy.margins()))
    return None


def _cells(row: Any) -> list[Any]:
    time, sample = row
    numbers = [*sample.u.tolist(), *sample.y.tolist(), *sample.d.tolist(), *sample.r.tolist()]
    marks = [*sample.warnings, *(f"wild_y{a + 1}={value:.8g}" for a, value in sample.wild)]
    numbers = [float(f"{x:.8g}") if x == x else "" for x in numbers]
    return [round(time, 6), *numbers, sample.mode, sample.phase, " ".join(marks)]
