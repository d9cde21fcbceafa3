"""The ARMA regressor: where each past sample stands in it, and so each coefficient in theta."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from .._jit import Array
from .model import ARMAModel

__all__ = ["Regressor"]


@dataclass(frozen=True)
class Regressor:
    """The layout ``phi_k = [-y_{k-1} .. -y_{k-n}, v_k .. v_{k-n}, 1]``, with ``v = [u, d]``.

    Then ``y_k = phi_k @ theta``, where theta has shape (`size`, p): the transpose of the
    ``[F_1 .. F_n, G_0 .. G_n]`` in the paper's control section.

    Parameters
    ----------
    n_inputs, n_outputs, order : int
        m, p and n.
    feedthrough : bool
        Whether ``v_k`` is included.
    offset : bool
        Whether the final 1 is included.
    n_disturbances : int
        The number of measured disturbances.
    """

    n_inputs: int
    n_outputs: int
    order: int
    feedthrough: bool = True
    offset: bool = False
    n_disturbances: int = 0

    def __post_init__(self) -> None:
        for name in ("n_inputs", "n_outputs", "order", "n_disturbances"):
            least = 0 if name == "n_disturbances" else 1
            object.__setattr__(self, name, checks.integer(name, getattr(self, name), least))
        for name in ("feedthrough", "offset"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} is {checks.show(getattr(self, name))}; give a bool")

    @property
    def size(self) -> int:
        """The number of regressors."""
        driving = (self.order + self.feedthrough) * (self.n_inputs + self.n_disturbances)
        return int(self.order * self.n_outputs + driving + self.offset)

    @property
    def lags(self) -> Array:
        """How many samples back each regressor looks, shape (`size`,); 0 for the constant."""
        lags = np.arange(1 - self.feedthrough, self.order + 1)
        outputs = np.repeat(lags[lags > 0], self.n_outputs)
        driving = np.repeat(lags, self.n_inputs + self.n_disturbances)
        return np.r_[outputs, driving, np.zeros(int(self.offset), int)]

    def spread(self, y: ArrayLike, v: ArrayLike, constant: float) -> Array:
        """Lay out one value per channel, `y` (p,) and `v` (m + d,), as a vector (`size`,)."""
        y = np.broadcast_to(y, self.n_outputs)
        v = np.broadcast_to(v, self.n_inputs + self.n_disturbances)
        lags = self.order + self.feedthrough
        return np.r_[np.tile(y, self.order), np.tile(v, lags), [constant] * int(self.offset)]

    def rows(self, u: ArrayLike, y: ArrayLike, d: ArrayLike | None = None) -> Array:
        """Build the regressor of every sample that has a full history.

        Parameters
        ----------
        u, y, d : array_like, shape (samples, channels)
            Inputs, outputs and measured disturbances.

        Returns
        -------
        ndarray, shape (samples - order, size)
            Row i predicts ``y[order + i]``.
        """
        u, y = checks.series("u", u, self.n_inputs), checks.series("y", y, self.n_outputs)
        d = checks.series("d", np.zeros((len(u), 0)) if d is None else d, self.n_disturbances)
        n, end = self.order, len(y)
        if not len(u) == len(d) == end >= n:
            raise ValueError(
                f"u, y and d have {len(u)}, {end} and {len(d)} rows; give each the same number, "
                f"at least the order ({n})"
            )
        v = np.hstack([u, d])
        outputs = [-y[n - lag : end - lag] for lag in range(1, n + 1)]
        driving = [v[n - lag : end - lag] for lag in range(1 - self.feedthrough, n + 1)]
        return np.hstack([*outputs, *driving, np.ones((end - n, int(self.offset)))])

    def model(self, theta: ArrayLike, offset: ArrayLike | None = None) -> ARMAModel:
        """Read `theta` (size, p) as a model; `offset` (p,) replaces its constant term."""
        theta = checks.finite("theta", theta)
        n, p, m = self.order, self.n_outputs, self.n_inputs
        if theta.shape != (self.size, p):
            raise ValueError(f"theta has shape {theta.shape}; give ({self.size}, {p})")
        gains = np.zeros((n + 1, m + self.n_disturbances, p))
        given = gains[1 - self.feedthrough :]
        given[...] = theta[n * p : self.size - self.offset].reshape(given.shape)
        if offset is None and self.offset:
            offset = theta[-1]
        F = theta[: n * p].reshape(n, p, p).mT
        return ARMAModel(F, gains[:, :m].mT, offset, gains[:, m:].mT)

    def theta(self, model: ARMAModel) -> Array:
        """Write a model of this order or lower as theta, shape (size, p)."""
        have = (model.n_inputs, model.n_outputs, model.n_disturbances)
        need = (self.n_inputs, self.n_outputs, self.n_disturbances)
        gains = np.concatenate([model.G, model.H], axis=2)
        for wrong, fix in (
            (have != need, f"has (inputs, outputs, disturbances) {have}; give one with {need}"),
            (model.order > self.order, f"has order {model.order}; raise order from {self.order}"),
            (gains[0].any() and not self.feedthrough, "has a G_0; set feedthrough=True"),
            (model.offset.any() and not self.offset, "has an offset; set offset=True"),
        ):
            if wrong:
                raise ValueError(f"the model {fix}")
        padding = ((0, self.order - model.order), (0, 0), (0, 0))
        parts = [np.pad(model.F, padding).mT, np.pad(gains, padding)[1 - self.feedthrough :].mT]
        rows = [part.reshape(-1, self.n_outputs) for part in parts]
        return np.vstack(rows + [model.offset] * int(self.offset))
