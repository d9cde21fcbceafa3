"""Judging a model on a log's rows."""

import numpy as np
from scipy import signal

import pcac

from ..common.types import Array
from .log import Log

_LONGEST_SIMULATION = 20_000


def one_step_errors(log: Log, model: pcac.ARMAModel) -> Array:
    """Return the errors in predicting each row; NaN where its history has a gap."""
    errors, count = log.y - model.offset, len(log.y)
    for gains, series, first in ((model.F, log.y, 1), (-model.G, log.u, 0)):
        for lag, gain in enumerate(gains[: count - first], first):
            if gain.any():
                errors[lag:] += series[: count - lag] @ gain.T
    errors[log.history < model.order] = np.nan
    return errors


def longest_run(log: Log, order: int, first: int, end: int) -> slice | None:
    """Return the most rows in a row, between two, that have a full history."""
    edges = np.flatnonzero(np.diff(np.r_[False, log.history[first:end] >= order, False]))
    if not len(edges):
        return None
    start, stop = max(edges.reshape(-1, 2) + first, key=lambda run: run[1] - run[0])
    return slice(start, min(stop, start + _LONGEST_SIMULATION))


def simulate(log: Log, model: pcac.ARMAModel, rows: slice, smoothed: bool = False) -> Array:
    """Simulate some rows from the outputs just before them.

    A model without a part for the noise would magnify it in that start. With `smoothed`, which
    needs a diagonal F, the start is fitted to the outputs over two time constants instead.
    """
    n, start = model.order, rows.start
    if not smoothed:
        with np.errstate(all="ignore"):
            return model.simulate(log.u[rows], log.y[start - n : start], log.u[start - n : start])
    simulated = []
    for a in range(model.n_outputs):
        A = np.trim_zeros(np.r_[1, model.F[:, a, a]], "b")
        slowest = 1 / max(1 - np.abs(np.roots(A)).max(initial=0), 1e-9)
        back = int(min(max(2 * slowest, 10 * len(A)), log.history[start] - n))
        first = start - back - len(A) + 1  # the earliest outputs set the state
        u = log.u[max(first - n, 0) : rows.stop]
        forcing = sum(signal.lfilter(B, 1, x) for B, x in zip(model.G[:, a].T, u.T, strict=True))
        forced = signal.lfilter([1], A, (forcing + model.offset[a])[first - rows.stop :])
        states = np.eye(len(A) - 1)
        free = signal.lfilter([1], A, np.zeros((len(states), len(forced))), zi=states)[0].T
        known = start - first
        state = np.linalg.lstsq(free[:known], log.y[first:start, a] - forced[:known], 1e-12)[0]
        simulated.append((forced + free @ state)[known:])
    return np.array(simulated).T


def rms(errors: Array) -> Array:
    """Return the size of each column, without its gaps; infinite if it has diverged."""
    with np.errstate(all="ignore"):
        return np.sqrt(np.nansum(errors**2, axis=0) / (~np.isnan(errors)).sum(axis=0))


def fit_percent(errors: Array, y: Array) -> Array:
    """Return ``100 (1 - |error| / |y - mean|)`` for each output."""
    with np.errstate(all="ignore"):
        return 100 * (1 - rms(errors) / y[~np.isnan(errors).any(axis=1)].std(axis=0))
