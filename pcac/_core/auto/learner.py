"""The estimator of `PCAC.auto`: a model in use, and a challenger that may replace it.

Forgetting would damage a good model at every load step or burst of noise. Instead a challenger is
fitted to the newer rows alone, and takes over only once it has predicted better.
"""

from ..._jit import Integers, Matrix, Struct, Vector, kernel, stage
from ..linalg import clear
from ..sensors import is_slow
from ..stream import Stream
from .learning.candidate import (
    Candidate,
    Scratch,
    begin,
    catch_up,
    error,
    is_current,
    is_evidence,
    mend,
    restate,
    take_row,
)
from .learning.contest import (
    FEWEST_ROWS,
    IDLE,
    LATER_START,
    NEWER_ROWS,
    OTHER_LEVEL,
    SURE,
    VERY_SURE,
    is_another_plant,
    lead_on,
    replaces,
)
from .learning.drift import (
    CHECKED,
    Drift,
    follow_gains,
    forget_drift,
    let_time_pass,
    take_change,
)
from .learning.experiment import COMMAND, PROBE, end_experiment, prolong
from .learning.ladder import (
    ANSWERED,
    UPSET,
    USABLE,
    Ladder,
    completes_row,
    empty_ladder,
    gather,
    is_marked,
    record,
    record_move,
)
from .learning.law import Law
from .learning.publishing import write_predictor
from .learning.regression import inflate
from .learning.surprise import Surprise, calm_down, note_errors
from .learning.verdict import (
    BLOCKED,
    RESPONSE,
    UNEXPLAINED,
    Evidence,
    end_upset,
    forget_proof,
    judge_row,
    note_upset,
)
from .schedule.schedule import Schedule, change_gain, drop, end_command, study_row

_BUDGET = 1_500_000  # operations per sample
_GLANCE = 16  # samples between looks at other levels, which may better see someone else's moves
# Of a measured disturbance's size: a change that is a step, and a distance from its recent mean.
_STEP, _MOVING = 0.1, 0.02
_ARRIVED = 6  # rows on target, after which the response to a command is over
_BRIEF = 3  # rows of an alarm that may be a load's
_NEWS = 0.03  # the growth in rows that is worth trying another level
_TRIAL = 4  # spans: the rows that a fit to newer rows gets
_LATER = 0.6  # the share of the rows that a later start keeps


class Learner(Struct):
    """The rows so far, and two models of them."""

    ladder: Ladder
    law: Law
    models: tuple[Candidate, ...]
    scratch: Scratch
    surprise: Surprise
    evidence: Evidence
    drift: Drift
    schedule: Schedule | None
    order: int
    span: int  # rows in which a response shows itself; at least the order
    first_rows: Integers  # (levels,) the first of each that shows the plant as it is now
    sample: Vector  # (channels,) the last one, as the ladder takes it
    in_use: int = 0
    challenge: int = IDLE  # what the challenger is trying
    trial_start: int = 0  # its first row
    lead: float = 0.0  # of the predictions from them
    tried_level: int = 0  # the last other level
    tried_rows: float = 0.0  # the rows of the model in use, at that time
    relearned: int = 0

    # What the supervisor tells it:
    asked: Vector  # (p,) how far each output is asked to move
    lowest_level: int = 0  # whose rows each get a reading from every sensor


@kernel
def is_scheduled(learner: Learner) -> bool:
    """Tell whether the schedule is in use."""
    return learner.schedule is not None and learner.schedule.active


@kernel
def _start_afresh(learner: Learner) -> None:
    """Forget what belonged to the model that was in use."""
    calm_down(learner.surprise)
    forget_drift(learner.drift)
    if learner.schedule is not None:
        drop(learner.schedule)


