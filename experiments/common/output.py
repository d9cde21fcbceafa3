"""Writing results: folders that are never overwritten silently, and files written atomically."""

import csv
import json
import math
import os
import platform
from collections.abc import Iterable, Sequence
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from tabulate import tabulate

import pcac
from pcac.files import PathLike, atomic, sync_folder

from .text import printable


def free_folder(name: str) -> Path:
    """Return ``results/name``, or the first of ``name-2``, ``name-3`` ... that does not exist."""
    folder, number = Path("results", name), 1
    while folder.exists():
        number += 1
        folder = Path("results", f"{name}-{number}")
    return folder


def claim(folder: PathLike, names: Iterable[str], force: bool, create: bool = True) -> Path:
    """Create a folder to write `names` into; without `force`, refuse if one is there."""
    folder = Path(folder)
    taken = [name for name in names if (folder / name).exists()]
    if taken and not force:
        raise FileExistsError(
            f"{folder / taken[0]} already exists; choose another place, or replace it with "
            "--force (force=True)"
        )
    if create:
        new = [part for part in (folder, *folder.parents) if not part.exists()]
        folder.mkdir(parents=True, exist_ok=True)
        for part in new:
            sync_folder(part.parent)
    return folder


def plain(value: Any) -> Any:
    """Turn arrays into lists, and numbers that JSON cannot hold into None."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8."""
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_from(path: Path, offset: int, data: bytes) -> None:
    """Append as far as the disk, over whatever a failed write has left from `offset` on."""
    with path.open("r+b" if offset else "wb") as file:
        file.seek(offset)
        file.write(data)
        file.truncate()
        os.fsync(file.fileno())
    if not offset:
        sync_folder(path.parent)


def write_json(path: PathLike, value: Any) -> None:
    """Write strict JSON."""
    write_text(path, json.dumps(plain(value), indent=2) + "\n")


def inert(value: Any) -> Any:
    """Return a cell. Text that a spreadsheet would run as a formula gets a leading quote."""
    return f"'{value}" if type(value) is str and value.startswith(tuple("=+-@\t\r")) else value


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a table of `inert` cells."""
    with atomic(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(inert, header))
        writer.writerows(map(inert, row) for row in rows)


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Lay out a table that also reads well on a terminal."""
    cells = [[printable(str(cell)).replace("|", "\\|") for cell in row] for row in (header, *rows)]
    return tabulate(cells[1:], cells[0], "github", disable_numparse=True) + "\n"


def environment() -> dict[str, str]:
    """Return the processor and the versions that a result depends on."""
    return dict(_environment())


@cache
def _environment() -> dict[str, str]:
    processor, listing = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    for line in listing.read_text().splitlines() if listing.exists() else ():
        if line.startswith("model name"):
            processor = line.partition(":")[2].strip()
    names = ("numpy", "scipy", "numba", "daqp", "osqp", "cvxpy")
    versions = {name: metadata.version(name) for name in names}
    python = platform.python_version()
    return {"pcac": pcac.__version__, "python": python, **versions, "processor": processor}
