"""What the page is told of a loop."""

from typing import Any

import numpy as np

import pcac

from .._output import plain
from .station import LIMITS, Sample, Station

_PHASES = {
    "probing": "Probing: it is finding out how the inputs move the outputs.",
    "learning": "Learning: it has a first model, and makes small test moves to improve it.",
    "tracking": "Tracking: it knows the plant, and makes no test moves.",
    "": "The controller is tuned by hand, and refits its model at every sample.",
}
_WARNINGS = {
    "unreachable": "An output has long been off its set point. A limit may be in the way.",
    "poor_model": "The model predicts badly, or the inputs have shown no effect yet.",
    "frozen_sensor": "A sensor has stopped changing, and is being ignored.",
    "sensor_lost": "A sensor gives no readings.",
    "no_response": "An input is at its limit and has no effect. Check the actuator.",
    "oscillating": "The loop has oscillated, and the controller has backed off.",
    "fallback": "The last plan was cut short, so a fallback was used.",
    "link": "Not everything is getting through",
}
_MOST_PATHS = 3  # of the inputs, and of the outputs, whose responses are shown


def trend_row(time: float, sample: Sample, would: Any) -> list[Any]:
    """Return a sample as the page's trends take it, with the input that the controller asks for."""
    return plain(
        [time, sample.y, sample.r, sample.u, None if sample.mode == "automatic" else would]
    )


def step_response(controller: pcac.PCAC) -> dict[str, Any] | None:
    """Return the model's responses, (rows, p, m), and the samples in a row; None if it has none."""
    tuning, count = controller.tuning, controller.mpc.horizon
    if tuning is not None and tuning.phase == "probing":
        return None
    if tuning is not None and controller.scheduled_model is None:
        value, stride = np.asarray(tuning.response), tuning.stride
    else:
        model, stride = controller.model, 1 if tuning is None else tuning.stride
        linear, steps = pcac.ARMAModel(model.F, model.G), np.eye(model.n_inputs)[:_MOST_PATHS]
        with np.errstate(all="ignore"):
            value = np.stack([linear.simulate(np.tile(u, (count * stride, 1))) for u in steps], 2)[
                ::stride
            ]
    return {"value": plain(value[:, :_MOST_PATHS, :_MOST_PATHS]), "stride": stride}


def status(station: Station, sample: Sample, disk: str) -> dict[str, Any]:
    """Return all but the trends and the model."""
    controller, plant, wire = station.controller, station.plant, station.wire
    limits, plan, tuning = controller.mpc.limits, controller.last_plan(), controller.tuning
    sides = [
        side
        for signal, count in (("u", plant.n_inputs), ("du", plant.n_inputs), ("y", plant.n_outputs))
        for side in limits.interval(signal, count)
    ]
    warnings = [
        _WARNINGS[name] + (f" ({wire.trouble})." if name == "link" and wire else "")
        for name in sample.warnings
        if station.mode == "automatic" or name not in ("unreachable", "no_response", "fallback")
    ]
    warnings += [station.notice] * bool(station.notice)
    warnings += [f"The record cannot be written ({disk})."] * bool(disk)
    if np.isnan(sample.u).any():
        warnings.append("The inputs cannot be read, so nothing is learnt until one is set here.")
    return plain(
        {
            "mode": station.mode,
            "writes": station.mode == "automatic" or station.held is not None,
            "phase": _PHASES[sample.phase],
            "warnings": warnings,
            "y": sample.y,
            "u": sample.u,
            "would": controller.u,
            "set_point": station.r,
            "limits": dict(zip(LIMITS, sides, strict=True)),
            "plan": plan and {"u": plan.u, "y": plan.y, "stride": tuning.stride if tuning else 1},
        }
    )
