"""The coming samples of a simulated plant, in a form that compiled code can run."""

import ctypes
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ._types import Array

_MOST_STATES = 300
_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 3, *[ctypes.c_int64] * 2)


class Equations(NamedTuple):
    """What `_compiled.py` needs to know of a plant."""

    constants: Array
    kind: int = -1  # of an ODE; -1 for a linear plant
    disturbance: Array = np.zeros(0)  # the RMS of each white one


class Stretch:
    """Up to `steps` samples, with their noise drawn. The plant moves on only at `finish`.

    `function` is the address of ``int64_t f(double *data, double *u, double *y, int64_t first,
    int64_t count)``. It takes samples in their order, and returns how many it could.
    """

    def __init__(
        self, plant: Any, equations: Equations, noise: Array, steps: int, queued: Sequence[Array]
    ) -> None:
        from ._compiled import compiled  # this loads numba

        self._plant, self._before = plant, plant.random.bit_generator.state
        self.steps, self.function = steps, compiled(equations.kind < 0).address
        n, m, p, w = len(plant.state), plant.n_inputs, plant.n_outputs, len(equations.disturbance)
        self.sizes = m, p
        header = [0, n, m, p, w, equations.constants.size, steps, equations.kind, plant.dt]
        drawn = plant.random.standard_normal((steps, w + p)) * np.r_[equations.disturbance, noise]
        parts = [np.array(header), equations.constants.ravel(), plant.state, np.zeros(9 * n + p)]
        parts += [drawn.ravel(), np.r_[np.ravel(queued), np.zeros(steps * m)]]
        self.data = np.concatenate(parts)
        self.data[0] = len(self.data)
        _, _, self._state, _, drawn, tape = np.split(
            self.data, np.cumsum(list(map(len, parts[:-1])))
        )
        self.noise = drawn.reshape(steps, -1)  # the disturbances, and then the sensors'
        self.tape = tape.reshape(-1, m)  # the inputs that are under way, and then the new ones
        self.afterwards: list[Callable[[int], None]] = []

    def run(self, u: Array) -> Array:
        """Return the outputs for all the inputs, shape (steps, m); fewer if the plant fails."""
        u, y = np.ascontiguousarray(u, float), np.empty((self.steps, self._plant.n_outputs))
        if u.shape != (self.steps, self._plant.n_inputs):
            raise ValueError(f"u has shape {u.shape}; give a row of inputs for each step")
        return y[: _FUNCTION(self.function)(self.data.ctypes, u.ctypes, y.ctypes, 0, self.steps)]

    def finish(self, done: int) -> None:
        """Leave the plant as `done` calls of its `step` would have."""
        plant = self._plant
        plant.state, plant.steps = self._state.copy(), plant.steps + done
        if done < self.steps:
            plant.random.bit_generator.state = self._before
            plant.random.standard_normal((done, self.noise.shape[1]))
        for task in self.afterwards:
            task(done)


def is_unchanged(plant: Any) -> bool:
    """Tell whether a plant is of this package, with no method replaced."""
    own = type(plant).__module__.partition(".")[0] == __package__
    return own and type(plant).step.__module__.startswith(__package__) and "step" not in vars(plant)


def linear(plant: Any, D: Array, E: Array, disturbance: Array) -> Equations | None:
    """Return the equations of a plant with A, B and C, unless it is large enough for BLAS."""
    if len(plant.A) > _MOST_STATES:
        return None
    whole = np.block([[plant.A, plant.B, E], [plant.C, D, np.zeros((len(D), E.shape[1]))]])
    return Equations(whole.T, disturbance=disturbance)
