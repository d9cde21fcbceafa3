"""A scenario in which a controller that has learnt from a log runs the model fitted to it."""

from pathlib import Path

import numpy as np
import tomli_w

from pcac.files import atomic

from ..common.models import SAMPLES, TRIAL
from ..common.output import write_text
from ..common.types import Array
from .dynamics import poles, step_responses
from .fit import FILES, Identification

_HEADER = """\
# PCAC.auto learns from the log, and then controls the fitted model, from where the log ended.
# The limits are the log's range, and the set point is a guess: put in your own.
"""
_NO_TIMES = "# The log does not tell its times in seconds. Add dt, the sample time, to [plant].\n"
_MOST_ROWS = 200_000  # of the log, for the controller to learn from
_STEPS = 400, 6000


def _short(values: Array) -> list[float]:
    return [float(f"{value:.6g}") for value in values]


def _scenario(found: Identification, u: Array, y: Array) -> dict:
    """Return its content. It asks for what a third of the inputs' range brings about."""
    model, report, whole = found.linear_model, found.report, ~np.isnan(np.c_[u, y]).any(axis=1)
    low, high, (u0, y0) = np.nanmin(u, 0), np.nanmax(u, 0), (u[whole][-1], y[whole][-1])
    low, high = low - (low == high), high + (low == high)
    responses, (least, most) = (
        step_responses(model, report["rows"]),
        (np.nanmin(y, 0), np.nanmax(y, 0)),
    )
    if np.abs(poles(model)).max(initial=0) < 1 - 2 / report["rows"]:
        target = u0 + (high - low) / 3 * np.where(2 * u0 > low + high, -1, 1)
        r = np.linalg.solve(
            np.eye(len(y0)) + model.F.sum(0), model.G.sum(0) @ target + model.offset
        )
    else:  # no input holds it at a level of its own, and the last one may be on its way
        u0, r = np.nanmean(u, 0), y0 + (most - least) / 3 * np.where(2 * y0 > least + most, -1, 1)
    noise = np.nanmedian(np.abs(np.diff(y, 2, axis=0)), axis=0) / 1.65  # of a white one
    plant = {"type": "model", "file": FILES[0], "u0": u0.tolist(), "y0": _short(y0)}
    plant |= {"noise": _short(np.nan_to_num(noise))} | (
        {"dt": report["seconds"]} if report["seconds"] else {}
    )
    return {
        "steps": int(np.clip(len(responses), *_STEPS)),
        "plant": plant | {"input_labels": report["inputs"], "output_labels": report["outputs"]},
        "auto": {"log": {"file": SAMPLES, "inputs": "u", "outputs": "y"}},
        "controller": {"u0": u0.tolist()},
        "limits": {"u_min": low.tolist(), "u_max": high.tolist()},
        "references": [{"value": _short(np.clip(r, least, most))}],
    }


def _toml(scenario: dict) -> str:
    """Return the text, with each list on one line."""
    lines, depth = "", 0
    for line in tomli_w.dumps(scenario).splitlines():
        depth += line.endswith("= [") - (line == "]")
        lines += line.strip().removesuffix(",") + ", " * line.endswith(",") + "\n" * (depth == 0)
    return lines.replace(", ]\n", "]\n")


def write_trial(found: Identification, folder: Path) -> None:
    """Write the log's even samples, and the scenario."""
    assert found.samples is not None
    u, y = found.samples
    moved = np.flatnonzero(np.nan_to_num(np.diff(u, axis=0)).any(axis=1)).max(initial=0)
    end = max(min(len(u), moved + _MOST_ROWS // 4), _MOST_ROWS)  # a long rest teaches nothing
    with atomic(folder / SAMPLES) as temporary, temporary.open("wb") as file:
        np.savez(file, u=u[:end][-_MOST_ROWS:], y=y[:end][-_MOST_ROWS:])
    header = _HEADER + _NO_TIMES * (not found.report["seconds"])
    write_text(folder / TRIAL, header + _toml(_scenario(found, u, y)))
