"""What an output's errors come from: new set points, loads that last, or only noise."""

import math

from .._core.linalg import clip
from .._jit import Struct, kernel, stage
from ..auto.demand import RMS_OF_MEAN

_MEMORY, _FADING = 100.0, 2.0  # time scales
_CLEAR = 4.0  # deviations of the noise
_DUTY = 0.3  # the share of the time for which loads that last stand clear of it
_EVEN = 0.48  # the mean size squared, over the mean square: 0.64 for a normal distribution
_ENOUGH = 50.0  # time scales, before loads are known to come and go
_NOTABLE = 8.0  # usual errors, in a change of set point
_RESPONDING = 0.15  # the share of the error after a new set point that counts as usual


class Regime(Struct):
    """Errors are those that the fallback would have left, as far as that is known."""

    goal: float = math.nan  # at the last sample
    command: float = 0.0  # the error that new set points may still explain
    last: float = 0.0  # error
    change: float = 0.0  # its last change
    smooth: float = 0.0  # the error, over half a time scale
    samples: float = 0.0  # in the long means, which are:
    noise: float = 0.0  # its deviation
    commands: float = 0.0  # the mean size of the errors that set points explain
    loads: float = 0.0  # and of the others
    duty: float = 0.0  # the share of the time in which those stand clear of the noise
    size: float = 0.0  # the mean size of `smooth`, while no set point explains it
    square: float = 0.0  # and its mean square
    largest: float = 0.0  # of all commands


@kernel
def usual_error(regime: Regime) -> float:
    """Return the RMS error. Responses to set points count less."""
    return RMS_OF_MEAN * (regime.loads + _RESPONDING * regime.commands)


@kernel
def is_responding(regime: Regime) -> bool:
    """Tell whether the output is on its way to a new set point."""
    return regime.command > 2 * (regime.loads + regime.noise) + 0.1 * regime.commands


@kernel
def loads_lead(regime: Regime, leeway: float) -> bool:
    """Tell whether loads cost more than set points do, by a factor."""
    return (RMS_OF_MEAN * regime.loads) ** 2 - regime.noise**2 / 2 > (
        leeway * RMS_OF_MEAN * regime.commands
    ) ** 2


@kernel
def _is_even(regime: Regime, time_scale: float) -> bool:
    """Tell whether the loads are always about as large, as far as can be known yet."""
    return regime.size**2 >= _EVEN * regime.square or regime.samples < _ENOUGH * time_scale


@kernel
def has_lasting_loads(regime: Regime, time_scale: float) -> bool:
    """Tell whether there are loads that never stop."""
    return regime.duty > _DUTY and _is_even(regime, time_scale)


@kernel
def has_had_upsets(regime: Regime, time_scale: float) -> bool:
    """Tell whether its set point has ever changed much, or loads come and go."""
    commanded = regime.largest > _NOTABLE * regime.loads or not loads_lead(regime, 1.0)
    return commanded or not _is_even(regime, time_scale)


@stage
def note_error(regime: Regime, goal: float, error: float, ours: float, time_scale: float) -> None:
    """Take in a sample. A test signal may have left an error as large as `ours`."""
    if math.isnan(regime.goal):
        regime.goal, regime.last = goal + error, error
    change, fading = error - regime.last, regime.command * (1.0 - 1.0 / (_FADING * time_scale))
    regime.command = clip(abs(error), fading, regime.command) + abs(goal - regime.goal)
    regime.samples = min(regime.samples + 1.0, _MEMORY * time_scale)
    rate, responding = 1.0 / regime.samples, is_responding(regime)
    bend = min(abs(change - regime.change) / 2, 3 * regime.noise + abs(regime.change))
    regime.noise += rate * (bend - regime.noise)
    regime.commands += rate * (abs(error) * responding - regime.commands)
    regime.loads += rate * (abs(error) * (not responding) - regime.loads)
    regime.smooth += (error - regime.smooth) / (1.0 + time_scale / 2)
    clear = abs(regime.smooth) > ours + _CLEAR * regime.noise / math.sqrt(1.0 + time_scale)
    regime.duty += rate * ((clear and not responding) - regime.duty)
    regime.size += rate * (abs(regime.smooth) * (not responding) - regime.size)
    regime.square += rate * (regime.smooth**2 * (not responding) - regime.square)
    regime.largest = max(regime.largest, regime.command)
    regime.goal, regime.last, regime.change = goal, error, change
