"""Fitting an ARMA model to a log, and judging it on rows that it has not seen."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import pcac
from pcac import checks
from pcac.files import PathLike

from .._figures import finish, new_figure, stacked
from .._output import claim, markdown_table, plain, write_json
from .._types import Array
from .reading import Columns, Log, read_log

__all__ = ["Identification", "identify"]

FILES = ("model.pcac", "fit.json", "fit.png")
_TRAINING_SHARE = 0.75
_HIGHEST_ORDER = 20
_AS_GOOD = 1.02  # a lower order is preferred if its held-out error is within this factor
_CHUNK = 1024
_ROWS_FOR_ORDER = 100_000  # of a longer log, evenly spread chunks choose the order
_LONGEST_SIMULATION = 20_000
_RANK_TOLERANCE = 1e-11
_WEAK_EXCITATION = 1e-4


@dataclass(frozen=True, eq=False, repr=False)
class Identification:
    """A model fitted to a log. Printing it gives a short report.

    Attributes
    ----------
    model : pcac.ARMAModel
        Fitted to every row with a full history.
    report : dict
        What ``pcac identify --json`` prints. A fit is ``100 (1 - |error| / |y - mean|)`` per
        output, on the last quarter of the rows, for a model fitted to the rest.
    held_out : dict of str to ndarray
        "row", "u", "y", "one_step" and "simulated", over the longest held-out run without gaps.
    """

    model: pcac.ARMAModel
    report: dict[str, Any]
    held_out: dict[str, Array]

    def __repr__(self) -> str:
        report = self.report
        columns = [
            report[key] for key in ("outputs", "residual_rms", "one_step_fit", "simulation_fit")
        ]
        rows = [
            [name, f"{rms:.6g}", *("-" if fit is None else f"{fit:.1f}%" for fit in fits)]
            for name, rms, *fits in zip(*columns, strict=True)
        ]
        header = ["output", "residual RMS", "held-out fit, one step", "held-out fit, simulated"]
        title = "order {order}, fitted to {rows_used} of {rows} rows; gaps: {gaps}\n".format(
            **report
        )
        notes = "".join(f"warning: {text}\n" for text in report["warnings"])
        return (title + markdown_table(header, rows) + notes).rstrip()

    def plot(self, path: PathLike | None = None) -> Any:
        """Return a figure of the held-out rows, and save it if there is a path."""
        data, labels = self.held_out, self.report["outputs"] + self.report["inputs"]
        figure = new_figure(10, 1 + 1.8 * len(labels), path)
        panels, p = figure.subplots(len(labels), sharex=True), self.model.n_outputs
        for j, axes in enumerate(panels[:p]):
            axes.plot(data["row"], data["y"][:, j], color="0.65", lw=2.5, label="measured")
            axes.plot(data["row"], data["one_step"][:, j], "C0", lw=0.8, label="one step ahead")
            low, high = axes.get_ylim()
            simulated = np.clip(data["simulated"][:, j], 3 * low - 2 * high, 3 * high - 2 * low)
            axes.plot(data["row"], simulated, "C1", lw=1, label="simulated from the inputs")
        for j, axes in enumerate(panels[p:]):
            axes.step(data["row"], data["u"][:, j], "C2", where="post", lw=0.8)
        for axes, label in zip(panels, labels, strict=True):
            axes.set_ylabel(stacked(label))
        panels[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False)
        panels[0].set_title(f"held-out rows, order {self.model.order}", loc="left")
        panels[-1].set_xlabel("sample")
        return finish(figure, path)

    def save(self, folder: PathLike, force: bool = False) -> None:
        """Write ``model.pcac``, ``fit.json`` and ``fit.png``; `force` replaces them."""
        folder = claim(folder, FILES, force)
        self.model.save(folder / FILES[0])
        write_json(folder / FILES[1], self.report)
        self.plot(folder / FILES[2])


class _Regression:
    """The training and held-out rows at one order, each reduced to a triangle by chunked QR."""

    def __init__(
        self, log: Log, order: int, feedthrough: bool, offset: bool, stride: int = 1
    ) -> None:
        m, p = log.u.shape[1], log.y.shape[1]
        self.layout = layout = pcac.Regressor(m, p, order, feedthrough, offset)
        checks.memory(f"order {order}", 4 * (layout.size + _CHUNK) * layout.size, "lower the order")
        self.usable = log.history >= order
        rows = np.flatnonzero(self.usable)
        if len(rows) * _TRAINING_SHARE < layout.size + 2:
            raise ValueError(
                f"the log has {len(rows)} rows with a full history, too few for the {layout.size} "
                f"coefficients of order {order}; lower the order or log for longer"
            )
        self.split = int(rows[int(len(rows) * _TRAINING_SHARE)])
        self.counts = (int(np.sum(rows < self.split)), int(np.sum(rows >= self.split)))
        data = np.hstack([log.y, log.u])
        self.center = np.nanmean(data, axis=0) * offset
        data = np.nan_to_num(data - self.center)
        self.scale = np.abs(data).max(axis=0)
        self.scale[self.scale <= 1e-14 * np.abs(self.center)] = 1.0  # constant but for rounding
        data /= self.scale
        self.triangles = []
        for first, last in ((order, self.split), (self.split, len(data))):
            triangle: Any = np.zeros((0, layout.size + p))
            for start in range(first, last, stride * _CHUNK):
                part = data[start - order : min(start + _CHUNK, last)]
                block = np.hstack([layout.rows(part[:, p:], part[:, :p]), part[order:, :p]])
                block = block[self.usable[start : start + len(block)]]
                triangle = np.linalg.qr(np.vstack([triangle, block]), mode="r")
            self.triangles.append(triangle)

    def solve(self, triangle: Array, order: int) -> Array:
        """Return the scaled theta that uses lags up to `order`; the smallest, if many fit."""
        layout, lag = self.layout, self.layout.lags
        theta, kept = np.zeros((layout.size, layout.n_outputs)), np.flatnonzero(lag <= order)
        theta[kept] = np.linalg.lstsq(
            triangle[:, kept], triangle[:, layout.size :], _RANK_TOLERANCE
        )[0]
        return theta

    def rms(self, triangle: Array, theta: Array, count: int) -> Array:
        """Return the one-step error of each output, in its own units."""
        errors = triangle[:, len(theta) :] - triangle[:, : len(theta)] @ theta
        return np.sqrt((errors**2).sum(axis=0) / count) * self.scale[: theta.shape[1]]

    def model(self, theta: Array) -> pcac.ARMAModel:
        """Undo the scaling."""
        layout, p = self.layout, self.layout.n_outputs
        theta = theta * self.scale[:p] / layout.spread(self.scale[:p], self.scale[p:], 1.0)[:, None]
        at_center = layout.spread(-self.center[:p], self.center[p:], -1.0)
        return layout.model(theta, self.center[:p] - at_center @ theta)

    def excitation(self) -> float:
        """Return how far the input lags are from depending on each other: 0 to 1."""
        layout = self.layout
        whole = np.vstack(self.triangles)[:, layout.order * layout.n_outputs : layout.size]
        singular = np.linalg.svd(whole, compute_uv=False)
        return float(singular[-1] / singular[0]) if singular[0] else 0.0


def _best_order(log: Log, feedthrough: bool, offset: bool) -> int:
    width = log.u.shape[1] + log.y.shape[1]
    highest = next(
        (n for n in range(_HIGHEST_ORDER, 1, -1) if np.sum(log.history >= n) >= 8 * n * width), 1
    )
    regression = _Regression(log, highest, feedthrough, offset, 1 + len(log.y) // _ROWS_FOR_ORDER)
    (training, held_out), scores = regression.triangles, []
    floor = 1e-8 * regression.scale[: log.y.shape[1]]  # below it, only rounding differs
    for order in range(1, highest + 1):
        errors = regression.rms(held_out, regression.solve(training, order), regression.counts[1])
        scores.append(np.exp(np.mean(np.log(errors + floor))))
    return int(np.argmax(np.array(scores) <= _AS_GOOD * min(scores))) + 1


def _held_out(log: Log, regression: _Regression, model: pcac.ARMAModel) -> dict[str, Array]:
    edges = np.flatnonzero(np.diff(np.r_[False, regression.usable[regression.split :], False]))
    start, end = max(edges.reshape(-1, 2) + regression.split, key=lambda run: run[1] - run[0])
    end, n, layout = min(end, start + _LONGEST_SIMULATION), model.order, regression.layout
    u, y = log.u[start - n : end], log.y[start - n : end]
    with np.errstate(all="ignore"):
        simulated = model.simulate(u[n:], y[:n], u[:n])
    one_step = layout.rows(u, y) @ layout.theta(model)
    return {
        "row": np.arange(start, end) + 1,
        "u": u[n:],
        "y": y[n:],
        "one_step": one_step,
        "simulated": simulated,
    }


def identify(
    file: PathLike,
    inputs: Columns,
    outputs: Columns,
    order: int | None = None,
    *,
    feedthrough: bool = True,
    offset: bool = True,
    time: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Identification:
    """Fit an ARMA model to a log by least squares, as ``pcac identify`` does.

    Parameters
    ----------
    file : path
        CSV, TSV, whitespace text, ``.npz``, ``.npy`` or ``.mat``, with a row per sample.
    inputs, outputs : str, int or sequence
        Columns, by name or by number from 1. A string may list several, with commas.
    order : int, optional
        By default the lowest, up to 20, whose held-out one-step error is within 2% of the best.
    feedthrough, offset : bool
        Whether G_0 and a constant term are fitted.
    time : str or int, optional
        The time column; by default one with a usual name, or an increasing first column.
    encoding, decimal : str, optional
        The text encoding and the decimal mark, where the file leaves them in doubt.
    """
    log = read_log(Path(file), inputs, outputs, time, encoding, decimal)
    order = _best_order(log, feedthrough, offset) if order is None else order
    regression = _Regression(log, order, feedthrough, offset)
    (training, unseen), whole = regression.triangles, np.vstack(regression.triangles)
    theta, trained = regression.solve(whole, order), regression.solve(training, order)
    model, held_out = regression.model(theta), _held_out(log, regression, regression.model(trained))
    with np.errstate(all="ignore"):
        spread = log.y[regression.split :][regression.usable[regression.split :]].std(axis=0)
        one_step = regression.rms(unseen, trained, regression.counts[1]) / spread
        simulation = np.sqrt(
            np.mean((held_out["simulated"] - held_out["y"]) ** 2, axis=0)
        ) / held_out["y"].std(axis=0)
    notes = list(log.warnings)
    changes = (np.nan_to_num(np.diff(log.u, axis=0)) != 0).sum(axis=0)
    if changes.min() < 2 or regression.excitation() < _WEAK_EXCITATION:
        notes.append(
            f"too little excitation for order {order}: an input is constant, too smooth or moves "
            "with another, so G is poorly determined; log with richer, independent inputs"
        )
    report = {
        "order": order,
        "F": model.F,
        "G": model.G,
        "offset": model.offset,
        "residual_rms": regression.rms(whole, theta, sum(regression.counts)),
        "one_step_fit": 100 * (1 - one_step),
        "simulation_fit": 100 * (1 - simulation),
        "inputs": log.input_labels,
        "outputs": log.output_labels,
        "dt": log.dt,
        "rows": len(log.y),
        "rows_used": sum(regression.counts),
        "gaps": np.sum((log.history < 0) | log.jumps),
        "warnings": notes,
    }
    return Identification(model, plain(report), held_out)
