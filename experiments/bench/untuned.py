"""`PCAC.auto` on published and random plants, told nothing but the input limits."""

from typing import Any

import numpy as np
from scipy import linalg

import pcac

from ..common.output import markdown_table
from ..common.types import Array
from ._report import Report
from .families import FAMILIES, Trial
from .published import measure_published

_HOLD, _SET_POINTS, _TAIL = 300, 6, 100
_SCALE, _TOLERANCE = 0.4, 0.05


def _cost(errors: Array, moves: Array) -> Array:
    """Sum the squares over the whole run, and over the second half of the set points."""
    terms = np.sum((errors / _SCALE) ** 2, axis=1) + np.sum(moves**2, axis=1)
    return np.array([terms.sum(), terms[len(terms) // 2 :].sum()])


def _ideal_cost(trial: Trial, references: Array) -> Array:
    """Simulate LQ control of the linear core in its increments: true state, no noise, no limits."""
    core = trial.core
    (n, m), p = core.B.shape, core.n_outputs
    # The state is the change in x and the last error; the input is the move.
    A = np.block([[core.A, np.zeros((n, p))], [core.C, np.eye(p)]])
    B = trial.late_gain * np.vstack([core.B, core.D])
    C, D = A[n:] / _SCALE, B[n:] / _SCALE
    R = np.eye(m) + D.T @ D
    P = linalg.solve_discrete_are(A, B, C.T @ C, R, s=C.T @ D)
    gain = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + D.T @ C)
    state, errors, moves = np.zeros(n + p), [], []
    for jump in np.diff(references, axis=0, prepend=0):
        moves.append(-gain @ state)  # chosen before the new set point is seen, as in the loop
        state = A @ state + B @ moves[-1] - np.r_[np.zeros(n), jump]
        errors.append(state[n:])
    return _cost(np.array(errors), np.array(moves))


def score(family: str, seed: int) -> tuple[bool, float, float, float]:
    """Return whether one plant settled, its overshoot, and its costs over the ideal ones."""
    random = np.random.default_rng([seed, *family.encode()])
    trial = FAMILIES[family](random)
    m, p = trial.core.n_inputs, trial.core.n_outputs
    references = random.uniform(-_SCALE, _SCALE, (_SET_POINTS, p)).repeat(_HOLD, axis=0)
    unit, zero = 10 ** random.uniform(-3, 3, p), random.uniform(-100, 100, p)
    controller = pcac.PCAC.auto(p, -np.ones(m), np.ones(m))
    inputs, errors = [controller.u], []
    for k, r in enumerate(references):
        u, late = trial.actuator(inputs[-1]), k >= len(references) // 3
        y = trial.core.step(trial.late_gain * u + trial.late_load if late else u)
        if np.abs(y).max() > 1e3:
            return False, np.inf, np.inf, np.inf
        errors.append(y - r)
        measured = trial.sensor(y + trial.noise * random.standard_normal(p))
        inputs.append(controller.step(unit * (measured + zero), unit * (r + zero)))
    tails = np.reshape(errors, (_SET_POINTS, _HOLD, p))[_SET_POINTS // 2 :, -_TAIL:]
    settled = np.sqrt(np.mean(tails**2, axis=1)).max() < _TOLERANCE * _SCALE
    cost = _cost(np.array(errors), np.diff(inputs[:-1], axis=0, prepend=0))
    outputs, visited = errors + references, np.vstack([references, np.zeros(p)])
    outside = np.maximum(outputs - visited.max(axis=0), visited.min(axis=0) - outputs)
    whole, later = cost / _ideal_cost(trial, references)
    return bool(settled), outside[: 2 * _HOLD].max() / _SCALE, whole, later


def measure(quick: bool = False, seed: int = 0) -> Report:
    """Score the published plants, and twenty of each random family."""
    seeds = range(seed, seed + (1 if quick else 20))
    scores = {family: [score(family, s) for s in seeds] for family in FAMILIES}
    scores["all"] = [entry for entries in scores.values() for entry in entries]
    numbers: dict[str, Any] = {}
    for family, entries in scores.items():
        settled, overshoots, whole, ratios = np.transpose(entries)
        numbers[family] = {
            "plants": len(entries),
            "settled": settled.mean(),
            "median_overshoot": np.median(overshoots),
            "worst_overshoot": overshoots.max(),
            "median_cost_ratio_from_start": np.median(whole),
            "median_cost_ratio": np.median(ratios),
        }
    rows = [
        [
            name,
            f"{n['settled'] * n['plants']:.0f} of {n['plants']}",
            f"{n['median_overshoot']:.2f} / {n['worst_overshoot']:.2f}",
            f"{n['median_cost_ratio_from_start']:.2f}",
            f"{n['median_cost_ratio']:.2f}",
        ]
        for name, n in numbers.items()
    ]
    header = [
        "family",
        "settled",
        "overshoot, median / worst",
        "cost from the start",
        "once learnt",
    ]
    published, first = measure_published(quick, seed)
    text = f"# PCAC.auto, from its first sample\n\n{first}\n{markdown_table(header, rows)}"
    return Report({"published": published, "families": numbers}, text)
