"""How firmly `PCAC.auto` answers errors: its observer, and when that is designed anew."""

import math

from ...._jit import Struct, Vector, kernel, stage
from ...linalg import assign, follow
from ...model import Model
from ...observer import Observer, forecast_errors, forget_errors, most_smoothing, take_error
from ...planning.qp import QP
from ...stream import Stream
from ..learner import Learner, is_scheduled
from ..learning.candidate import error_from, input_effect
from ..learning.ladder import age, gather, oldest_row
from ..learning.publishing import write_offset
from ..learning.regression import is_second_hand
from ..learning.verdict import BLOCKED, UNEXPLAINED
from ..schedule.equation import describe, error_beside
from ..schedule.local import write_local, write_remainder
from ..schedule.schedule import was_redrawn
from .margin import Margin, begin_search, offset_rate, search
from .oscillation import Swings, note_swing

_NEWS = 0.05  # the relative change in the rows, or in the weights, that is worth a new design
# Factors on the bound's excess over 1: for each back-off, and for a mass on its way.
_BACK_OFF, _MOVING_MASS = 0.4, 4.0
MOST_BACK_OFFS = 2  # a third would leave next to no feedback
_WARY = 25.0  # on the price of moves, for a model from someone else's loop


class Feedback(Struct):
    """The observer, on the rows of the model in use."""

    bound: float  # on the peak sensitivity, as the user wants it
    observer: Observer
    margin: Margin
    swings: tuple[Swings, ...]  # of each output
    # A running mean of the windows, and then of each scheduled equation's rows:
    steady: Vector  # the plan's offset is the error on it
    explained: Vector  # the same, when the model last explained a row
    level: int = 0  # of those rows
    next_row: int = 0  # of the ladder
    rows: int = 0  # in that mean
    scheduled: bool = False  # whether they were the schedule's
    haste: float = 1.0  # the share of its rate that the offset has at present
    back_offs: int = 0
    oscillating: int = 0  # rows for which that is still reported
    designed_bound: float = 0.0  # at the last design; 0 if a new one is due
    designed_rows: float = 0.0  # of the fit
    designed_weight: float = 0.0  # the root of Q over R
    designed_gain: float = 0.0  # of the schedule


@kernel
def _rate(feedback: Feedback) -> float:
    return feedback.haste * offset_rate(feedback.observer.smoothing)


@kernel
def _take_row(feedback: Feedback, learner: Learner, model: Model, unwind: bool) -> None:
    """Follow a row's error, or `unwind` the offset to what it was before a block."""
    observer, steady, window = feedback.observer, feedback.steady, learner.scratch.window
    first, schedule = feedback.rows == 0, learner.schedule
    if first:
        forget_errors(observer)
    feedback.rows += 1
    rate = max(_rate(feedback), 1.0 / feedback.rows)
    for a in range(len(observer.error)):
        error = error_from(learner.models[learner.in_use], a, window, steady)
        if schedule is not None and schedule.active:
            equation = schedule.equations[a]
            start = len(window) + a * len(equation.row)
            describe(equation, schedule.ranges, window)
            error = error_beside(equation, steady[start:])
            before = feedback.explained[start : start + len(equation.row)]
            follow(steady[start:], rate, before if unwind else equation.row)
        observer.error[a] = 0.0 if first else error
    follow(steady, rate, feedback.explained[: len(window)] if unwind else window)
    take_error(observer, model, observer.smoothing)


@stage
def observe_rows(
    feedback: Feedback, learner: Learner, stream: Stream, model: Model, saturated: bool
) -> None:
    """Give the model its offset and forecast. After a gap, go over the recent rows again."""
    source, ladder, observer = learner.models[learner.in_use], learner.ladder, feedback.observer
    first, end, verdict = feedback.next_row, ladder.count[source.level], learner.evidence.verdict
    window, schedule = learner.scratch.window, learner.schedule
    anew = feedback.level != source.level or first != end - 1
    anew |= feedback.scheduled != is_scheduled(learner)
    if schedule is not None and schedule.active:
        anew |= was_redrawn(schedule)
        gather(ladder, source.level, end - 1, window)
        write_local(schedule, stream, window, source.recent, model)
    if anew:
        first = max(oldest_row(ladder, source.level, learner.order), end - 2 * learner.span)
        feedback.rows, feedback.designed_bound, feedback.scheduled = 0, 0.0, is_scheduled(learner)
    if anew or feedback.scheduled:
        observer.smoothing = min(observer.smoothing, most_smoothing(observer, model))
    unwind = saturated and verdict == BLOCKED and not anew
    for row in range(first, end):
        if age(ladder, source.level, row) <= 1:  # an episode begins
            feedback.rows = 0
        gather(ladder, source.level, row, window)
        _take_row(feedback, learner, model, unwind)
    if learner.evidence.failing:  # a blocked plant is at rest, whatever the model expects
        forget_errors(observer)
    if anew or verdict < UNEXPLAINED:
        assign(feedback.explained, 1.0, feedback.steady, len(feedback.steady))
    feedback.level, feedback.next_row = source.level, end
    write_offset(source, stream, feedback.steady, model)
    forecast_errors(observer, model, observer.smoothing, _rate(feedback))
    if schedule is not None and schedule.active:
        write_remainder(schedule, stream, window, feedback.steady, model)
        gather(ladder, source.level, end - 1, window)


