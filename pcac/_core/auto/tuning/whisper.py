"""The test signal on top of a fallback: as loud as the noise and the loads make it cheap.

Each step lasts about as long as the fallback takes to begin undoing it. The signal grows after a
step in which the errors stayed small beside the noise and their usual size, and else it shrinks.
A dead time makes any step look cheap, so the model bounds it too, once that shows a response.
"""

import math

from ...._jit import Struct, Vector, kernel, stage
from ...actuator import Actuator
from ...linalg import axpy, clear, clip, scale
from ...random import uniform
from ...stream import Stream
from ..learning.response import Response
from .probe import harmless_amplitude
from .supervisor import Tuner

FAINTEST, _LOUDEST = 0.004, 0.15  # of an input's half range, unless the user allows more
_LOUDER, _SOFTER = 1.5, 1.1  # so that about one step in five is cheap; loads spoil many
_HUSHED = 12  # first steps, too faint to pass for noise
_OF_NOISE, _OF_USUAL = 2.0, 0.4  # the RMS error that a cheap step may leave
_PATIENCE = 60.0  # steps, after which the second of those has halved: it may never be ready
_RESPONDING = 0.15  # the share of the error after a new set point that counts as usual
_UNDONE, _SWAMPED = 0.4, 3.0  # of a step: what the fallback should undo, and more than it can
_STRETCH, _SPREAD = 1.2, 1.0  # of the steps' length: from one to the next, and at random
_TREND = 0.7  # of a step: the time constant of what is too slow to be its doing
_SHORTEST, _OF_TIME = 4.0, 0.1  # no step is longer than that, plus this share of the time so far


class Whisper(Struct):
    """Times are in samples under the fallback."""

    signal: Vector  # (m,)
    change: Vector  # (m,) that began this step
    total: Vector  # (m,) its sum, which is brought back through zero so as to leave no drift
    start: Vector  # (m,) the fallback's request at that time
    trend: Vector  # (p,) the part of the errors that is too slow to be its doing
    squares: Vector  # (p,) of the rest, in this step
    usual: Vector  # (p,) the errors' mean size so far
    noise: Vector  # (p,) about its deviation
    size: float = FAINTEST
    length: float = _SHORTEST
    samples: int = 0
    steps: int = 0
    into: int = 0  # this step
    end: int = 0  # of it; 0 if there is no test


@stage
def listen(whisper: Whisper, stream: Stream, goal: Vector, responding: bool) -> None:
    """Take in a sample. `responding`: the outputs are on their way to a new set point."""
    p, past = len(goal), stream.history
    whisper.samples, whisper.into = whisper.samples + 1, whisper.into + 1
    axpy(whisper.total, 1.0, whisper.signal, len(whisper.signal))
    for a in range(p):
        error, bend = abs(past[a] - goal[a]), abs(past[a] - 2 * past[p + a] + past[2 * p + a])
        counted = error * (_RESPONDING if responding else 1.0)
        whisper.usual[a] += (counted - whisper.usual[a]) / whisper.samples
        if whisper.steps < _HUSHED or whisper.end == 0:
            whisper.noise[a] += (bend / 2 - whisper.noise[a]) / whisper.samples
        whisper.trend[a] += (past[a] - goal[a] - whisper.trend[a]) / (1.0 + _TREND * whisper.length)
        whisper.squares[a] += (past[a] - goal[a] - whisper.trend[a]) ** 2


@kernel
def _review(whisper: Whisper, request: Vector, half: Vector, most: Vector) -> None:
    """Set the size and the length, by the step that has just ended."""
    cheap, share = True, _OF_USUAL / (1.0 + whisper.steps / _PATIENCE)
    for a in range(len(whisper.usual)):
        allowed = _OF_NOISE * whisper.noise[a] + share * whisper.usual[a]
        cheap &= whisper.squares[a] <= whisper.into * allowed**2
    undone = changed = loudest = 0.0
    for j in range(len(request)):
        loudest = max(loudest, min(most[j] / half[j], 1.0) if most[j] < math.inf else _LOUDEST)
        undone -= (request[j] - whisper.start[j]) * whisper.change[j] / half[j] ** 2
        changed += (whisper.change[j] / half[j]) ** 2
    whisper.size = max(min(whisper.size * (_LOUDER if cheap else 1 / _SOFTER), loudest), FAINTEST)
    brief = not _UNDONE * changed < undone < _SWAMPED * changed
    length = whisper.length * (_STRETCH if brief else 1 / _STRETCH)
    whisper.length = clip(length, _SHORTEST / 2, _SHORTEST + _OF_TIME * whisper.samples)
    whisper.steps += 1


@stage
def speak(
    whisper: Whisper,
    tuner: Tuner,
    response: Response,
    actuator: Actuator,
    y: Vector,
    request: Vector,
    testing: bool,
) -> None:
    """Write the next `signal`. At each step one input turns round, and the others may."""
    half, bounds = tuner.pricing.half, actuator.limits
    if testing and whisper.into < whisper.end:
        return
    if testing and whisper.end > 0:
        _review(whisper, request, half, actuator.most_probe)
    elif testing:  # a new test is more careful, since the gain may have grown
        whisper.size, whisper.length = FAINTEST, max(whisper.length / 2, _SHORTEST / 2)
        clear(whisper.total, len(request))
        scale(whisper.usual, 0.5, len(whisper.usual))
    turning, lasts = whisper.steps % len(request), 0.0
    for j in range(len(request)):
        turns = j == turning or uniform(actuator.generator) > 0
        share = whisper.size if actuator.most_probe[j] < math.inf else min(whisper.size, _LOUDEST)
        share = min(share, harmless_amplitude(tuner.demand, response, bounds, y, j))
        size = max(share * half[j], actuator.resolution[j])
        size = min(size, actuator.most_probe[j]) * testing
        signal = size if (whisper.signal[j] > 0) != turns else -size
        whisper.change[j], whisper.start[j] = signal - whisper.signal[j], request[j]
        whisper.signal[j] = signal
        if j == turning and size > 0:
            lasts = clip(-whisper.total[j] / signal, 0.0, whisper.length)
    lasts += whisper.length * (1.0 + _SPREAD * uniform(actuator.generator)) / 2
    whisper.into, whisper.end = 0, (1 + int(lasts)) * testing
    clear(whisper.squares, len(whisper.squares))
