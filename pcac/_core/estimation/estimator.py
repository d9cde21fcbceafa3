"""One face for the built-in estimators."""

from ..._jit import Matrix, Struct, Vector, kernel
from .covariance import Covariance, update_rls
from .rivals import Rivals, update_rivals


class Fit(Struct):
    """An estimate and what updates it: a covariance, rivals, or neither if that is Python's job."""

    theta: Matrix  # (m, n), so that its memory is vec(theta)
    covariance: Covariance | None = None
    rivals: Rivals | None = None


@kernel
def learn(fit: Fit, phi: Vector, y: Vector) -> None:
    """Update the estimate on one row, ``y = theta phi``."""
    if fit.covariance is not None:
        update_rls(fit.covariance, fit.theta, phi, y, True)
    elif fit.rivals is not None:
        update_rivals(fit.rivals, fit.theta, phi, y)
