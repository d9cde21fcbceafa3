"""Reading a stored tree of values, of which nothing is taken on trust."""

import math
from typing import Any, NamedTuple

import numpy as np

from . import checks
from ._jit import Array, Struct

_LARGEST = 1e300
ANY = (-math.inf, math.inf, True)  # the range of an `Entry` that may also be NaN


class Entry(NamedTuple):
    """Which field of a struct a stored value goes to, and its range. Counts are never negative.

    A file of a format before `since` has no such value, and the field keeps its first one. So it
    does if the value is `optional`, and absent.
    """

    field: str
    low: float = -_LARGEST
    high: float = _LARGEST
    gaps: bool = False
    since: int = 1
    optional: bool = False


def store(struct: Struct, schema: dict[str, Entry]) -> dict[str, Any]:
    """Return a copy of some fields, by their stored names."""

    def copied(value: Any) -> Any:  # JSON has no infinity
        return np.array(value) if np.ndim(value) or not math.isfinite(value) else value

    return {name: copied(getattr(struct, entry.field)) for name, entry in schema.items()}


class Stored:
    """A table from a file. Each method returns one entry, or says what is wrong with it."""

    def __init__(self, values: Any, place: str = "", version: float = math.inf) -> None:
        if not isinstance(values, dict):
            raise ValueError(f"{place.rstrip('.') or 'the content'} is not a table")
        self.values, self._place, self._version = values, place, version

    def has(self, name: str) -> bool:
        """Tell whether an entry is there and is not null."""
        return self.values.get(name) is not None

    def table(self, name: str) -> "Stored":
        """Return a nested table."""
        return Stored(self.values[name], f"{self._place}{name}.", self._version)

    def tables(self, name: str, count: int) -> list["Stored"]:
        """Return a list of `count` tables."""
        if len(self.values[name]) != count:
            raise ValueError(f"{self._place}{name} does not have {count} entries")
        return [
            Stored(values, f"{self._place}{name}.{i}.", self._version)
            for i, values in enumerate(self.values[name])
        ]

    def flag(self, name: str) -> bool:
        """Return true or false."""
        if not isinstance(self.values[name], bool):
            raise self._wrong(name, "true or false")
        return self.values[name]

    def count(self, name: str, most: int = 2**62) -> int:
        """Return a whole number from 0 to `most`."""
        if type(self.values[name]) is not int or not 0 <= self.values[name] <= most:
            raise self._wrong(name, f"a whole number from 0 to {most}")
        return self.values[name]

    def real(self, name: str, low: float = -_LARGEST, high: float = _LARGEST) -> float:
        """Return a number from `low` to `high`."""
        return float(self.array(name, (), low, high))

    def choice(self, name: str, options: tuple[str, ...]) -> int:
        """Return the position of a name among the options."""
        return options.index(checks.choice(self._place + name, self.values[name], options))

    def array(
        self,
        name: str,
        shape: tuple[int, ...],
        low: float = -_LARGEST,
        high: float = _LARGEST,
        gaps: bool = False,
    ) -> Array:
        """Return numbers from `low` to `high` in the given shape; with `gaps`, NaN too."""
        values = checks.numbers(self._place + name, self.values[name])
        if values.shape != shape and not values.size == math.prod(shape) == 0:
            raise ValueError(f"{self._place}{name} has shape {values.shape}, not {shape}")
        if not (((low <= values) & (values <= high)) | (np.isnan(values) & gaps)).all():
            raise self._wrong(name, f"from {low:g} to {high:g}")
        return values.reshape(shape)

    def fill(self, name: str, out: Array, low: float = -_LARGEST, high: float = _LARGEST) -> None:
        """Copy an `array` into one of the same shape."""
        out[...] = self.array(name, out.shape, low, high)

    def restore(self, struct: Struct, schema: dict[str, Entry]) -> None:
        """Undo `store`."""
        for name, (field, low, high, gaps, since, optional) in schema.items():
            if self._version < since or (optional and not self.has(name)):
                continue
            now = getattr(struct, field)
            if np.asarray(now).dtype.kind == "i":
                low, high = max(low, 0), min(high, 2**50)
            if isinstance(now, bool):
                setattr(struct, field, self.flag(name))
            elif isinstance(now, np.ndarray):
                now[...] = self.array(name, now.shape, low, high, gaps)
            else:
                setattr(struct, field, self.array(name, (), low, high, gaps).item())

    def _wrong(self, name: str, expected: str) -> ValueError:
        return ValueError(
            f"{self._place}{name} is {checks.show(self.values[name])}, not {expected}"
        )
