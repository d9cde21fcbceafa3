"""Least squares on the few lags that the data call for.

Most plants need a few lags of each output and, after the dead time, a few of each input. Choosing
them by stepwise regression gives a usable model from a dozen rows, where fitting every lag up to
the dead time would take a hundred. A window ``[y, u, d]`` at lags 0, 1, ... holds both the targets,
which are its first p entries, and the candidate regressors, which are the rest.
"""

import math

from ..._core.linalg import add_rows, all_finite, assign, axpy, clear, clip, dot, scale
from ..._core.sensors import is_slow
from ..._jit import Integers, Matrix, Stack, Struct, Vector, flat, kernel, stage

DRAWS = 16  # the estimate, then draws from its uncertainty
OWN_LAGS = 2  # every output's equation has this many of its own lags
# The squared z score that a lag needs: next to a chosen one, or else of an input or an output.
_NEAR, _INPUT, _OUTPUT = 4.0, 5.0, 7.0
_KEEP = 0.75  # the share of that score at which it stays
_PRECISION = 3e-4  # of a signal's size: no plant is more linear than this
# The same of a disturbance. The lags of a smooth one could else fit anything, with large
# coefficients that cancel in the past but not in a plan.
_OF_DISTURBANCE = 0.02
_OF_SLOW = 0.02  # and of lines between rare readings, which would else only be extrapolated
_ROWS_PER_TERM = 5  # with fewer, some lag always fits by chance
_ROWS_PER_LAG = 12  # before a distant lag of an output may be chosen
_DEPENDENT = 1e-9  # of an entry's squares: if the chosen leave less, that is rounding
_EXCHANGES = 4  # of one lag for another; after so many, lags are only dropped, so that a fit ends
_TAILS = 8.0  # over the degrees of freedom: the added variance, for the tails of Student's t
_CLOSED_LOOP = 0.25  # of the rows
_MOST_INFLATED = 9.0  # three times the deviations
_CHANCE = 2.0  # times their usual variance: what a few recent errors often have
_RUNNERS_UP = 3  # the lags that were nearly chosen, and count in the relative error by their odds
_YOUNG = 60  # rows: until then chance makes too many of them, and `selection_bias` stands in
# A model from someone else's loop is doubted more, and moves gently. That guards against a hand-
# over on a model that has missed a dead time.
_IN_A_LOOP = 2.0  # on the deviations: what is not modelled of the loads then counts against us
_UNDER_OUR_TEST = 1.3  # the same in a fallback's loop, where the experiment is our own
_MOVED = 0.005  # of its half range: an input that has moved less has not been tried at all
_ABSENT = 0.5  # the chance that an input with no term has an effect


class Regression(Struct):
    """The sums of products of one level's windows, and the fit to them."""

    gram: Vector  # (size (size + 1) / 2,) the lower triangle, row after row
    mean: Vector  # (size,) the running mean that windows are taken from
    chosen: Integers  # (p most,) each output's regressors, as places in the window
    count: Integers  # (p,) how many
    drawn: Integers  # (p,) the same, with the runners-up after them, which are only in the draws
    coefficients: Stack  # (p, most, DRAWS)
    variance: Vector  # (p,) of the one-step errors
    channels: int  # in a row
    rows: float = 0.0
    seen: float = 0.0  # those too that only the means have followed
    inflation: float = 1.0  # of `variance`, in the draws
    answered: float = 0.0  # the rows that are from someone else's loop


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
    slow: int = 0  # a flag for each output that is read rarely, among others that are not
    known_excitation: bool = False  # as in `Conditions`


@kernel
def row_start(i: int) -> int:
    """Return where row i begins in the sums of products."""
    return i * (i + 1) >> 1


@kernel
def sum_of_squares(fit: Regression, entry: int) -> float:
    """Return that of one entry of the windows."""
    return fit.gram[row_start(entry) + entry]


@kernel
def product_of(fit: Regression, one: int, other: int) -> float:
    """Return the sum of the products of two entries."""
    return fit.gram[row_start(max(one, other)) + min(one, other)]


@kernel
def _read_products(fit: Regression, entry: int, out: Vector) -> None:
    """Write an entry's sums of products with all the entries."""
    assign(out, 1.0, fit.gram[row_start(entry) :], entry + 1)
    for i in range(entry + 1, len(out)):
        out[i] = fit.gram[row_start(i) + entry]


@kernel
def is_closed_loop(fit: Regression) -> bool:
    """Tell whether much of a fit comes from someone else's loop."""
    return fit.answered > _CLOSED_LOOP * fit.rows


@kernel
def selection_bias(fit: Regression) -> float:
    """Return the factor by which choosing the lags on few rows makes a fit look too sure.

    A fit to few rows counts as less sure, and a validated stride is challenged only on a whole
    response. Without that, a lightly damped arm beside a PID hunts more often.
    """
    return 1.0 + _YOUNG / (3 * max(fit.rows, 1.0))


