"""A fitted model as a plant."""

import numpy as np
from numpy.typing import ArrayLike

import pcac
from pcac import checks
from pcac.files import PathLike

from ..common.models import load_model
from ..common.types import Array


class ModelPlant:
    """Runs a model's file in its own units, from a past at the levels `u0` and `y0`.

    Its `dt` is in seconds, and 1 if it is not given. `noise` is the RMS of white sensor noise.
    """

    simulated = True

    def __init__(
        self,
        file: PathLike,
        dt: float | None = None,
        u0: ArrayLike = 0.0,
        y0: ArrayLike = 0.0,
        noise: ArrayLike = 0.0,
        seed: int = 0,
    ) -> None:
        self._model = model = load_model(file)
        m, p = self.n_inputs, self.n_outputs = model.n_inputs, model.n_outputs
        self.dt = 1.0 if dt is None else checks.real("dt", dt, 0)
        u0, y0, self._noise = (
            checks.per_channel(name, checks.finite(name, value), count)
            for name, value, count in (("u0", u0, m), ("y0", y0, p), ("noise", noise, p))
        )
        self._u, self._y = np.tile(u0, (model.order + 1, 1)), np.tile(y0, (model.order, 1))
        self._random = np.random.default_rng(seed)
        if isinstance(model, pcac.ARMAModel):
            self._F, self._G = np.hstack(tuple(model.F[::-1])), np.hstack(tuple(model.G[::-1]))

    def step(self, u: ArrayLike) -> Array:
        """Apply u_k, shape (n_inputs,), for one sample and return y_k, shape (n_outputs,)."""
        self._u[:-1], self._u[-1] = self._u[1:], u
        if isinstance(self._model, pcac.ARMAModel):  # far quicker than its `simulate`
            y = self._G @ self._u.ravel() - self._F @ self._y.ravel() + self._model.offset
        else:
            y = self._model.simulate(self._u[-1:], self._y, self._u[:-1])[0]
        self._y[:-1], self._y[-1] = self._y[1:], y
        return y + self._noise * self._random.standard_normal(self.n_outputs)
