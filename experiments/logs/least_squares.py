"""Plain least squares on the one-step error, in memory that follows the file."""

from typing import Any

import numpy as np

import pcac
from pcac import checks

from ..common.types import Array
from .log import Log

_TRAINING_SHARE = 0.75
_HIGHEST_ORDER, _MOST_REGRESSORS = 20, 1000
_AS_GOOD = 1.02  # a lower order is preferred if its held-out error is within this factor
_CHUNK = 1024
_ROWS_FOR_ORDER = 100_000  # of a longer log, evenly spread chunks choose the order
_RANK_TOLERANCE = 1e-11


class Regression:
    """The training and held-out rows at one order, each reduced to a triangle by chunked QR."""

    def __init__(
        self, log: Log, order: int, feedthrough: bool, offset: bool, stride: int = 1
    ) -> None:
        m, p = log.u.shape[1], log.y.shape[1]
        self.layout = layout = pcac.Regressor(m, p, order, feedthrough, offset)
        less = "lower the order" if order > 1 else "give fewer signals"
        what = f"order {order} with {m} inputs and {p} outputs"
        checks.memory(what, 4 * (layout.size + _CHUNK) * layout.size, less)
        self.usable = log.history >= order
        rows = np.flatnonzero(self.usable)
        if len(rows) * _TRAINING_SHARE < layout.size + 2:
            raise ValueError(
                f"the log has {len(rows)} rows with a full history, too few for the {layout.size} "
                f"coefficients of order {order}; {less} or log for longer"
            )
        self.split = int(rows[int(len(rows) * _TRAINING_SHARE)])
        self.counts = (int(np.sum(rows < self.split)), int(np.sum(rows >= self.split)))
        data = np.hstack([log.y, log.u])
        self.center = np.nanmean(data, axis=0) * offset
        data = np.nan_to_num(data - self.center)
        self.scale = np.abs(data).max(axis=0)
        self.scale[self.scale <= 1e-14 * np.abs(self.center)] = 1.0  # constant but for rounding
        data /= self.scale
        self.triangles = []
        for first, last in ((order, self.split), (self.split, len(data))):
            triangle: Any = np.zeros((0, layout.size + p))
            for start in range(first, last, stride * _CHUNK):
                part = data[start - order : min(start + _CHUNK, last)]
                block = np.hstack([layout.rows(part[:, p:], part[:, :p]), part[order:, :p]])
                block = block[self.usable[start : start + len(block)]]
                triangle = np.linalg.qr(np.vstack([triangle, block]), mode="r")
            self.triangles.append(triangle)

    def solve(self, triangle: Array, order: int) -> Array:
        """Return the scaled theta that uses lags up to `order`; the smallest, if many fit."""
        layout, lag = self.layout, self.layout.lags
        theta, kept = np.zeros((layout.size, layout.n_outputs)), np.flatnonzero(lag <= order)
        theta[kept] = np.linalg.lstsq(
            triangle[:, kept], triangle[:, layout.size :], _RANK_TOLERANCE
        )[0]
        return theta

    def rms(self, triangle: Array, theta: Array, count: int) -> Array:
        """Return the one-step error of each output, in its own units."""
        errors = triangle[:, len(theta) :] - triangle[:, : len(theta)] @ theta
        return np.sqrt((errors**2).sum(axis=0) / count) * self.scale[: theta.shape[1]]

    def model(self, theta: Array) -> pcac.ARMAModel:
        """Undo the scaling."""
        layout, p = self.layout, self.layout.n_outputs
        theta = theta * self.scale[:p] / layout.spread(self.scale[:p], self.scale[p:], 1.0)[:, None]
        at_center = layout.spread(-self.center[:p], self.center[p:], -1.0)
        return layout.model(theta, self.center[:p] - at_center @ theta)

    def gain_deviation(self, theta: Array) -> Array:
        """Return the standard deviation of the steady-state gain, if the errors are white."""
        layout, whole, p = self.layout, np.vstack(self.triangles), self.layout.n_outputs
        root = np.linalg.pinv(whole[:, : layout.size], _RANK_TOLERANCE)
        model, errors = self.model(theta), self.rms(whole, theta, sum(self.counts))
        mixed = np.linalg.pinv(np.eye(p) + model.F.sum(axis=0)) * errors
        # The gain errs as the prediction does, for a plant at rest after a unit step.
        at_rest = [
            layout.spread(-y / self.scale[:p], u / self.scale[p:], 0.0)
            for y, u in zip(model.dc_gain().T, np.eye(layout.n_inputs), strict=True)
        ]
        return np.outer(np.linalg.norm(mixed, axis=1), np.linalg.norm(at_rest @ root, axis=1))

    def excitation(self) -> float:
        """Return how far the input lags are from depending on each other: 0 to 1."""
        layout = self.layout
        whole = np.vstack(self.triangles)[:, layout.order * layout.n_outputs : layout.size]
        singular = np.linalg.svd(whole, compute_uv=False)
        return float(singular[-1] / singular[0]) if singular[0] else 0.0


def best_order(log: Log, feedthrough: bool, offset: bool) -> int:
    """Return the lowest order whose held-out one-step error is about the least."""
    width = log.u.shape[1] + log.y.shape[1]
    orders = range(min(_HIGHEST_ORDER, _MOST_REGRESSORS // width), 1, -1)
    highest = next((n for n in orders if np.sum(log.history >= n) >= 8 * n * width), 1)
    regression = Regression(log, highest, feedthrough, offset, 1 + len(log.y) // _ROWS_FOR_ORDER)
    (training, held_out), scores = regression.triangles, []
    floor = 1e-8 * regression.scale[: log.y.shape[1]]  # below it, only rounding differs
    for order in range(1, highest + 1):
        errors = regression.rms(held_out, regression.solve(training, order), regression.counts[1])
        scores.append(np.exp(np.mean(np.log(errors + floor))))
    return int(np.argmax(np.array(scores) <= _AS_GOOD * min(scores))) + 1
