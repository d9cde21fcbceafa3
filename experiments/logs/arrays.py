"""Tables in NumPy and MATLAB files."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._types import Array

SUFFIXES = (".npz", ".npy", ".mat")


class ArrayTable:
    """The columns of a file's arrays. All columns of a matrix carry its name."""

    def __init__(self, path: Path) -> None:
        arrays = dict(_signals("", _load(path)))
        if not arrays:
            raise ValueError(f"{path.name} holds no array of real numbers; give one per signal")
        self.names: list[str] = []
        self.units: list[str] = []
        self._columns: list[Array] = []
        for name, values in arrays.items():
            columns = list(np.atleast_2d(values.T))
            self._columns += columns
            self.names += [name if len(arrays) > 1 else ""] * len(columns)

    def cells(self, j: int) -> Any:
        """Return column j as stored."""
        return self._columns[j]

    def numbers(self, j: int) -> Array:
        """Return column j."""
        return self._columns[j].astype(float)


def _load(path: Path) -> Any:
    with path.open("rb") as file:
        try:
            if path.suffix.lower() == ".mat":
                from scipy.io import loadmat

                return loadmat(file, simplify_cells=True)
            loaded = np.load(file, allow_pickle=False)
            return loaded if isinstance(loaded, np.ndarray) else dict(loaded)
        except Exception as error:  # both readers raise many kinds
            raise ValueError(
                f"{path.name} cannot be read ({error}); save plain numeric arrays with "
                "numpy.savez, or with MATLAB's save -v7"
            ) from error


def _signals(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    """Yield the vectors and matrices in a tree of structures."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    if isinstance(value, dict):
        for key, entry in value.items():
            yield from _signals(f"{name}.{key}" if name else key, entry)
    elif (
        isinstance(value, np.ndarray)
        and value.dtype.kind in "fiub"
        and 0 < value.squeeze().ndim < 3
    ):
        yield name, value.squeeze()
