"""A unit of 4 inputs and 7 limited outputs: our steps, beside DAQP and PIQP on their QPs."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import pcac

from ..common.output import markdown_table
from ..looping.stepper import Stepper
from ..scenario.building import build_controller, build_plant, build_schedule
from ..scenario.loading import load_scenario
from ._report import Report
from ._timing import timed
from .peers import GENERAL_PEERS

_EVERY, _HARDEST = 25, 8  # the peers get the QP of every so many steps, and of our slowest ones


def _run(overrides: dict[str, Any]) -> Iterator[pcac.PCAC]:
    """Yield the controller after each step in closed loop."""
    scenario = load_scenario("unit", overrides)
    controller = build_controller(scenario, plant := build_plant(scenario))
    loop = Stepper(plant, controller, build_schedule(scenario, plant, controller))
    for _ in range(scenario.steps):
        loop.sample(1.0)
        if controller.info.phase != "probing":
            yield controller


def _ours(overrides: dict[str, Any]) -> tuple[Any, dict[str, float]]:
    """Return each step's least time over two identical runs, and their figures."""
    runs = [[one.info for one in _run(overrides)] for _ in range(2)]
    times = np.min([[info.total_time for info in run] for run in runs], axis=0)
    optimal = float(np.mean([info.status == "optimal" for info in runs[0]]))
    return times, {"mean": times.mean(), "worst": times.max(), "optimal": optimal}


def score(seed: int, quick: bool) -> dict[str, dict[str, float]]:
    """Return the mean and the worst time in seconds. The peers take no ranks."""
    ranked = {"seed": seed} | ({"steps": 420} if quick else {})
    level = ranked | {"limits.y_rank": 1}
    (times, found), seconds = _ours(level), dict[str, dict[int, float]]()
    hardest = np.argsort(times)[::-1][: 0 if quick else _HARDEST]
    for k, controller in enumerate(_run(level)):
        for peer, pose in GENERAL_PEERS.items() if k % _EVERY == 0 or k in hardest else ():
            with suppress(ImportError):
                solve = pose(controller.last_qp())
                seconds.setdefault(peer, {})[k] = timed(solve)
    peers = {
        peer: {
            "mean": float(np.mean([t for k, t in each.items() if k % _EVERY == 0])),
            "worst": max(each.values()),
        }
        for peer, each in seconds.items()
    }
    return {"pcac": found, **peers, "pcac, with ranks": _ours(ranked)[1]}


def measure(quick: bool = False, seed: int = 0) -> Report:
    """Score the `unit` scenario on three seeds, with one BLAS thread."""
    with threadpool_limits(1):
        runs = [score(s, quick) for s in range(seed, seed + (1 if quick else 3))]
    rows = []
    for name in runs[0]:
        each = {key: [run[name][key] for run in runs] for key in runs[0][name]}
        share = f"{np.mean(each['optimal']):.1%}" if "optimal" in each else ""
        rows.append(
            [name, f"{1e3 * np.mean(each['mean']):.2f}", f"{1e3 * max(each['worst']):.1f}", share]
        )
    table = markdown_table(["", "mean (ms)", "worst (ms)", "plans optimal"], rows)
    return Report({"runs": runs}, f"# A unit of 4 inputs and 7 outputs\n\n{table}")
