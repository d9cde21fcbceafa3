"""The page's trends, read from the record. The server uses this, so it imports nothing of pcac.

Only the extremes of each block of rows are kept in memory. A short span is read from the files.
"""

import csv
import io
import math
import threading
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..common.types import Array

BLOCK = 64  # rows
_CHUNK = 2**22  # bytes that are read at a time
_MOST_MARKS, _MOST_LIMITS = 200, 1000


def _numbers(lines: bytes, width: int) -> Array:
    """Return a row for each line, with NaN for what is no finite number."""
    import pandas as pd

    ruler = b"," * width + b"\n"  # so that the table is wide enough, however damaged its rows
    table = pd.read_csv(
        io.BytesIO(ruler + lines.replace(b"\0", b" ")),
        header=None,
        usecols=range(width),
        skip_blank_lines=False,
        quoting=csv.QUOTE_NONE,
        lineterminator="\n",
        encoding="latin-1",
        low_memory=False,
    )
    found = table.apply(pd.to_numeric, errors="coerce").to_numpy(float)[1:]
    return np.where(np.isfinite(found), found, np.nan)


def _extremes(low: Array, high: Array, starts: Array) -> tuple[Array, Array]:
    if not len(starts):
        return low[:0], high[:0]
    return np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)


def _opening(file: BinaryIO) -> tuple[int, bytes]:
    """Read the header. Return its width, and the first row, which outlasts any renaming."""
    header = file.readline()
    while header.count(b'"') % 2 and (more := file.readline()):  # a label of several lines
        header += more
    start, first = file.tell(), file.readline()
    file.seek(start)
    return len(next(csv.reader(io.StringIO(header.decode("latin-1"), newline="")), [])), first


class _Part:
    """The index of one file: where each whole block begins, and its extremes."""

    def __init__(self, start: int, width: int) -> None:
        self.offsets, self.low, self.high = [start], np.empty((0, width)), np.empty((0, width))
        self.tail = np.empty((0, width))  # the rows after the last whole block

    def catch_up(self, file: BinaryIO) -> None:
        while True:
            start = file.seek(self.offsets[-1])
            data = file.read(_CHUNK)
            ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")) + 1
            rows = _numbers(data[: ends[-1] if len(ends) else 0], self.low.shape[1])
            whole = len(rows) // BLOCK * BLOCK
            low, high = _extremes(rows[:whole], rows[:whole], np.arange(0, whole, BLOCK))
            self.low, self.high = np.r_[self.low, low], np.r_[self.high, high]
            self.offsets += (start + ends[BLOCK - 1 :: BLOCK]).tolist()
            self.tail = rows[whole:]
            if len(data) < _CHUNK or not whole:
                return

    def span(self, file: BinaryIO, first: float, last: float, step: float) -> tuple[Array, Array]:
        """Return the extremes of the blocks there, or their rows if blocks are too coarse."""
        near = np.flatnonzero((self.high[:, 0] >= first) & (self.low[:, 0] <= last))
        low, high = self.low[near], self.high[near]
        if len(near) and np.median(high[:, 0] - low[:, 0]) > 2 * step:
            start = file.seek(self.offsets[near[0]])
            low = high = _numbers(file.read(self.offsets[near[-1] + 1] - start), low.shape[1])
        return np.r_[low, self.tail], np.r_[high, self.tail]


def _listed(values: Array) -> list[Any]:
    return np.where(np.isfinite(values), values, None).tolist()  # type: ignore[call-overload]


class History:
    """`files` has each table's paths, oldest first. The record has `width` columns of numbers."""

    def __init__(self, files: dict[str, list[str]], width: int, dt: float) -> None:
        self._files, self._width, self._dt = files, width, dt
        self._parts: dict[bytes, _Part] = {}
        self._tables: dict[str, tuple[tuple[int, int], list[tuple[float, list[str]]]]] = {}
        self._lock = threading.Lock()

    def _indexed(self) -> Iterator[tuple[_Part, BinaryIO]]:
        """Yield each file of the record, with its index up to date."""
        found = {}
        for path in self._files["record"]:
            with suppress(OSError, csv.Error), open(path, "rb") as file:
                width, key = _opening(file)
                if width == self._width + 3 and key.endswith(b"\n") and key not in found:
                    part = found[key] = self._parts.get(key) or _Part(file.tell(), self._width)
                    part.catch_up(file)
                    yield part, file
        self._parts = found

    def _rows(self, table: str) -> Iterator[tuple[float, list[str]]]:
        """Yield the time and the other cells of each row of a small table."""
        for path in map(Path, self._files[table]):
            with suppress(OSError, csv.Error):
                stamp = (stat := path.stat()).st_size, stat.st_mtime_ns
                if self._tables.get(str(path), [None])[0] != stamp:
                    rows, text = [], path.read_text("utf-8", "replace")
                    for row in csv.reader(io.StringIO(text)):
                        with suppress(ValueError, IndexError):
                            rows += [(float(row[0]), row[1:])] * math.isfinite(float(row[0]))
                    self._tables[str(path)] = stamp, rows
                yield from self._tables[str(path)][1]

    def _limits(self, first: float, last: float) -> list[list[Any]]:
        rows = [row for row in self._rows("limits") if row[0] <= last]
        since, found = max(sum(t <= first for t, _ in rows) - 1, 0), []
        for t, cells in rows[since:][-_MOST_LIMITS:]:
            with suppress(ValueError):
                found.append([t, *_listed(np.array(cells, float))])
        return found

    def _marks(self, first: float, last: float) -> list[list[Any]]:
        marks: list[list[Any]] = [
            [t, *row[1:]] for t, row in self._rows("changes") if len(row) in (3, 5)
        ]
        alarms = [(t, row) for t, row in self._rows("alarms") if len(row) == 5]
        marks += [[t, row[1], row[3]] for t, row in alarms if row[1] != "changed"]
        return sorted((one for one in marks if first <= one[0] <= last), key=lambda one: one[0])

    def read(self, first: float, last: float, points: int) -> dict[str, Any]:
        """Return the lowest and highest of each column in up to `points` parts of a span of time.

        Time is the first column, so a part with one row has the same in both.
        """
        step, empty = (last - first) / points, np.empty((0, self._width))
        edges, spans, oldest = (first - self._dt, last + self._dt), [(empty, empty)], math.inf
        with self._lock:
            for part, file in self._indexed():
                spans.append(part.span(file, *edges, step))
                oldest = np.fmin.reduce([oldest, *part.low[:1, 0], *part.tail[:1, 0]])
            limits, marks = self._limits(first, last), self._marks(first, last)
        low, high = (np.concatenate(side) for side in zip(*spans, strict=True))
        within = (high[:, 0] >= edges[0]) & (low[:, 0] <= edges[1])
        low, high = low[within], high[within]
        starts = np.flatnonzero(np.diff(low[:, 0] // step, prepend=np.nan) != 0)
        low, high = _extremes(low, high, starts)
        return {
            "low": _listed(low),
            "high": _listed(high),
            "oldest": _listed(np.array([oldest]))[0],
            "limits": limits,
            "marks": marks[-_MOST_MARKS:],
            "marks_left_out": max(len(marks) - _MOST_MARKS, 0),
        }
