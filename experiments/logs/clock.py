"""Finding a table's time column, and reading it as numbers. Dates and clock times give seconds."""

import contextlib
import re
import warnings
from typing import Any

import numpy as np

from .._types import Array
from .columns import bare
from .formats.table import Table

_NAMES = re.compile(
    r"t|ts|(elapsed[ _]?|date[ _/]?|_)?time([ _]?(stamp|s|sec|ms|us))?|date|sec(onds)?|zeit|millis"
    r"|micros|x_value|x-axis|t_[mu]?s|elapsed|epoch|created_at|last_changed"
)
_CLOCK = r"^\s*(\d+):(\d\d)(?::(\d\d))?(?:[.,:](\d+))?\s*(?:([ap])\.?m\.?)?\s*$"
_DAY = 86_400.0
_CUSTOMARY = np.array(
    [0.1, 0.2, 0.25, 0.5, 1, 2, 3, 4, 5, 10, 15, 20, 30, 60, 120, 300, 600, 900, 1800, 3600]
)


def _clock_times(cells: Any) -> Array:
    parts = cells.str.extract(_CLOCK, flags=re.IGNORECASE)
    first, second, third = (parts[k].astype(float).to_numpy() for k in range(3))
    fraction, half = ("0." + parts[3].fillna("0")).astype(float).to_numpy(), parts[4].str.lower()
    if np.isnan(third).all() and fraction.any():  # a stopwatch's minutes and seconds
        t, period = 60 * first + second + fraction, 3600.0
    else:
        hours = np.where(half.notna(), first % 12 + 12 * (half == "p").fillna(False), first)
        t, period = 3600 * hours + 60 * second + np.nan_to_num(third) + fraction, _DAY
    t = np.array(t, float)
    if not (t > period + 1).any():  # else it counts on, and does not go round
        t[np.isfinite(t)] = np.unwrap(t[np.isfinite(t)], period=period)
    return t


def _dates(cells: Any, first: str) -> Array:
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
    readings = [(d - d.min()).dt.total_seconds().to_numpy() for d in dates]
    # Of day first and month first, the right one loses no dates and jumps least.
    return min(
        readings,
        key=lambda t: (np.isnan(t).sum(), np.nansum(np.abs(np.diff(t)))),
        default=np.full(len(cells), np.nan),
    )


def _from_serial_dates(t: Array) -> Array:
    """Turn a spreadsheet's or MATLAB's day numbers into seconds; leave other numbers alone."""
    known = t[np.isfinite(t)]
    if len(known) < 3 or not (25_000 < known[0] < 60_000 or 720_000 < known[0] < 750_000):
        return t
    steps = np.abs(np.diff(known)) * _DAY
    usual = steps[steps <= 1.9 * np.median(steps)].mean()
    nearest = _CUSTOMARY[np.argmin(np.abs(usual / _CUSTOMARY - 1))]
    if abs(usual / nearest - 1) > 0.01:
        return t
    seconds = (t - known.min()) * _DAY
    whole = np.round(seconds / nearest) * nearest  # few decimals of a day make a coarse clock
    return whole if np.nanmax(np.abs(seconds - whole)) < 0.2 * nearest else seconds


def stamp_times(column: Any) -> Array:
    """Return dates or clock times as seconds; NaN where a cell is neither."""
    import pandas as pd

    cells = pd.Series(column)
    if cells.dtype.kind in "mM":
        return (cells - cells.min()).dt.total_seconds().to_numpy()
    cells = cells.astype(str).fillna("").str.strip()
    first = next((cell for cell in cells[:100] if re.search(r"\d[-:/.]", cell)), "")
    return _clock_times(cells) if re.match(_CLOCK, first, re.IGNORECASE) else _dates(cells, first)


def _holds_stamps(table: Table, j: int) -> bool:
    if table.kind(j) in "fiub":
        return False
    start = [str(cell) for cell in table.start(j)]
    return 2 * sum(bool(re.search(r"\d:\d\d|\d[-/.]\w+[-/.]\d| days ", c)) for c in start) > len(
        start
    )


def times(table: Table, j: int) -> Array:
    """Return column j as times; NaN where it holds none."""
    numeric = table.kind(j) in "fiub"
    legible = numeric or len(table.start(j)) > 0
    if legible and not _holds_stamps(table, j):
        with contextlib.suppress(ValueError):
            return _from_serial_dates(table.numbers(j))
    if numeric or not legible:
        return np.full(len(table.columns[j]), np.nan)
    return stamp_times(table.column(j))


def candidates(table: Table, used: list[int]) -> list[int]:
    """Return the columns that look like times, by their names or their cells."""
    free = [j for j in range(len(table.names)) if j not in used]
    named = [j for j in free if _NAMES.fullmatch(bare(table.names[j]).rpartition(".")[2])]
    return named + [j for j in free if j not in named and _holds_stamps(table, j)]
