"""What can be wrong with an operation, in the operator's words, with what to do about it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..common.types import Array
from .alarms import Condition
from .station import Sample, Station

_NOISES, _OF_RANGE = 4.0, 0.01  # pcac rides a soft limit, so only more than these is past it
# The noise is a mean over so many samples, less the largest, which leaves this share of it.
_WINDOW, _TRIMMED, _LEFT = 64, 8, 0.8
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
        self._bends = np.zeros((_WINDOW, count))
        self._seen = np.full((2, count), np.nan)  # the lowest and the highest
        self._limits = np.full(count, -np.inf), np.full(count, np.inf)
        self.side = np.zeros(count, int)  # 1 above its limit, -1 below

    def note(self, y: Array) -> bool:
        """Take in a sample's readings; return whether one has changed sides."""
        (last, before), read = self._recent, ~np.isnan(y)
        bend = np.abs(y - 2 * last + before) / 2  # for white noise, about its deviation
        self._bends = np.where(np.isnan(bend), self._bends, np.vstack([bend, self._bends[:-1]]))
        self._noise = np.sort(self._bends, axis=0)[:-_TRIMMED].mean(axis=0) / _LEFT
        self._recent = np.where(read, [y, last], self._recent)
        # An error code would widen the margin for good, but it never lies between its neighbours.
        passed = np.where((y - last) * (last - before) > 0, last, np.nan)
        self._seen = np.array([np.fmin(self._seen[0], passed), np.fmax(self._seen[1], passed)])
        was = self.side
        self.judge(*self._limits)
        return bool((was != self.side).any())

    def judge(self, low: Array, high: Array) -> None:
        """Compare the last readings with these limits."""
        self._limits = low, high
        y, margin = self._recent[0], _OF_RANGE * (self._seen[1] - self._seen[0])
        margin = np.fmax(margin, _NOISES * self._noise) / (1 + np.abs(self.side))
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
            again = "" if station.holds_stop else ", and Stop again"
            advice = f"Find what has moved it{again}. Meanwhile make the plant safe by hand."
            yield Condition(f"astray:u{j + 1}", text, advice)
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
    controller, wire, wild = station.controller, station.wire, dict(sample.wild)
    limits, failed = controller.mpc.limits.interval("y", len(labels)), controller.failed_sensors
    alone = controller.service[1].sum() == 1
    mend = "Check the sensor." if alone else "Check the sensor, or take it out of service."
    invalid = np.isnan(sample.y) & bool(wire and wire.trouble and not wire.link_trouble)
    for a in np.flatnonzero(controller.service[1]).tolist():
        label, key = labels[a], f"sensor:y{a + 1}"
        if sides[a]:
            kind, word = ("high", "above") if sides[a] > 0 else ("low", "below")
            text = f"{label} is {word} its limit of {limits[int(sides[a] > 0)][a]:g}."
            yield Condition(f"{kind}:y{a + 1}", text, _PAST_A_LIMIT[station.in_charge], True)
        if station.readings.stuck[a]:
            text = f"{label} has not changed as it should have, so its sensor is taken to be lost."
            yield Condition(key, text, mend)
        elif invalid[a] or (failed[a] and not station.unheard):  # the link has its own alarm
            lack = "gives no readings" if np.isnan(sample.y[a]) else "is frozen or out of range"
            lack = f"gives wild readings ({wild[a]:.4g})" if a in wild else lack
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
    if (wire := station.wire) is not None and wire.link_trouble:
        lack = (
            "The device refuses a write" if wire.refusals else "Not everything is getting through"
        )
        advice = f"Check the device and its link. After {wire.give_up_after:g} s pcac gives up."
        found.append(Condition("link", f"{lack} ({wire.link_trouble}).", advice))
    if disk:
        advice = "Free some space, or close the file. The rows wait in memory meanwhile."
        found.append(Condition("disk", f"{disk}.", advice, sampled=False))
    return found + [
        Condition(name, *words) for name, words in _OF_CONTROLLER.items() if name in sample.warnings
    ]
