"""A table on the disk that grows without end, or within a bound on its size."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from ..common.output import inert, write_from

PARTS = 8  # files that a record is kept in
_TAIL = 2**16  # bytes, which hold any one row


def _encoded(rows: Iterable[Sequence[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(inert, row) for row in rows)
    return text.getvalue().encode()


def names(path: Path) -> list[Path]:
    """Return those that a record's files may have, newest first."""
    return [path, *(path.with_stem(f"{path.stem}-{k}") for k in range(1, PARTS))]


def parts(path: Path) -> list[Path]:
    """Return the files of a record that hold anything, oldest first."""
    return [name for name in names(path)[::-1] if name.is_file() and name.stat().st_size]


class Record:
    """``NAME.csv`` has the newest rows, ``NAME-1.csv`` those before, and so on."""

    def __init__(self, path: Path, header: Sequence[str], most_bytes: float) -> None:
        self._path, self._header, self._most = path, _encoded([header]), most_bytes / PARTS
        self._size, self.last_row = 0, ""
        if not path.is_file():
            return
        with path.open("r+b") as file:
            same, start = (
                file.read(len(self._header)) == self._header,
                max(file.seek(0, 2) - _TAIL, 0),
            )
            file.seek(start)
            whole = file.read().rpartition(b"\n")[0]
            if same:  # a kill may have left part of a row
                self._size = file.truncate(start + len(whole) + 1)
                self.last_row = whole.rpartition(b"\n")[2].decode(errors="replace")
        if not same:
            self._move_on()

    def _move_on(self) -> None:
        """Make room, up to the first free name. So a second try, after a refusal, loses no more."""
        paths = names(self._path)
        free = next((k for k in range(1, PARTS) if not paths[k].exists()), PARTS - 1)
        if self._most == math.inf and paths[free].exists():  # nothing may be deleted
            aside = (self._path.with_stem(f"{self._path.stem}-{k}") for k in count(PARTS))
            paths[free].replace(next(path for path in aside if not path.exists()))
        for k in range(free, 0, -1):
            with suppress(FileNotFoundError):
                paths[k - 1].replace(paths[k])
        self._size = 0

    def append(self, rows: Sequence[Sequence[Any]]) -> None:
        """Add rows, as far as the disk. After an `OSError`, give them again."""
        if not rows:
            return
        if self._size > self._most:
            with suppress(PermissionError):  # a file is open on Windows, so this one grows for now
                self._move_on()
        data = self._header * (self._size == 0) + _encoded(rows)
        write_from(self._path, self._size, data)
        self._size += len(data)
