"""From a file and column names to a `Log`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pcac import checks
from pcac.files import PathLike

from .columns import Columns, find, is_numbered, listed, matching
from .formats.cells import is_number
from .formats.opening import read_table
from .formats.table import Table
from .formats.workbook import WORKBOOKS
from .joining import in_tables, join
from .log import UNKNOWN, Log
from .long_format import Series, tagged_signals
from .quality import gaps_marked, readings
from .row_times import find_times, own_clocks, stated_interval, without_spare_rows
from .sampling import put_in_time


def _columns(table: Table, inputs: list[str], outputs: list[str]) -> tuple[list[int], int]:
    """Return the signals' columns, and how many of them are inputs."""
    if not table.names:
        raise ValueError(f"{table.file} holds no array of real numbers, one per signal{table.hint}")
    if table.stamps is not None and str(len(table.names) + 1) in inputs + outputs:
        table.names.insert(0, "time")  # the user has counted the stamp as a column
        table.columns.insert(0, table.stamps)
    ins = [j for name in inputs for j in find(table, "inputs", name)]
    outs = [j for name in outputs for j in find(table, "outputs", name)]
    used = ins + outs
    if len(set(used)) < len(used) or not ins or not outs:
        raise ValueError(f"inputs are {inputs} and outputs {outputs}; give each its own columns")
    return used, len(ins)


def _of_rows(table: Table, used: list[int], m: int) -> Log:
    columns, labels = [readings(table, j) for j in used], [table.label(j) for j in used]
    if len(set(map(len, columns))) > 1:
        lengths = ", ".join(f"{k}: {len(c)}" for k, c in zip(labels, columns, strict=True))
        raise ValueError(f"the signals differ in length ({lengths}); give each a row per sample")
    data = np.column_stack(columns)
    log = Log(data[:, :m], data[:, m:], labels[:m], labels[m:], np.zeros(len(data), int))
    log.jumps[[row for row in table.breaks if row < len(data)]] = UNKNOWN
    if any(is_number(table.units[j]) for j in used if j < len(table.units)):
        log.warnings.append("the row under the names is not all numbers, and was taken for units")
    log.dt = stated_interval(table)
    without_spare_rows(log)
    return log


def _of_table(
    table: Table, ins: list[str], outs: list[str], time: str | None, dt: float | None
) -> Log:
    names = ins + outs
    by_tag = not any(map(is_numbered, names)) and not all(matching(table.names, w) for w in names)
    if ins and outs and by_tag and (tagged := tagged_signals(table, names, time)):
        return join(tagged, len(ins), dt)
    used, m = _columns(table, ins, outs)
    if time is None and (clocks := own_clocks(table, used)):
        pairs = zip(used, clocks, strict=True)
        return join(
            [Series(table.label(j), t, gaps_marked(readings(table, j))) for j, t in pairs], m, dt
        )
    log = _of_rows(table, used, m)
    if (times := find_times(table, log, used, time)) is not None:
        put_in_time(log, times.values, dt)
    elif dt is not None and log.dt is not None:
        put_in_time(log, log.dt * np.arange(len(log.y)), dt)
    else:
        log.dt = dt or log.dt
    return log


def read_log(
    file: PathLike | Sequence[PathLike],
    inputs: Columns,
    outputs: Columns,
    time: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    dt: float | None = None,
) -> Log:
    """Read the named signals of a file, or of several, as even samples."""
    paths = (
        [Path(one) for one in file]
        if isinstance(file, Sequence) and not isinstance(file, str)
        else [Path(file)]
    )
    ins, outs, time = listed(inputs), listed(outputs), None if time is None else str(time)
    dt = None if dt is None else checks.real("dt", dt, 0)
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal is {decimal!r}; give '.' or ','")
    if not paths:
        raise ValueError("file is empty; give at least one file")
    if sheet is not None and not any(path.suffix.lower() in WORKBOOKS for path in paths):
        raise ValueError(f"sheet is {sheet!r}, but {paths[0].name} is no workbook; leave it out")
    words = [name for name in ins + outs if not is_numbered(name)]
    only = [*words, time or ""] if words == ins + outs else []
    tables = [read_table(path, words, only, encoding, decimal, sheet) for path in paths]
    if len(tables) == 1:
        with np.errstate(invalid="ignore"):  # bad values are still infinite
            log = _of_table(tables[0], ins, outs, time, dt)
    elif ins and outs and len({*ins, *outs}) == len(ins + outs):
        log = join([in_tables(tables, name, time) for name in ins + outs], len(ins), dt, True)
    else:
        raise ValueError(f"inputs are {ins} and outputs {outs}; give each its own columns")
    log.u, log.y = (np.where(np.isinf(x), np.nan, x) for x in (log.u, log.y))
    log.warnings[:0] = [text for table in tables for text in table.warnings]
    log.notes[:0] = [text for table in tables for text in table.notes]
    return log
