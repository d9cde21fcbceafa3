"""What the tools for comparing methods cost, each beside the plain loop."""

from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import pcac
import plants

from ..common.output import markdown_table
from ..common.types import Array
from ..runner import run
from ._report import Report
from ._timing import TimedLoop

_BLOCK = 50  # steps in turn, so that both meet the same changes in the machine's speed


class _Idle:
    """A backend that has a model, and learns nothing."""

    def __init__(self, theta: Array) -> None:
        self.theta = theta

    def update(self, phi: Array, y: Array) -> None:
        pass


def _in_turn(ours: Callable[[], Any], plain: Callable[[], Any], rounds: int) -> list[float]:
    """Return the median microseconds of each, over the second half of the rounds."""
    times = np.array([(ours(), plain()) for _ in range(rounds)])[rounds // 2 :]
    return [1e6 * float(np.median(times[:, i])) for i in range(2)]


def _steps(ours: TimedLoop, plain: TimedLoop, rounds: int) -> list[float]:
    return _in_turn(lambda: ours.advance(_BLOCK), lambda: plain.advance(_BLOCK), rounds)


def _small_loop(features: Any, seed: int) -> TimedLoop:
    plant = plants.LinearPlant.from_transfer_function([0.2], [1, -0.8], noise=0.01, seed=seed)
    identifier = pcac.Identifier(1, 1, 1, feedthrough=False, features=features)
    return TimedLoop(plant, pcac.PCAC(identifier, pcac.MPC(10, limits=pcac.Limits(-1, 1))))


def _run_time(seed: int, steps: int, trace: bool) -> float:
    start = perf_counter()
    run("second-order", {"seed": seed, "steps": steps, "trace": trace, "baseline": "none"})
    return perf_counter() - start


def measure(quick: bool = False, seed: int = 0) -> Report:
    """Time directional forgetting, extended least squares, an own backend, features and a trace."""
    rounds, numbers = 2 if quick else 40, {}
    with threadpool_limits(1):
        for name, change in (
            ("directional forgetting", {"identifier.forgetting": pcac.DirectionalForgetting(0.9)}),
            ("extended least squares", {"identifier.backend": "els"}),
        ):
            ours, plain = (TimedLoop.of("truss", {"seed": seed} | one) for one in (change, {}))
            numbers[f"{name}: a step on the truss"] = _steps(ours, plain, rounds)
        plain, like = (TimedLoop.of("second-order", {"seed": seed}) for _ in range(2))
        like.advance(100)
        idle = _Idle(like.controller.identifier.estimator.theta)
        identifier = pcac.Identifier(1, 1, 2, idle, feedthrough=False)
        ours = TimedLoop(like.plant, pcac.PCAC(identifier, like.controller.mpc))
        numbers["an idle backend in Python: a step of second-order"] = _steps(ours, plain, rounds)
        powers = np.array([(d - j, j) for d in (1, 2, 3) for j in range(d + 1)]).T
        for name, features in (
            ("nine features, ready-made", pcac.Polynomial(3)),
            (
                "nine features of one's own",
                lambda y, u: y[-1, 0] ** powers[0] * u[-1, 0] ** powers[1],
            ),
        ):
            ours, plain = (_small_loop(one, seed) for one in (features, None))
            numbers[f"{name}: a step of a first-order loop"] = _steps(ours, plain, rounds)
        for steps in (400, 10_000):
            runs = (partial(_run_time, seed, steps, trace) for trace in (True, False))
            numbers[f"a trace: {steps:,} steps of second-order"] = _in_turn(
                next(runs), next(runs), rounds
            )
    rows = [[name, f"{a:.1f}", f"{b:.1f}", f"{a / b:.2f}"] for name, (a, b) in numbers.items()]
    table = markdown_table(["what", "with it (µs)", "without (µs)", "ratio"], rows)
    return Report(numbers, f"# The cost of the tools for research\n\n{table}")
