"""`PCAC.auto` with a PID as its fallback, beside that PID alone on the same noise and loads."""

from __future__ import annotations

from typing import Any

import numpy as np

import pcac

from ..common.output import markdown_table
from . import nonlinear
from ._report import Report
from .process_batch import Process, amigo, batch
from .watching import draw_loads

# The set point of each hold, in steps; the largest load; and the gain in the last third.
SITUATIONS: dict[str, tuple[list[float], float, float]] = {
    "set points and small loads": ([1, 0, -1, 0.5, 0, 1, -0.5, 0, 1, 0, -1, 0], 0.25, 1),
    "large loads only": ([0] * 12, 1.0, 1),
    "the gain triples, small loads": ([1, 0, -1, 0.5, 0, 0, 0, 0, 0], 0.1, 3),
}
_HOLD, _NOISE = 15, 0.01


def beside(process: Process, pace: int, situation: str, seed: int) -> dict[str, float]:
    """Run one plant with and without pcac. Its PID is AMIGO's, at half the gain."""
    random, (points, load, gain) = np.random.default_rng([seed, pace]), SITUATIONS[situation]
    size, tuned = 0.1 * 3 ** random.random(), amigo(process, pace)
    r = size * np.repeat(points, _HOLD * pace)
    noise, third = _NOISE * size * random.standard_normal(len(r)), len(r) // 3
    loads = load * size * draw_loads(random, len(r), pace, wander=random.random() < 0.5)
    pids = [
        pcac.PID(tuned.kp / 2, tuned.ti, tuned.td, tuned.b, u_min=-1, u_max=1) for _ in range(2)
    ]
    ours, (y, u) = pcac.PCAC.auto(1, -1, 1, seed=seed, fallback=pids[0]), np.zeros((2, 2, len(r)))
    controllers: list[Any] = [ours, pids[1]]
    for i, controller in enumerate(controllers):
        plant = process.sampled(pace)
        for k in range(len(r) - 1):
            y[i, k] = plant.step(u[i, k] * (gain if k >= 2 * third else 1) + loads[k])
            u[i, k + 1] = controller.step([y[i, k] + noise[k]], r[k])[0]
    errors, moves = np.abs(y - r)[:, :-1] / size, np.abs(np.diff(u))
    settled = np.arange(len(r) - 1) >= (2 * third if gain > 1 else 0)
    return {
        "early": np.divide(*errors[:, :third].sum(axis=1)),
        "late": np.divide(*errors[:, -third:].sum(axis=1)),
        "peak": np.subtract(*errors[:, settled].max(axis=1)),
        "travel": np.divide(*moves[:, -third:].sum(axis=1)),
        "in charge": ours.info.in_charge,
    }


def _on_the_batch(quick: bool, seed: int, numbers: dict[str, Any]) -> str:
    processes, rows = list(batch())[:: 150 if quick else 1], []
    for name in SITUATIONS:
        runs = numbers[name] = [beside(one, 20, name, s) for s, one in enumerate(processes, seed)]
        spreads = [
            "{:.2f} / {:.2f}".format(*np.quantile([run[key] for run in runs], (0.5, 0.95)))
            for key in ("early", "late", "peak", "travel")
        ]
        rows.append([name, *spreads, f"{np.mean([run['in charge'] for run in runs]):.0%}"])
    header = ["median / 95%", "error, first third", "last third", "extra peak, steps"]
    return markdown_table([*header, "travel, last third", "in charge at the end"], rows)


def _on_tours(quick: bool, seed: int, numbers: dict[str, Any]) -> str:
    rows = []
    for name, task in list(nonlinear.TASKS.items())[: 1 if quick else None]:
        gains, runs = nonlinear.best_gains(task, 4 if quick else 80), []
        for s in range(seed, seed + (1 if quick else 5)):
            ours = pcac.PCAC.auto(1, *task.limits, seed=s, fallback=nonlinear.pid_of(task, gains))
            runs.append([nonlinear.tour(task, c, s) for c in (ours, nonlinear.pid_of(task, gains))])
        numbers[name] = runs
        ratios = [a["error"] / b["error"] for a, b in runs]
        extra = max(max(a[key] - b[key] for key in ("first", "overshoot")) for a, b in runs)
        hunts = f"{sum(a['hunts'] > b['hunts'] for a, b in runs)} of {len(runs)}"
        rows.append([name, f"{np.median(ratios):.2f} / {max(ratios):.2f}", f"{extra:.2f}", hunts])
    header = ["plant", "error, median / worst", "worst extra overshoot", "hunts"]
    return markdown_table(header, rows)


def measure(quick: bool = False, seed: int = 0) -> Report:
    """Run the batch in each situation, and the nonlinear plants on five seeds."""
    numbers: dict[str, Any] = {}
    tables = [part(quick, seed, numbers) for part in (_on_the_batch, _on_tours)]
    return Report(numbers, "\n".join(["# PCAC.auto beside a PID\n", *tables]))
