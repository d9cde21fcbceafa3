"""Calls that do not come one sample apart."""

from .._jit import Struct, kernel

LONGEST_GAP = 100  # samples; after a longer one, the past says nothing of the present
_CATCH_UP = 0.1  # per call, of the usual gap


class Clock(Struct):
    """Times are in samples."""

    spare: float = 0.0  # that has passed, less the samples counted; from -0.5 to 0.5
    usual: float = 1.0  # the recent gap between calls, which one long gap hardly changes
    age: int = 0  # of the plan
    after_gap: bool = (
        False  # whether this call comes after more than `LONGEST_GAP`, or is displaced
    )
    displaced: bool = False  # whether the plant has moved while it could not be seen
    began: float = 0.0  # this call, in seconds


@kernel
def tick(clock: Clock, elapsed: float) -> int:
    """Return the whole samples that have passed, and keep the rest for the next call."""
    total = clock.spare + min(elapsed, LONGEST_GAP + 2.0)
    samples = int(total + 0.5)
    clock.spare = total - samples
    if samples > 0:
        clock.usual += _CATCH_UP * (min(samples, 2 * clock.usual) - clock.usual)
    return samples
