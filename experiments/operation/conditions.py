"""What can be wrong with an operation, in the operator's words, with what to do about it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..common.types import Array
from .alarms import Condition
from .station import Sample, Station

_NOISES, _OF_RANGE = 4.0, 0.01  # pcac rides a soft limit, so only more than these is past it
_SMOOTHING = 0.02  # per sample, of the noise's estimate
_PAST_A_LIMIT = {  # by who is in charge
    "pcac": "Look for an upset, or for an input that is at its limit.",
    "operator": "Move the inputs, or go to Automatic.",
    "nobody": "The loop is stopped, so see to the plant by hand.",
    "fallback": "The fallback knows no such limit, so move its set point.",
    "plant": "pcac is not in charge, so see to the plant's own controller.",
}
_OF_CONTROLLER = {
    "oscillating": (
        "The loop has oscillated, and the controller has backed off.",
        "If it goes on, go to Manual and look for a sticking valve or a changed plant.",
    ),
    "fallback_failed": (
        "The fallback gives no usable input.",
        "There is no way back from pcac until it is mended, so be ready to go to Manual.",
    ),
}


class Excursions:
    """Follows the outputs beside their limits. One is back when it is within half the margin."""

    def __init__(self, count: int) -> None:
        self._recent, self._noise = np.full((2, count), np.nan), np.zeros(count)
        self._seen = np.full((2, count), np.nan)  # the lowest and the highest
        self._limits = np.full(count, -np.inf), np.full(count, np.inf)
        self.side = np.zeros(count, int)  # 1 above its limit, -1 below

    def note(self, y: Array) -> bool:
        """Take in a sample's readings; return whether one has changed sides."""
        (last, before), read = self._recent, ~np.isnan(y)
        bend = np.abs(y - 2 * last + before) / 2  # for white noise, about its deviation
        self._noise += _SMOOTHING * np.nan_to_num(bend - self._noise)
        self._recent = np.where(read, [y, last], self._recent)
        self._seen = np.array([np.fmin(self._seen[0], y), np.fmax(self._seen[1], y)])
        was = self.side
        self.judge(*self._limits)
        return bool((was != self.side).any())

    def judge(self, low: Array, high: Array) -> None:
        """Compare the last readings with these limits."""
        self._limits = low, high
        y, margin = self._recent[0], _OF_RANGE * (self._seen[1] - self._seen[0])
        margin = np.maximum(margin, _NOISES * self._noise) / (1 + np.abs(self.side))
        self.side = (y > high + margin).astype(int) - (y < low - margin)


def pending_writes(station: Station) -> list[Condition]:
    """Return each thing that has yet to reach the plant."""
    reason = next(iter(station.wire.pending.values()), "") if station.wire else ""
    why, found = f" ({reason})" * bool(reason), []
    if station.pending:
        text = f"The safe input is not yet written, so the inputs may still be on{why}."
        advice = "Make the plant safe by hand. pcac goes on trying."
        found.append(Condition("owed", text, advice, sampled=False))
    if station.biased and not station.state.tests and (reason or not station.state.drives):
        text = f"The bias of zero is not yet written, so the test signal may still be on{why}."
        advice = "Set the bias to zero at the PLC. pcac goes on trying."
        found.append(Condition("bias", text, advice, sampled=False))
    return found


def _of_inputs(station: Station, sample: Sample, labels: list[str]) -> Iterator[Condition]:
    controller, wire, u = station.controller, station.wire, station.acting
    low, high = controller.mpc.limits.interval("u", len(u))
    dead = "no_response" in sample.warnings and station.in_charge == "pcac"
    for j, (label, in_service) in enumerate(zip(labels, controller.service[0], strict=True)):
        if station.astray[j]:
            text = f"{label} has left its safe input (it is at {u[j]:.4g})."
            yield Condition(f"astray:u{j + 1}", text, "Find what has moved it, and Stop again.")
        if wire and station.state.drives and wire.overridden[j] and in_service:
            text = f"{label} is overridden (the device has {u[j]:.4g})."
            advice = "Find the interlock or the local switch, or take it out of service."
            yield Condition(f"overridden:u{j + 1}", text, advice)
        if dead and in_service and not low[j] < u[j] < high[j]:
            text = f"{label} is at its limit, and seems to have no effect."
            yield Condition(f"dead:u{j + 1}", text, "Check the actuator and its supply.")


def _of_outputs(
    station: Station, sample: Sample, sides: Array, labels: list[str]
) -> Iterator[Condition]:
    controller, wild = station.controller, dict(sample.wild)
    limits, failed = controller.mpc.limits.interval("y", len(labels)), controller.failed_sensors
    unheard = bool(station.wire and station.wire.trouble and np.isnan(sample.y).all())
    mend = "Check the sensor, or take it out of service."
    for a in np.flatnonzero(controller.service[1]).tolist():
        label, key = labels[a], f"sensor:y{a + 1}"
        if sides[a]:
            kind, word = ("high", "above") if sides[a] > 0 else ("low", "below")
            text = f"{label} is {word} its limit of {limits[int(sides[a] > 0)][a]:g}."
            yield Condition(f"{kind}:y{a + 1}", text, _PAST_A_LIMIT[station.in_charge], True)
        if station.readings.stuck[a]:
            text = f"{label} has not changed as it should have, so its sensor is taken to be lost."
            yield Condition(key, text, mend)
        elif failed[a] and not unheard:  # the link has an alarm of its own
            lack = "gives no readings" if np.isnan(sample.y[a]) else "is frozen or out of range"
            yield Condition(key, f"{label} {lack}, and is being ignored.", mend)
        elif a in wild:
            text = f"{label} gave a wild reading ({wild[a]:.4g}), which was ignored."
            yield Condition(f"wild:y{a + 1}", text, mend, True)


def find_conditions(
    station: Station, sample: Sample, sides: Array, description: dict[str, Any], disk: str
) -> list[Condition]:
    """Return all that is wrong. `sides` are those of `Excursions`, and `disk` is any trouble."""
    found = [
        *pending_writes(station)[:1],  # the safe input brings the bias with it
        *_of_inputs(station, sample, description["input_labels"]),
        *_of_outputs(station, sample, sides, description["output_labels"]),
    ]
    if (wire := station.wire) is not None and wire.trouble:
        lack = (
            "The device refuses a write" if wire.refusals else "Not everything is getting through"
        )
        advice = f"Check the device and its link. After {wire.give_up_after:g} s pcac gives up."
        found.append(Condition("link", f"{lack} ({wire.trouble}).", advice))
    if disk:
        advice = "Free some space, or close the file. The rows wait in memory meanwhile."
        found.append(Condition("disk", f"{disk}.", advice, sampled=False))
    return found + [
        Condition(name, *words) for name, words in _OF_CONTROLLER.items() if name in sample.warnings
    ]
