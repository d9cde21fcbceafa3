"""Tables of text: find the separator, the header and the decimal mark; pandas reads the rest."""

import csv
import io
import re
import warnings
from collections import Counter
from functools import partial
from typing import Any

import numpy as np

from .cells import decimal_mark, is_number, is_word, number, tidy
from .table import Table

_SEPARATORS = ("\t", ";", "|", ",", " ")
_STARTS_WITH_NUMBER = re.compile(r"""[\s"',;|]*[-+\u2212]?[.,]?\d""")
_SUMMARY = re.compile(r"\W*(grand total|totals?|sum|mean|average|avg|min|max|std)\b", re.IGNORECASE)
_OPEN_QUOTE = re.compile(r'(^|[,;|\t])"([^"]|"")*$')
_CLOSING_QUOTE = re.compile(r'([^"]|"")*"($|[,;|\t])')
_EMPTY_END = re.compile(r"[,;\t]+$")
_SAMPLE, _LAST_ROWS = 200, 10
_FEW_CUT = 0.05  # of the rows
_FIRST_ROWS = 1000  # the data must start within this many lines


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


def _without_ragged_end(lines: list[str], body: list[int]) -> list[int]:
    """Leave out the last lines if they are most, and only their first cells are filled."""
    if not body or not (found := _EMPTY_END.search(lines[body[-1]][-1000:])):
        return body
    empty = len(found[0])
    end = next((k for k in range(len(body), 0, -1) if lines[body[k - 1]][-empty:].strip(",;\t")), 0)
    return body[:end] if _LAST_ROWS < end < len(body) / 2 else body


