"""Probing: a small random input that gives the identifier something to learn from."""

from dataclasses import asdict, dataclass

import numpy as np
from numpy.typing import ArrayLike

from . import _checks
from ._files import State
from ._jit import Array, bind, buffer, kernel

__all__ = ["Probe"]

_SHARE_OF_RANGE = 0.1
_NO_LIMIT = 1e15  # a range this wide stands for infinity
_STEPS_PER_REGRESSOR = 3
_FEWEST_STEPS = 30


@dataclass(frozen=True, eq=False)
class Probe:
    """Seeded uniform noise added to the first inputs, inside the limits.

    Parameters
    ----------
    steps : int, optional
        How many inputs are probed; by default three per regressor, and at least 30.
    amplitude : array_like, optional
        The noise's peak, a scalar or one per input, in input units. By default a tenth of the
        input range or, without one, the identifier's `u_scale`.
    seed : int
    open_loop : bool
        If true, the noise is added to the first input instead of the planned one, so a model
        that is still poor moves nothing. The plant must then be stable.
    """

    steps: int | None = None
    amplitude: ArrayLike | None = None
    seed: int = 0
    open_loop: bool = False

    def __post_init__(self) -> None:
        if self.steps is not None:
            _checks.integer("steps", self.steps, 0)
        _checks.integer("seed", self.seed, 0)
        if self.amplitude is not None:
            amplitude = _checks.finite("amplitude", self.amplitude)
            if (amplitude < 0).any():
                raise ValueError(f"amplitude is {_checks.show(amplitude)}; give at least 0")
            object.__setattr__(self, "amplitude", _checks.frozen(amplitude))


@kernel
def probed(hard: Array, j: int, base: float, amplitude: float, noise: float) -> float:
    """Add noise in [-1, 1] times the amplitude to input j; at a limit, first step back for room."""
    peak = min(amplitude, (hard[1, j] - hard[0, j]) / 2)
    return min(max(base, hard[0, j] + peak), hard[1, j] - peak) + peak * noise


@kernel
def perturb(
    u: Array, amplitude: Array, noise: Array, hard: Array, lower: Array, upper: Array
) -> None:
    """Probe every input, within the first stage's limits."""
    for j in range(len(u)):
        u[j] = min(max(probed(hard, j, u[j], amplitude[j], noise[j]), lower[0, j]), upper[0, j])


class Prober:
    """A `Probe` under way. The settings stay untouched, so one can serve many controllers."""

    def __init__(self, probe: Probe, regressors: int, hard: Array, u_scale: Array) -> None:
        self.probe, span = probe, hard[1] - hard[0]
        default = np.where(span < _NO_LIMIT, _SHARE_OF_RANGE * span, u_scale)
        given = default if probe.amplitude is None else np.asarray(probe.amplitude)
        self.amplitude, self.noise = buffer(len(span)), buffer(len(span))
        self.amplitude[:] = _checks.per_channel("amplitude", given, len(span))
        steps = max(_STEPS_PER_REGRESSOR * regressors, _FEWEST_STEPS)
        self.left = steps if probe.steps is None else int(probe.steps)
        self.generator = np.random.default_rng(probe.seed)
        self.perturb = bind(perturb, then=(self.noise,) * 3 + (hard,) * 3)

    def apply(self, u: Array, first: Array, hard: Array, lower: Array, upper: Array) -> None:
        """Probe one input, in place."""
        self.left -= 1
        if self.probe.open_loop:
            u[:] = first
        self.noise[:] = self.generator.uniform(-1, 1, len(u))
        self.perturb(u, self.amplitude, self.noise, hard, lower, upper)

    def state(self) -> State:
        """Return the settings and the progress."""
        return {
            "probe": asdict(self.probe),
            "left": self.left,
            "amplitude": self.amplitude,
            "generator": self.generator.bit_generator.state,
        }

    def restore(self, state: State) -> None:
        """Undo `state`."""
        self.left, self.amplitude[:] = state["left"], state["amplitude"]
        self.generator.bit_generator.state = state["generator"]
