"""From what the user calls a signal to a table's columns."""

import difflib
import re
import unicodedata
from collections.abc import Sequence

from ..common.text import split_list
from .formats.table import Table

Columns = str | int | Sequence[str | int]
_MOST_LISTED = 40


def listed(columns: Columns) -> list[str]:
    """Return the names and numbers, as text."""
    if isinstance(columns, str | int):
        return split_list(str(columns))
    return [str(column) for column in columns]


def _fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def bare(name: str) -> str:
    """Fold the case, and drop a unit in brackets. A number in brackets is an index, and stays."""
    return re.sub(r"\s*(\((?!\d+\))([^()]|\([^()]*\))*\)|\[(?!\d+\])[^\[\]]*\])$", "", _fold(name))


def matching(names: Sequence[str], wanted: str) -> list[int]:
    """Return the positions of the names that fit best: exactly, in any case, or shortened."""
    key = _fold(wanted)
    for fits in (
        lambda name: name == wanted,
        lambda name: _fold(name) == key,
        lambda name: bare(name) == key,
        lambda name: _fold(name).endswith(f".{key}"),
        lambda name: _fold(name) == f"{key} valuey",  # in WinCC's trends
    ):
        if found := [j for j, name in enumerate(names) if name and fits(name)]:
            return found
    return []


def is_numbered(column: str) -> bool:
    """Tell whether a column is given by its number."""
    return re.fullmatch(r"-?\d+", column) is not None


def find(table: Table, role: str, column: str) -> list[int]:
    """Return the columns with a name, or the one with a number from 1, or from -1 at the end."""
    names = table.names
    if is_numbered(column):
        if not 1 <= abs(int(column)) <= len(names):
            raise ValueError(
                f"{role} has column {column}; give a number from 1 to {len(names)}{table.hint}"
            )
        return [(int(column) - (int(column) > 0)) % len(names)]
    found = matching(names, column)
    if len(found) > 1 and not (table.matrices and len({names[j] for j in found}) == 1):
        numbers = " and ".join(str(j + 1) for j in found[:_MOST_LISTED])
        whole = list(dict.fromkeys(names[j] for j in found))[:_MOST_LISTED]
        other = f", or one of {', '.join(whole)}" if len(whole) > 1 else ""
        raise ValueError(
            f"{role} has {column!r}, which fits columns {numbers}; give a number{other}"
        )
    if found:
        return found
    known = list(dict.fromkeys(filter(None, names)))
    if not known:
        raise ValueError(
            f"{role} has {column!r}, but no column has a name; give numbers from 1 to "
            f"{len(names)}{table.hint}"
        )
    nearest = difflib.get_close_matches(column, known, n=1, cutoff=0)[0]
    raise ValueError(
        f"{role} has {column!r}, which is no column; did you mean {nearest!r}? "
        f"The columns are {', '.join(known[:_MOST_LISTED])}{table.hint}"
        + "; if those are garbled, give --encoding"
        * (not (column + "".join(known)).isascii())
    )
