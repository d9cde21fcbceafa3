"""A reading at the end of its sensor's range, which says "at least this much".

It has stopped, as a frozen one has. But it crept there, and has never been further. While the
loop wants that output back inside, believing it is safe, and ignoring it keeps the plant off scale.
"""

import math

from .._jit import Struct, kernel
from .linalg import clip

_OF_USUAL, _OF_SPAN = 10.0, 0.2  # a change that is beyond both is a jump
_RATE = 0.1  # of that mean


class Span(Struct):
    """How far a sensor's readings have gone, other than by a jump."""

    top: float = -math.inf
    bottom: float = math.inf
    usual: float = 0.0  # the recent mean size of its changes
    raw: float = math.nan  # the last reading that was taken, before it was clipped
    end: int = 0  # 2 if the readings have come to the top, 1 to the bottom, and else 0


@kernel
def _creeps(span: Span, change: float) -> bool:
    return abs(change) <= max(_OF_USUAL * span.usual, _OF_SPAN * (span.top - span.bottom))


@kernel
def clip_creeping(span: Span, value: float, low: float, high: float) -> float:
    """Return the end of a declared range for a reading that has crept past it, as no code does."""
    creeps = _creeps(span, value - span.raw)
    if creeps or low <= value <= high:
        span.raw = value
    return clip(value, low, high) if creeps else value


@kernel
def extend_span(span: Span, value: float, change: float) -> None:
    """Take in a reading that has changed, or is the first."""
    creeps = _creeps(span, change)
    span.end = creeps * (2 if value >= span.top else 1 if value <= span.bottom else 0)
    if creeps or math.isnan(change):
        span.top, span.bottom = max(span.top, value), min(span.bottom, value)
    if math.isfinite(change):
        span.usual += _RATE * (abs(change) - span.usual)


@kernel
def forget_span(span: Span, low: float, high: float) -> None:
    """Start afresh, from a range that is known to be true."""
    span.bottom, span.top, span.usual, span.end = low, high, high - low, 0


@kernel
def is_wanted_back(span: Span, value: float, goal: float) -> bool:
    """Tell whether a reading is at an end of its span, and its goal lies on the inner side."""
    return goal < value if span.end == 2 else span.end == 1 and goal > value
