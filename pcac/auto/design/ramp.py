"""Finds a set point that is moving steadily, so that the plan can go on along its slope.

It is steady if its last few changes are about equal, over samples or over longer spans. A step
makes one change, and noise makes unequal ones.
"""

from ..._core.linalg import push
from ..._jit import Matrix, Struct, Vector, kernel, stage
from ..events import NEW_EPISODE

SPANS, CHANGES = 6, 4  # spans of 1, 4, 16 ... samples; and the changes over each that must agree
_EVEN = 0.6  # the least of those changes, over the largest
_RELIED_ON = 8  # steady spans in a row, after which an uneven one means that the ramp has ended


class Ramp(Struct):
    """One set point's recent values."""

    values: Matrix  # (SPANS, CHANGES + 1) at the end of each span, newest first
    steady: Vector  # (SPANS,) spans in a row that were; below zero while `values` fills
    slope: float = 0.0  # per sample
    samples: int = 0


@kernel
def _is_even(values: Vector) -> bool:
    low = high = values[0] - values[1]
    for i in range(1, CHANGES):
        low, high = min(low, values[i] - values[i + 1]), max(high, values[i] - values[i + 1])
    return low > _EVEN * high > 0 or high < _EVEN * low < 0


@kernel
def _forget(ramp: Ramp, first: int) -> None:
    """Start afresh, from one span upward."""
    for k in range(first, SPANS):
        ramp.steady[k] = -CHANGES


@kernel
def ramp_reacts(ramp: Ramp, events: int) -> None:
    """Take in events."""
    if events & NEW_EPISODE:
        _forget(ramp, 0)


@kernel
def note_set_point(ramp: Ramp, r: Vector, longest: int) -> None:
    """Take in a set point, as a vector of one. Spans over `longest` would take in stairs."""
    ramp.samples, ramp.slope = ramp.samples + 1, 0.0
    for k in range(SPANS):
        span, values = 1 << 2 * k, ramp.values[k]
        if ramp.samples & (span - 1) == 0:
            push(values, r, len(values))
            even = ramp.steady[k] < 0 or _is_even(values)
            if not even and ramp.steady[k] >= _RELIED_ON:
                _forget(ramp, k + 1)
            ramp.steady[k] = ramp.steady[k] + 1 if even else 0.0
        if ramp.steady[k] > 0 and ramp.slope == 0 and span <= longest:
            ramp.slope = (values[0] - values[CHANGES]) / (CHANGES * span)


@stage
def extend(ramp: Ramp, a: int, stride: int, targets: Matrix) -> None:
    """Carry output a's first target on along the slope, to the middle of each row."""
    now = targets[0, a]
    for t in range(len(targets)):
        targets[t, a] = now + ramp.slope * (t * stride + (stride + 1) / 2)
