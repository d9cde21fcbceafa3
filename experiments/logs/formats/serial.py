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
_GROUP = re.compile(r"(?:^|\s)[^\W\d][\w.-]*:\s+\w+=\S")
_KEY, _LEADING_TIME = re.compile(r"\b(\w+)="), re.compile(r"\s*(?:[^\W\d]+\s+)?(\d+\.?\d*):\s")
_SAMPLE, _FEWEST_GROUPED = 100, 10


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


class _Groups(Table):
    """A row is a line of ``group: key=value key=value``, which may begin ``Word 12.5:``."""

    time_unit = 1.0

    def __init__(self, file: str, lines: list[str]) -> None:
        self.lines = [i + 1 for i, line in enumerate(lines[:-1]) if _GROUP.search(line)]
        rows: list[dict[str, str]] = []
        for line in (lines[i - 1] for i in self.lines):
            start, group = _LEADING_TIME.match(line), ""
            rows.append({"time": start[1]} if start else {})
            for word in line[start.end() if start else 0 :].split():
                key, equals, value = word.rstrip(",;").partition("=")
                if equals:
                    rows[-1][group + key] = value
                elif word.endswith(":"):
                    group = f"{word[:-1]}."
        counts = Counter(name for row in rows for name in row)
        names = [name for name in counts if counts[name] > len(rows) / 100]
        super().__init__(file, names, [[row.get(name, "") for row in rows] for name in names])


def _has_groups(lines: list[str], wanted: list[str]) -> bool:
    """Tell whether the signals are in such lines. Other lines may be many more."""
    grouped = [line for line in lines if "=" in line and _GROUP.search(line)]
    if len(grouped) < _FEWEST_GROUPED:
        return False
    usual = grouped[len(grouped) // 2]
    keys = _KEY.findall(usual)
    named = any(name.rpartition(".")[2] in keys for name in wanted)
    if not _is_usual(_PAIR, lines):
        return named or 2 * len(grouped) > len(lines)
    return len(set(keys)) < len(keys) or any(
        f"{w.rpartition('.')[0]}:" in usual.split() for w in wanted
    )


def read_capture(file: str, text: str, wanted: list[str], decimal: str | None) -> Table | None:
    """Return the table, or None if the text is no such capture."""
    lines, stamps = _COLOUR.sub("", text).split("\n"), []
    if _is_usual(_STAMP, lines):
        found = [_STAMP.match(line) for line in lines]
        stamps = [(stamp[1] or stamp[2]) if stamp else "" for stamp in found]
        lines = [line[s.end() :] if s else line for line, s in zip(lines, found, strict=True)]
    table: Table
    if _has_groups(lines, wanted):
        table = _Groups(file, lines)
    elif _is_usual(_PAIR, lines):
        table = _Pairs(file, lines)
    elif stamps:
        table = TextTable(file, "\n".join(lines), wanted, decimal)
    else:
        return None
    table.stamps = [stamps[line - 1] for line in table.lines] if stamps else None
    return table
