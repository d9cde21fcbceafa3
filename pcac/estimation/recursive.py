"""Recursive least squares: the three recursions of Lai and Bernstein, and a square-root form."""

from collections.abc import Callable
from typing import Any, ClassVar, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from .. import _checks
from .._files import State, restore, snapshot
from .._jit import Array, bind, buffer, filled, record
from ._block_updates import covariance_form, information_form
from ._covariance import Workspace, forget, learn_row, restart
from ._weights import blocks, check_memory, initial_estimate, whitened
from .forgetting import Scheme, as_scheme, make_memory, scheme_from_state, scheme_state

__all__ = ["ColumnRLS", "Estimator", "MatrixRLS", "SqrtRLS", "VecRLS"]

LARGEST_SAMPLE = 1e100  # squares of anything larger could overflow


class Estimator(Protocol):
    """What `Identifier` needs of a backend of your own."""

    @property
    def theta(self) -> Array:
        """The estimate, shape (n regressors, m outputs)."""

    def update(self, phi: Array, y: Array) -> object:
        """Learn from ``y = phi @ theta``, with `phi` of shape (1, n) and `y` of shape (1, m)."""


def measurement(phi: ArrayLike, y: ArrayLike, n: int, m: int) -> tuple[Array, Array]:
    """Check one measurement and return it as ``(p, n)`` and ``(p, m)`` arrays."""
    phi, y = np.atleast_2d(_checks.numbers("phi", phi)), _checks.numbers("y", y)
    if phi.ndim != 2 or phi.shape[1] != n or not len(phi):
        raise ValueError(f"phi has shape {phi.shape}; give (p, {n})")
    p = len(phi)
    if y.shape != (p, m) and not (y.ndim < 2 and 1 in (p, m) and y.size == p * m):
        raise ValueError(f"y has shape {y.shape}; give ({p}, {m}), one row per row of phi")
    for name, values in (("phi", phi), ("y", y)):
        if not np.abs(values).max() <= LARGEST_SAMPLE:
            raise ValueError(f"{name} is {_checks.show(values)}; give finite numbers up to 1e100")
    return phi, y.reshape(p, m)


