"""Limits on inputs, input moves and outputs."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._jit import Array, buffer, filled, kernel
from .cost import Cost, slack_matrix

__all__ = ["Limits"]


@dataclass(frozen=True, eq=False)
class Limits:
    """Hard limits on inputs and soft limits on outputs.

    Each is a scalar or one value per channel, in the signal's units. None or infinity means no
    limit. To change one, assign ``dataclasses.replace(limits, u_max=...)`` to ``mpc.limits``.

    Parameters
    ----------
    u_min, u_max : array_like, optional
        Hard limits on the input.
    du_min, du_max : array_like, optional
        Hard limits on the input's change per sample. They must allow it to stay where it is.
    y_min, y_max : array_like, optional
        Soft limits on all p outputs, tracked or not.
    A, b : array_like, shapes (rows, p) and (rows,), optional
        A soft polytope ``A y <= b``.
    """

    u_min: ArrayLike | None = None
    u_max: ArrayLike | None = None
    du_min: ArrayLike | None = None
    du_max: ArrayLike | None = None
    y_min: ArrayLike | None = None
    y_max: ArrayLike | None = None
    A: ArrayLike | None = None
    b: ArrayLike | None = None

    def __post_init__(self) -> None:
        for signal in ("u", "du", "y"):
            low, high = self._side(f"{signal}_min", -1), self._side(f"{signal}_max", 1)
            _checks.per_channel(f"{signal}_max", high, high.size if low.size == 1 else low.size)
            given = f"{signal}_min is {_checks.show(low)} and {signal}_max {_checks.show(high)}"
            if (low > high).any():
                raise ValueError(f"{given}, which cross; give {signal}_min <= {signal}_max")
            if signal == "du" and ((low > 0).any() or (high < 0).any()):
                raise ValueError(f"{given}, so the input can never rest; give limits around 0")
        if (self.A is None) != (self.b is None):
            raise ValueError("only one of A and b is given; give both, for the polytope A y <= b")
        if self.A is not None:
            A = np.atleast_2d(_checks.finite("A", self.A))
            b = _checks.per_channel("b", self._side("b", 1), len(A))
            object.__setattr__(self, "A", _checks.frozen(A))
            object.__setattr__(self, "b", _checks.frozen(b))

    def _side(self, name: str, sign: int) -> Array:
        if getattr(self, name) is None:
            return np.array(sign * math.inf)
        values = _checks.numbers(name, getattr(self, name))
        if values.ndim > 1 or not values.size or not (sign * values > -math.inf).all():
            raise ValueError(
                f"{name} is {_checks.show(values)}; give a number or one per channel, with "
                f"{sign * math.inf} for no limit"
            )
        object.__setattr__(self, name, _checks.frozen(values))
        return values


def interval(limits: Limits, signal: str, size: int) -> tuple[Array, Array]:
    """Return the lower and upper limits of "u", "du" or "y", one per channel."""

    def side(name: str, default: float) -> Array:
        value = getattr(limits, name)
        return _checks.per_channel(name, np.asarray(default if value is None else value), size)

    return side(f"{signal}_min", -math.inf), side(f"{signal}_max", math.inf)


def soft_rows(limits: Limits, p: int) -> tuple[Array, Array, Array]:
    """Return all output limits as ``low <= rows @ y <= high``."""
    count = p if limits.y_min is not None or limits.y_max is not None else 0
    rows, (low, high) = np.eye(count, p), (side[:count] for side in interval(limits, "y", p))
    if limits.A is None:
        return rows, low, high
    A, b = np.asarray(limits.A), np.asarray(limits.b)
    if A.shape != (len(b), p):
        raise ValueError(f"A has shape {A.shape}; give ({len(b)}, {p}), a column per output")
    return np.vstack([rows, A]), np.r_[low, np.full(len(b), -math.inf)], np.r_[high, b]


class Bounds(NamedTuple):
    """Limits as kernels see them: per stage, m inputs, then m moves, then the soft rows."""

    lower: Array  # (L, 2 m + s)
    upper: Array  # (L, 2 m + s)
    hard: Array  # (4, m) u_min, u_max, du_min, du_max
    rows: Array  # (s, p)
    compliance: Array  # (2 m + s,) one over the slack weight; zero where hard
    limited: Array  # the columns that have a limit


def make_bounds(limits: Limits, cost: Cost, m: int, p: int, horizon: int, free: int) -> Bounds:
    """Size limits for a horizon of which the first `free` inputs are chosen."""
    hard = np.array([*interval(limits, "u", m), *interval(limits, "du", m)])
    rows, low, high = soft_rows(limits, p)
    lower, upper = buffer(horizon, 2 * m + len(rows)), buffer(horizon, 2 * m + len(rows))
    lower[:], upper[:] = np.r_[hard[0], hard[2], low], np.r_[hard[1], hard[3], high]
    limited = np.isfinite(lower[0]) | np.isfinite(upper[0])
    limited[:m] |= limited[m : 2 * m]
    for side, none in ((lower, -math.inf), (upper, math.inf)):
        side[free:, : 2 * m] = none  # a held input is within its limits already
        side[0, m : 2 * m] = none  # `set_first_interval` folds the first move into the first input
    compliance = np.r_[np.zeros(2 * m), 1 / np.diag(slack_matrix(cost, len(rows)))]
    columns = filled(np.flatnonzero(limited), np.int64)
    return Bounds(lower, upper, filled(hard), filled(rows), filled(compliance), columns)


@kernel
def reachable(hard: Array, j: int, previous: float) -> tuple[float, float]:
    """Return the values that input j may take next. Magnitude limits win over rate limits."""
    low, high = previous + hard[2, j], previous + hard[3, j]
    if low - previous < hard[2, j]:  # rounding must not break the rate limit
        low = np.nextafter(low, math.inf)
    if high - previous > hard[3, j]:
        high = np.nextafter(high, -math.inf)
    return min(max(low, hard[0, j]), hard[1, j]), min(max(high, hard[0, j]), hard[1, j])


@kernel
def set_first_interval(bounds: Bounds, previous: Array) -> bool:
    """Limit the first input; return whether a rate limit had to give way."""
    conflict = False
    for j in range(bounds.hard.shape[1]):
        low, high = reachable(bounds.hard, j, previous[j])
        bounds.lower[0, j], bounds.upper[0, j] = low, high
        conflict |= low - previous[j] > bounds.hard[3, j] or high - previous[j] < bounds.hard[2, j]
    return conflict
