"""The rows of a real-time run, written as they come, so that a killed run keeps its record."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from pcac.files import read_archive, write_archive

from ..common.output import write_from
from ..common.types import Array
from ..looping.loop import Recording

FILES = ("journal.pcac", "journal.rows")
_FORMAT_VERSION = 1


def _row_type(series: dict[str, Array]) -> np.dtype:
    return np.dtype([(name, values.dtype, values.shape[1:]) for name, values in series.items()])


class Journal:
    """A watcher that appends the new rows to a file of fixed-size records."""

    def __init__(self, folder: Path, description: dict[str, Any], goal: Any, scenario: str) -> None:
        self._folder, self._written = folder, -1
        self._failures, self._last_failure, self._behind = 0, "", 0
        self._header = {"description": dict(description), "goal": goal, "scenario": scenario}

    def __call__(self, series: dict[str, Array], done: int) -> None:
        """Write what is new, as far as the disk. What fails is tried again at the next call."""
        try:
            self._append(series, done)
        except OSError as error:
            if not self._failures:
                with suppress(OSError):  # standard error may be on the same disk
                    print(f"pcac: cannot write the journal ({error}); retrying", file=sys.stderr)
            self._failures, self._last_failure = self._failures + 1, str(error)
        self._behind = done - max(self._written, 0)

    def trouble(self) -> str:
        """Say what has gone wrong, if anything."""
        if not self._failures:
            return ""
        end = f"it lacks the last {self._behind} rows" if self._behind else "it caught up"
        return f"{self._failures} writes of the journal failed ({self._last_failure}); {end}"

    def _append(self, series: dict[str, Array], done: int) -> None:
        if self._written < 0:
            write_from(self._folder / FILES[1], 0, b"")
            header = self._header | {"series": {name: series[name][:0] for name in series}}
            write_archive(self._folder / FILES[0], "journal", _FORMAT_VERSION, header)
            self._written = 0
        rows = np.empty(done - self._written, _row_type(series))
        for name, values in series.items():
            rows[name] = values[self._written : done]
        write_from(self._folder / FILES[1], self._written * rows.itemsize, rows.tobytes())
        self._written = done


@contextmanager
def read(folder: Path) -> Iterator[tuple[Recording, dict[str, Any], Any, str]]:
    """Yield the whole rows so far, the description, the goal and the scenario."""
    with read_archive(folder / FILES[0], "journal", _FORMAT_VERSION) as header:
        kind, data = _row_type(header["series"]), (folder / FILES[1]).read_bytes()
        rows = np.frombuffer(data, kind, len(data) // kind.itemsize)
        series = {name: rows[name].copy() for name in header["series"]}
        message = f"the record ends at step {len(rows)}: the run was killed, or is still going"
        recording = Recording(series, "interrupted", message)
        yield recording, header["description"], header["goal"], header["scenario"]


def discard(folder: Path) -> None:
    """Remove a journal, once the result is saved."""
    for name in FILES:
        (folder / name).unlink(missing_ok=True)
