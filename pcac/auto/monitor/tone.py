"""Finds a tone that the model does not know, as when a machine has changed speed.

A model cancels the tones that it has heard in its experiments. A new one leaves one-step errors
that a second-order recursion predicts, which neither noise nor a wandering load does.
"""

from ..._core.linalg import axpy, push, scale
from ..._jit import Matrix, Stack, Struct, Vector, kernel, stage
from ..events import LASTING_ERROR, NEW_TONE
from ..identify.candidate import Candidate

_LOUD = 6.0  # times the variance of the model's own errors
_PURE = 0.3  # of what a first-order recursion leaves of those errors: what the second may leave
_SLOWEST = 0.985  # the cosine of a row's angle; the lags of a model span no longer period
_RARER = 8.0  # each search waits this many times as long as the one before


class Tone(Struct):
    """Times are in spans of the model."""

    errors: Matrix  # (p, 3) the last, newest first
    sums: Stack  # (p, 3, 3) their mean products
    heard: float = 0.0  # for so long
    wait: float = 1.0  # before that is reported


@kernel
def _is_pure(sums: Matrix) -> bool:
    first = sums[0, 0] - sums[0, 1] ** 2 / sums[1, 1]
    shared = sums[0, 2] - sums[0, 1] * sums[1, 2] / sums[1, 1]
    left = first - shared**2 / (sums[2, 2] - sums[1, 2] ** 2 / sums[1, 1])
    return shared < 0 and left < _PURE * first and sums[0, 1] < _SLOWEST * sums[1, 1]


@stage
def listen(tone: Tone, model: Candidate, errors: Vector, tracking: bool) -> int:
    """Take in a row's errors, and return the events.

    A new tone starts a test. Without that, a hum that changes pitch is made louder, for good.
    """
    rate, found, loud = 1.0 / model.span, False, False
    for a in range(len(errors)):
        last, sums = tone.errors[a], tone.sums[a]
        push(last, errors[a : a + 1], 3)
        for i in range(3):
            scale(sums[i], 1.0 - rate, 3)
            axpy(sums[i], rate * last[i], last, 3)
        if sums[0, 0] > _LOUD * model.fit.variance[a]:
            found, loud = found or _is_pure(sums), True
    tone.heard = tone.heard + rate if found and tracking else 0.0
    if tracking and not loud:
        tone.wait = 1.0
    if tone.heard < tone.wait:
        return 0
    tone.heard, tone.wait = 0.0, _RARER * tone.wait
    return LASTING_ERROR | NEW_TONE
