"""An adapter for the two-heater Temperature Control Lab, and a pattern for other rigs."""

import contextlib
import io
import random
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from ._base import Array, positive, vector

__all__ = ["HeaterLab"]


class HeaterLab:
    """Two heaters (%) and two thermistors (deg C), through the ``tclab`` package.

    Parameters
    ----------
    dt : float
        The sample time in seconds.
    port : str, optional
        The board's serial port; a run on it must be paced in real time. By default the package's
        simulator is used. Only the simulator is tested.
    seed : int
        For the simulator's sensor noise.
    """

    n_inputs = n_outputs = 2
    input_labels = ("heater 1 (%)", "heater 2 (%)")
    output_labels = ("temperature 1 (°C)", "temperature 2 (°C)")

    def __init__(self, dt: float = 5.0, port: str | None = None, seed: int = 0) -> None:
        try:
            import tclab
        except ImportError as error:
            raise ImportError("HeaterLab needs the tclab package: pip install tclab") from error
        self.dt, self._simulated, self.steps = positive("dt", dt), port is None, 0
        self.random = random.Random(seed).getstate()
        with contextlib.redirect_stdout(io.StringIO()):
            self._lab = tclab.TCLabModel(synced=False) if port is None else tclab.TCLab(port)
        if self._simulated:
            self._lab.tlast = 0.0  # it starts from the wall clock otherwise

    def step(self, u: ArrayLike) -> Array:
        """Set the heaters to u_k, shape (2,), and return the temperatures y_k, shape (2,)."""
        first, second = vector("u", u, 2)
        self._lab.Q1(first)
        self._lab.Q2(second)
        with self._own_noise():
            y = np.array([self._lab.T1, self._lab.T2])
        self.steps += 1
        if self._simulated:
            self._lab.update(self.steps * self.dt)
        return y

    @contextlib.contextmanager
    def _own_noise(self) -> Iterator[None]:
        """Lend the simulator a seeded stream: it draws from the global generator."""
        outer = random.getstate()
        random.setstate(self.random)
        try:
            yield
        finally:
            self.random = random.getstate()
            random.setstate(outer)

    def close(self) -> None:
        """Switch the heaters off and disconnect."""
        with contextlib.redirect_stdout(io.StringIO()):
            self._lab.close()
