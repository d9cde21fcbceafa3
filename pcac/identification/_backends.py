"""One face for the built-in estimators and for a user's own."""

from typing import Any

import numpy as np

from .. import _checks
from .._files import State
from .._jit import Array, buffer
from ..estimation.recursive import RLS, ColumnRLS, MatrixRLS, SqrtRLS, VecRLS
from .regressor import Regressor
from .selection import OrderSelector

NAMED: dict[str, type[RLS]] = {
    "matrix": MatrixRLS,
    "column": ColumnRLS,
    "vec": VecRLS,
    "sqrt": SqrtRLS,
}
_BUILT_IN: dict[str, Any] = {**NAMED, "select": OrderSelector}


class Backend:
    """A built-in estimator. `learn` updates `theta` (p, n) from `phi` (n,) and `target` (p,)."""

    def __init__(self, estimator: Any, initial: State | None = None) -> None:
        self.estimator = estimator
        self.phi, self.target, self.theta = estimator._phi, estimator._y, estimator._work.theta
        self.learn = estimator._learn_loaded
        self._initial = estimator._state() if initial is None else initial

    def reset(self) -> None:
        """Go back to the state at construction."""
        self.estimator._restore(self._initial)

    def state(self) -> State:
        """Return everything needed to carry on, and to reset."""
        kind = next(name for name, cls in _BUILT_IN.items() if type(self.estimator) is cls)
        return {"kind": kind, "now": self.estimator._state(), "initial": self._initial}


class _UserBackend(Backend):
    def __init__(self, estimator: Any, n: int, p: int) -> None:
        self.estimator = estimator
        self.phi, self.target, self.theta = buffer(n), buffer(p), buffer(p, n)
        self.learn = self._update
        self._fetch()

    def _update(self) -> None:
        self.estimator.update(self.phi[None].copy(), self.target[None].copy())
        self._fetch()

    def _fetch(self) -> None:
        # A non-finite estimate is let through: the step then fails, falls back and says so.
        self.theta[...] = np.transpose(self.estimator.theta)

    def reset(self) -> None:
        if not hasattr(self.estimator, "reset"):
            raise TypeError(f"cannot reset: give {self._name()} a reset() method")
        self.estimator.reset()
        self._fetch()

    def state(self) -> State:
        raise TypeError(
            f"cannot save {self._name()}: checkpoints hold no code; use a built-in backend, "
            "or save identifier.model"
        )

    def _name(self) -> str:
        return f"the backend {type(self.estimator).__name__}"


def make_backend(
    backend: Any, layout: Regressor, p0: Any, has_theta0: bool, forgetting: Any
) -> Backend:
    """Read the ``backend`` argument of `Identifier`."""
    n, p = layout.size, layout.n_outputs
    if isinstance(backend, str) and _checks.choice("backend", backend, _BUILT_IN) in NAMED:
        estimator = NAMED[backend](n, p, forgetting=forgetting)
        estimator._start_from("p0", _by_column(p0, n, p) if backend == "vec" else p0, inverse=False)
        return Backend(estimator)
    if has_theta0 or forgetting is not None:
        raise ValueError(
            f"backend is {_checks.show(backend)}, which has its own initial estimate and "
            "forgetting; leave theta0 and forgetting out"
        )
    if isinstance(backend, str):
        return Backend(OrderSelector(layout))
    if isinstance(backend, type) or (callable(backend) and not hasattr(backend, "update")):
        backend = backend(n, p)
    if not (hasattr(backend, "update") and hasattr(backend, "theta")):
        raise ValueError(
            f"backend is {_checks.show(backend)}; give one of {', '.join(_BUILT_IN)}, or an object "
            "with update(phi, y) and theta"
        )
    if np.shape(backend.theta) != (n, p):
        raise ValueError(f"backend.theta has shape {np.shape(backend.theta)}; give ({n}, {p})")
    return Backend(backend) if type(backend) in _BUILT_IN.values() else _UserBackend(backend, n, p)


def backend_from_state(state: State) -> Backend:
    """Undo `Backend.state`."""
    return Backend(_BUILT_IN[state["kind"]]._from_state(state["now"]), state["initial"])


def _by_column(p0: Any, n: int, p: int) -> Array:
    """Permute a prior over the paper's ``phi' (x) I`` ordering to that of ``I (x) phi``."""
    values = _checks.weight("p0", p0)
    order = np.arange(n * p).reshape(n, p).T.ravel()
    if values.shape in ((n * p,), (n * p, n * p)):
        return values[np.ix_(*[order] * values.ndim)]
    return values
