"""How firmly `PCAC.auto` answers errors: its observer, and when that is designed anew."""

import math

from ..._core.linalg import assign
from ..._core.model import Model
from ..._core.observer import Observer, forecast_errors, forget_errors, most_smoothing, take_error
from ..._core.planning.qp import QP
from ..._core.stream import Stream
from ..._jit import Struct, Vector, kernel, stage
from ..estimator import (
    Estimator,
    add_remainder,
    error_on,
    follow_mean,
    is_on_the_move,
    is_scheduled,
    linearize_here,
    local_gain,
)
from ..events import CHECK_TOGGLED, DISPLACED, MODEL_TRUSTED, NEW_EPISODE, OSCILLATION
from ..identify.conditions import BLOCKED, UNEXPLAINED
from ..identify.decimator import age, gather, oldest_row
from ..identify.learner import in_use
from ..identify.publishing import write_offset
from ..identify.regression import Regression, is_closed_loop
from .margin import Margin, begin_search, offset_rate, search

_NEWS = 0.05  # the relative change in the rows, or in the weights, that is worth a new design
_BACK_OFF = 0.4  # on the bound's excess over 1
MOST_BACK_OFFS = 2  # a third would leave next to no feedback
_WARY = 25.0  # on the price of moves, for a model from someone else's loop


class Feedback(Struct):
    """The observer, on the rows of the model in use."""

    bound: float  # on the peak sensitivity, as the user wants it
    observer: Observer
    margin: Margin
    # A running mean of the windows, and then of each scheduled equation's rows:
    steady: Vector  # the plan's offset is the error on it
    explained: Vector  # the same, when the model last explained a row
    level: int = 0  # of those rows
    next_row: int = 0  # of the decimator
    rows: int = 0  # in that mean
    scheduled: bool = False  # whether they were the schedule's
    coasting: bool = False  # whether the offset stays, since the past that the rows have is made up
    back_offs: int = 0
    designed_bound: float = 0.0  # at the last design; 0 if a new one is due
    designed_rows: float = 0.0  # of the fit
    designed_weight: float = 0.0  # the root of Q over R
    designed_gain: float = 0.0  # of the schedule


@kernel
def _take_row(
    feedback: Feedback,
    estimator: Estimator,
    model: Model,
    integral_gain: float,
    unwind: bool,
    coasts: bool,
) -> None:
    """Follow a row's error, or `unwind` the offset to what it was before a block.

    While it `coasts`, the errors come from a past that is made up, and count for nothing.
    """
    observer, steady, window = feedback.observer, feedback.steady, estimator.learner.scratch.window
    first = feedback.rows == 0
    if first:
        forget_errors(observer)
    feedback.rows += 1
    for a in range(len(observer.error)):
        error = error_on(estimator, a, window, steady)
        observer.error[a] = 0.0 if first else error
    rate = max(integral_gain * offset_rate(observer.smoothing), 1.0 / feedback.rows)
    follow_mean(
        estimator, steady, 0.0 if coasts else rate, feedback.explained if unwind else window
    )
    take_error(observer, model, observer.smoothing)
    if coasts:
        forget_errors(observer)


@stage
def observe_rows(
    feedback: Feedback,
    estimator: Estimator,
    stream: Stream,
    goal: Vector,
    integral_gain: float,
    saturated: bool,
    failing: bool,
    model: Model,
) -> None:
    """Give the model its offset and forecast. After a gap, go over the recent rows again.

    The offset has the share `integral_gain` of its usual rate. The inputs may all be `saturated`,
    and may have been so for long, `failing` to move the plant.

    The offset unwinds while an input is blocked. Without that, a blocked motor overshoots when it
    is freed.
    """
    learner, observer, scheduled = estimator.learner, feedback.observer, is_scheduled(estimator)
    source, decimator = in_use(learner), learner.decimator
    first, end = feedback.next_row, decimator.count[source.level]
    anew = feedback.level != source.level or first != end - 1 or feedback.scheduled != scheduled
    anew |= linearize_here(estimator, stream, goal, model)
    if anew:
        first = max(oldest_row(decimator, source.level, learner.order), end - 2 * learner.span)
        feedback.rows, feedback.designed_bound, feedback.scheduled = 0, 0.0, scheduled
    if anew or scheduled:
        observer.smoothing = min(observer.smoothing, most_smoothing(observer, model))
    unwind = saturated and learner.verdict == BLOCKED and not anew
    since = age(decimator, source.level, end - 1)
    feedback.coasting &= since <= learner.order
    for row in range(first, end):
        coasts = feedback.coasting and row >= end - 1 - since and feedback.rows > 0
        if age(decimator, source.level, row) <= 1 and not coasts:  # an episode begins
            feedback.rows = 0
        gather(decimator, source.level, row, learner.scratch.window)
        _take_row(feedback, estimator, model, integral_gain, unwind, coasts)
    if failing:  # a blocked plant is at rest, whatever the model expects
        forget_errors(observer)
    if anew or learner.verdict < UNEXPLAINED:
        assign(feedback.explained, 1.0, feedback.steady, len(feedback.steady))
    feedback.level, feedback.next_row = source.level, end
    write_offset(source, stream, feedback.steady, model)
    rate = integral_gain * offset_rate(observer.smoothing)
    forecast_errors(observer, model, observer.smoothing, rate)
    add_remainder(estimator, stream, feedback.steady, model)


