"""Extended least squares: past residuals are regressors too, and so a model of the noise."""

from ..._jit import Matrix, Struct, Vector, stage
from ..linalg import assign, clear, dot, push
from ..model import Model
from ..stream import LARGEST_SAMPLE, Stream
from .rls import Covariance
from .update import update_rls

_RUNAWAY = 100.0  # times the variance of the errors that the noise model is meant to lessen


class Noise(Struct):
    """``y = theta phi + C_1 e_{k-1} + .. + C_n e_{k-n} + e_k``, in scaled signals."""

    theta: Matrix  # (p, size + n p) the estimate, and then C_1 .. C_n
    row: Vector  # (size + n p,) the regressor, and then the residuals, newest first
    residual: Vector  # (p,) scratch


@stage
def update_extended(noise: Noise, work: Covariance, theta: Matrix, stream: Stream) -> None:
    """Learn from a usable row, and remember what is left of it afterwards."""
    size, whole = len(stream.phi), len(noise.row)
    assign(noise.row, 1.0, stream.phi, size)
    for a in range(len(theta)):
        assign(noise.theta[a], 1.0, theta[a], size)
    if stream.usable:
        update_rls(work, noise.theta, noise.row, stream.target, True)
    real, sound = stream.usable or (stream.fresh and not stream.learning), True
    for a in range(len(theta)):
        assign(theta[a], 1.0, noise.theta[a], size)
        left = stream.target[a] - dot(noise.theta[a], noise.row, whole) if real else 0.0
        # Once frozen, nothing corrects a noise model whose inverse is unstable.
        bounded = stream.usable or left**2 <= _RUNAWAY * stream.variance[a] * stream.gain[a] ** 2
        noise.residual[a], sound = left, sound and bounded and abs(left) <= LARGEST_SAMPLE
    push(noise.row[size:], noise.residual, whole - size)
    if not sound:
        clear(noise.row[size:], whole - size)


@stage
def forecast_noise(noise: Noise, stream: Stream, model: Model) -> None:
    """Write what the residuals so far add to each coming output, in the user's units."""
    size, p, n = len(stream.phi), len(stream.y), stream.order
    for t in range(n):
        for a in range(p):
            coming = dot(noise.theta[a][size + t * p :], noise.row[size:], (n - t) * p)
            model.forecast[t * p + a] = -coming / stream.gain[a]
