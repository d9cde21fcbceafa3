"""The paper's Example 1: what the simpler methods lose when the noise's columns are correlated."""

from typing import Any

import numpy as np

import pcac

from ..bench._report import Report
from ..common.figures import mean_interval
from ..common.output import markdown_table
from ..common.types import Array

P, M, N, STEPS = 2, 2, 100, 200
_FIRST = np.array([[1, 0.99], [0.99, 1]])
SIGMA = np.block([[_FIRST, np.full((2, 2), 9.9)], [np.full((2, 2), 9.9), 100 * _FIRST]])
_FIRST_INVERSE = np.linalg.inv(_FIRST)
_ESTIMATORS: dict[str, tuple[Any, Array]] = {
    "vec, Γ = Σ⁻¹": (pcac.VecRLS, np.linalg.inv(SIGMA)),
    "column, Γⱼ = Σⱼⱼ⁻¹": (pcac.ColumnRLS, np.array([_FIRST_INVERSE, _FIRST_INVERSE / 100])),
    "matrix, Γ = I": (pcac.MatrixRLS, np.eye(P)),
    "matrix, Γ = Σ₁₁⁻¹": (pcac.MatrixRLS, _FIRST_INVERSE),
    "matrix, Γ = Σ₂₂⁻¹": (pcac.MatrixRLS, _FIRST_INVERSE / 100),
}


def _trial(seed: int) -> Array:
    """Return the norm of ``vec(theta_k - theta)``, shape (estimators, steps + 1)."""
    random = np.random.default_rng(seed)
    theta, phi = random.standard_normal((N, M)), random.standard_normal((STEPS, P, N))
    noise = random.standard_normal((STEPS, P * M)) @ np.linalg.cholesky(SIGMA).T
    y = phi @ theta + noise.reshape(STEPS, M, P).mT
    errors = np.full((len(_ESTIMATORS), STEPS + 1), np.linalg.norm(theta))
    for row, (kind, weight) in zip(errors, _ESTIMATORS.values(), strict=True):
        estimator = kind(N, M)
        for k in range(STEPS):
            estimator.update(phi[k], y[k], weight)
            row[k + 1] = np.linalg.norm(estimator.theta - theta)
    return errors


def measure(quick: bool = False) -> Report:
    """Run the five estimators on the same data."""
    trials = 3 if quick else 10
    mean, half = mean_interval(np.array([_trial(seed) for seed in range(trials)]))
    numbers = {name: {"mean": mean[i], "interval": half[i]} for i, name in enumerate(_ESTIMATORS)}
    shown = (50, 100, 200)
    rows = [
        [name, *(f"{mean[i, k]:.2f} ± {half[i, k]:.2f}" for k in shown)]
        for i, name in enumerate(_ESTIMATORS)
    ]
    table = markdown_table(["estimator", *(f"k = {k}" for k in shown)], rows)
    text = f"# Correlated noise: error norm, mean of {trials} trials ± 95% interval\n\n{table}"

    def draw(figure: Any) -> None:
        axes = figure.subplots()
        for name, middle, width in zip(_ESTIMATORS, mean, half, strict=True):
            axes.semilogy(middle, label=name)
            axes.fill_between(range(STEPS + 1), middle - width, middle + width, alpha=0.2)
        axes.set(
            xlabel="step, k", ylabel="‖vec(θₖ − θ)‖", title=f"mean of {trials} trials, 95% band"
        )
        axes.legend()

    return Report({"trials": trials, "errors": numbers}, text, draw, (8, 4.5))