class TextTable(Table):
    """Delimited text. The `wanted` names help to find the header."""

    def __init__(self, file: str, text: str, wanted: list[str], decimal: str | None) -> None:
        super().__init__(file, [], [])
        self._frame: Any
        lines = _records(text)
        body = [
            i for i, line in enumerate(lines) if line.strip(' \t,;|"') and line.lstrip()[0] != "#"
        ]
        filled = _without_ragged_end(lines, body)
        sample = [lines[i] for i in filled[len(filled) // 4 :][:: len(filled) // _SAMPLE + 1]]
        self._separator = max(_SEPARATORS, key=lambda separator: _score(sample, separator))
        rows = [_split(line, self._separator) for line in sample]
        tally = Counter(j for row in rows for j, cell in enumerate(row) if is_number(cell))
        numeric = [j for j in tally if tally[j] >= max(tally.values()) / 4]
        first = self._first_row([lines[i] for i in body[:_FIRST_ROWS]], numeric)
        if first is None or not numeric:
            example = f" (line {body[-1] + 1} is {lines[body[-1]][:60]!r})" if body else ""
            raise ValueError(
                f"{self.file} holds no table of numbers{example}; give a column of bare numbers "
                "per signal"
            )
        for i in body[-_LAST_ROWS:]:
            if i > body[first] and _SUMMARY.match(lines[i]):
                raise ValueError(f"{self.file}, line {i + 1}, column 1: a summary row; delete it")
        self._width = Counter(map(len, rows)).most_common(1)[0][0]
        self._read_header(lines[: body[first]], wanted, max(numeric) + 1)
        body = self._without_messages(lines, body[first:], numeric)
        self.lines = np.array(body) + 1
        cells = [tidy(cell) for row in rows for cell in row if is_number(cell)]
        self.decimal = decimal or decimal_mark(cells, self._separator)
        self._read_body([lines[i] for i in body], max(numeric))
        if body[-1] == len(lines) - 1 and self._is_cut([lines[i] for i in body[-_SAMPLE:]]):
            self._frame = self._frame.iloc[:-1].reindex(range(len(body)))
        self.columns = [self._frame[j] for j in range(self._width)]

    def _first_row(self, lines: list[str], numeric: list[int]) -> int | None:
        """Find where the data start. A row with as many words as numbers is data if the next is."""
        doubtful = False
        for k, line in enumerate(lines):
            row = _split(line, self._separator)
            cells = [row[j] for j in numeric if j < len(row)]
            numbers = sum(map(is_number, cells)) * (len(cells) == len(numeric))
            words = sum(map(is_word, cells))
            if 0 in numeric and is_word(row[0]):  # a setting, or names that are numbers
                numbers = 0
            elif k == 0 and _counts_columns(row):
                self.warnings.append(f"the first row, {line.strip()!r}, was taken for names")
                continue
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
        for row in rows:
            if len(row) > 1 and is_number(row[1]):
                self.settings[row[0].rstrip(":= ")] = partial(
                    number, row[1], "," if "," in row[1] else "."
                )
        rows = [row for row in rows if len(row) >= least and sum(map(bool, row)) >= 2]

        def merit(k: int) -> tuple[int, bool, bool]:
            cells = [cell.casefold() for cell in rows[k]]
            matches = sum(any(cell.startswith(w.casefold()) for cell in cells) for w in wanted)
            names = not any(map(is_number, cells)) or _counts_columns(cells[1:])
            return matches, names, k >= len(rows) - 2

        best = max(range(len(rows)), key=merit, default=None)
        self.names = [] if best is None else rows[best]
        self.units = [] if best is None or best + 1 == len(rows) else rows[best + 1]
        self._width = max([self._width, *(j + 1 for j, name in enumerate(self.names) if name)])
        self.names = (self.names + [""] * self._width)[: self._width]

    def _without_messages(self, lines: list[str], body: list[int], numeric: list[int]) -> list[int]:
        """Leave out lines of text, such as a device prints among its rows."""
        if not _STARTS_WITH_NUMBER.match(lines[body[0]]) and 0 not in numeric:
            return body
        skipped = []
        for k, i in enumerate(body):
            if not lines[i][0].isdigit() and not _STARTS_WITH_NUMBER.match(lines[i]):
                row = _split(lines[i], self._separator)
                has_data = any(is_number(row[j]) for j in numeric if j < len(row))
                sentence = len(row) != self._width or is_word(row[min(1, len(row) - 1)])
                if is_word(row[0]) and (sentence or not has_data):
                    skipped.append(k)
        if skipped:
            line = body[skipped[0]]
            self.warnings.append(
                f"lines of text among the rows were left out: {len(skipped)}, the first being line "
                f"{line + 1}, {lines[line][:40]!r}"
            )
        self.breaks = [k - before for before, k in enumerate(skipped)]
        return np.delete(body, skipped).tolist() if skipped else body

    def _is_cut(self, lines: list[str]) -> bool:
        """Tell whether a last line without a line end stops short of all the others."""
        cells = [tidy(_split(line, self._separator)[-1]).lstrip("+-") for line in lines]
        sizes = [(len(c), len(c.partition(self.decimal or ".")[2])) for c in cells if is_number(c)]
        if len(sizes) < _LAST_ROWS or cells[-1].isalpha() or not is_number(cells[-1] or "0"):
            return bool(re.fullmatch(r"[\d.,]+e[+-]?", cells[-1]))
        return bool((sizes[-1] < np.min(sizes[:-1], axis=0)).any())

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
                    decimal="." if self._separator == "," else self.decimal or ".",
                )
            odd = (
                self._frame.iloc[:, self._width :].notna().any(axis=1)
                | self._frame[last_numeric].isna()
            )
            suspects = np.flatnonzero(odd) if len(odd) == len(lines) else None
        except pd.errors.ParserError:
            suspects = None
        # A row with a cell too few or too many has its values in the wrong columns.
        cut = []
        for k in range(len(lines)) if suspects is None else suspects:
            row = _split(lines[k], self._separator)
            if any(row[self._width :]):
                raise ValueError(
                    f"{self.file}, line {self.lines[k]}, column {self._width + 1}: "
                    f"the row has {len(row)} cells, not {self._width}; mend or delete it"
                )
            if lines[k].count('"') % 2:
                raise ValueError(f"{self.file}, line {self.lines[k]}: a quote is open; close it")
            cut += [int(k)] * (len(row) <= last_numeric)
        if suspects is None:
            raise ValueError(f"{self.file} cannot be read as a table; save it as plain CSV")
        self._blank(cut)

    def _blank(self, cut: list[int]) -> None:
        """Make gaps of the rows that have lost some cells, if they are few."""
        where = ", ".join(str(self.lines[k]) for k in cut[:5]) + " and more" * (len(cut) > 5)
        if len(cut) > max(_FEW_CUT * len(self._frame), 1):
            raise ValueError(
                f"{self.file} has {len(cut)} rows with fewer than {self._width} cells, on lines "
                f"{where}; mend or delete them"
            )
        if cut:
            self._frame = self._frame.drop(cut).reindex(range(len(self._frame)))
            self.notes.append(f"rows that are cut short count as gaps: line {where}")


def _counts_columns(row: list[str]) -> bool:
    """Tell whether a row is 0, 1, 2 ... or 1, 2, 3 ..., as programs name columns by default."""
    cells = [cell for cell in row if cell]
    return len(cells) > 1 and any(cells == [str(j + k) for j in range(len(cells))] for k in (0, 1))


def _score(sample: list[str], separator: str) -> float:
    """Return the share of cells that are numbers, in the rows that the separator splits."""
    rows = [[cell for cell in _split(line, separator) if cell] for line in sample]
    return sum(sum(map(is_number, row)) / len(row) for row in rows if len(row) > 1)
