"""Choosing among the ways to fit a log."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..common.types import Progress
from .band import excited_band, fits_in_band
from .candidate import Choice, least_squares, misfit, of_simulator
from .drift import with_drift
from .dynamics import frequency_responses, integrates, poles
from .excitation import one_sine, unseen_gain
from .feedback import (
    explained_news,
    is_controller,
    moves_with_readings,
    reacts_to,
    responds_at_once,
)
from .integrator import integrating
from .log import Log
from .search import Simulator, fit_simulator
from .validation import longest_run, one_step_errors, rms, simulate

_AS_GOOD = 1.02  # least squares is preferred if its error is within this factor
_AT_REST = 1.15  # held-out rows at rest tell two models apart only by more than this factor
_UNLIKELY = 0.01
_EXACT = 1e-5  # of an output's spread
_WHITE = 0.98  # a simulation that beats the best prediction leaves only sensor noise
_FAR_WORSE, _WELL, _PERFECT = 1.2, 0.5, 0.03  # a factor; and errors, of an output's spread
_PLAIN_ORDERS = 1, 2, 4, 8
_MUCH = 4.0  # a response over its G_0; a plant that merely starts fast has far more to come
_MANY_PATHS, _NO_ROOM = 36, 1.1  # and a simulation's error over a prediction's
STAGES, READ, _PLAIN, _SEARCHED = 100, 5, 20, 95  # of the progress


def _simulates_better(log: Log, found: Simulator, plain: Choice) -> bool:
    """Compare the two on the held-out rows and, as those may be at rest, on the others."""
    order, ratios = max(found.model.order, found.trained.order, plain.model.order), []
    for first, end in ((plain.split, len(log.y)), (order + plain.split // 50, plain.split)):
        if (rows := longest_run(log, order, first, end)) is None:
            return False
        ours = rms(simulate(log, found.trained, rows, smoothed=True) - log.y[rows])
        theirs = rms(np.nan_to_num(simulate(log, plain.trained, rows) - log.y[rows], nan=np.inf))
        with np.errstate(all="ignore"):
            ratios.append(ours / theirs)
    unseen, seen = ratios
    if not np.nan_to_num(np.diff(log.u[plain.split :], axis=0)).any():
        return bool(unseen.max() < _AT_REST and (unseen * seen).mean() * _AS_GOOD < 1)
    return bool(unseen.max() < _AS_GOOD and unseen.mean() * _AS_GOOD < 1)


def _leaves_no_room(log: Log, plain: Choice) -> bool:
    """Tell whether it simulates about as well as it predicts, which no other model can beat."""
    if (rows := longest_run(log, plain.reach, plain.split, len(log.y))) is None:
        return False
    errors = np.nan_to_num(simulate(log, plain.trained, rows) - log.y[rows], nan=np.inf)
    return bool((rms(errors) < _NO_ROOM * rms(one_step_errors(log, plain.trained)[rows])).all())


def _opposes(direct: Choice, other: Choice) -> bool:
    """Tell whether G_0 has the other sign than a clear gain without it, as feedback has."""
    opposite = -np.sign(direct.model.G[0]) * other.model.dc_gain()
    return bool((opposite > 2 * other.gain_deviation).any())


def _is_inverse(log: Log, plain: Choice, offset: bool) -> bool:
    """Tell whether G_0 is a controller's inverse.

    It is then the whole response, or much of that and of the input's news. Yet the input follows
    the outputs' past, or without G_0 there is a clear gain of the other sign.
    """
    mostly = responds_at_once(plain.model, _MUCH) and moves_with_readings(log)
    if not (responds_at_once(plain.model) or mostly):
        return False
    if explained_news(log, log.y, 1)[1] < _UNLIKELY:
        return True
    return _opposes(plain, least_squares(log, plain.model.order, False, offset))


def _best(
    log: Log, order: int | None, feedthrough: bool, offset: bool, progress: Progress
) -> Choice:
    plain = least_squares(log, order, feedthrough, offset)
    progress(_PLAIN, STAGES)
    if (sine := one_sine(log)) is not None:  # it shows two numbers, and nothing of any feedback
        found = None if order else fit_simulator(log, plain.split, False, offset, sine)
        return replace(of_simulator(found, plain) if found else plain, sine=True)
    exact = (rms(plain.errors) <= _EXACT * np.nanstd(log.y, axis=0)).all()
    inverse = not exact and _is_inverse(log, plain, offset)
    suspect = inverse or (not exact and reacts_to(log, log.y))
    plain.controller = controller = is_controller(log, plain.model)
    if exact or (order is not None and not suspect):
        return plain
    if not suspect and plain.model.G[0].size > _MANY_PATHS and _leaves_no_room(log, plain):
        return plain

    def advance(done: int, total: int) -> None:
        progress(_PLAIN + (_SEARCHED - _PLAIN) * done // total, STAGES)

    found = fit_simulator(log, plain.split, feedthrough and not suspect, offset, None, advance)
    # An input that merely repeats can be foretold from the outputs, but not from their noise.
    feedback = inverse or (suspect and (found is None or reacts_to(log, found.errors)))
    if order is None and feedback and feedthrough:
        plain = replace(least_squares(log, None, False, offset), controller=controller)
        plain.notes.append("fitted without G_0, which would have fitted the controller")
    plain.feedback = feedback
    if order is not None or found is None or not _simulates_better(log, found, plain):
        return plain
    # Under feedback, loads bias a fit to the simulation error.
    if feedback and (rms(found.errors) > _WHITE * rms(plain.errors)).any():
        return plain
    return of_simulator(found, plain)


def _resonates(rival: Choice) -> bool:
    """Tell whether a response rises far above its G_0, as no controller's inverse does."""
    sizes = np.abs(frequency_responses(rival.model, np.linspace(0, 0.5 / rival.stride, 500)))
    return bool(sizes.max() > _MUCH * np.abs(rival.model.G[0]).max())


