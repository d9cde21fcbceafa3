"""From rows and their times to even samples, oldest first."""

from itertools import pairwise

import numpy as np
from scipy import ndimage

from ..common.types import Array
from .log import UNKNOWN, Log

Signal = tuple[Array, Array]  # times and values
_UNEVEN, _JUMP = 0.1, 1.5  # of the usual interval
_SILENCE = 10  # usual intervals, beyond which an output is not interpolated
_MOST_ROWS = 10**7
_RARE = 0.05  # of the intervals: so few uneven ones cannot spoil a fit
_RUN, _BLANK = 10, 5  # rows that make a run of their own; and that a dense column may skip


def direction(t: Array, share: float) -> int:
    """Return 1 if this share of the changes in t is upward, -1 if downward, and else 0."""
    changes = np.diff(t[np.isfinite(t)])
    changes = changes[changes != 0]
    if len(changes) < 2 or np.isfinite(t).mean() < 0.5:
        return 0
    return int(np.mean(changes > 0) >= share) - int(np.mean(changes < 0) >= share)


def usual_interval(steps: Array) -> float:
    """Return the mean of intervals that waver, in as few digits as their wavering leaves open."""
    mean, doubt = steps.mean(), 3 * steps.std() / len(steps)
    rounded = [float(f"{mean:.{digits}g}") for digits in range(1, 11)]
    return next((value for value in rounded if abs(value - mean) <= doubt), rounded[-1])


def _are_events(log: Log, repeated: Array) -> bool:
    """Tell whether repeated times show one instant twice, as simulators do at each input step."""
    same_y = np.count_nonzero(np.diff(log.y, axis=0), axis=1) == 0
    moved = np.count_nonzero(np.diff(log.u, axis=0), axis=1) > 0
    at_steps = moved[repeated].mean() > 0.9 and moved[~repeated].mean() < 0.1
    return bool(at_steps or (same_y[repeated].mean() > 0.9 and same_y[~repeated].mean() < 0.5))


def _note_coarse_stamps(log: Log, t: Array) -> None:
    """Take the rows as even, with several to a stamp. A stamp with too few has lost some."""
    starts = np.flatnonzero(np.diff(t, prepend=np.nan) != 0)
    counts, steps = np.diff(starts, append=len(t)), np.diff(t[starts])
    tick, usual = np.nanmedian(steps), np.median(counts)
    fewest = usual if np.mean(counts == usual) > 0.8 else np.floor(0.85 * counts.mean())
    short = np.repeat(np.r_[False, counts[1:-1] < fewest, False], counts)
    log.jumps[1:][short[1:] | short[:-1]] = UNKNOWN
    log.jumps[starts[1:][(steps > _JUMP * tick) | (steps < 0)]] = UNKNOWN
    log.dt = float(tick / counts[1:-1][counts[1:-1] >= fewest].mean())
    log.notes.append(f"several rows share a stamp; they were taken as {log.dt:g} apart")


def _note_intervals(log: Log, t: Array) -> bool:
    """Note the sample time, jumps and unevenness; return whether the rows are even enough."""
    steps = np.diff(t)
    known = steps[np.isfinite(steps)]
    dt = float(np.median(known))
    uneven = np.abs(known / dt - 1) > _UNEVEN
    if uneven.mean() < 0.2 or np.abs(known / dt - np.rint(known / dt)).max() < _UNEVEN:
        exact = np.isclose(known, dt, rtol=1e-5, atol=0)
        if exact.mean() < 0.5 and not uneven.all():
            dt = usual_interval(known[~uneven])
        # A clock that is usually exact but sometimes wavers has been rounded to whole samples,
        # and then skips one now and then with no row missing.
        rounded = exact.mean() > 0.9 and (~exact & ~uneven).any()
        late = steps > (_JUMP + rounded) * dt
        log.jumps[1:][late] = np.minimum(np.rint(steps[late] / dt) - 1, UNKNOWN)
        log.jumps[1:][steps < 0] = UNKNOWN
    else:  # the stamps may waver about an even clock
        rows = np.flatnonzero(np.isfinite(t))
        line = np.polynomial.Polynomial.fit(rows, t[rows], 1)
        dt = float(line(1) - line(0))
        if np.abs(t[rows] - line(rows)).max() > 0.6 * dt:
            return False
    log.dt = float(f"{dt:.10g}")
    if uneven.any():
        (log.warnings if uneven.mean() > _RARE else log.notes).append(
            f"uneven sampling: {uneven.sum()} of {len(known)} intervals are more than 10% from "
            f"the usual {dt:g} (from {known.min():g} to {known.max():g})"
        )
    return True


def put_in_time(log: Log, t: Array, dt: float | None) -> None:
    """Order the rows by their times, and find the sample time or resample to `dt`."""
    if direction(t, 0.5) < 0:
        log.keep(slice(None, None, -1))
        t, log.jumps = t[::-1], np.roll(log.jumps, 1)
        log.notes.append("the rows run newest first, and were turned round")
    whole = np.isfinite(log.u.sum(axis=1) + log.y.sum(axis=1))
    sparse, repeated = np.mean(whole[1:] & whole[:-1]) < 0.05, np.diff(t) == 0
    if not sparse and repeated.any():
        if _are_events(log, repeated):
            log.keep(last := np.r_[~repeated, True])
            t = t[last]
            log.notes.append("of the rows with the same time, the last was kept")
        elif repeated.mean() > 0.1:
            _note_coarse_stamps(log, t)
            if dt is None:
                return
            t = (np.arange(len(t)) + np.cumsum(np.minimum(log.jumps, 2 * _SILENCE))) * log.dt
    if sparse or dt is not None or not _note_intervals(log, t):
        t = _runs_apart(log, t, dt)
        resample(log, [(t, x) for x in (*map(_with_gaps, log.u.T), *log.y.T)], dt)


