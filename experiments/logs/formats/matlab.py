"""MATLAB files."""

import io
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from .arrays import Source, from_arrays
from .isolated import convert
from .table import Table, Times, needs


def read_matlab(path: Path, wanted: list[str]) -> Table:
    """Read the vectors and matrices of a file, wherever they are in its structures.

    If all signals are `wanted` by name, other large matrices are left out.
    """
    with path.open("rb") as file:
        if file.read(10) == b"MATLAB 7.3" and not find_spec("matio"):
            raise needs("mat-io", path, "logs")
    data = convert("_variables.py", path, *wanted, advice="save plain numeric arrays with save -v7")
    found = np.load(io.BytesIO(data), allow_pickle=False)
    arrays = {str(name): found[f"arr_{i}"] for i, name in enumerate(found["names"])}
    clocks = {name[1:]: arrays.pop(name) for name in list(arrays) if name.startswith("@")}
    table = from_arrays(path.name, {k: Source(v.shape, v.dtype, v.view) for k, v in arrays.items()})
    for j, name in enumerate(table.names):
        if name in clocks and clocks[name].size == len(table.columns[j]):
            table.clocks[j] = partial(Times, clocks[name].ravel().astype(float))
    if len(found["unread"]):
        extra = "" if find_spec("matio") else "install mat-io (the logs extra), or "
        table.hint = (
            f". These MATLAB objects could not be read: {', '.join(found['unread'])}; {extra}save "
            "their samples as plain arrays"
        )
    return table
