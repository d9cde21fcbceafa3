"""When a challenger replaces the model in use.

OTHER_LEVEL  It has the same rows at another stride. The fastest stride wins that is sure of the
             response, and whose lags can span it.
LATER_START  It leaves out the first rows, in which the plant may have been moving by itself. That
             makes a response look weaker than it is, so it wins if it finds a stronger one.
NEWER_ROWS   It has only the rows since the model failed, and wins if it has predicted better.
"""

import math

from ..._core.linalg import clip
from ..._jit import kernel
from .candidate import Candidate, Scratch, error
from .conditions import BLOCKED, RESPONSE, Conditions
from .regression import is_closed_loop, selection_bias, sum_of_squares
from .response import Response, disagreement

# A fit may leave out the first rows. Without that, a level that is falling at the start is
# overfilled.
IDLE, OTHER_LEVEL, NEWER_ROWS, LATER_START = range(4)
FEWEST_ROWS = 10  # before a fit's errors say anything of its noise
SURE = 0.15  # the relative error of a response that is good enough to control by
_AGREE = 0.25  # and the relative difference within which two are the same
_CLEARLY = 0.7  # one size is clearly less than another at this share of it
VERY_SURE = _CLEARLY * SURE  # what it takes to replace a model that is doing its job
# A response must take four rows. Without that, watching a thermostat gives a sure and wrong model.
_FEWEST_RISE_ROWS = 4  # a response that takes fewer is not resolved
_SPANNED = 0.8  # of the lags: a shorter stride needs some to spare, or it would soon be left again
_AMPLY = 1.5  # times the rows that a fit needs, which takes it past any inverse response
EVIDENCE = 12.0  # the CUSUM in log likelihood that another model needs
_PER_ROW = EVIDENCE / 4  # the most that one row gives, so that no spike decides
_PREDICTED = 10.0  # a motion's variance over that of its errors


@kernel
def _averages_away(slow: Candidate, fast: Candidate) -> bool:
    """Tell whether the slower rows lose much of a motion that the faster model can predict."""
    for a in range(len(fast.fit.count)):
        motion = sum_of_squares(fast.fit, a) / fast.fit.rows
        kept = sum_of_squares(slow.fit, a) / slow.fit.rows
        if motion > _PREDICTED * fast.fit.variance[a] and kept < _CLEARLY * motion:
            return fast.response.time < _FEWEST_RISE_ROWS << (slow.level - fast.level)
    return False


@kernel
def _turns_round(slow: Response, fast: Response) -> bool:
    """Tell whether a response surely ends the other way from all that the faster rows can see.

    It must also end further out. Slow rows of a closed loop have the wrong sign too, but less gain.

    A slower stride wins if it shows the response to turn round. Without that, a plant with an
    inverse response that is sampled fast gets the wrong sign.
    """
    m, p, horizon = slow.value.shape
    for a in range(p):
        along = last = error = 0.0
        for j in range(m):
            end = slow.value[j, a, horizon - 1]
            last, error = last + end**2, error + slow.deviation[j, a, horizon - 1] ** 2
            for t in range(horizon):
                along += end * fast.value[j, a, t]
        least = _CLEARLY * max(slow.reach[a], fast.reach[a])
        sure = error < (2 * SURE) ** 2 * last and last > least**2
        if sure and along < 0 and slow.rise[a] > 0 and fast.rise[a] > 0:
            return True
    return False