@kernel
def _read_sample(learner: Learner, stream: Stream) -> None:
    """Take each channel from its first value, and inputs in units of their half range."""
    p, bench, recent = len(stream.y), learner.scratch.bench, learner.models[learner.in_use].recent
    driven, first = p + len(learner.models[0].response.value), (stream.order - 1) * p
    for c in range(len(learner.sample)):
        value = stream.y[c] if c < p else stream.v[c - p]
        value = (value - stream.center[first + c]) * abs(stream.gain[first + c])
        change, learner.sample[c] = abs(value - learner.sample[c]), value
        if c < p:
            bench.gone[c] = stream.gone[c]
            if change > 0 and stream.fresh and not 0 < bench.floor[c] <= change**2 / 12:
                bench.floor[c] = change**2 / 12  # a coarse sensor at rest only looks perfect
        elif c >= driven and change > _STEP * bench.size[c]:
            record_move(learner.ladder, COMMAND)
        elif c >= driven and abs(value - recent[c]) > _MOVING * bench.size[c]:
            record_move(learner.ladder, PROBE * (not learner.evidence.watching))
        bench.size[c] = max(bench.size[c], abs(value))


@kernel
def _follow_gains(learner: Learner, model: Candidate, weight: float) -> None:
    """Let a row of an experiment show how far the gains have drifted."""
    drift, p = learner.drift, len(learner.asked)
    follow_gains(drift, model, learner.scratch, learner.surprise.usual, weight)
    # Elsewhere the fit itself learns, and a block at a new set point would pass for a drift.
    trusted = drift.checking or (learner.evidence.watching and drift.largest > CHECKED)
    for j in range(len(drift.change)):
        change = take_change(drift, j, trusted)
        if change != 0:
            restate(model, p + j, 1.0 + change)
            if learner.schedule is not None:
                change_gain(learner.schedule, p + j, change)


@kernel
def _end_command(learner: Learner) -> None:
    """Take an alarm that comes after the outputs have arrived for an upset, and not a response."""
    end_experiment(learner.models[learner.in_use].experiment)
    if learner.schedule is not None:
        end_command(learner.schedule)


@kernel
def _take_new_row(learner: Learner, model: Candidate, rival: Candidate) -> None:
    """Judge the row, score the challenger on it, and learn from it if it shows a response."""
    window, surprise, evidence = learner.scratch.window, learner.surprise, learner.evidence
    gather(learner.ladder, model.level, model.next_row, window)
    weight, p, experiment = 1.0, len(learner.asked), model.experiment
    if evidence.on_target < _ARRIVED and not evidence.watching:  # the outputs are on their way
        prolong(experiment)
    shown = is_evidence(model, learner.ladder, window)
    for a in range(p):
        learner.scratch.errors[a] = error(model, a, window)
    if learner.schedule is not None and learner.scratch.bench.slow != 0:
        drop(learner.schedule)  # its curves would fit the lines between rare readings
    elif learner.schedule is not None:
        study_row(learner.schedule, learner.ladder, model, evidence, learner.scratch, learner.span)
    if model.fit.rows >= FEWEST_ROWS:
        weight = note_errors(surprise, model, learner.scratch)
    # A load must not spoil a sure model. But if errors last, an unproven one is sure and wrong.
    load = model.response.doubt < SURE and surprise.rows < _BRIEF and not evidence.watching
    if not (evidence.proven or load):
        weight = 1.0
    alarmed = surprise.rows > 0
    evidence.verdict = judge_row(evidence, alarmed, shown)
    if alarmed and evidence.proven and evidence.on_target > _ARRIVED:
        _end_command(learner)
    if learner.challenge == NEWER_ROWS and rival.response.known and rival.fit.rows >= FEWEST_ROWS:
        lead = lead_on(rival, learner.scratch)
        # Without an excitation from outside, a fit to the rows predicts only the controller.
        learner.lead = max(learner.lead + (lead if shown else min(lead, 0.0)), 0.0)
    # Until a model is proven, errors beyond its fit's mean that it is less sure than it thinks.
    inflate(model.fit, 1.0 if evidence.proven else surprise.level)
    if model.response.known > 0:
        let_time_pass(learner.drift)
    tested = (shown or learner.drift.checking) and evidence.verdict < UNEXPLAINED and weight > 0
    if tested and is_marked(learner.ladder, model.level, model.next_row, USABLE):
        _follow_gains(learner, model, weight)
    # Rows that take a schedule to explain them would only spoil the linear model.
    learns = evidence.verdict == RESPONSE and not (evidence.proven and is_scheduled(learner))
    take_row(model, learner.ladder, window, weight if learns else 0.0)


