"""One face for the built-in estimators."""

from ..._jit import Matrix, Struct, flat, kernel
from ..linalg import assign
from ..stream import Stream
from .noise import Noise, update_extended
from .rivals import Rivals, update_rivals
from .rls import Covariance, restart
from .update import update_rls


class Fit(Struct):
    """An estimate and what updates it: one of two kinds, or none if that is Python's job."""

    theta: Matrix  # (m, n), so that its memory is vec(theta)
    covariance: Covariance | None = None
    rivals: Rivals | None = None
    noise: Noise | None = None  # with a covariance, which then covers its longer row


@kernel
def estimate(fit: Fit, stream: Stream) -> None:
    """Update the estimate on the screened sample."""
    if fit.noise is not None and fit.covariance is not None:
        update_extended(fit.noise, fit.covariance, fit.theta, stream)
    elif stream.usable:
        if fit.covariance is not None:
            update_rls(fit.covariance, fit.theta, stream.phi, stream.target, True)
        elif fit.rivals is not None:
            update_rivals(fit.rivals, fit.theta, stream.phi, stream.target, True)


@kernel
def take_back(fit: Fit, theta: Matrix) -> None:
    """Return to an earlier estimate, and be ready to learn fast from there."""
    if fit.covariance is not None and fit.covariance.guarded:
        fit.covariance.rollbacks += 1
        assign(flat(fit.theta), 1.0, flat(theta), theta.size)
        restart(fit.covariance)
