"""`PCAC.auto` on published plants, from its first sample, beside a PID tuned for each."""

from typing import Any

import numpy as np

import pcac

from ..common.output import markdown_table
from ..common.types import Array
from .process_batch import COLUMNS, Process, amigo, batch

_EVERY = {5: 1, 20: 1, 200: 3, 2000: 12}  # pace: take every n-th plant
_SET_POINTS = np.array([1, 1, -0.5, 0.5, 0.5])  # in steps; the last part has a load
_LIMITS = (-1.0, 1.5)
_NOISE, _SETTLED = 0.01, 0.05
_UNBOUNDED = 1e3  # stands for an infinite figure, between which no quantile can be taken


def _follow(
    process: Process, pace: int, controller: Any, size: float, noise: Array
) -> tuple[Array, Array]:
    """Return the outputs, in steps, and the inputs, with a row for each part of the run."""
    plant, u, y = process.sampled(pace), np.zeros(noise.shape), np.zeros(noise.shape)
    now = controller.u[0]
    for part, k in np.ndindex(noise.shape):
        u[part, k], y[part, k] = now, plant.step(now + size * (part == 4)) / size
        now = controller.step([size * (y[part, k] + noise[part, k])], size * _SET_POINTS[part])[0]
    return y, u


def score_process(process: Process, pace: int, seed: int, **options: Any) -> dict[str, float]:
    """Run one plant three times: under auto, under auto with output limits, and under the PID."""
    random = np.random.default_rng([seed, pace])
    size, noise = 0.1 * 4 ** random.random(), _NOISE * random.standard_normal((5, 15 * pace))
    low, high = size * np.array(_LIMITS)
    controller, pid = pcac.PCAC.auto(1, -1, 1, seed=seed, **options), amigo(process, pace)
    y, u = _follow(process, pace, controller, size, noise)
    limited = pcac.PCAC.auto(1, -1, 1, y_min=low, y_max=high, seed=seed, **options)
    fenced = _follow(process, pace, limited, size, noise[:3])[0]
    pid_y, pid_u = _follow(process, pace, pid, size, noise)
    margins, pid_margins = controller.margins(), pid.margins(process.sampled(pace).model())
    ours, theirs, tail = np.abs(y.T - _SET_POINTS).T, np.abs(pid_y.T - _SET_POINTS).T, -3 * pace
    return {
        "settled": np.sqrt((ours[1:, tail:] ** 2).mean(axis=1)).max() < _SETTLED,
        "overshoot": max(y[:2].max() - 1, -y[:2].min()),
        "pid_overshoot": max(pid_y[:2].max() - 1, -pid_y[:2].min()),
        "breach": max(fenced.max() - _LIMITS[1], _LIMITS[0] - fenced.min(), 0),
        "learning": ours[:2].sum() / theirs[:2].sum(),
        "load": ours[4].sum() / theirs[4].sum(),
        "travel": np.abs(np.diff(u[2:].flat)).sum() / np.abs(np.diff(pid_u[2:].flat)).sum(),
        "jitter": np.abs(np.diff(u[4, tail:])).sum() / np.abs(np.diff(pid_u[4, tail:])).sum(),
        "peak": margins.peak_sensitivity,
        "pid_peak": pid_margins.peak_sensitivity,
        "gain_margin": margins.gain[1],
        "pid_gain_margin": pid_margins.gain[1],
    }


def score_column(name: str, faster: int, seed: int) -> dict[str, float]:
    """Lead a column through four set points, sampled `faster` times more often than usual."""
    gains, times, delays, dt = (np.array(part) for part in COLUMNS[name])
    random, n, hold = np.random.default_rng([seed, faster]), len(gains), 250 * faster
    keep, lags = np.exp(-dt / faster / times), np.rint(delays * faster / dt).astype(int)
    points, step = random.uniform(-0.25, 0.25, (4, n)) @ gains.T, np.linalg.norm(gains, axis=1) / 4
    controller = pcac.PCAC.auto(n, -np.ones(n), np.ones(n), seed=seed)
    paths, y, recent = np.zeros((n, n)), np.zeros((4, hold, n)), np.zeros((lags.max() + 1, n))
    for part, k in np.ndindex(4, hold):
        y[part, k], recent = paths.sum(axis=1), np.vstack([controller.u, recent[:-1]])
        paths += (1 - keep) * (gains * recent[lags, np.arange(n)] - paths)
        controller.step(y[part, k] + _NOISE * step * random.standard_normal(n), points[part])
    visited, errors = np.vstack([points, np.zeros(n)]), (y - points[:, None]) / step
    outside = np.maximum(y - visited.max(axis=0), visited.min(axis=0) - y) / step
    settled = np.sqrt((errors[1:, -hold // 5 :] ** 2).mean(axis=1)).max() < _SETTLED
    return {"settled": settled, "overshoot": outside.max()}


def _spread(rows: list[dict[str, float]], figure: str, *quantiles: float) -> str:
    values = np.minimum([row[figure] for row in rows if figure in row], _UNBOUNDED)
    return " / ".join(f"{q:.2f}" for q in np.quantile(values, quantiles)) if len(values) else ""


def _margins_table(groups: dict[str, list[dict[str, float]]]) -> str:
    table = [
        [name]
        + [_spread(rows, figure, 0.5, 0.9) for figure in ("peak", "pid_peak")]
        + [_spread(rows, figure, 0.5, 0.1) for figure in ("gain_margin", "pid_gain_margin")]
        for name, rows in groups.items()
        if "peak" in rows[0]
    ]
    header = ["plants", "peak sensitivity, median / 90%", "the PID's"]
    return markdown_table([*header, "gain margin, median / 10%", "the PID's"], table)


def measure_published(quick: bool, seed: int) -> tuple[dict[str, Any], str]:
    """Return every plant's figures, and their tables."""
    processes, groups = list(batch()), {}
    for pace, every in {5: 30, 20: 45}.items() if quick else _EVERY.items():
        chosen = range(0, len(processes), every)
        groups[f"batch, pace {pace}"] = [
            score_process(processes[i], pace, seed + i) for i in chosen
        ]
    groups["batch, pace 20, in 64 KiB"] = [
        score_process(processes[i], 20, seed + i, max_bytes=65536)
        for i in range(0, len(processes), 45 if quick else 1)
    ]
    for name in COLUMNS:
        runs = [(1, 0)] if quick else [(faster, i) for faster in (1, 4) for i in range(10)]
        groups[f"{name} column"] = [score_column(name, faster, seed + i) for faster, i in runs]
    table = [
        [
            name,
            f"{sum(row['settled'] for row in rows)} of {len(rows)}",
            _spread(rows, "overshoot", 0.9, 1),
            _spread(rows, "pid_overshoot", 0.9, 1),
            _spread(rows, "breach", 1),
            _spread(rows, "learning", 0.5),
            _spread(rows, "load", 0.5, 0.9),
            _spread(rows, "travel", 0.5, 0.9),
            _spread(rows, "jitter", 0.5),
        ]
        for name, rows in groups.items()
    ]
    header = ["plants", "settled", "overshoot, 90% / worst", "the PID's", "worst breach"]
    header += ["learning", "load, median / 90%", "travel", "jitter"]
    return groups, f"{markdown_table(header, table)}\n{_margins_table(groups)}"
