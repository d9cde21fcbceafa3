"""Random plants for testing `PCAC.auto`. Inputs lie in [-1, 1], and set points in [-0.4, 0.4]."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import plants

from ..common.types import Array

Random = np.random.Generator


@dataclass
class Trial:
    """A linear core, and what is wrong around it."""

    core: plants.LinearPlant
    noise: float = 0.001
    late_gain: float = 1.0  # of the actuator, after the first third of the run
    late_load: float = 0.0  # added to the input from then on
    actuator: Callable[[Array], Array] = lambda u: u
    sensor: Callable[[Array], Array] = lambda y: y


def _lags(random: Random, count: int, shortest: float = 2, longest: float = 20) -> Array:
    times = np.exp(random.uniform(np.log(shortest), np.log(longest), count))
    return np.prod(times) * np.poly(-1 / times)


def _mode(random: Random, damping: float) -> list[float]:
    frequency = random.uniform(0.15, 0.8)
    return [frequency**-2, 2 * damping / frequency, 1]


def _core(top: Any, bottom: Any, delay: Any = 0) -> plants.LinearPlant:
    """Sample a transfer function in s, and put a delay line in front of its one input."""
    plant = plants.LinearPlant.from_transfer_function(top, bottom, continuous=True)
    if not delay:
        return plant
    n = len(plant.A)
    A = np.eye(n + delay, k=1)
    A[:n, : n + 1] = np.c_[plant.A, plant.B]
    return plants.LinearPlant(A, np.eye(n + delay)[-1], np.pad(plant.C, ((0, 0), (0, delay))))


def _lag(random: Random, **faults: Any) -> Trial:
    return Trial(_core([1], _lags(random, 2)), **faults)


def _coupled(random: Random, outputs: int, inputs: int) -> Trial:
    turn = np.linalg.qr(random.standard_normal((inputs, inputs)))[0]
    gains = np.sqrt(outputs) * turn[:outputs]  # so that every corner of the set points is in reach
    bottoms = [[_lags(random, 1, 3, 12) for _ in range(inputs)] for _ in range(outputs)]
    return Trial(_core(gains[..., None].tolist(), bottoms))


FAMILIES: dict[str, Callable[[Random], Trial]] = {
    "lags": lambda g: Trial(_core([1], _lags(g, int(g.integers(1, 5))))),
    "slow": lambda g: Trial(_core([1], np.polymul(_lags(g, 1, 50, 100), _lags(g, 1)))),
    "feedthrough": lambda g: Trial(_core([g.uniform(0.3, 2), 1], _lags(g, 1))),
    "dead time to 40": lambda g: Trial(_core([1], _lags(g, 2), g.integers(5, 41))),
    "wrong way first": lambda g: Trial(_core([-g.uniform(2, 12), 1], _lags(g, 2, 4))),
    "resonant": lambda g: Trial(_core([1], np.polymul(_mode(g, 0.02), _lags(g, 1, 1, 4)))),
    "integrator, delayed": lambda g: Trial(_core([g.uniform(0.01, 0.05)], [1, 0], g.integers(10))),
    "runaway": lambda g: Trial(_core([1], np.polymul([g.uniform(8, 40), -1], _lags(g, 1, 1, 3)))),
    "inverted pendulum": lambda g: Trial(_core([1], [g.uniform(8, 30) ** 2, 0, -1])),
    "flutter": lambda g: Trial(_core([1], _mode(g, -0.04))),
    "2 x 2": lambda g: _coupled(g, 2, 2),
    "5 x 5": lambda g: _coupled(g, 5, 5),
    "3 inputs, 2 outputs": lambda g: _coupled(g, 2, 3),
    "noisy": lambda g: _lag(g, noise=0.02),
    "coarse sensor": lambda g: _lag(g, sensor=lambda y: np.round(y * 50) / 50),
    "spikes": lambda g: _lag(g, sensor=lambda y: y + (g.random() < 0.01) * g.normal()),
    "dropouts": lambda g: _lag(g, sensor=lambda y: y * (np.nan if g.random() < 0.05 else 1)),
    "dead zone": lambda g: _lag(g, actuator=lambda u: u - np.clip(u, -0.1, 0.1)),
    "curved valve": lambda g: _lag(g, actuator=lambda u: np.expm1(u)),
    "load step": lambda g: _lag(g, late_load=0.3),
    "gain change": lambda g: _lag(g, late_gain=g.choice([-1.0, 0.5, 2.5])),
}
