"""One output as a stable filter of the delayed inputs, fitted to the error of its simulation.

The poles and the delays are found by nonlinear least squares. For given ones, the numerators, the
offset and the initial state are linear, and are projected out (Golub and Pereyra).
"""

from dataclasses import dataclass, replace
from functools import lru_cache, reduce

import numpy as np
from scipy import linalg, optimize, signal

from ..common.types import Array

_TINY = 1e-30  # keeps a decaying filter out of the subnormal numbers, which are slow
LONGEST_DELAY = 2000
_FEW_INPUTS, _NUDGE = 2, 1e-5


def without_drift(x: Array, rows: float) -> Array:
    """Return the errors of a predictor that follows level and slope over so many rows."""
    pole = np.exp(-1 / rows)
    both = np.c_[(x - x[0]).reshape(len(x), -1), np.ones(len(x)), np.arange(len(x))]
    both = signal.lfilter([1, -2, 1], [1, -2 * pole, pole**2], both, axis=0)
    found, start = both[:, :-2], both[:, -2:]  # the first level and slope are not known
    return (found - start @ _project(start, found)).reshape(x.shape)


@dataclass(frozen=True)
class Record:
    """The samples to fit."""

    u: Array  # (samples, m) without gaps
    y: Array  # (samples,)
    runs: list[tuple[int, Array]]  # each one's start, and the rows of it that count, from there
    least_delay: int  # 0 with feedthrough, else 1
    offset: bool
    drift: float = 0.0  # the samples beyond which errors are a disturbance's; 0 if there is none

    @property
    def measured(self) -> Array:
        """The output in the rows that count."""
        return self.whitened(np.concatenate([self.y[start + rows] for start, rows in self.runs]))

    def whitened(self, x: Array) -> Array:
        """Return what any drift leaves of something that has a row for each that counts."""
        if not self.drift:
            return x
        parts = np.split(x, np.cumsum([len(rows) for _, rows in self.runs])[:-1])
        spacings = [(np.ptp(rows) + 1) / len(rows) for _, rows in self.runs]
        return np.concatenate(
            [
                without_drift(one, self.drift / every)
                for one, every in zip(parts, spacings, strict=True)
            ]
        )

    def part(self, first: int, end: int, most: int) -> "Record":
        """Count only rows from `first` to `end`, and of them at most `most`, evenly spread."""
        runs = [(s, rows[(first <= s + rows) & (s + rows < end)]) for s, rows in self.runs]
        stride = sum(len(rows) for _, rows in runs) // most + 1
        return replace(self, runs=[(start, rows[::stride]) for start, rows in runs if len(rows)])


@dataclass(frozen=True)
class Structure:
    """A model's nonlinear part. Times are in samples."""

    sections: tuple[
        tuple[float, ...], ...
    ]  # logarithms: of a rate, or of a frequency and a damping
    delays: tuple[float, ...]  # of each input; a fraction is shared between two lags
    terms: int = 1  # of each numerator: the filtered input, its first difference ...
    at_rest: bool = False  # whether each run starts in a steady state

    @property
    def order(self) -> int:
        """The number of poles."""
        return sum(map(len, self.sections))

    @property
    def vector(self) -> Array:
        """The numbers that are searched for."""
        return np.concatenate([*self.sections, self.delays])

    def moved_to(self, vector: Array) -> "Structure":
        """Return the same structure with another `vector`."""
        *sections, delays = np.split(vector, np.cumsum([len(part) for part in self.sections]))
        return replace(self, sections=tuple(map(tuple, sections)), delays=tuple(delays))

    def denominators(self) -> list[Array]:
        """Return each section's polynomial."""
        found = []
        for rate, *damping in map(np.exp, self.sections):
            if damping:
                ratio = damping[0] + np.sqrt(damping[0] ** 2 - 1 + 0j)
                a, b = np.exp(-rate * ratio), np.exp(-rate / ratio)
                found.append(np.array([1, -(a + b).real, (a * b).real]))
            else:
                found.append(np.array([1, -np.exp(-rate)]))
        return found

    def smooth(self, x: Array) -> Array:
        """Pass a signal through the poles, at unit gain, from a steady state at its first value."""
        out = np.ascontiguousarray(x.T) - x[:1].T + _TINY  # along rows it is much faster
        for denominator in self.denominators():
            out = signal.lfilter([denominator.sum()], denominator, out)
        return (out + x[:1].T).T


def _delayed(x: Array, rows: Array, delay: float, terms: int) -> list[Array]:
    """Return a signal and its differences, at the given rows less a delay."""
    whole, share = int(delay), delay % 1
    lags = np.array([x[np.maximum(rows - whole - lag, 0)] for lag in range(terms + 1)])
    lags = (1 - share) * lags[:-1] + share * lags[1:]
    return [(-1) ** k * np.diff(lags[: k + 1], k, axis=0)[0] for k in range(terms)]


