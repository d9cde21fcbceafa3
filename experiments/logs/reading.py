"""From a file and column names to input and output series, with their gaps."""

import difflib
import re
import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from .._text import split_list
from .._types import Array
from .arrays import SUFFIXES, ArrayTable
from .delimited import TextTable

Columns = str | int | Sequence[str | int]
Table = TextTable | ArrayTable
_TIME_NAMES = re.compile(
    r"t|ts|(elapsed |date ?)?time([ _]?(stamp|s|sec|ms))?|date|sec(onds)?|zeit"
)
_UNEVEN, _JUMP = 0.1, 1.5


@dataclass
class Log:
    """Series with NaN where a value is missing."""

    u: Array
    y: Array
    input_labels: list[str]
    output_labels: list[str]
    jumps: Array  # (rows,) whether samples are missing just before a row
    dt: float | None = None
    warnings: list[str] = field(default_factory=list)

    @cached_property
    def history(self) -> Array:
        """For each row, how many lead up to it without a gap; -1 if it has a gap itself."""
        missing = np.isnan(self.u).any(axis=1) | np.isnan(self.y).any(axis=1)
        index = np.arange(len(self.y))
        return index - np.maximum.accumulate(np.where(missing, index + 1, index * self.jumps))


def _fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _bare(name: str) -> str:
    """Drop a unit in brackets."""
    return re.sub(r"\s*[(\[].*[)\]]$", "", _fold(name))


def _find(table: Table, role: str, column: str) -> list[int]:
    names = table.names
    if re.fullmatch(r"-\d+", column):  # from the end
        column = str(len(names) + 1 + int(column))
    if column.isdecimal():
        if not 1 <= int(column) <= len(names):
            raise ValueError(f"{role} has column {column}; give a number from 1 to {len(names)}")
        return [int(column) - 1]
    forms = (str, _fold, _bare, lambda name: _fold(name).rpartition(".")[2])
    for form in forms:
        wanted = column if form is str else _fold(column)
        found = [j for j, name in enumerate(names) if name and form(name) == wanted]
        one_matrix = isinstance(table, ArrayTable) and len({names[j] for j in found}) == 1
        if len(found) > 1 and not one_matrix:
            numbers = " and ".join(str(j + 1) for j in found)
            raise ValueError(f"{role} has {column!r}, which fits columns {numbers}; give a number")
        if found:
            return found
    known = list(dict.fromkeys(filter(None, names)))
    if not known:
        raise ValueError(
            f"{role} has {column!r}, but no column has a name; give numbers from 1 to {len(names)}"
        )
    nearest = difflib.get_close_matches(column, known, n=1, cutoff=0)[0]
    raise ValueError(
        f"{role} has {column!r}, which is no column; did you mean {nearest!r}? "
        f"The columns are {', '.join(known)}"
    )


def _listed(columns: Columns) -> list[str]:
    if isinstance(columns, str | int):
        return split_list(str(columns))
    return [str(column) for column in columns]


def _label(table: Table, j: int) -> str:
    unit = table.units[j].strip("()[] ") if j < len(table.units) else ""
    return (table.names[j] or f"column {j + 1}") + (f" ({unit})" if unit else "")


def read_log(
    path: Path,
    inputs: Columns,
    outputs: Columns,
    time: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Log:
    """Read the named columns of a text, NumPy or MATLAB file."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal is {decimal!r}; give '.' or ','")
    wanted = {"inputs": _listed(inputs), "outputs": _listed(outputs)}
    words = [name for names in wanted.values() for name in names if not name.isdecimal()]
    table = (
        ArrayTable(path)
        if path.suffix.lower() in SUFFIXES
        else TextTable(path, words, encoding, decimal)
    )
    ins, outs = (
        [j for name in names for j in _find(table, role, name)] for role, names in wanted.items()
    )
    used = ins + outs
    if len(set(used)) < len(used) or not ins or not outs:
        raise ValueError(
            f"inputs are {inputs!r} and outputs {outputs!r}; give each its own columns"
        )
    columns = [table.numbers(j) for j in used]
    if len(set(map(len, columns))) > 1:
        lengths = ", ".join(
            f"{_label(table, j)}: {len(c)}" for j, c in zip(used, columns, strict=True)
        )
        raise ValueError(f"the signals differ in length ({lengths}); give each a row per sample")
    data = np.column_stack(columns)
    data[~np.isfinite(data)] = np.nan
    labels = [[_label(table, j) for j in group] for group in (ins, outs)]
    log = Log(
        data[:, : len(ins)], data[:, len(ins) :], labels[0], labels[1], np.zeros(len(data), bool)
    )
    if time is not None:
        _check_sampling(log, _times(table, _find(table, "time", str(time))[0]), asked=True)
    else:
        named = [j for j, name in enumerate(table.names) if _TIME_NAMES.fullmatch(_bare(name))]
        for j in named or [0]:
            if j not in used and _check_sampling(log, _times(table, j), named=bool(named)):
                break
    return log


def _times(table: Table, j: int) -> Array:
    """Return a column of numbers or of dates as numbers; NaN where it is neither."""
    try:
        return table.numbers(j)
    except ValueError:
        import pandas as pd
        from pandas.tseries.api import guess_datetime_format

        cells = table.cells(j).astype(str)
        if re.match(r"\d+:\d\d", cells.iloc[0]):
            return pd.to_timedelta(cells, errors="coerce").dt.total_seconds().to_numpy()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            forms = {guess_datetime_format(cells.iloc[0], dayfirst=day) for day in (False, True)}
        dates = [
            pd.to_datetime(cells, errors="coerce", utc=True, format=form) for form in forms if form
        ]
        if not dates:
            return np.full(len(cells), np.nan)
        readings = [(d - d.min()).dt.total_seconds().to_numpy() for d in dates]
        # Of day first and month first, the right one loses no dates and jumps least.
        return min(readings, key=lambda t: (np.isnan(t).sum(), np.nansum(np.abs(np.diff(t)))))


def _check_sampling(log: Log, t: Array, named: bool = True, asked: bool = False) -> bool:
    """Note the sample time, jumps and unevenness; return whether `t` is a clock at all."""
    steps = np.diff(t)
    known = steps[np.isfinite(steps)]
    if len(t) == len(log.y) and len(known) and (known < 0).all() and named:
        raise ValueError("the time column runs backward; sort the rows oldest first")
    if len(t) != len(log.y) or not len(known) or np.mean(known > 0) < (0.9 if named else 0.99):
        if asked:
            raise ValueError("the time column does not increase from row to row; give another")
        return False
    log.dt = float(np.median(known))
    uneven = np.abs(known / log.dt - 1) > _UNEVEN
    if uneven.any():
        log.warnings.append(
            f"uneven sampling: {uneven.sum()} of {len(known)} intervals are more than 10% from "
            f"the median {log.dt:g} (from {known.min():g} to {known.max():g})"
        )
    if uneven.mean() < 0.2:  # in an otherwise even log, a long interval means missing rows
        exact = np.isclose(known, log.dt, rtol=1e-5, atol=0)
        # A clock that is usually exact but sometimes wavers has been rounded to whole samples,
        # and then skips one now and then with no row missing.
        rounded = exact.mean() > 0.9 and (~exact & ~uneven).any()
        log.jumps[1:] = (steps > (_JUMP + rounded) * log.dt) | (steps < 0)
    return True
