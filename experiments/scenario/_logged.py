"""The log that ``[auto]`` may learn from before a run."""

from pathlib import Path

import numpy as np

import plants

from .._types import Array
from ..logs.reading import read_log
from ..result import Result
from .schema import Table


def read_auto_log(given: str | Table, plant: plants.Plant) -> tuple[Array, Array]:
    """Return inputs and outputs, with a row of NaN at each gap.

    `given` is an earlier run, a file with the inputs and then the outputs as its last columns, or
    a table of the `file` and its `inputs` and `outputs`.
    """
    table = given if isinstance(given, dict) else {"file": given}
    path, m, p = Path(table["file"]), plant.n_inputs, plant.n_outputs
    if path.is_dir() or path.suffix == ".pcac":
        result = Result.load(path)
        return result.u, result.y
    inputs, outputs = table.get("inputs", range(-m - p, -p)), table.get("outputs", range(-p, 0))
    log = read_log(path, inputs, outputs)
    gaps = np.flatnonzero(log.jumps)
    return np.insert(log.u, gaps, np.nan, axis=0), np.insert(log.y, gaps, np.nan, axis=0)
