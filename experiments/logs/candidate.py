"""A fitted model, with what is needed to compare it with others."""

from dataclasses import dataclass, field

import numpy as np

import pcac

from ..common.types import Array
from .least_squares import Regression, best_order
from .log import Log
from .search import Simulator
from .validation import longest_run, one_step_errors, rms, simulate

_AT_REST = 0.5  # of its spread in the whole log: an input that moves less is resting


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
    controller: bool = False  # whether the log shows nothing but a controller's law
    drift: bool = False  # whether a slow disturbance was fitted too
    may_not_integrate: bool = False  # by such a fit
    sign_in_doubt: bool = False
    band: tuple[float, float] | None = None  # excited, in cycles per sample, if that is narrow
    stride: int = 1  # between its lags
    rate_error: Array | None = None  # (p, m) the relative deviation of a path's slope
    rivals: list[pcac.ARMAModel] = field(default_factory=list)  # that the log does not rule out

    @property
    def reach(self) -> int:
        """The rows that either model looks back."""
        return max(self.model.order, self.trained.order)

    @property
    def is_simulator(self) -> bool:
        """Whether it was fitted to the simulation error."""
        return self.dead_time is not None


def least_squares(log: Log, order: int | None, feedthrough: bool, offset: bool) -> Choice:
    """Fit the one-step error, at that order or the best."""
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


def of_simulator(found: Simulator, like: Choice) -> Choice:
    """Return a fit to the simulation error, with what is known of the log from another."""
    parts = found.errors, found.gain_deviation, found.dead_time
    known = {"feedback": like.feedback, "notes": like.notes, "rate_error": found.rate_error}
    return Choice(found.model, found.trained, like.split, *parts, **known)  # type: ignore[arg-type]


def telling_spread(log: Log, u: Array, y: Array) -> Array:
    """Return the spread of some rows' outputs; the whole log's, if their inputs rest.

    While they move, a small spread is no excuse: the rest of the log may merely have drifted.
    """
    rests = (u.std(axis=0) <= _AT_REST * np.nanstd(log.u, axis=0)).all()
    return np.maximum(y.std(axis=0), np.nanstd(log.y, axis=0)) if rests else y.std(axis=0)


def misfit(log: Log, choice: Choice, first: int, end: int) -> float:
    """Return the trained model's simulation error in some rows, as a share of their spread."""
    if (rows := longest_run(log, choice.reach, max(first, choice.reach), end)) is None:
        return np.inf
    errors = simulate(log, choice.trained, rows, choice.is_simulator) - log.y[rows]
    spread = telling_spread(log, log.u[rows], log.y[rows]) + 1e-100
    return float(np.mean(rms(np.nan_to_num(errors, nan=np.inf)) / spread))
