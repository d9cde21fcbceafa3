"""The figure of a run."""

import re
from typing import Any

import numpy as np

from pcac.files import PathLike

from ..common.figures import finish, literal, new_figure, stacked
from ..common.types import Array
from .operating_points import draw_profile
from .summary import BASELINES, describe_margins, tracking_errors

_MOST_PANELS = 8
_GREY = "0.72"
_SHADES = {"probing": "gold", "learning": "lightskyblue", "fallback in charge": "wheat"}
Legend = tuple[str, str]  # of the run, and of its baseline


def plot_run(
    series: dict[str, Array],
    description: dict[str, Any],
    summary: dict[str, Any],
    path: PathLike | None,
) -> Any:
    """Draw outputs and inputs over time on the left, and diagnostics on the right."""
    outputs = description["output_labels"][:_MOST_PANELS]
    inputs = description["input_labels"][:_MOST_PANELS]
    rows = len(outputs) + len(inputs)
    figure = new_figure(13, max(7.0 + 2 * ("operating_points" in description), 1.5 * rows), path)
    left, right = figure.subfigures(1, 2, width_ratios=(2, 1))
    panels = left.subplots(rows, sharex=True)
    t = np.arange(len(series["y"])) * description["dt"]
    legend = BASELINES.get(summary["baseline"], BASELINES["open-loop"])
    for j, label in enumerate(outputs):
        _output(panels[j], t, series, j, description["tracked"], legend)
        for side in description.get("y_limits", ()):
            if side[j] is not None:
                panels[j].plot(t[[0, -1]] if len(t) else [0, 0], [side[j]] * 2, "C3--", lw=1)
        panels[j].set_ylabel(stacked(label))
    for j, label in enumerate(inputs):
        axes = panels[len(outputs) + j]
        axes.step(t, series["u"][:, j], "C2", where="post", lw=0.7, label="input")
        for side, name in (("u_min", "limits"), ("u_max", None)):
            axes.step(t, series[side][:, j], "C3--", where="post", lw=1, label=name)
        axes.set_ylabel(stacked(label))
    phases = series.get("phase")
    if "in_charge" in series:
        phases = np.where(series["in_charge"], series["phase"], "fallback in charge")
    _shade_phases(panels, t, phases)
    if "warning" in series:
        _mark_warnings(panels[0], t, series["warning"])
    for axes in (panels[0], panels[len(outputs)]):
        axes.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=5, frameon=False, fontsize=9)
    panels[-1].set_xlabel("time (s)")

    units = {re.sub(r"^.*\((.*)\)$|^.*$", r"\1", label) for label in description["output_labels"]}
    unit = literal(units.pop()) if len(units) == 1 and any(units) else "output units"
    varies = "operating_points" in description
    learns = "prediction_error" in series
    count = 1 + learns + ("truss" in description) + (2 if varies else "response" in description)
    side = right.subplots(count, squeeze=False)[:, 0]
    _spectra(side[0], series, description, legend, unit)
    if learns:
        _prediction_error(side[1], t, series["prediction_error"], unit)
    if "truss" in description:
        _truss(side[1 + learns], description["truss"])
    if varies:
        labels = description["input_labels"], description["output_labels"]
        draw_profile(side[-2:], description["operating_points"], *labels, description["dt"], "s")
    elif "response" in description:
        _response(side[-1], description)
    title = summary["name"] + (
        "" if summary["outcome"] == "completed" else f" ({summary['outcome']})"
    )
    if summary["attenuation_db"] is not None:
        title += f": RMS error {summary['attenuation_db']:.1f} dB lower than {legend[1]}"
    lines = [literal(title)]
    if summary.get("margins"):
        lines.append(f"margins at the end: {describe_margins(summary['margins'])}")
    figure.suptitle("\n".join(lines))
    return finish(figure, path)


def _shade_phases(panels: Any, t: Array, phases: Array | None) -> None:
    """Shade the stretches in which `PCAC.auto` was not yet tracking."""
    for name, color in _SHADES.items():
        if phases is not None and (during := phases == name).any():
            for axes in panels:
                label, whole = name if axes is panels[0] else None, axes.get_xaxis_transform()
                axes.fill_between(
                    t, 0, 1, during, transform=whole, color=color, alpha=0.3, lw=0, label=label
                )


def _mark_warnings(axes: Any, t: Array, warnings: Array) -> None:
    """Draw a bar along the top for each kind of warning."""
    for row, name in enumerate(sorted(set(" ".join(set(warnings.tolist())).split()))):
        top, during = 1 - 0.05 * row, np.char.find(warnings, name) >= 0
        options = {"transform": axes.get_xaxis_transform(), "color": f"C{row + 3}", "lw": 0}
        axes.fill_between(t, top - 0.04, top, during, label=literal(name), **options)


