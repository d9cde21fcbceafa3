"""The paper's open question: how forgetting carries over to matrix RLS."""

from time import perf_counter
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import pcac

from ..bench._report import Report
from ..common.output import markdown_table
from ..common.types import Array

N, M, STEPS, CHANGE, NOISE = 12, 3, 1500, 500, 0.05
_EXCITED = 3  # the directions that are left when the excitation is poor, from step `_POOR` on
_POOR, _TIMED = 200, (122, 4)  # that step; and the truss's regressors and outputs
SCHEMES: dict[str, Any] = {
    "none": None,
    "constant, 0.98": 0.98,
    "resetting, 0.98": pcac.ExponentialResetting(0.98),
    "directional, 0.8": pcac.DirectionalForgetting(0.8),
    "random walk, 0.001": pcac.RandomWalk(1e-3),
    "F-test": pcac.FTest(),
}


def _data(seed: int, rich: bool) -> tuple[Array, Array, Array]:
    """Return the rows, and theta at each. It changes within the directions that stay excited."""
    random = np.random.default_rng(seed)
    basis = np.linalg.qr(random.standard_normal((N, _EXCITED)))[0]
    phi = random.standard_normal((STEPS, N))
    if not rich:
        phi[_POOR:] = phi[_POOR:] @ basis @ basis.T + 1e-3 * random.standard_normal(
            (STEPS - _POOR, N)
        )
    theta = np.tile(random.standard_normal((N, M)), (STEPS, 1, 1))
    theta[CHANGE:] += basis @ random.standard_normal((_EXCITED, M))
    return phi, np.einsum("kn,knm->km", phi, theta) + NOISE * random.normal(size=(STEPS, M)), theta


def _estimates(estimator: Any, phi: Array, y: Array) -> Array:
    found = []
    for row in zip(phi, y, strict=True):
        estimator.update(*row)
        found.append(estimator.theta)
    return np.array(found)


def _errors(scheme: Any, seed: int, rich: bool) -> Array:
    phi, y, theta = _data(seed, rich)
    found = _estimates(pcac.MatrixRLS(N, M, forgetting=scheme), phi, y)
    return np.linalg.norm(found - theta, axis=(1, 2))


def _disagreement(scheme: Any) -> float:
    phi, y, _ = _data(0, True)
    kinds = pcac.MatrixRLS, pcac.VecRLS
    matrix, vec = (_estimates(kind(N, M, forgetting=scheme), phi, y) for kind in kinds)
    return float(np.abs(matrix - vec).max())


def _time(kind: Any, scheme: Any, count: int) -> float:
    """Return the median time of an update from Python, in microseconds."""
    estimator, random, times = kind(*_TIMED, forgetting=scheme), np.random.default_rng(0), []
    for _ in range(count):
        phi, y = (random.standard_normal(size) for size in _TIMED)
        start = perf_counter()
        estimator.update(phi, y)
        times.append(perf_counter() - start)
    return 1e6 * float(np.median(times))


def measure(quick: bool = False) -> Report:
    """Run each scheme on matrix and vec-permutation RLS, through a change of the coefficients."""
    trials, count, numbers, curves = (1, 10, {}, {}) if quick else (10, 400, {}, {})
    with threadpool_limits(1):
        for name, scheme in SCHEMES.items():
            curves[name] = [
                np.median([_errors(scheme, seed, rich) for seed in range(trials)], axis=0)
                for rich in (True, False)
            ]
            numbers[name] = {
                "disagreement": _disagreement(scheme),
                "matrix_us": _time(pcac.MatrixRLS, scheme, count),
                "vec_us": _time(pcac.VecRLS, scheme, count),
                "rich": curves[name][0][-STEPS // 5 :].mean(),
                "poor": curves[name][1][-STEPS // 5 :].mean(),
            }
    rows = [
        [
            name,
            f"{one['disagreement']:.0e}",
            *(f"{one[key]:.0f}" for key in ("matrix_us", "vec_us")),
            f"{1 - one['matrix_us'] / one['vec_us']:.0%}",
            *(f"{one[key]:.2g}" for key in ("rich", "poor")),
        ]
        for name, one in numbers.items()
    ]
    header = ["scheme", "matrix less vec", "matrix (µs)", "vec (µs)", "saved"]
    table = markdown_table([*header, "error, rich", "error, poor"], rows)

    def draw(figure: Any) -> None:
        titles = "every direction excited", f"{_EXCITED} of {N} excited, from step {_POOR}"
        for i, (axes, title) in enumerate(
            zip(figure.subplots(1, 2, sharey=True), titles, strict=True)
        ):
            for name, pair in curves.items():
                axes.semilogy(pair[i], lw=1, label=name)
            axes.set(xlabel="step, k", title=title)
        figure.axes[0].set_ylabel(f"‖θₖ − θ‖, median of {trials} trials")
        figure.legend(handles=figure.axes[0].lines, loc="outside right center")

    return Report(numbers, f"# Forgetting on matrix and vec-permutation RLS\n\n{table}", draw)
