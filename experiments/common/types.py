"""Names for annotations."""

from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Watcher = Callable[[dict[str, Array], int], None]  # of the series, and the rows that are done
Progress = Callable[[int, int], None]  # called with the steps done and their total
