"""The kinds of controller that a running plant may already have. Inputs are within -1 to 1."""

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from .process_batch import Process, amigo

Law = Callable[[float, float], float]  # the next input, from a reading and its set point
_CAUTION = 0.5  # of the tuned gain: a plant's PID is seldom left any firmer


def _pid(process: Process, pace: int, size: float) -> Law:
    pid = amigo(process, pace)
    return lambda y, r: float(pid.step([_CAUTION * y], _CAUTION * r)[0])


def _filtered(law: Law, rate: float) -> Law:
    state = [0.0]

    def step(y: float, r: float) -> float:
        state[0] += rate * (y - state[0])
        return law(state[0], r)

    return step


def _scanned(law: Law, samples: int, shape: Callable[[float], Sequence[float]]) -> Law:
    """Look at the law's input once in so many samples, and play what `shape` makes of it."""
    coming: deque[float] = deque()

    def step(y: float, r: float) -> float:
        wanted = law(y, r)
        coming.extend(() if coming else np.resize(shape(wanted), samples))
        return coming.popleft()

    return step


def _plc(process: Process, pace: int, size: float) -> Law:
    return _scanned(_filtered(_pid(process, pace, size), 0.3), 4, lambda u: [round(u, 2)])


def _gap(process: Process, pace: int, size: float) -> Law:
    law, gap = _pid(process, pace, size), 0.05 * size
    return lambda y, r: law(y - min(max(y - r, -gap), gap), r)


def _sticky(process: Process, pace: int, size: float) -> Law:
    law, valve = _filtered(_pid(process, pace, size), 0.3), [0.0]

    def step(y: float, r: float) -> float:
        wanted = law(y, r)
        valve[0] = wanted if abs(wanted - valve[0]) > 0.1 * size else valve[0]
        return valve[0]

    return step


def _pulsed(process: Process, pace: int, size: float) -> Law:
    samples = max(pace // 3, 4)
    share = (np.arange(samples) + 0.5) / samples

    def pulse(u: float) -> Sequence[float]:
        return list(np.where(share < (u / (2 * size) + 1) / 2, 2 * size, -2 * size))

    return _scanned(_filtered(_pid(process, pace, size), 0.3), samples, pulse)


def _on_off(band: float) -> Callable[[Process, int, float], Law]:
    def make(process: Process, pace: int, size: float) -> Law:
        relay = [2 * size]

        def step(y: float, r: float) -> float:
            relay[0] = 2 * size * np.sign(r - y) if abs(r - y) > band * size else relay[0]
            return relay[0]

        return step

    return make


# Each is made from the plant, its pace, and the size of a set-point step, which is at most 0.3.
INCUMBENTS: dict[str, Callable[[Process, int, float], Law]] = {
    "PID": _pid,
    "PLC": _plc,  # on a filtered reading, written at every fourth sample in steps of 0.5%
    "PID with a gap": _gap,  # it ignores errors of up to 5% of a step
    "sticky valve": _sticky,
    "pulsed": _pulsed,  # a relay whose share of the time follows a PID
    "on/off": _on_off(0.0),
    "thermostat": _on_off(0.1),
}
