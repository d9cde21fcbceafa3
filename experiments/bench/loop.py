"""Whole experiments: a simulated step, the commands, and the same loop in other tools."""

import subprocess
import sys
import tempfile
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import pcac
import plants

from ..common.output import markdown_table
from ..common.types import Array
from ..runner import run, simulate
from ._report import Report
from ._timing import timed
from .peers import do_mpc_controller

_SCENARIOS = ("second-order", "quadruple-tank", "auto", "truss")
_HORIZON, _BOUND, _COST = 20, 0.5, pcac.Cost(Q=1.0, R=1e-9, R_u=0.1)
_FLOOR = "import numba, scipy.linalg, matplotlib.figure"
_COMMAND = "from experiments.cli import main; main()"


def _step_cost(name: str, steps: int, repeats: int, seed: int) -> dict[str, float]:
    """Return seconds: of the scenario as it is, and of a long run's step and its controller."""
    own = min(timed(run, name, {"seed": seed}) for _ in range(repeats + 1))
    found = []
    for _ in range(repeats):
        start = perf_counter()
        times = run(name, {"seed": seed, "steps": steps}).series["step_time"]
        found.append(((perf_counter() - start) / steps, np.median(times), times.mean()))
    return {"own": own, **dict(zip(("whole", "median", "mean"), min(found), strict=True))}


def _plant() -> plants.LinearPlant:
    """Return a lightly damped mass, let go from a position of 5."""
    return plants.LinearPlant(
        [[0.0, 1.0], [-1.0, -0.2]], [0, 1], [1, 0], dt=0.2, continuous=True, x0=[5, 0]
    )


def _with_pcac(steps: int) -> Array:
    """Run the loop with the true model as a start, and learning on."""
    plant = _plant()
    A, B, C = plant.A, plant.B[:, 0], plant.C[0]
    F = np.poly(A)[1:]
    model = pcac.ARMAModel(F, [0, C @ B, C @ A @ B + F[0] * C @ B])
    mpc = pcac.MPC(_HORIZON, _COST, pcac.Limits(-_BOUND, _BOUND))
    return simulate(plant, pcac.PCAC(pcac.Identifier.from_model(model), mpc), steps).y[:, 0]


def _with_control(steps: int) -> Array:
    import control
    from control import optimal

    plant = _plant()
    system = control.ss(plant.A, plant.B, np.eye(2), 0, plant.dt, outputs=["x0", "x1"], inputs="u")
    cost = optimal.quadratic_cost(system, plant.C.T @ plant.C, [[_COST.R_u]])
    limits = [optimal.input_range_constraint(system, -_BOUND, _BOUND)]
    problem = optimal.OptimalControlProblem(system, plant.dt * np.arange(_HORIZON), cost, limits)
    guess, y = np.zeros((1, _HORIZON)), []
    for _ in range(steps):  # warm-started, and far quicker than its MPC as a system in a loop
        plan = problem.compute_trajectory(
            plant.state, initial_guess=guess, print_summary=False
        ).inputs
        guess = np.c_[plan[:, 1:], plan[:, -1:]]
        y.append(plant.step(plan[:, 0])[0])
    return np.array(y)


def _with_do_mpc(steps: int) -> Array:
    plant = _plant()
    choose = do_mpc_controller(plant, _HORIZON, _COST, _BOUND)
    return np.array([plant.step(choose(plant.state))[0] for _ in range(steps)])


PEERS: dict[str, Callable[[int], Array]] = {
    "pcac": _with_pcac,
    "python-control": _with_control,
    "do-mpc": _with_do_mpc,
}


def _peers(steps: int) -> dict[str, dict[str, float]]:
    """Return each one's seconds, set-up included, and its RMS output. Missing ones are left out."""
    found = {}
    for name, experiment in PEERS.items():
        try:
            experiment(1)  # so that no import is timed
        except ImportError:
            continue
        start, y = perf_counter(), experiment(steps)
        found[name] = {"seconds": perf_counter() - start, "rms": float(np.sqrt(np.mean(y**2)))}
    return found


def _commands(repeats: int) -> dict[str, float]:
    def seconds(*arguments: str) -> float:
        command, options = (
            [sys.executable, "-c", *arguments],
            dict[str, Any](check=True, capture_output=True),
        )
        return min(timed(lambda: subprocess.run(command, **options)) for _ in range(repeats))

    with tempfile.TemporaryDirectory() as out:
        return {
            "importing numba, SciPy and matplotlib": seconds(_FLOOR),
            "pcac list": seconds(_COMMAND, "list"),
            "pcac run second-order": seconds(
                _COMMAND, "run", "second-order", "--out", out, "--force"
            ),
        }


def measure(quick: bool = False, seed: int = 0) -> Report:
    """Time everything in one run, with one BLAS thread."""
    steps, repeats = (300, 1) if quick else (20_000, 5)
    with threadpool_limits(1):
        costs = {name: _step_cost(name, steps, repeats, seed) for name in _SCENARIOS}
        peers = _peers(2 if quick else 300)
    commands = _commands(repeats)
    header = [
        "scenario",
        "as it is (ms)",
        "whole step (µs)",
        "over the controller's median",
        "over its mean",
    ]
    rows = [
        [
            name,
            f"{1e3 * c['own']:.0f}",
            f"{1e6 * c['whole']:.1f}",
            *(f"{c['whole'] / c[key]:.2f}" for key in ("median", "mean")),
        ]
        for name, c in costs.items()
    ]
    text = f"# Whole experiments\n\n{markdown_table(header, rows)}\n"
    ours, floor = peers["pcac"]["seconds"], next(iter(commands.values()))
    rows = [
        [name, f"{1e3 * p['seconds']:,.0f}", f"{p['seconds'] / ours:,.0f}", f"{p['rms']:.2f}"]
        for name, p in peers.items()
    ]
    text += (
        markdown_table(["the same loop in", "time (ms)", "over pcac's", "RMS output"], rows) + "\n"
    )
    rows = [
        [name, f"{seconds:.2f}", f"{seconds / floor:.2f}"] for name, seconds in commands.items()
    ]
    text += markdown_table(["a new process", "time (s)", "over the imports"], rows)
    return Report({"scenarios": costs, "peers": peers, "commands_s": commands}, text)
