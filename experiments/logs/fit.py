"""Fitting an ARMA model to a log, and reporting on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from threadpoolctl import threadpool_limits

import pcac
from pcac.files import PathLike

from ..common.models import MODEL, REPORT, SAMPLES, TRIAL, Model
from ..common.output import claim, markdown_table, plain, write_json
from ..common.text import printable
from ..common.types import Array, Progress
from . import pid_advice
from .columns import Columns

__all__ = ["Identification", "identify"]

FILES = (MODEL, REPORT, "fit.png")


def _number(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def _mode(mode: dict[str, float]) -> str:
    if "period" in mode:
        return f"period {mode['period']:.4g} with damping {mode['damping']:.2g}"
    return f"time constant {_number(mode['time_constant'], '.4g')}"


def _gain(report: dict[str, Any], a: int, j: int) -> str:
    if (rate := report["rate"][a][j] if "rate" in report else None) is None:
        return _number(report["gain"][a][j], ".4g")
    return f"integrates, at {rate:+.4g} per {'unit of time' if report['dt'] else 'sample'}"


def _variation(report: dict[str, Any]) -> list[str]:
    """Return the lines on a scheduled model."""
    if (found := report.get("nonlinear")) is None:
        return []
    gain, time = (np.array(found[key], float) for key in ("gain", "response_time"))
    lines, known = [], np.isfinite(gain).all(axis=(1, 2))
    for a, j in np.ndindex(gain.shape[1:]) if known.any() and not found["ahead"] else ():
        gains, times = gain[known, a, j], time[known, a, j] * (report["dt"] or 1.0)
        lines.append(
            f"{printable(report['inputs'][j])} -> {printable(report['outputs'][a])}: gain from "
            f"{gains.min():.3g} to {gains.max():.3g}, response time from {times.min():.3g} to "
            f"{times.max():.3g}"
        )
    fits = ", ".join(_number(fit, ".1f") + "%" for fit in found["linear_simulation_fit"])
    return [*lines, f"the best linear model has a simulated fit of {fits}, and these figures:"]


@dataclass(frozen=True, eq=False, repr=False)
class Identification:
    """A model fitted to a log. Printing it gives a short report.

    Attributes
    ----------
    report : dict
        What ``pcac identify --json`` prints. A fit is ``100 (1 - |error| / |y - mean|)`` per
        output, on the last quarter of the rows, for a model fitted to the rest. "gain", its
        "gain_deviation" and "dead_time" are (p, m). Times are in the unit of "dt", else samples;
        "seconds" is that sample time in seconds, if the log tells. A path that integrates has a
        "rate" and no gain. "pid" has the settings of `pcac.tune_pid`, in seconds if those are
        known, or None. "unfit" lists what disqualifies the model, and "band" has the frequencies
        to which a narrow excitation confines it.
    held_out : dict of str to ndarray
        "row", "u", "y", "one_step" and "simulated", over the longest held-out run without gaps.
    correlations : dict of str to ndarray
        Of the errors, from lag 0: with their "own" past (lags, p) and with the "inputs"
        (lags, p, m). "bound" is their standard deviation by chance.
    linear : pcac.ARMAModel or None
        Beside a scheduled model, the best linear one. The report's coefficients, gains and modes
        are then this one's, and its "nonlinear" says how gain and response time vary.
    samples : tuple of ndarray, shapes (rows, m) and (rows, p)
        The log's inputs and outputs at even times, with NaN at its gaps, for `PCAC.learn`.
    usable : bool
        Whether there is a `model`.
    """

    _model: Model
    report: dict[str, Any]
    held_out: dict[str, Array]
    correlations: dict[str, Array] | None = None
    linear: pcac.ARMAModel | None = None
    samples: tuple[Array, Array] | None = None
    usable: bool = True

    @property
    def model(self) -> Model:
        """Fitted to all the rows, in the log's samples and units. An unfit one is refused."""
        if not self.usable:
            raise ValueError(
                f"there is no model, since {self.report['unfit'][0]}; see to the warnings, or give "
                "insist=True"
            )
        return self._model

    @property
    def _linear(self) -> pcac.ARMAModel:
        return self.linear or cast(pcac.ARMAModel, self._model)

    @property
    def linear_model(self) -> pcac.ARMAModel:
        """The `model` if that is linear, and otherwise the best linear one."""
        return cast(pcac.ARMAModel, self.linear if self.usable and self.linear else self.model)

    def __repr__(self) -> str:
        report = self.report
        keys = ("outputs", "residual_rms", "one_step_fit", "simulation_fit")
        fits = [
            [name, f"{rms:.6g}", *("-" if fit is None else f"{fit:.1f}%" for fit in fits)]
            for name, rms, *fits in zip(*(report[key] for key in keys), strict=True)
        ]
        paths = [
            [
                f"{report['inputs'][j]} -> {report['outputs'][a]}",
                _gain(report, a, j),
                _number(report["gain_deviation"][a][j], ".2g"),
                _number(report["dead_time"][a][j], ".3g"),
            ]
            for a, j in np.ndindex(self._linear.G.shape[1:])
        ]
        header = ["output", "residual RMS", "held-out fit, one step", "held-out fit, simulated"]
        unit = "seconds" if report["seconds"] == report["dt"] else "the log's unit"
        unit = f"{unit}; a sample is {report['dt']:g}" if report["dt"] else "samples"
        lines = [
            "order {order} by {method}, fitted to {rows_used} of {rows} rows; gaps: {gaps}".format(
                **report
            ),
            markdown_table(header, fits),
            *(_variation(report) if self.usable else []),
            markdown_table(["path", "gain", "standard deviation", "dead time"], paths),
            f"modes: {'; '.join(map(_mode, report['modes'])) or 'none'}",
            f"times are in {unit}",
            *pid_advice.describe(report),
            *(f"note: {printable(text)}" for text in report["notes"]),
            *(f"warning: {printable(text)}" for text in report["warnings"]),
            *(f"not fit to control by: {printable(text)}" for text in report["unfit"]),
        ]
        return "\n".join(lines)

    def plot(self, path: PathLike | None = None) -> Any:
        """Return a figure of the held-out rows, the responses and the errors; save it to a path."""
        from .figure import draw

        return draw(self._linear, self.report, self.held_out, self.correlations, path)

    def save(self, folder: PathLike, force: bool = False) -> None:
        """Write ``fit.json``, ``fit.png`` and any ``model.pcac``; `force` replaces an older fit."""
        older = [] if self.usable else [MODEL, TRIAL, SAMPLES]  # they would pass for this one's
        folder = claim(folder, [*FILES, *older], force)
        for name in older:
            (folder / name).unlink(missing_ok=True)
        if self.usable:
            self.model.save(folder / FILES[0])
        write_json(folder / FILES[1], self.report)
        self.plot(folder / FILES[2])


