"""Tells a plant that no longer behaves as its model says from one that only has a load.

If a gain has grown, the observer's errors are a multiple of the inputs' effect, seen through the
same observer. A load comes first and is answered later, so its errors have another shape.
"""

from .._core.model import Model
from .._core.observer import Observer, take_error
from .._jit import Matrix, Struct, Vector, kernel, stage
from ..auto.demand import NOISE_MARGIN, Demand
from ..auto.design.feedback import Feedback
from ..auto.estimator import Estimator, local_gain
from ..auto.identify.candidate import input_effect
from ..auto.identify.learner import in_use
from ..auto.identify.response import response_time
from ..auto.monitor.oscillation import Swings, note_swing

_MEMORY = 2  # response times, so that the onset of a load is not yet forgotten
_ALIKE = 0.85  # the share of the errors, beyond the noise, that the multiple must explain
_CLEAR = 30.0  # and that part's sum of squares, over the noise's variance
_STRONGER = 0.8  # the least multiple; answers to loads give one below zero
_SWING = 0.007  # of an output's scale: the unit in which its swings are measured


class Misfit(Struct):
    """What the recent rows have shown."""

    echo: Observer  # of the inputs' effect
    sums: Matrix  # (p, 3) of errors squared, errors times effects, and effects squared
    swings: tuple[Swings, ...]  # of each output about its set point


@kernel
def _is_multiple(sums: Vector, noise: float, rows: int) -> bool:
    explained = sums[1] * (sums[1] / sums[2])
    clear = explained > max(_CLEAR * noise, _ALIKE * (sums[0] - rows * noise))
    return clear and sums[1] > _STRONGER * sums[2]


@stage
def has_grown(misfit: Misfit, feedback: Feedback, estimator: Estimator, model: Model) -> bool:
    """Take in the row that the observer took last; tell whether a gain has clearly grown.

    A grown gain, or an ever wider swing, hands the plant back. Without that, the fallback gets the
    plant too late, and a reactor is lost.
    """
    source, window, found = in_use(estimator.learner), estimator.learner.scratch.window, False
    for a in range(len(misfit.sums)):
        misfit.echo.error[a] = input_effect(source, a, window, feedback.steady)
        misfit.echo.error[a] *= local_gain(estimator, a)
    take_error(misfit.echo, model, feedback.observer.smoothing)
    rows = _MEMORY * response_time(source.response)
    keep = (1.0 - 1.0 / rows) * (feedback.rows > rows)
    for a in range(len(misfit.sums)):
        sums, error, effect = misfit.sums[a], feedback.observer.faded[a], misfit.echo.faded[a]
        sums[0], sums[1] = keep * sums[0] + error**2, keep * sums[1] + error * effect
        sums[2] = keep * sums[2] + effect**2
        found |= _is_multiple(sums, source.fit.variance[a], rows)
    return found


@kernel
def swings_out(misfit: Misfit, demand: Demand, y: Vector, ours: bool) -> bool:
    """Tell whether an output swings about its set point, regularly and ever wider.

    This needs no model, so it holds where the errors of a poor one have come to look usual.
    """
    found = False
    for a in range(len(demand.goal)):
        unit = max(_SWING * demand.scale[a], demand.least_scale[a] / NOISE_MARGIN) + 1e-290
        error = ours * (y[a] - demand.goal[a]) / unit
        found |= note_swing(misfit.swings[a], error, error, 1.0)
    return found
