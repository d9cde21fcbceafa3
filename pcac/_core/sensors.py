"""Each sensor on its own: whether it is valid, missing, absurd, frozen, off scale or wrapped.

These rules need no model, so they hold while the model is poor.
"""

import math

from .._jit import Matrix, Struct, Vector, kernel, stage
from .full_scale import Span, clip_creeping, extend_span, forget_span, is_wanted_back
from .linalg import clip
from .planning.bounds import Bounds, own_limit
from .stream import DROPPED, LARGEST_SAMPLE, LEARNED, LOST_AFTER, OUTLIER

EARLY = 12  # readings before any jump can be judged
_SLOW = 2.5  # samples between readings, from which a reading holds until the next
_OF_RANGE, _OF_STEP = 3.0, 15.0  # a jump is absurd beyond this many of the range and of any step
_FROZEN_AFTER, _OF_LONGEST = 8, 4  # repeats, plus so many times the longest run before
_STOPPED_AFTER = 3  # repeats beyond the longest run, at the end of its range
_NOISY = 0.25  # the share of changes that reverse
_ROWS_IN_A_GAP = 16.0  # of such a line, so that the quick sensors keep a quick loop
_FLAGS = 62  # that an integer holds
_FALSE_START = 30.0  # times the range of the other early readings


class Sensor(Struct):
    """What is known of one sensor. Times are in samples."""

    valid_min: float
    valid_max: float
    period: float  # 0 if it does not wrap
    usual_change: float  # as the user declared it; 0 if unknown
    early: Vector  # (EARLY,) the first readings
    span: Span
    has_set_point: bool = True
    goal: float = math.nan  # where the loop wants its output, within the limits
    readings: int = 0  # accepted so far
    last: float = math.nan  # the last of them, unwrapped
    low: float = math.inf  # the range of them and of the set points
    high: float = -math.inf
    change: float = 0.0  # the last that was not zero
    smallest: float = math.inf  # of those
    largest: float = 0.0
    reversals: float = 0.0  # their recent share that changed sign: about 2/3 for noise
    repeats: int = 0  # of the last reading
    longest: int = 0  # such run so far
    rejected: float = math.nan  # the last absurd reading
    leeway: float = 1.0  # on what counts as absurd
    silent: int = 0  # since the last accepted reading
    gap: float = 0.0  # the usual time between readings
    held: float = 0.0  # the usual repeats of a reading, before a change of more than a few steps
    frozen: bool = False
    off_scale: bool = False
    lost: bool = False
    idle: bool = False  # whether it is out of service


class Sensors(Struct):
    """All of them, and what they give for this sample."""

    each: tuple[Sensor, ...]
    tracked: Matrix  # (q, p) C_t
    reading: Vector  # (p,) unwrapped; NaN where there is none
    held_input: Vector  # (m,) the input when every sensor last changed
    fate: int = LEARNED  # `DROPPED` or `OUTLIER` if any reading was
    longest_gap: float = 0.0  # of those whose last reading holds
    slow: int = 0  # a flag for each that does so now, among quick ones; see `is_slow`
    clipped: bool = False  # whether any is off scale, or may be
    ramps: bool = False  # whether a slow one among quick ones goes to each new reading in a line
    false_start: bool = False  # whether an early reading has just turned out to be absurd
    guarded: bool = True  # whether a finite, valid reading may be rejected
    sudden: int = 0  # readings that have been rejected as absurd
    stopped: int = 0  # and as frozen
    displacements: int = 0  # gaps after which the history began afresh


@kernel
def nearest(value: float, near: float, period: float) -> float:
    """Return the value plus the whole number of periods that brings it nearest to another."""
    turns = (near - value) / period
    return value + period * math.floor(turns + 0.5) if period > 0 and abs(turns) < 1e15 else value


@kernel
def is_slow(flags: int, a: int) -> bool:
    """Tell from `Sensors.slow` whether channel a is an output that is read rarely."""
    return a < _FLAGS and flags >> a & 1 == 1


@kernel
def is_blind(sensor: Sensor) -> bool:
    """Tell whether a sensor has failed or is out of service."""
    return sensor.lost or sensor.frozen or sensor.idle


@kernel
def _is_absurd(sensor: Sensor, value: float) -> bool:
    """Tell a jump out of all proportion. One that goes on changing is believed in the end."""
    size = max(_OF_RANGE * (sensor.high - sensor.low), _OF_STEP * sensor.largest)
    bound = sensor.leeway * max(size, 10 * sensor.usual_change)
    if sensor.readings < EARLY or sensor.largest == 0 or not abs(value - sensor.last) > bound:
        sensor.leeway = 1.0
        return False
    noise_free = abs(sensor.change) < 1e-6 * size  # then even a constant reading may be true
    if value != sensor.rejected or noise_free:
        sensor.leeway *= 2
    sensor.rejected = value
    return True