@kernel
def start_over(fit: Regression) -> None:
    """Forget every row."""
    most = fit.coefficients.shape[1]
    clear(fit.gram, fit.gram.size)
    clear(flat(fit.coefficients), fit.coefficients.size)
    fit.rows = fit.seen = fit.answered = 0.0
    fit.inflation = 1.0
    for a in range(len(fit.count)):
        fit.count[a], fit.drawn[a], fit.variance[a] = OWN_LAGS, OWN_LAGS, 0.0
        for i in range(OWN_LAGS):
            fit.chosen[a * most + i] = (i + 1) * fit.channels + a


@kernel
def merge(fit: Regression, newer: Regression) -> None:
    """Add the rows of another fit, and let those so far count half."""
    scale(fit.gram, 0.5, fit.gram.size)
    axpy(fit.gram, 1.0, newer.gram, fit.gram.size)
    fit.rows, fit.answered = 0.5 * fit.rows + newer.rows, 0.5 * fit.answered + newer.answered


@kernel
def scale_effect(fit: Regression, c: int, factor: float) -> None:
    """Multiply channel c's effect by a factor, as if it had been that much smaller in all rows."""
    for i in range(len(fit.mean)):
        row = fit.gram[row_start(i) :]
        scale(row, 1.0 / factor if i % fit.channels == c else 1.0, i + 1)
        for k in range(c, i + 1, fit.channels):
            row[k] /= factor
    for a in range(len(fit.count)):
        for i in range(fit.drawn[a]):
            if fit.chosen[a * fit.coefficients.shape[1] + i] % fit.channels == c:
                scale(fit.coefficients[a, i], factor, DRAWS)


@kernel
def inflate(fit: Regression, ratio: float) -> None:
    """Make a fit less sure, given how many times its usual variance the recent errors have.

    Large errors make an unvalidated model less sure. Without that, a valve with a dead zone
    overshoots by a step in one run of a hundred.
    """
    fit.inflation = clip(ratio / _CHANCE, 1.0, _MOST_INFLATED)


@kernel
def add_window(
    fit: Regression, window: Vector, drift: float, weight: float, answered: bool
) -> None:
    """Learn from a window, which is overwritten. The offset may drift at the given rate."""
    size, rate = len(window), max(drift, 1.0 / (fit.seen + 1.0))
    fit.seen += 1.0
    axpy(window, -1.0, fit.mean, size)
    axpy(fit.mean, rate, window, size)
    if weight > 0:
        for i in range(size):
            axpy(fit.gram[row_start(i) :], weight * (1.0 - rate) * window[i], window, i + 1)
        fit.rows += weight
        fit.answered += weight * answered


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
def _is_open(fit: Regression, work: Workbench, entry: int) -> bool:
    """Tell whether an entry may be added. Another's input answers the noise of its own row."""
    p, driven = len(fit.count), fit.channels - work.disturbances
    if work.taken[entry] != 0 or (is_closed_loop(fit) and p <= entry < driven):
        return False
    return work.left[entry] > _DEPENDENT * sum_of_squares(fit, entry)


@kernel
def _best_candidate(fit: Regression, work: Workbench, a: int) -> int:
    """Return the entry that most exceeds the score it needs; -1 if none does."""
    freedom, found, best = _freedom(fit, a) - 1.0, -1, 1.0
    if freedom < 2 or fit.count[a] >= min(len(work.factors), OWN_LAGS + fit.rows / _ROWS_PER_TERM):
        return -1
    for entry in range(len(fit.count), len(work.left)):
        if _is_open(fit, work, entry):
            fall = work.shared[entry] * (work.shared[entry] / work.left[entry])
            noise = max((work.left[a] - fall) / freedom, work.floor[a])
            if fall < best * _NEAR * noise:
                continue
            lag = entry // len(work.floor)
            worth = (
                fall / noise / (freedom * (math.exp(_price(fit, work, a, entry) / freedom) - 1.0))
            )
            output = entry % len(work.floor) < len(fit.count)
            if worth > best and (fit.rows > _ROWS_PER_LAG * lag if output else fit.rows > lag + 2):
                found, best = entry, worth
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
def _spread(fit: Regression, work: Workbench, a: int) -> float:
    """Return the standard deviation of a whitened coefficient."""
    tails = 1.0 + _TAILS / max(_freedom(fit, a), 0.5)
    wary = (
        (_UNDER_OUR_TEST if work.known_excitation else _IN_A_LOOP) if is_closed_loop(fit) else 1.0
    )
    return math.sqrt(fit.variance[a] * fit.inflation * tails) * wary


