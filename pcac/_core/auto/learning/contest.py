"""When a challenger replaces the model in use: one of another level, or one of newer rows."""

import math

from ...._jit import Vector, kernel
from ...linalg import clip
from .candidate import Candidate, error
from .regression import sum_of_squares
from .response import Response, disagreement

FEWEST_ROWS = 10
_SURE = 0.15  # the relative error of a response that is good enough to control by
_USELESS = 1.0
_VANISHED = 0.1  # of an effect
_AGREE = 0.25  # and the relative difference within which two are the same
_CLEARLY = 0.7  # a doubt must shrink by this factor to count, so that levels do not flicker
_FEWEST_RISE_ROWS = 4  # a response that takes fewer is not resolved
_EVIDENCE = 12.0  # the lead in log likelihood that a fit to newer rows needs


@kernel
def _doubt(model: Candidate) -> float:
    """Return a model's doubt, raised if it has so few rows that choosing the lags flatters it."""
    return model.response.doubt * (1.0 + 2 * FEWEST_ROWS / model.fit.rows)


@kernel
def _averages_away(slow: Candidate, fast: Candidate) -> bool:
    """Tell whether the slower rows lose much of a motion that the faster model can predict."""
    for a in range(len(fast.fit.count)):
        motion = sum_of_squares(fast.fit, a) / fast.fit.rows
        if (
            motion > 10 * fast.fit.variance[a]
            and sum_of_squares(slow.fit, a) / slow.fit.rows < 0.7 * motion
        ):
            return fast.response.time < _FEWEST_RISE_ROWS << (slow.level - fast.level)
    return False


@kernel
def _slower_is_better(new: Candidate, old: Candidate, order: int, proven: bool) -> bool:
    ours, theirs = _doubt(new), _doubt(old)
    difference = disagreement(old.response, new.response, 1 << (new.level - old.level))
    cramped = old.response.time > order and ours < max(theirs, 2 * _SURE)
    surer = not proven and theirs > _SURE and ours < _CLEARLY * theirs
    misled = (
        not proven and ours < min(_SURE, 2 * theirs) and difference > 1.5 * _AGREE
    )  # by noise, or too soon
    return new.response.time >= _FEWEST_RISE_ROWS and (cramped or surer or misled)


@kernel
def _faster_will_do(new: Candidate, old: Candidate, order: int) -> bool:
    ours, theirs = _doubt(new), _doubt(old)
    if new.response.time > 0.8 * order:
        return False
    if old.response.time < _FEWEST_RISE_ROWS:
        return ours < max(2 * _SURE, theirs)
    difference = disagreement(new.response, old.response, 1 << (old.level - new.level))
    return difference < _AGREE + theirs and ours < max(_CLEARLY * _SURE, theirs)


@kernel
def suits_better(new: Candidate, old: Candidate, order: int, proven: bool) -> bool:
    """Prefer the fastest level that is sure of the response, and whose lags can span it."""
    ours, theirs = new.response, old.response
    if new.level > old.level and ours.known > 0 and not ours.doubt < _USELESS:
        return False
    if proven and new.level < old.level and theirs.time << (old.level - new.level) > order:
        return False  # whatever it has found, it is not the response that has been relied on
    slow, fast = new if new.level > old.level else old, old if new.level > old.level else new
    resolved = proven and new.level < old.level and theirs.time >= 2 * _FEWEST_RISE_ROWS
    if not resolved and _averages_away(slow, fast):
        return new.level < old.level
    if ours.known != theirs.known:
        return ours.known > theirs.known and (ours.doubt < 3 * _SURE or theirs.known == 0)
    if ours.known == 0:  # nothing has shown yet, so the plant is at least as slow as the wait
        return new.level > old.level and new.fit.rows >= 1.5 * FEWEST_ROWS
    if new.level > old.level:
        return _slower_is_better(new, old, order, proven)
    return _faster_will_do(new, old, order)


@kernel
def lead_on(new: Candidate, old: Candidate, window: Vector) -> float:
    """Return by how much better the new model predicts a window, as a log likelihood."""
    lead = 0.0
    for a in range(len(new.fit.count)):
        usual = 2 * new.fit.variance[a] + 1e-290
        ratio = (error(old, a, window) ** 2 + usual) / (error(new, a, window) ** 2 + usual)
        lead += clip(math.log(ratio), -_EVIDENCE / 4, _EVIDENCE / 4)
    return lead


@kernel
def _has_lost_an_input(new: Response, old: Response) -> bool:
    """Tell whether an input has no effect left. A failed actuator may well come back."""
    for j in range(len(old.value)):
        before = after = 0.0
        for a in range(len(old.reach)):
            for t in range(min(2 * int(old.rise[a]), old.value.shape[2])):
                before += (old.value[j, a, t] / old.reach[a]) ** 2
                after += (new.value[j, a, t] / old.reach[a]) ** 2
        if after < _VANISHED**2 * before:
            return True
    return False


@kernel
def predicts_better(new: Candidate, old: Candidate, lead: float) -> bool:
    """Tell whether a fit to newer rows is sure of itself, and has predicted better."""
    watched = new.fit.rows >= 1.5 * max(FEWEST_ROWS, old.response.time)  # past any inverse response
    return (
        watched
        and not _has_lost_an_input(new.response, old.response)
        and new.response.doubt <= 2 * _SURE
        and lead >= _EVIDENCE
    )


@kernel
def is_another_plant(new: Candidate, old: Candidate) -> bool:
    """Tell whether two responses differ by more than feedback makes up for."""
    return disagreement(old.response, new.response, 1) > 1.6 * _AGREE + new.response.doubt
