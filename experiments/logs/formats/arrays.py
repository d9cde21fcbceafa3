"""NumPy files, and tables made of arrays."""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from ...common.types import Array
from .table import Allowance, Packed, Table

_MOST_SIGNALS = 10_000


class Source(NamedTuple):
    """An array that may not have been read yet."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[], Array]


def _signal(source: Source, k: int) -> Array:
    values = np.atleast_2d(source.read().squeeze())
    return (values[k] if len(values) < values.shape[1] else values[:, k]).astype(float)


def _scalar(source: Source) -> float:
    return float(source.read().item())


def from_arrays(file: str, sources: dict[str, Source]) -> Table:
    """Make a column of each vector, and of each signal along a matrix's longer side."""
    sides = {name: sorted(n for n in source.shape if n != 1) for name, source in sources.items()}
    kept = [
        name
        for name, source in sources.items()
        if source.dtype.kind in "fiub" and 0 < len(sides[name]) < 3 and min(sides[name]) > 0
    ]
    table = Table(file, [], [])
    for name in kept:
        signals, rows = [1, *sides[name]][-2:]
        for k in range(min(signals, _MOST_SIGNALS)):
            table.columns.append(Packed(partial(_signal, sources[name], k), rows, np.dtype(float)))
            table.names.append(name if len(kept) > 1 else "")
    table.matrices = True
    for name, source in sources.items():
        if source.dtype.kind in "fiu" and not sides[name]:
            table.settings[name] = partial(_scalar, source)
    return table


@contextmanager
def _opened(path: Path, member: str | None) -> Iterator[IO[bytes]]:
    """Yield a member of an ``.npz``, or else the file itself."""
    try:
        if member is None:
            with path.open("rb") as file:
                yield file
        else:
            with zipfile.ZipFile(path) as archive, archive.open(member) as file:
                yield file
    except Exception as error:  # NumPy raises many kinds
        raise ValueError(
            f"{path.name} cannot be read ({error}); save plain numeric arrays with numpy.savez"
        ) from error


def _sources(path: Path, member: str | None, allowance: Allowance) -> dict[str, Source]:
    """Describe an array, or each field of one of records, by its header."""
    formats, name = np.lib.format, (member or "").removesuffix(".npy")
    with _opened(path, member) as file:
        first = formats.read_magic(file) == (1, 0)
        header = formats.read_array_header_1_0 if first else formats.read_array_header_2_0
        shape, _, dtype = header(file)
        if dtype.hasobject:
            raise ValueError("it holds Python objects, which would need pickle")

    @cache
    def read() -> Array:
        count = math.prod(shape)
        allowance.spend(name, count * len(dtype.names or [name]), count * dtype.itemsize)
        with _opened(path, member) as file:
            return formats.read_array(file, allow_pickle=False)

    def field(key: str) -> Source:
        return Source(shape + dtype[key].shape, dtype[key].base, lambda: read()[key])

    fields = {f"{name}.{key}".lstrip("."): field(key) for key in dtype.names or ()}
    return fields or {name: Source(shape, dtype, read)}


def read_numpy(path: Path) -> Table:
    """Read ``.npy`` or ``.npz``."""
    members: list[str | None] = [None]
    with _opened(path, None) as file:
        if file.read(2) == b"PK":
            members = [name for name in zipfile.ZipFile(file).namelist() if name.endswith(".npy")]
    allowance, sources = Allowance(path.name), dict[str, Source]()
    for member in members:
        sources |= _sources(path, member, allowance)
    return from_arrays(path.name, sources)
