"""The gain schedule: learnt beside the linear model, and used while it has predicted better.

It learns while something outside the loop is moving the plant. Only a new set point or a moving
disturbance can put it into use, since its curves would explain a load or a fault just as well.
"""

import math

from ..._core.linalg import add_rows, all_finite, assign, axpy, clear, clip, dot, follow
from ..._jit import Matrix, Struct, Vector, kernel, stage
from ..identify.candidate import DRIFT, FOLLOW, Candidate, Scratch, input_effect
from ..identify.conditions import RESPONSE, Conditions
from ..identify.decimator import USABLE, Decimator, age, gather, is_marked, oldest_row
from ..identify.experiment import is_commanded
from ..identify.innovation import OUTLYING
from ..identify.regression import sum_of_squares
from ..identify.response import response_time
from ..identify.selection import EVIDENCE, FEWEST_ROWS, SURE, log_ratio
from .equation import SLOPE_LAG, Equation, Ranges, describe, error_beside
from .start import start_from
from .widening import widen

_MARGIN = 0.2  # of a range, by which it is widened beyond need
_MOVING = 0.02  # of its range: a disturbance is this far from its recent mean
_MISFIT = 0.1  # of the inputs' effect: an error that the curves are not expected to remove
_FORGOTTEN = 0.002  # per row, of what is known of that row alone
# Beside a fallback there is no hurry. The CUSUM that it then needs, and the most that one command
# gives: a load that comes with a new set point looks like a curve, but does not come again.
_CONFIRMED, _ONCE = 3 * EVIDENCE, 2 * EVIDENCE
# Once in use: the CUSUM at which it is put aside, and the most that it may have to lose first.
_LEAST_CUSUM, _MOST_CUSUM = EVIDENCE / 3, 5 * EVIDENCE
_CLEAR, _CUT_MEAN = 4.0, 0.92  # two deviations squared, and the mean of noise's squares cut there
_STILL = 0.1  # of the squared error: an output that moves less has not followed its input
# It starts again from a much better linear model, or when its gain reverses. Without that, a
# conical tank whose gain changes is relearnt late.
_STALE = 1.5  # times the rows that it started from: the linear model is then a better start


class Schedule(Struct):
    """The equations, and how they have done. Signals are as the decimator has them."""

    ranges: Ranges
    equations: tuple[Equation, ...]
    seen: Matrix  # (2, channels) the lowest and the highest recent mean so far
    swing: Vector  # (channels,) the recent variance about that mean
    change: Matrix  # (2, 2) scratch: a range, and a wider one
    weights: Vector  # (size,) scratch
    spread: Vector  # (size,) scratch: the covariance times those
    started: bool = False
    active: bool = False  # whether it is in use
    validated: bool = False  # whether it was, when the outputs last were at their set points
    commanded: bool = False  # whether a set point or a disturbance has moved, and not yet settled
    engaged: bool = False  # the same of any excitation
    blocked: bool = False  # whether an input has failed to move the plant, in this upset
    redrawn: bool = False  # whether means of its rows have to be formed anew, since this sample
    cusum: float = 0.0  # over the linear model
    earned: float = 0.0  # of that, before the present command
    base_rows: float = 0.0  # of the linear model, when it started from that


@kernel
def drop(schedule: Schedule) -> None:
    """Forget the curves."""
    schedule.started = schedule.active = schedule.validated = False
    schedule.cusum = schedule.earned = 0.0


@kernel
def end_command(schedule: Schedule) -> None:
    """Take no more rows for a response, until something moves the plant again."""
    schedule.commanded = schedule.engaged = False


@kernel
def next_sample(schedule: Schedule) -> None:
    """Begin a sample, in which its ranges have yet to change."""
    schedule.redrawn = False


@kernel
def change_gain(schedule: Schedule, c: int, share: float) -> None:
    """Add a share of its usual size to channel c's effect, everywhere."""
    for a in range(len(schedule.equations) if schedule.started else 0):
        equation = schedule.equations[a]
        for i in range(equation.count):
            if equation.terms[i] % len(schedule.swing) == c:
                equation.theta[i] += share * equation.effects[0, i]


