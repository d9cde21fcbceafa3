"""The plants that process control is judged by, and a PID tuned for each.

The batch and the AMIGO rules are from K. J. Åström and T. Hägglund, *Advanced PID Control* (2006).
The columns are those of R. K. Wood and M. W. Berry (1973), and of D. M. Prett and M. Morari (1987).
"""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

import pcac
import plants

from ..common.types import Array

# Gains, time constants and dead times by output and input, and the usual sample time, in minutes.
COLUMNS = {
    "Wood-Berry": ([[12.8, -18.9], [6.6, -19.4]], [[16.7, 21], [10.9, 14.4]], [[1, 3], [7, 3]], 1),
    "Shell": (
        [[4.05, 1.77, 5.88], [5.39, 5.72, 6.9], [4.38, 4.42, 7.2]],
        [[50, 60, 50], [50, 60, 40], [33, 44, 19]],
        [[27, 28, 27], [18, 14, 15], [20, 22, 0]],
        4,
    ),
}
_LOOP_DELAY = 1.5  # samples: half for the hold, and one because u_{k+1} follows y_k


class Process(NamedTuple):
    """``numerator(s) / denominator(s)``, after a dead time."""

    numerator: Sequence[float]
    denominator: Array
    dead_time: float = 0.0

    @property
    def integrates(self) -> bool:
        """Whether it has a pole at zero."""
        return bool(self.denominator[-1] == 0)

    def sampled(self, pace: int) -> "Sampled":
        """Sample it `pace` times in its mean residence time."""
        residence = 1.0 if self.integrates else self.dead_time + self.denominator[-2]
        dt = residence / pace
        plant = plants.LinearPlant.from_transfer_function(
            self.numerator, self.denominator, dt, continuous=True
        )
        return Sampled(plant, round(self.dead_time / dt))


class Sampled:
    """A process at rest, without the checks and noise of a `plants.LinearPlant`."""

    def __init__(self, plant: plants.LinearPlant, delay: int) -> None:
        self._A, self._B, self._x = plant.A, plant.B[:, 0], np.zeros(len(plant.A))
        self._C, self._pipe, self._plant = plant.C[0], deque([0.0] * delay), plant

    def step(self, u: float) -> float:
        """Apply u_k and return y_k."""
        y = float(self._C @ self._x)
        self._pipe.append(u)
        self._x = self._A @ self._x + self._B * self._pipe.popleft()
        return y

    def model(self) -> pcac.ARMAModel:
        """Return its exact model."""
        F, G = self._plant.arma()
        late = np.zeros(len(self._pipe))
        return pcac.ARMAModel(np.r_[F.ravel(), late], np.r_[late, G.ravel()])


def _lags(*times: float, factor: Sequence[float] = (1.0,)) -> Array:
    polynomial = np.array(factor)
    for time in filter(None, times):
        polynomial = np.convolve(polynomial, [time, 1.0])
    return polynomial


def batch() -> Iterator[Process]:
    """Yield the 134 processes, in nine families."""
    times = (
        0.02,
        0.05,
        0.1,
        0.2,
        0.3,
        0.5,
        0.7,
        1,
        1.3,
        1.5,
        2,
        4,
        6,
        8,
        10,
        20,
        50,
        100,
        200,
        500,
    )
    shares = (0.01, 0.02, 0.05, 0.1, 0.3, 0.5, 0.7, 0.9, 1)
    for T in (*times, 1000):
        yield Process([1], _lags(T), 1)
    for T in (0.01, *times):
        yield Process([1], _lags(T, T), 1)
    for T in (0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 2, 5, 10):
        yield Process([1], _lags(1, T, T))
    for count in range(3, 9):
        yield Process([1], _lags(*[1.0] * count))
    for a in np.linspace(0.1, 0.9, 9):
        yield Process([1], _lags(1, a, a**2, a**3))
    for L in shares:
        yield Process([1], _lags(1 - L, factor=(1.0, 0.0)), L)
    for T in (1, 2, 5, 10):
        for L in shares:
            yield Process([1], _lags(T, 1 - L), L)
    for a in np.linspace(0.1, 1.1, 11):
        yield Process([-a, 1], _lags(1, 1, 1))
    for T in np.linspace(0.1, 1, 10):
        yield Process([1], _lags(1, factor=(T**2, 1.4 * T, 1.0)))


def amigo(process: Process, pace: int) -> pcac.PID:
    """Return the PID that the AMIGO rules give for the exact step response, within -1 to 1."""
    plant = process.sampled(pace)
    response = np.array([plant.step(1.0) for _ in range(13 * pace)])
    slopes = np.diff(response)
    k = int(np.flatnonzero(slopes > 0.999 * slopes.max())[0])
    L = max(k - response[k] / slopes[k], 0) + _LOOP_DELAY  # where the steepest tangent starts
    if process.integrates:
        K, Ti, Td, b = 0.45 / (slopes[k] * L), 8 * L, L / 2, 0.0
    else:
        T = max(np.flatnonzero(response >= 1 - np.exp(-1))[0] + _LOOP_DELAY - L, 0.1)
        K, b = 0.2 + 0.45 * T / L, float(L >= T)
        Ti, Td = L * (0.4 * L + 0.8 * T) / (L + 0.1 * T), L * T / (0.6 * L + 2 * T)
    share = 1 - 1 / Ti  # the rules' integral does not yet hold the present error, and ours does
    return pcac.PID(K * share, Ti * share, Td / share, (b - 1 / Ti) / share, u_min=-1, u_max=1)