def _restarts(signal: Signal) -> Array:
    """Return the rows at which the clock starts again, and other values get times already used."""
    rows = np.flatnonzero(np.isfinite(signal[0] + signal[1]))
    rows = rows[:: direction(signal[0][rows], 0.5) or 1]
    t, points, found = signal[0][rows], signal[0][rows] + 1j * signal[1][rows], []
    starts = np.flatnonzero(np.diff(t) < 0) + 1
    for start, end in pairwise([*starts, len(t)]) if len(starts) * _RUN < len(t) else ():
        again = points[start:end][(t[:start].min() <= t[start:end]) & (t[start:end] < t[start - 1])]
        if len(again) >= _RUN and np.mean(np.isin(again, points[:start])) < 0.5:
            found.append(rows[start])
    return np.array(found, int)


def _runs_apart(log: Log, t: Array, dt: float | None) -> Array:
    """Return times in which each run follows the one before, after a gap."""
    starts, t = _restarts((t, log.y[:, 0])), t.copy()
    gap = 2 * _SILENCE * max(np.nanmedian(np.abs(np.diff(t))), dt or 0)
    for start in starts:
        start -= int(np.argmax(np.r_[t[:start][::-1] > t[start], True]))  # its first inputs
        t[start:] += np.nanmax(t[:start]) + gap - t[start]
        log.u[start - 1] = log.y[start - 1] = np.inf
    if len(starts):
        log.notes.append(f"the clock starts again, so the log was taken as {len(starts) + 1} runs")
    return t


def _with_gaps(u: Array) -> Array:
    """Mark as bad what an input lacks, if it is logged in most rows and not only as it changes."""
    missing = np.isnan(u)
    long = ndimage.binary_opening(missing, np.ones(_BLANK + 1))
    return np.where(long & (missing.mean() < 0.5), np.inf, u)


def _in_order(signal: Signal) -> Signal:
    """Sort by time, and keep the last value of each."""
    t, values = (part[np.isfinite(signal[0]) & ~np.isnan(signal[1])] for part in signal)
    order = np.argsort(t, kind="stable")
    last = order[np.diff(t[order], append=np.inf) > 0]
    return t[last], values[last]


def _held(signal: Signal, edges: Array) -> Array:
    """Return the mean, between each edge and the next, of a signal that holds its values."""
    (t, values), width = signal, edges[1] - edges[0]
    since, until = (np.searchsorted(t, edges + s * width, "right") - 1 for s in (1e-6, -1e-6))
    area = np.r_[0, np.cumsum(values[:-1] * np.diff(t))][since] + values[since] * (edges - t[since])
    mean = np.where(since[:-1] == until[1:], values[since[:-1]], np.diff(area) / width)
    return np.where(since[:-1] < 0, np.nan, mean)


def _interpolated(signal: Signal, grid: Array, dt: float) -> Array:
    t, values = signal
    after = np.searchsorted(t, grid - 1e-6 * dt).clip(1, len(t) - 1)
    silent = np.diff(t)[after - 1] > _SILENCE * max(np.median(np.diff(t)), dt / 5)
    return np.where(silent & (t[after] - grid > 1e-6 * dt), np.nan, np.interp(grid, t, values))


def resample(log: Log, signals: list[Signal], dt: float | None) -> None:
    """Fill the log from each signal's own times, inputs first. Inputs hold; outputs are joined.

    An infinite value is a bad one, across which nothing is held or joined.
    """
    for label, signal in zip(log.input_labels + log.output_labels, signals, strict=True):
        if len(again := _restarts(signal)):
            raise ValueError(
                f"the clock of {label} starts again at {signal[0][again[0]]:g}, as after a reboot; "
                "give one run at a time"
            )
    m, signals = len(log.input_labels), [_in_order(signal) for signal in signals]
    bad = [(t, np.isinf(values) * 1.0) for t, values in signals]
    signals = [(t[np.isfinite(values)], values[np.isfinite(values)]) for t, values in signals]
    for k, label in enumerate(log.input_labels + log.output_labels):
        if len(signals[k][0]) < (1 if k < m else 3):
            raise ValueError(f"{label} has too few values with a time; log for longer")
    slowest = max(np.median(np.diff(t)) for t, _ in signals[m:])
    step = float(f"{slowest:.6g}") if dt is None else dt
    start, end = max(t[0] for t, _ in signals[m:]), min(t[-1] for t, _ in signals[m:])
    if not 3 <= (rows := (end - start) / step + 1 + 1e-6) <= _MOST_ROWS:
        raise ValueError(
            f"dt is {step:g}, which makes {max(rows, 0):,.0f} rows of the {end - start:g} that all "
            f"outputs share; give a --dt that makes 3 to {_MOST_ROWS:,}"
        )
    edges = start + step * np.arange(int(rows) + 1)
    log.u = np.column_stack([_held(signal, edges) for signal in signals[:m]])
    log.y = np.column_stack([_interpolated(signal, edges[:-1], step) for signal in signals[m:]])
    log.u[np.column_stack([_held(flags, edges) for flags in bad[:m]]) > 1e-6] = np.nan
    log.y[np.column_stack([np.interp(edges[:-1], *flags) for flags in bad[m:]]) > 1e-6] = np.nan
    log.dt, log.jumps = step, np.zeros(len(log.y), int)
    reason = "" if dt else ", the slowest output's median interval; --dt chooses another"
    log.notes.append(f"resampled to {step:g}{reason}")
