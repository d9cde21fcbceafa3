"""A model of one level of the decimator, brought up to date a bounded amount of work at a time."""

from ..._core.linalg import clip, follow
from ..._jit import Stack, Struct, Vector, kernel, stage
from .decimator import (
    ANSWERED,
    UPSET,
    USABLE,
    Decimator,
    age,
    gather,
    is_marked,
    move_in,
    oldest_row,
)
from .experiment import Experiment, check_excitation_ratio, end_experiment, note_move
from .regression import (
    OWN_LAGS,
    Regression,
    Workbench,
    add_window,
    merge,
    predict,
    refit,
    scale_effect,
    start_over,
)
from .response import Response, assess, forget_response

# Rates per row at which the offset may drift: in the fit, and in the predictions that judge a row.
DRIFT, FOLLOW = 0.02, 0.1
# A load that lasts for many responses would be fitted as a slow pole, which then spoils the gain.
_PER_RESPONSE, _FASTEST = 0.4, 0.2
_NEWS = 0.02  # the growth in rows that is worth a new fit


class Candidate(Struct):
    """A fit, what it implies, and how far the work on it has come."""

    fit: Regression
    response: Response
    experiment: Experiment
    span: int  # rows in which a response shows itself
    recent: Vector  # (size,) a short running mean of the windows: the offset is the error on it
    level: int = 0
    next_row: int = 0  # of the decimator
    skips_upsets: bool = False  # whether it leaves out the rows marked `UPSET`
    fitted_rows: float = 0.0  # rows when the last round of fitting began
    next_output: int = 0  # in this round; p if only `assess` is left, and more once that is done


class Scratch(Struct):
    """What the work on any candidate needs."""

    bench: Workbench
    window: Vector  # (size,)
    errors: Vector  # (p,) of the model in use, on that window
    simulated: Stack  # (horizon, p, a share of DRAWS) step responses
    quickness: float = 0.0  # one over the samples that the plant takes to respond; 0 if unknown


@stage
def begin(
    model: Candidate, decimator: Decimator, level: int, first_row: int, skips_upsets: bool
) -> None:
    """Start on a level's rows from `first_row`, or from the oldest that is still known."""
    start_over(model.fit)
    forget_response(model.response)
    end_experiment(model.experiment)
    order = len(model.recent) // model.fit.channels - 1
    model.level, model.next_row = level, max(first_row, oldest_row(decimator, level, order))
    model.skips_upsets = skips_upsets
    model.fitted_rows, model.next_output = 0.0, len(model.fit.count) + 1
    lost = max(decimator.count[level] - decimator.notes.shape[1], 0)
    for row in range(max(model.next_row - 2 * model.span, lost), model.next_row):
        note_move(model.experiment, move_in(decimator, level, row), model.span)


@stage
def is_evidence(model: Candidate, decimator: Decimator, window: Vector) -> bool:
    """Go on to the next row, whose window is given; return whether it shows an experiment."""
    experiment, m, p = model.experiment, len(model.response.value), len(model.fit.count)
    note_move(experiment, move_in(decimator, model.level, model.next_row), model.span)
    check_excitation_ratio(experiment, window, model.fit.channels, p, m)
    return experiment.rows > 0


@stage
def take_row(model: Candidate, decimator: Decimator, scratch: Scratch, weight: float) -> None:
    """Take in the next row, from `scratch`. With no weight, only the offsets follow it."""
    row, window = model.next_row, scratch.window
    drift = clip(_PER_RESPONSE * scratch.quickness * (1 << model.level), DRIFT, _FASTEST)
    model.next_row += 1
    rate = max(FOLLOW, 1.0 / (model.fit.seen + 1.0))
    if age(decimator, model.level, row) >= OWN_LAGS:  # else they are made up
        follow(model.recent, rate, window)
        usable = is_marked(decimator, model.level, row, USABLE)
        answered = is_marked(decimator, model.level, row, ANSWERED)
        add_window(
            model.fit,
            window,
            drift if weight > 0 else max(drift, FOLLOW),
            weight * usable,
            answered,
        )


@stage
def restate(model: Candidate, c: int, factor: float) -> None:
    """Multiply channel c's effect by a factor, and have the model fitted anew."""
    scale_effect(model.fit, c, factor)
    model.fitted_rows = 0.0


@kernel
def mend(model: Candidate, newer: Candidate) -> None:
    """Add the rows of another model, and have this one fitted anew."""
    merge(model.fit, newer.fit)
    model.fitted_rows = 0.0


@kernel
def offset(model: Candidate, a: int) -> float:
    """Return the constant of output a's equation: at rest it makes the prediction exact."""
    return model.recent[a] - predict(model.fit, a, model.recent)


@kernel
def error_from(model: Candidate, a: int, window: Vector, mean: Vector) -> float:
    """Return the error in predicting output a of a window, by the offset that fits a mean one."""
    return window[a] - predict(model.fit, a, window) - (mean[a] - predict(model.fit, a, mean))


@kernel
def error(model: Candidate, a: int, window: Vector) -> float:
    """Return the error in predicting output a of a window."""
    return error_from(model, a, window, model.recent)


@kernel
def effect_of(
    model: Candidate, a: int, window: Vector, mean: Vector, first: int, end: int
) -> float:
    """Return what some channels add to the prediction of output a, by being off a mean window's."""
    fit, total = model.fit, 0.0
    chosen = fit.chosen[a * fit.coefficients.shape[1] :]
    for i in range(fit.count[a]):
        if first <= chosen[i] % fit.channels < end:
            total += fit.coefficients[a, i, 0] * (window[chosen[i]] - mean[chosen[i]])
    return total


@kernel
def input_effect(model: Candidate, a: int, window: Vector, mean: Vector) -> float:
    """Return the same of all the inputs."""
    p = len(model.fit.count)
    return effect_of(model, a, window, mean, p, p + len(model.response.value))


@kernel
def is_current(model: Candidate, decimator: Decimator) -> bool:
    """Tell whether every row is taken in, and a round of fitting is complete."""
    done = model.next_output > len(model.fit.count)
    return done and model.next_row == decimator.count[model.level]


@stage
def catch_up(
    model: Candidate, decimator: Decimator, asked: Vector, scratch: Scratch, budget: int
) -> int:
    """Take in rows, fit each output and assess the result; return what is left of the budget."""
    fit, p, size = model.fit, len(asked), len(scratch.window)
    while model.next_row < decimator.count[model.level]:
        if budget <= 0:
            return budget
        gather(decimator, model.level, model.next_row, scratch.window)
        upset = model.skips_upsets and is_marked(decimator, model.level, model.next_row, UPSET)
        shown = is_evidence(model, decimator, scratch.window) and not upset
        take_row(model, decimator, scratch, 1.0 if shown else 0.0)
        budget -= size * size
    if model.next_output > p and fit.rows > model.fitted_rows * (1.0 + _NEWS):
        model.next_output, model.fitted_rows = 0, fit.rows
    while model.next_output < p and budget > 0:
        if not scratch.bench.gone[model.next_output]:
            budget = refit(fit, scratch.bench, model.next_output, budget)
        model.next_output += 1
    if model.next_output == p and budget > 0:
        assess(fit, scratch.simulated, asked, model.response)
        model.next_output += 1
        for a in range(p):
            budget -= 16 * (fit.drawn[a] + 8) * model.response.value.size // p
    return budget
