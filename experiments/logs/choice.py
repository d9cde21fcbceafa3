"""Choosing between least squares and a fit to the simulation error."""

from dataclasses import dataclass, field

import numpy as np

import pcac

from .._types import Array
from ..loop import Progress
from .feedback import explained_news, reacts_to, responds_at_once
from .least_squares import Regression, best_order
from .log import Log
from .search import Simulator, fit_simulator
from .validation import longest_run, one_step_errors, rms, simulate

_AS_GOOD = 1.02  # least squares is preferred if its error is within this factor
_AT_REST = 1.15  # held-out rows at rest tell two models apart only by more than this factor
_UNLIKELY = 0.01
_EXACT = 1e-5  # of an output's spread
_WHITE = 0.98  # a simulation that beats the best prediction leaves only sensor noise
STAGES = 4


@dataclass
class Choice:
    """A model of all rows, and one like it that has not seen those from `split` on."""

    model: pcac.ARMAModel
    trained: pcac.ARMAModel
    split: int
    errors: Array  # (rows, p) those that the fit has made small
    gain_deviation: Array  # (p, m)
    dead_time: Array | None = None  # (p, m) in samples, if it was fitted as such
    excitation: float = 1.0
    feedback: bool = False
    notes: list[str] = field(default_factory=list)

    @property
    def is_simulator(self) -> bool:
        """Whether it was fitted to the simulation error."""
        return self.dead_time is not None


def _least_squares(log: Log, order: int | None, feedthrough: bool, offset: bool) -> Choice:
    order = best_order(log, feedthrough, offset) if order is None else order
    regression = Regression(log, order, feedthrough, offset)
    theta = regression.solve(np.vstack(regression.triangles), order)
    model = regression.model(theta)
    trained = regression.model(regression.solve(regression.triangles[0], order))
    with np.errstate(all="ignore"):
        deviation = regression.gain_deviation(theta)
    errors = one_step_errors(log, model)
    return Choice(
        model, trained, regression.split, errors, deviation, None, regression.excitation()
    )


def _simulates_better(log: Log, found: Simulator, plain: Choice) -> bool:
    """Compare the two on the held-out rows and, as those may be at rest, on the others."""
    order, ratios = max(found.model.order, plain.model.order), []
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


def _is_inverse(log: Log, plain: Choice, offset: bool) -> bool:
    """Tell whether G_0 is a controller's inverse.

    It is then the whole response, yet the input follows the outputs' past, or without G_0 there is
    a clear gain of the other sign.
    """
    if not responds_at_once(plain.model):
        return False
    if explained_news(log, log.y, 1)[1] < _UNLIKELY:
        return True
    other = _least_squares(log, plain.model.order, False, offset)
    opposite = -np.sign(plain.model.G[0]) * other.model.dc_gain()
    return bool((opposite > 2 * other.gain_deviation).any())


def choose(
    log: Log, order: int | None, feedthrough: bool, offset: bool, progress: Progress
) -> Choice:
    """Fit least squares of the given order, or else the model that validates best."""
    plain = _least_squares(log, order, feedthrough, offset)
    progress(2, STAGES)
    exact = (rms(plain.errors) <= _EXACT * np.nanstd(log.y, axis=0)).all()
    inverse = not exact and _is_inverse(log, plain, offset)
    suspect = inverse or (not exact and reacts_to(log, log.y))
    if exact or (order is not None and not suspect):
        return plain
    found = fit_simulator(log, plain.split, feedthrough and not suspect, offset)
    progress(3, STAGES)
    # An input that merely repeats can be foretold from the outputs, but not from their noise.
    feedback = inverse or (suspect and (found is None or reacts_to(log, found.errors)))
    if order is None and feedback and feedthrough:
        plain = _least_squares(log, None, False, offset)
        plain.notes.append("fitted without G_0, which would have fitted the controller")
    plain.feedback = feedback
    if order is not None or found is None or not _simulates_better(log, found, plain):
        return plain
    # Under feedback, loads bias a fit to the simulation error.
    if feedback and (rms(found.errors) > _WHITE * rms(plain.errors)).any():
        return plain
    parts = found.errors, found.gain_deviation, found.dead_time
    return Choice(found.model, found.trained, plain.split, *parts, 1.0, feedback, plain.notes)
