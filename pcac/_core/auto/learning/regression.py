"""Least squares on the few lags that the data call for.

Most plants need a few lags of each output and, after the dead time, a few of each input. Choosing
them by stepwise regression gives a usable model from a dozen rows, where fitting every lag up to
the dead time would take a hundred. A window ``[y, u, d]`` at lags 0, 1, ... holds both the targets,
which are its first p entries, and the candidate regressors, which are the rest.
"""

import math

from ...._jit import Integers, Matrix, Stack, Struct, Vector, flat, kernel, stage
from ...linalg import add_rows, all_finite, assign, axpy, clear, dot, scale

DRAWS = 16  # the estimate, then draws from its uncertainty
OWN_LAGS = 2  # every output's equation has this many of its own lags
# The squared z score that a lag needs: next to a chosen one, or else of an input or an output.
_NEAR, _INPUT, _OUTPUT = 4.0, 5.0, 7.0
_KEEP = 0.75  # the share of that score at which it stays
_PRECISION = 3e-4  # of a signal's size: no plant is more linear than this
# The same of a disturbance. The lags of a smooth one could else fit anything, with large
# coefficients that cancel in the past but not in a plan.
_OF_DISTURBANCE = 0.02
_ROWS_PER_TERM = 5
_ROWS_PER_LAG = 12  # before a distant lag of an output may be chosen
_DEPENDENT = 1e-9


class Regression(Struct):
    """The sums of products of one level's windows, and the fit to them."""

    gram: Vector  # (size (size + 1) / 2,) the lower triangle, row after row
    mean: Vector  # (size,) the running mean that windows are taken from
    chosen: Integers  # (p most,) each output's regressors, as places in the window
    count: Integers  # (p,) how many
    coefficients: Stack  # (p, most, DRAWS)
    variance: Vector  # (p,) of the one-step errors
    channels: int  # in a row
    rows: float = 0.0
    inflation: float = 1.0  # of that variance, in the draws


class Workbench(Struct):
    """Scratch for fitting one output."""

    projected: Matrix  # (most, size) L^-1 gram[chosen], where L L' = gram[chosen, chosen]
    left: Vector  # (size,) of each entry's sum of squares, what the chosen do not explain
    shared: Vector  # (size,) the same of its product with the target
    inverse: Matrix  # (most, most) L^-1
    factors: Vector  # (most,)
    taken: Integers  # (size,) whether each entry is chosen
    floor: Vector  # (channels,) the least noise variance of each channel
    gone: Integers  # (p,) whether an output's sensor is lost, so that its equation must stay
    draws: Vector  # (DRAWS,) of one whitened coefficient
    size: Vector  # (channels,) the largest magnitude so far
    disturbances: int  # the last of the channels


@kernel
def _row_start(i: int) -> int:
    return i * (i + 1) >> 1


@kernel
def sum_of_squares(fit: Regression, entry: int) -> float:
    """Return that of one entry of the windows."""
    return fit.gram[_row_start(entry) + entry]


@kernel
def product_of(fit: Regression, one: int, other: int) -> float:
    """Return the sum of the products of two entries."""
    return fit.gram[_row_start(max(one, other)) + min(one, other)]


@kernel
def _read_products(fit: Regression, entry: int, out: Vector) -> None:
    """Write an entry's sums of products with all the entries."""
    assign(out, 1.0, fit.gram[_row_start(entry) :], entry + 1)
    for i in range(entry + 1, len(out)):
        out[i] = fit.gram[_row_start(i) + entry]


@kernel
def start_over(fit: Regression) -> None:
    """Forget every row."""
    most = fit.coefficients.shape[1]
    clear(fit.gram, fit.gram.size)
    clear(flat(fit.coefficients), fit.coefficients.size)
    fit.rows, fit.inflation = 0.0, 1.0
    for a in range(len(fit.count)):
        fit.count[a], fit.variance[a] = OWN_LAGS, 0.0
        for i in range(OWN_LAGS):
            fit.chosen[a * most + i] = (i + 1) * fit.channels + a