@kernel
def note_course(learner: Learner, off: bool, pinned: int, wait: int) -> None:
    """Follow an upset. Once the outputs are back, what was seen of a block counts no more."""
    was_blocked = learner.evidence.upset == BLOCKED
    note_upset(learner.evidence, learner.surprise.rows > 0, off, pinned, wait)
    if was_blocked and learner.evidence.upset == RESPONSE:
        learner.challenge = IDLE
        end_experiment(learner.models[learner.in_use].experiment)


@kernel
def _distrust(learner: Learner, rows_back: int) -> None:
    """Start a challenger on the rows since `rows_back` ago."""
    model, rival = learner.models[learner.in_use], learner.models[1 - learner.in_use]
    learner.challenge, learner.lead = NEWER_ROWS, 0.0
    learner.trial_start = max(model.next_row - rows_back, 0)
    begin(rival, learner.ladder, model.level, learner.trial_start, False)


@kernel
def suspect_model(learner: Learner, rows_back: int) -> None:
    """Note that the loop has misbehaved on the model in use, and see that it has a challenger."""
    learner.evidence.suspect = True
    if learner.challenge != NEWER_ROWS:
        _distrust(learner, rows_back)


@kernel
def _suits_the_quick(learner: Learner, model: Candidate) -> bool:
    """Tell whether some outputs are read rarely, and the others need no longer rows than these."""
    slow = learner.scratch.bench.slow
    suits = slow != 0
    for a in range(len(learner.asked)):
        suits &= is_slow(slow, a) or 0 < model.response.rise[a] <= learner.order
    return suits


@kernel
def _try_next_level(learner: Learner, model: Candidate, rival: Candidate) -> None:
    """Challenge with the levels in turn: the next ones, or more while the model is unproven."""
    ladder, levels, proven = learner.ladder, len(learner.first_rows), learner.evidence.proven
    distance = levels if model.response.known < len(learner.asked) else 1
    for turn in range(1, levels + 1):
        level = (learner.tried_level + turn) % levels
        rows, challenge = ladder.count[level] - learner.first_rows[level], OTHER_LEVEL
        near = abs(level - model.level) <= distance or (level > model.level and not proven)
        allowed = near and level >= min(learner.lowest_level, model.level)
        allowed &= level <= max(learner.lowest_level, model.level - 1) or not _suits_the_quick(
            learner, model
        )
        if level == model.level:
            allowed = not proven and learner.first_rows[0] == 0
            rows, challenge = int(_LATER * rows), LATER_START
        if allowed and rows >= FEWEST_ROWS + len(learner.sample):
            begin(rival, ladder, level, ladder.count[level] - rows, True)
            learner.challenge, learner.trial_start = challenge, rival.next_row
            learner.tried_level, learner.tried_rows = level, model.fit.rows
            return


@kernel
def _start_challenge(learner: Learner, model: Candidate, rival: Candidate) -> None:
    """Try the newer rows if a proven model has failed, or else another level if there is news."""
    evidence, span, experiment = learner.evidence, learner.span, model.experiment
    # A proven model's level is challenged only once the response to a new set point is all there.
    seen = 0 < experiment.rows <= (1 if evidence.proven else 2) * span
    news = model.fit.rows > learner.tried_rows + min(_NEWS * learner.tried_rows, FEWEST_ROWS)
    free = not (evidence.proven and is_scheduled(learner))  # a schedule belongs to its level
    if model.level < learner.lowest_level < len(learner.first_rows):  # its rows are made up
        _try_next_level(learner, model, rival)
    elif evidence.proven and (learner.surprise.rows > 0 or evidence.suspect):
        recent = experiment.rows > span // 2  # then from the start of that experiment
        _distrust(learner, 2 * span - experiment.rows + 2 if recent else 2)
    elif seen and news and free:
        _try_next_level(learner, model, rival)


