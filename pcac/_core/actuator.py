"""From the plan to the input that is applied: probe, round, clip. And what became of the last."""

import math

from .._jit import Matrix, Struct, Vector, kernel, stage
from .following import PULSED, Following, is_pulsed, is_sticking
from .linalg import assign, clip, dot
from .planning.bounds import Bounds, confine, input_span, is_coupled, make_room, next_interval
from .random import Generator, uniform
from .rounding import Rounding, dwell, is_excused, is_locked, note_obeyed, round_input, switches

_NUDGES, _NUDGE_EVERY = 8, 4  # tries at an input that does not follow, and samples between them

_SAME = 1e-6  # of an input's range: what single precision, or another processor, may change


class Actuator(Struct):
    """The input, and what is added to it."""

    limits: Bounds  # as the user stated them
    u: Vector  # (m,) the input to apply now
    first: Vector  # (m,) the first input, which the open loop rests at
    home: Vector  # (m,) the input that an episode starts from: the same, unless that is a log's
    intended: Vector  # (m,) `u` before it was rounded
    roundings: tuple[Rounding, ...]
    followings: tuple[Following, ...]
    anchor: Vector  # (m,) the input from which the next move is priced
    applied: Vector  # (m,) the last input that acted; NaN before the first
    last: Vector  # (m,) scratch: the input from which the next move is limited
    smallest: Vector  # (m,) change that it has made; 0 if none
    resolution: Vector  # (m,) the same, if it is found to be rounded to that
    amplitude: Vector  # (m,) the probe's peak
    most_probe: Vector  # (m,) the furthest that it may take an input
    noise: Vector  # (m,) the share of it that goes on the next input, from -1 to 1
    generator: Generator
    script: Matrix  # (0 or samples, m) the first inputs, in place of the noise
    probes_left: int
    open_loop: bool  # whether the probe goes on the first input, not the planned one
    prices_probe: bool = True  # whether the next move starts from the probed input
    probing: bool = False  # whether `u` includes a probe
    overridden: int = 0  # samples in a row in which something else has set the input
    manual: bool = False  # whether it has just set all of them
    moved: bool = False  # whether the input that acted has just changed
    ever_moved: bool = False
    conflict: bool = False  # whether a rate limit or a dwell gave way
    resting: bool = False  # whether the inputs stay as they acted
    dithers: bool = True  # whether rounding errors are made up


@kernel
def _is_multiple(change: float, step: float) -> bool:
    return step > 0 and abs(change / step - math.floor(change / step + 0.5)) < _SAME


@stage
def note_applied(actuator: Actuator, applied: Vector, samples: int, ours: bool) -> None:
    """Tell an input that followed, was rounded, or was overridden, and anchor the next move.

    Rounding is no decision, so a move starts from what was intended. In manual mode or saturation
    it starts from what acted, so that there is no bump. It has acted for so many `samples`.
    """
    bounds = actuator.limits
    overridden = actuator.moved = False
    actuator.manual = True
    for j in range(len(applied)):
        if bounds.idle[j] != 0:  # whatever is done with it overrides nothing
            actuator.anchor[j] = actuator.intended[j] = actuator.applied[j] = applied[j]
            continue
        following, asked = actuator.followings[j], actuator.u[j]
        probe = 2 * actuator.amplitude[j] * actuator.probing
        pulsed = ours and is_pulsed(following, bounds, j, asked, applied[j], probe)
        if pulsed or (ours and is_sticking(following, bounds, j, asked, applied[j])):
            # Told that a valve is stuck, a plan would chatter between two of its slips.
            acted = applied[j] if pulsed else asked
            actuator.moved |= acted != actuator.applied[j]
            actuator.anchor[j], actuator.applied[j] = actuator.intended[j], acted
            actuator.resolution[j], actuator.manual, actuator.ever_moved = 0.0, False, True
            continue
        change, miss = abs(applied[j] - actuator.applied[j]), abs(applied[j] - actuator.u[j])
        if miss <= _SAME * input_span(bounds, j, abs(applied[j])):
            miss = 0.0
        if change > 0:
            actuator.moved = actuator.ever_moved = True
            if not 0 < actuator.smallest[j] <= change:
                actuator.smallest[j] = change
        rounded = miss <= 0.501 * actuator.smallest[j]
        # Only an input that changes along with ours is following it. Ours may hit a step exactly.
        if change > 0 and not (miss == 0 and _is_multiple(change, actuator.resolution[j])):
            actuator.resolution[j] = actuator.smallest[j] if rounded and miss > 0 else 0.0
        followed, rounding = miss <= 0.501 * actuator.resolution[j], actuator.roundings[j]
        if followed and applied[j] <= bounds.u_min[j] and rounding.obeyed == math.inf:
            followed = actuator.overridden == 0 or actuator.ever_moved  # off proves nothing
        if followed:
            note_obeyed(rounding, bounds, j, applied[j], change > 0)
        else:
            followed = is_excused(rounding, bounds, j, actuator.u[j], applied[j], change > 0)
        rounding.held *= not switches(bounds, j, actuator.applied[j], applied[j])
        rounding.held += samples
        actuator.anchor[j] = actuator.intended[j] if followed else applied[j]
        actuator.manual &= not followed
        actuator.applied[j], overridden = applied[j], overridden or not followed
    actuator.overridden = actuator.overridden + 1 if overridden else 0
    actuator.manual &= overridden


