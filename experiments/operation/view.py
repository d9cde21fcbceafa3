"""What the page is told of a loop."""

from typing import Any

import numpy as np

import pcac

from ..common.output import plain
from ..common.types import Array
from ..reporting.heading import heading
from .changes import limits_by_name
from .modes import State
from .station import Sample, Station

_PHASES = {
    "probing": "Probing: it is finding out how the inputs move the outputs.",
    "learning": "Learning: it has a first model, and makes small test moves to improve it.",
    "tracking": "Tracking: it knows the plant, and makes a small test move only now and then.",
    "unready": "Tracking: it controls with the model that it has, which it cannot vouch for.",
    "": "The controller is tuned by hand, and refits its model at every sample.",
}
_NOTES = {
    "unreachable": "An output has long been off its set point. A limit may be in the way.",
    "poor_model": "The model predicts badly, or the inputs have shown no effect yet.",
    "off_scale": "A reading is at the end of its sensor's range, so the truth may be beyond it.",
    "stale_model": "The model has gone untested for so long that the plant may have changed.",
    "cannot_learn": "Testing has paused, since it showed too little. A step test, a larger "
    "test_cost or a measured disturbance would help.",
    "plans_cut_short": "Plans are being cut short, so the inputs may not be the best ones.",
}
_REASONS = {
    "ready": "It has learnt the plant.",
    "fallback_failed": "The fallback has failed.",
    "unready": "pcac is still learning the plant.",
    "model": "pcac handed back because the plant did not behave as its model said.",
    "sensor": "pcac handed back because a sensor failed.",
    "solver": "pcac handed back because its solver failed.",
    "new_region": "pcac handed back because a set point lay where the plant had never been.",
    "worse": "pcac handed back because it did worse than the fallback.",
    "no_gain": "The fallback has the plant, since pcac does not expect to do better.",
    "nonlinear": "pcac handed back because the plant seems to change with its operating point.",
    "trimming": "pcac adds a bias to the fallback's input, against loads that last.",
}
_MOST_POINTS = 40  # of a response


def why(station: Station) -> str:
    """Return a sentence on why the plant last changed hands; empty without a fallback."""
    if station.controller.info.reason == "sensor" and station.link_failed:
        return "pcac handed back because the link failed."
    return _REASONS.get(station.controller.info.reason, "")


def _would(station: Station) -> Any:
    """Return what the controller would set, if it knows the plant and aims at the set points."""
    idle = station.in_charge != "pcac" and station.aims_at_set_points
    return station.controller.u if idle and station.controller.ready else None


def trend_row(time: float, sample: Sample, station: Station) -> list[Any]:
    """Return a sample as the page's trends take it."""
    return plain([time, sample.y, sample.r, sample.u, _would(station)])


def _listed(values: Array) -> Any:
    """Do as `plain` does, many times faster."""
    return np.where(np.isfinite(values), values, None).tolist()  # type: ignore[call-overload]


def step_response(controller: pcac.PCAC) -> dict[str, Any] | None:
    """Return the model's responses, (rows, p, m), and the samples in a row; None if it has none.

    Only the linear model of `PCAC.auto` has a standard "deviation".
    """
    tuning, count, deviation = controller.tuning, controller.mpc.horizon, None
    if tuning is not None and tuning.phase == "probing":
        return None
    if tuning is not None and controller.scheduled_model is None:
        value, stride = np.asarray(tuning.response), tuning.stride
        deviation = tuning.response_deviation
    else:
        model, stride = controller.model, 1 if tuning is None else tuning.stride
        linear, steps = pcac.ARMAModel(model.F, model.G), np.eye(model.n_inputs)
        with np.errstate(all="ignore"):
            runs = [linear.simulate(np.tile(u, (count * stride, 1))) for u in steps]
        value = np.stack(runs, 2)[::stride]
    every = -(-len(value) // _MOST_POINTS) if value[0].size > _MOST_POINTS / 4 else 1
    return {
        "value": _listed(value[::every]),
        "deviation": None if deviation is None else _listed(deviation[::every]),
        "stride": stride * every,
    }


def _notes(station: Station, sample: Sample) -> list[str]:
    """Return what is worth knowing, but is no alarm."""
    ignored = () if station.in_charge == "pcac" else ("unreachable", "plans_cut_short")
    found = [station.notice] * bool(station.notice)
    found += [_NOTES[name] for name in sample.warnings if name in _NOTES and name not in ignored]
    if "fallback" in sample.warnings and not ignored and "plans_cut_short" not in sample.warnings:
        found.append("The last plan was not finished, so the inputs may not be the best ones.")
    if station.set_points.asked:
        found.append("The plant has yet to show the new set point.")
    elif not station.aims_at_set_points:
        found.append("The plant's own controller does not have the new set point.")
    if not station.known:
        found.append("The inputs cannot be read, so nothing is learnt until they are set here.")
    return found


def status(station: Station, sample: Sample, first: list[str]) -> dict[str, Any]:
    """Return all but the trends and the model. The `first` warnings are those of the alarms."""
    controller, state = station.controller, station.state
    held = station.held if state is State.HOLDING else station.acting
    plan = controller.last_plan(held=None if station.in_charge == "pcac" else held)
    tuning, unready = controller.tuning, sample.phase == "tracking" and not controller.ready
    if plan is not None and (station.is_blind or np.isnan(sample.u).any()):
        plan = None
    return plain(
        {
            "mode": state.mode,
            "in_charge": station.in_charge,
            "why": why(station) if state.mode == "automatic" else "",
            "writes": state.drives or station.pending or station.wire is None,
            "wired": station.wire is not None,
            "owed": station.pending,
            "stop": "hold"
            if station.holds_on_stop
            else "astray"
            if station.astray.any()
            else "safe",
            "can_test": station.can_test,
            "testing": bool(controller.test_signal.any()),
            "scale": None if tuning is None else tuning.y_scale,
            "ready": controller.ready,
            "readiness": controller.readiness if tuning else "",
            "phase": _PHASES["unready" if unready else sample.phase],
            "notes": (notes := [text for text in _notes(station, sample) if text not in first]),
            "warnings": first + notes,
            "service": dict(zip("uy", controller.service, strict=True)),
            "heading": plan and heading(plan),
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
