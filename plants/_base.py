"""What the simulated plants share: argument checks, a state, and seeded noise."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._stretch import Equations, Stretch, is_unchanged
from ._types import Array

_LONGEST_STEP = 86_400  # seconds


def finite(name: str, value: Any) -> Array:
    """Return a new float array with no NaN or infinity."""
    try:
        values = np.array(value, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not np.isfinite(values).all():
        raise ValueError(f"{name} is {value!r}; give finite numbers, in rows of equal length")
    return values


def vector(name: str, value: Any, size: int) -> Array:
    """Return one finite value per channel; a scalar serves for all."""
    values = finite(name, value)
    if values.shape == (size,):
        return values
    if values.ndim:
        raise ValueError(f"{name} has shape {values.shape}; give a scalar or {size} values")
    return np.full(size, values)


def positive(name: str, value: Any, or_zero: bool = False) -> float:
    """Return a finite number above zero."""
    number = finite(name, value)
    if number.ndim or number < 0 or (number == 0 and not or_zero):
        raise ValueError(f"{name} is {value!r}; give a number {'from' if or_zero else 'above'} 0")
    return float(number)


def integrable(dt: Any) -> float:
    """Return a sample time over which a plant with time constants of minutes can be integrated."""
    if positive("dt", dt) > _LONGEST_STEP:
        raise ValueError(f"dt is {dt!r}; give seconds, up to {_LONGEST_STEP:,}")
    return positive("dt", dt)


def whole(name: str, value: Any, least: int, most: float = np.inf) -> int:
    """Return a whole number from `least` to `most`."""
    if not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} is {value!r}; give a whole number of at least {least}")
    if int(value) > most:
        raise ValueError(f"{name} is {value!r}, above the limit of {most:,}; give a smaller one")
    return int(value)


class Simulated:
    """A plant with a `state`. Its random numbers never depend on the input."""

    simulated = True

    def __init__(
        self, state: Array, n_inputs: int, n_outputs: int, dt: float, noise: ArrayLike, seed: int
    ) -> None:
        self.state, self.n_inputs, self.n_outputs = state, n_inputs, n_outputs
        self.dt = positive("dt", dt)
        self._noise = vector("noise", noise, n_outputs)
        if (self._noise < 0).any():
            raise ValueError(f"noise is {noise!r}; give an RMS of at least 0")
        self.random = np.random.default_rng(whole("seed", seed, 0))
        self.steps = 0

    def __repr__(self) -> str:
        sizes = f"{self.n_inputs} in, {self.n_outputs} out, {self.state.size} states"
        return f"<{type(self).__name__}: {sizes}, dt {self.dt:g} s, after {self.steps} steps>"

    def step(self, u: ArrayLike) -> Array:
        """Apply u_k, shape (n_inputs,), for one sample and return y_k, shape (n_outputs,)."""
        y = self._advance(vector("u", u, self.n_inputs))
        self.steps += 1
        return y + self._noise * self.random.standard_normal(self.n_outputs)

    def _advance(self, u: Array) -> Array:
        raise NotImplementedError

    def _equations(self) -> Equations | None:
        return None

    def stretch(self, steps: int, queued: Sequence[Array] = ()) -> Stretch | None:
        """Prepare so many samples for compiled code; None if this plant cannot be run that way.

        The inputs that are `queued`, each of shape (n_inputs,), act before any new one.
        """
        equations = self._equations() if is_unchanged(self) else None
        return equations and Stretch(self, equations, self._noise, steps, queued)

    def take_over(self, earlier: Any) -> None:
        """Go on from another plant's clock, random stream and (if it is as large) state."""
        if isinstance(earlier, Simulated):
            self.steps, self.random = earlier.steps, earlier.random
            if earlier.state.shape == self.state.shape:
                self.state = earlier.state.copy()
