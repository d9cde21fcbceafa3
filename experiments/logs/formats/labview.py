"""LabVIEW measurement files (``.lvm``): a header, then segments that may each have their own."""

import re

from .cells import number
from .delimited import TextTable
from .table import Table

MARK = "LabVIEW Measurement"


def read_labview(file: str, text: str, wanted: list[str]) -> Table:
    """Read the rows of all segments as one table."""
    separator = "," if text.startswith(MARK + ",") else "\t"
    lines, has_names = text.split("\n"), False
    settings: dict[str, list[str]] = {}
    for i, line in enumerate(lines):  # lines are blanked, so that errors keep their numbers
        if re.match(r"[A-Za-z*]", line) and not re.match(r"(NaN|Inf)\b", line):
            key, *values = line.split(separator)
            settings.setdefault(key, values or [""])
            lines[i] = line if key == "X_Value" and not has_names else ""
            has_names |= key == "X_Value"
    decimal = settings.get("Decimal_Separator", ["."])[0]
    table = TextTable(file, "\n".join(lines), wanted, "," if decimal == "," else ".")
    table.time_unit = 1.0 if settings.get("X_Dimension", ["Time"])[0] == "Time" else None
    if settings.get("X_Columns", [""])[0] == "No":
        table.names[0], table.dt = "", number(settings.get("Delta_X", ["1"])[0], table.decimal)
    if settings.get("X_Columns", [""])[0] != "Multi":
        table.units = ["", *settings.get("Y_Unit_Label", [])]
    return table
