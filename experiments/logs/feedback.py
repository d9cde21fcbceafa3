"""Whether a log's inputs were set by a controller that watched its outputs."""

import numpy as np
from scipy import special

import pcac

from ..common.types import Array
from .dynamics import frequency_responses
from .log import Log

_LAGS, _MOST_ROWS = 6, 50_000
_SHARE, _LEVEL = 0.05, 1e-5  # of an input's news, and the chance of so much by accident
_MOST, _ALL = 0.5, 0.95  # of that news
_LITTLE, _LEAKS = 0.15, 0.95  # of a response's peak; and the slowest filter of a PID


def _lagged(series: Array, rows: Array, lags: range) -> Array:
    return np.hstack([series[rows - lag] for lag in lags])


def _left(columns: Array, targets: Array) -> Array:
    """Return the sum of squares of each target that the columns cannot explain."""
    columns = columns - columns.mean(axis=0)
    columns, targets = columns / (columns.std(axis=0) + 1e-300), targets - targets.mean(axis=0)
    return ((targets - columns @ np.linalg.lstsq(columns, targets, 1e-9)[0]) ** 2).sum(axis=0)


def explained_news(log: Log, series: Array, first_lag: int) -> tuple[float, float]:
    """Return the most that a series explains of what an input's own past leaves open.

    With it comes the chance of explaining so much by accident: Granger's test.
    """
    rows = np.flatnonzero(log.history >= _LAGS)
    rows = rows[:: len(rows) // _MOST_ROWS + 1]
    other = _lagged(series, rows, range(first_lag, _LAGS + 1))
    known = ~np.isnan(other).any(axis=1)
    rows, other = rows[known], other[known]
    own, now = _lagged(log.u, rows, range(1, _LAGS + 1)), log.u[rows]
    freedom = len(rows) - own.shape[1] - other.shape[1] - 1
    if freedom < 20:
        return 0.0, 1.0
    floor = 1e-9 * len(rows) * now.var(axis=0) + 1e-300  # an input that foretells itself
    kept = ((_left(np.hstack([own, other]), now) + floor) / (_left(own, now) + floor)).min()
    return 1 - kept, special.betainc(freedom / 2, other.shape[1] / 2, min(kept, 1))


def reacts_to(log: Log, series: Array) -> bool:
    """Tell whether an input follows the past of a series."""
    share, chance = explained_news(log, series, 1)
    return bool(share > _SHARE and chance < _LEVEL)


def responds_at_once(model: pcac.ARMAModel, within: float = 1.5) -> bool:
    """Tell whether G_0 is within a factor of a whole response, as in a controller's inverse."""
    gain, at_once = np.abs(model.dc_gain()), np.abs(model.G[0])
    return bool(((gain < within * at_once) & (at_once >= at_once.max(axis=1, keepdims=True))).any())


def moves_with_readings(log: Log) -> bool:
    """Tell whether the outputs of an input's own row explain most of its news, as under a PID."""
    return explained_news(log, log.y, 0)[0] - explained_news(log, log.y, 1)[0] > _MOST


def is_controller(log: Log, model: pcac.ARMAModel) -> bool:
    """Tell whether an input follows a PID's law, and the model is that law's inverse.

    A plant with a direct term can follow such a law too. But only a controller's inverse has no
    gain, for its integral action, or else no dynamics.
    """
    rows = np.flatnonzero(log.history >= _LAGS)
    rows, moves = rows[:: len(rows) // _MOST_ROWS + 1], np.diff(log.u, axis=0, prepend=np.nan)
    if len(rows) < 10 * log.y.shape[1] + 10 or not model.G[0].any():
        return False
    sizes = np.abs(frequency_responses(model, np.r_[1e-7, np.geomspace(1e-3, 0.5, 30)]))
    spread = np.nanstd(log.y, axis=0) + 1e-300
    for j, move in enumerate(moves.T):
        size = sizes[:, np.argmax(sizes[-1, :, j] / spread), j]
        inverse = size[0] < _LITTLE * size.max() or np.ptp(size) < _LITTLE * size.max()
        if not (inverse and np.mean(move[rows] != 0) > _MOST):
            continue
        columns = np.c_[move[rows - 1], _lagged(log.y, rows, range(3)), np.ones(len(rows))]
        law = np.linalg.lstsq(columns, move[rows])[0]
        news = _left(_lagged(log.u[:, [j]], rows, range(1, _LAGS + 1)), move[rows])
        if np.sum((move[rows] - columns @ law) ** 2) < (1 - _ALL) * news and law[0] < _LEAKS:
            return True
    return False
