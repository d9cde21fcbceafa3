"""An estimator that picks the model's order, and starts over when the plant changes."""

from dataclasses import asdict

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._files import State, restore, snapshot
from .._jit import Array, bind, buffer, filled
from ..estimation._nested import Nested
from ..estimation.recursive import measurement
from ._rivals import Learner, Rivals, learn, make_learner, new_progress
from .regressor import Regressor, lag_of_each

__all__ = ["OrderSelector"]

_SAVED = ("theta", "sensors", "progress")


class OrderSelector:
    """Fits every order up to the regressor's at once, and averages them by how well they do.

    It is the backend ``"select"`` of `Identifier`, and the one that `PCAC.auto` uses. It needs no
    prior and no forgetting factor. Inputs must be scaled so that their range is about -1 to 1;
    the outputs' units do not matter.

    Parameters
    ----------
    regressor : Regressor
        The layout of the highest order. It must have an offset.
    """

    def __init__(self, regressor: Regressor) -> None:
        layout = self._layout = _checks.instance("regressor", regressor, Regressor)
        if not layout.offset:
            raise ValueError("offset is False, but the 'select' backend fits one; set offset=True")
        n, p, order = layout.size - 1, layout.n_outputs, layout.order
        _checks.memory(f"order {order} with {n} regressors", 2 * n * (n + p), "lower the order")
        lag = lag_of_each(layout)[:n]
        nesting = np.argsort(lag, kind="stable")
        channel = np.r_[np.arange(layout.n_inputs), np.full(layout.n_disturbances, -1)]
        self._work = Rivals(
            (make_learner(n, p), make_learner(n, p)),
            buffer(p, n + 1),
            filled(nesting, np.int64),
            filled(np.cumsum(np.bincount(lag))[1:], np.int64),
            filled(layout.spread(-1, channel, -1)[nesting], np.int64),
            buffer(2, p),
            buffer(4, n + p),
            new_progress(),
        )
        self._phi, self._y = buffer(n + 1), buffer(p)
        self._learn_loaded = bind(learn, self._work, self._phi, self._y)

    @property
    def theta(self) -> Array:
        """The estimate, shape (regressors, p)."""
        return self._work.theta.T.copy()

    @property
    def order(self) -> int:
        """The likeliest order so far."""
        return int(np.searchsorted(self._work.cuts, self._incumbent.fit.counts["used"][0])) + 1

    @property
    def noise(self) -> Array:
        """The RMS of the one-step errors, shape (p,)."""
        return np.sqrt(self._incumbent.fit.variance)

    @property
    def relearned(self) -> int:
        """How often a model fitted to newer samples has replaced the one in use."""
        return int(self._work.progress["swaps"][0])

    @property
    def _incumbent(self) -> Learner:
        return self._work.learners[self._work.progress["incumbent"][0]]

    def update(self, phi: ArrayLike, y: ArrayLike) -> None:
        """Learn from consecutive rows `phi` (rows, regressors) and `y` (rows, p)."""
        for row, target in zip(*measurement(phi, y, len(self._phi), len(self._y)), strict=True):
            self._phi[:], self._y[:] = row, target
            self._learn_loaded()

    def _state(self) -> State:
        learners = [
            snapshot(learner, Learner._fields[1:]) | snapshot(learner.fit, Nested._fields)
            for learner in self._work.learners
        ]
        own = snapshot(self._work, _SAVED)
        return {"regressor": asdict(self._layout), "learners": learners, **own}

    def _restore(self, state: State) -> None:
        restore(self._work, _SAVED, state)
        for learner, saved in zip(self._work.learners, state["learners"], strict=True):
            restore(learner, Learner._fields[1:], saved)
            restore(learner.fit, Nested._fields, saved)

    @classmethod
    def _from_state(cls, state: State) -> "OrderSelector":
        selector = cls(Regressor(**state["regressor"]))
        selector._restore(state)
        return selector
