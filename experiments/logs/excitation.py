"""What the inputs have left untested.

A model's own standard deviations hold only if its structure is right. One sine wave fits many
structures, each with another gain, and each sure of it.
"""

import numpy as np
from scipy import optimize, signal

import pcac

from ..common.types import Array
from .dynamics import poles
from .log import Log
from .validation import longest_run, rms

_MOST_LINES, _FEWEST_CYCLES = 3, 2.5
_PURE = 0.03  # of an input's variance: what noise may add to its sine waves
_LAGS = 5  # that a model might lack, from an eighth of its slowest time on
_PRECISION = 1e-3  # of an output's spread: no plant is more linear than this


def _waves(frequencies: list[float], count: int) -> Array:
    angles = 2 * np.pi * np.outer(np.arange(count), frequencies)
    return np.c_[np.cos(angles), np.sin(angles), np.ones(count)]


def _left(x: Array, frequencies: list[float]) -> Array:
    waves = _waves(frequencies, len(x))
    return x - waves @ np.linalg.lstsq(waves, x)[0]


def sine_waves(x: Array) -> list[float]:
    """Return the frequencies, in cycles per sample, of a signal that is a few sines; else none."""
    count, found = len(x), list[float]()
    while len(found) < _MOST_LINES and x.std() > 0:
        power = np.abs(np.fft.rfft(_left(x, found), 4 * count)) ** 2
        if power.argmax() / 4 < _FEWEST_CYCLES or power.max() < 0.04 * power.sum():
            break
        start = np.array([*found, power.argmax() / (4 * count)]) * count
        best = optimize.least_squares(
            lambda cycles: _left(x, cycles / count) / x.std(), start, max_nfev=10
        )
        found = list(best.x / count)
        if np.mean(best.fun**2) < _PURE:
            return found
    return []


def one_sine(log: Log) -> float | None:
    """Return the lowest frequency, if each input is a single sine wave."""
    rows = longest_run(log, 0, 0, len(log.y))
    found = [sine_waves(x) for x in log.u[rows].T] if rows else [[]]
    return min(found)[0] if all(len(lines) == 1 for lines in found) else None


def unseen_gain(log: Log, model: pcac.ARMAModel, errors: Array) -> Array:
    """Return the standard deviation, (p, m), of a gain that could hide in what was not excited.

    It is that of further lags beside the model, each as large as the response that was seen unless
    the data rule it out.
    """
    radius, found = np.abs(poles(model)).max(initial=0.3), np.zeros(model.G.shape[1:])
    if radius >= 1 or (rows := longest_run(log, 0, 0, len(log.y))) is None:
        return found
    u, y, count = log.u[rows].copy(), log.y[rows], rows.stop - rows.start
    if count < min(len(log.y) / 2, 5000):  # too much is elsewhere
        return found
    periodic = False
    for x in u.T:
        if lines := sine_waves(x):  # noise on the record of such an input has excited nothing
            x[:], periodic = x - _left(x, lines), True
    spreads, slowest = np.nanstd(log.u, axis=0) + 1e-300, min(1 / (1 - radius), count / 8)
    # Steps would show a much slower lag than the model's, but sines would not.
    rates = np.exp(-1 / np.geomspace(slowest / 8, count / 8 if periodic else 2 * slowest, _LAGS))
    lags = np.hstack(
        [signal.lfilter([0, 1 - z], [1, -z], (u - u[0]) / spreads, axis=0) for z in rates]
    )
    unknown = np.r_[rates if periodic else [], 1.0] ** np.arange(count)[:, None]  # start and level
    lags -= unknown @ np.linalg.lstsq(unknown, lags)[0]
    values, vectors = np.linalg.eigh(lags.T @ lags)
    sums = np.tile(np.eye(len(spreads)), len(rates)) @ vectors
    for a, (size, noise) in enumerate(zip(y.std(axis=0) + 1e-100, rms(errors), strict=True)):
        information = 1 + values.clip(0) * (size / max(noise, _PRECISION * size)) ** 2
        found[a] = size * np.sqrt((sums**2 / information).sum(axis=1)) / spreads
    return found