@kernel
def merge(fit: Regression, newer: Regression) -> None:
    """Add the rows of another fit, and let those so far count half."""
    scale(fit.gram, 0.5, fit.gram.size)
    axpy(fit.gram, 1.0, newer.gram, fit.gram.size)
    fit.rows = 0.5 * fit.rows + newer.rows


@kernel
def add_window(fit: Regression, window: Vector, drift: float, weight: float) -> None:
    """Learn from a window, which is overwritten. The offset may drift at the given rate."""
    size, rate = len(window), max(drift, 1.0 / (fit.rows + 1.0))
    axpy(window, -1.0, fit.mean, size)
    axpy(fit.mean, rate, window, size)
    if weight > 0:
        for i in range(size):
            axpy(fit.gram[_row_start(i) :], weight * (1.0 - rate) * window[i], window, i + 1)
        fit.rows += weight


@kernel
def predict(fit: Regression, a: int, window: Vector) -> float:
    """Return output a's equation on a window, without the offset."""
    chosen, total = fit.chosen[a * fit.coefficients.shape[1] :], 0.0
    for i in range(fit.count[a]):
        total += fit.coefficients[a, i, 0] * window[chosen[i]]
    return total


@kernel
def _project(fit: Regression, work: Workbench, a: int, k: int, entry: int) -> None:
    """Make an entry the k-th regressor, and take what it explains out of all the others."""
    row, size = work.projected[k], len(work.left)
    pivot = math.sqrt(max(work.left[entry], _DEPENDENT * sum_of_squares(fit, entry), 1e-290))
    _read_products(fit, entry, row)
    for i in range(k):
        work.factors[i] = -work.projected[i, entry]
    add_rows(row, work.factors[:k], work.projected, 0, size)
    scale(row, 1.0 / pivot, size)
    row[entry], work.taken[entry] = pivot, 1
    axpy(work.shared, -row[a], row, size)
    for i in range(size):
        work.left[i] -= row[i] ** 2


@kernel
def _freedom(fit: Regression, a: int) -> float:
    return fit.rows - fit.count[a] - 1.0


@kernel
def _needed(fit: Regression, work: Workbench, a: int, score: float) -> float:
    """Return the fall in the squared errors that has a given squared z score."""
    freedom = max(_freedom(fit, a), 0.5)
    noise = max(work.left[a] / freedom, work.floor[a])
    return noise * freedom * (math.exp(score / freedom) - 1.0)


@kernel
def _is_near(work: Workbench, entry: int) -> bool:
    channels, size = len(work.floor), len(work.taken)
    after = entry >= channels and work.taken[entry - channels] != 0
    return after or (entry + channels < size and work.taken[entry + channels] != 0)


@kernel
def _price(fit: Regression, work: Workbench, a: int, entry: int) -> float:
    """Return the squared z score that an entry needs: twice the log of the odds against it."""
    channels, p = len(work.floor), len(fit.count)
    if _is_near(work, entry):
        return _NEAR
    lag, c = entry // channels, entry % channels
    return (_INPUT if c >= p else _OUTPUT) + 2 * math.log(
        (1 + lag) * (channels - p if c >= p else p)
    )


@kernel
def _best_candidate(fit: Regression, work: Workbench, a: int) -> int:
    """Return the entry that most exceeds the score it needs; -1 if none does."""
    freedom, found, best = _freedom(fit, a) - 1.0, -1, 1.0
    if freedom < 2 or fit.count[a] >= min(len(work.factors), OWN_LAGS + fit.rows / _ROWS_PER_TERM):
        return -1
    for entry in range(len(fit.count), len(work.left)):
        if work.taken[entry] == 0 and work.left[entry] > _DEPENDENT * sum_of_squares(fit, entry):
            fall = work.shared[entry] * (work.shared[entry] / work.left[entry])
            noise = max((work.left[a] - fall) / freedom, work.floor[a])
            if fall < best * _NEAR * noise:
                continue
            lag = entry // len(work.floor)
            merit = (
                fall / noise / (freedom * (math.exp(_price(fit, work, a, entry) / freedom) - 1.0))
            )
            output = entry % len(work.floor) < len(fit.count)
            if merit > best and (fit.rows > _ROWS_PER_LAG * lag if output else fit.rows > lag + 2):
                found, best = entry, merit
    return found


