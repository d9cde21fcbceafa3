"""Watches the one-step errors of the model in use, for loads and for changes in the plant."""

import math

from ..._core.linalg import clip
from ..._jit import Struct, Vector, kernel
from .candidate import Candidate, Scratch, input_effect

_ALARM = 4.0  # recent squared errors, in units of the usual ones
OUTLYING, _CLIP = 16.0, 40.0  # one such error is weighted down from here, and counts this at most
_SMOOTHING, _HABIT = 0.15, 0.005  # rates: of what is recent, and of what is usual
# What one square may add to the usual ones, and their mean beyond which those grow.
_MOST_USUAL, _LEEWAY = 10.0, 1.5
_EXCUSED = 0.3  # of the inputs' effect: an error that any model may make


class Innovation(Struct):
    """Errors are in units of the usual ones."""

    usual: Vector  # (p,) the long-run variance of the errors
    level: float = 1.0  # their recent mean square, of the worst output
    rows: int = 0  # for which the alarm has been on


@kernel
def note_errors(innovation: Innovation, model: Candidate, scratch: Scratch) -> float:
    """Take in a window's errors, and return its weight."""
    fit, largest, unexcused = model.fit, OUTLYING, 0.0
    for a in range(len(fit.count)):
        usual = max(innovation.usual[a], fit.variance[a], 1e-290)
        square = clip(scratch.errors[a] / math.sqrt(usual), -1e3, 1e3) ** 2
        excuse = (_EXCUSED * input_effect(model, a, scratch.window, model.recent)) ** 2
        if model.response.rise[a] > 0 or model.response.known == 0:  # else it claims nothing
            largest = max(largest, square)
            unexcused = max(unexcused, square * usual / (usual + excuse))
        # Errors that stay large, with no better model to be had, are the new noise.
        innovation.usual[a] = usual * (1.0 + _HABIT * (min(square, _MOST_USUAL) - _LEEWAY))
    innovation.level += _SMOOTHING * (min(unexcused, _CLIP) - innovation.level)
    innovation.rows = (
        innovation.rows + 1 if innovation.level > _ALARM + math.log(len(fit.count)) else 0
    )
    return OUTLYING / largest if unexcused > _ALARM / 2 else 1.0


@kernel
def calm_down(innovation: Innovation) -> None:
    """Start afresh, for a new model."""
    for a in range(len(innovation.usual)):
        innovation.usual[a] = 0.0
    innovation.level, innovation.rows = 1.0, 0
