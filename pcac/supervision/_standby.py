"""The `fallback` of `PCAC.auto`: what may be one, and how one of a user's own is called."""

from __future__ import annotations

import copy
import gc
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import checks
from .._jit import Array
from ..pid import PID
from .fallback import Fallback

ELSEWHERE = "plant"


def _input(name: str, value: Any, m: int) -> Array:
    u = checks.finite(name, value)
    if u.shape != (m,) and not (m == 1 and u.shape == ()):
        raise ValueError(f"{name} has shape {u.shape}; give ({m},), one value for each input")
    return u.reshape(m)


def _can_step(fallback: Any) -> bool:
    return hasattr(fallback, "u") and hasattr(fallback, "step")


def is_own(fallback: Any) -> bool:
    """Tell whether a fallback is the user's own, which runs in Python."""
    return not isinstance(fallback, str | None) and type(fallback) is not PID


# Who holds each fallback of a user's own, by its identity. It has state, and cannot be copied.
_HOLDERS: weakref.WeakValueDictionary[int, Standby] = weakref.WeakValueDictionary()


class Standby:
    """Holds the `given` fallback of a controller with m inputs and p outputs."""

    def __init__(self, given: Any, m: int, p: int) -> None:
        given = copy.deepcopy(given) if type(given) is PID else given
        self.given, self.error = given, ""
        self.first: Array | None = None  # its input when it was given, if it had one
        if isinstance(given, str):
            checks.choice("fallback", given, (ELSEWHERE,))
            return
        if isinstance(given, type) or not (isinstance(given, PID) or _can_step(given)):
            raise ValueError(
                f"fallback is {checks.show(given)}; give a PID, or anything else with u and "
                "step(y, r, applied)"
            )
        first = _input("fallback.u", given.core.u if isinstance(given, PID) else given.u, m)
        self.first = first if not isinstance(given, PID) or given.has_input else None
        if type(given) is PID and m != p:
            raise ValueError(
                f"fallback is a PID, which pairs each input with an output, but there are {m} "
                f"inputs and {p} outputs; give a fallback of your own"
            )

    def claim(self) -> None:
        """Become the only holder of a user's own fallback, or refuse it."""
        if not is_own(self.given):
            return
        if id(self.given) in _HOLDERS:
            gc.collect()  # its holder may have been dropped
        if _HOLDERS.setdefault(id(self.given), self) is not self:
            raise ValueError(
                f"fallback is a {type(self.given).__name__} that another controller already "
                "steps; make a new one for each controller"
            )

    @property
    def stand_ins(self) -> dict[str, Callable[..., None]]:
        """The Python that takes a kernel's place."""
        return {"consult": self._consult} if is_own(self.given) else {}

    def _consult(self, fallback: Fallback) -> None:
        """Ask the user's own, unless there is no reading at all. Hold the input if it fails."""
        fallback.request[:] = fallback.acted
        if np.isnan(fallback.reading).all():
            return
        y, r, applied = fallback.reading.copy(), fallback.goal.copy(), fallback.acted.copy()
        try:
            u = self.given.step(y, r, applied=applied)
            fallback.request[:], self.error = _input("its input", u, len(applied)), ""
        except Exception as error:
            self.error = f"{type(error).__name__}: {error}"
        fallback.failed = bool(self.error)
