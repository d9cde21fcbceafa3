"""From a file and column names to a `Log`."""

from pathlib import Path

import numpy as np

from pcac import checks

from .._text import read_text
from . import clock
from .columns import Columns, find, is_numbered, listed, matching
from .formats import labview
from .formats.arrays import read_numpy
from .formats.delimited import TextTable
from .formats.matlab import read_matlab
from .formats.parquet import read_parquet
from .formats.serial import read_capture
from .formats.table import Table, check_size
from .formats.workbook import read_workbook
from .log import UNKNOWN, Log
from .long_format import tagged_signals
from .sampling import direction, put_in_time, resample

_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_BINARY = {".npz": read_numpy, ".npy": read_numpy, ".parquet": read_parquet, ".pq": read_parquet}


def _read_table(
    path: Path,
    wanted: list[str],
    time: str | None,
    encoding: str | None,
    decimal: str | None,
    sheet: str | int | None,
) -> Table:
    suffix, words = path.suffix.lower(), [name for name in wanted if not is_numbered(name)]
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal is {decimal!r}; give '.' or ','")
    if sheet is not None and suffix not in _WORKBOOKS:
        raise ValueError(f"sheet is {sheet!r}, but {path.name} is no workbook; leave it out")
    check_size(path)
    if suffix in _BINARY:
        return _BINARY[suffix](path)
    if suffix == ".mat":
        return read_matlab(path, [*wanted, time or ""] if words == wanted else [])
    if suffix in _WORKBOOKS:
        with path.open("rb") as file:
            if file.read(2) in (b"PK", b"\xd0\xcf"):  # instruments give this suffix to text, too
                return read_workbook(path, words, sheet, decimal)
    text = read_text(path, encoding, words)
    if text.startswith(labview.MARK):
        return labview.read_labview(path.name, text, words)
    return read_capture(path.name, text, words, decimal) or TextTable(
        path.name, text, words, decimal
    )


def _take_columns(table: Table, inputs: list[str], outputs: list[str]) -> tuple[Log, list[int]]:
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
    columns, labels = [table.numbers(j) for j in used], [table.label(j) for j in used]
    if len(set(map(len, columns))) > 1:
        lengths = ", ".join(f"{k}: {len(c)}" for k, c in zip(labels, columns, strict=True))
        raise ValueError(f"the signals differ in length ({lengths}); give each a row per sample")
    data, m = np.column_stack(columns), len(ins)
    data[~np.isfinite(data)] = np.nan
    log = Log(data[:, :m], data[:, m:], labels[:m], labels[m:], np.zeros(len(data), int), table.dt)
    log.jumps[[row for row in table.breaks if row < len(data)]] = UNKNOWN
    log.warnings += table.warnings
    return log, used


def _find_times(table: Table, log: Log, used: list[int], time: str | None) -> np.ndarray | None:
    """Return the rows' times. A column that looks like times and is not used gets a warning."""
    if time is None and table.stamps is not None:
        return clock.stamp_times(table.stamps)
    named = clock.candidates(table, used) if time is None else find(table, "time", time)[:1]
    likely = named or [j for j in (0, table.index) if j is not None and j not in used]
    found = [clock.times(table, j) for j in likely if len(table.columns[j]) == len(log.y)]
    found = [t for t in found if direction(t, 0.9 if named else 0.99)]
    if not named:  # a first column, or an index, that rises in every row
        return next((t for t in found if np.mean(np.diff(t) > 0) > 0.99), None)
    if found:  # of a date and a time of day, the latter
        return max(found, key=lambda t: np.count_nonzero(np.diff(t)))
    problem = f"the time column, {table.label(named[0])}, cannot be read as times in order"
    if time is not None:
        raise ValueError(f"{problem}; give another")
    log.warnings.append(f"{problem}; the rows were taken as even samples, oldest first")
    return None


def read_log(
    path: Path,
    inputs: Columns,
    outputs: Columns,
    time: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    dt: float | None = None,
) -> Log:
    """Read the named signals of a file, as even samples."""
    ins, outs, time = listed(inputs), listed(outputs), None if time is None else str(time)
    dt = None if dt is None else checks.real("dt", dt, 0)
    words = [name for name in ins + outs if not is_numbered(name)]
    table = _read_table(path, ins + outs, time, encoding, decimal, sheet)
    by_tag = (
        ins and outs and words == ins + outs and not all(matching(table.names, w) for w in words)
    )
    if by_tag and (tagged := tagged_signals(table, words, time)):
        (tags, signals), none = tagged, np.zeros(0)
        log = Log(none, none, tags[: len(ins)], tags[len(ins) :], none, warnings=table.warnings)
        resample(log, signals, dt)
        return log
    log, used = _take_columns(table, ins, outs)
    t = _find_times(table, log, used, time)
    if t is not None:
        put_in_time(log, t, dt)
    elif dt is not None and log.dt is not None:
        put_in_time(log, log.dt * np.arange(len(log.y)), dt)
    else:
        log.dt = dt or log.dt
    return log
