"""Settings for a PID, from a model: the least error after a load that the margins allow.

The aim is that of Åström and Hägglund's MIGO design (*Advanced PID Control*, 2006). Polynomials are
in the delay q, and the loop has one more sample of it, since u_{k+1} follows y_k.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
from numpy.polynomial.polynomial import polyval

from . import checks
from ._jit import Array
from .identification.model import ARMAModel
from .margins import frequencies_for
from .pid import PID, close_loop, law_of, single_loop

__all__ = ["tune_pid"]

_NOISE_GAIN = 100.0  # the most, times the plant's steady gain: no model holds at any frequency
_WORTH = 0.9  # of a PI's error, for a derivative to be used
_OVERSHOOT = 0.1
_TRIES, _LEEWAY = 4, 1.003  # designs, until the peak that is found is within this of its bound
_SHAPES = 0.06, 0.15, 0.4  # td over ti, to start the search from
_CYCLES, _SAMPLES = 60, (2**11, 2**18)  # that a response is followed for: of the loop, and in all


def _length(A: Array, B: Array, most: float) -> int:
    """Return the samples in many cycles of the highest frequency at which feedback can act.

    That is where it would oscillate, or where even the `most` gain leaves the loop's under 1.
    """
    frequencies = np.geomspace(1e-5, math.pi, 3000)
    q = np.exp(-1j * frequencies)
    plant = q * polyval(q, B) / polyval(q, A)
    late = np.unwrap(np.angle(1j * plant)) < math.radians(90 - 200)
    highest = frequencies[late | (abs(plant) < 1 / most)].min(initial=math.pi)
    samples = np.clip(max(_CYCLES * 2 * math.pi / highest, 4 * len(A)), *_SAMPLES)
    return 1 << math.ceil(math.log2(samples))


def _roots(a: Array, b: Array, c: float) -> Array:
    """Return the intervals of k, as two rows, in which ``a k^2 + 2 b k + c`` is negative."""
    crosses = (b**2 > a * c) & (b < 0)
    root = np.sqrt(b[crosses] ** 2 - a[crosses] * c)
    return np.array([-b[crosses] - root, -b[crosses] + root]) / a[crosses]


class _Spectrum:
    """The plant, with the loop's own delay, at some frequencies."""

    def __init__(self, frequencies: Array, A: Array, B: Array) -> None:
        self.q, self.A, self.B = np.exp(-1j * frequencies), A, B

    def loop(self, ti: float, td: float) -> tuple[Array, Array, Array]:
        """Return its numerator at a gain of 1, its denominator, and the derivative's filter."""
        top, lag = (polyval(self.q, part) for part in law_of(ti, td))
        return self.B * top, self.A * lag * (1 - self.q), lag