@kernel
def _is_at_end(sensor: Sensor) -> bool:
    return sensor.period == 0 and is_wanted_back(sensor.span, sensor.last, sensor.goal)


@kernel
def _is_fine(sensor: Sensor) -> bool:
    """Tell whether noise moves a reading by more than its steps, so that it seldom repeats."""
    least = max(sensor.smallest, 1e-9 * sensor.largest)
    noisy = sensor.readings > 4 * EARLY and sensor.reversals > _NOISY
    return noisy and sensor.span.usual > 1.5 * least


@kernel
def _note_repeat(sensor: Sensor, input_moved: bool) -> None:
    """Find a noisy reading that has stopped dead: off scale, or frozen if the input has moved."""
    sensor.repeats += 1
    dead = sensor.readings > 4 * EARLY and sensor.reversals > _NOISY and input_moved
    dead &= abs(sensor.change) > max(3 * sensor.smallest, 1e-9 * sensor.largest)
    dead &= sensor.repeats > _FROZEN_AFTER + _OF_LONGEST * sensor.longest
    dead |= sensor.frozen
    stopped = dead or sensor.off_scale
    stopped |= _is_fine(sensor) and sensor.repeats > _STOPPED_AFTER + sensor.longest
    stopped |= sensor.last == sensor.valid_min or sensor.last == sensor.valid_max
    at_end = _is_at_end(sensor)
    sensor.off_scale, sensor.frozen = stopped and at_end, dead and not at_end


@kernel
def _note_change(sensor: Sensor, change: float) -> None:
    if math.isfinite(change):
        sensor.reversals += 0.1 * ((change * sensor.change < 0) - sensor.reversals)
        if not (sensor.frozen or sensor.off_scale):
            sensor.longest = max(sensor.longest, sensor.repeats)
            if abs(change) > 3 * sensor.smallest:  # a meter that shows an old reading, and no step
                sensor.held += 0.1 * (min(sensor.repeats, 4 * sensor.held + 4) - sensor.held)
        sensor.smallest, sensor.largest = (
            min(sensor.smallest, abs(change)),
            max(sensor.largest, abs(change)),
        )
        sensor.change, sensor.repeats, sensor.frozen, sensor.off_scale = change, 0, False, False


@kernel
def _check_start(sensor: Sensor) -> bool:
    """Look back on the early readings, and leave out of the ranges any that were absurd."""
    early, low, high = sensor.early, math.inf, -math.inf
    for i in range(EARLY):  # the range without the three highest and the three lowest
        below = above = 0
        for k in range(EARLY):
            below, above = below + (early[k] <= early[i]), above + (early[k] >= early[i])
        if below > 3 and above > 3:
            low, high = min(low, early[i]), max(high, early[i])
    margin, found = _FALSE_START * (high - low), False
    for i in range(EARLY):
        found |= not low - margin <= early[i] <= high + margin
    if not (found and margin > 0 and low - margin <= sensor.last <= high + margin):
        return False
    sensor.low, sensor.high, sensor.largest = low, high, high - low
    forget_span(sensor.span, low, high)
    return True


@kernel
def _accept(sensor: Sensor, value: float) -> None:
    if sensor.readings > 0:
        gap = sensor.silent if sensor.readings == 1 else min(sensor.silent, 4 * sensor.gap + 4)
        sensor.gap += max(1.0 / sensor.readings, 0.1) * (gap - sensor.gap)
    if sensor.readings < EARLY:
        sensor.early[sensor.readings] = value
    sensor.low, sensor.high = min(sensor.low, value), max(sensor.high, value)
    sensor.last, sensor.silent, sensor.readings = value, 0, sensor.readings + 1


@kernel
def _read(sensors: Sensors, sensor: Sensor, value: float, input_moved: bool) -> int:
    """Judge one reading; return its fate."""
    sensor.silent += 1
    if sensors.guarded and sensor.period == 0:
        value = clip_creeping(sensor.span, value, sensor.valid_min, sensor.valid_max)
    if not (sensor.valid_min <= value <= sensor.valid_max and abs(value) <= LARGEST_SAMPLE):
        return DROPPED
    value = nearest(value, sensor.last, sensor.period)
    if sensors.guarded and _is_absurd(sensor, value):
        sensors.sudden += 1
        return OUTLIER
    if value != sensor.last:
        extend_span(sensor.span, value, value - sensor.last)
        _note_change(sensor, value - sensor.last)
    elif sensors.guarded:
        _note_repeat(sensor, input_moved)
    else:
        sensor.repeats += 1
    if sensor.frozen:
        sensors.stopped += 1
        return DROPPED
    _accept(sensor, value)
    return LEARNED


