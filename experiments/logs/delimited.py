"""Tables of text: find the separator, the header and the decimal mark; pandas reads the rest."""

import csv
import io
import re
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from .._text import read_text
from .._types import Array

_SEPARATORS = ("\t", ";", "|", ",", " ")
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "?", "inf", "-inf", "+inf"}
_NUMBER = re.compile(r"[+-]?(\d+([.,' ]\d{3})*([.,]\d*)?|[.,]\d+)([ed][+-]?\d+)?")
_THREE_DECIMALS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_TIDY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2019": "'", "\u200b": None})
_SUMMARY = re.compile(r"\W*(grand total|totals?|sum|mean|average|avg|min|max|std)\b", re.IGNORECASE)
_OPEN_QUOTE = re.compile(r'(^|[,;|\t])"([^"]|"")*$')
_CLOSING_QUOTE = re.compile(r'([^"]|"")*"($|[,;|\t])')
_SAMPLE, _LAST_ROWS = 200, 10
_FIRST_ROWS = 1000  # the data must start within this many lines


def _tidy(cell: str) -> str:
    return cell.translate(_TIDY).strip().lower()


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(_tidy(cell)) is not None


def _split(line: str, separator: str) -> list[str]:
    line = line.replace("\t", " ").strip() if separator == " " else line
    try:
        return [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        ]
    except csv.Error:
        return [line]


def _records(text: str) -> list[str]:
    """Split into lines. One that ends inside a quoted cell takes in the next, which stay blank."""
    lines = text.split("\n")
    for i in range(len(lines)) if '"' in text else ():
        if lines[i].count('"') % 2 and _OPEN_QUOTE.search(lines[i]):
            ahead = range(i + 1, min(i + _LAST_ROWS, len(lines)))
            end = next((j for j in ahead if lines[j].count('"') % 2), i)
            if _CLOSING_QUOTE.match(lines[end]):
                lines[i : end + 1] = [" ".join(lines[i : end + 1])] + [""] * (end - i)
    return lines


