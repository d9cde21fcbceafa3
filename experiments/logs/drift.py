"""A slow disturbance beside the plant, such as the weather in a step test of a room.

A model without one explains the drift by the inputs, with a slow pole that the plant does not have.
"""

from dataclasses import replace

import numpy as np

from ..common.types import Array
from .candidate import Choice, of_simulator
from .dynamics import final_slopes, poles
from .log import Log
from .search import colour, fit_simulator
from .validation import longest_run, rms, simulate

_SLOW = 0.5  # the correlation of an error with the next
_MATTERS, _EXACT = 2e-3, 1e-4  # errors of a simulation and of a prediction, over the spread
_CLEAR, _SIGNED, _DIFFERS = (
    0.3,
    0.5,
    0.15,
)  # two deviations and a difference, as shares of a gain or a slope
_WELL, _BRIEF = 0.5, 50  # an error, of the spread; and time constants in a log
_ROUGHER = 3.0  # times the errors of the other fit: no drift was hidden in that
_MOST_PATHS = 9  # beyond which a second search takes too long
_NOTE = "an output drifts by itself; that was fitted too, and is no part of the model"


def _effects(log: Log, choice: Choice) -> tuple[Array, Array]:
    """Return each path's gain, or where it integrates what its slope adds up to; and which do."""
    slopes = final_slopes(choice.model, len(log.y))
    effects = np.where(np.isnan(slopes), choice.model.dc_gain(), slopes * len(log.y))
    return effects * np.nanstd(log.u, axis=0), ~np.isnan(slopes)


def _unseen_error(log: Log, choice: Choice) -> float:
    if (rows := longest_run(log, choice.reach, choice.split, len(log.y))) is None:
        return np.inf
    errors = simulate(log, choice.trained, rows, choice.is_simulator) - log.y[rows]
    return float(np.mean(rms(errors) / (log.y[rows].std(axis=0) + 1e-100)))


def with_drift(log: Log, choice: Choice, feedthrough: bool, offset: bool) -> Choice:
    """Return a fit with a drift, if that changes what the inputs are seen to do."""
    count, rows = len(log.y), longest_run(log, choice.reach, choice.reach + 2, len(log.y))
    if rows is None or not offset or choice.model.G[0].size > _MOST_PATHS:
        return choice
    errors = (log.y[rows] - simulate(log, choice.model, rows, choice.is_simulator)).clip(
        -1e99, 1e99
    )
    (theirs, ramped), spread = _effects(log, choice), np.nanstd(log.y, axis=0)
    slow = np.array([colour(own - own.mean()) for own in errors.T]) > _SLOW
    absorbed = (1 - np.abs(poles(choice.model)).max(initial=0)) * count < _BRIEF
    noisy = (errors.std(axis=0) > _MATTERS * spread) & (rms(choice.errors) > _EXACT * spread)
    if not ((slow | absorbed) & noisy).any():
        return choice
    if (found := fit_simulator(log, choice.split, feedthrough, offset, drift=True)) is None:
        return choice
    if (rms(found.errors) > _ROUGHER * rms(choice.errors)).any():
        return choice
    other = replace(of_simulator(found, choice), drift=True, notes=[*choice.notes, _NOTE])
    ours, ramps = _effects(log, other)
    main = np.arange(len(ours)), np.abs(ours).argmax(axis=1)  # each output's strongest path
    error = np.where(ramps, found.rate_error, found.gain_deviation / np.abs(other.model.dc_gain()))
    unseen, before = _unseen_error(log, other), _unseen_error(log, choice)
    differs = (np.abs(ours - theirs) > np.maximum(_DIFFERS, error) * np.abs(ours))[main]
    # A slow lag that adds to a response is common. One that takes it back is seldom the plant's.
    differs &= (unseen < before) | (theirs * ours < ours**2)[main]
    refuted = ((ours * theirs < 0) | (ramped & ~ramps))[main]
    validated = before < min(unseen, _WELL)
    worst = error[main].max()
    if (differs.any() and worst < _CLEAR and not validated) or (refuted.all() and worst < _SIGNED):
        return other
    doubts = (ramped & ~ramps)[main].all(), (ours * theirs < 0)[main].all()
    return replace(
        choice, rivals=[other.model], may_not_integrate=doubts[0], sign_in_doubt=doubts[1]
    )
