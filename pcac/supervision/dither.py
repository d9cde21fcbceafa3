"""The test signal on top of a fallback: as large as the noise and the loads make it cheap.

Each step lasts about as long as the fallback takes to begin undoing it. The signal grows after a
step in which the errors stayed small beside the noise and their usual size, and else it shrinks.
A dead time makes any step look cheap, so the model bounds it too, once that shows a response.
"""

import math

from .._core.linalg import axpy, clear, clip, scale
from .._core.random import uniform
from .._core.stream import Stream
from .._jit import Struct, Vector, kernel, stage
from ..auto.excitation.probe import harmless_amplitude
from ..auto.identify.learner import in_use
from ..auto.state import Auto

SMALLEST, _LARGEST = 0.004, 0.15  # of an input's half range, unless the user allows more
_LARGER, _SMALLER = 1.5, 1.1  # so that about one step in five is cheap; loads spoil many
_FAINT = 12  # first steps, too faint to pass for noise
_OF_NOISE, _OF_USUAL = 2.0, 0.4  # the RMS error that a cheap step may leave
_PATIENCE = 60.0  # steps, after which the second of those has halved: it may never be ready
_RESPONDING = 0.15  # the share of the error after a new set point that counts as usual
_UNDONE, _SWAMPED = 0.4, 3.0  # of a step: what the fallback should undo, and more than it can
_STRETCH, _SPREAD = 1.2, 1.0  # of the steps' length: from one to the next, and at random
_TREND = 0.7  # of a step: the time constant of what is too slow to be its doing
_SHORTEST, _OF_TIME = 4.0, 0.1  # no step is longer than that, plus this share of the time so far


class Dither(Struct):
    """Times are in samples under the fallback."""

    signal: Vector  # (m,)
    change: Vector  # (m,) that began this step
    total: Vector  # (m,) its sum, which is brought back through zero so as to leave no drift
    start: Vector  # (m,) the fallback's request at that time
    trend: Vector  # (p,) the part of the errors that is too slow to be its doing
    squares: Vector  # (p,) of the rest, in this step
    usual: Vector  # (p,) the errors' mean size so far
    noise: Vector  # (p,) about its deviation
    size: float = SMALLEST
    length: float = _SHORTEST
    samples: int = 0
    steps: int = 0
    into: int = 0  # this step
    end: int = 0  # of it; 0 if there is no test


@stage
def listen(dither: Dither, stream: Stream, goal: Vector, responding: bool) -> None:
    """Take in a sample. `responding`: the outputs are on their way to a new set point."""
    p, past = len(goal), stream.history
    dither.samples, dither.into = dither.samples + 1, dither.into + 1
    axpy(dither.total, 1.0, dither.signal, len(dither.signal))
    for a in range(p):
        error, bend = abs(past[a] - goal[a]), abs(past[a] - 2 * past[p + a] + past[2 * p + a])
        counted = error * (_RESPONDING if responding else 1.0)
        dither.usual[a] += (counted - dither.usual[a]) / dither.samples
        if dither.steps < _FAINT or dither.end == 0:
            dither.noise[a] += (bend / 2 - dither.noise[a]) / dither.samples
        dither.trend[a] += (past[a] - goal[a] - dither.trend[a]) / (1.0 + _TREND * dither.length)
        dither.squares[a] += (past[a] - goal[a] - dither.trend[a]) ** 2


@kernel
def _review(dither: Dither, request: Vector, half: Vector, most: Vector) -> None:
    """Set the size and the length, by the step that has just ended."""
    cheap, share = True, _OF_USUAL / (1.0 + dither.steps / _PATIENCE)
    for a in range(len(dither.usual)):
        allowed = _OF_NOISE * dither.noise[a] + share * dither.usual[a]
        cheap &= dither.squares[a] <= dither.into * allowed**2
    undone = changed = largest = 0.0
    for j in range(len(request)):
        largest = max(largest, min(most[j] / half[j], 1.0) if most[j] < math.inf else _LARGEST)
        undone -= (request[j] - dither.start[j]) * dither.change[j] / half[j] ** 2
        changed += (dither.change[j] / half[j]) ** 2
    dither.size = max(min(dither.size * (_LARGER if cheap else 1 / _SMALLER), largest), SMALLEST)
    brief = not _UNDONE * changed < undone < _SWAMPED * changed
    length = dither.length * (_STRETCH if brief else 1 / _STRETCH)
    dither.length = clip(length, _SHORTEST / 2, _SHORTEST + _OF_TIME * dither.samples)
    dither.steps += 1


@stage
def inject(dither: Dither, auto: Auto, request: Vector, testing: bool) -> None:
    """Write the next `signal`. At each step one input turns round, and the others may."""
    actuator, y, response = (
        auto.plain.actuator,
        auto.plain.stream.y,
        in_use(auto.estimator.learner).response,
    )
    half, bounds = auto.weighting.half, actuator.limits
    if testing and dither.into < dither.end:
        return
    if testing and dither.end > 0:
        _review(dither, request, half, actuator.most_probe)
    elif testing:  # a new test is more careful, since the gain may have grown
        dither.size, dither.length = SMALLEST, max(dither.length / 2, _SHORTEST / 2)
        clear(dither.total, len(request))
        scale(dither.usual, 0.5, len(dither.usual))
    turning, lasts = dither.steps % len(request), 0.0
    for j in range(len(request)):
        turns = j == turning or uniform(actuator.generator) > 0
        share = dither.size if actuator.most_probe[j] < math.inf else min(dither.size, _LARGEST)
        share = min(share, harmless_amplitude(auto.demand, response, bounds, y, j))
        size = max(share * half[j], actuator.resolution[j])
        size = min(size, actuator.most_probe[j]) * testing
        signal = size if (dither.signal[j] > 0) != turns else -size
        dither.change[j], dither.start[j] = signal - dither.signal[j], request[j]
        dither.signal[j] = signal
        if j == turning and size > 0:
            lasts = clip(-dither.total[j] / signal, 0.0, dither.length)
    lasts += dither.length * (1.0 + _SPREAD * uniform(actuator.generator)) / 2
    dither.into, dither.end = 0, (1 + int(lasts)) * testing
    clear(dither.squares, len(dither.squares))
