"""How a step's time and memory grow, up to ten times the truss's size."""

import tracemalloc
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import pcac
import plants

from ..common.output import markdown_table
from ._report import Report
from ._timing import TimedLoop, growth

_TRUSS = {"order": 20, "horizon": 50, "channels": 1}
_LIMITS: dict[str, dict[str, float]] = {
    "none": {},
    "magnitude": {"u_min": -40, "u_max": 40},
    "+ rate": {"u_min": -40, "u_max": 40, "du_min": -10, "du_max": 10},
    "+ output": {"u_min": -40, "u_max": 40, "y_min": -0.02, "y_max": 0.02},
    "+ both": {
        "u_min": -40,
        "u_max": 40,
        "du_min": -10,
        "du_max": 10,
        "y_min": -0.02,
        "y_max": 0.02,
    },
}


class _Trusses:
    """Several trusses as one plant; the controller does not know that they are separate."""

    def __init__(self, count: int, seed: int) -> None:
        self._all = [plants.Truss(seed=seed + i) for i in range(count)]

    def step(self, u: Any) -> Any:
        return np.concatenate(
            [t.step(part) for t, part in zip(self._all, u.reshape(-1, 2), strict=True)]
        )


def _point(
    seed: int, steps: int, limits: dict[str, float], order: int, horizon: int, channels: int
) -> dict[str, float]:
    """Learn in open loop, which is cheap, then time the closed loop."""
    plant, random = _Trusses(channels, seed), np.random.default_rng(seed)
    tracemalloc.start()
    identifier = pcac.Identifier(2 * channels, 4 * channels, order)
    mpc = pcac.MPC(horizon, pcac.Cost(Q=1e4, R=1e-3, R_u=1e-3), pcac.Limits(**limits))
    loop = TimedLoop(plant, pcac.PCAC(identifier, mpc, None))
    memory = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    for u in random.uniform(-20, 20, (5 * identifier.regressor.size, 2 * channels)):
        identifier.update(u, plant.step(u))
    loop.advance(steps // 2)
    times = 1e6 * loop.advance(steps)
    return {
        "median_us": np.median(times),
        "p99_us": np.percentile(times, 99),
        "memory_mib": memory / 2**20,
    }


def measure(quick: bool = False, seed: int = 0) -> Report:
    """Grow one size at a time, then add each kind of limit."""
    factors, steps = ([1, 2], 10) if quick else ([1, 2, 3, 5, 7, 10], 400)
    pcac.PCAC(pcac.Identifier(1, 1, 1), pcac.MPC(2))  # loading the kernels is not a size's memory
    with threadpool_limits(1):
        sizes = {
            name: [
                _point(seed, steps, _LIMITS["magnitude"], **_TRUSS | {name: f * base})
                for f in factors
            ]
            for name, base in _TRUSS.items()
        }
        limits = {name: _point(seed, 5 * steps, given, **_TRUSS) for name, given in _LIMITS.items()}
    rows = []
    for name, points in sizes.items():
        times, memory = ([point[key] for point in points] for key in ("median_us", "memory_mib"))
        cells = [
            f"{times[-1]:,.0f}",
            f"{growth(factors, times):.1f}",
            f"{memory[-1]:.1f}",
            f"{growth(factors, memory):.1f}",
        ]
        rows.append([f"{name} x {factors[-1]}", *cells])
    by_limit = [
        [name, f"{point['median_us']:,.0f}", f"{point['p99_us']:,.0f}"]
        for name, point in limits.items()
    ]
    text = (
        "# Growth\n\n"
        + markdown_table(["size", "median step (µs)", "power", "memory (MiB)", "power"], rows)
        + "\n"
        + markdown_table(["limits", "median step (µs)", "p99 (µs)"], by_limit)
    )

    def draw(figure: Any) -> None:
        time, memory, kinds = figure.subplots(1, 3)
        for axes, key, label in (
            (time, "median_us", "median step (µs)"),
            (memory, "memory_mib", "memory (MiB)"),
        ):
            for name, points in sizes.items():
                axes.loglog(factors, [point[key] for point in points], "o-", label=name)
            axes.set(xlabel="multiple of the truss's size", ylabel=label)
            axes.set_xticks(factors, factors)
            axes.set_xticks([], minor=True)
            axes.legend()
        for key, label in (("median_us", "median"), ("p99_us", "p99")):
            kinds.semilogy(
                list(limits), [point[key] for point in limits.values()], "o", label=label
            )
        kinds.set(xlabel="limits on the truss", ylabel="step (µs)")
        kinds.legend()

    return Report({"factors": factors, "sizes": sizes, "limits": limits}, text, draw, (13, 4))
