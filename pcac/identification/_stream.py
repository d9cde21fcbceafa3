"""The compiled half of `Identifier`: screen a sample, build its regressor, keep the history."""

import math
from typing import NamedTuple

from .._jit import Array, kernel
from .._linalg import dot, push
from ..estimation.recursive import LARGEST_SAMPLE

LEARNED, HELD, DROPPED, OUTLIER = range(4)
SAMPLE_NAMES = ("learned", "held", "dropped", "outlier")
BAD_INPUT = -1

_RATE = 0.01  # of the running means
_SETTLED = 20  # errors to see before any is called an outlier
_FEWEST_WHOLE_ROWS = 0.5
_YIELD = 1.2


class Stream(NamedTuple):
    """An identifier's signals. The estimator sees ``(signal - center) * gain``."""

    y: Array  # (p,) the new measurement; bad channels are replaced by their prediction
    v: Array  # (m + d,) the new input and disturbance
    history: Array  # (size,) the regressor's samples in the user's units
    center: Array  # (size,)
    gain: Array  # (size,) one over the scale, negative for outputs
    phi: Array  # (size,) the regressor, scaled
    target: Array  # (p,) the measurement, scaled
    theta: Array  # (p, size) the estimate, scaled
    error: Array  # (p,) one-step error in the user's units
    variance: Array  # (p,) its running mean square
    plausible: Array  # (p,) a larger error is rejected, however many came before it
    rule: Array  # record of the identifier's settings
    progress: Array  # record: see `new_progress`


def new_progress() -> dict[str, float]:
    """Return the counters of a stream that has seen nothing."""
    return {
        "sample": HELD,  # what became of the last sample
        "learning": 1,
        "unknown": 0,  # samples until the history is all real
        "filled": 0,  # samples until no predicted output is left in it
        "whole": 1.0,  # recent share of rows without predicted outputs
        "errors": 0,  # seen by `variance`
        "outliers": 0,  # in a row
    }


@kernel
def _screen(stream: Stream) -> int:
    """Form the one-step error, and put the prediction in place of a bad measurement."""
    progress, rule, y = stream.progress[0], stream.rule[0], stream.y
    judging = progress["errors"] >= _SETTLED and progress["outliers"] < rule["max_outliers"]
    dropped = outlier = surprise = False
    for a in range(len(y)):
        scale, center = -1.0 / stream.gain[a], stream.center[a]
        predicted = dot(stream.theta[a], stream.phi, len(stream.phi))
        if not abs(predicted) <= LARGEST_SAMPLE:
            predicted = -stream.phi[a]
        stream.target[a] = (y[a] - center) / scale
        stream.error[a] = (stream.target[a] - predicted) * scale
        missing = not abs(stream.target[a]) <= LARGEST_SAMPLE
        # The floor keeps rounding errors on noise-free data from counting.
        usual = math.sqrt(stream.variance[a]) + 1e-9 * scale * abs(predicted)
        far = abs(stream.error[a]) > rule["threshold"] * usual
        wild = abs(stream.error[a]) > stream.plausible[a] and not missing
        if wild:  # but what persists is believed in the end
            stream.plausible[a] *= _YIELD
        if missing or wild or (far and judging):
            y[a] = center + scale * predicted
            outlier |= not missing
        if missing:
            stream.error[a] = math.nan
        dropped |= missing
        surprise |= far
    if not dropped:
        progress["outliers"] = progress["outliers"] + 1 if surprise else 0
    return DROPPED if dropped else OUTLIER if outlier else LEARNED


@kernel
def _judge_row(stream: Stream, sample: int) -> int:
    """Hold back rows whose history is not real, unless that would starve the estimator."""
    progress = stream.progress[0]
    whole = progress["filled"] == 0
    progress["whole"] += _RATE * (whole - progress["whole"])
    progress["filled"] = max(progress["filled"] - 1, 0)
    if sample != LEARNED:
        progress["filled"] = stream.rule[0]["order"]
        return sample
    if progress["unknown"] > 0:
        progress["unknown"] -= 1
        return HELD
    progress["errors"] += 1
    rate = max(1.0 / progress["errors"], 5 * _RATE)
    for a in range(len(stream.y)):
        stream.variance[a] += rate * (stream.error[a] ** 2 - stream.variance[a])
    usable = whole or progress["whole"] < _FEWEST_WHOLE_ROWS or stream.rule[0]["through_gaps"] != 0
    return LEARNED if usable and progress["learning"] else HELD


@kernel
def observe(stream: Stream) -> int:
    """Take in ``(v_k, y_k)``; return `LEARNED` if the estimator should now update on phi."""
    order, feedthrough = stream.rule[0]["order"], stream.rule[0]["feedthrough"]
    history, phi, center, gain = stream.history, stream.phi, stream.center, stream.gain
    start, width = order * len(stream.y), len(stream.v)
    for j in range(width):
        if not abs((stream.v[j] - center[start + j]) * gain[start + j]) <= LARGEST_SAMPLE:
            return BAD_INPUT
    if feedthrough:
        push(history[start:], stream.v, (order + 1) * width)
    for i in range(len(phi)):
        phi[i] = (history[i] - center[i]) * gain[i]
    sample = _judge_row(stream, _screen(stream))
    push(history, stream.y, start)
    if not feedthrough:
        push(history[start:], stream.v, order * width)
    stream.progress[0]["sample"] = sample
    return sample
