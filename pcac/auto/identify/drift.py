"""Uncertainty that grows with time: each input's gain is taken to wander, as a random walk.

A Kalman filter follows that one factor, from the errors that the model makes in an experiment. So
a small test is enough, and cannot spoil the lags or the dead time as a new fit to it could.
"""

from ..._core.linalg import clip
from ..._jit import Matrix, Struct, Vector, kernel, stage
from .candidate import Candidate, Scratch, effect_of
from .selection import SURE

# Variances, relative to the gain. A stale model would not be sure even if it had once been exact.
STALE = SURE**2
DUE, CHECKED = STALE / 2, STALE / 8  # at which a test begins, and ends
_PER_ROW = STALE / 16000  # so slowly that checks take a small share of the time
_WORTH_RESTATING, _BY_LOADS, _LARGEST = 0.02, 0.2, 0.3  # changes
_TREND, _SMOOTH = 0.03, 0.1  # rates per row, between which lie the frequencies that count
_QUIET = 0.03  # the least share of the noise that is taken to lie there
_ALIKE = 7.0  # so many smoothed errors are worth one


class Drift(Struct):
    """How each input's gain has changed since the model in use was fitted, as a share of it."""

    change: Vector  # (m,)
    variance: Vector  # (m,)
    means: Matrix  # (m + 1, p) of each input's effect on the predictions, and of their errors
    smooth: Matrix  # (m + 1, p) the same over a few rows
    scatter: Vector  # (p,) the mean square of the errors, between those two rates
    largest: float = 0.0  # of the variances


@kernel
def let_time_pass(drift: Drift) -> None:
    """Add a row's wandering."""
    drift.largest = 0.0
    for j in range(len(drift.variance)):
        drift.variance[j] += _PER_ROW
        drift.largest = max(drift.largest, drift.variance[j])


@kernel
def forget_drift(drift: Drift) -> None:
    """Start afresh, for a new model."""
    drift.largest = 0.0
    for j in range(len(drift.variance)):
        drift.change[j] = drift.variance[j] = 0.0


@kernel
def excuse(drift: Drift, j: int) -> None:
    """Ask for no test of an input that is out of service: it cannot have one, and needs none."""
    drift.variance[j] = min(drift.variance[j], CHECKED / 2)


@kernel
def _in_band(drift: Drift, k: int, a: int, value: float) -> float:
    """Keep the frequencies that the margins depend on.

    A load that ramps would pass for a weaker gain. So would the edges of a test move, at which a
    model of few terms is least right.
    """
    drift.smooth[k, a] += _SMOOTH * (value - drift.smooth[k, a])
    value = drift.smooth[k, a] - drift.means[k, a]
    drift.means[k, a] += _TREND * value
    return value


@stage
def follow_gains(
    drift: Drift, model: Candidate, scratch: Scratch, noise: Vector, weight: float
) -> None:
    """Take in a row's errors, whose variances are `noise`."""
    m, p = len(drift.change), len(noise)
    for a in range(p):
        error = _in_band(drift, m, a, scratch.errors[a])
        drift.scatter[a] += _TREND * (error**2 - drift.scatter[a])
        scatter = max(_ALIKE * drift.scatter[a], _QUIET * max(noise[a], model.fit.variance[a]))
        for j in range(m):
            effect = effect_of(model, a, scratch.window, model.recent, p + j, p + j + 1)
            effect = _in_band(drift, j, a, effect)
            error -= drift.change[j] * effect
            total = weight * drift.variance[j] * effect**2 + scatter
            gain = weight * drift.variance[j] * effect / total if total > 0 else 0.0
            drift.change[j] = clip(drift.change[j] + gain * error, -_LARGEST, _LARGEST)
            drift.variance[j] *= 1.0 - gain * effect


@kernel
def take_change(drift: Drift, j: int, trusted: bool) -> float:
    """Return the change by which the model is now to be restated, and leave the rest.

    Answers to loads make a gain look weaker, and to believe that would cost margin. So a fall
    counts only beyond what they may explain. A change that is not `trusted` is dropped.
    """
    drift.change[j] *= trusted
    change = drift.change[j] - clip(drift.change[j], -_BY_LOADS, 0.0)
    if abs(change) < _WORTH_RESTATING:
        return 0.0
    drift.change[j] -= change
    return change
