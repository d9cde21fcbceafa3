"""The `fallback` of `PCAC.auto`: what may be one, how it is called, and its stored form."""

from __future__ import annotations

import copy
import gc
import math
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import checks
from .._core.auto.tuning.charge import MOST_FAULTS, WORSE, Charge
from .._core.auto.tuning.merit import Merit
from .._core.auto.tuning.misfit import Misfit
from .._core.auto.tuning.oscillation import Swings
from .._core.auto.tuning.whisper import FAINTEST, Whisper
from .._core.fallback import Fallback
from .._core.step import Controller
from .._jit import Array, Struct, buffer, filled
from .._observer import make_observer
from .._stored import ANY, Entry, Stored, store
from ..files import State
from ..pid import PID, read_pid, store_pid
from ._stored import SWINGS

ELSEWHERE = "plant"
REASONS = (
    "ready",
    "fallback_failed",
    "unready",
    "model",
    "sensor",
    "solver",
    "new_region",
    "worse",
)
_FALLBACK = {k: Entry(k, -1e100, 1e100) for k in ("request", "signal", "settled", "surplus")}
_FALLBACK |= {"goal": Entry("goal"), "both": Entry("both", *ANY)}
_CHARGE = {"outputs_seen": Entry("seen", -math.inf, math.inf), "reason": Entry("reason", 0, WORSE)}
_CHARGE |= {name: Entry(name) for name in ("samples", "unopposed", "wait", "wrong")}
_CHARGE["faults"] = Entry("faults", 0, MOST_FAULTS)
_WHISPER = {name: Entry(name) for name in Whisper.fields} | {
    "signal": Entry("signal", -1e100, 1e100),
    "size": Entry("size", FAINTEST, 1),
    "length": Entry("length", 1, 2**50),
}


def _parts(core: Controller) -> dict[str, tuple[Struct, dict[str, Entry]]]:
    """Return each part with its entries. Whatever is used as an index gets its bound."""
    assert core.fallback is not None and core.charge is not None
    charge, merit = core.charge, {name: Entry(name) for name in Merit.fields}
    merit |= {"goal": Entry("goal", *ANY), "whose": Entry("whose", 0, 1)}
    merit["output"] = Entry("output", 0, len(core.stream.y) - 1)
    return {
        "input": (core.fallback, _FALLBACK),
        "charge": (charge, _CHARGE),
        "test_signal": (charge.whisper, _WHISPER),
        "misfit": (charge.misfit, {"sums": Entry("sums", *ANY)}),
        "echo": (charge.misfit.echo, {"faded": Entry("faded")}),
        "merit": (charge.merit, merit),
        **{f"swings_{a}": (swings, SWINGS) for a, swings in enumerate(charge.misfit.swings)},
    }


def _buffers(size: int, *names: str) -> dict[str, Any]:
    return {name: buffer(size) for name in names}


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
        self.given, self.error, self._sizes = given, "", (m, p)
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

    def attach(self, core: Controller) -> None:
        """Give a controller that has taken no step its fallback, in charge."""
        (m, p), elsewhere = self._sizes, isinstance(self.given, str)
        assert core.fit.learner is not None
        if isinstance(self.given, PID):
            self.given.has_input = True  # it goes on from the controller's
        for model in core.fit.learner.models:
            model.fit.heeded = not elsewhere
        core.fallback = Fallback(
            pid=self.given.core if type(self.given) is PID else None,
            elsewhere=elsewhere,
            settled=filled(core.actuator.u),
            both=filled(np.full((1, m), np.nan)),
            **_buffers(m, "acted", "request", "signal", "surplus"),
            **_buffers(p, "reading", "goal"),
        )
        core.charge = Charge(
            whisper=Whisper(
                **_buffers(m, "signal", "total", "start", "change"),
                **_buffers(p, "trend", "squares", "usual", "noise"),
            ),
            misfit=Misfit(
                echo=make_observer(core.stream.order, p),
                sums=buffer(p, 3),
                swings=tuple(Swings() for _ in range(p)),
            ),
            merit=Merit(goal=filled(np.full(p, np.nan)), **_buffers(2, "delays", "responses")),
            seen=filled(np.outer([math.inf, -math.inf], np.ones(p))),
        )

    def store(self, core: Controller) -> State:
        """Return what `read_standby` and `restore` need, or refuse a user's own."""
        if self.stand_ins:
            raise ValueError(
                f"fallback is a {type(self.given).__name__}, which cannot be saved or turned into "
                'C; give a pcac.PID, or "plant" and run your own outside'
            )
        pid = store_pid(self.given) if isinstance(self.given, PID) else None
        return {"pid": pid} | {name: store(*part) for name, part in _parts(core).items()}


def restore_standby(core: Controller, stored: Stored) -> None:
    """Undo the rest of `Standby.store`, once it is attached."""
    for name, part in _parts(core).items():
        stored.table(name).restore(*part)


def read_standby(stored: Stored, m: int, p: int) -> Standby:
    """Return the fallback of a checkpoint."""
    return Standby(read_pid(stored.table("pid")) if stored.has("pid") else ELSEWHERE, m, p)
