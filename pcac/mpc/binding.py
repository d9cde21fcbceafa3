"""Which limits stand in a plan's way."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._core.planning.bounds import Bounds
from .._jit import Array

__all__ = ["Binding"]

_NEAR = 1e-5  # of a signal's size: a limit is met


class Binding(NamedTuple):
    """A limit that a plan meets or, if it is soft, passes.

    Attributes
    ----------
    limit : str
        Its name in `Limits`: "u_min", "u_max", "du_min", "du_max", "y_min", "y_max", "b" or "b_u".
        "tested" is the range that `PCAC.auto` has tried an input over, which widens in stages.
    channel : int
        The input, output or row, from 0.
    stage : int
        The first row of the plan at which it binds.
    lasts : bool
        Whether it binds for most of the plan's second half, and so decides where the plant rests.
    """

    limit: str
    channel: int
    stage: int
    lasts: bool


def _columns(bounds: Bounds, p: int) -> list[tuple[str, str, int]]:
    """Return the names of each column's lower and upper limit, and its channel."""
    m, hard, slacks = len(bounds.u_min), len(bounds.input_rows), bounds.slack_rows.shape[1]
    boxed = p * bounds.boxed
    soft = [("y_min", "y_max", a) for a in range(boxed)]
    soft += [("b", "b", k) for k in range((slacks or len(bounds.rows) - hard) - boxed)]
    inputs = [(f"{name}_min", f"{name}_max", j) for name in ("u", "du") for j in range(m)]
    return inputs + soft * (2 if slacks else 1) + [("b_u", "b_u", k) for k in range(hard)]


def find_binding(
    u: Array, y: Array, previous: Array, bounds: Bounds, stated: Bounds, chosen: int
) -> tuple[Binding, ...]:
    """Return what binds a plan that was made under `bounds`, which `PCAC.auto` draws in."""
    m, soft = u.shape[1], len(bounds.rows) - len(bounds.input_rows)
    with np.errstate(all="ignore"):
        moves = np.diff(u, axis=0, prepend=previous[None])
        values = np.c_[u, moves, y @ bounds.rows[:soft].T, u @ bounds.input_rows.T]
        sides = bounds.lower.copy(), bounds.upper.copy()
        sides[0][0, : 2 * m] = np.r_[bounds.u_min, bounds.du_min]
        sides[1][0, : 2 * m] = np.r_[bounds.u_max, bounds.du_max]
        for side in sides:
            side[chosen:, :m] = side[chosen - 1, :m]
        size = np.ptp(values, axis=0) + 1e-3 * np.abs(values).max(axis=0)
        met = values <= sides[0] + _NEAR * size, values >= sides[1] - _NEAR * size
    found = []
    for column, (*names, k) in enumerate(_columns(bounds, y.shape[1])):
        idle = column < 2 * m and stated.idle[k]
        for name, during, ours, theirs in zip(
            names, met, sides, (stated.lower, stated.upper), strict=True
        ):
            if len(stages := np.flatnonzero(during[:, column])) and not idle:
                own = column >= m or ours[stages[0], k] in theirs[1:, k] or bounds is stated
                lasts = bool(during[len(u) // 2 :, column].mean() > 0.5)
                found.append(Binding(name if own else "tested", k, int(stages[0]), lasts))
    return tuple(found)