@kernel
def _decide(learner: Learner, old: Candidate, new: Candidate) -> None:
    """End the challenge if it is won, or has had its rows."""
    challenge, evidence = learner.challenge, learner.evidence
    rows = new.next_row - learner.trial_start
    too_fast = challenge == OTHER_LEVEL and old.level < learner.lowest_level
    too_fast |= (
        challenge == OTHER_LEVEL and new.level < old.level and _suits_the_quick(learner, new)
    )
    wins = too_fast or replaces(
        challenge, new, old, evidence, learner.lead, learner.order, learner.span
    )
    # After an oscillation, a challenger that is not yet sure gets a longer trial.
    extended = evidence.suspect and new.response.doubt > VERY_SURE
    over = rows > _TRIAL * learner.span * (2 if extended else 1)
    if wins or over or challenge != NEWER_ROWS:
        learner.challenge = IDLE
    if not wins:
        evidence.suspect &= not over
        return
    if challenge == NEWER_ROWS and not (evidence.suspect or is_another_plant(new, old)):
        mend(old, new)  # it has only drifted, or was a little off
        end_upset(evidence)
        return
    for level in range(0 if challenge == OTHER_LEVEL else len(learner.first_rows)):
        back = (max(rows, 0) << old.level) >> level
        learner.first_rows[level] = max(learner.ladder.count[level] - back, 0)
    learner.in_use, learner.tried_rows = 1 - learner.in_use, 0.0
    if challenge == NEWER_ROWS:  # its level stands until the others have rows enough to judge by
        learner.relearned, learner.tried_rows = learner.relearned + 1, 2 * new.fit.rows
        evidence.suspect = False
    if challenge == NEWER_ROWS or not evidence.proven:
        forget_proof(evidence)
    _start_afresh(learner)


@stage
def study(learner: Learner, stream: Stream, theta: Matrix) -> None:
    """Record the screened sample, and work on the two models as far as the budget goes."""
    ladder, scratch, evidence = learner.ladder, learner.scratch, learner.evidence
    model, rival = learner.models[learner.in_use], learner.models[1 - learner.in_use]
    _read_sample(learner, stream)
    upset = evidence.proven and evidence.verdict >= UNEXPLAINED
    marks = UPSET * upset + ANSWERED * (evidence.watching and learner.law.answers)
    usable = stream.learning and stream.fresh and not stream.clipped
    record(ladder, learner.sample, USABLE * usable + marks)
    new_row = completes_row(ladder, model.level)
    while model.next_row < ladder.count[model.level]:
        _take_new_row(learner, model, rival)
    if not stream.learning:
        learner.challenge = IDLE
    else:
        budget = catch_up(model, ladder, learner.asked, scratch, _BUDGET)
        if new_row and learner.challenge == IDLE:
            _start_challenge(learner, model, rival)
        glance = evidence.watching and not evidence.proven and ladder.samples % _GLANCE == 0
        if glance and learner.challenge == IDLE:
            _try_next_level(learner, model, rival)
        if learner.challenge != IDLE and (new_row or not is_current(rival, ladder)):
            catch_up(rival, ladder, learner.asked, scratch, max(budget, _BUDGET // 4))
            if is_current(rival, ladder):
                _decide(learner, model, rival)
    if new_row or model.level != learner.models[learner.in_use].level:
        write_predictor(learner.models[learner.in_use], learner.order, theta)


@stage
def forget_rows(learner: Learner) -> None:
    """Drop all that has been recorded and fitted."""
    ladder, bench, model = learner.ladder, learner.scratch.bench, learner.models[learner.in_use]
    empty_ladder(ladder)
    for level in range(len(ladder.count)):
        learner.first_rows[level] = 0
    clear(bench.size, len(bench.size))
    clear(bench.floor, len(bench.floor))
    clear(learner.sample, len(learner.sample))
    learner.challenge, learner.tried_rows = IDLE, 0.0
    begin(model, ladder, 0, 0, False)
    forget_proof(learner.evidence)
    _start_afresh(learner)
