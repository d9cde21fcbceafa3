"""Any controller that is not a `pcac.PCAC`, behind an actuator with the loop's limits."""

from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

import pcac
from pcac import checks

from ..common.types import Array

_NOT_IMPOSED = ("u_step", "A_u", "u_dwell", "u_min_on")


@dataclass
class Terms:
    """What a run reads from a controller's `mpc`, and what its events change."""

    limits: pcac.Limits
    cost: pcac.Cost


class Rival:
    """Wraps anything with `u` and ``step(y, r)``. Its requests are checked, and then clipped."""

    def __init__(self, controller: Any, m: int, terms: Terms, sensors: pcac.Sensors) -> None:
        if not (hasattr(controller, "u") and hasattr(controller, "step")):
            raise ValueError(f"controller is {checks.show(controller)}; give it u and step(y, r)")
        for name in _NOT_IMPOSED:
            if np.any(getattr(terms.limits, name)):
                raise ValueError(f"{name} is set, but only pcac can keep to it; leave it out")
        self._controller, self.mpc, self.sensors, self.step_time = controller, terms, sensors, 0.0
        self.u = np.clip(self._checked(controller.u, m), *terms.limits.interval("u", m))
        self._limits: pcac.Limits | None = None

    @staticmethod
    def _checked(u: Any, m: int) -> Array:
        return checks.per_channel("its input", checks.finite("its input", u).ravel(), m)

    def step(self, y: Array, r: Array, *_: Any, **__: Any) -> Array:
        """Return the next input. Only a `pcac.PID` is told what was made of its last one."""
        m, start = len(self.u), perf_counter()
        told = [self.u] if isinstance(self._controller, pcac.PID) else []
        wanted = self._controller.step(y.copy(), r.copy(), *told)
        self.step_time = perf_counter() - start
        if self._limits is not self.mpc.limits:
            self._limits = self.mpc.limits
            self._moves, self._range = (self._limits.interval(name, m) for name in ("du", "u"))
        wanted = np.clip(self._checked(wanted, m), self.u + self._moves[0], self.u + self._moves[1])
        self.u = np.clip(wanted, *self._range)
        return self.u

    def freeze(self) -> None:
        """Stop its learning, if it has any."""
        getattr(self._controller, "freeze", lambda: None)()

    def resume(self) -> None:
        """Undo `freeze`."""
        getattr(self._controller, "resume", lambda: None)()

    def set_service(self, **service: Any) -> None:
        """Refuse, since it would not know."""
        raise ValueError(f"service is {service}, but only pcac has such switches; leave it out")

    def reset(self, keep_model: bool) -> None:
        """Do nothing: it is not told of a new episode."""


Controller = pcac.PCAC | Rival