def regressors(record: Record, structure: Structure) -> Array:
    """Return the columns: each input's terms, the offset, and each run's free responses."""
    forced, free, n = [], [], structure.order
    for start, rows in record.runs:
        x = structure.smooth(record.u[start : start + rows[-1] + 1])
        parts = [
            _delayed(x[:, j], rows, d, structure.terms) for j, d in enumerate(structure.delays)
        ]
        forced.append(np.vstack([*parts, np.full((1, len(rows)), float(record.offset))]).T)
        if not structure.at_rest:
            pulse = structure.smooth(np.r_[0.0, 1.0, np.zeros(rows[-1] + n)])
            # Whatever came before the run goes on acting through the dead time.
            fading, delays = (
                1 - np.cumsum(pulse),
                structure.delays if max(structure.delays) > 3 else (),
            )
            earlier = [_delayed(fading, rows, d, 1)[0] for d in delays]
            free.append(np.array(_delayed(pulse, rows + n, 0, n) + earlier).T)
    return record.whitened(
        np.hstack([np.vstack(forced), *([linalg.block_diag(*free)] if free else [])])
    )


def _project(X: Array, y: Array) -> Array:
    size = np.sqrt(np.einsum("ij,ij->j", X, X)) + 1e-20
    return (np.linalg.lstsq(X / size, y, 1e-9)[0].T / size).T


@dataclass(frozen=True)
class Fit:
    """A structure, with its linear coefficients."""

    structure: Structure
    coefficients: Array
    errors: Array  # in the rows that counted

    @classmethod
    def of(cls, record: Record, structure: Structure) -> "Fit":
        """Fit the linear part alone."""
        X, y = regressors(record, structure), record.measured
        coefficients = _project(X, y)
        return cls(structure, coefficients, y - X @ coefficients)

    @property
    def rms(self) -> float:
        """The size of the errors."""
        return float(np.sqrt(np.mean(self.errors**2)))

    def polynomials(self) -> tuple[Array, list[Array], float]:
        """Return A, each input's B, and c in ``A(q) y = sum B(q) u + c``."""
        structure, A = self.structure, reduce(np.convolve, self.structure.denominators())
        numerators, terms = [], structure.terms
        for j, delay in enumerate(structure.delays):
            in_differences = np.polynomial.Polynomial(self.coefficients[j * terms :][:terms])
            B = in_differences(np.polynomial.Polynomial([1, -1])).coef * A.sum()
            numerators.append(
                np.r_[np.zeros(int(delay)), np.convolve(B, [1 - delay % 1, delay % 1])]
            )
        return A, numerators, self.coefficients[len(numerators) * terms] * A.sum()


def _changes(record: Record, fit: Fit, X: Array) -> Array:
    """Return how the simulation changes with each number of the structure's `vector`.

    A delay moves only its own input's columns, so one nudge of them all tells each apart.
    """
    structure, n, m = fit.structure, fit.structure.order, len(fit.structure.delays)
    nudges = _NUDGE * np.r_[np.eye(n, n + m), [np.arange(n + m) >= n]]
    moved = [regressors(record, structure.moved_to(structure.vector + one)) for one in nudges]
    *of_poles, of_delays = [(one - X if one.shape == X.shape else 0 * X) / _NUDGE for one in moved]
    forced = (of_delays * fit.coefficients)[:, : m * structure.terms].reshape(len(X), m, -1)
    return np.column_stack([*(one @ fit.coefficients for one in of_poles), forced.sum(axis=2)])


def _slopes(record: Record, fit: Fit) -> Array:
    """Return those of the errors, by Kaufman's approximation, at a cost that suits many inputs."""
    changes = _changes(record, fit, X := regressors(record, fit.structure))
    return X @ _project(X, changes) - changes


def refine(record: Record, start: Structure, iterations: int = 25) -> Fit:
    """Search for the poles and the delays, from a start."""
    n, m = start.order, len(start.delays)
    length = max(rows[-1] for _, rows in record.runs) + 1
    low = np.r_[np.full(n, np.log(0.01 / length)), np.full(m, record.least_delay)]
    high = np.r_[np.full(n, np.log(30.0)), np.full(m, min(length / 2 + 2, LONGEST_DELAY))]
    size = np.std(record.measured) * np.sqrt(len(record.measured)) + _TINY
    fit_at = lru_cache(1)(lambda *vector: Fit.of(record, start.moved_to(np.array(vector))))
    found = optimize.least_squares(
        lambda vector: fit_at(*vector).errors / size,
        np.clip(start.vector, low + 1e-3, high - 1e-3),
        (lambda vector: _slopes(record, fit_at(*vector)) / size) if m > _FEW_INPUTS else "2-point",
        bounds=(low, high),
        x_scale="jac",
        ftol=1e-4,
        max_nfev=iterations,
    )
    return Fit.of(record, start.moved_to(found.x))


def gain_deviation(record: Record, fit: Fit, poles_known: bool = False) -> Array:
    """Return the standard deviation of each input's gain, allowing for coloured errors."""
    structure, count = fit.structure, len(fit.errors)
    X = regressors(record, structure)
    J = np.c_[X, _changes(record, fit, X)[:, structure.order * poles_known :]]
    size = np.linalg.norm(J, axis=0) + 1e-20
    gains = structure.terms * np.arange(len(structure.delays))
    influence = np.linalg.pinv(J / size, 1e-9)[gains] / size[gains, None]
    lags = count // 8 + 1
    taper = 1 - np.arange(lags) / lags
    covariance = signal.correlate(fit.errors, fit.errors)[count - 1 :][:lags] * taper / count
    overlaps = np.array([signal.correlate(row, row)[count - 1 :][:lags] for row in influence])
    white = overlaps[:, 0] * covariance[0]
    return np.sqrt(np.maximum(2 * overlaps @ covariance - white, white))