def _response(axes: Any, description: dict[str, Any]) -> None:
    """Draw the learnt step responses, two deviations wide, as far as they are known."""
    response, names = (
        description["response"],
        [description[f"{k}_labels"] for k in ("output", "input")],
    )
    value, deviation = (response[part][:, :3, :3] for part in ("value", "deviation"))
    known = np.cumprod(deviation.max(axis=(1, 2)) <= np.abs(value).max() / 2).sum()
    t = np.arange(max(known, 2)) * response["stride"] * description["dt"]
    for a, j in np.ndindex(value.shape[1:]):
        mean, half = value[: len(t), a, j], 2 * deviation[: len(t), a, j]
        label = " to ".join(literal(name.partition(" (")[0]) for name in (names[1][j], names[0][a]))
        (line,) = axes.plot(t, mean, lw=1, label=label)
        axes.fill_between(t, mean - half, mean + half, color=line.get_color(), alpha=0.25, lw=0)
    axes.set(xlabel="time (s)", ylabel="output per input unit")
    axes.set_title("learnt step response, ± 2 standard deviations", fontsize=10)
    axes.legend(fontsize=7)


def _output(
    axes: Any, t: Array, series: dict[str, Array], j: int, tracked: Array, legend: Legend
) -> None:
    y = series["y"][:, j]
    axes.plot(t, y, "C0", lw=0.8, label=legend[0])
    for row, reference in zip(tracked, series["r"].T, strict=True):
        if row[j] == 1 and np.count_nonzero(row) == 1 and reference.any():
            axes.plot(t, reference, "k--", lw=1, label="reference")
    if "baseline" in series:
        low, high = axes.get_ylim()
        baseline = series["baseline"][:, j]
        axes.plot(t[: len(baseline)], baseline, color=_GREY, lw=0.8, label=legend[1], zorder=1)
        if np.ptp(axes.get_ylim()) > 30 * (high - low):  # a runaway would flatten the rest
            axes.set_ylim(1.5 * low - 0.5 * high, 1.5 * high - 0.5 * low)


def _density(x: Array, dt: float, length: int) -> tuple[Array, Array]:
    """Return Welch's spectral density. SciPy's takes longer to import than a run takes."""
    window = np.hanning(length + 1)[:-1]
    parts = np.lib.stride_tricks.sliding_window_view(x, length, axis=0)[:: length - length // 2]
    power = np.abs(np.fft.rfft((parts - parts.mean(axis=2, keepdims=True)) * window)) ** 2
    power[..., 1 : (length + 1) // 2] *= 2
    return np.fft.rfftfreq(length, dt), power.mean(axis=0).T * dt / (window @ window)


def _spectra(
    axes: Any, series: dict[str, Array], description: dict[str, Any], legend: Legend, unit: str
) -> None:
    steps = len(series["y"])
    for name, color, label in (("baseline", _GREY, legend[1]), ("y", "C0", legend[0])):
        if len(series.get(name, ())) == steps >= 16:
            y = np.where(np.isfinite(series[name]), series[name], np.nan)
            errors = np.nan_to_num(tracking_errors(y, series["r"], description))[steps // 2 :]
            frequency, density = _density(errors, description["dt"], min(1024, steps // 4))
            if density[1:].any():
                axes.loglog(
                    frequency[1:], np.sqrt(density[1:].mean(axis=1)), color=color, label=label
                )
                axes.legend(fontsize=9)
    axes.tick_params(axis="x", which="minor", labelbottom=False)  # they overlap in a short run
    axes.set(xlabel="frequency (Hz)", ylabel=f"{unit} / √Hz")
    axes.set_title("error spectrum, second half", fontsize=10)


def _prediction_error(axes: Any, t: Array, errors: Array, unit: str) -> None:
    width = max(1, len(t) // 300)
    blocks = errors[: len(t) // width * width].reshape(-1, width * errors.shape[1])
    known = np.isfinite(blocks)
    size = np.sqrt((np.where(known, blocks, 0) ** 2).sum(axis=1) / np.maximum(known.sum(axis=1), 1))
    if size.any():
        axes.semilogy(t[::width][: len(size)], np.where(size > 0, size, np.nan), "C4", lw=0.8)
    axes.set(xlabel="time (s)", ylabel=f"RMS ({unit})")
    axes.locator_params("x", nbins=4)
    axes.set_title("one-step prediction error", fontsize=10)


def _truss(axes: Any, truss: dict[str, Array]) -> None:
    nodes = truss["nodes"]
    for bar in truss["bars"]:
        axes.plot(*nodes[bar - 1].T, color="0.45", lw=1.2)
    roles = (
        ("actuators", "C2s", "actuator"),
        ("sensors", "C0o", "sensor"),
        ("disturbance_nodes", "C3>", "disturbance"),
    )
    for role, style, label in roles:
        axes.plot(*nodes[truss[role] - 1].T, style, label=label)
    axes.plot(*nodes[:2].T, "k^", label="pinned")
    for index, position in enumerate(nodes):
        offset = (12 if index % 2 else -12, -3)
        axes.annotate(str(index + 1), position, offset, textcoords="offset points", ha="center")
    axes.set_aspect("equal", adjustable="datalim")
    axes.set(xlabel="x (m)", ylabel="height (m)")
    axes.margins(0.08)
    axes.legend(fontsize=8, loc="center right")
