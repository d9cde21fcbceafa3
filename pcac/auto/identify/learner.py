"""The linear estimator of `PCAC.auto`: a model in use, and a challenger that may replace it.

Forgetting would damage a good model at every load step or burst of noise. Instead a challenger is
fitted to the newer rows alone, and takes over only once it has predicted better.
"""

from ..._core.linalg import clear
from ..._core.sensors import is_slow
from ..._core.stream import Stream
from ..._jit import Integers, Struct, Vector, kernel, stage
from ..events import (
    BLOCK_ENDED,
    FALSE_START,
    MISFIT,
    MODEL_MENDED,
    MODEL_UNTRIED,
    NEW_EPISODE,
    NEW_TONE,
    OSCILLATION,
)
from .candidate import (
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
from .conditions import AT_REST, RESPONSE, UNEXPLAINED, Conditions
from .decimator import (
    ANSWERED,
    UPSET,
    USABLE,
    Decimator,
    completes_row,
    empty_decimator,
    end_episode,
    gather,
    is_marked,
    record,
    record_move,
)
from .drift import (
    CHECKED,
    Drift,
    excuse,
    follow_gains,
    forget_drift,
    let_time_pass,
    take_change,
)
from .experiment import COMMAND, PROBE, end_experiment, prolong
from .innovation import Innovation, calm_down, note_errors
from .law import Law, unexplained_move
from .regression import inflate
from .response import response_time
from .selection import (
    FEWEST_ROWS,
    IDLE,
    LATER_START,
    NEWER_ROWS,
    OTHER_LEVEL,
    SURE,
    VERY_SURE,
    is_another_plant,
    log_ratio_on,
    predicts_better,
    started_better,
    suits_better,
)

_BUDGET = 1_500_000  # operations per sample
# Other strides are tried while it watches. Without that, more models are wrong after it has watched
# a PID answer loads.
_GLANCE = 16  # samples between looks at other levels, which may better see someone else's moves
# Of a measured disturbance's size: a change that is a step, and a distance from its recent mean.
_STEP, _MOVING = 0.1, 0.02
_ARRIVED = 6  # rows on target, after which the response to a command is over
_BRIEF = 3  # rows of an alarm that may be a load's
_NEWS = 0.03  # the growth in rows that is worth trying another level
_TRIAL = 4  # spans: the rows that a fit to newer rows gets
_FADING = 0.05  # of the time that passes: by so much a plant may be slower than it was seen to be
_LATER = 0.6  # the share of the rows that a later start keeps


class Learner(Struct):
    """The rows so far, and two models of them."""

    decimator: Decimator
    law: Law
    models: tuple[Candidate, ...]
    scratch: Scratch
    innovation: Innovation
    drift: Drift
    order: int
    span: int  # rows in which a response shows itself; at least the order
    first_rows: Integers  # (levels,) the first of each that shows the plant as it is now
    sample: Vector  # (channels,) the last one, as the decimator takes it
    restated: Vector  # (m,) scratch: the share by which the last row has changed each gain
    in_use: int = 0
    challenge: int = IDLE  # what the challenger is trying
    trial_start: int = 0  # its first row
    cusum: float = 0.0  # of the predictions from them
    tried_level: int = 0  # the last other level
    tried_rows: float = 0.0  # the rows of the model in use, at that time
    relearned: int = 0
    suspect: bool = False  # whether the loop has misbehaved on the model in use
    verdict: int = RESPONSE  # on the last row


@kernel
def in_use(learner: Learner) -> Candidate:
    """Return the model in use."""
    return learner.models[learner.in_use]


@kernel
def response_samples(learner: Learner) -> int:
    """Return the samples that the closed loop takes to respond."""
    return response_time(in_use(learner).response) << in_use(learner).level


@kernel
def _start_afresh(learner: Learner) -> None:
    """Forget what belonged to the model that was in use."""
    calm_down(learner.innovation)
    forget_drift(learner.drift)


@kernel
def _read_sample(learner: Learner, stream: Stream, shadow: bool) -> None:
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
            record_move(learner.decimator, COMMAND)
        elif c >= driven and abs(value - recent[c]) > _MOVING * bench.size[c]:
            record_move(learner.decimator, PROBE * (not shadow))
        bench.size[c] = max(bench.size[c], abs(value))


@kernel
def _note_quickness(scratch: Scratch, model: Candidate, told: Conditions) -> None:
    """Take that of a fairly sure model. It fades slowly, since a load may have made it unsure.

    In a loop that it only watches, a quick offset now and then gives a sure but poor model.
    """
    response = model.response
    if told.shadow and not told.known_excitation:
        scratch.quickness = 0.0
    elif response.known == len(response.rise) and response.relative_error < 2 * SURE:
        scratch.quickness = 1.0 / (response.time << model.level)
    else:
        scratch.quickness /= 1.0 + _FADING * scratch.quickness


@stage
def record_sample(learner: Learner, stream: Stream, told: Conditions) -> None:
    """Add the screened sample to the rows."""
    bench = learner.scratch.bench
    bench.slow, bench.known_excitation = told.slow, told.known_excitation
    _note_quickness(learner.scratch, in_use(learner), told)
    _read_sample(learner, stream, told.shadow)
    upset = told.validated and learner.verdict >= UNEXPLAINED
    marks = UPSET * upset + ANSWERED * (told.shadow and learner.law.answers)
    usable = stream.learning and stream.fresh and not stream.clipped
    record(learner.decimator, learner.sample, USABLE * usable + marks)


@kernel
def mark_inputs(
    learner: Learner, idle: Integers, commanded: bool, probed: bool, foreign: bool, tested: float
) -> None:
    """Note what moves the plant from outside the loop, and which inputs are out of service.

    A set point has changed if `commanded`, and someone else has set the inputs if `foreign`.
    A test signal of ours is known to have stepped those by `tested` half ranges.
    """
    decimator = learner.decimator
    for j in range(len(idle)):
        if idle[j] != 0:
            excuse(learner.drift, j)
    if foreign:
        p = len(learner.scratch.errors)
        record_move(decimator, max(unexplained_move(learner.law, decimator, p), tested))
    record_move(decimator, max(COMMAND * commanded, PROBE * probed))


@kernel
def predict_row(learner: Learner, told: Conditions) -> bool:
    """Put the next row's window and errors in `scratch`; tell whether it shows an experiment."""
    model, window = in_use(learner), learner.scratch.window
    gather(learner.decimator, model.level, model.next_row, window)
    if told.on_target < _ARRIVED and not told.shadow:  # the outputs are on their way
        prolong(model.experiment)
    shown = is_evidence(model, learner.decimator, window)
    for a in range(len(learner.scratch.errors)):
        learner.scratch.errors[a] = error(model, a, window)
    return shown


@kernel
def judge_row(told: Conditions, doubted: bool, shown: bool) -> int:
    """Return what a row shows. `doubted`: there is an alarm, or the model is under suspicion."""
    if told.validated and (doubted or told.upset != RESPONSE):
        return max(told.upset, UNEXPLAINED)
    return RESPONSE if shown else AT_REST


@kernel
def _follow_gains(learner: Learner, told: Conditions, model: Candidate, weight: float) -> None:
    """Let a row of an experiment show how far the gains have drifted."""
    drift, p = learner.drift, len(told.asked)
    follow_gains(drift, model, learner.scratch, learner.innovation.usual, weight)
    # Elsewhere the fit itself learns, and a block at a new set point would pass for a drift.
    trusted = told.checking or (told.shadow and drift.largest > CHECKED)
    for j in range(len(drift.change)):
        learner.restated[j] = take_change(drift, j, trusted)
        if learner.restated[j] != 0:
            restate(model, p + j, 1.0 + learner.restated[j])


@stage
def learn_row(learner: Learner, told: Conditions, shown: bool, may_learn: bool) -> bool:
    """Judge that row, score the challenger on it, and learn from it if it shows a response.

    Tell whether it ends an experiment: an alarm after the outputs have arrived is an upset.

    An alarm after the outputs have arrived ends the experiment. Without that, an oven that is upset
    soon after a new set point overheats more. A challenger gains on the CUSUM only in an
    experiment. Without that, recovery from a blocked input is slower.
    """
    model, rival = in_use(learner), learner.models[1 - learner.in_use]
    innovation, weight = learner.innovation, 1.0
    if model.fit.rows >= FEWEST_ROWS:
        weight = note_errors(innovation, model, learner.scratch)
    # A load must not spoil a sure model. But if errors last, an unvalidated one is sure and wrong.
    load = model.response.relative_error < SURE and innovation.rows < _BRIEF and not told.shadow
    if not (told.validated or load):
        weight = 1.0
    learner.verdict = judge_row(told, innovation.rows > 0 or learner.suspect, shown)
    ended = innovation.rows > 0 and told.validated and told.on_target > _ARRIVED
    if ended:
        end_experiment(model.experiment)
    if learner.challenge == NEWER_ROWS and rival.response.known and rival.fit.rows >= FEWEST_ROWS:
        ratio = log_ratio_on(rival, learner.scratch)
        # Without an excitation from outside, a fit to the rows predicts only the controller.
        learner.cusum = max(learner.cusum + (ratio if shown else min(ratio, 0.0)), 0.0)
    # Until a model is validated, errors beyond its fit's show that it is too sure.
    inflate(model.fit, 1.0 if told.validated else innovation.level)
    if model.response.known > 0:
        let_time_pass(learner.drift)
    tested = (shown or told.checking) and learner.verdict < UNEXPLAINED and weight > 0
    clear(learner.restated, len(learner.restated))
    if tested and is_marked(learner.decimator, model.level, model.next_row, USABLE):
        _follow_gains(learner, told, model, weight)
    learns = learner.verdict == RESPONSE and may_learn
    take_row(model, learner.decimator, learner.scratch, weight if learns else 0.0)
    return ended


@kernel
def _distrust(learner: Learner, rows_back: int) -> None:
    """Start a challenger on the rows since `rows_back` ago."""
    model, rival = learner.models[learner.in_use], learner.models[1 - learner.in_use]
    learner.challenge, learner.cusum = NEWER_ROWS, 0.0
    learner.trial_start = max(model.next_row - rows_back, 0)
    begin(rival, learner.decimator, model.level, learner.trial_start, False)


@kernel
def _suits_the_quick(learner: Learner, model: Candidate) -> bool:
    """Tell whether some outputs are read rarely, and the others need no longer rows than these.

    The quick sensors set the stride, and rare readings count as coarse. Without that, a slow
    analyser spoils the loop beside it.
    """
    slow = learner.scratch.bench.slow
    suits = slow != 0
    for a in range(len(model.response.rise)):
        suits &= is_slow(slow, a) or 0 < model.response.rise[a] <= learner.order
    return suits


@kernel
def _try_next_level(learner: Learner, told: Conditions, model: Candidate) -> None:
    """Challenge with the levels in turn: the next ones, or more while the model is unvalidated.

    Only neighbouring strides are tried once there is a response. Without that, a table with
    backlash is positioned worse.
    """
    decimator, levels, validated = learner.decimator, len(learner.first_rows), told.validated
    rival = learner.models[1 - learner.in_use]
    distance = levels if model.response.known < len(told.asked) else 1
    for turn in range(1, levels + 1):
        level = (learner.tried_level + turn) % levels
        rows, challenge = decimator.count[level] - learner.first_rows[level], OTHER_LEVEL
        near = abs(level - model.level) <= distance or (level > model.level and not validated)
        allowed = near and level >= min(told.lowest_level, model.level)
        allowed &= level <= max(told.lowest_level, model.level - 1) or not _suits_the_quick(
            learner, model
        )
        if level == model.level:
            allowed = not validated and learner.first_rows[0] == 0
            rows, challenge = int(_LATER * rows), LATER_START
        if allowed and rows >= FEWEST_ROWS + len(learner.sample):
            begin(rival, decimator, level, decimator.count[level] - rows, True)
            learner.challenge, learner.trial_start = challenge, rival.next_row
            learner.tried_level, learner.tried_rows = level, model.fit.rows
            return


@kernel
def _start_challenge(
    learner: Learner, told: Conditions, model: Candidate, keeps_level: bool
) -> None:
    """Try the newer rows if a validated model has failed, or another level if there is news.

    It starts where the last experiment did. Without that, a gain that changes sign is relearnt
    late.
    """
    span, experiment = learner.span, model.experiment
    # A validated model's level is challenged only once a command's response is all there.
    seen = 0 < experiment.rows <= (1 if told.validated else 2) * span
    news = model.fit.rows > learner.tried_rows + min(_NEWS * learner.tried_rows, FEWEST_ROWS)
    if model.level < told.lowest_level < len(learner.first_rows):  # its rows are made up
        _try_next_level(learner, told, model)
    elif told.validated and (learner.innovation.rows > 0 or learner.suspect):
        recent = experiment.rows > span // 2  # then from the start of that experiment
        _distrust(learner, 2 * span - experiment.rows + 2 if recent else 2)
    elif seen and news and not keeps_level:
        _try_next_level(learner, told, model)


@kernel
def _decide(learner: Learner, told: Conditions, old: Candidate, new: Candidate) -> int:
    """End the challenge if it is won, or has had its rows; return the events.

    It gets twice the time after an oscillation. Without that, twice as many loops oscillate again
    after a threefold gain.
    """
    challenge, rows = learner.challenge, new.next_row - learner.trial_start
    if challenge == OTHER_LEVEL:
        wins = old.level < told.lowest_level and new.response.known >= old.response.known
        wins |= new.level < old.level and _suits_the_quick(learner, new)
        wins = wins or suits_better(new, old, learner.order, told)
    elif challenge == LATER_START:
        wins = started_better(new, old)
    else:
        wins = predicts_better(new, old, told, learner.suspect, learner.cusum)
    # After an oscillation, a challenger that is not yet sure gets a longer trial.
    extended = learner.suspect and new.response.relative_error > VERY_SURE
    over = rows > _TRIAL * learner.span * (2 if extended else 1)
    if wins or over or challenge != NEWER_ROWS:
        learner.challenge = IDLE
    if not wins:
        learner.suspect &= not over
        return 0
    if challenge == NEWER_ROWS and not (learner.suspect or is_another_plant(new, old)):
        mend(old, new)  # it has only drifted, or was a little off
        return MODEL_MENDED
    for level in range(0 if challenge == OTHER_LEVEL else len(learner.first_rows)):
        back = (max(rows, 0) << old.level) >> level
        learner.first_rows[level] = max(learner.decimator.count[level] - back, 0)
    learner.in_use, learner.tried_rows = 1 - learner.in_use, 0.0
    if challenge == NEWER_ROWS:  # its level stands until the others have rows enough to judge by
        learner.relearned, learner.tried_rows = learner.relearned + 1, 2 * new.fit.rows
        learner.suspect = False
    _start_afresh(learner)
    return MODEL_UNTRIED * (challenge == NEWER_ROWS or not told.validated)


@stage
def select_model(learner: Learner, told: Conditions, learning: bool, keeps_level: bool) -> int:
    """Work on the two models as far as the budget goes, and choose one; return the events."""
    decimator, scratch = learner.decimator, learner.scratch
    model, rival = in_use(learner), learner.models[1 - learner.in_use]
    if not learning:
        learner.challenge = IDLE
        return 0
    new_row = completes_row(decimator, model.level)
    budget = catch_up(model, decimator, told.asked, scratch, _BUDGET)
    if new_row and learner.challenge == IDLE:
        _start_challenge(learner, told, model, keeps_level)
    glance = told.shadow and not told.validated and decimator.samples % _GLANCE == 0
    if glance and learner.challenge == IDLE:
        _try_next_level(learner, told, model)
    if learner.challenge != IDLE and (new_row or not is_current(rival, decimator)):
        catch_up(rival, decimator, told.asked, scratch, max(budget, _BUDGET // 4))
        if is_current(rival, decimator):
            return _decide(learner, told, model, rival)
    return 0


@kernel
def _forget_rows(learner: Learner) -> None:
    """Drop all that has been recorded and fitted."""
    decimator, bench = learner.decimator, learner.scratch.bench
    empty_decimator(decimator)
    for level in range(len(decimator.count)):
        learner.first_rows[level] = 0
    clear(bench.size, len(bench.size))
    clear(bench.floor, len(bench.floor))
    clear(learner.sample, len(learner.sample))
    learner.challenge, learner.tried_rows, learner.scratch.quickness = IDLE, 0.0, 0.0
    begin(in_use(learner), decimator, 0, 0, False)
    _start_afresh(learner)


@kernel
def learner_reacts(learner: Learner, events: int) -> None:
    """Take in events."""
    if events & FALSE_START:
        _forget_rows(learner)
    if events & NEW_EPISODE:
        end_episode(learner.decimator)
    if events & BLOCK_ENDED:  # what was seen of the block counts no more
        learner.challenge = IDLE
        end_experiment(in_use(learner).experiment)
    if events & (OSCILLATION | MISFIT | NEW_TONE):
        learner.suspect = True
        if learner.challenge != NEWER_ROWS or events & NEW_TONE:
            _distrust(learner, learner.span if events & OSCILLATION else 2)