def _plain_rivals(log: Log, choice: Choice, feedthrough: bool, offset: bool) -> Iterator[Choice]:
    """Yield least squares of low orders; with G_0, unless that is a controller's."""
    for order in _PLAIN_ORDERS:
        if np.sum(log.history >= order) < 8 * order * (log.u.shape[1] + log.y.shape[1]):
            return
        rival = least_squares(log, order, feedthrough, offset)
        if choice.feedback and feedthrough:
            without = least_squares(log, choice.model.order, False, offset)
            if choice.controller or (moves_with_readings(log) and _opposes(rival, without)):
                rival = least_squares(log, order, False, offset)
        yield rival


def _or_far_better(log: Log, choice: Choice, feedthrough: bool, offset: bool) -> Choice:
    """Return a plain model, or one of the excited band, if that simulates well and far better."""
    unseen, seen = (choice.split, len(log.y)), (choice.split // 50, choice.split)
    least = misfit(log, choice, *unseen)
    if least < (_WELL if choice.model.G[0].size > _MANY_PATHS else _PERFECT):
        return choice
    rivals = [*_plain_rivals(log, choice, feedthrough, offset)]
    slow = least > _WELL and not choice.controller and choice.model.G[0].size <= _MANY_PATHS
    if choice.band or slow:
        found = fits_in_band(log, choice.band, feedthrough and not choice.controller, offset)
        rivals += [x for x in found if choice.band or not choice.feedback or _resonates(x)]
    best, bar, before = choice, min(least / _FAR_WORSE, _WELL), misfit(log, choice, *seen)
    for rival in rivals:
        error, stable = misfit(log, rival, *unseen), np.abs(poles(rival.model)).max(initial=0) < 1
        if error < bar and stable and misfit(log, rival, *seen) < _AT_REST * before:
            notes = choice.notes if not rival.model.G[0].any() else []
            best = replace(rival, band=rival.band or choice.band, notes=notes + rival.notes)
            best.feedback, best.controller = choice.feedback, choice.controller
            bar = error / _AS_GOOD
    return best


def choose(
    log: Log, order: int | None, feedthrough: bool, offset: bool, progress: Progress
) -> Choice:
    """Fit least squares of the given order, or else the model that validates best."""
    choice = _best(log, order, feedthrough, offset, progress)
    if order is None and not choice.is_simulator:
        # Under feedback, a high order may model the set point's sine waves in place of the plant.
        if any(pole.imag and abs(pole) > 1 - 2 / len(log.y) for pole in poles(choice.model)):
            low = replace(least_squares(log, 2, False, offset), feedback=choice.feedback)
            choice = low if integrates(low.model, len(log.y)) else choice
        choice = integrating(log, choice, offset)
    choice.band = None if choice.sine else excited_band(log)
    if order is None and not choice.sine:
        if not (choice.feedback or choice.band):
            choice = with_drift(log, choice, feedthrough, offset)
        if not choice.drift:
            choice = _or_far_better(log, choice, feedthrough, offset)
    deviation = np.maximum(choice.gain_deviation, unseen_gain(log, choice.model, choice.errors))
    return replace(choice, gain_deviation=deviation, order_given=order is not None)
