"""Keeps the estimate and the covariance of a run's steps, for `Recorder`."""

from typing import Any

import numpy as np

from . import checks
from ._jit import Array, buffer
from ._recording import Snapshots
from .estimation._workspace import whole
from .identification.identifier import Identifier

_PENDING = 1 << 21  # numbers that may wait for their eigenvalues


class Trace:
    """Of every `every`-th step. Kernels copy them into `pending`, and `flush` takes them out."""

    def __init__(self, identifier: Identifier, steps: int, every: int) -> None:
        self._identifier, self._fit = identifier, identifier.core.backend.fit
        fit, rows = self._fit, -(-steps // every)
        self._shape = (0, 0, 0) if fit.covariance is None else fit.covariance.blocks.shape
        self._own = fit.covariance is None and hasattr(identifier.estimator, "P")
        if self._own:
            shape = np.shape(identifier.estimator.P)
            self._shape = shape if len(shape) == 3 else (1, *shape)
        count, width = self._shape[0] * self._shape[1], fit.theta.size + int(np.prod(self._shape))
        thinner = f"give a trace above {every}, which keeps only every so many steps"
        checks.memory(f"tracing {steps} steps", rows * (3 * fit.theta.size + count), thinner)
        self._theta, self._values = np.zeros((rows, *fit.theta.shape)), np.zeros((rows, count))
        room = int(np.clip(_PENDING // width, 2, rows + 1))
        self.pending, self._done = Snapshots(every=every, rows=buffer(room, width)), 0

    @property
    def longest(self) -> int:
        """The most steps that may pass between two calls of `flush`."""
        return (len(self.pending.rows) - 1) * self.pending.every

    def after_step(self, k: int) -> None:
        """Add what no kernel can see, and make room if need be."""
        pending = self.pending
        if self._own and k % pending.every == 0:
            P = np.tril(self._identifier.estimator.P)
            pending.rows[pending.count - 1, self._fit.theta.size :] = P.ravel()
        if pending.count == len(pending.rows):
            self.flush()

    def flush(self) -> None:
        """Work out the eigenvalues of the pending steps."""
        fit, count = self._fit, min(self.pending.count, len(self._theta) - self._done)
        theta, blocks = np.hsplit(self.pending.rows[:count], [fit.theta.size])
        rows = slice(self._done, self._done + count)
        self._theta[rows] = theta.reshape(count, *fit.theta.shape)
        if blocks.size:
            sound = np.isfinite(blocks).all(axis=1, keepdims=True)
            blocks = np.where(sound, blocks, 0).reshape(count, *self._shape)
            rooted = fit.covariance is not None and fit.covariance.root
            values = np.linalg.eigvalsh(whole(blocks, True) if rooted else blocks)
            self._values[rows] = np.where(sound, np.sort(values.reshape(count, -1)), np.nan)
        self._done, self.pending.count = rows.stop, 0

    def series(self) -> dict[str, Array]:
        """Return what `Recorder.trace` does."""
        self.flush()
        core: Any = self._identifier.core
        theta, gain = self._theta[: self._done].mT, core.stream.gain[core.layout.sources, None]
        unit = np.abs(gain) * core.settings.scale[: theta.shape[2]]
        found = {"theta": theta.copy(), "coefficients": theta * unit}
        if self._values.size:
            found["covariance_eigenvalues"] = self._values[: self._done].copy()
        return found
