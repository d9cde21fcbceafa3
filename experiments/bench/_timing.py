"""What the timed experiments share."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

import pcac

from ..common.types import Array
from ..scenario.building import build_controller, build_plant
from ..scenario.loading import load_scenario


def timed(function: Callable[..., Any], *args: Any) -> float:
    """Return the seconds that one call takes."""
    start = perf_counter()
    function(*args)
    return perf_counter() - start


def growth(sizes: Any, values: Any) -> float:
    """Return the power of the size that fits the values best, over the upper half of the sizes."""
    half = len(sizes) // 2 - (len(sizes) < 4)
    return float(np.polyfit(np.log(sizes[half:]), np.log(values[half:]), 1)[0])


class TimedLoop:
    """A closed loop that is advanced in pieces, and times `step` from outside."""

    def __init__(self, plant: Any, controller: pcac.PCAC, r: Any = 0.0) -> None:
        self.plant, self.controller, self.r, self.u = plant, controller, r, controller.u

    @classmethod
    def of(cls, name: str, overrides: dict[str, Any]) -> "TimedLoop":
        """Build the plant and controller of a built-in scenario."""
        scenario = load_scenario(name, overrides)
        plant = build_plant(scenario)
        return cls(plant, build_controller(scenario, plant))

    def step(self) -> float:
        """Advance one sample; return the controller's seconds."""
        self.y = self.plant.step(self.u)
        start = perf_counter()
        self.u = self.controller.step(self.y, self.r)
        return perf_counter() - start

    def advance(self, steps: int) -> Array:
        """Advance many samples; return the controller's seconds for each."""
        return np.array([self.step() for _ in range(steps)])
