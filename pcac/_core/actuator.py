"""From the plan to the input that is applied: probe, round, clip. And what became of the last."""

import math

from .._jit import Struct, Vector, kernel, stage
from .linalg import clip
from .planning.bounds import Bounds, confine, input_span, next_interval
from .random import Generator, uniform

_NUDGES, _NUDGE_EVERY = 8, 4  # tries at an input that does not follow, and samples between them

_SAME = 1e-6  # of an input's range: what single precision, or another processor, may change


class Actuator(Struct):
    """The input, and what is added to it."""

    limits: Bounds  # as the user stated them
    u: Vector  # (m,) the input to apply now
    first: Vector  # (m,) the first input, which the open loop rests at
    intended: Vector  # (m,) `u` before it was rounded
    carry: Vector  # (m,) the rounding error that is still to be made up
    anchor: Vector  # (m,) the input from which the next move is priced
    applied: Vector  # (m,) the last input that acted; NaN before the first
    smallest: Vector  # (m,) change that it has made; 0 if none
    resolution: Vector  # (m,) the same, if it is found to be rounded to that
    amplitude: Vector  # (m,) the probe's peak
    noise: Vector  # (m,) the share of it that goes on the next input, from -1 to 1
    generator: Generator
    probes_left: int
    open_loop: bool  # whether the probe goes on the first input, not the planned one
    prices_probe: bool = True  # whether the next move starts from the probed input
    probing: bool = False  # whether `u` includes a probe
    overridden: int = 0  # samples in a row in which something else has set the input
    moved: bool = False  # whether the input that acted has just changed
    ever_moved: bool = False
    conflict: bool = False  # whether a rate limit gave way


@stage
def note_applied(actuator: Actuator, applied: Vector) -> None:
    """Tell an input that followed, was rounded, or was overridden, and anchor the next move.

    Rounding is no decision, so a move starts from what was intended. In manual mode or saturation
    it starts from what acted, so that there is no bump.
    """
    overridden = actuator.moved = False
    for j in range(len(applied)):
        change, miss = abs(applied[j] - actuator.applied[j]), abs(applied[j] - actuator.u[j])
        if miss <= _SAME * input_span(actuator.limits, j, abs(applied[j])):
            miss = 0.0
        if change > 0:
            actuator.moved = actuator.ever_moved = True
            if not 0 < actuator.smallest[j] <= change:
                actuator.smallest[j] = change
        rounded = miss <= 0.501 * actuator.smallest[j]
        if change > 0:  # only an input that changes along with ours is following it
            actuator.resolution[j] = actuator.smallest[j] if rounded and miss > 0 else 0.0
        followed = miss <= 0.501 * actuator.resolution[j]
        actuator.anchor[j] = actuator.intended[j] if followed else applied[j]
        actuator.applied[j], overridden = applied[j], overridden or not followed
        if not followed:
            actuator.carry[j] = 0.0
    actuator.overridden = actuator.overridden + 1 if overridden else 0


@stage
def draw_probe(actuator: Actuator) -> None:
    """Draw the noise of a `Probe`. It is not used up while an operator holds the input still."""
    actuator.probing = actuator.probes_left > 0
    actuator.open_loop &= actuator.probing
    actuator.probes_left -= actuator.probing and (actuator.moved or not actuator.overridden)
    for j in range(len(actuator.noise) if actuator.probing else 0):
        actuator.noise[j] = uniform(actuator.generator)


@kernel
def nudge(actuator: Actuator) -> None:
    """Try a few ever larger kicks on an input that has never followed: it may only be coarse."""
    turn = actuator.overridden // _NUDGE_EVERY
    if not actuator.ever_moved and 0 < turn <= _NUDGES and actuator.overridden % _NUDGE_EVERY == 0:
        actuator.probing = True
        for j in range(len(actuator.u)):
            actuator.amplitude[j] = (
                input_span(actuator.limits, j, 0.0) * 0.6 / (1 << ((_NUDGES - turn) // 2))
            )
            actuator.noise[j] = 1.0 if turn % 2 else -1.0


@kernel
def _probed(bounds: Bounds, j: int, base: float, amplitude: float, noise: float) -> float:
    """Add noise in [-1, 1] times the amplitude to input j; at a limit, first step back for room."""
    peak = min(amplitude, (bounds.u_max[j] - bounds.u_min[j]) / 2)
    return clip(base, bounds.u_min[j] + peak, bounds.u_max[j] - peak) + peak * noise


@kernel
def _on_grid(bounds: Bounds, j: int, value: float) -> float:
    """Return the nearest of input j's steps, from `low` to `high` if any is."""
    origin, step, slack = bounds.u_min[j], bounds.step[j], 1e-9
    least = -math.floor(slack - (bounds.low[j] - origin) / step)
    most = math.floor(min((bounds.high[j] - origin) / step + slack, 1e15))
    count = math.floor(clip((value - origin) / step + 0.5, min(least, most), most))
    return min(origin + count * step, bounds.u_max[j])


@stage
def actuate(actuator: Actuator, planned: Vector, previous: Vector) -> None:
    """Choose the next input. Rounding errors are carried forward, so the mean is as intended."""
    bounds, u = actuator.limits, actuator.u
    actuator.conflict = next_interval(bounds, previous)
    for j in range(len(u)):
        u[j] = actuator.intended[j] = actuator.first[j] if actuator.open_loop else planned[j]
        if actuator.probing:
            u[j] = _probed(bounds, j, u[j], actuator.amplitude[j], actuator.noise[j])
        u[j] = clip(u[j], bounds.low[j], bounds.high[j])
    if len(bounds.input_rows):
        confine(bounds, u, bounds.safe)
    for j in range(len(u)):
        if actuator.prices_probe:
            actuator.intended[j] = u[j]
        if bounds.step[j] > 0:
            wanted = u[j] + actuator.carry[j]
            u[j] = _on_grid(bounds, j, wanted)
            actuator.carry[j] = clip(wanted - u[j], -bounds.step[j], bounds.step[j])


@stage
def rest_at(actuator: Actuator, u: Vector) -> None:
    """Make the next input the allowed one that is nearest to `u`, with no probe."""
    bounds, open_loop = actuator.limits, actuator.open_loop
    for j in range(len(u)):
        actuator.u[j], actuator.carry[j] = clip(u[j], bounds.u_min[j], bounds.u_max[j]), 0.0
    actuator.open_loop = actuator.probing = False
    actuate(actuator, actuator.u, actuator.u)
    actuator.open_loop, actuator.conflict = open_loop, False
