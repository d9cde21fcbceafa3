"""The estimator of `PCAC.auto`: a model in use, and a challenger that may replace it.

Forgetting would damage a good model at every load step or burst of noise. Instead a challenger is
fitted to the newer rows alone, and takes over only once it has predicted better.
"""

import math

from ...._jit import Integers, Matrix, Struct, Vector, kernel, stage
from ...linalg import clear, clip
from ...stream import Stream
from .candidate import Candidate, Scratch, begin, catch_up, is_current, take_row
from .contest import FEWEST_ROWS, is_another_plant, lead_on, predicts_better, suits_better
from .ladder import UPSET, USABLE, Ladder, completes_row, gather, record
from .publishing import write_predictor
from .regression import discount
from .surprise import Surprise, calm_down, follow_fit, note_errors

IDLE, OTHER_LEVEL, NEWER_ROWS = range(3)  # what the challenger is trying
_BUDGET = 1_500_000  # operations per sample
_STILL = 0.02  # of an input's half range
_TRIAL = 4  # spans: the rows that a fit to newer rows gets


class Learner(Struct):
    """The rows so far, and two models of them."""

    ladder: Ladder
    models: tuple[Candidate, ...]
    scratch: Scratch
    surprise: Surprise
    order: int
    span: int  # rows in which a response shows itself; at least the order
    first_rows: Integers  # (levels,) the first of each that shows the plant as it is now
    sample: Vector  # (channels,) the last one, as the ladder takes it
    in_use: int = 0
    challenge: int = IDLE
    trial_start: int = 0  # the first of the newer rows
    lead: float = 0.0  # of the predictions from them
    tried_level: int = 0  # the last other level
    tried_rows: float = 0.0  # the rows of the model in use, at that time
    still: int = 0  # rows since an input last moved
    novel: int = 0  # rows for which any error is to be learnt from
    relearned: int = 0

    # What the supervisor tells it:
    asked: Vector  # (p,) how far each output is asked to move
    excited: int = 0  # rows for which a probe, a new set point or the operator still shows
    proven: bool = False  # whether the model has tracked, so that large errors are not its own
    stuck: bool = False  # whether it is failing to
    cut_off: bool = False  # whether an input is at its limit without effect
    lowest_level: int = 0  # whose rows each get a reading from every sensor


@kernel
def _read_sample(learner: Learner, stream: Stream) -> None:
    """Take each channel from its first value, and inputs in units of their half range."""
    p, bench = len(stream.y), learner.scratch.bench
    driven, first = p + len(learner.models[0].response.value), (stream.order - 1) * p
    for c in range(len(learner.sample)):
        value = stream.y[c] if c < p else stream.v[c - p]
        value = (value - stream.center[first + c]) * abs(stream.gain[first + c])
        change, learner.sample[c] = abs(value - learner.sample[c]), value
        if c < p:
            bench.gone[c] = stream.gone[c]
            if change > 0 and stream.fresh and not 0 < bench.floor[c] <= change**2 / 12:
                bench.floor[c] = change**2 / 12  # a coarse sensor at rest only looks perfect
        elif c >= driven and change > 0.1 * bench.size[c]:
            learner.excited = max(learner.excited, 2 * learner.span)
            if change > 0.3 * bench.size[c] or abs(value) > 2 * bench.size[c]:
                learner.novel = 2 * learner.span
        bench.size[c] = max(bench.size[c], abs(value))


@kernel
def _is_at_rest(learner: Learner) -> bool:
    return learner.excited == 0 and learner.still >= learner.span


@kernel
def _take_new_row(learner: Learner, model: Candidate, rival: Candidate) -> None:
    """Learn from the row, unless it shows only a load, or only the controller at rest."""
    window, surprise, p = learner.scratch.window, learner.surprise, len(learner.asked)
    gather(learner.ladder, model.level, model.next_row, window)
    weight = note_errors(surprise, model, window) if model.fit.rows >= FEWEST_ROWS else 1.0
    if learner.challenge == NEWER_ROWS and rival.response.known and rival.fit.rows >= FEWEST_ROWS:
        learner.lead = max(learner.lead + lead_on(rival, model, window), 0.0)
    # Until a model is proven, errors beyond its fit's mean that it is less sure than it thinks.
    model.fit.inflation = 1.0 if learner.proven else clip(surprise.level / 2, 1.0, 9.0)
    if not learner.proven:
        follow_fit(surprise, model)
    learner.still += 1
    for c in range(p, p + len(model.response.value)):
        if abs(window[c] - model.fit.mean[c]) > _STILL:
            learner.still = 0
    if not learner.proven or learner.novel > 0:
        weight = 1.0
    elif surprise.rows > 0:
        weight = 0.0
    if _is_at_rest(learner) or learner.cut_off:
        weight = 0.0
    learner.excited, learner.novel = max(learner.excited - 1, 0), max(learner.novel - 1, 0)
    take_row(model, learner.ladder, window, surprise.follow, weight)


