"""One face for the built-in estimators and for a user's own."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from .. import checks
from .._core.estimation.estimator import Fit
from .._core.estimation.noise import Noise
from .._core.stream import Stream
from .._jit import Array, buffer
from .._stored import Stored
from ..estimation._workspace import restore_covariance, start_from, store_covariance
from ..estimation.forgetting import scheme_state
from ..estimation.recursive import RLS, ColumnRLS, MatrixRLS, SqrtRLS, VecRLS, stand_ins_of
from ..files import State
from .regressor import Regressor
from .selection import OrderSelector, restore_rivals, store_rivals

NAMED: dict[str, type[RLS]] = {
    "matrix": MatrixRLS,
    "column": ColumnRLS,
    "vec": VecRLS,
    "sqrt": SqrtRLS,
}
_BUILT_IN: dict[str, Any] = {**NAMED, "select": OrderSelector}
_CHOICES = (*_BUILT_IN, "els")
USUAL_P0 = 1e3


class Backend:
    """A built-in estimator."""

    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator
        self.fit: Fit = estimator.core
        self.stand_ins: dict[str, Callable[..., Any]] = stand_ins_of(estimator)
        self._initial = self._estimate()

    def reset(self) -> None:
        """Go back to the state at construction."""
        self._set_estimate(Stored(self._initial))

    def arguments(self) -> State:
        """Return the arguments of `Identifier` that make a backend of this kind."""
        kind = next(name for name, cls in _BUILT_IN.items() if type(self.estimator) is cls)
        scheme = self.estimator.forgetting if kind in NAMED else None
        return {"backend": kind, "forgetting": scheme_state(scheme)}

    def store(self) -> State:
        """Return what it has learnt, and what `reset` goes back to."""
        return {**self._estimate(), "initial": self._initial}

    def restore(self, stored: Stored) -> None:
        """Undo `store`."""
        self._set_estimate(stored.table("initial"))
        self._initial = self._estimate()
        self._set_estimate(stored)

    def _estimate(self) -> State:
        fit, state = self.fit, {"theta": self.fit.theta.T.copy()}
        if fit.covariance is not None:
            state |= store_covariance(fit.covariance)
        if fit.rivals is not None:
            state |= store_rivals(fit.rivals)
        return state

    def _set_estimate(self, stored: Stored) -> None:
        stored.fill("theta", self.fit.theta.T)
        if self.fit.covariance is not None:
            restore_covariance(self.fit.covariance, stored)
        if self.fit.rivals is not None:
            restore_rivals(self.fit.rivals, stored)


class _ExtendedBackend(Backend):
    """Matrix RLS on the regressors and the last residuals."""

    def __init__(self, layout: Regressor, p0: Any, forgetting: Any) -> None:
        n, p, prior = layout.size, layout.n_outputs, checks.weight("p0", p0, False)
        self.estimator = MatrixRLS(n + layout.order * p, p, forgetting=forgetting)
        if prior.ndim:
            given = checks.square("p0", prior, n)
            prior = block_diag(given, given.max() * np.eye(layout.order * p))
        theta, covariance = self.estimator.core.theta, self.estimator.core.covariance
        start_from(covariance, "matrix", "p0", prior, inverse=False)
        self._noise = Noise(theta=theta, row=buffer(theta.shape[1]), residual=buffer(p))
        self.fit = Fit(theta=buffer(p, n), covariance=covariance, noise=self._noise)
        self.stand_ins, self._initial = stand_ins_of(self.estimator), self._estimate()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.estimator.core.theta = self._noise.theta  # each struct has copied it for itself

    def arguments(self) -> State:
        return super().arguments() | {"backend": "els"}

    def _estimate(self) -> State:
        noise = {"extended_theta": self._noise.theta.copy(), "row": self._noise.row.copy()}
        return super()._estimate() | noise

    def _set_estimate(self, stored: Stored) -> None:
        super()._set_estimate(stored)
        stored.fill("extended_theta", self._noise.theta)
        stored.fill("row", self._noise.row)


class _UserBackend(Backend):
    def __init__(self, estimator: Any, n: int, p: int) -> None:
        self.estimator, self.fit = estimator, Fit(theta=buffer(p, n))
        self.stand_ins = {"estimate": _UserUpdate(estimator)}
        self.fit.theta[...] = np.transpose(estimator.theta)

    def reset(self) -> None:
        if not hasattr(self.estimator, "reset"):
            raise TypeError(f"cannot reset: give {self._name()} a reset() method")
        self.estimator.reset()
        self.fit.theta[...] = np.transpose(self.estimator.theta)

    def arguments(self) -> State:
        raise TypeError(
            f"cannot save {self._name()}: checkpoints hold no code; use a built-in backend, "
            "or save identifier.model"
        )

    def _name(self) -> str:
        return f"the backend {type(self.estimator).__name__}"


class _UserUpdate:
    """Stands in for the kernel `estimate`."""

    def __init__(self, estimator: Any) -> None:
        self._estimator = estimator

    def __call__(self, fit: Fit, stream: Stream) -> None:
        phi, y = stream.phi[None].copy(), stream.target[None].copy()
        if stream.usable:
            self._estimator.update(phi, y)
        elif hasattr(self._estimator, "skip"):
            self._estimator.skip(phi, y)
        else:
            return
        # A non-finite estimate is let through: the step then fails, falls back and says so.
        fit.theta.T[...] = self._estimator.theta


def make_backend(
    backend: Any, layout: Regressor, p0: Any, has_theta0: bool, forgetting: Any
) -> Backend:
    """Read the ``backend`` argument of `Identifier`."""
    n, p = layout.size, layout.n_outputs
    if isinstance(backend, str) and checks.choice("backend", backend, _CHOICES) in NAMED:
        estimator = NAMED[backend](n, p, forgetting=forgetting)
        method = "matrix" if backend == "sqrt" else backend
        prior = _by_column(p0, n, p) if backend == "vec" else p0
        assert estimator.core.covariance is not None
        start_from(estimator.core.covariance, method, "p0", prior, inverse=False)
        return Backend(estimator)
    if isinstance(backend, str) and backend == "els":
        return _ExtendedBackend(layout, p0, forgetting)
    if isinstance(backend, Backend):
        return backend
    if has_theta0 or forgetting is not None:
        raise ValueError(
            f"backend is {checks.show(backend)}, which has its own initial estimate and "
            "forgetting; leave theta0 and forgetting out"
        )
    maker = isinstance(backend, type) or (callable(backend) and not hasattr(backend, "update"))
    prior = {} if np.all(np.equal(p0, USUAL_P0)) else {"p0": p0}
    if prior and not (maker and _takes_p0(backend)):
        warnings.warn(
            f"p0 is {checks.show(p0)}, but this backend has a prior of its own; leave p0 out, or "
            "give the backend an argument of that name",
            stacklevel=3,
        )
        prior = {}
    if isinstance(backend, str):
        return Backend(OrderSelector(layout))
    if maker:
        backend = backend(n, p, **prior)
    if not (hasattr(backend, "update") and hasattr(backend, "theta")):
        raise ValueError(
            f"backend is {checks.show(backend)}; give one of {', '.join(_CHOICES)}, or an object "
            "with update(phi, y) and theta"
        )
    if np.shape(backend.theta) != (n, p):
        raise ValueError(f"backend.theta has shape {np.shape(backend.theta)}; give ({n}, {p})")
    return Backend(backend) if type(backend) in _BUILT_IN.values() else _UserBackend(backend, n, p)


def _takes_p0(maker: Any) -> bool:
    fixed = getattr(maker, "keywords", {})  # of a partial
    return "p0" in inspect.signature(maker).parameters and "p0" not in fixed


def _by_column(p0: Any, n: int, p: int) -> Array:
    """Permute a prior over the paper's ``phi' (x) I`` ordering to that of ``I (x) phi``."""
    values = checks.weight("p0", p0, False)
    order = np.arange(n * p).reshape(n, p).T.ravel()
    if values.shape in ((n * p,), (n * p, n * p)):
        return values[np.ix_(*[order] * values.ndim)]
    return values
