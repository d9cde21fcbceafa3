"""The ramp from the inputs that act to those of the controller."""

import numpy as np

import pcac

from ..common.types import Array

_SHORTEST = 10  # samples
_FIRST_MOVE = 0.01  # of an input's range; each later move may be that much larger


class HandOver:
    """Each input's ramp lasts until it has caught up with the controller."""

    def __init__(self, count: int) -> None:
        self._moves = np.zeros(count)  # so far; infinite once the ramp is over

    def begin(self, which: Array | slice = slice(None)) -> None:
        """Start a ramp for some inputs, or all."""
        self._moves[which] = 0

    def repeat(self) -> None:
        """Let the next move be no larger than the last, which has not arrived."""
        self._moves = np.maximum(self._moves - 1, 0)

    def input(self, u: Array, acting: Array, limits: pcac.Limits) -> Array:
        """Return the controller's input `u`, or as much of the way to it as makes no bump."""
        if np.isinf(self._moves).all():
            return u
        low, high = limits.interval("u", len(u))
        start, switched = np.clip(acting, low, high), np.zeros(len(u), bool)
        switched |= np.greater(0 if limits.u_step is None else limits.u_step, 0)
        switched |= limits.u_min_on is not None and np.greater(limits.u_min_on, low)
        ramped = ~switched & np.isfinite(self._moves)
        moves = np.abs(u - start) / np.where(high > low, high - low, np.inf)
        share = np.min(_FIRST_MOVE * self._moves[ramped] / (moves[ramped] + 1e-300), initial=1.0)
        self._moves += np.where((share == 1) & (self._moves >= _SHORTEST), np.inf, 1)
        eased = np.where(ramped, start + share * (u - start), u)
        if limits.A_u is not None and (np.dot(limits.A_u, eased) > limits.b_u).any():
            return u
        return eased