@kernel
def distrust(learner: Learner, rows_back: int) -> None:
    """Start a challenger on the rows since `rows_back` ago."""
    model, rival = learner.models[learner.in_use], learner.models[1 - learner.in_use]
    learner.challenge, learner.lead = NEWER_ROWS, 0.0
    learner.trial_start = max(model.next_row - rows_back, 0)
    begin(rival, learner.ladder, model.level, learner.trial_start, False)


@kernel
def _try_next_level(learner: Learner, model: Candidate, rival: Candidate) -> None:
    """Challenge with the next levels in turn, or with all while something is amiss."""
    ladder, levels = learner.ladder, len(learner.first_rows)
    distance = levels if model.response.known < len(learner.asked) or learner.stuck else 1
    for turn in range(1, levels + 1):
        level = (learner.tried_level + turn) % levels
        rows = ladder.count[level] - learner.first_rows[level]
        near = abs(level - model.level) <= distance or (level > model.level and not learner.proven)
        allowed = near and level != model.level and level >= min(learner.lowest_level, model.level)
        if rows >= FEWEST_ROWS + len(learner.sample) and allowed:
            begin(rival, ladder, level, learner.first_rows[level], True)
            learner.challenge, learner.tried_level = OTHER_LEVEL, level
            learner.tried_rows = model.fit.rows
            return


@kernel
def _judge(learner: Learner, old: Candidate, new: Candidate) -> None:
    """End the challenge if it is decided."""
    if learner.challenge == OTHER_LEVEL:
        wins = old.level < learner.lowest_level or suits_better(
            new, old, learner.order, learner.proven and not learner.stuck
        )
        learner.challenge = IDLE
    else:  # without an excitation from outside, the newer rows show only the controller
        wins = learner.excited > 0 and predicts_better(new, old, learner.lead)
        collapsed = old.response.known == 0  # old and new rows contradict each other
        wins |= collapsed and learner.proven
        rows = new.next_row - learner.trial_start
        if wins or rows > _TRIAL * learner.span:
            learner.challenge = IDLE
        if (
            wins and not collapsed and not is_another_plant(new, old)
        ):  # it has only drifted: mend the old model
            discount(old.fit, 0.5)
            wins, learner.novel, old.fitted_rows = False, learner.span, 0.0
        if wins:
            learner.relearned, learner.proven = learner.relearned + 1, False
            for level in range(len(learner.first_rows)):
                back = (max(rows, 0) << old.level) >> level
                learner.first_rows[level] = max(learner.ladder.count[level] - back, 0)
    if wins:
        learner.in_use, learner.tried_rows = 1 - learner.in_use, 0.0
        calm_down(learner.surprise)


@stage
def study(learner: Learner, stream: Stream, theta: Matrix) -> None:
    """Record the screened sample, and work on the two models as far as the budget goes."""
    ladder, scratch, surprise = learner.ladder, learner.scratch, learner.surprise
    model, rival = learner.models[learner.in_use], learner.models[1 - learner.in_use]
    _read_sample(learner, stream)
    upset = learner.proven and (surprise.rows > 0 or _is_at_rest(learner))
    record(ladder, learner.sample, USABLE * (stream.learning and stream.fresh) + UPSET * upset)
    new_row = completes_row(ladder, model.level)
    while model.next_row < ladder.count[model.level]:
        _take_new_row(learner, model, rival)
    if not stream.learning:
        learner.challenge = IDLE
    else:
        budget = catch_up(model, ladder, learner.asked, scratch, surprise.rows > 0, _BUDGET)
        # A proven model is challenged only once the response to a new set point is all there.
        seen = 0 < learner.excited <= (1 if learner.proven else 2) * learner.span
        if new_row and learner.challenge == IDLE:
            settled = learner.proven or (
                learner.relearned > 0 and model.fit.rows > 2 * learner.span
            )
            if settled and (surprise.rows > 0 or model.response.known == 0):
                commanded = learner.excited > learner.span // 2  # then from the new set point on
                distrust(learner, 2 * learner.span - learner.excited + 2 if commanded else 2)
            elif seen and model.fit.rows > learner.tried_rows + min(0.03 * learner.tried_rows, 10):
                _try_next_level(learner, model, rival)
        if learner.challenge != IDLE and (new_row or not is_current(rival, ladder)):
            catch_up(rival, ladder, learner.asked, scratch, False, max(budget, _BUDGET // 4))
            if is_current(rival, ladder):
                _judge(learner, model, rival)
    if new_row or model.level != learner.models[learner.in_use].level:
        write_predictor(learner.models[learner.in_use], learner.order, theta)


@stage
def forget_rows(learner: Learner) -> None:
    """Drop all that has been recorded and fitted."""
    ladder, bench, model = learner.ladder, learner.scratch.bench, learner.models[learner.in_use]
    for level in range(len(ladder.count)):
        ladder.count[level] = learner.first_rows[level] = 0
    clear(bench.size, len(bench.size))
    clear(bench.floor, len(bench.floor))
    clear(learner.sample, len(learner.sample))
    clear(model.response.rise, len(learner.asked))
    ladder.samples, learner.challenge, learner.tried_rows = 0, IDLE, 0.0
    begin(model, ladder, 0, 0, False)
    model.response.doubt = math.inf
    calm_down(learner.surprise)
