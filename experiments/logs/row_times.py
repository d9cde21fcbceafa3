"""When a table's rows were taken: by a column, by a stated sample time, or each by its own."""

import contextlib
import re
from functools import partial

import numpy as np

from ..common.types import Array
from . import clock
from .columns import bare, find
from .formats.cells import number
from .formats.delimited import TextTable
from .formats.table import Table, Times
from .log import Log
from .sampling import direction

_INTERVAL = re.compile(r"t_?s|dt|delta[ _]?t|increment|sampl(e|ing)[ _]?(time|interval|period)")
_RATE = re.compile(r"f_?s|sampl(e|ing)[ _]?(rate|frequency)")
_FEWEST_SPARE, _JUMP = 5, 5.0  # rows; and times the largest usual change


def _one_number(table: Table, j: int) -> float:
    """Return the number that column j holds once or throughout, or in place of a unit."""
    values = table.numbers(j)
    values = np.unique(values[np.isfinite(values)])
    return values.item() if len(values) else number(table.units[j], table.decimal)


def stated_interval(table: Table) -> float | None:
    """Return the sample time that a file gives in a cell, a variable or its header."""
    cells = {name: partial(_one_number, table, j) for j, name in enumerate(table.names)}
    for name, read in (table.settings | cells).items():
        key = bare(name).rpartition(".")[2]
        with contextlib.suppress(ValueError, IndexError):
            if _INTERVAL.fullmatch(key) and 0 < (value := read()) < np.inf:
                return value * (clock.unit_of(name.partition(" ")[2]) or 1.0)
            if _RATE.fullmatch(key) and 0 < (value := read()) < np.inf:
                return 1 / value / (1e3 if "khz" in name.casefold() else 1.0)
    return table.dt


def _group(table: Table, j: int) -> str:
    return table.names[j].rpartition(".")[0]


def _of_groups(table: Table, used: list[int]) -> list[Times] | None:
    """Return each signal's times, if they are in several groups that each have their own."""
    if len(groups := {_group(table, j) for j in used}) == 1:
        return None
    columns = {_group(table, k): k for k in reversed(clock.candidates(table, used))}
    if not groups <= columns.keys():
        return None
    found = [clock.times(table, columns[_group(table, j)]) for j in used]
    fits = all(len(t.values) == len(table.columns[j]) for t, j in zip(found, used, strict=True))
    same = all(np.array_equal(t.values, found[0].values) and t[1:] == found[0][1:] for t in found)
    return found if fits and not same and all(direction(t.values, 0.9) for t in found) else None


def own_clocks(table: Table, used: list[int]) -> list[Times] | None:
    """Return each signal's times if it has its own: stated, just before it, or in its group."""
    if all(j in table.clocks for j in used):
        found = [table.clocks[j]() for j in used]
        guessed = table.guessed_clocks and all((np.diff(t.values) == 1).all() for t in found)
        timed = guessed and {_group(table, k) for k in clock.candidates(table, used)}
        if not (timed and {_group(table, j) for j in used} <= timed):
            return found
    if all(j > 0 and j - 1 not in used and table.names[j - 1].endswith(" Time") for j in used):
        return [clock.times(table, j - 1) for j in used]
    return _of_groups(table, used)


def _first_filled(table: Table) -> int:
    """Return the first column that is not mostly empty, as one of a scope's settings is."""
    columns = table.columns if isinstance(table, TextTable) else []
    return next((j for j, cells in enumerate(columns) if cells.notna().mean() > 0.5), 0)


def without_spare_rows(log: Log) -> None:
    """Drop last rows that only a spreadsheet's formulas fill: empty, or suddenly all the same."""
    data = np.c_[log.u, log.y]
    differs = (np.nan_to_num(data, nan=np.inf) != np.nan_to_num(data[-1:], nan=np.inf)).any(axis=1)
    end = int(np.flatnonzero(differs).max(initial=0)) + 1
    if not _FEWEST_SPARE <= end <= len(data) - _FEWEST_SPARE:
        return
    changes = np.nan_to_num(np.abs(np.diff(log.y[: end + 1], axis=0)))
    usual = np.quantile(changes[:-1], 0.95, axis=0) * (_JUMP if data[-1].any() else 1.0)
    sudden = changes[-1] > usual
    if not np.isfinite(log.y[-1]).any() or (sudden.all() and (changes > 0).mean() > 0.25):
        log.notes.append(f"the last {len(data) - end} rows hold no readings, and were left out")
        log.keep(slice(end))


def find_times(table: Table, log: Log, used: list[int], time: str | None) -> Times | None:
    """Return the rows' times. A column that looks like times and is not used gets a warning."""
    rows, group = len(log.y), _group(table, used[0])

    def cut(times: Times) -> Times:
        return times._replace(values=times.values[:rows])

    def rising(t: Array) -> bool:
        counts_rows = log.dt is not None and (np.diff(t) == 1).all()
        return bool(np.mean(np.diff(t[np.isfinite(t)]) > 0) > 0.99 and not counts_rows)

    if time is None and table.stamps is not None:
        return cut(clock.stamp_times(table.stamps))
    named = clock.candidates(table, used) if time is None else find(table, "time", time)[:1]
    named = [j for j in named if _group(table, j) == group] or named
    first = (0, _first_filled(table), table.index)
    likely = named or [j for j in first if j is not None and j not in used]
    length = len(table.columns[used[0]])
    found = {j: cut(clock.times(table, j)) for j in likely if len(table.columns[j]) == length}
    found = {j: t for j, t in found.items() if direction(t.values, 0.9 if named else 0.99)}
    if not named:  # a first column, or an index, that rises in every row
        found = dict([(j, t) for j, t in found.items() if rising(t.values)][:1])
    if found:  # of a date and a time of day, the latter; and any before one that counts the rows
        steps = {j: np.diff(t.values) for j, t in found.items()}
        j = max(found, key=lambda j: (np.count_nonzero(steps[j]), (steps[j] != 1).any()))
        log.unit = found[j].unit
        return found[j]
    if named and (time is not None or log.dt is None):
        problem = f"the time column, {table.label(named[0])}, cannot be read as times in order"
        if time is not None:
            raise ValueError(f"{problem}; give another")
        log.warnings.append(f"{problem}; the rows were taken as even samples, oldest first")
    return None