@stage
def sense(sensors: Sensors, y: Vector, u: Vector, started: bool) -> None:
    """Turn the measurement into `reading`. A slow sensor's last reading holds until its next."""
    moved, repeating = False, False
    for j in range(len(u)):
        moved |= abs(u[j] - sensors.held_input[j]) > 1e-7 * abs(u[j])
    sensors.fate, sensors.longest_gap, sensors.false_start = LEARNED, 0.0, False
    quick, sensors.slow, sensors.clipped = False, 0, False
    for a in range(len(y)):
        sensor = sensors.each[a]
        quick |= sensors.ramps and 0 < sensor.gap <= _SLOW and not sensor.idle
    for a in range(len(y)):
        sensor = sensors.each[a]
        if sensor.idle:
            sensors.reading[a] = (
                math.nan if started else 0.0 if math.isnan(sensor.last) else sensor.last
            )
            continue
        fate = _read(sensors, sensor, y[a], moved)
        sensors.false_start |= fate == LEARNED and sensor.readings == EARLY and _check_start(sensor)
        sensor.lost = not sensor.frozen and sensor.silent > max(LOST_AFTER, 4 * sensor.gap)
        sensor.off_scale &= not sensor.lost
        suspect = sensors.guarded and sensor.repeats > 0 and _is_at_end(sensor) and _is_fine(sensor)
        sensors.clipped |= sensor.off_scale or (suspect and not sensor.lost)
        gone = sensor.lost or sensor.frozen
        holds = sensor.gap > _SLOW and not gone
        sensors.reading[a] = sensor.last if fate == LEARNED or holds else math.nan
        if gone and not started:  # the others must not wait for it
            sensors.reading[a] = 0.0 if math.isnan(sensor.last) else sensor.last
        sensors.fate, repeating = max(sensors.fate, fate), repeating or sensor.repeats > 0
        sensors.slow |= int(holds and quick and a < _FLAGS) << a % _FLAGS
        if holds and quick and sensor.repeats == 0:
            sensors.reading[a] -= sensor.change * max(1.0 - (sensor.silent + 1) / sensor.gap, 0.0)
        gap = sensor.gap / (_ROWS_IN_A_GAP if quick else 1.0)
        stale = sensor.held + 1.0 > _SLOW and not (gone or holds)
        gap = (sensor.held + 1.0) / (_ROWS_IN_A_GAP if len(y) > 1 else 1.0) if stale else gap
        sensors.longest_gap = max(sensors.longest_gap, gap if holds or stale else 0.0)
    for j in range(0 if repeating else len(u)):
        sensors.held_input[j] = u[j]


@stage
def note_goals(sensors: Sensors, r: Vector, bounds: Bounds) -> None:
    """Find which way the set points and the limits take each output from its last reading."""
    p = len(sensors.each)
    for a in range(p):
        sensor, goal = sensors.each[a], sensors.each[a].last
        for k in range(len(r) if sensor.has_set_point else 0):
            row, error = sensors.tracked[k], r[k]
            for b in range(p if row[a] != 0 else 0):
                error -= row[b] * sensors.each[b].last if row[b] != 0 else 0.0
            goal += row[a] * error
        sensor.goal = clip(goal, own_limit(bounds, a, False), own_limit(bounds, a, True))


@kernel
def has_dropped_dead(sensors: Sensors) -> bool:
    """Tell whether a noisy reading has just jumped to a value and stays on it, as in a dropout."""
    found = False
    for a in range(len(sensors.each)):
        sensor = sensors.each[a]
        jumped = sensor.reversals > _NOISY and abs(sensor.change) > _OF_STEP * sensor.smallest
        found |= jumped and 0 < sensor.repeats <= _FROZEN_AFTER
    return found


@stage
def aim(sensors: Sensors, y: Vector, r: Matrix, stride: int, targets: Matrix) -> None:
    """Write a set point for each row of `stride` samples.

    One that wraps is taken the short way round, and one that needs a failed sensor is not chased.
    """
    for k in range(len(sensors.tracked)):
        now, period, blind = 0.0, 0.0, False
        for a in range(len(y)):
            sensor, share = sensors.each[a], sensors.tracked[k, a]
            now += share * y[a]
            if share != 0:
                period, blind = max(period, sensor.period), blind or is_blind(sensor)
            if share == 1 and sensor.period == 0:
                sensor.low, sensor.high = min(sensor.low, r[0, k]), max(sensor.high, r[0, k])
        for t in range(len(targets)):
            wanted = r[min(t * stride + stride // 2, len(r) - 1), k]
            targets[t, k] = now if blind else nearest(wanted, now, period)
            now = targets[t, k]


@stage
def new_episode(sensors: Sensors) -> None:
    """Expect the next readings anywhere."""
    for a in range(len(sensors.each)):
        sensor = sensors.each[a]
        sensor.last, sensor.silent, sensor.repeats = math.nan, 0, 0
        sensor.frozen = sensor.off_scale = sensor.lost = False
