"""Choosing between least squares and a fit to the simulation error."""

from dataclasses import dataclass, field, replace

import numpy as np

import pcac

from ..common.types import Array, Progress
from .dynamics import integrates, poles
from .excitation import one_sine, unseen_gain
from .feedback import explained_news, moves_with_readings, reacts_to, responds_at_once
from .least_squares import Regression, best_order
from .log import Log
from .search import Simulator, fit_simulator
from .validation import longest_run, one_step_errors, rms, simulate

_AS_GOOD = 1.02  # least squares is preferred if its error is within this factor
_AT_REST = 1.15  # held-out rows at rest tell two models apart only by more than this factor
_UNLIKELY = 0.01
_EXACT = 1e-5  # of an output's spread
_WHITE = 0.98  # a simulation that beats the best prediction leaves only sensor noise
_DRIFTS = 3.0  # an exact integrator may simulate this much worse, since loads add up in it
_MUCH = 4.0  # a response over its G_0; a plant that merely starts fast has far more to come
_MANY_PATHS, _NO_ROOM = 36, 1.1  # and a simulation's error over a prediction's
STAGES, READ, _PLAIN, _SEARCHED = 100, 5, 20, 95  # of the progress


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
    sine: bool = False  # whether the inputs have only one frequency each
    order_given: bool = False

    @property
    def reach(self) -> int:
        """The rows that either model looks back."""
        return max(self.model.order, self.trained.order)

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
    other = _least_squares(log, plain.model.order, False, offset)
    opposite = -np.sign(plain.model.G[0]) * other.model.dc_gain()
    return bool((opposite > 2 * other.gain_deviation).any())


def _summed(model: pcac.ARMAModel, inputs: int) -> pcac.ARMAModel:
    """Return the model of an output, from that of its changes and with its first inputs only."""
    F, G = np.convolve(np.r_[1, model.F.ravel()], [1, -1])[1:], model.G[..., :inputs]
    return pcac.ARMAModel(F, np.r_[G, 0 * G[:1]], model.offset)


def _integrating(log: Log, plain: Choice, offset: bool) -> Choice:
    """Put a pole that the log cannot tell from 1 at 1, by fitting the output's changes."""
    order, rows = plain.model.order, longest_run(log, plain.model.order, plain.split, len(log.y))
    if order < 2 or rows is None or log.y.shape[1] > 1 or not integrates(plain.model, len(log.y)):
        return plain
    changes, m = np.diff(log.y, axis=0, prepend=np.nan), log.u.shape[1]
    changes[log.jumps > 0] = np.nan
    options = order - 1, bool(plain.model.G[0].any()), offset
    found, notes = _least_squares(replace(log, y=changes), *options), plain.notes
    drift = rms(simulate(log, _summed(found.trained, m), rows) - log.y[rows])
    if not drift < _DRIFTS * rms(simulate(log, plain.trained, rows) - log.y[rows]):
        return plain
    # Dry friction acts as an input that follows the direction, and would pass for damping.
    direction = np.sign(np.roll(changes, 1, axis=0))
    dry = _least_squares(replace(log, u=np.c_[log.u, direction], y=changes), *options)
    if dry.model.dc_gain()[0, m] < 0 and rms(dry.errors) < rms(found.errors) / 2:
        found, notes = dry, [*notes, "there is dry friction, which the model leaves out"]
    model, trained = _summed(found.model, m), _summed(found.trained, m)
    return replace(plain, model=model, trained=trained, errors=found.errors, notes=notes)


def _of_simulator(found: Simulator, plain: Choice) -> Choice:
    parts = found.errors, found.gain_deviation, found.dead_time
    return Choice(found.model, found.trained, plain.split, *parts, 1.0, plain.feedback, plain.notes)


def _best(
    log: Log, order: int | None, feedthrough: bool, offset: bool, progress: Progress
) -> Choice:
    plain = _least_squares(log, order, feedthrough, offset)
    progress(_PLAIN, STAGES)
    if (sine := one_sine(log)) is not None:  # it shows two numbers, and nothing of any feedback
        found = None if order else fit_simulator(log, plain.split, False, offset, sine)
        return replace(_of_simulator(found, plain) if found else plain, sine=True)
    exact = (rms(plain.errors) <= _EXACT * np.nanstd(log.y, axis=0)).all()
    inverse = not exact and _is_inverse(log, plain, offset)
    suspect = inverse or (not exact and reacts_to(log, log.y))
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
        plain = _least_squares(log, None, False, offset)
        plain.notes.append("fitted without G_0, which would have fitted the controller")
    plain.feedback = feedback
    if order is not None or found is None or not _simulates_better(log, found, plain):
        return plain
    # Under feedback, loads bias a fit to the simulation error.
    if feedback and (rms(found.errors) > _WHITE * rms(plain.errors)).any():
        return plain
    return _of_simulator(found, plain)


def choose(
    log: Log, order: int | None, feedthrough: bool, offset: bool, progress: Progress
) -> Choice:
    """Fit least squares of the given order, or else the model that validates best."""
    choice = _best(log, order, feedthrough, offset, progress)
    if order is None and not choice.is_simulator:
        # Under feedback, a high order may model the set point's sine waves in place of the plant.
        if any(pole.imag and abs(pole) > 1 - 2 / len(log.y) for pole in poles(choice.model)):
            low = replace(_least_squares(log, 2, False, offset), feedback=choice.feedback)
            choice = low if integrates(low.model, len(log.y)) else choice
        choice = _integrating(log, choice, offset)
    deviation = np.maximum(choice.gain_deviation, unseen_gain(log, choice.model, choice.errors))
    return replace(choice, gain_deviation=deviation, order_given=order is not None)
