"""Traces of CODESYS: settings, and then a block of times and values for each variable."""

import re
from functools import partial

import numpy as np

from .cells import decimal_mark, tidy
from .table import Table, Times

_START = re.compile(r'^"?\d+\.Variable"?\s*[;,\t]', re.MULTILINE)
_MICROSECONDS = 32  # among its flags; otherwise the times are milliseconds


def is_trace(text: str) -> bool:
    """Tell whether a text is such a trace."""
    return "[key]" in text[:1000] and _START.search(text) is not None


def read_trace(file: str, text: str, decimal: str | None) -> Table:
    """Read each variable, with its own times in seconds."""
    start = _START.search(text)
    separator, unit = start[0][-1] if start else ";", 1e-3
    table, stamps = Table(file, [], []), list[list[float]]()
    for number, line in enumerate(text.split("\n"), 1):
        key, first, second = (cell.strip('" \t') for cell in [*line.split(separator), "", ""][:3])
        if key == "Flags" and first.isdecimal() and int(first) & _MICROSECONDS:
            unit = 1e-6
        elif re.fullmatch(r"\d+\.Variable", key):
            table.names.append(first)
            table.columns.append([])
            stamps.append([])
        elif not key and first and stamps:
            if not first.isdecimal():
                raise ValueError(f"{file}, line {number}: {first!r} is not a time; mend the line")
            table.columns[-1].append(second)
            stamps[-1].append(float(first))
    cells = [tidy(cell) for column in table.columns for cell in column[:200]]
    table.decimal = decimal or decimal_mark(cells, separator)
    table.clocks = {j: partial(Times, unit * np.array(own)) for j, own in enumerate(stamps)}
    return table
