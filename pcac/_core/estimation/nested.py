"""Least squares for nested models at the cost of the largest one.

The information matrix is kept as ``R' R``, with R upper triangular and the rotated measurements
z beside it. The first k rows are then the whole solution for the first k regressors alone.
"""

import math

from ..._jit import Integers, Matrix, Struct, Vector, kernel
from ..linalg import axpy, clear, dot, rotate

_RIDGE = 1e-4  # of a regressor's size: enough to separate exact copies
_NOISE_FLOOR = 1e-4  # of a measurement's size: a better fit than this counts for nothing
_PENALTY = 3.0  # per coefficient: between Akaike's 2 and the Bayesian log N
_NEGLIGIBLE = 18.0  # a score this far above the best gets no weight


class Nested(Struct):
    """Matrix RLS in square-root information form, for n regressors and m measurements."""

    factor: Matrix  # (n, n + m) [R, z]
    residual: Vector  # (m,) the largest model's sum of squares
    size: Vector  # (n + m,) the largest magnitude in each column
    ridge: Vector  # (n,) the regularisation each regressor has had
    theta: Matrix  # (m, n) the average over the models
    variance: Vector  # (m,) of the noise
    floor: Vector  # (m,) the least that it can be
    weights: Vector  # (models,) scratch
    variances: Vector  # (models,) scratch
    rows: int = 0
    used: int = 0  # the regressors of the likeliest model


@kernel
def _rotate_in(fit: Nested, row: Vector) -> None:
    n, width = fit.factor.shape
    for i in range(n):
        norm = math.sqrt(fit.factor[i, i] ** 2 + row[i] ** 2)
        if row[i] != 0.0 and norm > 0.0:
            rotate(fit.factor[i][i:], row[i:], fit.factor[i, i] / norm, row[i] / norm, width - i)
    for a in range(width - n):
        fit.residual[a] += row[n + a] ** 2


@kernel
def add_row(fit: Nested, row: Vector) -> None:
    """Learn from ``[phi, y]``, which is overwritten. The ridge follows the data's own units."""
    n, behind = len(fit.ridge), -1
    for i in range(len(row)):
        fit.size[i] = max(fit.size[i], abs(row[i]))
    for i in range(n - 1, -1, -1):
        if fit.ridge[i] == 0.0:
            fit.factor[i, i] = fit.ridge[i] = _RIDGE * fit.size[i]
        elif 100 * fit.ridge[i] < _RIDGE * fit.size[i]:
            behind = i
    _rotate_in(fit, row)
    fit.rows += 1
    if behind >= 0:  # one a step, to keep the time even
        clear(row, len(row))
        row[behind] = fit.ridge[behind] = _RIDGE * fit.size[behind]
        _rotate_in(fit, row)


@kernel
def _score(fit: Nested, a: int, cuts: Integers, scores: Vector, variances: Vector) -> int:
    """Rate each model of measurement a by a small-sample information criterion; return the best."""
    n, rows = len(fit.ridge), fit.rows
    floor = (_NOISE_FLOOR * fit.size[n + a]) ** 2 + fit.floor[a] + 1e-290
    squares, end, best = fit.residual[a], n, 0
    for o in range(len(cuts) - 1, -1, -1):
        k = cuts[o]
        for i in range(k, end):
            squares += fit.factor[i, n + a] ** 2
        end, scores[o], variances[o] = k, math.inf, max(squares / max(rows - k, 1), floor)
        if rows >= k + 2 or o == 0:
            penalty = _PENALTY * k * rows / max(rows - k - 1, 0.5)
            scores[o] = rows * math.log(max(squares, rows * floor)) + penalty
    for o in range(len(cuts)):
        if scores[o] < scores[best]:
            best = o
    return best


@kernel
def average(fit: Nested, cuts: Integers) -> None:
    """Set theta to the mean of the models with `cuts` regressors, weighted by their scores.

    That is one back substitution, with each z shrunk by the weight of the models that use it.
    """
    n, weights, variances = len(fit.ridge), fit.weights, fit.variances
    fit.used = 0
    for a in range(len(fit.theta)):
        best = _score(fit, a, cuts, weights, variances)
        least, total, theta = weights[best], 0.0, fit.theta[a]
        for o in range(len(cuts)):
            excess = weights[o] - least
            weights[o] = math.exp(-excess / 2) if excess < _NEGLIGIBLE else 0.0
            total += weights[o]
        fit.variance[a] = dot(weights, variances, len(cuts)) / total
        fit.used = max(fit.used, cuts[best])
        clear(theta, n)
        share, end = 0.0, 0
        for o in range(len(cuts) - 1, -1, -1):
            share += weights[o] / total
            if share > 0:
                end = max(end, cuts[o])
                for i in range(cuts[o] - 1, (cuts[o - 1] if o else 0) - 1, -1):
                    row = fit.factor[i]
                    if row[i] > 0:
                        later = dot(row[i + 1 :], theta[i + 1 :], end - i - 1)
                        theta[i] = (share * row[n + a] - later) / row[i]


@kernel
def spread(fit: Nested, x: Vector) -> float:
    """Return ``x' P x`` for the likeliest model; `x` is overwritten."""
    used, total = fit.used, 0.0
    for i in range(used):
        row = fit.factor[i]
        if row[i] > 0:
            part = x[i] / row[i]
            axpy(x[i + 1 :], -part, row[i + 1 :], used - i - 1)
            total += part * part
    return total
