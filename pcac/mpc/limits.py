"""Limits on inputs, input moves and outputs."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from .._jit import Array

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
            checks.per_channel(f"{signal}_max", high, high.size if low.size == 1 else low.size)
            given = f"{signal}_min is {checks.show(low)} and {signal}_max {checks.show(high)}"
            if (low > high).any():
                raise ValueError(f"{given}, which cross; give {signal}_min <= {signal}_max")
            if signal == "du" and ((low > 0).any() or (high < 0).any()):
                raise ValueError(f"{given}, so the input can never rest; give limits around 0")
        if (self.A is None) != (self.b is None):
            raise ValueError("only one of A and b is given; give both, for the polytope A y <= b")
        if self.A is not None:
            A = np.atleast_2d(checks.finite("A", self.A))
            b = checks.per_channel("b", self._side("b", 1), len(A))
            object.__setattr__(self, "A", checks.frozen(A))
            object.__setattr__(self, "b", checks.frozen(b))

    def _side(self, name: str, sign: int) -> Array:
        if getattr(self, name) is None:
            return np.array(sign * math.inf)
        values = checks.numbers(name, getattr(self, name))
        if values.ndim > 1 or not values.size or not (sign * values > -math.inf).all():
            raise ValueError(
                f"{name} is {checks.show(values)}; give a number or one per channel, with "
                f"{sign * math.inf} for no limit"
            )
        object.__setattr__(self, name, checks.frozen(values))
        return values

    def interval(self, signal: str, channels: int) -> tuple[Array, Array]:
        """Return the lower and upper limits of "u", "du" or "y", each of shape (channels,)."""

        def side(name: str, default: float) -> Array:
            value = getattr(self, name)
            return checks.per_channel(
                name, np.asarray(default if value is None else value), channels
            )

        checks.choice("signal", signal, ("u", "du", "y"))
        return side(f"{signal}_min", -math.inf), side(f"{signal}_max", math.inf)


def soft_rows(limits: Limits, p: int) -> tuple[Array, Array, Array]:
    """Return all output limits as ``low <= rows @ y <= high``."""
    count = p if limits.y_min is not None or limits.y_max is not None else 0
    rows, (low, high) = np.eye(count, p), (side[:count] for side in limits.interval("y", p))
    if limits.A is None:
        return rows, low, high
    A, b = np.asarray(limits.A), np.asarray(limits.b)
    if A.shape != (len(b), p):
        raise ValueError(f"A has shape {A.shape}; give ({len(b)}, {p}), a column per output")
    return np.vstack([rows, A]), np.r_[low, np.full(len(b), -math.inf)], np.r_[high, b]
