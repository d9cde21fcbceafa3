"""Tables with a row for each value: a time, a tag and the value."""

import re

import numpy as np

from . import clock
from .columns import bare, find, matching
from .formats.cells import is_number
from .formats.table import Table
from .sampling import Signal

_VALUE = re.compile(r"_?val(ue)?|state|reading|wert")
_MOST_TAGS = 100_000


def tagged_signals(
    table: Table, wanted: list[str], time: str | None
) -> tuple[list[str], list[Signal]] | None:
    """Return the wanted tags and their signals; None if no column has them as cells."""
    import pandas as pd

    for j in range(len(table.names)):
        if table.kind(j) in "fiubmM" or not len(table.start(j)):
            continue
        codes, tags = pd.Series(table.column(j)).factorize()
        names = [str(tag).strip() for tag in tags[:_MOST_TAGS]]
        if any(matching(names, name) for name in wanted):
            listing = Table(table.file, names, [])
            chosen = [find(listing, "a tag", name)[0] for name in wanted]
            rows = [np.flatnonzero(codes == code) for code in chosen]
            t, values = _other_columns(table, j, time, rows[0][len(rows[0]) // 2])
            times = clock.times(table, t)
            return [names[k] for k in chosen], [(times[k], table.numbers(values, k)) for k in rows]
    return None


def _other_columns(table: Table, tags: int, time: str | None, row: int) -> tuple[int, int]:
    """Find the times and the values, the latter by name or by a row that has one."""
    t = clock.candidates(table, [tags]) if time is None else find(table, "time", time)
    others = [j for j in range(len(table.names)) if j != tags and j not in t]
    values = [j for j in others if _VALUE.fullmatch(bare(table.names[j]))]
    values = values or [j for j in others if is_number(str(table.column(j)[row]))]
    if not t or len(values) != 1:
        raise ValueError(
            f"{table.file} has tags in column {tags + 1}, but its times or values are not clear; "
            "name those columns 'time' and 'value'"
        )
    return t[0], values[0]
