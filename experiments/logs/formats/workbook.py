"""Excel and OpenDocument workbooks. A sheet becomes text, so the rules for text hold for it."""

from importlib.util import find_spec
from pathlib import Path

from .delimited import TextTable
from .isolated import convert
from .table import Table, needs

WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")


def read_workbook(
    path: Path, wanted: list[str], sheet: str | int | None, decimal: str | None
) -> Table:
    """Read a sheet given by name or number; by default the one with the wanted names."""
    if not find_spec("python_calamine"):
        raise needs("python-calamine", path, "logs")
    chosen, advice = "" if sheet is None else str(sheet), "check --sheet, or save the sheet as CSV"
    title, _, text = (
        convert("_sheet.py", path, chosen, *wanted, advice=advice).decode().partition("\n")
    )
    return TextTable(f"{path.name}, sheet {title!r}", text, wanted, decimal)
