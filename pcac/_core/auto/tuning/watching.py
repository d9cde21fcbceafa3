"""Watching someone else run the plant: when that begins and ends, and the test signal for them."""

from ...._jit import Struct, Vector, kernel
from ...actuator import Actuator
from ..learning.law import Law
from .probe import Prober, restart_probe, scale_blind

_AGREED = 30  # samples in which our input has acted, after which that is no coincidence
_SWITCHES = 3  # or so many moves that could only have been to that value
_WAIT = 32  # samples before the test signal's steps are long enough to look for
_LOUDER = 1.2  # for each step that the other controller's moves have drowned


class Watch(Struct):
    """Times are in samples, since learning last began afresh."""

    signal: Vector  # (m,) the test signal
    seen: Vector  # (m,) the largest unexplained move since its last step
    watched: int = 0  # with someone else in charge
    own: int = 0  # the others
    agreed: int = 0  # towards `_AGREED`


@kernel
def is_watching(watch: Watch, actuator: Actuator, was: bool) -> bool:
    """Tell whether someone else is in charge, given whether they `was`.

    At a limit or on a coarse step, their input is now and then the very one that we asked for.
    """
    bounds, unique, exact = actuator.limits, False, True
    for j in range(len(actuator.u)):
        u, rounded = actuator.applied[j], actuator.resolution[j] > 0
        unique |= bounds.u_min[j] < u < bounds.u_max[j] and not (bounds.step[j] > 0 or rounded)
        exact &= not rounded
    worth = _AGREED if unique else _AGREED // _SWITCHES if actuator.moved else int(exact)
    watch.agreed = 0 if actuator.manual else min(watch.agreed + max(worth, int(not was)), _AGREED)
    watching = watch.agreed < (_AGREED if was else 1)
    watch.watched, watch.own = watch.watched + watching, watch.own + (not watching)
    return watching


@kernel
def forget_watch(watch: Watch) -> None:
    """Count the times afresh."""
    watch.watched = watch.own = 0


@kernel
def take_charge(watch: Watch) -> None:
    """Know that the next input is ours, however it is rounded."""
    watch.agreed = _AGREED


@kernel
def follow_test(watch: Watch, prober: Prober, law: Law, half: Vector, drowned: bool) -> None:
    """Let the test signal grow slower and larger only while it shows in the inputs that act."""
    factor = 1.0
    for j in range(len(watch.seen)):
        watch.seen[j] = max(watch.seen[j], law.moves[j] * half[j])
        if prober.time + 1 >= prober.ends[j]:
            used, watch.seen[j] = watch.seen[j] > abs(watch.signal[j]) / 2, 0.0
            if prober.time > _WAIT and not used:
                restart_probe(prober)
                factor = 0.0
            elif prober.time > _WAIT and drowned:
                factor *= _LOUDER
    scale_blind(prober, factor)
