"""One update of least squares: the error, the forgetting, and the recursion."""

from ..._jit import Matrix, Vector, stage
from ..linalg import clear, dot
from .discounting import forget
from .rls import Covariance, restart, update_columns, update_vec

_LARGEST_ERROR = 1e140


@stage
def update_rls(work: Covariance, theta: Matrix, phi: Vector, y: Vector, forgetting: bool) -> None:
    """Update theta (m, n) on one row, ``y = theta phi``."""
    error = work.error[0]
    for j in range(len(y)):
        error[j] = y[j] - dot(theta[j], phi, len(phi))
        if not abs(error[j]) < _LARGEST_ERROR:  # the estimate itself is lost
            clear(theta[j], len(phi))
            error[j] = y[j]
            restart(work)
    if forgetting and work.forgetting is not None:
        forget(work, work.forgetting, work.error, phi)
    if len(work.gain) == len(phi):
        update_columns(work, theta, phi)
    else:
        update_vec(work, theta, phi, y)
