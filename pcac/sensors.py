"""What the user knows of the sensors."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from . import checks
from ._core import sensors as core
from ._core.full_scale import Span
from ._jit import Array, buffer, filled
from ._stored import ANY, Entry, Stored, store
from .files import State

__all__ = ["Sensors"]

_SENSOR = {
    "early_readings": Entry("early"),
    "readings": Entry("readings"),
    "last_reading": Entry("last", *ANY),
    "lowest": Entry("low", -math.inf, math.inf),
    "highest": Entry("high", -math.inf, math.inf),
    "last_change": Entry("change"),
    "smallest_change": Entry("smallest", 0, math.inf),
    "largest_change": Entry("largest", 0),
    "share_of_reversals": Entry("reversals", 0, 1),
    "repeats": Entry("repeats"),
    "most_repeats": Entry("longest"),
    "last_rejected": Entry("rejected", *ANY),
    "leeway": Entry("leeway", 1, math.inf),
    "samples_without_reading": Entry("silent"),
    "usual_gap": Entry("gap", 0, 2**50),
    "usual_repeats": Entry("held", 0, 2**50, since=5),
    "frozen": Entry("frozen"),
    "lost": Entry("lost"),
    "off_scale": Entry("off_scale", optional=True),
}
_SPAN = {name: Entry(name, -math.inf, math.inf) for name in ("top", "bottom")}
_SPAN |= {"usual": Entry("usual", 0), "raw": Entry("raw", *ANY), "end": Entry("end", 0, 2)}


@dataclass(frozen=True, eq=False)
class Sensors:
    """The range of each output's sensor, and whether it wraps around.

    Each is a scalar or one value per output, in output units.

    Parameters
    ----------
    valid_min, valid_max : array_like, optional
        A reading that jumps out of this range is missing, and one that creeps out counts as its
        end. None or infinity means no bound.
    period : array_like, optional
        Such as 360 for an angle in degrees; 0 for an output that does not wrap. The readings may
        then jump by a period, and the set point is approached the short way round.
    """

    valid_min: ArrayLike | None = None
    valid_max: ArrayLike | None = None
    period: ArrayLike | None = None

    def __post_init__(self) -> None:
        for name in ("valid_min", "valid_max", "period"):
            if getattr(self, name) is not None:
                values = checks.numbers(name, getattr(self, name))
                if values.ndim > 1 or not values.size or np.isnan(values).any():
                    raise ValueError(
                        f"{name} is {checks.show(values)}; give a number, or one per output"
                    )
                object.__setattr__(self, name, checks.frozen(values))
        sizes = (np.size(side) for side in (self.valid_min, self.valid_max, self.period))  # type: ignore[arg-type]
        low, high, period = per_output(self, max(sizes))
        if (low >= high).any():
            raise ValueError(
                f"valid_min is {checks.show(low)} and valid_max {checks.show(high)}, so no reading "
                "is valid; give valid_min < valid_max"
            )
        if not (np.isfinite(period) & (period >= 0)).all():
            raise ValueError(f"period is {checks.show(period)}; give a positive number, or 0")


def per_output(sensors: Sensors, p: int) -> tuple[Array, Array, Array]:
    """Return the least and the greatest valid reading, and the period, each of shape (p,)."""

    def part(name: str, default: float) -> Array:
        value = getattr(sensors, name)
        return checks.per_channel(name, np.asarray(default if value is None else value), p)

    return part("valid_min", -math.inf), part("valid_max", math.inf), part("period", 0.0)


def make_sensors(sensors: Sensors, m: int, usual_change: Array) -> core.Sensors:
    """Return the state of sensors that have not been read; `tracked` is still to be set."""
    p = len(usual_change)
    each = tuple(
        core.Sensor(
            valid_min=low,
            valid_max=high,
            period=period,
            usual_change=usual,
            early=buffer(core.EARLY),
            span=Span(),
        )
        for low, high, period, usual in zip(*per_output(sensors, p), usual_change, strict=True)
    )
    return core.Sensors(
        each=each, tracked=filled(np.eye(p)), reading=buffer(p), held_input=buffer(m)
    )


def store_sensors(sensors: core.Sensors) -> State:
    """Return what has been seen of each."""
    each = [store(one, _SENSOR) | {"span": store(one.span, _SPAN)} for one in sensors.each]
    return {"each": each, "held_input": sensors.held_input}


def restore_sensors(sensors: core.Sensors, stored: Stored) -> None:
    """Undo `store_sensors`."""
    stored.fill("held_input", sensors.held_input)
    for one, table in zip(sensors.each, stored.tables("each", len(sensors.each)), strict=True):
        table.restore(one, _SENSOR)
        one.span.bottom, one.span.top = one.low, one.high
        if table.has("span"):
            table.table("span").restore(one.span, _SPAN)
