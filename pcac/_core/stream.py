"""Screen a sample, build its regressor and keep the history."""

import math

from .._jit import Integers, Matrix, Struct, Vector, kernel, stage
from .features import Features, spread_points
from .linalg import assign, clear, dot, push
from .scheduled import Basis, expand

LEARNED, HELD, DROPPED, OUTLIER = range(4)
ZERO, STEADY, UNKNOWN = range(3)  # what came before the first sample
LARGEST_SAMPLE = 1e100  # squares of anything larger could overflow
LOST_AFTER = 30  # samples without a reading

_RATE = 0.01  # of the running means
_SETTLED = 20  # errors to see before any is called an outlier
_FEWEST_WHOLE_ROWS = 0.5
_GAP, _FAR = 3, 10.0  # samples without a reading; and deviations of the prediction through them


class Stream(Struct):
    """An identifier's signals. The estimator sees ``(signal - center) * gain``."""

    order: int
    feedthrough: bool
    before: int  # `ZERO`, `STEADY` or `UNKNOWN`
    given_center: Vector  # (p + m + d,) NaN: to be taken from the first sample
    centered: bool  # whether any centre may be other than zero
    initial: Matrix  # (0 or p, size) the initial estimate, scaled but not centred
    threshold: float  # an error of this many times the usual is an outlier
    max_outliers: int
    through_gaps: bool
    basis: Basis | None  # of a schedule, which makes `phi` and `initial` longer
    features: Features | None  # which take the place of the linear `phi`
    gain: Vector  # (size,) one over the scale, negative for outputs
    center: Vector  # (size,)

    y: Vector  # (p,) the new measurement; bad channels are replaced by their prediction
    v: Vector  # (m + d,) the new input and disturbance
    history: Vector  # (size,) the regressor's samples in the user's units
    phi: Vector  # (size,) the regressor, scaled
    target: Vector  # (p,) the measurement, scaled
    error: Vector  # (p,) one-step error in the user's units
    variance: Vector  # (p,) its running mean square
    missing: Integers  # (p,) samples in a row without a reading
    gone: Integers  # (p,) whether that is so long that the output is held, and no longer waited for

    sample: int = HELD  # what became of the last sample
    fresh: bool = False  # whether it had a good reading of every output that is not gone
    clipped: bool = False  # whether a reading is off scale: good to act on, but no data
    usable: bool = False  # whether to learn from it
    started: bool = False  # in this episode
    anchored: bool = False  # whether the operating point is settled
    learning: bool = True
    unknown: int = 0  # samples until the history is all real
    filled: int = 0  # samples until no predicted output is left in it
    whole: float = 1.0  # recent share of rows without predicted outputs
    errors: int = 0  # seen by `variance`
    outliers: int = 0  # in a row


@kernel
def usable_inputs(stream: Stream, u: Vector, d: Vector) -> bool:
    """Tell whether an input and a disturbance are finite, and small enough to square."""
    gain, usable = stream.gain[stream.order * len(stream.y) :], True
    for j in range(len(stream.v)):
        usable &= abs((u[j] if j < len(u) else d[j - len(u)]) * gain[j]) <= LARGEST_SAMPLE / 2
    return usable


@stage
def place(stream: Stream, theta: Matrix, at_rest: bool) -> None:
    """Take the centres and the history from the new sample, and centre the initial estimate."""
    p, width, size = len(stream.y), len(stream.v), len(stream.history)
    start = stream.order * p
    end = start + (stream.order + stream.feedthrough) * width
    for i in range(end):
        channel = i % p if i < start else p + (i - start) % width
        first = stream.y[channel] if i < start else stream.v[channel - p]
        given = stream.given_center[channel]
        if not stream.anchored:
            stream.center[i] = first if math.isnan(given) else given
        stream.history[i] = first if at_rest else stream.center[i]
    copies = 0 if stream.basis is None else stream.basis.whole * len(stream.basis.weights)
    for a in range(0 if stream.anchored else len(stream.initial)):
        assign(theta[a], 1.0, stream.initial[a], len(stream.phi))
        if size > end:
            theta[a, end] += stream.center[a] * stream.gain[a]
            for copy in range(1 + copies):
                own = theta[a][copy * size :]
                for i in range(end):
                    own[end] += own[i] * stream.gain[i] * stream.center[i]


@kernel
def forget_start(stream: Stream) -> None:
    """Take the operating point anew, from the next sample."""
    clear(stream.variance, len(stream.y))
    stream.started, stream.anchored, stream.errors = False, False, 0


@kernel
def _start(stream: Stream, theta: Matrix) -> None:
    """Wait for a whole sample, and take the operating point from it."""
    before = UNKNOWN if stream.anchored else stream.before  # a later episode may start anywhere
    whole, placed = True, before != ZERO
    for a in range(len(stream.y)):
        whole &= abs(stream.y[a] * stream.gain[a]) <= LARGEST_SAMPLE / 2
    for i in range(len(stream.given_center)):
        placed |= math.isnan(stream.given_center[i])
    if whole:
        stream.started = True
        if placed:
            place(stream, theta, before != ZERO)
            stream.filled = 0
        stream.unknown = stream.order if before == UNKNOWN else 0
        stream.anchored = True
    elif before != ZERO:
        for a in range(len(stream.y)):
            stream.y[a] = math.nan


