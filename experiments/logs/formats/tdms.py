"""LabVIEW's TDMS files. A channel is named after its group too, and read only if it is needed."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...common.types import Array
from .table import Allowance, Packed, Table, Times, needs


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        from nptdms import TdmsFile
    except ImportError as error:
        raise needs("npTDMS", path, "logs") from error
    try:
        with path.open("rb") as stream, TdmsFile.open(stream) as file:  # so no index is trusted
            yield file
    except Exception as error:  # it raises many kinds
        raise ValueError(f"{path.name} cannot be read ({error}); export it as CSV") from error


def _values(path: Path, allowance: Allowance, group: str, name: str, rows: int) -> Array:
    allowance.spend(name, rows, 8 * rows)
    with _opened(path) as file:
        return file[group][name][:]


def _times(properties: dict[str, Any], rows: int) -> Times:
    start = properties.get("wf_start_time", np.datetime64(0, "s"))
    since = properties.get("wf_start_offset", 0.0) + properties["wf_increment"] * np.arange(rows)
    return Times(since, (start - np.datetime64(0, "s")) / np.timedelta64(1, "s"))


def read_tdms(path: Path) -> Table:
    """Read the channels, and a waveform's own times."""
    table, allowance = Table(path.name, [], []), Allowance(path.name)
    table.guessed_clocks = True
    with _opened(path) as file:
        for group in file.groups():
            for channel in filter(len, group.channels()):
                rows, properties = len(channel), channel.properties
                if properties.get("wf_increment", 0) > 0:
                    table.clocks[len(table.names)] = partial(_times, properties, rows)
                unpack = partial(_values, path, allowance, group.name, channel.name, rows)
                table.columns.append(Packed(unpack, rows, channel.dtype))
                table.names.append(f"{group.name}.{channel.name}")
                table.units.append(str(properties.get("unit_string", "")))
    return table
