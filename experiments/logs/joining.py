"""Signals that each have their own times, from one file or several, as one log."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from . import clock
from .columns import find, is_numbered, matching
from .formats.table import Table
from .log import Log
from .long_format import Series, tagged_signals
from .quality import gaps_marked, readings
from .row_times import find_times, own_clocks
from .sampling import resample, usual_interval

_EVEN = 0.1  # of the usual interval


def _of_column(table: Table, j: int, time: str | None) -> Series:
    values = readings(table, j)
    log = Log(values[:, None], values[:, None], [], [], np.zeros(len(values), int))
    own = None if time else own_clocks(table, [j])
    if (times := own[0] if own else find_times(table, log, [j], time)) is None:
        raise ValueError(f"{table.file} has no times to join it by; give it a time column")
    return Series(table.label(j), times, gaps_marked(values) if own else values)


def _in_table(table: Table, name: str, time: str | None) -> Series | None:
    """Find a signal by its column or its tag, which may follow the file's name and a dot."""
    stem, time = (
        Path(table.file.partition(", sheet")[0]).stem,
        time if matching(table.names, time or "") else None,
    )
    if name == stem and not matching(table.names, name):  # then the file must hold just one
        free = set(range(len(table.names))) - set(clock.candidates(table, []))
        return _of_column(table, free.pop(), time) if len(free) == 1 else None
    for short in (name, name.removeprefix(f"{stem}.")):
        if is_numbered(short) or matching(table.names, short):
            return _of_column(table, find(table, "a signal", short)[0], time)
        if tagged := tagged_signals(table, [short], time):
            return tagged[0]
    return None


def in_tables(tables: list[Table], name: str, time: str | None) -> Series:
    """Return a signal from the file that has it, or from several that follow one another."""
    found = {table.file: part for table in tables if (part := _in_table(table, name, time))}
    if not found:
        known = "; ".join(f"{table.file} has {', '.join(table.names[:20])}" for table in tables)
        raise ValueError(f"no file has a column or a tag {name!r}; give one that is there: {known}")
    parts = list(found.values())
    if len({part.times.unit for part in parts}) > 1:
        parts = [replace(part, times=part.times.in_seconds()) for part in parts]
    times = [part.times.values + (part.times.origin - parts[0].times.origin) for part in parts]
    spans = np.array(sorted((np.nanmin(t), np.nanmax(t)) for t in times))
    if (spans[1:, 0] < spans[:-1, 1]).any():
        raise ValueError(
            f"{name!r} is in {' and '.join(found)} at the same times; put a file's name before "
            f"it, as in {Path(next(iter(found))).stem}.{name}"
        )
    values = np.concatenate([part.values for part in parts])
    label = parts[0].label if len(parts) > 1 or matching([parts[0].label], name) else name
    return Series(label, parts[0].times._replace(values=np.concatenate(times)), values)


def join(series: list[Series], inputs: int, dt: float | None, in_seconds: bool = False) -> Log:
    """Put signals on one grid, unless they share an even one already. The inputs come first."""
    labels, none = [one.label for one in series], np.zeros(0)
    log = Log(none, none, labels[:inputs], labels[inputs:], none)
    clocks = [one.times for one in series]
    if len(units := {own.unit for own in clocks}) > 1 or (in_seconds and None not in units):
        if None in units and units != {None, 1.0}:
            raise ValueError(
                f"only some of the times of {', '.join(labels)} have a unit; name it in each "
                'heading, as in "time (ms)"'
            )
        clocks = [own.in_seconds() for own in clocks]
    times, log.unit = (
        [own.values + (own.origin - clocks[-1].origin) for own in clocks],
        clocks[0].unit or clocks[-1].unit,
    )
    steps = np.diff(times[0])
    usual = np.median(steps) if len(steps) else 0.0
    even = dt is None and usual > 0 and (np.abs(steps - usual) < _EVEN * usual).all()
    if even and all(np.array_equal(t, times[0]) for t in times):
        data = np.column_stack([one.values for one in series])
        log.u, log.y, log.jumps = data[:, :inputs], data[:, inputs:], np.zeros(len(data), int)
        log.dt = usual_interval(steps)
        return log
    resample(log, [(t, one.values) for t, one in zip(times, series, strict=True)], dt)
    if np.isnan(log.u).all(axis=0).any() or len({bool(one.times.origin) for one in series}) > 1:
        raise ValueError(
            f"the times of {', '.join(labels)} do not overlap, or only some are dates; give logs "
            "of the same period, on the same clock"
        )
    return log
