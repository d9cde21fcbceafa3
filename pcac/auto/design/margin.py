"""The margin: the least smoothing at which the loop's peak sensitivity is within its bound.

The smoothings are tried in turn, from none upward, and each is dropped at the first frequency that
breaks the bound. If none is left, either moves are made dearer, which lowers a peak at a resonance,
or else the bound is raised and they are tried again.
"""

import math

from ..._core.loop import Loop, add_observer, describe_loop, sensitivity
from ..._core.model import Model
from ..._core.observer import Observer, most_smoothing
from ..._core.planning.qp import QP, preparing_work
from ..._jit import Struct, kernel, stage

FREQUENCIES, SMOOTHINGS = 64, 80  # that are tried; the slowest observer takes 100 rows
_RESONANT = FREQUENCIES // 6  # a peak beyond this one is taken for a resonance
_SPACING = 1.06  # of the smoothings' time constants
_FASTEST, _QUICKER = 0.3, 10.0  # in `offset_rate`
_HOPELESS = 100.0  # a peak at which there is no margin left to look for
_DEARER, DEAREST = 4.0, 4096.0  # one step in the price of moves, and all of them
_STABLE, _BRISK = 0.98, 0.9  # smoothings: that a stable model allows, and that has room to spare
_LEAST_BUDGET = 200_000  # operations per plan


class Margin(Struct):
    """The search, which may take several plans."""

    loop: Loop
    price: float = 1.0  # on the weight of moves
    searching: bool = False
    bound: float = 1.0
    raised: bool = False  # whether the bound has been, in this search
    most: float = 0.0  # smoothing, for an unstable model
    trial: int = 0  # the smoothing that is being tried
    passed: int = 0  # frequencies at which it is within the bound
    frequency: int = 0  # the next
    least: float = math.inf  # of the sensitivities that have broken this bound


@kernel
def offset_rate(smoothing: float) -> float:
    """Return the rate at which the offset follows errors.

    An integrating plant, whose observer is slow, does best at the observer's own rate. Others
    reject a load sooner if the offset is the quicker of the two.
    """
    rate = 1.0 - smoothing
    return min(rate + _QUICKER * rate**2, _FASTEST)


@kernel
def _smoothing(trial: int) -> float:
    return 1.0 - _SPACING**-trial


@stage
def begin_search(margin: Margin, observer: Observer, model: Model, qp: QP, bound: float) -> None:
    """Start on the loop of a QP that has just been solved."""
    margin.searching = bound < math.inf
    if not margin.searching:
        observer.smoothing = 0.0
        return
    describe_loop(margin.loop, model, qp)
    margin.most = most_smoothing(observer, model)
    observer.smoothing = min(observer.smoothing, margin.most)
    margin.bound, margin.raised, margin.least = bound, False, math.inf
    margin.trial, margin.passed = 0, 0


@kernel
def _drop_trial(margin: Margin, found: float) -> None:
    margin.trial, margin.passed, margin.least = margin.trial + 1, 0, min(margin.least, found)
    if margin.trial < SMOOTHINGS and _smoothing(margin.trial) <= margin.most:
        return
    resonant = margin.most > _STABLE and margin.frequency > _RESONANT
    if resonant and not margin.raised and margin.price < DEAREST:
        margin.price, margin.searching = _DEARER * margin.price, False
    else:
        margin.bound = max(1.0 + _SPACING * (margin.bound - 1.0), margin.least)
        margin.raised, margin.searching = True, margin.bound < _HOPELESS
    margin.trial, margin.least = 0, math.inf


@stage
def search(margin: Margin, observer: Observer, model: Model, qp: QP) -> None:
    """Go on for about a fifth of a plan's work. At the end, give the observer its smoothing."""
    loop, size, written = margin.loop, len(margin.loop.unit), -1
    budget = max(_LEAST_BUDGET, preparing_work(qp, model, qp.form) / 5)
    while margin.searching and budget > 0:
        smoothing = _smoothing(margin.trial)
        if written != margin.trial:
            add_observer(loop, smoothing, offset_rate(smoothing))
            budget, written = budget - loop.terms**2 * size**3 / 8, margin.trial
        place = ((margin.frequency + 1) / FREQUENCIES) ** 2  # densest where processes peak
        found = sensitivity(loop, offset_rate(smoothing), place)
        budget -= 4 * size**2 * (loop.terms + 3 * size)
        if not found <= margin.bound:
            _drop_trial(margin, found)
            continue
        margin.passed, margin.frequency = margin.passed + 1, (margin.frequency + 1) % FREQUENCIES
        if margin.passed >= FREQUENCIES:
            observer.smoothing, margin.searching = smoothing, False
            if smoothing < _BRISK and not margin.raised:
                margin.price = max(margin.price / _DEARER, 1.0)