def identify(
    file: PathLike | Sequence[PathLike],
    inputs: Columns,
    outputs: Columns,
    order: int | None = None,
    *,
    feedthrough: bool = True,
    offset: bool = True,
    time: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    dt: float | None = None,
    progress: Progress | None = None,
    nonlinear: bool = False,
    insist: bool = False,
) -> Identification:
    """Fit an ARMA model to a log, as ``pcac identify`` does.

    Parameters
    ----------
    file : path or sequence of paths
        Text, a workbook, Parquet, or a NumPy, MATLAB, Modelica, LabVIEW or ULog file. Several are
        joined by their times.
    inputs, outputs : str, int or sequence
        Columns, by name or by number from 1, or tags. A string may list several, with commas.
    order : int, optional
        Of a plain least-squares fit. By default the order, dead times and method are chosen.
    feedthrough, offset : bool
        Whether G_0 and a constant term may be fitted.
    time : str or int, optional
        The time column; by default one with a usual name or with dates, or a rising first column.
    encoding, decimal : str, optional
        The text encoding and the decimal mark, where the file leaves them in doubt.
    sheet : str or int, optional
        Of a workbook, by name or by number from 1; by default the one that has the columns.
    dt : float, optional
        The sample time to resample to, in the time column's unit, or in seconds for dates and clock
        times. If the file has no times, the time between its rows.
    progress : callable, optional
        Called with the stages done and their number.
    nonlinear : bool
        Whether to fit a `pcac.ScheduledModel`, to the error of its simulation.
    insist : bool
        Whether to give the gains and the model even if the log does not show the plant.
    """
    from .choice import READ, STAGES, choose  # these load much of scipy
    from .nonlinear import fit_scheduled
    from .reading import read_log
    from .report import assess, assess_scheduled

    progress = progress or (lambda done, total: None)
    progress(0, STAGES)
    log = read_log(file, inputs, outputs, time, encoding, decimal, sheet, dt)
    progress(READ, STAGES)
    with threadpool_limits(1):  # the matrices are narrow, and threads only slow them
        choice = choose(log, order, feedthrough, offset, progress)
        report, held_out, correlations = assess(log, choice, nonlinear)
        model: Model = choice.model
        if nonlinear:
            scheduled = fit_scheduled(log, choice.trained, choice.split, order)
            report, held_out = assess_scheduled(log, scheduled, choice, report, held_out)
            model = scheduled.model
    progress(STAGES, STAGES)
    usable, linear = insist or not report["unfit"], choice.model if nonlinear else None
    if not usable:
        report |= dict.fromkeys(
            ("gain", "gain_deviation", "rate", "dead_time"), np.nan * report["gain"]
        )
        report |= {"modes": []}
    return Identification(
        model, plain(report), held_out, correlations, linear, log.parted(), usable
    )
