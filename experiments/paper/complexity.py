"""The paper's Figure 1 and complexity tables: time and memory against m, for p = 10 and n = 50."""

from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import pcac

from .._figures import mean_interval
from .._output import markdown_table
from .._report import Report
from .._timing import growth, timed

P, N, SAMPLES = 10, 50, 100
_ESTIMATORS = {"vec": pcac.VecRLS, "column": pcac.ColumnRLS, "matrix": pcac.MatrixRLS}
_PAPER_POWER = {"vec": 3, "column": 1, "matrix": 0}  # of m, in both tables, while m <= n
_COVARIANCES = {"vec": 2, "column": 1, "matrix": 0}  # the paper's memory is n^2 m^this + n m


def _one_size(m: int, batches: int, updates: int) -> dict[str, dict[str, Any]]:
    random = np.random.default_rng(m)
    phi = random.standard_normal((SAMPLES, P, N))
    y = phi @ random.standard_normal((N, m))
    results = {}
    for method, kind in _ESTIMATORS.items():
        estimator = kind(N, m)
        batch = [timed(pcac.batch_least_squares, phi, y, method) for _ in range(batches + 1)]
        steps = [
            timed(estimator.update, phi[k % SAMPLES], y[k % SAMPLES]) for k in range(updates + 1)
        ]
        results[method] = {
            "batch": mean_interval(np.array(batch[1:])),  # the first call warms up
            "recursive": mean_interval(np.array(steps[1:])),
            "stored": estimator._work.blocks.size + estimator._work.theta.size,
        }
    return results


def measure(quick: bool = False) -> Report:
    """Time the three methods, in batch and per recursive step."""
    sizes, batches, updates = ([1, 2, 4, 6], 2, 5) if quick else (list(range(1, 21)), 10, 100)
    with threadpool_limits(1):
        runs = [_one_size(m, batches, updates) for m in sizes]
    numbers: dict[str, Any] = {"m": sizes}
    rows, m = [], sizes[-1]
    for method in _ESTIMATORS:
        entry = numbers[method] = {"stored_numbers": [run[method]["stored"] for run in runs]}
        row = [method, _PAPER_POWER[method]]
        for form in ("batch", "recursive"):
            mean, half = np.transpose([run[method][form] for run in runs])
            power = growth(sizes, mean)
            entry[form] = {"mean_s": mean, "interval_s": half, "power_of_m": power}
            row += [f"{power:.2f}", f"{1e3 * mean[-1]:.3g}"]
        rows.append([*row, entry["stored_numbers"][-1], N * N * m ** _COVARIANCES[method] + N * m])
    header = [
        "method",
        "power of m, paper",
        "batch power",
        "batch ms",
        "recursive power",
        "recursive ms",
        "numbers stored",
        "paper",
    ]
    text = (
        f"# Growth with m (p = {P}, n = {N}, N = {SAMPLES})\n\n{markdown_table(header, rows)}\n"
        f"Powers are fitted over the upper half of m = 1..{m}; times and storage are at m = {m}.\n"
    )
    return Report(numbers, text, lambda figure: _draw(figure, numbers))


def _draw(figure: Any, numbers: dict[str, Any]) -> None:
    for axes, form in zip(figure.subplots(1, 2), ("batch", "recursive"), strict=True):
        for method in _ESTIMATORS:
            times = numbers[method][form]
            axes.errorbar(
                numbers["m"],
                1e3 * times["mean_s"],
                1e3 * times["interval_s"],
                fmt=".-",
                capsize=2,
                label=method,
            )
        axes.set(yscale="log", xlabel="columns, m", title=f"{form}: mean and 95% interval")
        axes.set_ylabel("time (ms)" if form == "batch" else "time per step (ms)")
        axes.locator_params(axis="x", integer=True)
        axes.legend()
