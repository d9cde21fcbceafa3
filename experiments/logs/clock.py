"""Finding a table's time column, and reading it as numbers. Dates and clock times give seconds."""

import contextlib
import re
import warnings
from typing import Any

import numpy as np

from ..common.types import Array
from .columns import bare
from .formats.table import Table, Times

_NAMES = re.compile(
    r"t|ts|%?(elapsed[ _]?|date[ _/]?|_)?time([ _]?(stamp|s|sec|ms|us|ns))?|date|sec(onds)?|zeit"
    r"|millis|micros|x_value|x-axis|t_[mu]?s|elapsed|epoch|created_at|last_(chang|updat)ed|stamp"
)
_CLOCK = re.compile(r"(\d+ days?,? )?\d+:[\d:.,]+\s*([ap]\.?m\.?)?", re.IGNORECASE)
_UNITS = {"n": 1e-9, "nano": 1e-9, "u": 1e-6, "μ": 1e-6, "micro": 1e-6, "m": 1e-3, "milli": 1e-3}
_UNIT = re.compile(
    rf"(?:^|[ _(\[/]|time(?!s$))(?:({'|'.join(_UNITS)}|)s(?:ec(?:ond)?s?)?|(min|h)[a-z]*)[)\]]?$"
)
_DAY = 86_400.0
_UNIX = 6e8, 4e9  # seconds from 1970: the years 1989 to 2096
_CUSTOMARY = np.array(
    [0.1, 0.2, 0.25, 0.5, 1, 2, 3, 4, 5, 10, 15, 20, 30, 60, 120, 300, 600, 900, 1800, 3600]
)


def _clock_times(cells: Any) -> Array:
    import pandas as pd

    cells, period = cells.str.replace(r"(?<=:\d\d:\d\d):|,(?=\d)", ".", regex=True), _DAY
    if cells.str.contains("m", case=False).any():
        times = pd.to_datetime(
            cells.str.replace(r"\.(?!\d)", "", regex=True), "coerce", format="mixed"
        )
        spans = times - times.dt.normalize()
    else:
        if cells.str.fullmatch(r"\d+:\d\d\.\d+").any():  # a stopwatch's minutes and seconds
            cells, period = "0:" + cells, 3600.0
        spans = pd.to_timedelta(
            cells.str.replace(r"^(\d+:\d\d)$", r"\1:00", regex=True), errors="coerce"
        )
    t = np.array(spans.dt.total_seconds(), float)
    if not (t > period + 1).any():  # else it counts on, and does not go round
        t[np.isfinite(t)] = np.unwrap(t[np.isfinite(t)], period=period)
    return t


def _since_first(dates: Any) -> Times:
    first = dates.min()
    return Times((dates - first).dt.total_seconds().to_numpy(), first.value / 1e9)


def _dates(cells: Any, first: str) -> Times:
    import pandas as pd
    from pandas.tseries.api import guess_datetime_format

    forms: set[str | None] = {"ISO8601"}
    if not re.fullmatch(r"\d{4}-\d\d-\d\d([ T][\d:.+Z-]+)?", first):
        # The guess needs an hour that reads the same on both clocks.
        morning = re.sub(r"(?i)\d+(:[\d:.]+\s?)[ap]m", r"09\1AM", first)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            forms = {guess_datetime_format(morning, dayfirst=day) for day in (False, True)}
    dates = [
        pd.to_datetime(cells, errors="coerce", utc=True, format=f)
        for f in sorted(filter(None, forms))
    ]
    # Of day first and month first, the right one loses no dates and jumps least.
    return min(
        map(_since_first, dates),
        key=lambda t: (np.isnan(t.values).sum(), np.nansum(np.abs(np.diff(t.values)))),
        default=Times(np.full(len(cells), np.nan)),
    )


