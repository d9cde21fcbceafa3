"""PX4's flight logs. A signal is named ``topic.field``, and has its topic's times."""

import io
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from .isolated import convert
from .table import Table, Times, needs


def is_ulog(path: Path) -> bool:
    """Tell by the file's first bytes."""
    with path.open("rb") as file:
        return file.read(7) == b"ULog\x01\x12\x35"


def read_ulog(path: Path) -> Table:
    """Read every field of every topic. A second instance of a topic ends in ``_1``."""
    if not find_spec("pyulog"):
        raise needs("pyulog", path, "logs")
    found = np.load(io.BytesIO(convert("_topics.py", path, advice="export it with ulog2csv")))
    arrays = {str(name): found[f"arr_{k}"] for k, name in enumerate(found["names"])}
    names = [name for name in arrays if name.partition(".")[2] != "timestamp"]
    table = Table(path.name, names, [arrays[name] for name in names])
    for j, name in enumerate(names):
        if (stamps := arrays.get(f"{name.partition('.')[0]}.timestamp")) is not None:
            table.clocks[j] = partial(lambda microseconds: Times(microseconds / 1e6), stamps)
    if found["damaged"]:
        table.warnings.append(f"{path.name} is damaged in places, so some samples may be missing")
    return table
