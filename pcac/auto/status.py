"""What a program may ask `PCAC.auto` between steps."""

from .._core.access import CANNOT_LEARN, OSCILLATING, POOR_MODEL, STALE_MODEL, UNREACHABLE
from .._core.watchdog import OFF_TARGET
from .._jit import kernel
from .excitation.budget import is_paused
from .identify.drift import STALE
from .modes import PROBING
from .monitor.validation import READY
from .state import Auto

_LONG_SILENCE, _LONG_ALARM = 300, 40  # samples and rows, after which the model is called poor


@kernel
def auto_warnings(auto: Auto) -> int:
    """Return what is wrong with its model or its loop, as a sum of flags."""
    plain, demand, learner, found = auto.plain, auto.demand, auto.estimator.learner, 0
    for a in range(len(demand.goal) if plain.watchdog.stuck and plain.watchdog.barred else 0):
        near = max(OFF_TARGET * demand.scale[a], demand.tolerance[a])
        if abs(plain.stream.y[a] - demand.goal[a]) > near and not plain.sensors.each[a].idle:
            found |= UNREACHABLE
    silent = auto.modes.mode == PROBING and auto.prober.time > _LONG_SILENCE
    silent &= not auto.shadow.active  # its readiness says what is missing
    found |= POOR_MODEL * (silent or learner.innovation.rows > _LONG_ALARM)
    found |= STALE_MODEL * (learner.drift.largest > STALE)
    found |= CANNOT_LEARN * is_paused(auto.budget)
    return found | OSCILLATING * (auto.oscillation.rows > 0)


@kernel
def offered_signal(auto: Auto, j: int) -> float:
    """Return what another controller should add to input j."""
    testing = auto.validation.state != READY and auto.plain.stream.learning
    return auto.prober.offered[j] if testing else 0.0