@stage
def draw_probe(actuator: Actuator) -> None:
    """Draw the noise of a `Probe`. It is not used up while an operator holds the input still."""
    actuator.probing = actuator.probes_left > 0
    actuator.open_loop &= actuator.probing
    if actuator.probing and len(actuator.script) > actuator.probes_left:
        row = actuator.script[len(actuator.script) - actuator.probes_left]
        assign(actuator.first, 1.0, row, len(row))
    actuator.probes_left -= actuator.probing and (actuator.moved or not actuator.overridden)
    for j in range(len(actuator.noise) if actuator.probing else 0):
        actuator.noise[j] = uniform(actuator.generator)


@kernel
def nudge(actuator: Actuator) -> None:
    """Try a few ever larger kicks on an input that has never followed: it may only be coarse.

    One that stays off may ignore small requests, so it is tried again at ever longer intervals.
    """
    off, since = True, actuator.overridden
    for j in range(len(actuator.u)):
        off &= actuator.applied[j] <= actuator.limits.u_min[j]
        off &= actuator.roundings[j].obeyed == math.inf
    start = 4 * _NUDGES * _NUDGE_EVERY
    while off and 2 * start <= since:
        start *= 2
    since -= start * (off and since >= start)
    turn = since // _NUDGE_EVERY
    if (off or not actuator.ever_moved) and 0 < turn <= _NUDGES and since % _NUDGE_EVERY == 0:
        actuator.probing = True
        for j in range(len(actuator.u)):
            actuator.amplitude[j] = (
                input_span(actuator.limits, j, 0.0) * 0.6 / (1 << ((_NUDGES - turn) // 2))
            )
            actuator.noise[j] = 1.0 if turn % 2 else -1.0


@kernel
def _probed(actuator: Actuator, j: int, base: float) -> float:
    """Add the probe to input j; at a limit, first step back for room."""
    low, high, most = actuator.limits.u_min[j], actuator.limits.u_max[j], actuator.most_probe[j]
    room = clip(min(base - low, high - base), 0.0, most)
    peak = min(actuator.amplitude[j], min(high - low, most + room) / 2)
    return clip(base, low + peak, high - peak) + peak * actuator.noise[j]


@kernel
def _mean_ahead(plan: Matrix, stride: int, age: int, j: int, samples: int) -> float:
    """Return input j's mean over so many samples. The plan has `stride` a row, and is `age` old."""
    total, first, end = 0.0, age, age + samples
    while first < end:
        row = min(first // stride, len(plan) - 1)
        last = end if row == len(plan) - 1 else min((row + 1) * stride, end)
        total, first = total + plan[row, j] * (last - first), last
    return total / samples


@stage
def actuate(
    actuator: Actuator, plan: Matrix, stride: int, age: int, samples: int, acted: Vector
) -> None:
    """Choose the next input, to act for so many `samples`. The plan is as in `_mean_ahead`."""
    bounds, u = actuator.limits, actuator.u
    for j in range(len(u)):  # a pulse is no move
        actuator.last[j] = u[j] if actuator.followings[j].relay == PULSED else acted[j]
    previous = actuator.last
    actuator.conflict = next_interval(bounds, previous)
    for j in range(len(u)):
        if actuator.open_loop or actuator.resting:
            u[j] = actuator.first[j] if actuator.open_loop else previous[j]
        else:
            u[j] = plan[0, j] if samples == 1 else _mean_ahead(plan, stride, age, j, samples)
        actuator.intended[j] = u[j]
        if actuator.probing:
            u[j] = _probed(actuator, j, u[j])
        u[j] = clip(u[j], bounds.low[j], bounds.high[j])
    if len(bounds.input_rows):
        confine(bounds, u, bounds.safe)
        assign(bounds.safe, 1.0, previous, len(u))  # from here, what each input is after rounding
    for j in range(len(u)):
        rounding, base = actuator.roundings[j], actuator.intended[j]
        if actuator.prices_probe:
            actuator.intended[j] = u[j]
        gap = max(bounds.min_on[j], rounding.ignored) > bounds.u_min[j]
        if bounds.step[j] > 0 or (gap and not is_coupled(bounds, j)):
            mean, lasts = u[j], dwell(rounding, bounds, j)
            if lasts > samples and not (actuator.open_loop or actuator.resting):
                mean += _mean_ahead(plan, stride, age, j, lasts) - base
            if actuator.resting or not (actuator.dithers or bounds.step[j] == 0):
                rounding.carry = 0.0
            make_room(bounds, bounds.safe, j)
            u[j] = bounds.safe[j] = round_input(rounding, bounds, j, u[j], mean, previous[j])
            if is_locked(rounding, bounds, j):
                actuator.conflict |= switches(bounds, j, previous[j], u[j])


@stage
def rest_at(actuator: Actuator, u: Vector) -> None:
    """Make the next input the allowed one that is nearest to `u`, with no probe.

    An input that has just been told to switch, or has not yet dwelt, stays as it is.
    """
    bounds, open_loop = actuator.limits, actuator.open_loop
    for j in range(len(u)):
        rounding, now = actuator.roundings[j], actuator.u[j]
        dwelling = is_locked(rounding, bounds, j) or switches(bounds, j, actuator.applied[j], now)
        stays = bounds.dwell[j] > 1 and rounding.held > 0 and dwelling
        actuator.u[j], rounding.carry = (
            clip(now if stays else u[j], bounds.u_min[j], bounds.u_max[j]),
            0.0,
        )
    actuator.open_loop = actuator.probing = False
    actuator.resting = True
    actuate(actuator, bounds.lower, 1, 0, 1, actuator.u)  # at rest, any plan will do
    actuator.open_loop, actuator.conflict, actuator.resting = open_loop, False, False


@stage
def keep_to_limits(actuator: Actuator) -> None:
    """Replace the present input if limits that were set since exclude it."""
    bounds, u, allowed = actuator.limits, actuator.u, True
    for j in range(len(u)):
        allowed &= bounds.u_min[j] <= u[j] <= bounds.u_max[j]
        if bounds.step[j] > 0:
            steps = (u[j] - bounds.u_min[j]) / bounds.step[j]
            allowed &= abs(steps - math.floor(steps + 0.5)) < 1e-9
        allowed &= not bounds.u_min[j] < u[j] < bounds.min_on[j]
    for k in range(len(bounds.input_rows)):
        limit = bounds.input_limits[k]
        allowed &= dot(bounds.input_rows[k], u, len(u)) <= limit + 1e-12 * abs(limit)
    if not allowed:
        rest_at(actuator, u)


@kernel
def go_home(actuator: Actuator) -> None:
    """Go back to the input that an episode starts from."""
    if actuator.open_loop:
        assign(actuator.first, 1.0, actuator.home, len(actuator.home))
    rest_at(actuator, actuator.home)


@kernel
def set_idle(actuator: Actuator, in_service: Vector) -> None:
    """Leave each input that has a zero where it last acted."""
    bounds = actuator.limits
    for j in range(len(in_service)):
        if in_service[j] == 0 and bounds.idle[j] == 0 and not math.isnan(actuator.applied[j]):
            actuator.u[j] = clip(actuator.applied[j], bounds.u_min[j], bounds.u_max[j])
        bounds.idle[j] = in_service[j] == 0
    keep_to_limits(actuator)
