"""A dead zone: while the outputs move no more than their noise, only the steady state is learnt.

Rows at rest hold nothing but noise and the controller's answer to it. Least squares on them drags
the estimate toward that, until the loop bursts. Their mean is still worth having, since it fixes
the steady gain. So it takes the regressor's place in the gain, as an instrument, and P stays:

    theta <- theta + P z e / (1 + n z' P z),        z the mean of the n regressors at rest
"""

from ..._jit import Matrix, Struct, Vector, flat, kernel, stage
from ..linalg import assign, axpy, clear, dot, follow
from ..stream import HELD, Stream
from .estimator import Fit
from .forgetting import inflation
from .rivals import update_rivals
from .rls import Covariance, absorb

_WIDTH = 3.0  # of the zone, in deviations of the noise
_RECENT = 10.0  # rows: the memory of the mean squares, and of the mean while the outputs move
_SETTLED = 30  # errors to see before any stands for the noise
_CREEP = 1.001  # per row: errors that stay larger are in the end the new noise


class DeadZone(Struct):
    """Signals are scaled, as the estimator has them."""

    mean: Vector  # (size,) z
    motion: Vector  # (p,) each output's recent mean square about its mean, or that of its errors
    noise: Vector  # (p,) the least variance that its errors have had of late
    rows: float = 0.0  # in the mean
    weight: float = 0.0  # n: the same, less what has been forgotten; 0 outside the zone
    acts: int = 0  # rows that have been inside


@kernel
def _is_at_rest(zone: DeadZone, stream: Stream, theta: Matrix, excited: bool, pushed: bool) -> bool:
    """Take in a usable row, and tell whether it is inside the zone. None is while `excited`."""
    zone.rows += 1.0
    follow(zone.mean, 1.0 / zone.rows, stream.phi)
    inside = stream.errors > _SETTLED and not excited
    for a in range(len(zone.noise)):
        variance = stream.variance[a] * stream.gain[a] ** 2
        known = stream.errors > _SETTLED and zone.noise[a] > 0
        zone.noise[a] = min(variance, _CREEP * zone.noise[a]) if known else variance
        away, error = stream.target[a] + zone.mean[a], stream.error[a] * stream.gain[a]
        work = 0.0  # inputs that cancel a vibration keep the outputs still, and are no rest
        for i in range(stream.order * len(theta), len(zone.mean)):
            work += (theta[a, i] * (stream.phi[i] - zone.mean[i]) / _WIDTH) ** 2
        work = max(work, pushed * _WIDTH**4 * zone.noise[a])
        square = 0.0 if stream.gone[a] else max(away**2, error**2, work)
        zone.motion[a] += (square - zone.motion[a]) / _RECENT
        inside &= zone.motion[a] < _WIDTH**2 * zone.noise[a] or stream.gone[a] != 0
    if not inside:
        zone.rows, zone.weight = min(zone.rows, _RECENT), 0.0
    return inside


@kernel
def _learn_steady_state(zone: DeadZone, work: Covariance, theta: Matrix, stream: Stream) -> None:
    """Update theta on a row inside the zone."""
    p, size, kept = len(theta), len(zone.mean), 1.0
    if work.forgetting is not None:
        kept = work.forgetting.factor
    zone.weight = kept * zone.weight + 1.0
    stacked = len(work.gain) > size  # vec-permutation: one covariance for all the outputs
    for a in range(p):
        if a == 0 or stacked or len(work.blocks) > 1:
            clear(work.row, len(work.row))
            assign(work.row[a * size * stacked :], 1.0, zone.mean, size)
            absorb(work.blocks[a % len(work.blocks)], work.root, work.row, 0.0, work.gain)
        spread = dot(work.row, work.gain, len(work.gain))
        error = stream.target[a] - dot(theta[a], stream.phi, size)
        work.error[0, a] = error
        share = error / (1.0 + zone.weight * max(spread, 0.0))
        axpy(flat(theta) if stacked else theta[a], share, work.gain, len(work.gain))
    if work.forgetting is not None and work.forgetting.test is not None:
        inflation(work.forgetting, work.error)  # a later change is judged against these errors


@stage
def keep_still(zone: DeadZone, fit: Fit, stream: Stream, excited: bool, pushed: bool) -> None:
    """If a usable row is inside the zone, learn only the steady state from it, and hold it back.

    An input that someone else has `pushed` is no answer of ours to noise, however small its effect.
    """
    if not _is_at_rest(zone, stream, fit.theta, excited, pushed):
        return
    if fit.covariance is not None:
        _learn_steady_state(zone, fit.covariance, fit.theta, stream)
    elif fit.rivals is not None:
        update_rivals(fit.rivals, fit.theta, stream.phi, stream.target, False)
    stream.sample, stream.usable, zone.acts = HELD, False, zone.acts + 1
