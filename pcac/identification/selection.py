"""An estimator that picks the model's order, and starts over when the plant changes."""

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from .._core.estimation.estimator import Fit
from .._core.estimation.nested import Nested
from .._core.estimation.rivals import Learner, Rivals, update_rivals
from .._jit import Array, Struct, bind, buffer, filled
from .._stored import Stored
from ..estimation.recursive import measurement
from ..files import State
from .regressor import Regressor

__all__ = ["OrderSelector"]

_FIT = ("factor", "residual", "size", "ridge", "theta", "variance", "floor", "rows", "used")
_LEARNER = ("mean", "error", "recent", "age", "excess")
_RIVALS = ("last", "resolution", "incumbent", "trial", "evidence", "surprise", "urgent")
_RIVALS += ("swaps", "samples", "quiet")  # type: ignore[assignment]


def _make_learner(n: int, p: int, order: int) -> Learner:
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
    return Learner(fit=fit, mean=buffer(n + p), error=buffer(p), recent=buffer(p))


def store_fields(struct: Struct, names: tuple[str, ...]) -> State:
    """Copy some fields."""
    return {name: np.copy(v) if np.ndim(v := getattr(struct, name)) else v for name in names}


def restore_fields(struct: Struct, names: tuple[str, ...], stored: Stored, **most: int) -> None:
    """Undo `store_fields`; `most` bounds the counts that are used as indices."""
    for name in names:
        kind = struct.fields[name].kind
        if kind in (int, bool):
            value = stored.values[name]
            setattr(
                struct,
                name,
                value if value in (0, 1) else stored.count(name, most.get(name, 2**50)),
            )
        elif kind is float:
            setattr(struct, name, stored.real(name))
        else:
            stored.fill(name, getattr(struct, name))


def store_rivals(rivals: Rivals) -> State:
    """Return a copy of what the rivals have learnt."""
    learners = [
        store_fields(one, _LEARNER) | store_fields(one.fit, _FIT) for one in rivals.learners
    ]
    return {"learners": learners} | store_fields(rivals, _RIVALS)


def restore_rivals(rivals: Rivals, stored: Stored) -> None:
    """Undo `store_rivals`."""
    restore_fields(rivals, _RIVALS, stored, incumbent=1)
    for learner, table in zip(rivals.learners, stored.tables("learners", 2), strict=True):
        restore_fields(learner, _LEARNER, table)
        restore_fields(learner.fit, _FIT, table, used=len(rivals.nesting))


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
        layout = checks.instance("regressor", regressor, Regressor)
        if not layout.offset:
            raise ValueError("offset is False, but the 'select' backend fits one; set offset=True")
        n, p, order = layout.size - 1, layout.n_outputs, layout.order
        checks.memory(f"order {order} with {n} regressors", 2 * n * (n + p), "lower the order")
        lag = layout.lags[:n]
        nesting = np.argsort(lag, kind="stable")
        channel = np.r_[np.arange(layout.n_inputs), np.full(layout.n_disturbances, -1)]
        self._work = Rivals(
            learners=(_make_learner(n, p, order), _make_learner(n, p, order)),
            nesting=filled(nesting, np.int64),
            cuts=filled(np.cumsum(np.bincount(lag))[1:], np.int64),
            inputs=filled(layout.spread(-1, channel, -1)[nesting], np.int64),
            last=buffer(p),
            resolution=buffer(p),
            sample=buffer(n + p),
            row=buffer(n + p),
            pick=buffer(n),
        )
        self.core = Fit(theta=buffer(p, n + 1), rivals=self._work)
        self._update_row = bind(update_rivals, self._work, self.core.theta)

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
    def _incumbent(self) -> Learner:
        return self._work.learners[self._work.incumbent]

    def update(self, phi: ArrayLike, y: ArrayLike) -> None:
        """Learn from consecutive rows `phi` (rows, regressors) and `y` (rows, p)."""
        for row, target in zip(*measurement(phi, y, *self.core.theta.shape[::-1]), strict=True):
            self._update_row(row, target)
