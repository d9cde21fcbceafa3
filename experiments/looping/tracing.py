"""What a traced run shows of the estimate, beside the plant's true coefficients."""

from contextlib import suppress
from typing import Any

import numpy as np

import pcac
from pcac import checks
from pcac.files import PathLike

from ..common.figures import finish, new_figure
from ..common.types import Array

SERIES = {"theta": 3, "covariance_eigenvalues": 2, "parameter_error": 1}  # and their dimensions
_MOST_LINES, _MOST_POINTS = 60, 2000
Coefficients = tuple[Array, Array]


class Truth:
    """The true coefficients of a linear plant, from each step at which they changed."""

    def __init__(self, plant: Any) -> None:
        self._plant, self._inner = plant, None
        self.since: dict[int, Coefficients | None] = {}

    def note(self, k: int) -> None:
        """Look at the plant that has just taken step k."""
        inner = self._plant
        while hasattr(inner, "plant"):
            inner = inner.plant
        if inner is not self._inner:
            self._inner = inner
            self.since[k] = self._plant.arma() if hasattr(inner, "arma") else None


def _distance(coefficients: Array, layout: pcac.Regressor, F: Array, G: Array) -> Array:
    """Return the 2-norm of the error in all of F and G, with those that are not fitted."""
    n, p, m = layout.order, layout.n_outputs, layout.n_inputs

    def laid_out(F: Array, G: Array) -> Array:
        G = G * (layout.feedthrough | (np.arange(len(G)) > 0))[:, None, None]
        H = np.zeros((len(G), p, layout.n_disturbances))
        return layout.theta(pcac.ARMAModel(F, G, H=H))

    true, fitted = laid_out(F[:n], G[: n + 1]), laid_out(np.ones((n, p, p)), np.ones((n + 1, p, m)))
    rest = (
        np.sum(F[n:] ** 2) + np.sum(G[n + 1 :] ** 2) + np.sum(G[0] ** 2) * (1 - layout.feedthrough)
    )
    return np.sqrt(np.sum((fitted * (coefficients - true)) ** 2, axis=(1, 2)) + rest)


def gather(
    found: dict[str, Array], every: int, truth: Truth, controller: pcac.PCAC
) -> tuple[dict[str, Array], dict[str, Any]]:
    """Return the series of a recorder's trace, and what the figure needs beside them."""
    coefficients, layout = found.pop("coefficients"), controller.identifier.regressor
    about: dict[str, Any] = {"every": every}
    with suppress(ValueError):  # it is not finite
        about["learnt"] = {"F": controller.model.F, "G": controller.model.G}
    known = {k: pair for k, pair in truth.since.items() if pair is not None}
    if known and len(known) == len(truth.since) and layout.schedule is None:
        errors = found["parameter_error"] = np.zeros(len(coefficients))
        for k, (F, G) in known.items():
            first = -(-k // every)
            errors[first:] = _distance(coefficients[first:], layout, F, G)
            about["true"] = {"F": F, "G": G}
    return found, about


def check(series: dict[str, Array], about: dict[str, Any], steps: int) -> None:
    """Refuse a stored trace that could not be drawn."""
    rows = -(-steps // checks.integer("every", about["every"]))
    for name in {"theta", *SERIES.keys() & series.keys()}:
        values = checks.numbers(name, series[name])
        if values.ndim != SERIES[name] or len(values) != rows:
            raise ValueError(f"the series {name} does not fit the trace")
    for name in about.keys() - {"every"}:
        pcac.ARMAModel(**about[name])


def _zeros(model: pcac.ARMAModel) -> Array:
    """Return the transmission zeros of a model with as many inputs as outputs."""
    from scipy.linalg import eigvals

    A, B, C, D = model.state_space()
    states = np.diag(np.r_[np.ones(len(A)), np.zeros(len(D))])
    zeros = eigvals(np.block([[A, B], [C, D]]), states) if len(D) == D.shape[1] else np.zeros(0)
    return zeros[np.abs(zeros) < 3]


def _poles_and_zeros(axes: Any, about: dict[str, Any]) -> None:
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
    axes.plot(circle.real, circle.imag, color="0.7", lw=0.8)
    for name, color, size in (("true", "k", 11), ("learnt", "C3", 6)):
        if name in about:
            model = pcac.ARMAModel(**about[name])
            for kind, roots, mark in (("poles", model.poles(), "x"), ("zeros", _zeros(model), "o")):
                if len(roots):
                    style = {"color": color, "ms": size, "mfc": "none", "label": f"{name} {kind}"}
                    axes.plot(roots.real, roots.imag, mark, **style)
    axes.set_aspect("equal", adjustable="datalim")
    axes.set(xlabel="real part", ylabel="imaginary part", title="at the end, in the z-plane")
    if len(about) > 1:
        axes.legend(fontsize=8)


def plot_trace(series: dict[str, Array], description: dict[str, Any], path: PathLike | None) -> Any:
    """Draw each series of the trace over time, and the poles and zeros."""
    about, shown = description["trace"], [name for name in SERIES if name in series]
    figure = new_figure(11, 6.5, path)
    left, right = figure.subfigures(1, 2, width_ratios=(3, 2))
    panels = left.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    rows = np.arange(0, len(series["theta"]), len(series["theta"]) // _MOST_POINTS + 1)
    for axes, name in zip(panels, shown, strict=True):
        values = series[name][rows].reshape(len(rows), int(np.prod(series[name].shape[1:])))
        lines = np.unique(np.linspace(0, values.shape[1] - 1, _MOST_LINES).round().astype(int))
        axes.plot(rows * about["every"] * description["dt"], values[:, lines], lw=0.9)
        axes.set_ylabel(name.replace("_", "\n"))
        if name != "theta" and (values > 0).any():
            axes.set_yscale("log")
    panels[-1].set_xlabel("time (s)")
    _poles_and_zeros(right.subplots(), about)
    return finish(figure, path)
