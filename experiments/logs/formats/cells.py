"""One cell of text as a number."""

import math
import re
from collections import Counter

MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "?", "inf", "-inf", "+inf"}
MISSING |= {"unavailable", "unknown", "ovf"}
_ON, _OFF = ("on", "true", "yes", "high", "open"), ("off", "false", "no", "low", "closed")
SWITCHES = dict.fromkeys(_ON, 1.0) | dict.fromkeys(_OFF, 0.0)
_NUMBER = re.compile(r"[+-]?(\d+([.,' ]\d{3})*([.,]\d*)?|[.,]\d+)([ed][+-]?\d+)?")
_TIDY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2019": "'", "\u200b": None})


def tidy(cell: str) -> str:
    """Undo what typesetting does to a number."""
    return cell.translate(_TIDY).strip().lower()


def is_number(cell: str) -> bool:
    """Tell whether a cell holds a number, or the state of a switch."""
    return _NUMBER.fullmatch(cell := tidy(cell)) is not None or cell in SWITCHES


def is_word(cell: str) -> bool:
    """Tell whether a cell is neither a number nor a gap."""
    return not is_number(cell) and tidy(cell) not in MISSING


def number(text: object, decimal: str | None) -> float:
    """Return a cell's value. The error's message goes on from the cell's text."""
    cell = tidy(str(text))
    if cell in MISSING or cell in SWITCHES:
        return SWITCHES.get(cell, math.nan)
    if not _NUMBER.fullmatch(cell):
        raise ValueError("is not a number; correct it, or leave it empty as a gap")
    if decimal is None and "," in cell:
        raise ValueError("may hold a decimal comma or thousands; give --decimal , or --decimal .")
    whole, mark, rest = cell.replace("d", "e").partition(decimal or ",")
    if re.fullmatch(r"[+-]?[1-9]\d{0,2}([.,' ]\d{3})+", whole):
        whole = re.sub(r"[.,' ]", "", whole)
    if re.search(r"[.,' ]", whole + rest):
        raise ValueError(f"does not fit the decimal mark {decimal or ','!r}; use one throughout")
    return float(whole + "." * len(mark) + rest)


def decimal_mark(cells: list[str], separator: str) -> str | None:
    """Let the numbers that could not be thousands decide; None if a comma could be either."""
    last = [(max(cell.rfind("."), cell.rfind(",")), cell) for cell in cells]
    marked = [(cell[at], cell) for at, cell in last if at >= 0]
    sure = Counter(
        mark for mark, cell in marked if not re.fullmatch(r"[+-]?[1-9]\d{0,2}([.,]\d{3})", cell)
    )
    votes = sure or Counter(mark for mark, _ in marked)
    if votes[","] <= votes["."]:
        return "."
    return "," if sure[","] or separator == ";" else None
