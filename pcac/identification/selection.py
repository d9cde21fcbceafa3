"""An estimator that picks the model's order, and starts over when the plant changes."""

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from .._core.estimation.estimator import Fit
from .._core.estimation.nested import Nested
from .._core.estimation.rivals import Rival, Rivals, update_rivals
from .._jit import Array, bind, buffer, filled
from .._stored import Entry, Stored, store
from ..estimation.recursive import measurement
from ..files import State
from .regressor import Regressor

__all__ = ["OrderSelector"]

_FIT = {
    "information_root": Entry("factor"),
    "residual_squares": Entry("residual", 0),
    "largest": Entry("size", 0),
    "ridge": Entry("ridge", 0),
    "theta": Entry("theta"),
    "variance": Entry("variance", 0),
    "least_variance": Entry("floor", 0),
    "rows": Entry("rows"),
}
_LEARNER = {
    "mean": Entry("mean"),
    "last_error": Entry("error"),
    "recent_squares": Entry("recent", 0),
    "age": Entry("age"),
    "excess": Entry("excess", 1),
}
_RIVALS = {
    "last_output": Entry("last"),
    "resolution": Entry("resolution", 0),
    "in_use": Entry("incumbent", 0, 1),
    "trial_left": Entry("trial"),
    "evidence": Entry("evidence", 0),
    "surprise": Entry("surprise", 0),
    "relearned": Entry("swaps"),
    "samples": Entry("samples"),
    "samples_at_rest": Entry("quiet"),
}


def _make_learner(n: int, p: int, order: int) -> Rival:
    fit = Nested(
        factor=buffer(n, n + p),
        residual=buffer(p),
        size=buffer(n + p),
        ridge=buffer(n),
        theta=buffer(p, n),
        variance=buffer(p),
        floor=buffer(p),
        weights=buffer(order),
        variances=buffer(order),
    )
    return Rival(fit=fit, mean=buffer(n + p), error=buffer(p), recent=buffer(p))


def store_rivals(rivals: Rivals) -> State:
    """Return a copy of what the rivals have learnt."""
    fits = [
        store(one, _LEARNER) | store(one.fit, _FIT) | {"regressors_used": one.fit.used}
        for one in rivals.learners
    ]
    return {"fits": fits} | store(rivals, _RIVALS)


def restore_rivals(rivals: Rivals, stored: Stored) -> None:
    """Undo `store_rivals`."""
    stored.restore(rivals, _RIVALS)
    for learner, table in zip(rivals.learners, stored.tables("fits", 2), strict=True):
        table.restore(learner, _LEARNER)
        table.restore(learner.fit, _FIT)
        learner.fit.used = table.count("regressors_used", len(rivals.nesting))


class OrderSelector:
    """Fits every order up to the regressor's at once, and averages them by how well they do.

    It is the backend ``"select"`` of `Identifier`. It needs no
    prior and no forgetting factor. Inputs must be scaled so that their range is about -1 to 1;
    the outputs' units do not matter.

    Parameters
    ----------
    regressor : Regressor
        The layout of the highest order. It must have an offset.
    """

    def __init__(self, regressor: Regressor) -> None:
        layout = checks.instance("regressor", regressor, Regressor)
        if not layout.offset:
            raise ValueError("offset is False, but the 'select' backend fits one; set offset=True")
        n, p, order = layout.size - 1, layout.n_outputs, layout.order
        checks.memory(f"order {order} with {n} regressors", 2 * n * (n + p), "lower the order")
        constant = layout.linear.size - 1
        places = np.delete(np.arange(n + 1), constant)
        lag = layout.lags[places]
        nesting = places[np.argsort(lag, kind="stable")]
        channel = np.r_[np.arange(layout.n_inputs), np.full(layout.n_disturbances, -1)]
        inputs = np.r_[layout.spread(-1, channel, -1), np.full(n - constant, -1)]
        self._work = Rivals(
            learners=(_make_learner(n, p, order), _make_learner(n, p, order)),
            nesting=filled(nesting, np.int64),
            constant=constant,
            cuts=filled(np.cumsum(np.bincount(lag))[1:], np.int64),
            inputs=filled(inputs[nesting], np.int64),
            last=buffer(p),
            resolution=buffer(p),
            sample=buffer(n + p),
            row=buffer(n + p),
            pick=buffer(n),
        )
        self.core = Fit(theta=buffer(p, n + 1), rivals=self._work)
        self._update_row = bind(update_rivals, self._work)

    def __repr__(self) -> str:
        return f"<OrderSelector: theta {' x '.join(map(str, self.theta.shape))}>"

    @property
    def theta(self) -> Array:
        """The estimate, shape (regressors, p)."""
        return self.core.theta.T.copy()

    @property
    def order(self) -> int:
        """The likeliest order so far."""
        return int(np.searchsorted(self._work.cuts, self._incumbent.fit.used)) + 1

    @property
    def noise(self) -> Array:
        """The RMS of the one-step errors, shape (p,)."""
        return np.sqrt(self._incumbent.fit.variance)

    @property
    def relearned(self) -> int:
        """How often a model fitted to newer samples has replaced the one in use."""
        return self._work.swaps

    @property
    def _incumbent(self) -> Rival:
        return self._work.learners[self._work.incumbent]

    def update(self, phi: ArrayLike, y: ArrayLike) -> None:
        """Learn from consecutive rows `phi` (rows, regressors) and `y` (rows, p)."""
        for row, target in zip(*measurement(phi, y, *self.core.theta.shape[::-1]), strict=True):
            self._update_row(self.core.theta, row, target, True)
