"""Probing: a small random input that gives the identifier something to learn from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from . import checks
from ._core.actuator import Actuator
from ._core.following import Following
from ._core.planning.bounds import Bounds
from ._core.random import BASE, DIGITS, Generator
from ._core.rounding import Rounding
from ._jit import Array, buffer, filled
from ._stored import Stored
from .files import State

__all__ = ["Probe"]

_SHARE_OF_RANGE = 0.1
_NO_LIMIT = 1e15  # a range this wide stands for infinity
_STEPS_PER_REGRESSOR = 3
_FEWEST_STEPS = 30
_PCG_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645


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
    inputs : array_like, shape (samples, m), optional
        The first inputs themselves, from u_0 on, in place of noise. The limits still hold.
    """

    steps: int | None = None
    amplitude: ArrayLike | None = None
    seed: int = 0
    open_loop: bool = False
    inputs: ArrayLike | None = None

    def __post_init__(self) -> None:
        if self.steps is not None:
            checks.integer("steps", self.steps, 0)
        checks.integer("seed", self.seed, 0)
        if self.inputs is not None:
            if self.steps is not None or self.amplitude is not None:
                raise ValueError("inputs takes the place of steps and amplitude; leave those out")
            inputs = checks.finite("inputs", self.inputs)
            if inputs.ndim not in (1, 2) or not inputs.size:
                raise ValueError(f"inputs has shape {inputs.shape}; give a row for each sample")
            object.__setattr__(self, "inputs", checks.frozen(inputs))
        if self.amplitude is not None:
            amplitude = checks.finite("amplitude", self.amplitude)
            if (amplitude < 0).any():
                raise ValueError(f"amplitude is {checks.show(amplitude)}; give at least 0")
            object.__setattr__(self, "amplitude", checks.frozen(amplitude))


def _digits(number: int) -> Array:
    return filled([number // BASE**i % BASE for i in range(DIGITS)], np.int64)


def _number(digits: Array) -> int:
    return sum(int(digit) * BASE**i for i, digit in enumerate(digits))


def make_generator(seed: int) -> Generator:
    """Return the kernels' form of ``numpy.random.default_rng(seed)``."""
    start = np.random.PCG64(seed).state["state"]
    return Generator(
        state=_digits(start["state"]),
        multiplier=_digits(_PCG_MULTIPLIER),
        increment=_digits(start["inc"]),
    )


def make_actuator(
    probe: Probe, regressors: int, bounds: Bounds, u0: Array, u_scale: Array
) -> Actuator:
    """Return a probe that has not begun. The settings stay untouched, so they can serve many."""
    span, m = bounds.u_max - bounds.u_min, len(u0)
    default = np.where(span < _NO_LIMIT, _SHARE_OF_RANGE * span, u_scale)
    given = default if probe.amplitude is None else np.asarray(probe.amplitude)
    steps = max(_STEPS_PER_REGRESSOR * regressors, _FEWEST_STEPS)
    script = np.zeros((0, m)) if probe.inputs is None else checks.series("inputs", probe.inputs, m)
    if len(script):
        given, steps = np.zeros(m), len(script) - 1
    return Actuator(
        limits=bounds,
        u=buffer(m),
        intended=buffer(m),
        roundings=tuple(Rounding() for _ in range(m)),
        followings=tuple(Following() for _ in range(m)),
        anchor=buffer(m),
        last=buffer(m),
        applied=filled(np.full(m, np.nan)),
        smallest=buffer(m),
        resolution=buffer(m),
        first=filled(u0),
        home=filled(u0),
        most_probe=filled(np.full(m, np.inf)),
        amplitude=filled(checks.per_channel("amplitude", given, m)),
        noise=buffer(m),
        generator=make_generator(probe.seed),
        script=filled(script),
        probes_left=min(steps if probe.steps is None else probe.steps, 2**62),
        open_loop=probe.open_loop or bool(len(script)),
    )


def store_probe(actuator: Actuator) -> State:
    """Return how far the probe has come."""
    generator = actuator.generator
    numbers = {"state": _number(generator.state), "increment": _number(generator.increment)}
    return {
        "left": actuator.probes_left,
        "amplitude": actuator.amplitude,
        "noise": actuator.noise,
        "generator": numbers,
    }


def restore_probe(actuator: Actuator, stored: Stored) -> None:
    """Undo `store_probe`."""
    actuator.probes_left = stored.count("left")
    actuator.open_loop &= actuator.probes_left > 0
    stored.fill("amplitude", actuator.amplitude, low=0)
    if stored.has("noise"):  # in manual mode, `PCAC.auto` goes on asking for the same
        stored.fill("noise", actuator.noise, -1, 1)
    for name in ("state", "increment"):
        number = stored.table("generator").count(name, BASE**DIGITS - 1)
        getattr(actuator.generator, name)[:] = _digits(number)
