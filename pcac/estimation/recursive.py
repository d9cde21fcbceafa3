"""Recursive least squares: the three recursions of Lai and Bernstein, and a square-root form."""

from __future__ import annotations

from typing import Any, ClassVar, Protocol

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from .._core.estimation.discounting import forget
from .._core.estimation.estimator import Fit
from .._core.estimation.rls import restart
from .._core.estimation.update import update_rls
from .._core.stream import LARGEST_SAMPLE
from .._jit import Array, bind, filled
from ._block_updates import covariance_form, information_form
from ._dense_forgetting import OwnForgetting, forget_along_rows
from ._weights import blocks, check_memory, initial_estimate, whitened
from ._workspace import invert_blocks, make_covariance, read_blocks, start_from
from .forgetting import Scheme, as_scheme

__all__ = ["ColumnRLS", "Estimator", "MatrixRLS", "SqrtRLS", "VecRLS"]


class Estimator(Protocol):
    """What `Identifier` needs of a backend of your own.

    It may also have ``skip(phi, y)``, which is told of each row that is not learnt from.
    """

    @property
    def theta(self) -> Array:
        """The estimate, shape (n regressors, m outputs)."""

    def update(self, phi: Array, y: Array) -> object:
        """Learn from ``y = phi @ theta``, with `phi` of shape (1, n) and `y` of shape (1, m)."""


def measurement(phi: ArrayLike, y: ArrayLike, n: int, m: int) -> tuple[Array, Array]:
    """Check one measurement and return it as ``(p, n)`` and ``(p, m)`` arrays."""
    phi, y = np.atleast_2d(checks.numbers("phi", phi)), checks.numbers("y", y)
    if phi.ndim != 2 or phi.shape[1] != n or not len(phi):
        raise ValueError(f"phi has shape {phi.shape}; give (p, {n})")
    p = len(phi)
    if y.shape != (p, m) and not (y.ndim < 2 and 1 in (p, m) and y.size == p * m):
        raise ValueError(f"y has shape {y.shape}; give ({p}, {m}), one row per row of phi")
    for name, values in (("phi", phi), ("y", y)):
        if not np.abs(values).max() <= LARGEST_SAMPLE:
            raise ValueError(f"{name} is {checks.show(values)}; give finite numbers up to 1e100")
    return np.ascontiguousarray(phi), np.ascontiguousarray(y.reshape(p, m))


class RLS:
    """What the recursions share. Subclasses choose the covariance's structure."""

    _method: ClassVar[str]
    _root: ClassVar[bool] = False

    def __init__(
        self,
        n: int,
        m: int,
        R: ArrayLike = 1.0,
        theta0: ArrayLike | None = None,
        forgetting: float | str | Scheme | None = None,
    ) -> None:
        n, m = checks.integer("n", n), checks.integer("m", m)
        check_memory(self._method, n, m)
        self._scheme, theta = as_scheme(forgetting), filled(initial_estimate(theta0, n, m).T)
        self._work = make_covariance(self._method, self._root, n, m, self._scheme)
        start_from(self._work, self._method, "R", R, inverse=True)
        self.core = Fit(theta=theta, covariance=self._work)
        self._update_row = bind(update_rls, self._work, **stand_ins_of(self))

    def __repr__(self) -> str:
        m, n = self.core.theta.shape
        return f"<{type(self).__name__}: theta {n} x {m}, forgetting {self._scheme}>"

    @property
    def forgetting(self) -> Scheme | None:
        """The forgetting scheme."""
        return self._scheme

    @property
    def theta(self) -> Array:
        """The estimate, shape (n, m)."""
        return self.core.theta.T.copy()

    @property
    def P(self) -> Array:
        """The covariance: shape (n, n), (m, n, n) for `ColumnRLS`, (m n, m n) for `VecRLS`."""
        full = read_blocks(self._work)
        return full if self._method == "column" else full[0]

    @property
    def forgetting_factor(self) -> float:
        """The factor ``1 / beta`` of the last update; 1 means that nothing was forgotten."""
        return 1.0 if self._work.forgetting is None else 1.0 / self._work.forgetting.inflation

    @property
    def restarts(self) -> int:
        """How often rounding broke the covariance, so that it went back to its first variances."""
        return self._work.restarts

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
        m, n = self.core.theta.shape
        phi, y = measurement(phi, y, n, m)
        if weight is None and len(phi) == 1:
            self._update_row(self.core.theta, phi[0], y[0], True)
        else:
            stack = None if weight is None else blocks("weight", weight, self._method, len(phi), m)
            self._learn_rows(phi, y, stack)
            invert_blocks(self._work)

    def _learn_rows(self, phi: Array, y: Array, weight: Array | None) -> None:
        work, estimate = self._work, self.core.theta
        error = y - phi @ estimate.T
        if own := stand_ins_of(self):
            own["forget"](work, None, error, phi)
        elif work.forgetting is not None:
            along = phi[0].copy()
            if len(work.information):  # the kernel takes one row, and is left only the cap
                forget_along_rows(work, work.forgetting.factor, phi)
                along[:] = 0.0
            forget(work, work.forgetting, np.ascontiguousarray(error), along)
        if self._root:
            ((phi, y),) = whitened("matrix", phi, y, weight)
            for row, target in zip(phi, y, strict=True):
                self._update_row(estimate, row.copy(), target.copy(), False)
            return
        form = covariance_form if phi.shape[1] > len(phi) else information_form
        thetas = estimate.reshape(len(work.blocks), -1, work.blocks.shape[1])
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


def stand_ins_of(estimator: object) -> dict[str, Any]:
    """Return what runs in Python in place of a recursion's kernels."""
    if isinstance(estimator, RLS) and callable(estimator.forgetting):
        return {"forget": OwnForgetting(estimator.forgetting, isinstance(estimator, ColumnRLS))}
    return {}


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
    forgetting : float, scheme, "rms-ratio", "f-test" or callable, optional
        A float is a constant factor. Variable-rate schemes take each row of y as one error. A
        function ``f(P, phi, error)`` gets `P`, the rows (p, n) and their errors (p, m), and returns
        the covariance that the update starts from.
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
