"""What the page is told of a loop."""

from typing import Any

import numpy as np

import pcac

from .._output import plain
from .changes import limits_by_name
from .modes import State
from .station import Sample, Station

_PHASES = {
    "probing": "Probing: it is finding out how the inputs move the outputs.",
    "learning": "Learning: it has a first model, and makes small test moves to improve it.",
    "tracking": "Tracking: it knows the plant, and makes a small test move only now and then.",
    "": "The controller is tuned by hand, and refits its model at every sample.",
}
_WARNINGS = {
    "unreachable": "An output has long been off its set point. A limit may be in the way.",
    "poor_model": "The model predicts badly, or the inputs have shown no effect yet.",
    "frozen_sensor": "A sensor has stopped changing, and is being ignored.",
    "sensor_lost": "A sensor gives no readings.",
    "no_response": "An input is at its limit and has no effect. Check the actuator.",
    "oscillating": "The loop has oscillated, and the controller has backed off.",
    "stale_model": "The model has gone untested for so long that the plant may have changed.",
    "fallback": "The last plan was cut short, so the inputs may not be the best ones.",
    "fallback_failed": "The fallback gives no usable input.",
}
_REASONS = {
    "ready": "It has learnt the plant.",
    "fallback_failed": "The fallback has failed.",
    "unready": "pcac is still learning the plant.",
    "model": "pcac handed back because the plant did not behave as its model said.",
    "sensor": "pcac handed back because a sensor failed.",
    "solver": "pcac handed back because its solver failed.",
    "new_region": "pcac handed back because a set point lay where the plant had never been.",
    "worse": "pcac handed back because it followed set points more slowly.",
}
_MOST_PATHS = 3  # of the inputs, and of the outputs, whose responses are shown


def why(station: Station) -> str:
    """Return a sentence on why the plant last changed hands; empty without a fallback."""
    return _REASONS.get(station.controller.info.reason, "")


def _would(station: Station) -> Any:
    """Return what the controller would set, if it knows the plant and aims at the set points."""
    idle = station.in_charge != "pcac" and station.aims_at_set_points
    return station.controller.u if idle and station.controller.ready else None


def trend_row(time: float, sample: Sample, station: Station) -> list[Any]:
    """Return a sample as the page's trends take it."""
    return plain([time, sample.y, sample.r, sample.u, _would(station)])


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


def debts(station: Station) -> list[str]:
    """Return a sentence for each thing that has yet to reach the plant."""
    reason = next(iter(station.wire.owed.values()), "") if station.wire else ""
    why, found = f" ({reason})" * bool(reason), []
    if station.owed:
        found.append(f"The safe input is not yet written, so the inputs may still be on{why}.")
    if station.biased and not station.state.tests and (reason or not station.state.drives):
        found.append(
            f"The bias of zero is not yet written, so the test signal may still be on{why}."
        )
    return found


def urgent(station: Station, description: dict[str, Any], disk: str) -> list[str]:
    """Return what is wrong with the operation itself, as against the controller."""
    wire, found, inputs = station.wire, debts(station), description["input_labels"]
    for j in np.flatnonzero(station.astray):
        found.append(
            f"{inputs[j]} has left its safe input (it is at {station.acting[j]:.4g}). Find what "
            "has moved it, and press Stop again."
        )
    for j in np.flatnonzero(wire.overridden) if wire and station.state.drives else ():
        found.append(f"{inputs[j]} is overridden (the device has {station.acting[j]:.4g}).")
    for a in np.flatnonzero(station.readings.stuck):
        found.append(
            f"{description['output_labels'][a]} has not changed as it should have, so its sensor "
            "is taken to be lost."
        )
    return found + [f"{disk}."] * bool(disk) + [station.notice] * bool(station.notice)


def _warnings(station: Station, sample: Sample) -> list[str]:
    ignored = () if station.in_charge == "pcac" else ("unreachable", "no_response", "fallback")
    found = [
        text for name, text in _WARNINGS.items() if name in sample.warnings and name not in ignored
    ]
    if station.wire is not None and station.wire.trouble:
        lack = (
            "The device refuses a write"
            if station.wire.refusals
            else "Not everything is getting through"
        )
        found.append(f"{lack} ({station.wire.trouble}).")
    if not station.known:
        found.append("The inputs cannot be read, so nothing is learnt until they are set here.")
    return found


def status(station: Station, sample: Sample, first: list[str]) -> dict[str, Any]:
    """Return all but the trends and the model. The `first` warnings are the urgent ones."""
    controller, state = station.controller, station.state
    held = station.held if state is State.HOLDING else station.acting
    plan = controller.last_plan(held=None if station.in_charge == "pcac" else held)
    tuning = controller.tuning
    if plan is not None and (station.is_blind or np.isnan(sample.u).any()):
        plan = None
    return plain(
        {
            "mode": state.mode,
            "in_charge": station.in_charge,
            "why": why(station) if state.mode == "automatic" else "",
            "writes": state.drives or station.owed or station.wire is None,
            "wired": station.wire is not None,
            "owed": station.owed,
            "stop": "hold"
            if station.holds_on_stop
            else "astray"
            if station.astray.any()
            else "safe",
            "can_test": station.can_test,
            "ready": controller.ready,
            "readiness": controller.readiness if tuning else "",
            "phase": _PHASES[sample.phase],
            "warnings": first + _warnings(station, sample),
            "y": sample.y,
            "u": sample.u,
            "held": held if station.known or state is State.HOLDING else held * np.nan,
            "would": controller.u,
            "advises": _would(station) is not None,
            "set_point": station.r,
            "limits": limits_by_name(controller.mpc.limits, station.plant),
            "plan": plan and {"u": plan.u, "y": plan.y, "stride": tuning.stride if tuning else 1},
        }
    )