class TextTable:
    """A delimited file, as `names` and, for each, `numbers` or `cells`."""

    def __init__(
        self, path: Path, wanted: list[str], encoding: str | None, decimal: str | None
    ) -> None:
        self._file = path.name
        lines = _records(read_text(path, encoding, wanted))
        body = [
            i for i, line in enumerate(lines) if line.strip(' \t,;|"') and line.lstrip()[0] != "#"
        ]
        sample = [lines[i] for i in body[len(body) // 4 :][:: len(body) // _SAMPLE + 1]]
        self._separator = max(_SEPARATORS, key=lambda separator: _score(sample, separator))
        rows = [_split(line, self._separator) for line in sample]
        tally = Counter(j for row in rows for j, cell in enumerate(row) if _is_number(cell))
        numeric = [j for j in tally if tally[j] >= max(tally.values()) / 4]
        first = self._first_row([lines[i] for i in body[:_FIRST_ROWS]], numeric)
        if first is None or len(numeric) < 2:
            example = f" (line {body[-1] + 1} is {lines[body[-1]][:60]!r})" if body else ""
            raise ValueError(
                f"{self._file} holds no table of numbers{example}; give a column of bare numbers "
                "per signal"
            )
        for i in body[-_LAST_ROWS:]:
            if i > body[first] and _SUMMARY.match(lines[i]):
                raise ValueError(f"{self._file}, line {i + 1}, column 1: a summary row; delete it")
        self._width = Counter(map(len, rows)).most_common(1)[0][0]
        self._read_header(lines[: body[first]], wanted, max(numeric) + 1)
        self._lines = np.array(body[first:]) + 1
        cells = [_tidy(cell) for row in rows for cell in row if _is_number(cell)]
        self._decimal, self._doubtful = decimal or _decimal_mark(cells), False
        if decimal is None and self._decimal == "," and self._separator != ";":
            self._doubtful = all(_THREE_DECIMALS.fullmatch(cell) for cell in cells if "," in cell)
        self._read_body([lines[i] for i in body[first:]], max(numeric))

    def _first_row(self, lines: list[str], numeric: list[int]) -> int | None:
        """Find where the data start. A row with as many words as numbers is data if the next is."""
        doubtful = False
        for k, line in enumerate(lines):
            row = _split(line, self._separator)
            cells = [row[j] for j in numeric if j < len(row)]
            numbers = sum(map(_is_number, cells)) * (len(cells) == len(numeric))
            words = len(cells) - numbers - sum(_tidy(cell) in _MISSING for cell in cells)
            if numbers > words:
                return k - doubtful
            doubtful = numbers == words > 0
        return None

    def _read_header(self, above: list[str], wanted: list[str], least: int) -> None:
        """Take the names from the row that has most of the wanted ones, and units from the next."""
        rows = [_split(line.lstrip("#"), self._separator) for line in above]
        if self._separator == " ":  # names may hold single spaces
            rows = [
                row if len(row) == self._width else re.split(r"\s{2,}|\t", line.strip("# \t"))
                for row, line in zip(rows, above, strict=True)
            ]
        rows = [row for row in rows if len(row) >= least and sum(map(bool, row)) >= 2]

        def matches(row: list[str]) -> int:
            return sum(
                any(cell.casefold().startswith(w.casefold()) for cell in row) for w in wanted
            )

        best = max(range(len(rows)), key=lambda k: matches(rows[k]), default=None)
        self.names = [] if best is None else rows[best]
        self.units = [] if best is None or best + 1 == len(rows) else rows[best + 1]
        self._width = max([self._width, *(j + 1 for j, name in enumerate(self.names) if name)])
        self.names = (self.names + [""] * self._width)[: self._width]

    def _read_body(self, lines: list[str], last_numeric: int) -> None:
        import pandas as pd

        loose = self._separator == " "
        most = self._width if loose else max(line.count(self._separator) for line in lines) + 1
        spare = max(most, self._width) + 1
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)
                self._frame = pd.read_csv(
                    io.BytesIO("\n".join(lines).encode()),
                    sep=r"\s+" if loose else self._separator,
                    header=None,
                    names=range(min(spare, self._width + 100)),
                    index_col=False,
                    skipinitialspace=True,
                    keep_default_na=False,
                    na_values=[""],
                    decimal="." if self._doubtful or self._separator == "," else self._decimal,
                )
            odd = (
                self._frame.iloc[:, self._width :].notna().any(axis=1)
                | self._frame[last_numeric].isna()
            )
            suspects = np.flatnonzero(odd) if len(odd) == len(lines) else None
        except pd.errors.ParserError:
            suspects = None
        # A row with a cell too few or too many has its values in the wrong columns.
        for k in range(len(lines)) if suspects is None else suspects:
            row = _split(lines[k], self._separator)
            if any(row[self._width :]) or (len(row) <= last_numeric and k < len(lines) - 1):
                column = min(len(row), self._width) + 1
                raise ValueError(
                    f"{self._file}, line {self._lines[k]}, column {column}: "
                    f"the row has {len(row)} cells, not {self._width}; mend or delete it"
                )
            if lines[k].count('"') % 2:
                raise ValueError(f"{self._file}, line {self._lines[k]}: a quote is open; close it")
            if suspects is not None and len(row) <= last_numeric:  # cut off while being written
                self._frame = self._frame.iloc[:k].reindex(range(k + 1))
        if suspects is None:
            raise ValueError(f"{self._file} cannot be read as a table; save it as plain CSV")

    def cells(self, j: int) -> Any:
        """Return column j as pandas read it."""
        return self._frame[j]

    def numbers(self, j: int) -> Array:
        """Return column j, with NaN for gaps; refuse the first cell that is not a number."""
        column = self._frame[j]
        if column.dtype.kind in "fiub":
            return column.to_numpy(float)
        codes, cells = column.factorize()  # each distinct text is read once
        values = np.full(len(cells) + 1, np.nan)
        for k, cell in enumerate(cells):
            try:
                values[k] = self._number(_tidy(cell)) if isinstance(cell, str) else cell
            except ValueError as error:
                line, name = self._lines[np.argmax(codes == k)], self.names[j]
                place = f"line {line}, column {j + 1}" + (f" ({name})" if name else "")
                raise ValueError(f"{self._file}, {place}: {cell!r} {error}") from None
        return values[codes]

    def _number(self, cell: str) -> float:
        if cell in _MISSING:
            return np.nan
        if not _NUMBER.fullmatch(cell):
            raise ValueError("is not a number; correct it, or leave it empty as a gap")
        if self._doubtful and "," in cell:
            raise ValueError(
                "may hold a decimal comma or thousands; give --decimal , or --decimal ."
            )
        whole, mark, rest = cell.replace("d", "e").partition(self._decimal)
        if re.fullmatch(r"[+-]?[1-9]\d{0,2}([.,' ]\d{3})+", whole):
            whole = re.sub(r"[.,' ]", "", whole)
        if re.search(r"[.,' ]", whole + rest):
            raise ValueError(f"does not fit the decimal mark {self._decimal!r}; use one throughout")
        return float(whole + "." * len(mark) + rest)


def _score(sample: list[str], separator: str) -> float:
    """Return the share of cells that are numbers, in the rows that the separator splits."""
    rows = [[cell for cell in _split(line, separator) if cell] for line in sample]
    return sum(sum(map(_is_number, row)) / len(row) for row in rows if len(row) > 1)


def _decimal_mark(cells: list[str]) -> str:
    """Let the numbers that could not be thousands decide."""
    last = [(max(cell.rfind("."), cell.rfind(",")), cell) for cell in cells]
    marked = [(cell[at], cell) for at, cell in last if at >= 0]
    sure = Counter(
        mark for mark, cell in marked if not re.fullmatch(r"[+-]?[1-9]\d{0,2}([.,]\d{3})", cell)
    )
    votes = sure or Counter(mark for mark, _ in marked)
    return "," if votes[","] > votes["."] else "."
