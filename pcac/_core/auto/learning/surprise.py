"""Watches the one-step errors of the model in use, for loads and for changes in the plant."""

import math

from ...._jit import Struct, Vector, kernel
from ...linalg import clip
from .candidate import FASTEST, FOLLOW, Candidate, error

_ALARM = 4.0  # recent squared errors, in units of the usual ones
_OUTLYING, _CLIP = 16.0, 40.0  # one such error is weighted down from here, and counts this at most
_SMOOTHING, _HABIT = 0.15, 0.005  # rates: of what is recent, and of what is usual
_BIAS_RATE, _BIASED = 0.3, 12.0  # a mean error with this squared z score is a load


class Surprise(Struct):
    """Errors are in units of the usual ones."""

    usual: Vector  # (p,) the long-run variance of the errors
    bias: Vector  # (p,) their recent mean
    allowance: Vector  # (p,) the error that a recent change of set point excuses
    level: float = 1.0  # their recent mean square, of the worst output
    follow: float = FOLLOW  # how fast the offset should follow now
    rows: int = 0  # for which the alarm has been on


@kernel
def note_errors(surprise: Surprise, model: Candidate, window: Vector) -> float:
    """Judge a new window, and return its weight. A clear mean in the errors is followed faster."""
    fit, worst, score = model.fit, 0.0, _BIASED
    for a in range(len(fit.count)):
        usual = max(surprise.usual[a], fit.variance[a], 1e-290)
        z = clip(error(model, a, window) / math.sqrt(usual), -1e3, 1e3)
        # Errors that stay large, with no better model to be had, are the new noise.
        surprise.usual[a] = usual * (1.0 + _HABIT * (min(z * z, _CLIP / 4) - 1.5))
        z *= math.sqrt(usual / (usual + surprise.allowance[a] ** 2))
        surprise.bias[a] += _BIAS_RATE * (z - surprise.bias[a])
        worst = max(worst, z * z)
        surprise.allowance[a] *= 1.0 - 1.0 / (model.response.time + 2)
        score = max(score, surprise.bias[a] ** 2 * (2.0 - _BIAS_RATE) / _BIAS_RATE)
    surprise.level += _SMOOTHING * (min(worst, _CLIP) - surprise.level)
    wanted = FOLLOW + (FASTEST - FOLLOW) * (1.0 - _BIASED / score)
    surprise.follow = max(wanted, surprise.follow + _SMOOTHING * (FOLLOW - surprise.follow))
    surprise.rows = surprise.rows + 1 if surprise.level > _ALARM + math.log(len(fit.count)) else 0
    return _OUTLYING / max(worst, _OUTLYING)


@kernel
def follow_fit(surprise: Surprise, model: Candidate) -> None:
    """Let the usual errors shrink as a young fit's do: they were its own, and not noise."""
    for a in range(len(surprise.usual)):
        surprise.usual[a] = min(surprise.usual[a], _ALARM * model.fit.variance[a])


@kernel
def calm_down(surprise: Surprise) -> None:
    """Start afresh, for a new model."""
    for a in range(len(surprise.usual)):
        surprise.usual[a] = surprise.bias[a] = 0.0
    surprise.level, surprise.follow, surprise.rows = 1.0, FOLLOW, 0