@kernel
def feedback_reacts(feedback: Feedback, events: int) -> None:
    """Take in events."""
    if events & OSCILLATION:
        feedback.back_offs = min(feedback.back_offs + 1, MOST_BACK_OFFS)
    if events & MODEL_TRUSTED:  # it has been relearnt, or has stood the check
        feedback.back_offs = 0
    if events & NEW_EPISODE:
        feedback.coasting = events & DISPLACED != 0
    if events & CHECK_TOGGLED:
        feedback.designed_bound = 0.0


@kernel
def _bound(feedback: Feedback, leeway: float) -> float:
    """Return the bound in force."""
    excess = feedback.bound - 1.0
    if feedback.back_offs > 0:
        return 1.0 + min(excess, 1.0) * _BACK_OFF**feedback.back_offs
    return 1.0 + excess * leeway


@kernel
def move_price(feedback: Feedback, fit: Regression, known_excitation: bool, holding: bool) -> float:
    """Return the factor on the moves' weight.

    A model from someone else's loop has seen few quick moves, and may have missed part of the dead
    time. A fallback's test signal has made quick moves, but only small ones. A schedule beside it
    has predicted large ones, and stops the linear model from ever getting rows of its own.
    """
    tried = known_excitation and (holding or feedback.scheduled)
    wary = _WARY if is_closed_loop(fit) and not tried else 1.0
    return feedback.margin.price * wary


@kernel
def _differs(now: float, then: float) -> bool:
    return abs(now - then) > _NEWS * then


@stage
def keep_margin(
    feedback: Feedback,
    estimator: Estimator,
    model: Model,
    qp: QP,
    sizes: Vector,
    half: Vector,
    leeway: float,
) -> None:
    """After a plan, design the observer anew if its bound, model or weights have changed.

    The outputs have these `sizes`, and `half` is half of each input's range. The bound's
    excess over 1 is multiplied by `leeway`.
    """
    margin, unit, p = feedback.margin, feedback.margin.loop.unit, len(model.ar)
    assign(unit[p:], 1.0, half, len(half))
    Q = R = 0.0
    for a in range(p):
        unit[a] = sizes[a] if sizes[a] > 0 else 1.0
        Q += qp.weights.output[0, a, a] * unit[a] ** 2
    for j in range(len(unit) - p):
        R += qp.weights.move[j, j] * unit[p + j] ** 2
    fit = in_use(estimator.learner).fit
    bound = _bound(feedback, leeway)
    rows, weight = fit.rows, math.sqrt(Q / R)
    news = _differs(rows, feedback.designed_rows) or _differs(weight, feedback.designed_weight)
    if is_scheduled(estimator):  # its local model moves with the plant
        gain = local_gain(estimator, 0)
        news |= is_on_the_move(estimator) or _differs(gain, feedback.designed_gain)
        feedback.designed_gain = gain if news else feedback.designed_gain
    if bound != feedback.designed_bound or (news and not margin.searching):
        feedback.designed_bound, feedback.designed_rows = bound, rows
        feedback.designed_weight = weight
        begin_search(margin, feedback.observer, model, qp, bound)
    search(margin, feedback.observer, model, qp)
