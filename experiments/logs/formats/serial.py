"""Captures of a serial monitor: stamps before each line, and pairs of a name and a value."""

import re
from collections import Counter

from .cells import MISSING, SWITCHES
from .delimited import TextTable
from .table import Table

_TIME = r"(?:\d{4}-\d\d-\d\d[ T])?\d\d?:\d\d:\d\d(?:[.:]\d+)?"
_STAMP = re.compile(rf"\s*(?:({_TIME}) -?> ?|\[({_TIME})\] ?)")
_VALUE = "|".join(
    [r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?", *SWITCHES, *filter(str.isalpha, MISSING)]
)
_UNIT = r"(?:[%°]\w*|\s?[%°/a-z]+(?=\s*(?:$|[,;|\t])|\s\s))?"
_PAIR = re.compile(
    rf"([^\W\d][^:=,;|\t]{{0,60}}?)\s*[:=]\s*({_VALUE})(?![\d:]){_UNIT}", re.IGNORECASE
)
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_SAMPLE = 100


def _is_usual(pattern: re.Pattern[str], lines: list[str]) -> bool:
    sample = [line[:1000] for line in lines[:: len(lines) // _SAMPLE + 1] if line.strip()]
    return 2 * sum(pattern.match(line.lstrip(" >")) is not None for line in sample) > len(sample)


class _Pairs(Table):
    """A row ends where a name comes again."""

    def __init__(self, file: str, lines: list[str]) -> None:
        rows: list[dict[str, str]] = []
        starts: list[int] = []
        counts: Counter[str] = Counter()
        for i, line in enumerate(lines[:-1]):  # a last line without its end may be cut
            for name, value in _PAIR.findall(line):
                if not rows or name in rows[-1]:
                    rows.append({})
                    starts.append(i + 1)
                rows[-1][name], counts[name] = value, counts[name] + 1
        names = [name for name in counts if counts[name] > len(rows) / 100]
        super().__init__(file, names, [[row.get(name, "") for row in rows] for name in names])
        self.lines = starts


def read_capture(file: str, text: str, wanted: list[str], decimal: str | None) -> Table | None:
    """Return the table, or None if the text is no such capture."""
    lines, stamps = _COLOUR.sub("", text).split("\n"), []
    if _is_usual(_STAMP, lines):
        found = [_STAMP.match(line) for line in lines]
        stamps = [(stamp[1] or stamp[2]) if stamp else "" for stamp in found]
        lines = [line[s.end() :] if s else line for line, s in zip(lines, found, strict=True)]
    table: Table
    if _is_usual(_PAIR, lines):
        table = _Pairs(file, lines)
    elif stamps:
        table = TextTable(file, "\n".join(lines), wanted, decimal)
    else:
        return None
    table.stamps = [stamps[line - 1] for line in table.lines] if stamps else None
    return table