@kernel
def suits_better(new: Candidate, old: Candidate, order: int, told: Conditions) -> bool:
    """Tell whether the challenger's stride suits the plant better than the one in use.

    Another stride also wins over an unvalidated model if it is clearly surer, but never with a
    relative error of 1. Without that, a smooth test in open loop never gives a model that is ready,
    and the loop beside a slow analyser is loose. Being surer does not count under a fallback.
    Without that, a pendulum beside a PID hunts nearly twice as often, and a reactor is lost more
    often.
    """
    ours, theirs, slower = new.response, old.response, new.level > old.level
    slow, fast = new if slower else old, old if slower else new
    if slower and ours.known > 0 and not ours.relative_error < 1.0:
        return False  # its error is as large as its response
    if told.validated and not slower and theirs.time << (old.level - new.level) > order:
        return False  # whatever it has found, it is not the response that has been relied on
    if not told.validated and _turns_round(slow.response, fast.response):
        return slower
    if _averages_away(slow, fast):  # as it would a vibration
        return not slower
    if ours.known != theirs.known:
        return ours.known > theirs.known
    if ours.known == 0:  # nothing has shown yet, so the plant is at least as slow as the wait
        return slower and new.fit.rows >= _AMPLY * FEWEST_ROWS
    relative_error, old_error = (
        ours.relative_error * selection_bias(new.fit),
        theirs.relative_error * selection_bias(old.fit),
    )
    if slower:
        cramped = theirs.time > order and relative_error < max(old_error, 2 * SURE)
        cramped &= old_error > SURE or new.fit.rows >= 2 * FEWEST_ROWS  # or one load would spoil it
        surer = not told.validated and old_error > SURE and relative_error < _CLEARLY * old_error
        # A plant that the fallback keeps steady may be unstable, and need the shorter stride.
        surer &= not (told.known_excitation and is_closed_loop(old.fit))
        return (cramped or surer) and ours.time >= _FEWEST_RISE_ROWS
    if ours.time > _SPANNED * order:
        return False
    if theirs.time < _FEWEST_RISE_ROWS:  # then there is no shape to agree with
        return relative_error < max(2 * SURE, old_error)
    agrees = disagreement(ours, theirs, 1 << (old.level - new.level)) < _AGREE + old_error
    return agrees and relative_error < max(VERY_SURE, old_error)


@kernel
def _is_stronger(new: Response, old: Response) -> bool:
    stronger = True
    for a in range(len(old.reach)):
        stronger &= new.reach[a] > (1.0 + SURE) * old.reach[a]
    return stronger


@kernel
def _could_be_blocked(new: Response, old: Response) -> bool:
    """Tell whether some input has clearly less of its effect, and none has more or the opposite."""
    m, p, horizon = old.value.shape
    weaker = False
    for j in range(m):
        before = after = along = 0.0
        for a in range(p):
            for t in range(horizon if old.rise[a] > 0 else 0):
                was, now = old.value[j, a, t] / old.reach[a], new.value[j, a, t] / old.reach[a]
                before, after, along = before + was**2, after + now**2, along + was * now
        if along < -SURE * before or _CLEARLY**2 * after > before:
            return False
        weaker |= after < _CLEARLY**2 * before
    return weaker


@kernel
def log_ratio(ours: float, theirs: float, variance: float) -> float:
    """Return by how much one error is better than another, as a log likelihood."""
    usual = 2 * variance + 1e-290
    return clip(math.log((theirs**2 + usual) / (ours**2 + usual)), -_PER_ROW, _PER_ROW)


@kernel
def log_ratio_on(new: Candidate, scratch: Scratch) -> float:
    """Return by how much better a challenger predicts a window than the model in use."""
    cusum = 0.0
    for a in range(len(new.fit.count)):
        cusum += log_ratio(error(new, a, scratch.window), scratch.errors[a], new.fit.variance[a])
    return cusum


@kernel
def started_better(new: Candidate, old: Candidate) -> bool:
    """Tell whether a challenger that leaves out the first rows wins."""
    error = new.response.relative_error
    sure = error <= 2 * SURE and new.fit.rows >= 2 * old.response.time
    closer = error < 1.0  # or the rows left out have plainly spoilt the fit
    for a in range(len(new.fit.variance)):
        closer &= new.fit.variance[a] < _CLEARLY * old.fit.variance[a]
    return (sure or closer) and _is_stronger(new.response, old.response)


@kernel
def predicts_better(
    new: Candidate, old: Candidate, told: Conditions, suspect: bool, cusum: float
) -> bool:
    """Tell whether a challenger on the newer rows wins. The old model may be `suspect`.

    It waits for more rows unless an input is stuck, and a small difference only mends the old
    model. Without that, more nonlinear plants hunt.
    """
    if told.upset != RESPONSE and not suspect:
        # A blocked or capped plant looks weaker, and its release like anything. Wait for the end.
        released = told.upset == BLOCKED and not told.failing
        if released or _could_be_blocked(new.response, old.response):
            return False
    rows, most = _AMPLY * max(FEWEST_ROWS, old.response.time), 2 * SURE
    if not told.failing:  # a fit to few rows can be sure and wrong, so wait if there is time
        rows = max(rows, 2 * new.span)
        most = VERY_SURE * clip(new.fit.rows / rows, 1.0, 2.0)
    return new.fit.rows >= rows and new.response.relative_error <= most and cusum >= EVIDENCE


@kernel
def is_another_plant(new: Candidate, old: Candidate) -> bool:
    """Tell whether two responses differ by more than the newer one's own size."""
    return disagreement(old.response, new.response, 1) > 1.0 + new.response.relative_error
