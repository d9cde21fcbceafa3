"""Input and output series at one sample time, with their gaps."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..common.types import Array

UNKNOWN = 10**6  # as a number of missing samples


@dataclass
class Log:
    """Series with NaN where a value is missing."""

    u: Array
    y: Array
    input_labels: list[str]
    output_labels: list[str]
    jumps: Array  # (rows,) how many samples are missing just before a row
    dt: float | None = None
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # on what was done to the rows
    unit: float | None = 1.0  # the seconds in the unit of `dt`, if the file tells

    @cached_property
    def history(self) -> Array:
        """For each row, how many lead up to it without a gap; -1 if it has a gap itself."""
        missing = np.isnan(self.u).any(axis=1) | np.isnan(self.y).any(axis=1)
        index = np.arange(len(self.y))
        return index - np.maximum.accumulate(np.where(missing, index + 1, index * (self.jumps > 0)))

    def parted(self) -> tuple[Array, Array]:
        """Return u and y with a row of NaN at each jump, as `PCAC.learn` takes them."""
        gaps = np.flatnonzero(self.jumps)
        return np.insert(self.u, gaps, np.nan, axis=0), np.insert(self.y, gaps, np.nan, axis=0)

    def keep(self, rows: Array | slice) -> None:
        """Keep some rows, or put them in another order."""
        self.u, self.y, self.jumps = self.u[rows], self.y[rows], self.jumps[rows]
