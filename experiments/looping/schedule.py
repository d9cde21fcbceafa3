"""What happens to a loop from outside."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pcac import checks

from ..common.types import Array
from .faults import Fault
from .rival import Controller


@dataclass
class Schedule:
    """What happens to a loop from outside; each array has a row per step."""

    reference: Array
    input_disturbance: Array
    output_disturbance: Array
    dropped: Array
    measured: Array | None = None
    events: dict[int, list[Callable[[Controller], None]]] = field(default_factory=dict)
    periods: dict[int, int] = field(default_factory=dict)  # steps between calls, from a step on
    diverged_above: float = 1e12
    preview: bool = False  # whether the controller sees the reference coming
    trace: int = 0  # the steps from one traced step to the next; 0 for none
    sensor_faults: list[Fault] = field(default_factory=list)
    actuator_faults: list[Fault] = field(default_factory=list)

    @classmethod
    def blank(cls, steps: int, m: int, p: int, tracked: int) -> "Schedule":
        """Return a schedule in which nothing happens."""
        checks.memory(f"recording {steps} steps", steps * 6 * (m + p + 16), "run fewer steps")
        signals = (np.zeros((steps, size)) for size in (tracked, m, p))
        return cls(next(signals), next(signals), next(signals), np.zeros(steps, bool))


def tracked(controller: Controller, outputs: int) -> Array:
    """Return the matrix that gives the tracked outputs from all of them."""
    given = controller.mpc.cost.tracked
    return np.eye(outputs) if given is None else np.asarray(given)
