"""Settings for a PID, from a model: the least error after a load that the margins allow.

The aim is that of Åström and Hägglund's MIGO design (*Advanced PID Control*, 2006). Polynomials are
in the delay q, and the loop has one more sample of it, since u_{k+1} follows y_k.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from .. import checks
from .._jit import Array
from ..identification.model import ARMAModel
from ..pid import PID, law_of, single_loop

__all__ = ["tune_pid"]

_NOISE_GAIN = 100.0  # the most, times the plant's steady gain: no model holds at any frequency
_WORTH = 0.9  # of a PI's error, for a derivative to be used
_OVERSHOOT = 0.1
_SHAPES = 0.06, 0.15, 0.4  # td over ti, to start the search from
_CYCLES, _SAMPLES = 60, (2**11, 2**18)  # that a response is followed for: of the loop, and in all


def _length(A: Array, B: Array) -> int:
    """Return the samples in many cycles of the frequency at which feedback would oscillate."""
    frequencies = np.geomspace(1e-5, math.pi, 3000)
    q = np.exp(-1j * frequencies)
    phase = np.unwrap(np.angle(1j * q * np.polyval(B[::-1], q) / np.polyval(A[::-1], q)))
    late = frequencies[phase < math.radians(90 - 200)].min(initial=math.pi)
    samples = np.clip(max(_CYCLES * 2 * math.pi / late, 4 * len(A)), *_SAMPLES)
    return 1 << math.ceil(math.log2(samples))


def _roots(a: Array, b: Array, c: float) -> Array:
    """Return the intervals of k, as two rows, in which ``a k^2 + 2 b k + c`` is negative."""
    crosses = (b**2 > a * c) & (b < 0)
    root = np.sqrt(b[crosses] ** 2 - a[crosses] * c)
    return np.array([-b[crosses] - root, -b[crosses] + root]) / a[crosses]


class _Design:
    """A plant of positive gain, at even frequencies."""

    def __init__(self, A: Array, B: Array, peak: float) -> None:
        self._size, self._peak = _length(A, B), peak
        self._A, self._B = self._spectrum(A), self._spectrum(np.r_[0, B])
        self._q = self._spectrum(np.array([0.0, 1.0]))
        self._most = _NOISE_GAIN * A.sum() / B.sum() if A.sum() > 1e-9 * abs(A).sum() else math.inf

    def _spectrum(self, polynomial: Array) -> Array:
        return np.fft.rfft(polynomial, self._size)

    def _law(self, ti: float, td: float) -> list[Array]:
        return [np.polyval(part[::-1], self._q) for part in law_of(ti, td)]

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
        top, lag = self._law(ti, td)
        forward, open_loop = self._B * top, self._A * lag * (1 - self._q)
        with np.errstate(all="ignore"):
            loop = np.nan_to_num(forward[1:] / open_loop[1:], posinf=0, neginf=0)
        for kp in self._gains(loop, self._most / abs(top[-1] / (2 * lag[-1])))[:3][::-1]:
            closed = open_loop + kp * forward
            if abs(np.unwrap(np.angle(closed))[-1]) < 1:  # no root is within the unit circle
                return float(abs(np.fft.irfft(self._B * lag / closed)).sum()), float(kp)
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
        top, lag = self._law(ti, td)
        closed = self._A * lag * (1 - self._q) + kp * self._B * top
        for b in (1.0, 0.75, 0.5, 0.25):
            pulse = np.fft.irfft(kp * self._B * lag * (b * (1 - self._q) + 1 / ti) / closed)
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
    design = _Design(A, B * np.sign(B.sum()), peak)
    plain, full = design.search((0.0,)), design.search(_SHAPES)
    error, ti, td = full if full[0] < _WORTH * plain[0] else plain
    if error == math.inf:
        raise ValueError(
            f"peak_sensitivity is {peak:g}, which no PID achieves on this model; give a larger one"
        )
    kp = design.best(ti, td)[1]
    return PID(np.sign(B.sum()) * kp, ti, td, design.weight(kp, ti, td))
