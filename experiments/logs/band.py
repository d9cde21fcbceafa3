"""Vibration tests: inputs that excite only a band, often far below the sample rate."""

from dataclasses import replace

import numpy as np
from scipy import signal

import pcac

from ..common.types import Array
from .candidate import Choice, least_squares
from .dynamics import frequency_responses, poles
from .log import Log
from .validation import longest_run, one_step_errors

_TAIL, _STEEP = 0.01, 0.01  # of the power, on each side; and of its density, beyond the band
_FILLS = 0.15, 0.2, 0.3  # the band's top, in cycles per lag
_STRIDES = 2, 4, 8, 16
_ORDERS, _MOST_LAGS = (4, 8, 12, 16, 24), 800  # the second: times the outputs
_LEEWAY, _SHOWS, _MOST_MODES = 1.1, 0.05, 12


def excited_band(log: Log) -> tuple[float, float] | None:
    """Return its ends in cycles per sample, if the inputs have next to nothing above them."""
    if (rows := longest_run(log, 0, 0, len(log.y))) is None or rows.stop - rows.start < 256:
        return None
    u = log.u[rows] / (log.u[rows].std(axis=0) + 1e-300)
    # All rows weigh the same, since a sweep has its highest frequencies in the last.
    f, power = signal.periodogram(u, window=("tukey", 0.05), axis=0)
    power = power.sum(axis=1)
    ends = np.searchsorted(np.cumsum(power), power.sum() * np.array([_TAIL, 1 - _TAIL]))
    low, high = np.minimum(ends, len(f) - 1)
    beyond = power[high * 3 // 2 : 3 * high]
    if high < 20 or not len(beyond) or beyond.mean() > _STEEP * power[high // 2 : high].mean():
        return None
    reaches_zero = low < 10 or power[: low // 2].mean() > _STEEP * power[low:high].mean()
    return 0.0 if reaches_zero else float(f[low]), float(f[high])


def _spread_out(model: pcac.ARMAModel, stride: int) -> pcac.ARMAModel:
    F = np.zeros((model.order * stride, *model.F.shape[1:]))
    G = np.zeros((len(F) + 1, *model.G.shape[1:]))
    F[stride - 1 :: stride], G[::stride] = model.F, model.G
    return pcac.ARMAModel(F, G, model.offset)


def fits_in_band(
    log: Log, band: tuple[float, float] | None, feedthrough: bool, offset: bool
) -> list[Choice]:
    """Fit least squares to the means of several rows, so that its lags are that many apart.

    Neighbouring lags would spend themselves on the noise above the band. Without one, the lags'
    spacing sets it.
    """
    found, width = [], log.u.shape[1] + log.y.shape[1]
    for stride in sorted({int(fill / band[1]) for fill in _FILLS} - {0, 1}) if band else _STRIDES:
        count = len(log.y) // stride
        u, y, jumps = (
            x[: count * stride].reshape(count, stride, -1) for x in (log.u, log.y, log.jumps)
        )
        slow = replace(log, u=u.mean(axis=1), y=y.mean(axis=1), jumps=jumps.max(axis=(1, 2)))
        slow.y[jumps[:, 1:].any(axis=(1, 2))] = np.nan
        for order in _ORDERS:
            rows = np.sum(slow.history >= order)
            if rows < 6 * order * width or order * stride * log.y.shape[1] > _MOST_LAGS:
                break
            fit = least_squares(slow, order, feedthrough, offset)
            model, trained = _spread_out(fit.model, stride), _spread_out(fit.trained, stride)
            errors, split = one_step_errors(log, model), fit.split * stride
            holds = band or (0.0, _FILLS[-1] / stride)
            found.append(
                Choice(model, trained, split, errors, fit.gain_deviation, band=holds, stride=stride)
            )
    return found


def modes_in_band(choice: Choice, weights: Array) -> Array:
    """Return one of each pair of poles that shapes the weighted response there, slowest first."""
    assert choice.band is not None
    (low, high), model, k = choice.band, choice.model, choice.stride
    slow = poles(pcac.ARMAModel(model.F[k - 1 :: k], model.G[::k])) + 0j
    f = np.linspace(max(low, high / 1000), high, 1000)
    response = (frequency_responses(model, f) * weights).reshape(len(f), -1)
    terms = np.c_[1 / (np.exp(2j * np.pi * k * f)[:, None] - slow), np.ones(len(f))]
    terms /= np.linalg.norm(terms, axis=0)
    sizes = np.linalg.norm(np.linalg.lstsq(terms, response, 1e-6)[0][:-1], axis=1)
    found = slow ** (1 / k)
    at = np.angle(found) / (2 * np.pi)
    shown = (low / _LEEWAY <= at) & (at <= high * _LEEWAY)
    shown &= sizes > _SHOWS * np.linalg.norm(response)
    chosen = [n for n in np.argsort(-sizes) if shown[n]][:_MOST_MODES]
    return np.array(sorted(found[chosen], key=np.angle), complex)
