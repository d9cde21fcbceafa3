"""Putting a pole that a log cannot tell from 1 at 1."""

from dataclasses import replace

import numpy as np

import pcac

from .candidate import Choice, least_squares
from .dynamics import integrates
from .log import Log
from .validation import longest_run, rms, simulate

_DRIFTS = 3.0  # an exact integrator may simulate this much worse, since loads add up in it


def _summed(model: pcac.ARMAModel, inputs: int) -> pcac.ARMAModel:
    """Return the model of an output, from that of its changes and with its first inputs only."""
    F, G = np.convolve(np.r_[1, model.F.ravel()], [1, -1])[1:], model.G[..., :inputs]
    return pcac.ARMAModel(F, np.r_[G, 0 * G[:1]], model.offset)


def integrating(log: Log, plain: Choice, offset: bool) -> Choice:
    """Return the fit to the output's changes, if the plain one integrates."""
    order, rows = plain.model.order, longest_run(log, plain.model.order, plain.split, len(log.y))
    if order < 2 or rows is None or log.y.shape[1] > 1 or not integrates(plain.model, len(log.y)):
        return plain
    changes, m = np.diff(log.y, axis=0, prepend=np.nan), log.u.shape[1]
    changes[log.jumps > 0] = np.nan
    options = order - 1, bool(plain.model.G[0].any()), offset
    found, notes = least_squares(replace(log, y=changes), *options), plain.notes
    rate_error = found.gain_deviation / (np.abs(found.model.dc_gain()) + 1e-300)
    plain = replace(plain, rate_error=rate_error)
    drift = rms(simulate(log, _summed(found.trained, m), rows) - log.y[rows])
    if not drift < _DRIFTS * rms(simulate(log, plain.trained, rows) - log.y[rows]):
        return plain
    # Dry friction acts as an input that follows the direction, and would pass for damping.
    direction = np.sign(np.roll(changes, 1, axis=0))
    dry = least_squares(replace(log, u=np.c_[log.u, direction], y=changes), *options)
    if dry.model.dc_gain()[0, m] < 0 and rms(dry.errors) < rms(found.errors) / 2:
        found, notes = dry, [*notes, "there is dry friction, which the model leaves out"]
    model, trained = _summed(found.model, m), _summed(found.trained, m)
    return replace(plain, model=model, trained=trained, errors=found.errors, notes=notes)
