"""Tables with a row for each value: a time, a tag and the value."""

from dataclasses import dataclass

import numpy as np

from ..common.types import Array
from . import clock
from .columns import bare, find, matching
from .formats.cells import is_number
from .formats.table import Table, Times
from .quality import VALUE, gaps_marked, readings

_MOST_TAGS = 100_000


@dataclass(frozen=True)
class Series:
    """One signal with its own times."""

    label: str
    times: Times
    values: Array


def _note_lookalikes(table: Table, names: list[str], chosen: list[int]) -> None:
    """Warn of tags that may be a wanted one, mistyped."""
    for k in chosen:
        for other in names:
            if other != names[k] and bare(other).strip(".") == bare(names[k]):
                table.warnings.append(f"the tag {other!r} was not taken for {names[k]!r}")


def tagged_signals(table: Table, wanted: list[str], time: str | None) -> list[Series] | None:
    """Return the wanted tags' signals; None if no column has them as cells."""
    import pandas as pd

    for j in range(len(table.names)):
        if table.kind(j) in "fiubmM" or not len(table.start(j)):
            continue
        codes, tags = pd.Series(table.column(j)).factorize()
        merged, names = pd.Series([str(tag).strip() for tag in tags[:_MOST_TAGS]]).factorize()
        codes, names = np.r_[merged, np.full(len(tags) + 1 - len(merged), -1)][codes], list(names)
        if any(matching(names, name) for name in wanted):
            listing = Table(table.file, names, [])
            chosen = [find(listing, "a tag", name)[0] for name in wanted]
            rows = [np.flatnonzero(codes == code) for code in chosen]
            _note_lookalikes(table, names, chosen)
            t, values = _other_columns(table, j, time, rows[0][len(rows[0]) // 2])
            times = clock.times(table, t)
            return [
                Series(
                    names[code],
                    times._replace(values=times.values[k]),
                    gaps_marked(readings(table, values, k, tagged=True)),
                )
                for code, k in zip(chosen, rows, strict=True)
            ]
    return None


def _other_columns(table: Table, tags: int, time: str | None, row: int) -> tuple[int, int]:
    """Find the times and the values, the latter by name or by a row that has one."""
    t = clock.candidates(table, [tags]) if time is None else find(table, "time", time)
    others = [j for j in range(len(table.names)) if j != tags and j not in t]
    values = [j for j in others if VALUE.fullmatch(bare(table.names[j]))]
    values = values or [j for j in others if is_number(str(table.column(j)[row]))]
    if not t or len(values) != 1:
        raise ValueError(
            f"{table.file} has tags in column {tags + 1}, but its times or values are not clear; "
            "name those columns 'time' and 'value'"
        )
    return t[0], values[0]
