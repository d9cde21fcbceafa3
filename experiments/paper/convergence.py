"""The paper's Theorem 1: ``k (theta_k - theta)`` tends to ``C^-1 R (theta_0 - theta)``."""

from typing import Any

import numpy as np

import pcac

from ..bench._report import Report
from ..common.output import markdown_table

P, N, M = 2, 4, 2


def measure(quick: bool = False) -> Report:
    """Run matrix RLS on Gaussian regressors with weights that take turns, so that C is known."""
    steps, random = 3000 if quick else 100_000, np.random.default_rng(0)
    theta, theta0 = random.standard_normal((2, N, M))
    mixing, root = np.eye(N) + 0.3 * random.standard_normal((2, N, N))
    R, weights = root @ root.T, np.array([[[2.0, 0.5], [0.5, 1.0]], [[0.5, -0.2], [-0.2, 3.0]]])
    C = np.trace(weights.mean(axis=0)) * mixing.T @ mixing  # the mean of phi' Gamma phi
    limit = np.linalg.solve(C, R @ (theta0 - theta))
    estimator, scaled = pcac.MatrixRLS(N, M, R, theta0), np.zeros((steps, N, M))
    for k in range(steps):
        phi = random.standard_normal((P, N)) @ mixing
        estimator.update(phi, phi @ theta, weights[k % 2])
        scaled[k] = (k + 1) * (estimator.theta - theta)
    at = np.unique(np.geomspace(1, steps, 200).round().astype(int))
    distance = np.linalg.norm(scaled - limit, axis=(1, 2)) / np.linalg.norm(limit)
    rows = [[k, f"{distance[k - 1]:.2%}"] for k in (10, 100, 1000, 10_000, 100_000) if k <= steps]
    text = f"# Convergence\n\n{markdown_table(['k', 'distance from the limit'], rows)}"

    def draw(figure: Any) -> None:
        left, right = figure.subplots(1, 2)
        for i, entry in enumerate(limit.ravel()):
            left.semilogx(at, scaled[at - 1].reshape(len(at), -1)[:, i], f"C{i}")
            left.axhline(entry, color=f"C{i}", ls="--", lw=0.8)
        left.set(xlabel="step, k", ylabel="entries of k (θₖ − θ)", title="dashed: C⁻¹ R (θ₀ − θ)")
        right.loglog(at, distance[at - 1], label="measured")
        right.loglog(at, at**-0.5, "k--", lw=0.8, label="1 / √k")
        right.set(xlabel="step, k", ylabel="relative distance from the limit")
        right.legend()

    numbers = {"k": at, "relative_distance": distance[at - 1], "limit": limit, "last": scaled[-1]}
    return Report(numbers, text, draw)
