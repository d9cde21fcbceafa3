"""`PCAC.auto` beside a well-tuned PID at one set point, under loads that never stop."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.signal import lfilter

import pcac

from ..common.output import markdown_table
from ..common.types import Array
from ._report import Report
from .process_batch import Process, amigo, batch

_LOAD, _NOISE, _LENGTH = 0.1, 0.002, 300  # the last in mean residence times


def _coloured(random: np.random.Generator, samples: int, *lags: float) -> Array:
    load = lfilter([1.0], np.poly(np.exp(-1 / np.array(lags))), random.standard_normal(samples))
    return load / load.std()


def _periodic(random: np.random.Generator, periods: Array, pace: int, *sizes: float) -> Array:
    """Return harmonics of these sizes, with a period for each sample, on a little wander."""
    turns = random.random() + np.cumsum(1 / periods)
    waves = sum(size * np.sin(2 * np.pi * k * turns + k) for k, size in enumerate(sizes, 1))
    ramp = np.minimum(np.arange(len(periods)) / periods[0], 1)
    return ramp * waves + 0.1 * _coloured(random, len(periods), 5 * pace)


def _periods(random: np.random.Generator, n: int, low: float, high: float, later: float) -> Array:
    return random.uniform(low, high) * np.where(np.arange(n) < n // 2, 1, later)


# Each takes a generator, the number of samples and the samples in a residence time.
LOADS: dict[str, Callable[[np.random.Generator, int, int], Array]] = {
    "wandering": lambda g, n, pace: _coloured(g, n, 5 * pace),
    "smooth": lambda g, n, pace: _coloured(g, n, 1.5 * pace, 1.5 * pace),
    "one cycle": lambda g, n, pace: _periodic(g, pace * _periods(g, n, 3, 8, 1), pace, 1.4),
    "a long cycle with harmonics": lambda g, n, pace: _periodic(
        g, pace * _periods(g, n, 10, 20, 1), pace, 1, 0.7, 0.4
    ),
    "a cycle that changes": lambda g, n, pace: _periodic(
        g, pace * _periods(g, n, 3, 6, 1.4), pace, 1.4
    ),
}


def hold(process: Process, pace: int, load: str, seed: int) -> dict[str, float]:
    """Run one plant with and without pcac; return the figures over those of the PID alone."""
    random, samples = np.random.default_rng([seed, pace]), _LENGTH * pace
    loads, noise = _LOAD * LOADS[load](random, samples, pace), random.normal(0, _NOISE, samples)
    ours = pcac.PCAC.auto(1, -1, 1, seed=seed, fallback=amigo(process, pace))
    controllers: list[Any] = [ours, amigo(process, pace)]
    y, u = np.zeros((2, 2, samples + 1))
    for i, controller in enumerate(controllers):
        plant = process.sampled(pace)
        for k in range(samples):
            y[i, k] = plant.step(u[i, k] + loads[k])
            u[i, k + 1] = controller.step([y[i, k] + noise[k]])[0]
    third = samples // 3
    return {
        "early": np.divide(*np.linalg.norm(y[:, :third], axis=1)),
        "late": np.divide(*np.linalg.norm(y[:, -third:], axis=1)),
        "travel": np.divide(*np.abs(np.diff(u[:, -third:])).sum(axis=1)),
        "in charge": ours.info.in_charge,
    }


def measure(quick: bool = False, seed: int = 0) -> Report:
    """Run every third plant of the batch under each load."""
    processes, rows = list(batch())[seed % 3 :: 150 if quick else 3], []
    numbers: dict[str, Any] = {}
    for load in LOADS:
        runs = numbers[load] = [hold(one, 20, load, s) for s, one in enumerate(processes, seed)]
        spreads = [
            "{:.2f} / {:.2f}".format(*np.quantile([run[key] for run in runs], (0.5, 0.9)))
            for key in ("early", "late", "travel")
        ]
        rows.append([load, *spreads, f"{np.mean([run['in charge'] for run in runs]):.0%}"])
    header = ["median / 90%", "RMS error, first third", "last third", "travel, last third"]
    table = markdown_table([*header, "in charge at the end"], rows)
    return Report(numbers, f"# PCAC.auto beside a PID, at one set point\n\n{table}")
