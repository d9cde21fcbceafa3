"""Whether a set point or an output's limit makes sense, by the sensors and by the model."""

import numpy as np

from ..common.types import Array
from ..looping.schedule import tracked
from .station import Station

FAR, _ABSURD = 10.0, 1000.0  # times the size of anything seen so far: ask, and refuse
_BEYOND = 0.25  # of the model's range for an output: well outside it


class Targets:
    """Judges values for the outputs, which have these `labels`."""

    def __init__(self, station: Station, labels: list[str], limits: dict[str, Array]) -> None:
        self._station, self._labels = station, labels
        self._rows = tracked(station.controller, len(labels))
        bounds = np.nan_to_num([limits["y_min"], limits["y_max"]], posinf=0, neginf=0)
        self._declared = np.fmax(np.abs(bounds).max(axis=0), np.abs(station.r) @ (self._rows == 1))

    def sole_output(self, k: int) -> int | None:
        """Return the output that set point k is for, unless that is a mixture."""
        a = int(np.argmax(np.abs(self._rows[k])))
        return a if np.abs(self._rows[k]).sum() == self._rows[k, a] == 1 else None

    def label(self, k: int) -> str:
        """Return the name of what set point k is for."""
        return f"tracked output {k + 1}" if (a := self.sole_output(k)) is None else self._labels[a]

    def _size(self, row: Array) -> float:
        return max(float(np.abs(row) @ np.fmax(self._station.readings.size, self._declared)), 1.0)

    def _readable(self, a: int) -> tuple[float, float]:
        sensors, count = self._station.controller.sensors, len(self._labels)
        low, high = (
            np.broadcast_to(end if valid is None else valid, count)[a]
            for valid, end in ((sensors.valid_min, -np.inf), (sensors.valid_max, np.inf))
        )
        return low, high

    def _reach(self, row: Array) -> tuple[float, float]:
        """Return the lowest and highest value that a ready model lets the inputs hold."""
        station, controller = self._station, self._station.controller
        young = controller.tuning is None and controller.info.probing
        if young or not (controller.ready and station.known and controller.model.G.any()):
            return -np.inf, np.inf
        ends = np.array(controller.mpc.limits.interval("u", len(station.acting))) - station.acting
        with np.errstate(all="ignore"):
            moves = np.sort(ends * (row @ controller.model.dc_gain()), axis=0).sum(axis=1)
            # The outputs may still be on their way, so go by where the model says they will rest.
            plan = controller.last_plan(held=station.acting)
            low, high = (np.nan if plan is None else row @ plan.y[-1]) + moves
        return (low, high) if low < high else (-np.inf, np.inf)

    def _beyond_reach(self, row: Array, value: float, label: str, sides: str) -> str:
        low, high = self._reach(row)
        room = _BEYOND * (high - low)
        if ("+" in sides and value > high + room) or ("-" in sides and value < low - room):
            return f"By the model, {label} can only be held from about {low:.3g} to {high:.3g}."
        return ""

    def doubt_set_point(self, k: int, value: float, limits: dict[str, Array]) -> str:
        """Return a reason to ask first, if there is one; raise `ValueError` if it is absurd."""
        a, label, size = self.sole_output(k), self.label(k), self._size(self._rows[k])
        low, high = (-np.inf, np.inf) if a is None else self._readable(a)
        if abs(value) > _ABSURD * size or not low <= value <= high:
            raise ValueError(
                f"{label} cannot reach {value:g}; give a set point that its sensor can read"
            )
        if a is not None and not limits["y_min"][a] <= value <= limits["y_max"][a]:
            return f"{value:g} is outside the limits of {label}, which come first."
        if abs(value) > FAR * size:
            return f"{value:g} is far beyond anything that {label} has read."
        return self._beyond_reach(self._rows[k], value, label, "+-")

    def doubt_limit(self, a: int, value: float, lowest: bool) -> str:
        """Do the same for the `lowest` value of output a, or else its highest."""
        if np.isinf(value):
            return ""
        row, label, sign = np.eye(len(self._labels))[a], self._labels[a], 1 if lowest else -1
        if abs(value) > _ABSURD * self._size(row) or sign * (value - self._readable(a)[lowest]) > 0:
            raise ValueError(
                f"{label} cannot reach {value:g}; give a limit that its sensor can read"
            )
        station = self._station
        for k, r in enumerate(station.r):
            if station.set_points.wanted[k] and self.sole_output(k) == a and sign * (value - r) > 0:
                return f"A limit of {value:g} excludes the set point of {label}, and comes first."
        if sign * value > 2 * self._size(row):
            return f"{value:g} is far beyond anything that {label} has read."
        return self._beyond_reach(row, value, label, "+" if lowest else "-")