@kernel
def _draw(out: Vector, mean: float, spread: float, pattern: int) -> None:
    """Write the mean, then the mean plus or minus the spread, by a row of Hadamard's matrix."""
    out[0] = mean
    for draw in range(1, DRAWS):
        bits = draw & pattern
        odd = (bits ^ bits >> 1 ^ bits >> 2 ^ bits >> 3) & 1
        out[draw] = mean - spread if odd else mean + spread


@kernel
def _solve(fit: Regression, work: Workbench, a: int, chosen: Integers) -> int:
    """Write the coefficients and their draws; return the regressor least worth keeping, or -1."""
    k, inverse, coefficients = fit.count[a], work.inverse, fit.coefficients[a]
    freedom = max(_freedom(fit, a), 0.5)
    fit.variance[a] = max(work.left[a] / freedom, work.floor[a], 1e-290)
    tails = 1.0 + 8.0 / freedom  # of Student's t
    spread = math.sqrt(fit.variance[a] * fit.inflation * tails)
    clear(flat(coefficients), k * DRAWS)
    for i in range(k):
        clear(inverse[i], k)
        inverse[i, i] = 1.0
        for j in range(i):
            work.factors[j] = -work.projected[j, chosen[i]]
        add_rows(inverse[i], work.factors[:i], inverse, 0, i)
        scale(inverse[i], 1.0 / work.projected[i, chosen[i]], i + 1)
        _draw(work.draws, work.projected[i, a], spread, 1 + (i + 7 * a) % (DRAWS - 1))
        for j in range(i + 1):
            axpy(coefficients[j], inverse[i, j], work.draws, DRAWS)
    found, least = -1, 1.0
    for j in range(OWN_LAGS, k):
        variance = 0.0
        for i in range(j, k):
            variance += inverse[i, j] ** 2
        merit = (
            coefficients[j, 0] ** 2
            / variance
            / _needed(fit, work, a, _KEEP * _price(fit, work, a, chosen[j]))
        )
        if merit < least:
            found, least = j, merit
    return found


@stage
def refit(fit: Regression, work: Workbench, a: int, budget: int) -> int:
    """Add and drop lags of output a until none is worth it; return what is left of the budget."""
    size, channels, most = len(work.left), len(work.floor), len(work.factors)
    chosen, growing = fit.chosen[a * most : (a + 1) * most], True
    for attempt in range(most):
        _read_products(fit, a, work.shared)
        for i in range(size):
            measured = i % channels >= channels - work.disturbances
            share = _OF_DISTURBANCE if measured else _PRECISION
            noise = fit.rows * (share * work.size[i % channels]) ** 2
            work.left[i], work.taken[i] = sum_of_squares(fit, i) + noise, 0
        for i in range(fit.count[a]):
            _project(fit, work, a, i, chosen[i])
        budget -= size * fit.count[a] * (fit.count[a] + 8)
        while growing and budget > 0:
            entry = _best_candidate(fit, work, a)
            if entry < 0:
                break
            _project(fit, work, a, fit.count[a], entry)
            chosen[fit.count[a]] = entry
            fit.count[a] += 1
            budget -= size * (2 * fit.count[a] + 40)
        idle = _solve(fit, work, a, chosen)
        if idle < 0 or (budget <= 0 and attempt > 0):
            break
        fit.count[a] -= 1
        for i in range(idle, fit.count[a]):
            chosen[i] = chosen[i + 1]
        growing = attempt < 4  # then only dropping, so that it ends
    coefficients = flat(fit.coefficients[a])[: fit.count[a] * DRAWS]
    if not (
        all_finite(coefficients) and dot(coefficients, coefficients, len(coefficients)) < 1e250
    ):
        clear(coefficients, len(coefficients))
    return budget
