"""What every reader gives, and the limits on size that all of them keep."""

import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...common.types import Array
from .cells import number

MOST_BYTES = 2**30  # of a file, packed or not
MOST_CELLS = 10**8


class Times(NamedTuple):
    """The times of some rows."""

    values: Array
    origin: float = 0.0  # for dates, the seconds from 1970 to the time 0
    unit: float | None = 1.0  # the seconds in the unit of the values, if that is known

    def in_seconds(self) -> "Times":
        """Return the same times, in seconds if their unit is known."""
        return self if self.unit is None else Times(self.values * self.unit, self.origin)


@dataclass
class Packed:
    """A column that is unpacked only if it is needed."""

    unpack: Callable[[], Any]
    rows: int
    dtype: np.dtype
    start: Callable[[], Any] | None = None  # gives its first cells, if it does not hold numbers

    def __len__(self) -> int:
        return self.rows


class Allowance:
    """Counts what a reader unpacks of one file, and refuses beforehand what is too much."""

    def __init__(self, file: str) -> None:
        self._file, self._cells, self._bytes = file, 0, 0

    def spend(self, name: str, cells: int, size: int) -> None:
        """Ask to unpack so many numbers, of so many bytes together."""
        cells, size = self._cells + cells, self._bytes + size
        if cells > MOST_CELLS or size > MOST_BYTES:
            raise ValueError(
                f"{self._file} unpacks to {cells:,} numbers in {size / 2**30:,.1f} GiB with "
                f"{name!r}, above the limit of {MOST_CELLS:,} in 1 GiB; export a part of it"
            )
        self._cells, self._bytes = cells, size


class Table:
    """Named columns of numbers, text or dates. All columns of a matrix carry its name."""

    matrices = False  # whether a name may stand for several columns
    decimal: str | None = "."  # None if a comma could be either
    dt: float | None = None  # where the file states it
    time_unit: float | None = None  # in seconds, where the format declares it
    stamps: Any = None  # times that are no column
    index: int | None = None  # the column that the file marks as its rows' labels
    lines: Any = None  # of each row, in a file of text
    guessed_clocks = False  # whether `clocks` of one second may be only the writer's default
    hint = ""  # to add when a column is not found

    def __init__(self, file: str, names: Sequence[str], columns: Sequence[Any]) -> None:
        self.file, self.names, self.columns = file, list(names), list(columns)
        self.units: list[str] = []
        self.warnings: list[str] = []
        self.notes: list[str] = []
        self.settings: dict[str, Callable[[], float]] = {}  # single numbers, by name
        self.clocks: dict[int, Callable[[], Times]] = {}  # of the columns that have their own
        self.breaks: list[int] = []  # rows before which samples may be missing

    def column(self, j: int) -> Any:
        """Return the cells of column j."""
        if isinstance(self.columns[j], Packed):
            self.columns[j] = self.columns[j].unpack()
        return self.columns[j]

    def start(self, j: int) -> Any:
        """Return its first cells, unpacking no more than those."""
        column = self.columns[j]
        return (
            column.start() if isinstance(column, Packed) and column.start else self.column(j)[:20]
        )

    def kind(self, j: int) -> str:
        """Return NumPy's letter for the type of its cells."""
        return getattr(self.columns[j], "dtype", np.dtype(object)).kind

    def place(self, row: int) -> str:
        """Say where a row is in the file."""
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"

    def label(self, j: int) -> str:
        """Return column j's name and unit."""
        unit = self.units[j].strip("()[] ") if j < len(self.units) else ""
        return (self.names[j] or f"column {j + 1}") + (f" ({unit})" if unit else "")

    def numbers(self, j: int, rows: Array | None = None) -> Array:
        """Return column j, with NaN for gaps; refuse the first cell that is not a number."""
        import pandas as pd

        column = pd.Series(self.column(j), copy=False)
        column = column if rows is None else column.iloc[rows]
        if column.dtype.kind in "fiub":
            return column.to_numpy(float, na_value=np.nan)
        codes, cells = column.factorize()  # each distinct text is read once
        values = np.full(len(cells) + 1, np.nan)
        for k, cell in enumerate(cells):
            try:
                values[k] = cell if isinstance(cell, int | float) else number(cell, self.decimal)
            except ValueError as error:
                row, name = int(np.argmax(codes == k)), self.names[j]
                place = f"{self.place(row if rows is None else rows[row])}, column {j + 1}"
                place += f" ({name})" if name else ""
                raise ValueError(f"{self.file}, {place}: {cell!r} {error}") from None
        return values[codes]


def check_size(path: Path) -> None:
    """Refuse a file that is too large, or would be once unpacked."""
    size = path.stat().st_size
    if size <= MOST_BYTES and zipfile.is_zipfile(path):
        try:
            with zipfile.ZipFile(path) as archive:
                size = sum(entry.file_size for entry in archive.infolist())
        except (zipfile.BadZipFile, NotImplementedError, ValueError):
            return  # its reader will say what is wrong
    if size > MOST_BYTES:
        raise ValueError(
            f"{path.name} holds {size / 2**30:,.1f} GiB, above the limit of 1 GiB; export fewer "
            "rows or columns"
        )


def needs(package: str, path: Path, extra: str) -> ImportError:
    """Return the error for a reader that is not installed."""
    return ImportError(f"{path.name} needs {package}, the {extra} extra: pip install {package}")
