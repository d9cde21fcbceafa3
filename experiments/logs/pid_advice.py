"""The PID settings that `pcac identify` offers for a single loop."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np

import pcac

from ..common.types import Array

_SETTLED, _LONGEST = 0.02, 100_000  # of a response's peak; and samples
_CERTAIN, _SENSITIVE = 0.4, 2.0  # two deviations of a gain whose sign is; a peak sensitivity


def _holds(pid: pcac.PID, model: pcac.ARMAModel, factor: float) -> bool:
    margins = pid.margins(pcac.ARMAModel(model.F, factor * model.G))
    return margins.peak_sensitivity < _SENSITIVE


def advise(
    model: pcac.ARMAModel, rivals: list[pcac.ARMAModel], error: float, dt: float
) -> dict[str, Any] | None:
    """Return settings in the unit of dt, if they suit the rivals and a gain off by that share."""
    if model.G[0].size > 1 or not error < _CERTAIN:
        return None
    try:
        pid = pcac.tune_pid(model)
    except ValueError:
        return None
    others = [(model, 1 - error), (model, 1 + error), *((one, 1.0) for one in rivals)]
    if not all(_holds(pid, *one) for one in others):
        return None
    kp, ti, td, b = (x.item() for x in (pid.kp, pid.ti, pid.td, pid.b))
    found = {"kp": kp, "ti": ti * dt, "td": td * dt, "b": b, "ki": kp / ti / dt, "kd": kp * td * dt}
    return found | {"margins": asdict(pid.margins(model))}


def _time_step(report: dict[str, Any]) -> tuple[float, str]:
    if report["seconds"]:
        return report["seconds"], "s"
    return (report["dt"], "time units") if report["dt"] else (1.0, "samples")


def describe(report: dict[str, Any]) -> list[str]:
    """Return the lines of the printed report."""
    if (pid := report.get("pid")) is None:
        single = len(report["inputs"]) == len(report["outputs"]) == 1 and "nonlinear" not in report
        return ["no PID settings are given for this model"] * ("pid" in report and single)
    (dt, unit), margins = _time_step(report), pid["margins"]
    pace = "at every row" if unit == "samples" else f"every {dt:g} {unit}"
    growth = "without limit" if margins["gain"][1] is None else f"{margins['gain'][1]:.2g} times"
    return [
        f"a PID that runs {pace}, with a set-point weight of {pid['b']:g} and a derivative filter "
        "of Td / 10:",
        "  standard form: Kp {kp:.3g}, Ti {ti:.3g} {0}, Td {td:.3g} {0}".format(unit, **pid),
        "  parallel form: Kp {kp:.3g}, Ki {ki:.3g} per {1}, Kd {kd:.3g} {0}".format(
            unit, "s" if unit == "s" else unit[:-1], **pid
        ),
        f"  peak sensitivity {margins['peak_sensitivity']:.2f}, phase margin "
        f"{margins['phase'] or 180:.0f} degrees; the plant's gain may grow {growth}",
    ]


def _respond(model: pcac.ARMAModel, pid: pcac.PID, r: float, load: float) -> Array:
    """Return rows of the output and the input, from rest until both have settled."""
    F, G, n = model.F[::-1, 0, 0], model.G[::-1, 0, 0], model.order
    y, u, check = np.zeros(n + _LONGEST), np.zeros(n + _LONGEST + 1), 2 * n + 20
    pid.step(0.0)
    for k in range(n, len(y)):
        u[k] = pid.u[0] + load
        y[k] = G @ u[k - n : k + 1] - F @ y[k - n : k]
        pid.step(y[k], r)
        if k == check:
            errors = np.abs(y[n:k] - r)
            if errors[len(errors) * 2 // 3 :].max() < _SETTLED * errors.max():
                break
            check += check // 4
    return np.c_[y[n:k], u[n:k] - load]


def draw(part: Any, model: pcac.ARMAModel, report: dict[str, Any]) -> None:
    """Draw what to expect of the settings."""
    found, (dt, unit) = report["pid"], _time_step(report)
    panels = part.subplots(2, 2, sharex="col")
    for axes, r, what in zip(panels.T, (1.0, 0.0), ("set point", "load on the input"), strict=True):
        pid = pcac.PID(found["kp"], found["ti"] / dt, found["td"] / dt, found["b"])
        rows = _respond(model, pid, r, 1 - r)
        t = dt * np.arange(len(rows))
        axes[0].axhline(r, color="k", ls="--", lw=0.8)
        axes[0].plot(t, rows[:, 0])
        axes[1].step(t, rows[:, 1], "C2", where="post")
        axes[0].set(title=f"with these PID settings: a unit step in the {what}", ylabel="output")
        axes[1].set(xlabel=f"time ({unit})", ylabel="input")