class RLS:
    """What the recursions share. Subclasses choose the covariance's structure."""

    _method: ClassVar[str]
    _root: ClassVar[bool] = False
    _SAVED = ("theta", "prior", "flags")

    def __init__(
        self,
        n: int,
        m: int,
        R: ArrayLike = 1.0,
        theta0: ArrayLike | None = None,
        forgetting: float | str | Scheme | None = None,
    ) -> None:
        n, m = _checks.integer("n", n), _checks.integer("m", m)
        check_memory(self._method, n, m)
        self._scheme = as_scheme(forgetting)
        memory = make_memory(self._scheme, m)
        theta = filled(initial_estimate(theta0, n, m).T)
        count, size = {"matrix": (1, n), "column": (m, n), "vec": (1, m * n)}[self._method]
        self._work = Workspace(
            theta,
            buffer(count, size, size),
            buffer(count, size),
            buffer(1, m),
            buffer(3, size),
            record(root=self._root, restarts=0),
            memory,
        )
        self._start_from("R", R, inverse=True)
        self._phi, self._y = buffer(n), buffer(m)
        self._learn_loaded: Callable[[], None] = self._learn_loaded_rows
        if self._method == "vec":  # a control step will need these, so compile them now
            bind(restart, self._work)
            if self._scheme is not None:
                bind(forget, self._work, self._work.error)
        else:
            self._learn_loaded = bind(learn_row, self._work, self._phi, self._y, True)

    def _start_from(self, name: str, value: ArrayLike, inverse: bool) -> None:
        """Set the initial covariance to a weight, or to its inverse."""
        work = self._work
        if _checks.numbers(name, value).ndim == 0:  # without forming matrices that may be large
            work.prior[...] = _checks.weight(name, value) ** (-1 if inverse else 1)
            self._set_diagonal()
            return
        m, n = work.theta.shape
        for b, given in enumerate(blocks(name, value, self._method, n, m)):
            P = linalg.cho_solve(linalg.cho_factor(given), np.eye(len(given))) if inverse else given
            work.prior[b] = np.diag(P)
            work.blocks[b] = (
                linalg.cholesky(P[::-1, ::-1])[::-1, ::-1] if self._root else np.tril(P)
            )

    def _prior_diagonal(self) -> Array:
        return np.sqrt(self._work.prior) if self._root else self._work.prior

    def _set_diagonal(self) -> None:
        self._work.blocks[...] = 0.0
        for block, diagonal in zip(self._work.blocks, self._prior_diagonal(), strict=True):
            np.fill_diagonal(block, diagonal)

    def _is_diagonal(self) -> bool:
        """Tell whether the covariance is still the diagonal prior, and so needs no copy."""
        stack, diagonal = self._work.blocks, self._prior_diagonal()
        unchanged = np.array_equal(np.diagonal(stack, axis1=1, axis2=2), diagonal)
        return unchanged and np.count_nonzero(stack) == diagonal.size

    @property
    def theta(self) -> Array:
        """The estimate, shape (n, m)."""
        return self._work.theta.T.copy()

    @property
    def P(self) -> Array:
        """The covariance: shape (n, n), (m, n, n) for `ColumnRLS`, (m n, m n) for `VecRLS`."""
        lower = self._work.blocks
        full = lower.mT @ lower if self._root else lower + np.tril(lower, -1).mT
        return full if self._method == "column" else full[0]

    @property
    def forgetting_factor(self) -> float:
        """The factor ``1 / beta`` of the last update; 1 means that nothing was forgotten."""
        return 1.0 / float(self._work.memory.progress["inflation"][0])

    @property
    def restarts(self) -> int:
        """How often rounding broke the covariance, so that it went back to its first variances."""
        return int(self._work.flags["restarts"][0])

    def update(self, phi: ArrayLike, y: ArrayLike, weight: ArrayLike | None = None) -> None:
        """Learn from one measurement ``y = phi @ theta``.

        Parameters
        ----------
        phi : array_like, shape (p, n)
            Regressor. One row may come as a vector, and p may change from call to call.
        y : array_like, shape (p, m)
            Measurement.
        weight : array_like, optional
            Positive-definite weight on this residual (the paper's Gamma), shaped like `R` with p
            in place of n.
        """
        m, n = self._work.theta.shape
        phi, y = measurement(phi, y, n, m)
        if weight is None and len(phi) == 1:
            self._phi[:], self._y[:] = phi[0], y[0]
            self._learn_loaded()
        else:
            stack = None if weight is None else blocks("weight", weight, self._method, len(phi), m)
            self._learn_rows(phi, y, stack)

    def _learn_loaded_rows(self) -> None:
        self._learn_rows(self._phi[None], self._y[None])

    def _learn_rows(self, phi: Array, y: Array, weight: Array | None = None) -> None:
        work = self._work
        error = y - phi @ work.theta.T
        if self._scheme is not None:
            forget(work, np.ascontiguousarray(error))
        if self._root:
            ((phi, y),) = whitened("matrix", phi, y, weight)
            for row, target in zip(phi, y, strict=True):
                learn_row(work, row.copy(), target.copy(), False)
            return
        form = covariance_form if phi.shape[1] > len(phi) else information_form
        thetas = work.theta.reshape(len(work.blocks), -1, work.blocks.shape[1])
        problems = whitened(self._method, phi, error, weight)
        for P, theta, (rows, errors) in zip(work.blocks, thetas, problems, strict=True):
            try:
                change = form(P, rows, errors).T
            except np.linalg.LinAlgError:
                change = np.full(1, np.nan)
            if not np.isfinite(change).all():
                restart(work)
                return
            theta += change

    def _state(self) -> State:
        m, n = self._work.theta.shape
        return {
            "size": [n, m],
            "forgetting": scheme_state(self._scheme),
            **snapshot(self._work, self._SAVED),
            "blocks": None if self._is_diagonal() else self._work.blocks.copy(),
            **snapshot(self._work.memory, ("progress", "window")),
        }

    def _restore(self, state: State) -> None:
        restore(self._work, self._SAVED, state)
        if state["blocks"] is None:
            self._set_diagonal()
        else:
            restore(self._work, ("blocks",), state)
        restore(self._work.memory, ("progress", "window"), state)

    @classmethod
    def _from_state(cls, state: State) -> Any:
        n, m = state["size"]
        estimator = cls(n, m, forgetting=scheme_from_state(state["forgetting"]))
        estimator._restore(state)
        return estimator


class MatrixRLS(RLS):
    """Matrix-update RLS: all columns of theta share one n x n covariance.

    Parameters
    ----------
    n, m : int
        The shape of theta in ``y (p x m) = phi (p x n) theta (n x m)``.
    R : array_like
        Positive-definite regularisation, the inverse of the initial covariance: a scalar, a
        diagonal or (n, n).
    theta0 : array_like, shape (n, m), optional
        Initial estimate; zero by default.
    forgetting : float, scheme, "rms-ratio" or "f-test", optional
        A float is a constant factor. Variable-rate schemes take each row of y as one error.
    """

    _method = "matrix"


class SqrtRLS(RLS):
    """`MatrixRLS` on a triangular square root, so the covariance cannot lose definiteness.

    Parameters
    ----------
    n, m, R, theta0, forgetting
        As in `MatrixRLS`.
    """

    _method = "matrix"
    _root = True


class ColumnRLS(RLS):
    """Column-by-column RLS: each column of theta has its own n x n covariance.

    Parameters
    ----------
    n, m, R, theta0, forgetting
        As in `MatrixRLS`; `R` may also be a stack (m, n, n).
    """

    _method = "column"


class VecRLS(RLS):
    """Vec-permutation RLS: one covariance for ``vec(theta)``, with the regressor ``I (x) phi``.

    Parameters
    ----------
    n, m, R, theta0, forgetting
        As in `ColumnRLS`; `R` may also be any (m n, m n) matrix, ordered as the stacked columns.
    """

    _method = "vec"
