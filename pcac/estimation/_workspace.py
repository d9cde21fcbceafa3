"""Allocates the state of an RLS recursion, and stores it."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from .. import checks
from .._core.estimation import forgetting as schemes
from .._core.estimation.forgetting import ErrorTest, Forgetting
from .._core.estimation.rls import Covariance
from .._jit import Array, buffer, filled
from .._stored import Stored
from ..files import State
from ._weights import blocks
from .forgetting import (
    ConstantForgetting,
    DirectionalForgetting,
    ExponentialResetting,
    FTest,
    RandomWalk,
    RMSRatio,
    Scheme,
)


def make_covariance(method: str, root: bool, n: int, m: int, scheme: Scheme | None) -> Covariance:
    """Allocate for `n` regressors and `m` columns; `start_from` must follow."""
    count, size = {"matrix": (1, n), "column": (m, n), "vec": (1, m * n)}[method]
    directed = count * (isinstance(scheme, DirectionalForgetting) and scheme.factor < 1)
    return Covariance(
        regressors=n,
        blocks=buffer(count, size, size),
        root=root,
        prior=buffer(count, size),
        forgetting=_make_forgetting(scheme, m),
        error=buffer(1, m),
        gain=buffer(size),
        row=buffer(size),
        variances=buffer(size),
        information=buffer(directed, size, size),
        directions=buffer(directed, size // n, size),
    )


def _make_forgetting(scheme: Scheme | None, m: int) -> Forgetting | None:
    if isinstance(scheme, RMSRatio):
        kind = schemes.F_TEST if isinstance(scheme, FTest) else schemes.RMS_RATIO
        test, seen = _make_test(scheme, m), 0 if scheme.wait else int(scheme.tau_d)
        return Forgetting(kind=kind, factor=1.0, cap=scheme.cap, test=test, seen=seen)
    if isinstance(scheme, ConstantForgetting) and scheme.factor < 1:
        kind = schemes.RESETTING if isinstance(scheme, ExponentialResetting) else schemes.CONSTANT
        kind = schemes.DIRECTIONAL if isinstance(scheme, DirectionalForgetting) else kind
        return Forgetting(kind=kind, factor=scheme.factor, cap=scheme.cap, test=None)
    if isinstance(scheme, RandomWalk):
        kind = schemes.RANDOM_WALK
        return Forgetting(
            kind=kind, factor=1.0, cap=scheme.cap, test=None, variance=scheme.variance
        )
    if callable(scheme):
        return Forgetting(kind=schemes.OWN, factor=1.0, cap=math.inf, test=None)
    return None


def _make_test(scheme: RMSRatio, m: int) -> ErrorTest:
    checks.memory(f"tau_d = {scheme.tau_d}", m * (scheme.tau_d + 1), "use a shorter window")
    thresholds, size = np.zeros((m + 1, 2)), 0
    if isinstance(scheme, FTest):
        checks.integer(f"tau_d (for {m} outputs)", scheme.tau_d, m + 4)
        thresholds[1:], size = [_f_threshold(scheme, rank) for rank in range(1, m + 1)], m
    return ErrorTest(
        eta=scheme.eta,
        short=scheme.tau_n + 1,
        window=buffer(m, int(scheme.tau_d) + 1),
        f_scale=filled(thresholds[:, 0]),
        f_bound=filled(thresholds[:, 1]),
        root=buffer(size, size),
        recent=buffer(size, size),
    )


def _f_threshold(test: FTest, p: int) -> tuple[float, float]:
    from scipy.special import fdtri

    tau_n, tau_d = test.tau_n, test.tau_d
    if p == 1:
        return 1.0, math.sqrt(fdtri(tau_n, tau_d, 1 - test.alpha))
    a = (tau_n + tau_d - p - 1) * (tau_d - 1) / ((tau_d - p - 3) * (tau_d - p))
    b = 4 + (p * tau_n + 2) / (a - 1)
    c = p * tau_n * (b - 2) / (b * (tau_d - p - 1))
    return tau_n / (c * tau_d), math.sqrt(fdtri(p * tau_n, b, 1 - test.alpha))


def start_from(work: Covariance, method: str, name: str, value: ArrayLike, inverse: bool) -> None:
    """Set the initial covariance to a weight, or to its inverse. Some variances may be zero."""
    if checks.numbers(name, value).ndim == 0:  # without forming matrices that may be large
        work.prior[...] = checks.weight(name, value) ** (-1 if inverse else 1)
        _set_to_prior(work)
        return
    for b, given in enumerate(
        blocks(name, value, method, work.regressors, work.error.size, inverse)
    ):
        checks.weight(name, _with_ones(given))
        P = linalg.cho_solve(linalg.cho_factor(given), np.eye(len(given))) if inverse else given
        work.prior[b] = np.diag(P)
        work.blocks[b] = _lower(P, work.root)
    invert_blocks(work)


def _with_ones(P: Array) -> Array:
    """Return covariances with a variance of 1 for each known coefficient."""
    return P + np.eye(P.shape[-1]) * ~P.any(axis=-1, keepdims=True)


def _lower(P: Array, root: bool) -> Array:
    if not root:
        return np.tril(P)
    return linalg.cholesky(_with_ones(P)[::-1, ::-1], check_finite=False)[::-1, ::-1] * P.any(
        axis=0
    )


def whole(lower: Array, root: bool) -> Array:
    """Return the covariances for which some blocks stand."""
    return lower.mT @ lower if root else lower + np.tril(lower, -1).mT


def read_blocks(work: Covariance) -> Array:
    """Return the covariances, shape (b, d, d)."""
    return whole(work.blocks, work.root)


def write_blocks(work: Covariance, covariances: Array) -> None:
    """Undo `read_blocks`."""
    work.blocks[...] = [_lower(P, work.root) for P in covariances]


def invert_blocks(work: Covariance) -> None:
    """Bring the information, if it is kept, up to date with the covariance."""
    if len(work.information):
        work.information[...] = np.tril(np.linalg.inv(_with_ones(read_blocks(work))))


def _prior_diagonal(work: Covariance) -> Array:
    return np.sqrt(work.prior) if work.root else work.prior


def _set_to_prior(work: Covariance) -> None:
    work.blocks[...] = 0.0
    for block, diagonal in zip(work.blocks, _prior_diagonal(work), strict=True):
        np.fill_diagonal(block, diagonal)
    invert_blocks(work)


def _is_prior(work: Covariance) -> bool:
    diagonal = np.diagonal(work.blocks, axis1=1, axis2=2)
    unchanged = np.array_equal(diagonal, _prior_diagonal(work))
    return unchanged and np.count_nonzero(work.blocks) == diagonal.size


def store_covariance(work: Covariance) -> State:
    """Return a copy of what the recursion remembers besides its estimate."""
    forgetting = work.forgetting
    test = None if forgetting is None else forgetting.test
    return {
        "covariance": None if _is_prior(work) else work.blocks.copy(),
        "prior_variances": work.prior.copy(),
        "information": work.information.copy() if len(work.information) else None,
        "restarts": work.restarts,
        "rollbacks": work.rollbacks,
        "caps": work.caps,
        "errors_seen": 0 if forgetting is None else forgetting.seen,
        "recent_errors": None if test is None else test.window.T[::-1].copy(),
    }


def restore_covariance(work: Covariance, stored: Stored) -> None:
    """Undo `store_covariance`. A covariance that is not definite restarts at its next update."""
    stored.fill("prior_variances", work.prior, low=0)
    if stored.has("covariance"):
        stored.fill("covariance", work.blocks)
    else:
        _set_to_prior(work)
    if len(work.information):
        stored.fill("information", work.information)
    work.restarts = stored.count("restarts")
    counted = "caps" in stored.values  # from format 4 on
    work.rollbacks = stored.count("rollbacks", work.restarts) if counted else 0
    work.caps = stored.count("caps") if counted else 0
    if work.forgetting is not None:
        work.forgetting.seen, work.forgetting.inflation = stored.count("errors_seen"), 1.0
        if work.forgetting.test is not None:
            stored.fill("recent_errors", work.forgetting.test.window.T[::-1])
