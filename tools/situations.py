"""What `score.py` runs by default: the plants of the benchmarks, and the built-in scenarios.

`SITUATIONS` maps a name to a function and its cases. The function takes a case and a seed, and
returns figures by name. A figure that is true or false is reported as a share.
"""

from functools import partial

import numpy as np

import experiments
import pcac
import plants
from experiments.bench import (
    fallback,
    families,
    incumbents,
    nonlinear,
    published,
    steady,
    untuned,
    watching,
)
from experiments.bench.process_batch import COLUMNS, Process, batch

Figures = dict[str, float]


def _batch(pace: int, process: Process, seed: int, **options: int) -> Figures:
    found = published.score_process(process, pace, seed, **options)
    return {name: value for name, value in found.items() if not name.startswith("pid_")}


def _family(name: str, seed: int) -> Figures:
    names = "settled", "overshoot", "cost", "cost once learnt"
    return dict(zip(names, untuned.score(name, seed), strict=True))


def _tours(name: str, seed: int) -> Figures:
    task = nonlinear.TASKS[name]
    return nonlinear.tour(task, pcac.PCAC.auto(1, *task.limits, u0=task.u0, seed=seed), seed)


def _watch(pace: int, kind: str, source: str, process: Process, seed: int) -> Figures:
    return watching.watch(process, pace, kind, source, seed)


def _beside(situation: str, process: Process, seed: int) -> Figures:
    return fallback.beside(process, 20, situation, seed)


def _steady(pace: int, load: str, process: Process, seed: int) -> Figures:
    return steady.hold(process, pace, load, seed)


def _scenario(name: str, seed: int) -> Figures:
    summary = experiments.run(name, {"seed": seed}).summary
    return {key: summary[key] for key in ("rms", "final_rms")}


def _truss(harmonic: bool, seed: int) -> Figures:
    loops = [plants.Truss(harmonic=harmonic, seed=seed) for _ in range(2)]
    controller = pcac.PCAC.auto(4, [-40, -40], [40, 40], seed=seed)
    y = experiments.simulate(loops[0], controller, 1500).y
    alone = np.array([loops[1].step([0, 0]) for _ in y])
    return {"attenuation": 20 * np.log10(alone[-500:].std() / y[-500:].std())}


def _slow_sensor(gap: int, seed: int) -> Figures:
    """Run two coupled lags, whose second output is read only every `gap` samples."""
    random, controller = np.random.default_rng(seed), pcac.PCAC.auto(2, [-1, -1], 1, seed=seed)
    x, errors = np.zeros(2), []
    for k in range(3000):
        x += (np.array([[1, 0.4], [-0.3, 1]]) @ controller.u + 0.1 * (k > 2000) - x) / (8, 40)
        r, y = np.array([0.3, -0.2]) * (1 if k < 1200 else -1), x + random.normal(0, 0.003, 2)
        controller.step([y[0], np.nan if k % gap else y[1]], r)
        errors.append(abs(x - r))
    return dict(zip(("quick error", "slow error"), np.mean(errors[1200:], axis=0), strict=True))


_BATCH = list(batch())
SITUATIONS = {
    "batch, pace 20": (partial(_batch, 20), _BATCH),
    "batch, pace 200": (partial(_batch, 200), _BATCH[::4]),
    "batch in 64 KiB": (partial(_batch, 20, max_bytes=65536), _BATCH[::2]),
    "columns": (lambda name, seed: published.score_column(name, 1, seed), 10 * list(COLUMNS)),
    "families": (_family, 6 * list(families.FAMILIES)),
    "nonlinear": (_tours, 4 * list(nonlinear.TASKS)),
    "truss": (_truss, 3 * [False, True]),
    "slow sensor": (_slow_sensor, 3 * [4, 10, 25]),
    **{f"scenario {name}": (_scenario, 3 * [name]) for name in experiments.list_scenarios()},
    **{f"fallback, {name}": (partial(_beside, name), _BATCH[::2]) for name in fallback.SITUATIONS},
    **{
        f"steady, {load}{', fast' * (pace > 20)}": (partial(_steady, pace, load), _BATCH[::every])
        for pace, every in ((20, 4), (100, 12))
        for load in steady.LOADS
    },
    **{
        f"{source}, {kind}{', fast' * (pace > 20)}": (partial(_watch, pace, kind, source), chosen)
        for pace, chosen in ((20, _BATCH[::3]), (120, _BATCH[::7]))
        for source in watching.SOURCES
        for kind in incumbents.INCUMBENTS
    },
}
