"""`PCAC.auto` on plants that change with their operating point, beside the best fixed PID."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

import pcac
import plants

from ..common.output import markdown_table
from ..common.types import Array
from ._report import Report

_TOURS, _SEEDS, _HUNTING, _PID_OVERSHOOT = 3, 10, 0.03, 0.2


class _Plain:
    """A small plant in plain Python, by Runge and Kutta's steps. It gives its first state."""

    def __init__(
        self, rates: Any, x: list[float], dt: float, noise: float, parts: int = 1, seed: int = 0
    ) -> None:
        self._rates, self._x, self._h, self._parts = rates, x, dt / parts, parts
        self._noise = partial(np.random.default_rng(seed).normal, 0, noise)
        self.n_inputs = self.n_outputs = 1
        self.dt = dt

    def step(self, u: Any) -> Array:
        y, x, h, v = self._x[0], self._x, self._h, float(u[0])
        for _ in range(self._parts):
            slopes = [self._rates(*x, v)]
            for share in (0.5, 0.5, 1.0):
                slopes.append(
                    self._rates(*(a + share * h * b for a, b in zip(x, slopes[-1], strict=True)), v)
                )
            x = [
                a + h * (b + 2 * (c + d) + e) / 6 for a, b, c, d, e in zip(x, *slopes, strict=True)
            ]
        self._x = x
        return np.array([y + self._noise()])


@dataclass(frozen=True)
class Task:
    """A plant, its tour of set points, and a PID to start the search from."""

    build: Callable[..., Any]  # takes a seed
    u0: float
    limits: tuple[float, float]
    points: tuple[float, ...]
    hold: int
    pid: tuple[float, float, float]  # per sample: on the output, the summed error and the slope
    delay: int = 0


def _valve(y: float, x: float, u: float) -> list[float]:
    return [(x - y) / 4, (50 ** (u - 1) - x) / 8]


def _furnace(y: float, x: float, u: float) -> list[float]:
    return [(x - y) / 6, 5 * u - 7.5e-13 * (x**4 - 300**4) - 5e-4 * (x - 300)]


def _pendulum(y: float, speed: float, u: float) -> list[float]:
    return [speed, u - 6 * math.sin(y) - 0.2 * speed]


def _spring(y: float, speed: float, u: float) -> list[float]:
    return [speed, u - y - 2 * y**3 - 0.4 * speed]


def _converter(y: float, current: float, u: float) -> list[float]:
    return [((1 - u) * current - y / 30) / 3.3e-4, (9 - 0.15 * current - (1 - u) * y) / 1.2e-3]


def _servo(y: float, speed: float, u: float) -> list[float]:
    return [speed, 40 * (u - 0.06 * speed - 0.1 * math.tanh(60 * speed))]


TASKS = {
    "pH": Task(plants.Neutralization, 15.55, (0, 30), (6, 8, 9.5, 5, 7), 200, (1.5, 0.15, 4), 2),
    "conical tank": Task(
        plants.ConicalTank, 0.354, (0, 1.5), (0.8, 1.9, 1.3, 0.25), 300, (1, 0.05, 0.1), 2
    ),
    "reactor": Task(
        partial(plants.CSTR, dt=1.2, noise=0.05),
        300,
        (250, 350),
        (320, 335, 350, 362, 340),
        400,
        (11, 2, 6),
    ),
    "equal-percentage valve": Task(
        partial(_Plain, _valve, [0.1414] * 2, 1, 0.001),
        0.5,
        (0, 1),
        (0.05, 0.4, 0.85, 0.6, 0.1),
        200,
        (0.6, 0.05, 0.5),
        4,
    ),
    "furnace": Task(
        partial(_Plain, _furnace, [500.0] * 2, 1, 0.5),
        0.0282,
        (0, 1),
        (1000, 1300, 1500, 1200),
        600,
        (0.01, 2e-4, 0.02),
        1,
    ),
    "pendulum": Task(
        partial(_Plain, _pendulum, [0.0, 0.0], 0.025, 0.002),
        0,
        (-10, 10),
        (0.5, 1.4, 2.4, 3.1, 1),
        300,
        (25, 0.8, 150),
    ),
    "hardening spring": Task(
        partial(_Plain, _spring, [0.0, 0.0], 0.08, 0.002),
        0,
        (-12, 12),
        (0.3, 1.4, -0.5, -1.3),
        300,
        (6, 0.4, 45),
    ),
    "boost converter": Task(
        partial(_Plain, _converter, [12.73, 0.606], 2e-4, 0.03, 2),
        0.3,
        (0, 0.85),
        (15, 26, 34, 12),
        600,
        (0.002, 3e-4, 0.03),
    ),
    "servo with friction": Task(
        partial(_Plain, _servo, [0.0, 0.0], 0.01, 0.001, 2),
        0,
        (-1, 1),
        (1, -1, 2, 1.6, 0),
        300,
        (7, 0.5, 30),
    ),
}