@kernel
def _add_draws(
    fit: Regression, work: Workbench, a: int, i: int, mean: float, spread: float
) -> None:
    """Add what the i-th whitened coefficient contributes to the coefficients up to it."""
    inverse, entry = work.inverse, fit.chosen[a * len(work.factors) + i]
    clear(inverse[i], i)
    clear(fit.coefficients[a, i], DRAWS)
    inverse[i, i] = 1.0
    for j in range(i):
        work.factors[j] = -work.projected[j, entry]
    add_rows(inverse[i], work.factors[:i], inverse, 0, i)
    scale(inverse[i], 1.0 / work.projected[i, entry], i + 1)
    _draw(work.draws, mean, spread, 1 + (i + 7 * a) % (DRAWS - 1))
    for j in range(i + 1):
        axpy(fit.coefficients[a, j], inverse[i, j], work.draws, DRAWS)


@kernel
def _log_odds(fit: Regression, work: Workbench, a: int, entry: int) -> float:
    """Return the log of the odds that an entry belongs in the equation after all."""
    score = work.shared[entry] * (work.shared[entry] / work.left[entry]) / fit.variance[a]
    return (score - _price(fit, work, a, entry)) / 2


@kernel
def _runner_up(fit: Regression, work: Workbench, a: int, first: int, step: int) -> int:
    """Return the likeliest of every `step`-th entry from `first` on; -1 if none is open."""
    found, best = -1, -math.inf
    for entry in range(first, len(work.left), step):
        if _is_open(fit, work, entry) and fit.rows > entry // fit.channels + 2:
            odds = _log_odds(fit, work, a, entry)
            found, best = entry if odds > best else found, max(odds, best)
    return found


@kernel
def _draw_entry(fit: Regression, work: Workbench, a: int, entry: int, chance: float) -> None:
    """Let the draws, but not the estimate, allow for a term that has been left out."""
    k = fit.drawn[a]
    if k < len(work.factors):
        _project(fit, work, a, k, entry)
        fit.chosen[a * len(work.factors) + k], fit.drawn[a] = entry, k + 1
        spread = math.sqrt(chance * (_spread(fit, work, a) ** 2 + work.projected[k, a] ** 2))
        _add_draws(fit, work, a, k, 0.0, spread)


@kernel
def _draw_choice(fit: Regression, work: Workbench, a: int) -> None:
    """Let the draws cover the choice of lags: the runners-up, and each input that has no term.

    The uncertainty covers lags and inputs that were left out. That guards against a claim to be
    sure on no evidence.
    """
    p = len(fit.count)
    for c in range(p, fit.channels - work.disturbances):
        absent = is_closed_loop(fit) or sum_of_squares(fit, c) > _MOVED**2 * fit.rows
        for entry in range(c, len(work.taken), fit.channels):
            absent &= work.taken[entry] == 0
        entry = _runner_up(fit, work, a, c, fit.channels) if absent else -1
        if entry >= 0:
            _draw_entry(fit, work, a, entry, _ABSENT)
    for _ in range(_RUNNERS_UP if fit.rows > _YOUNG else 0):
        entry = _runner_up(fit, work, a, p, 1)
        if entry >= 0:
            _draw_entry(fit, work, a, entry, math.exp(min(_log_odds(fit, work, a, entry), 0.0)))


@kernel
def _solve(fit: Regression, work: Workbench, a: int, chosen: Integers) -> int:
    """Write the coefficients and their draws; return the regressor least worth keeping, or -1."""
    k, inverse, coefficients = fit.count[a], work.inverse, fit.coefficients[a]
    fit.variance[a] = max(work.left[a] / max(_freedom(fit, a), 0.5), work.floor[a], 1e-290)
    for i in range(k):
        _add_draws(fit, work, a, i, work.projected[i, a], _spread(fit, work, a))
    found, least = -1, 1.0
    for j in range(OWN_LAGS, k):
        variance = 0.0
        for i in range(j, k):
            variance += inverse[i, j] ** 2
        worth = (
            coefficients[j, 0] ** 2
            / variance
            / _needed(fit, work, a, _KEEP * _price(fit, work, a, chosen[j]))
        )
        if worth < least:
            found, least = j, worth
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
            share = _OF_SLOW if is_slow(work.slow, i % channels) else share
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
        growing = attempt < _EXCHANGES
    fit.drawn[a] = fit.count[a]
    _draw_choice(fit, work, a)
    budget -= size * (fit.drawn[a] - fit.count[a]) * (fit.count[a] + 40)
    coefficients = flat(fit.coefficients[a])[: fit.drawn[a] * DRAWS]
    if not (
        all_finite(coefficients) and dot(coefficients, coefficients, len(coefficients)) < 1e250
    ):
        clear(coefficients, len(coefficients))
    return budget