@kernel
def _judge_outputs(stream: Stream, theta: Matrix) -> int:
    """Form the one-step error, and put the prediction in place of a bad measurement."""
    y = stream.y
    judging = (
        stream.errors >= _SETTLED and stream.unknown == 0 and stream.outliers < stream.max_outliers
    )
    dropped = outlier = surprise = False
    present = 0
    for a in range(len(y)):
        scale, center = -1.0 / stream.gain[a], stream.center[a]
        predicted = dot(theta[a], stream.phi, len(stream.phi))
        if not abs(predicted) <= LARGEST_SAMPLE:
            predicted = (stream.history[a] - center) / scale
        stream.target[a] = (y[a] - center) / scale
        stream.error[a] = (stream.target[a] - predicted) * scale
        missing = not abs(stream.target[a]) <= LARGEST_SAMPLE
        # The floor keeps rounding errors on noise-free data from counting.
        usual = math.sqrt(stream.variance[a]) + 1e-9 * scale * abs(predicted)
        far = abs(stream.error[a]) > stream.threshold * usual
        stream.missing[a] = stream.missing[a] + 1 if missing else 0
        stream.gone[a] = stream.missing[a] > LOST_AFTER
        if stream.gone[a]:  # a prediction would run free; and with no error nothing is learnt of it
            y[a], stream.target[a] = stream.history[a], predicted
        elif missing or (far and judging):
            y[a] = center + scale * predicted
            outlier |= not missing
            dropped |= missing
        if missing:
            stream.error[a] = math.nan
        present += not missing
        surprise |= far and not missing
    dropped |= present == 0
    if not dropped:
        stream.outliers = stream.outliers + 1 if surprise else 0
    return DROPPED if dropped else OUTLIER if outlier else LEARNED


@kernel
def is_displaced(stream: Stream, y: Vector) -> bool:
    """Tell whether readings that end a gap show the plant far from where it was thought to be."""
    p, found = len(y), False
    for a in range(p if stream.errors >= _SETTLED else 0):
        last, missing = stream.history[a], stream.missing[a]
        motion = abs(last - stream.history[p + a]) if stream.order > 1 else 0.0
        usual = math.sqrt(stream.variance[a] * missing) + 1e-9 * abs(last)
        found |= missing >= _GAP and abs(y[a] - last) > _FAR * usual + 2 * motion
    return found


@kernel
def _judge_row(stream: Stream, sample: int) -> int:
    """Hold back rows whose history is not real, unless that would starve the estimator."""
    whole = stream.filled == 0
    stream.whole += _RATE * (whole - stream.whole)
    stream.filled = max(stream.filled - 1, 0)
    if sample != LEARNED:
        stream.filled = stream.order
        return sample
    if stream.clipped:
        stream.unknown = stream.order + 1
    if stream.unknown > 0:
        stream.unknown -= 1
        return HELD
    stream.errors += 1
    rate = max(1.0 / stream.errors, 5 * _RATE)
    for a in range(len(stream.y)):
        if not stream.gone[a]:
            stream.variance[a] += rate * (stream.error[a] ** 2 - stream.variance[a])
    usable = whole or stream.whole < _FEWEST_WHOLE_ROWS or stream.through_gaps
    return LEARNED if usable and stream.learning else HELD


@stage
def screen(stream: Stream, theta: Matrix, y: Vector, u: Vector, d: Vector) -> None:
    """Take in a sample. Afterwards `usable` says whether to learn from `phi` and `target`."""
    history, phi, center, gain = stream.history, stream.phi, stream.center, stream.gain
    start, width = stream.order * len(y), len(stream.v)
    assign(stream.y, 1.0, y, len(y))
    for j in range(width):
        stream.v[j] = u[j] if j < len(u) else d[j - len(u)]
    placed = not stream.started and (stream.anchored or stream.before != ZERO)
    if not stream.started:
        _start(stream, theta)
    if stream.feedthrough:
        push(history[start:], stream.v, (stream.order + 1) * width)
    if stream.features is None:
        for i in range(len(history)):
            phi[i] = (history[i] - center[i]) * gain[i]
    else:  # they were made after the last sample, from the history as it was then
        assign(phi, 1.0, stream.features.phi, len(phi))
        stream.unknown = max(stream.unknown, int(stream.features.failed or placed))
    if stream.basis is not None:
        expand(stream.basis, history, phi)
    stream.sample = _judge_row(stream, _judge_outputs(stream, theta))
    stream.fresh, stream.usable = stream.sample < DROPPED, stream.sample == LEARNED
    for a in range(len(y)):
        if stream.gone[a]:
            stream.sample = DROPPED
    push(history, stream.y, start)
    if not stream.feedthrough:
        push(history[start:], stream.v, stream.order * width)
    if stream.features is not None:
        spread_points(stream.features, history, gain)
