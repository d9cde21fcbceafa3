"""The identification step."""

from .._jit import Vector, stage
from .estimation.estimator import Fit, estimate
from .stream import Stream, screen, usable_inputs


@stage
def identify(stream: Stream, fit: Fit, y: Vector, u: Vector, d: Vector) -> bool:
    """Learn from one sample; return False, having changed nothing, if u or d is not finite."""
    if not usable_inputs(stream, u, d):
        return False
    screen(stream, fit.theta, y, u, d)
    estimate(fit, stream)
    return True
