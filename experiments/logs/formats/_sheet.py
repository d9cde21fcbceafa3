"""A sheet as text with tabs. This runs in a process of its own."""

import datetime
from typing import Any

from python_calamine import CalamineWorkbook

_HEADER_ROWS = 100


def _text(cell: Any) -> str:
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
    rows = best[0].to_python(skip_empty_area=False)
    return "\n".join([best[0].name, *("\t".join(map(_text, row)) for row in rows), ""]).encode()