def _from_serial_dates(t: Array, known: Array) -> Times:
    """Turn a spreadsheet's or MATLAB's day numbers into seconds; leave other numbers alone."""
    if not (25_000 < known[0] < 60_000 or 720_000 < known[0] < 750_000):
        return Times(t)
    if not len(steps := np.diff(np.unique(known)) * _DAY):  # tags may share their times
        return Times(t)
    usual = steps[steps <= 1.9 * np.median(steps)].mean()
    nearest = _CUSTOMARY[np.argmin(np.abs(usual / _CUSTOMARY - 1))]
    if abs(usual / nearest - 1) > 0.01:
        return Times(t)
    seconds = (t - known.min()) * _DAY
    whole = np.round(seconds / nearest) * nearest  # few decimals of a day make a coarse clock
    origin = (known.min() - (25_569 if known[0] < 60_000 else 719_529)) * _DAY
    return Times(whole if np.nanmax(np.abs(seconds - whole)) < 0.2 * nearest else seconds, origin)


def _from_numbers(t: Array, name: str) -> Times:
    """Turn numbers that stand for dates into seconds; leave others in their unit."""
    known = t[np.isfinite(t)]
    if len(known) < 3:
        return Times(t)
    first = known.min()
    for unit in (1.0, 1e-3, 1e-6, 1e-9):
        if _UNIX[0] < first * unit < _UNIX[1] and unit in (1e-9, unit_of(name) or unit):
            return Times(np.round((t - first) * unit, 6), first * unit)
    if name.lower() == "time_ms" and 25_000e6 < first < 60_000e6:  # WinCC's are millionths of a day
        return Times(np.round((t - first) * 1e-6 * _DAY, 3), (first * 1e-6 - 25_569) * _DAY)
    return _from_serial_dates(t, known)


def unit_of(label: str) -> float | None:
    """Return the seconds in the unit that a label names, if it names one."""
    label = label.strip().casefold()
    if (found := _UNIT.search(label)) is None:
        return None
    return {"min": 60.0, "h": 3600.0}.get(found[2]) or _UNITS.get(found[1], 1.0)


def stamp_times(column: Any) -> Times:
    """Return dates or clock times as seconds; NaN where a cell is neither."""
    import pandas as pd

    cells = pd.Series(column)
    if cells.dtype.kind in "mM":
        return _since_first(cells)
    cells = cells.astype(str).fillna("").str.strip()
    first = next((cell for cell in cells[:100] if re.search(r"\d[-:/.]", cell)), "")
    return Times(_clock_times(cells)) if _CLOCK.fullmatch(first) else _dates(cells, first)


def _holds_stamps(table: Table, j: int) -> bool:
    if table.kind(j) in "fiub":
        return False
    start = [str(cell) for cell in table.start(j)]
    return 2 * sum(bool(re.search(r"\d:\d\d|\d[-/.]\w+[-/.]\d| days ", c)) for c in start) > len(
        start
    )


def times(table: Table, j: int) -> Times:
    """Return column j as times; NaN where it holds none."""
    numeric = table.kind(j) in "fiub"
    legible = numeric or len(table.start(j)) > 0
    if legible and not _holds_stamps(table, j):
        with contextlib.suppress(ValueError):
            found = _from_numbers(table.numbers(j), table.names[j])
            return found._replace(
                unit=1.0 if found.origin else unit_of(table.label(j)) or table.time_unit
            )
    if numeric or not legible:
        return Times(np.full(len(table.columns[j]), np.nan))
    return stamp_times(table.column(j))


def candidates(table: Table, used: list[int]) -> list[int]:
    """Return the columns that look like times, by their names or their cells."""
    free = [j for j in range(len(table.names)) if j not in used]
    named = [j for j in free if _NAMES.fullmatch(bare(table.names[j]).rpartition(".")[2])]
    named += [j for j in free if j not in named and table.label(j).lower().endswith("(second)")]
    return named + [j for j in free if j not in named and _holds_stamps(table, j)]
