"""A sheet as text with tabs. This runs in a process of its own."""

import datetime
import math
from typing import Any

from python_calamine import CalamineWorkbook

_HEADER_ROWS, _MOST_CELLS = 100, 10**8
_LEAP = datetime.datetime(1900, 3, 1)


def _past_midnight(cell: datetime.date) -> str:
    """Return a clock time of 24 hours or more, which a workbook gives as a date at its epoch."""
    moment = datetime.datetime.fromisoformat(cell.isoformat())
    # Spreadsheets count a 29 February 1900 that never was.
    epoch = (1904, 1, 1) if cell.year >= 1904 else (1899, 12, 31 - (moment >= _LEAP))
    hours = 24 * (moment - datetime.datetime(*epoch)).days + moment.hour
    return f"{hours}:{moment.time().isoformat().partition(':')[2]}"


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.date) and cell.year < 1908:
        return _past_midnight(cell)
    if isinstance(cell, datetime.timedelta):
        return repr(cell.total_seconds())
    if isinstance(cell, float) and cell.is_integer():
        return f"{cell:.0f}"
    return " ".join(str(cell).replace('"', "'").split())


def _has_names(sheet: Any, wanted: tuple[str, ...]) -> int:
    cells = {_text(cell).casefold() for row in sheet.to_python(nrows=_HEADER_ROWS) for cell in row}
    return sum(any(cell.startswith(name.casefold()) for cell in cells) for name in wanted)


def convert(path: str, chosen: str, *wanted: str) -> bytes:
    """Return the sheet's name, and then a line for each of its rows."""
    book = CalamineWorkbook.from_path(path)
    names = book.sheet_names
    if chosen and chosen not in names:
        numbered = {str(k + 1): name for k, name in enumerate(names)}
        if chosen not in numbered:
            raise ValueError(f"sheet is {chosen!r}, but its sheets are {', '.join(names)}")
        chosen = numbered[chosen]
    sheets = [book.get_sheet_by_name(name) for name in ([chosen] if chosen else names)]
    merits = [(_has_names(sheet, wanted), sheet.height > 10) for sheet in sheets]
    best = [sheet for sheet, merit in zip(sheets, merits, strict=True) if merit == max(merits)]
    if len(best) > 1:
        raise ValueError(
            f"the sheets {', '.join(sheet.name for sheet in best)} could each be meant"
        )
    if (cells := math.prod(1 + last for last in best[0].end or ())) > _MOST_CELLS:
        raise ValueError(f"it has {cells:,} cells, above the limit of {_MOST_CELLS:,}")
    rows = best[0].to_python(skip_empty_area=False)
    return "\n".join([best[0].name, *("\t".join(map(_text, row)) for row in rows), ""]).encode()
