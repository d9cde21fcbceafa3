"""NumPy files, and tables made of arrays."""

from pathlib import Path

import numpy as np

from ..._types import Array
from .table import Table

_MOST_SIGNALS = 10_000


def from_arrays(file: str, arrays: dict[str, Array]) -> Table:
    """Make a column of each vector, and of each signal along a matrix's longer side."""
    squeezed = {name: values.squeeze() for name, values in arrays.items()}
    kept = {
        k: v for k, v in squeezed.items() if v.dtype.kind in "fiub" and 0 < v.ndim < 3 and v.size
    }
    table = Table(file, [], [])
    for name, values in kept.items():
        in_rows = values.ndim == 1 or len(values) < values.shape[1]
        signals = np.atleast_2d(values) if in_rows else values.T
        table.columns += list(signals[:_MOST_SIGNALS].astype(float))
        table.names += [name if len(kept) > 1 else ""] * min(len(signals), _MOST_SIGNALS)
    table.matrices = True
    return table


def read_numpy(path: Path) -> Table:
    """Read ``.npy`` or ``.npz``."""
    with path.open("rb") as file:
        try:
            loaded = np.load(file, allow_pickle=False)
            found = {"": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
        except Exception as error:  # it raises many kinds
            raise ValueError(
                f"{path.name} cannot be read ({error}); save plain numeric arrays with numpy.savez"
            ) from error
    arrays: dict[str, Array] = {}
    for name, values in found.items():
        if isinstance(values, np.ndarray):
            fields = values.dtype.names or ()
            arrays |= {f"{name}.{k}".lstrip("."): values[k] for k in fields} or {name: values}
    return from_arrays(path.name, arrays)
