"""The figure of an identification: held-out rows, responses, and checks of the errors."""

from typing import Any

import numpy as np

import pcac
from pcac.files import PathLike

from ..common.figures import finish, literal, new_figure, stacked
from ..common.types import Array
from ..reporting.operating_points import draw_profile
from . import pid_advice
from .dynamics import frequency_responses, step_responses

_MOST_PANELS = 8  # of the inputs, and of the outputs


def _draw_rows(part: Any, data: dict[str, Array], report: dict[str, Any]) -> None:
    outputs = report["outputs"][:_MOST_PANELS]
    labels, p = outputs + report["inputs"][:_MOST_PANELS], len(outputs)
    panels = part.subplots(len(labels), sharex=True)
    for j, axes in enumerate(panels[:p]):
        axes.plot(data["row"], data["y"][:, j], color="0.65", lw=2.5, label="measured")
        low, high = axes.get_ylim()
        shown = [
            ("one_step", "one step ahead", "C0"),
            ("simulated", "simulated from the inputs", "C1"),
        ]
        shown = shown[report["method"].startswith("output error") :]
        for key, label, colour in [("linear", "by a linear model", "C4")] * (
            "linear" in data
        ) + shown:
            values = np.clip(data[key][:, j], 3 * low - 2 * high, 3 * high - 2 * low)
            axes.plot(data["row"], values, colour, lw=1, label=label)
    for j, axes in enumerate(panels[p:]):
        axes.step(data["row"], data["u"][:, j], "C2", where="post", lw=0.8)
    for axes, label in zip(panels, labels, strict=True):
        axes.set_ylabel(stacked(label))
    panels[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False)
    some = f"; {len(labels)} of the signals" * (len(labels) < data["u"][0].size + data["y"][0].size)
    panels[0].set_title(f"held-out rows, order {report['order']}{some}", loc="left")
    panels[-1].set_xlabel("sample")


def _draw_model(
    part: Any, model: pcac.ARMAModel, report: dict[str, Any], checks: dict[str, Array]
) -> None:
    panels = part.subplot_mosaic([["step", "gain", "own"], ["step", "phase", "inputs"]])
    dt, unit = report["dt"] or 1.0, "the log's time unit" if report["dt"] else "sample"
    steps = step_responses(model, report["rows"])
    frequencies = np.geomspace(0.1 / len(steps), 0.5, 600)
    if band := report["band"]:  # the model holds nowhere else
        frequencies = dt * np.geomspace(max(band[0], band[1] / 1000), band[1], 600)
    gains = frequency_responses(model, frequencies)
    for a, j in np.ndindex(steps[0, :_MOST_PANELS, :_MOST_PANELS].shape):
        label = literal(f"{report['inputs'][j]} → {report['outputs'][a]}")
        panels["step"].plot(dt * np.arange(len(steps)), steps[:, a, j], label=label)
        panels["gain"].loglog(frequencies / dt, np.abs(gains[:, a, j]) + 1e-300)
        phase = np.degrees(np.unwrap(np.angle(gains[:, a, j])))
        panels["phase"].semilogx(frequencies / dt, np.where(phase > -720, phase, np.nan))
        panels["inputs"].plot(checks["inputs"][:, a, j], ".-", lw=0.6)
    for name in ("gain", "phase") if band and band[0] else ():
        panels[name].set_xscale("linear")
    panels["step"].set(title="response to a unit step", xlabel=f"time ({unit})")
    if steps[0].size <= 9:
        panels["step"].legend(fontsize="x-small")
    panels["gain"].set(title="Bode plot", ylabel="gain")
    panels["phase"].sharex(panels["gain"])
    panels["phase"].set(xlabel=f"cycles per {unit.removeprefix('the ')}", ylabel="phase (°)")
    panels["own"].plot(np.arange(1, len(checks["own"])), checks["own"][1:], ".-", lw=0.6)
    panels["own"].set(title="correlation of the errors", ylabel="with their past")
    panels["inputs"].set(xlabel="lag (samples); grey is chance", ylabel="with the inputs")
    for name in ("own", "inputs"):
        panels[name].axhspan(-3 * checks["bound"], 3 * checks["bound"], color="0.88", zorder=0)


def draw(
    model: pcac.ARMAModel,
    report: dict[str, Any],
    held_out: dict[str, Array],
    checks: dict[str, Array] | None,
    path: PathLike | None,
) -> Any:
    """Return the figure, and save it if there is a path."""
    height = 1 + 1.5 * (min(model.n_inputs, _MOST_PANELS) + min(model.n_outputs, _MOST_PANELS))
    heights = [height, *[2.6] * ("nonlinear" in report), 4]
    heights += [3.2] * bool(report.get("pid"))
    figure = new_figure(11, sum(heights), path)
    upper, *middle = figure.subfigures(len(heights), height_ratios=heights)
    if report.get("pid"):
        pid_advice.draw(middle.pop(), model, report)
    lower = middle.pop()
    for part in middle:
        names, unit = (report["inputs"], report["outputs"]), "time" if report["dt"] else "samples"
        draw_profile(part.subplots(1, 2), report["nonlinear"], *names, report["dt"] or 1.0, unit)
        lower.suptitle("the best linear model")
    _draw_rows(upper, held_out, report)
    if checks is not None:
        _draw_model(lower, model, report, checks)
    return finish(figure, path)