@kernel
def check_oscillation(feedback: Feedback, learner: Learner, banging: bool) -> bool:
    """Back off if the row that `observe_rows` took last shows the loop to oscillate, and say so.

    Swings cannot grow once the inputs are `banging` from limit to limit, so that counts too.
    """
    source, window, found = learner.models[learner.in_use], learner.scratch.window, banging
    rate = offset_rate(feedback.observer.smoothing)
    for a in range(len(feedback.swings)):
        noise = math.sqrt(source.fit.variance[a]) + 1e-145
        error = feedback.observer.error[a] / noise
        effect = input_effect(source, a, window, feedback.steady) / (1.0 - rate) / noise
        found |= note_swing(feedback.swings[a], error, effect, 2 * rate)
    if found:
        feedback.back_offs = min(feedback.back_offs + 1, MOST_BACK_OFFS)
        feedback.oscillating = learner.span
    return found


@kernel
def let_row_pass(feedback: Feedback) -> None:
    """Count down the rows for which an oscillation is reported."""
    feedback.oscillating = max(feedback.oscillating - 1, 0)


@kernel
def end_back_offs(feedback: Feedback) -> None:
    """Return to the usual margin."""
    feedback.back_offs = 0


@kernel
def redesign(feedback: Feedback) -> None:
    """Have the observer designed anew after the next plan."""
    feedback.designed_bound = 0.0


@kernel
def _bound(feedback: Feedback, moving_mass: bool) -> float:
    """Return the bound in force.

    A plant that accelerates meets the usual one only with an observer so slow that the model's
    errors on the way to a set point would outlast the move several times. It gets it on arrival.
    """
    excess = feedback.bound - 1.0
    if feedback.back_offs > 0:
        return 1.0 + min(excess, 1.0) * _BACK_OFF**feedback.back_offs
    return 1.0 + excess * (_MOVING_MASS if moving_mass else 1.0)


@kernel
def move_price(feedback: Feedback, learner: Learner, holding: bool) -> float:
    """Return the factor on the moves' weight.

    A model from someone else's loop has seen few quick moves, and may have missed part of the dead
    time. A fallback's test signal has made quick moves, but only small ones. A schedule beside it
    has predicted large ones, and stops the linear model from ever getting rows of its own.
    """
    fit = learner.models[learner.in_use].fit
    tried = fit.heeded and (holding or feedback.scheduled)
    wary = _WARY if is_second_hand(fit) and not tried else 1.0
    return feedback.margin.price * wary


@kernel
def _differs(now: float, then: float) -> bool:
    return abs(now - then) > _NEWS * then


@stage
def keep_margin(
    feedback: Feedback, learner: Learner, model: Model, qp: QP, moving_mass: bool
) -> None:
    """After a plan, design the observer anew if its bound, model or weights have changed."""
    margin, unit, p = feedback.margin, feedback.margin.loop.unit, len(model.ar)
    Q = R = 0.0
    for a in range(p):
        Q += qp.weights.output[0, a, a] * unit[a] ** 2
    for j in range(len(unit) - p):
        R += qp.weights.move[j, j] * unit[p + j] ** 2
    fit, schedule = learner.models[learner.in_use].fit, learner.schedule
    bound = _bound(feedback, moving_mass)
    rows, weight = fit.rows, math.sqrt(Q / R)
    news = _differs(rows, feedback.designed_rows) or _differs(weight, feedback.designed_weight)
    if schedule is not None and schedule.active:  # its local model moves with the plant
        news |= schedule.engaged or _differs(schedule.equations[0].gain, feedback.designed_gain)
        feedback.designed_gain = schedule.equations[0].gain if news else feedback.designed_gain
    if bound != feedback.designed_bound or (news and not margin.searching):
        feedback.designed_bound, feedback.designed_rows = bound, rows
        feedback.designed_weight = weight
        begin_search(margin, feedback.observer, model, qp, bound)
    search(margin, feedback.observer, model, qp)
