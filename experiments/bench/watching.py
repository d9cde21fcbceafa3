"""`PCAC.auto` watches another controller run a plant, and is then put in charge, ready or not."""

from typing import Any

import numpy as np

import pcac

from ..common.output import markdown_table
from ..common.types import Array
from ._report import Report
from .incumbents import INCUMBENTS
from .process_batch import Process, batch

# What happens while it watches: the set points, in steps, and the largest load.
SOURCES: dict[str, tuple[list[float], float]] = {
    "loads": ([0] * 6, 0.5),
    "set points": ([0, 1, 0, -1, 0.5, 0], 0.25),
    "test signal": ([0] * 6, 0.5),
}
_HOLD, _HOLDS_AFTER = 15, 3  # residence times at one set point; and holds after the hand-over
_NOISE = 0.01
_WRONG, _KNOWN = 0.15, 0.25  # errors in the response, over its size


def judge_model(tuning: pcac.Tuning, process: Process, pace: int) -> dict[str, float]:
    """Compare the step response and its deviation with the truth, over three residence times."""
    assert tuning.response is not None and tuning.response_deviation is not None
    plant, stride = process.sampled(pace), tuning.stride
    rows = int(np.clip(3 * pace // stride, 3, len(tuning.response)))
    steps = np.array([plant.step(1.0) for _ in range(max(rows * stride, 3 * pace))])
    true = steps[: rows * stride].reshape(rows, stride).mean(axis=1)
    said, deviation = tuning.response[:rows, 0, 0], tuning.response_deviation[:rows, 0, 0]
    size = np.sqrt(rows * np.mean(steps[: 3 * pace] ** 2))
    claim, error, doubt = (np.linalg.norm(x) / size for x in (said, said - true, deviation))
    fooled = min(claim, error) > 3 * doubt and error > _WRONG
    return {"fooled": bool(fooled), "knows": bool(max(error, doubt) < _KNOWN)}


def draw_loads(random: np.random.Generator, samples: int, pace: int, wander: bool) -> Array:
    """Return loads from about -1 to 1, which step now and then, or wander."""
    if wander:
        memory = np.exp(-np.arange(20 * pace) / (5 * pace))
        spread = np.convolve(random.standard_normal(samples), memory)[:samples]
        return spread / np.linalg.norm(memory) / 2
    changes = np.cumsum(random.random(samples) < 2 / (_HOLD * pace))
    return random.uniform(-1, 1, samples + 1)[changes] * (changes > 0)


def watch(process: Process, pace: int, kind: str, source: str, seed: int) -> dict[str, float]:
    """Return what it knows at the hand-over, and how it then does beside the other controller."""
    random, (points, load) = np.random.default_rng([seed, pace]), SOURCES[source]
    size, watched = 0.1 * 3 ** random.random(), len(points) * _HOLD * pace
    r = size * np.repeat([*points, *[0] * _HOLDS_AFTER], _HOLD * pace)
    noise = _NOISE * size * random.standard_normal(len(r))
    loads = load * size * draw_loads(random, len(r), pace, wander=random.random() < 0.5)
    controller, errors = pcac.PCAC.auto(1, -1, 1, u0=0, seed=seed), np.zeros((2, len(r)))
    found: dict[str, float] = {}
    for ours, error in zip((True, False), errors, strict=True):
        plant, law, u = process.sampled(pace), INCUMBENTS[kind](process, pace, size), 0.0
        for k in range(len(r)):
            y = plant.step(u + loads[k])
            error[k], y = abs(y - r[k]) / size, y + noise[k]
            if ours and k == watched:
                assert controller.tuning is not None
                found = judge_model(controller.tuning, process, pace)
                found["ready"] = controller.ready
            if ours:
                asked = controller.step([y], r[k], applied=[u])[0]
            tests = ours and source == "test signal"
            u = law(y, r[k]) + (controller.test_signal[0] if tests else 0.0)
            u = asked if ours and k >= watched else min(max(u, -1.0), 1.0)
    before, after = errors[:, :watched], errors[:, watched:]
    worse = after[0].sum() > 1.25 * after[1].sum()
    found |= {"ready and worse": found["ready"] and worse}
    found |= {"a step further": after[0].max() > after[1].max() + 1}
    return found | {"cost of watching": before[0].sum() / before[1].sum()}


def measure(quick: bool = False, seed: int = 0) -> Report:
    """Let it watch each kind of controller on a third of the batch."""
    processes, numbers = list(batch())[seed % 3 :: 150 if quick else 3], dict[str, Any]()
    shares, table = ("fooled", "knows", "ready", "ready and worse", "a step further"), []
    for source in SOURCES:
        for kind in list(INCUMBENTS)[: 1 if quick else None]:
            runs = [watch(one, 20, kind, source, s) for s, one in enumerate(processes, seed)]
            mean = {key: np.mean([run[key] for run in runs]) for key in shares}
            cost = np.median([run["cost of watching"] for run in runs])
            numbers[f"{kind}, {source}"] = mean | {"cost of watching": cost}
            table.append([source, kind, *(f"{mean[key]:.0%}" for key in shares), f"{cost:.2f}"])
    header = ["it saw", "under", *shares, "cost of watching"]
    return Report(numbers, f"# PCAC.auto, after watching\n\n{markdown_table(header, table)}")