@kernel
def _replay(schedule: Schedule, decimator: Decimator, model: Candidate, window: Vector) -> None:
    """Form the means of the rows before the model's next one, and gather that."""
    order = len(window) // len(schedule.swing) - 1
    first = max(oldest_row(decimator, model.level, order), model.next_row - int(1.0 / DRIFT))
    for row in range(first, model.next_row):
        gather(decimator, model.level, row, window)
        for a in range(len(schedule.equations)):
            equation, share = schedule.equations[a], 1.0 / (row - first + 1)
            describe(equation, schedule.ranges, window)
            follow(equation.mean, share, equation.row)
            follow(equation.recent, max(FOLLOW, share), equation.row)
    gather(decimator, model.level, model.next_row, window)
    schedule.redrawn = True


@kernel
def _cover(schedule: Schedule, c: int, low: float, high: float, mean: Vector) -> bool:
    """Widen channel c's range to hold an interval; return whether there was need."""
    ranges, was, now = schedule.ranges, schedule.change[0], schedule.change[1]
    was[0], was[1] = ranges.low[c], ranges.high[c]
    if not (low < was[0] or high > was[1]):
        return False
    margin = _MARGIN * (max(high, was[1]) - min(low, was[0]))
    ranges.low[c] = now[0] = low - margin if low < was[0] else was[0]
    ranges.high[c] = now[1] = high + margin if high > was[1] else was[1]
    for a in range(ranges.outputs):
        widen(schedule.equations[a], ranges, c, schedule.change, mean)
    return True


@kernel
def _begin(schedule: Schedule, model: Candidate) -> None:
    """Start from a linear model, over the rows that it has seen, unless it has too many terms."""
    drop(schedule)
    for a in range(len(schedule.equations)):
        if model.fit.count[a] + SLOPE_LAG > len(schedule.equations[a].terms):
            return
    for a in range(len(schedule.equations)):
        start_from(schedule.equations[a], schedule.ranges, model)
    schedule.started, schedule.base_rows = True, model.fit.rows
    assign(schedule.ranges.low, 1.0, model.recent, len(schedule.swing))
    assign(schedule.ranges.high, 1.0, model.recent, len(schedule.swing))


@kernel
def _keep_up(
    schedule: Schedule,
    decimator: Decimator,
    model: Candidate,
    told: Conditions,
    window: Vector,
    fresh: bool,
) -> None:
    """Make the ranges hold the window and the set points, and note where the plant has been."""
    widened, mean = fresh, model.recent
    for c in range(len(schedule.swing)):
        goal = told.goal[c] if c < len(told.goal) else window[c]
        spread = 2 * math.sqrt(sum_of_squares(model.fit, c) / model.fit.rows) if fresh else 0.0
        low, high = min(window[c], goal, mean[c] - spread), max(window[c], goal, mean[c] + spread)
        widened |= _cover(schedule, c, low, high, mean)
        schedule.seen[0, c] = min(schedule.seen[0, c], mean[c])
        schedule.seen[1, c] = max(schedule.seen[1, c], mean[c])
        schedule.swing[c] += FOLLOW / 2 * ((window[c] - mean[c]) ** 2 - schedule.swing[c])
    if widened:
        _replay(schedule, decimator, model, window)


@kernel
def _is_held(schedule: Schedule, model: Candidate, told: Conditions, scratch: Scratch) -> bool:
    """Tell whether a block or a cap may be holding the plant back, which is no operating point.

    If the plant then comes to rest, curves that have yet to prove themselves may be the block's.

    It does not learn from a plant that stands still under a push. Without that, a blocked motor, or
    a dead time, is taken for a curve.
    """
    window, upset = scratch.window, told.upset != RESPONSE
    still, lagging, pushed = True, False, upset
    for a in range(len(schedule.equations)):
        noise, error = schedule.equations[a].variance, scratch.errors[a]
        change = window[a] - window[len(schedule.swing) + a]
        still &= (window[a] - model.recent[a]) ** 2 < OUTLYING * noise + _STILL * error**2
        lagging |= abs(change) <= abs(change - error)
        pushed |= input_effect(model, a, window, model.recent) ** 2 > _CLEAR * noise
    stalled = still and told.off and told.pinned > response_time(model.response)
    if stalled and not (schedule.blocked or schedule.validated):
        drop(schedule)
    schedule.blocked = stalled or (schedule.blocked and upset)
    return schedule.blocked or (still and pushed) or (lagging and upset and told.pinned > 0)


