"""Checks a log for `PCAC.learn`, and parts it into runs."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from . import checks
from ._core.stream import LARGEST_SAMPLE
from ._jit import Array, filled
from .identification.identifier import Parts


class Run(NamedTuple):
    """Consecutive samples, in the order that the kernel `replay` takes them."""

    y: Array
    u: Array
    d: Array


def _series(name: str, value: ArrayLike, channels: int) -> Array:
    values = checks.numbers(name, value)
    checks.series(name, np.zeros(values.shape), channels)
    return values.reshape(len(values), channels)


def read_log(parts: Parts, u: ArrayLike, y: ArrayLike, d: ArrayLike | None) -> list[Run]:
    """Return the runs between the rows that lack an input or a disturbance."""
    layout = parts.layout
    u, y = _series("u", u, layout.n_inputs), _series("y", y, layout.n_outputs)
    if d is None and layout.n_disturbances:
        raise ValueError(f"d is None; give the log of the {layout.n_disturbances} disturbances")
    d = _series("d", np.zeros((len(u), 0)) if d is None else d, layout.n_disturbances)
    if not len(u) == len(y) == len(d):
        raise ValueError(
            f"u, y and d have {len(u)}, {len(y)} and {len(d)} rows; give each the same"
        )
    largest = LARGEST_SAMPLE / 2 * parts.settings.scale[layout.n_outputs :]
    whole = (np.abs(np.c_[u, d]) <= largest).all(axis=1)
    edges = np.flatnonzero(np.diff(whole, prepend=False, append=False)).reshape(-1, 2)
    if not len(edges):
        raise ValueError(f"u is {checks.show(u)}; give a log with at least one row of numbers")
    return [Run(filled(y[a:b]), filled(u[a:b]), filled(d[a:b])) for a, b in edges]
