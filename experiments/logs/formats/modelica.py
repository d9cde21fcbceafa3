"""Results of Dymola and OpenModelica: names, and where each one's data are, in MATLAB's format."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...common.types import Array
from .table import Packed, Table, Times


def is_result(path: Path) -> bool:
    """Tell whether a ``.mat`` file is such a result."""
    with path.open("rb") as file:
        return file.read(26)[20:] == b"Aclass"


def _texts(letters: Array) -> list[str]:
    return ["".join(row).strip("\0 ") for row in letters]


def _variables(found: dict[str, Any]) -> Iterator[tuple[str, Array, int]]:
    """Yield each variable's name, its matrix, and its column from 1; negative if it is negated."""
    if "names" in found:  # version 1.0 has one matrix
        yield from ((name, found["data"], k) for k, name in enumerate(_texts(found["names"]), 1))
        return
    if _texts(found["Aclass"])[3] == "binTrans":
        found = {key: np.transpose(value) for key, value in found.items()}
    for name, (matrix, column, *_) in zip(_texts(found["name"]), found["dataInfo"], strict=True):
        if matrix > 1:  # 0 is the time, and 1 holds the parameters
            yield name, found[f"data_{int(matrix)}"], int(column)


def _signal(matrix: Array, column: int) -> Array:
    return np.sign(column) * matrix[:, abs(column) - 1].astype(float)


def _times(matrix: Array) -> Times:
    return Times(matrix[:, 0].astype(str).astype(float))  # by text, since 32 bits blur the decimals


def read_result(path: Path) -> Table:
    """Read the variables that change with time."""
    from scipy.io import loadmat

    table = Table(path.name, [], [])
    try:
        for name, matrix, column in _variables(loadmat(path, chars_as_strings=False)):
            if not 0 < abs(column) <= matrix.shape[1]:
                raise ValueError(f"{name} has no data")
            table.clocks[len(table.names)] = partial(_times, matrix)
            table.names.append(name)
            table.columns.append(
                Packed(partial(_signal, matrix, column), len(matrix), np.dtype(float))
            )
    except Exception as error:  # scipy raises many kinds
        raise ValueError(
            f"{path.name} cannot be read ({error}); let the simulation end, or export it as CSV"
        ) from error
    return table
