"""The folder of an operation: its lock, its record, and what it comes back from."""

import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

import pcac
from pcac import checks
from pcac.files import PathLike, read_archive, write_archive

from .._output import plain
from .._types import Array
from .record import Record
from .station import MODES, Sample

_FORMAT_VERSION = 1
_FLUSH = 0.25  # seconds between writes of the record
_BACKLOG = 200_000  # rows that may wait for a disk that fails
_BATCH = 1000  # rows in one write
_CHANGES = 0.05  # of the record's size


@dataclass(frozen=True, eq=False)
class Kept:
    """What the operator has set, beside the limits, which are in the controller's checkpoint."""

    set_point: Array
    mode: str
    acting: Array
    plant: str  # its type and its sample time
    limits: str  # the scenario's, as JSON


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a folder. The system lets go of it however the process ends."""
    with (folder / "lock").open("a+b") as file:
        try:
            if sys.platform == "win32":
                import msvcrt

                file.seek(0)
                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            raise OSError(
                f"another pcac operate is using {folder}; stop that one, or give another --out"
            ) from None
        yield


def read_kept(folder: Path) -> tuple[pcac.PCAC, Kept] | None:
    """Return what an earlier operation has left, if anything."""
    if not (folder / "operation.pcac").is_file():
        return None
    controller = pcac.PCAC.load(folder / "controller.pcac")
    with read_archive(folder / "operation.pcac", "operation", _FORMAT_VERSION) as state:
        kept, tracked = Kept(**state), controller.mpc.cost.tracked
        count = (
            controller.identifier.regressor.n_outputs
            if tracked is None
            else len(np.asarray(tracked))
        )
        checks.choice("mode", kept.mode, MODES)
        for name, size in (("set_point", count), ("acting", len(controller.u))):
            state[name] = checks.finite(name, state[name]).reshape(size)
        return controller, Kept(**state)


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

    def __init__(
        self, folder: Path, description: dict[str, Any], disturbances: int, megabytes: float
    ) -> None:
        header = ["time (s)", *description["input_labels"], *description["output_labels"]]
        header += [f"d{k + 1}" for k in range(disturbances)]
        header += [f"r{k + 1}" for k in range(len(description["tracked"]))]
        size, self._folder = megabytes * 1e6, folder
        self._record = Record(
            folder / "record.csv", [*header, "mode", "phase", "warnings"], size * (1 - _CHANGES)
        )
        self._changes = Record(
            folder / "changes.csv", ["time (s)", "date", "change", "to"], size * _CHANGES
        )
        self._rows: deque[tuple[float, Sample]] = deque(maxlen=_BACKLOG)
        self._notes: deque[list[Any]] = deque(maxlen=_BACKLOG)
        self._to_save: deque[tuple[Callable[[PathLike], None], Kept]] = deque(maxlen=1)
        self._ended, self._failures = threading.Event(), dict[str, str]()
        self._threads = [
            threading.Thread(target=self._repeat, args=(task,), daemon=True)
            for task in (self._write, self._save)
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

    def add(self, time: float, sample: Sample) -> None:
        """Record a sample."""
        self._rows.append((time, sample))

    def note(self, time: float, change: str, value: Any) -> None:
        """Record a change."""
        date = datetime.now().astimezone().isoformat(timespec="seconds")
        self._notes.append([round(time, 6), date, change, str(plain(value))])

    def keep(self, controller: pcac.PCAC, kept: Kept) -> None:
        """Save the state as it is now."""
        self._to_save.append((controller.snapshot(), kept))

    def _repeat(self, task: Callable[[], None]) -> None:
        last = False
        while not last:
            last = self._ended.wait(_FLUSH)
            try:
                task()
                self._failures[task.__name__] = ""
            except OSError as error:
                self._failures[task.__name__] = str(error)

    def _write(self) -> None:
        _move(self._rows, _cells, self._record)
        _move(self._notes, list, self._changes)

    def _save(self) -> None:
        if not self._to_save:
            return
        save, kept = due = self._to_save[0]
        save(self._folder / "controller.pcac")
        write_archive(self._folder / "operation.pcac", "operation", _FORMAT_VERSION, asdict(kept))
        with suppress(ValueError):  # a newer one has taken its place
            self._to_save.remove(due)
        margins = None
        with suppress(ValueError):  # a model that is not finite has none
            copy = pcac.PCAC.load(self._folder / "controller.pcac")
            if copy.info.phase != "probing":
                margins = plain(asdict(copy.margins()))
        self.margins = margins


def _cells(row: Any) -> list[Any]:
    time, sample = row
    numbers = [*sample.u.tolist(), *sample.y.tolist(), *sample.d.tolist(), *sample.r.tolist()]
    numbers = [float(f"{x:.8g}") if x == x else "" for x in numbers]
    return [round(time, 6), *numbers, sample.mode, sample.phase, " ".join(sample.warnings)]