class _Design:
    """A plant of positive gain: at even frequencies for responses, and at chosen ones for peaks."""

    def __init__(self, A: Array, B: Array, peak: float, frequencies: Array) -> None:
        self._most = _NOISE_GAIN * A.sum() / B.sum() if A.sum() > 1e-13 * abs(A).sum() else math.inf
        self._size, self._peak, late = _length(A, B, self._most), peak, np.r_[0, B]
        even, q = 2 * math.pi * np.fft.rfftfreq(self._size), np.exp(-1j * frequencies)
        self._even = _Spectrum(even, np.fft.rfft(A, self._size), np.fft.rfft(late, self._size))
        self._chosen = _Spectrum(frequencies, polyval(q, A), polyval(q, late))

    def _gains(self, loop: Array, most: float) -> Array:
        """Return the upper end of each range of gains at which S and T are within the peak."""
        size, limit = abs(loop) ** 2, self._peak**-2
        low, high = np.c_[
            _roots(size, loop.real, 1 - limit), _roots(size * (1 - limit), loop.real, 1)
        ]
        order = np.argsort(low)
        ends, starts = np.r_[low[order], math.inf], np.r_[0, np.maximum.accumulate(high[order])]
        ends = np.minimum(ends, most)
        return ends[(ends > 1.001 * starts) & (ends < math.inf)]

    def best(self, ti: float, td: float) -> tuple[float, float]:
        """Return the summed error after a unit load, and the highest gain that may be used."""
        forward, open_loop, _ = self._chosen.loop(ti, td)
        with np.errstate(all="ignore"):
            loop = np.nan_to_num(forward / open_loop, posinf=0, neginf=0)
        top, lag = (polyval(-1, part) for part in law_of(ti, td))
        for kp in self._gains(loop, self._most / abs(top / (2 * lag)))[:3][::-1]:
            turns = np.unwrap(np.r_[0, np.angle(open_loop + kp * forward)])[-1]
            if abs(turns) < 1:  # no root is within the unit circle
                above, below, lags = self._even.loop(ti, td)
                errors = np.fft.irfft(self._even.B * lags / (below + kp * above))
                return float(abs(errors).sum()), float(kp)
        return math.inf, 0.0

    def search(self, shapes: tuple[float, ...]) -> tuple[float, float, float]:
        """Return the least error with one of these `td / ti` to start from, and its ti and td."""
        from scipy.optimize import minimize  # which is slow to import

        longest = self._size / 8

        def times(x: Array) -> tuple[float, float]:
            ti = min(max(math.exp(x[0]), 0.1), longest)
            return ti, ti * min(math.exp(x[1]), 1.0) if any(shapes) else 0.0

        def error(x: Array) -> float:
            return min(self.best(*times(x))[0], 1e300)

        integral = np.linspace(math.log(0.2), math.log(longest), 24)
        grid = [np.array([a, math.log(b or 1)]) for a, b in itertools.product(integral, shapes)]
        start = min(grid, key=error)
        options = {"initial_simplex": start + 0.3 * np.eye(3, 2), "xatol": 0.01, "fatol": math.inf}
        found = times(minimize(error, start, method="Nelder-Mead", options=options).x)
        return self.best(*found)[0], *found

    def weight(self, kp: float, ti: float, td: float) -> float:
        """Return the highest weight on the set point, in quarters, that overshoots little."""
        (above, below, lag), q = self._even.loop(ti, td), self._even.q
        for b in (1.0, 0.75, 0.5, 0.25):
            asked = kp * self._even.B * lag * (b * (1 - q) + 1 / ti)
            pulse = np.fft.irfft(asked / (below + kp * above))
            if pulse.cumsum().max() <= 1 + _OVERSHOOT:
                return b
        return 0.0


def tune_pid(model: ARMAModel, peak_sensitivity: float = 1.6) -> PID:
    """Return the PID that answers a load on a model's input best, within a margin.

    It has a derivative only if that lowers the summed error by a tenth. Its gain on noise is at
    most 100 times the inverse of the plant's, and its `b` keeps the overshoot to 10% if any can.

    Parameters
    ----------
    model : ARMAModel
        Of one input and one output, at the sample time that the PID is to run at.
    peak_sensitivity : float
        The bound on the peaks of the sensitivity and its complement: 1.3 is cautious, 2 is lively.

    Returns
    -------
    PID
        With times in samples, and without limits.
    """
    A, B = single_loop(model)
    peak = checks.real("peak_sensitivity", peak_sensitivity, 1)
    if not abs(B.sum()) > 1e-9 * abs(B).sum():
        raise ValueError("model has no steady gain, so no PID can hold its output; give another")
    sign, frequencies = np.sign(B.sum()), frequencies_for(np.roots(np.trim_zeros(A)), len(A))
    for _ in range(_TRIES):
        design = _Design(A, sign * B, peak, frequencies)
        plain, full = design.search((0.0,)), design.search(_SHAPES)
        error, ti, td = full if full[0] < _WORTH * plain[0] else plain
        if error == math.inf:
            break
        kp = design.best(ti, td)[1]
        margins, needed = close_loop(A, sign * B, kp, ti, td)
        if margins.peak_sensitivity <= _LEEWAY * peak:
            return PID(sign * kp, ti, td, design.weight(kp, ti, td))
        frequencies = np.union1d(frequencies, needed)  # the loop has a peak between the old ones
    raise ValueError(
        f"peak_sensitivity is {peak:g}, which no PID achieves on this model; give a larger one"
    )