def pid_of(task: Task, gains: Array) -> pcac.PID:
    """Return a PID whose set point enters through the integral alone."""
    (kp, ki, kd), (low, high) = gains, task.limits
    return pcac.PID(kp, kp / ki, kd / kp, 0, u_min=low, u_max=high, u0=task.u0)


def tour(task: Task, controller: Any, seed: int, tours: int = _TOURS) -> dict[str, float]:
    """Return the figures of a run. Errors are in steps, of at least a fifth of the tour's span."""
    plant, u = plants.DeadTime(task.build(seed=seed), task.delay, task.u0), controller.u
    points, count = np.tile(task.points, tours), len(task.points)
    y, span = np.zeros((len(points), task.hold)), np.ptp(points)
    for hold, k in np.ndindex(y.shape):
        reading = plant.step(u)
        y[hold, k], u = reading[0], controller.step(reading, points[hold])
        if not abs(reading[0] - points[hold]) < 2 * span + abs(y[0, 0] - points[0]):
            return {"hunts": 1, "first": math.inf, "overshoot": math.inf, "error": math.inf}
    steps = np.diff(points, prepend=y[0, 0])[:, None]
    errors = (y - points[:, None]) / np.maximum(np.abs(steps), span / 5)
    beyond, later = (errors * np.sign(steps)).max(axis=1), slice(count * (tours > 1), None)
    tails = np.sqrt(np.mean(errors[later, -task.hold // 4 :] ** 2, axis=1))
    found = {"hunts": tails.max() > _HUNTING, "first": beyond[:count].max()}
    return found | {"overshoot": beyond[later].max(), "error": np.abs(errors[-count:]).mean()}


def best_gains(task: Task, trials: int) -> Array:
    """Search, with hindsight, for the PID of least error that neither hunts nor overshoots."""

    def cost(logarithms: Array) -> float:
        found = tour(task, pid_of(task, np.exp(logarithms) * task.pid), 0, 1)
        excess = max(found["overshoot"] - _PID_OVERSHOOT, 0) + found["hunts"]
        return min(found["error"] * (1 + 10 * excess), 1e3)

    options = {"maxfev": trials, "initial_simplex": np.vstack([np.zeros(3), 0.5 * np.eye(3)])}
    best = optimize.minimize(cost, np.zeros(3), method="Nelder-Mead", options=options).x
    return np.exp(best) * task.pid


def measure(quick: bool = False, seed: int = 0) -> Report:
    """Take each plant three times round its tour, on ten seeds."""
    numbers, rows = {}, []
    for name, task in list(TASKS.items())[: 2 if quick else None]:
        pid = tour(task, pid_of(task, best_gains(task, 4 if quick else 80)), 0)
        runs = [
            tour(task, pcac.PCAC.auto(1, *task.limits, u0=task.u0, seed=s), s)
            for s in range(seed, seed + (1 if quick else _SEEDS))
        ]
        numbers[name] = {"pid": pid, "runs": runs}
        found = {key: np.array([run[key] for run in runs]) for key in pid}
        found["error"] = found["error"] / pid["error"]
        spreads = [
            f"{np.median(found[key]):.2f} / {found[key].max():.2f}".replace("inf", "lost")
            for key in ("first", "overshoot", "error")
        ]
        theirs = f"{pid['overshoot']:.2f}" + ", and it hunts" * int(pid["hunts"])
        rows.append(
            [name, f"{found['hunts'].sum():.0f} of {len(runs)}", *spreads[:2], theirs, spreads[2]]
        )
    header = ["plant", "hunts", "overshoot, first tour", "later tours", "the PID's", "error"]
    return Report(numbers, f"# PCAC.auto on nonlinear plants\n\n{markdown_table(header, rows)}")
