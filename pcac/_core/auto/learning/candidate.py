"""A model of one level of the ladder, brought up to date a bounded amount of work at a time."""

from ...._jit import Struct, Vector, kernel, stage
from ...linalg import axpy, scale
from .ladder import UPSET, USABLE, Ladder, age, gather, is_marked, oldest_row
from .regression import OWN_LAGS, Regression, Workbench, add_window, predict, refit, start_over
from .response import Response, assess

# Rates per row: at which the fit lets the offset drift, and the usual and the highest at which the
# offset that is planned with follows the errors.
DRIFT, FOLLOW, FASTEST = 0.02, 0.1, 0.5
_NEWS = 0.02  # the growth in rows that is worth a new fit


class Candidate(Struct):
    """A fit, what it implies, and how far the work on it has come."""

    fit: Regression
    response: Response
    recent: Vector  # (size,) a short running mean of the windows: the offset is the error on it
    level: int = 0
    next_row: int = 0  # of the ladder
    skips_upsets: bool = False  # whether it leaves out the rows marked `UPSET`
    fitted_rows: float = 0.0  # rows when the last round of fitting began
    next_output: int = 0  # in this round; p if only `assess` is left, and more once that is done


class Scratch(Struct):
    """What the work on any candidate needs."""

    bench: Workbench
    window: Vector  # (size,)


@stage
def begin(model: Candidate, ladder: Ladder, level: int, first_row: int, skips_upsets: bool) -> None:
    """Start on a level's rows from `first_row`, or from the oldest that is still known."""
    channels = ladder.sums.shape[1]
    start_over(model.fit, channels)
    order = len(model.recent) // channels - 1
    model.level, model.next_row = level, max(first_row, oldest_row(ladder, level, order))
    model.skips_upsets, model.response.known = skips_upsets, 0
    model.fitted_rows, model.next_output = 0.0, len(model.fit.count) + 1


@stage
def take_row(
    model: Candidate, ladder: Ladder, window: Vector, follow: float, weight: float
) -> None:
    """Take in the next row, whose window is given. With no weight, only the offsets follow it."""
    row, size = model.next_row, len(window)
    model.next_row += 1
    rate = max(follow, 1.0 / (model.fit.rows + 1.0))
    if age(ladder, model.level, row) >= OWN_LAGS:  # else they are made up
        scale(model.recent, 1.0 - rate, size)
        axpy(model.recent, rate, window, size)
        usable = is_marked(ladder, model.level, row, USABLE)
        add_window(model.fit, window, DRIFT if weight > 0 else follow, weight * usable)


@kernel
def offset(model: Candidate, a: int) -> float:
    """Return the constant of output a's equation: at rest it makes the prediction exact."""
    return model.recent[a] - predict(model.fit, a, model.recent)


@kernel
def error(model: Candidate, a: int, window: Vector) -> float:
    """Return the error in predicting output a of a window."""
    return window[a] - predict(model.fit, a, window) - offset(model, a)


@kernel
def is_current(model: Candidate, ladder: Ladder) -> bool:
    """Tell whether every row is taken in, and a round of fitting is complete."""
    done = model.next_output > len(model.fit.count)
    return done and model.next_row == ladder.count[model.level]


@stage
def catch_up(
    model: Candidate, ladder: Ladder, asked: Vector, scratch: Scratch, urgent: bool, budget: int
) -> int:
    """Take in rows, fit each output and assess the result; return what is left of the budget."""
    fit, p, size = model.fit, len(asked), len(scratch.window)
    while model.next_row < ladder.count[model.level]:
        if budget <= 0:
            return budget
        gather(ladder, model.level, model.next_row, scratch.window)
        upset = model.skips_upsets and is_marked(ladder, model.level, model.next_row, UPSET)
        take_row(model, ladder, scratch.window, FASTEST if upset else FOLLOW, 0.0 if upset else 1.0)
        budget -= size * size
    if model.next_output > p and fit.rows > model.fitted_rows * (1.0 if urgent else 1.0 + _NEWS):
        model.next_output, model.fitted_rows = 0, fit.rows
    while model.next_output < p and budget > 0:
        if not scratch.bench.gone[model.next_output]:
            budget = refit(fit, scratch.bench, model.next_output, budget)
        model.next_output += 1
    if model.next_output == p and budget > 0:
        assess(fit, scratch.bench, asked, model.response)
        model.next_output += 1
        for a in range(p):
            budget -= 16 * (fit.count[a] + 8) * model.response.value.size // p
    return budget
