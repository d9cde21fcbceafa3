"""The paper's Figure 1 and complexity tables: time and memory against m, for p = 10 and n = 50."""

from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import pcac

from ..bench._report import Report
from ..bench._timing import growth, timed
from ..common.figures import mean_interval
from ..common.output import markdown_table

P, N, SAMPLES = 10, 50, 100
_ESTIMATORS = {"vec": pcac.VecRLS, "column": pcac.ColumnRLS, "matrix": pcac.MatrixRLS}
_PAPER_POWER = {"vec": 3, "column": 1, "matrix": 0}  # of m, in both tables, while m <= n
_COVARIANCES = {"vec": 2, "column": 1, "matrix": 0}  # the paper's memory is n^2 m^this + n m


def _one_round(method: str, m: int, seed: int) -> tuple[float, list[float], int]:
    """Return the seconds of one batch and of ten updates, and how many numbers are stored."""
    random, estimator = np.random.default_rng(seed), _ESTIMATORS[method](N, m)
    phi = random.standard_normal((SAMPLES, P, N))
    y = phi @ random.standard_normal((N, m))
    pcac.batch_least_squares(phi[:2], y[:2], method)  # to warm up, as the first update does
    batch = timed(pcac.batch_least_squares, phi, y, method)
    steps = [timed(estimator.update, phi[k], y[k]) for k in range(11)]
    return batch, steps[1:], estimator.P.size + estimator.theta.size


def measure(quick: bool = False) -> Report:
    """Time the three methods, in batch and per recursive step."""
    sizes, count = ([1, 2, 4, 6], 2) if quick else (list(range(1, 21)), 10)
    with threadpool_limits(1):  # every round visits every size, so drift in speed bends no curve
        rounds = [
            {(method, m): _one_round(method, m, seed) for method in _ESTIMATORS for m in sizes}
            for seed in range(count)
        ]
    numbers: dict[str, Any] = {"m": sizes}
    rows, m = [], sizes[-1]
    for method in _ESTIMATORS:
        entry = numbers[method] = {"stored_numbers": [rounds[0][method, size][2] for size in sizes]}
        row = [method, _PAPER_POWER[method]]
        for part, form in enumerate(("batch", "recursive")):
            times = [np.ravel([one[method, size][part] for one in rounds]) for size in sizes]
            mean, half = mean_interval(np.transpose(times))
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
