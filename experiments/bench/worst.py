"""The slowest step of a loop, from its first sample, beside DAQP and PIQP on the same QPs."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import lapack
from threadpoolctl import threadpool_limits

import pcac
import plants

from ..common.output import markdown_table
from ..common.types import Array
from ..scenario.building import work_within
from ._report import Report
from ._timing import TimedLoop, timed
from .peers import GENERAL_PEERS

_REPEATS = 3  # a step's least time over identical runs leaves the machine's noise out
_HARDEST = 8  # steps whose QPs the peers get; their true worst can only be slower


def _truss(seed: int, rate: float = np.inf, output: float = np.inf) -> TimedLoop:
    limits = {"du_min": -rate, "du_max": rate, "y_min": -output, "y_max": output}
    return TimedLoop.of(
        "truss", {"seed": seed} | {f"limits.{k}": v for k, v in limits.items() if np.isfinite(v)}
    )


def _saturated(seed: int) -> TimedLoop:
    return TimedLoop.of("truss-harmonic", {"seed": seed, "limits.u_min": -20, "limits.u_max": 20})


def _auto(outputs: int, u_min: Any, u_max: Any, **options: Any) -> pcac.PCAC:
    return pcac.PCAC.auto(outputs, u_min, u_max, work_limit=work_within(0, len(u_min)), **options)


def _auto_tank(seed: int) -> TimedLoop:
    controller = _auto(2, [0, 0], [6, 6], y_min=10, y_max=14.5, u0=3, seed=seed)
    return TimedLoop(plants.QuadrupleTank(seed=seed), controller, np.array([14.0, 12.0]))


def _auto_truss(seed: int) -> TimedLoop:
    return TimedLoop(plants.Truss(seed=seed), _auto(4, [-40, -40], [40, 40], seed=seed))


def _auto_large(seed: int) -> TimedLoop:
    random, n = np.random.default_rng(seed), 20
    gains, poles = (
        np.eye(n) + 0.15 * random.standard_normal((n, n)),
        np.exp(-1 / random.uniform(5, 20, n)),
    )
    plant = plants.LinearPlant(
        np.diag(poles), (1 - poles)[:, None] * gains, np.eye(n), noise=0.003, seed=seed
    )
    return TimedLoop(
        plant, _auto(n, -np.ones(n), np.ones(n), seed=seed), random.uniform(-0.3, 0.3, n)
    )


LOOPS: dict[str, Callable[[int], TimedLoop]] = {
    "truss": _truss,
    "truss, ±10 N a step, ±0.02 mm": partial(_truss, rate=10, output=0.02),
    "truss, ±8 N a step, ±0.025 mm": partial(_truss, rate=8, output=0.025),
    "saturated": _saturated,
    "auto, tanks with level limits": _auto_tank,
    "auto, truss": _auto_truss,
}


def _timed_run(loop: TimedLoop, steps: int) -> Array:
    """Return the seconds of each step, and of a Cholesky factorisation of size 100 beside it."""
    matrix, times = np.asfortranarray(np.eye(100) + 0.5), np.empty((2, steps))
    factor = partial(lapack.dpotrf, matrix, lower=True, clean=False)
    for first in range(0, steps, 50):
        times[0, first : first + 50] = loop.advance(50)
        times[1, first : first + 50] = np.median([timed(factor) for _ in range(5)])
    return times


def score(name: str, seed: int, steps: int, hardest: int = _HARDEST) -> dict[str, float]:
    """Return one loop's times in seconds, and how many of its plans were cut short."""
    ours, cholesky = np.min([_timed_run(LOOPS[name](seed), steps) for _ in range(_REPEATS)], axis=0)
    found = {"cholesky": np.median(cholesky), "median": np.median(ours), "worst": ours.max()}
    found["worst_ratio"] = (ours / cholesky).max()  # the machine's speed drifts within a run
    loop, chosen, found["cut_short"] = LOOPS[name](seed), np.argsort(ours)[-hardest:], 0
    for k in range(steps):
        loop.step()
        found["cut_short"] += loop.controller.info.fallback
        if k not in chosen or loop.controller.info.phase == "probing":
            continue
        problem = loop.controller.last_qp()
        for peer, pose in GENERAL_PEERS.items():
            try:
                seconds = min(timed(pose(problem)) for _ in range(2))
            except ImportError:
                continue
            found[peer] = max(found.get(peer, 0.0), seconds)
    return found


def measure(quick: bool = False, seed: int = 0) -> Report:
    """Score every loop on five seeds, with one BLAS thread."""
    seeds, size = range(seed, seed + (1 if quick else 5)), (50, 1) if quick else (2000, _HARDEST)
    with threadpool_limits(1):
        numbers: dict[str, Any] = {n: [score(n, s, *size) for s in seeds] for n in LOOPS}
    rows = []
    for name, runs in numbers.items():
        worst = [max(run.get(key, 0) for run in runs) for key in ("worst", *GENERAL_PEERS)]
        rows.append(
            [
                name,
                f"{1e6 * np.median([run['median'] for run in runs]):.0f}",
                *(f"{1e6 * seconds:,.0f}" if seconds else "" for seconds in worst),
                f"{np.median([run['median'] / run['cholesky'] for run in runs]):.1f}",
                f"{max(run['worst_ratio'] for run in runs):.0f}",
                f"{sum(run['cut_short'] for run in runs)}",
            ]
        )
    header = ["loop", "median (µs)", "worst (µs)", *(f"{peer}'s worst" for peer in GENERAL_PEERS)]
    header += ["median, in Choleskys", "worst, in Choleskys", "cut short"]
    text = f"# The worst step\n\n{markdown_table(header, rows)}"
    if not quick:
        with threadpool_limits(1):
            large = [np.min([_auto_large(s).advance(500) for _ in range(2)], axis=0) for s in seeds]
        ratios = numbers["auto, 20 x 20, worst over median"] = [
            t.max() / np.median(t) for t in large
        ]
        text += (
            f"\nPCAC.auto, 20 x 20: a median of {1e3 * np.median(large):.1f} ms; the worst step is "
        )
        text += f"{min(ratios):.0f} to {max(ratios):.0f} times that.\n"
    return Report(numbers, text)