@kernel
def _shows_response(
    schedule: Schedule, model: Candidate, told: Conditions, scratch: Scratch
) -> bool:
    """Tell whether the schedule may learn from a window."""
    ranges, unsettled = schedule.ranges, told.on_target < response_time(model.response)
    window, span = scratch.window, model.span
    commanded = is_commanded(model.experiment, span) or (schedule.commanded and unsettled)
    schedule.commanded = told.validated and commanded and (told.known_excitation or not told.shadow)
    for c in range(ranges.outputs + ranges.inputs, len(ranges.low)):
        moving = abs(window[c] - model.recent[c]) > _MOVING * (ranges.high[c] - ranges.low[c])
        schedule.commanded |= moving
    engaged = model.experiment.rows > 0 or (schedule.engaged and told.on_target < span)
    schedule.engaged = engaged or schedule.commanded
    schedule.validated = schedule.validated if unsettled else schedule.active
    return not _is_held(schedule, model, told, scratch) and schedule.engaged


@kernel
def _update(schedule: Schedule, equation: Equation, misfit: float) -> None:
    """Learn from the equation's row, by least squares that forget only along it."""
    change, spread, covariance = schedule.weights, schedule.spread, equation.covariance
    size, miss = len(covariance), error_beside(equation, equation.mean)
    assign(change, 1.0, equation.row, size)
    axpy(change, -1.0, equation.mean, size)
    clear(spread, size)
    add_rows(spread, change, covariance, 0, size)
    unsure, noise = dot(spread, change, size), equation.variance + misfit**2
    if not unsure > 0:
        return
    square, looser = miss**2 / (noise + unsure), 1.0 + _FORGOTTEN
    noise *= max(square / OUTLYING, 1.0)
    total = noise + looser * unsure
    axpy(equation.theta, miss * looser / total, spread, size)
    for i in range(size):
        axpy(covariance[i], (looser * noise / total - 1.0) / unsure * spread[i], spread, size)
    equation.variance *= 1.0 + DRIFT * (min(square, _CLEAR) - _CUT_MEAN)


@kernel
def add_to_cusum(schedule: Schedule, cusum: float, has_fallback: bool) -> None:
    """Add a row's CUSUM over the linear model, and decide whether the schedule is in use."""
    cusum = cusum if schedule.commanded or schedule.active else min(cusum, 0.0)
    schedule.cusum = clip(schedule.cusum + cusum, 0.0, _MOST_CUSUM)
    if has_fallback and schedule.commanded and not schedule.active:
        schedule.cusum = min(schedule.cusum, schedule.earned + _ONCE)
    else:
        schedule.earned = schedule.cusum
    needed = _CONFIRMED if has_fallback else EVIDENCE
    schedule.active = schedule.cusum > (_LEAST_CUSUM if schedule.active else needed)


@kernel
def _score(
    schedule: Schedule, model: Candidate, told: Conditions, scratch: Scratch, learning: bool
) -> None:
    """Compare the schedule with the linear model on a window, and learn from it."""
    cusum, sound, window = 0.0, True, scratch.window
    for a in range(len(schedule.equations)):
        equation = schedule.equations[a]
        describe(equation, schedule.ranges, window)
        error = error_beside(equation, equation.recent)
        if learning:
            cusum += log_ratio(error, scratch.errors[a], equation.variance)
            misfit = _MISFIT * input_effect(model, a, window, model.recent)
            _update(schedule, equation, misfit)
            sound &= all_finite(equation.theta) and 0 < equation.variance < math.inf
        if schedule.active:
            scratch.errors[a] = error
            sound &= equation.reversed < FEWEST_ROWS  # else it is another plant, to be learnt anew
        follow(equation.mean, DRIFT if learning else FOLLOW, equation.row)
        follow(equation.recent, FOLLOW, equation.row)
    add_to_cusum(schedule, cusum, told.known_excitation)
    if not sound:
        drop(schedule)


@stage
def study_row(
    schedule: Schedule,
    decimator: Decimator,
    model: Candidate,
    told: Conditions,
    scratch: Scratch,
) -> None:
    """Take in the model's next row. `scratch` has its window, and the linear model's errors.

    While the schedule is in use, those are replaced by its own.
    """
    response, row = model.response, model.next_row
    known = response.known == len(told.goal) and (
        told.validated or response.relative_error < 2 * SURE
    )
    stale = schedule.cusum == 0 and model.fit.rows > _STALE * schedule.base_rows and not told.off
    fresh = known and (stale or not schedule.started)
    if fresh:
        _begin(schedule, model)
    if schedule.started:
        _keep_up(schedule, decimator, model, told, scratch.window, fresh)
        real = (
            is_marked(decimator, model.level, row, USABLE)
            and age(decimator, model.level, row) > SLOPE_LAG
        )
        shown = _shows_response(schedule, model, told, scratch)
        _score(schedule, model, told, scratch, real and shown)
