"""`PCAC.auto` beside a fallback, behind `PCAC`: its state, its step and its stored form."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._engine import Arguments
from .._jit import Struct, bind, buffer, filled
from .._observer import make_observer
from .._stored import ANY, Entry, Stored, store
from ..auto._engine import AutoEngine
from ..auto._settings import Settings
from ..auto._stored import SWINGS
from ..auto.monitor.oscillation import Swings
from ..files import State
from ..pid import PID, read_pid, store_pid
from ._standby import ELSEWHERE, Standby
from .authority import MOST_FAULTS, WORSE, Authority
from .dither import SMALLEST, Dither
from .fallback import Fallback, lose_track
from .iae import Iae
from .misfit import Misfit
from .step import Supervision, step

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
_AUTHORITY = {
    "outputs_seen": Entry("seen", -math.inf, math.inf),
    "reason": Entry("reason", 0, WORSE),
}
_AUTHORITY |= {name: Entry(name) for name in ("samples", "unopposed", "wait", "wrong")}
_AUTHORITY["faults"] = Entry("faults", 0, MOST_FAULTS)
_DITHER = {name: Entry(name) for name in Dither.fields} | {
    "signal": Entry("signal", -1e100, 1e100),
    "size": Entry("size", SMALLEST, 1),
    "length": Entry("length", 1, 2**50),
}


def _parts(state: Supervision) -> dict[str, tuple[Struct, dict[str, Entry]]]:
    """Return each part with its entries. Whatever is used as an index gets its bound."""
    authority, iae = state.authority, {name: Entry(name) for name in Iae.fields}
    iae |= {"goal": Entry("goal", *ANY), "whose": Entry("whose", 0, 1)}
    iae["output"] = Entry("output", 0, len(state.fallback.goal) - 1)
    return {
        "input": (state.fallback, _FALLBACK),
        "charge": (authority, _AUTHORITY),
        "test_signal": (state.dither, _DITHER),
        "misfit": (authority.misfit, {"sums": Entry("sums", *ANY)}),
        "echo": (authority.misfit.echo, {"faded": Entry("faded")}),
        "merit": (authority.iae, iae),
        **{f"swings_{a}": (swings, SWINGS) for a, swings in enumerate(authority.misfit.swings)},
    }


def _buffers(size: int, *names: str) -> dict[str, Any]:
    return {name: buffer(size) for name in names}


class SupervisedEngine(AutoEngine):
    """Its `supervision` is built on `auto`. The fallback is in charge at first."""

    def __init__(
        self, given: Arguments, u0: ArrayLike | None, chosen: Settings, standby: Standby
    ) -> None:
        self.standby = standby
        super().__init__(given, u0, chosen)

    def _begin(self) -> None:
        super()._begin()
        (n, m, p, _), other = self.given.sizes, self.standby.given
        self.auto.conditions.known_excitation = not isinstance(other, str)
        if isinstance(other, PID):
            other.has_input = True  # it goes on from the controller's
        self.supervision = Supervision(
            auto=self.auto,
            fallback=Fallback(
                pid=other.core if type(other) is PID else None,
                elsewhere=isinstance(other, str),
                settled=filled(self.core.actuator.u),
                both=filled(np.full((1, m), np.nan)),
                **_buffers(m, "acted", "request", "signal", "surplus"),
                **_buffers(p, "reading", "goal"),
            ),
            authority=Authority(
                misfit=Misfit(
                    echo=make_observer(n, p),
                    sums=buffer(p, 3),
                    swings=tuple(Swings() for _ in range(p)),
                ),
                iae=Iae(goal=filled(np.full(p, np.nan)), **_buffers(2, "delays", "responses")),
                seen=filled(np.outer([math.inf, -math.inf], np.ones(p))),
            ),
            dither=Dither(
                **_buffers(m, "signal", "total", "start", "change"),
                **_buffers(p, "trend", "squares", "usual", "noise"),
            ),
        )

    @property
    def stand_ins(self) -> dict[str, Callable[..., Any]]:
        """The Python that takes the place of kernels."""
        return super().stand_ins | self.standby.stand_ins

    def _connect(self) -> None:
        self.step = bind(step, self.supervision, **self.stand_ins)

    def reset(self) -> None:
        """Forget all that was learnt. The fallback goes on from the first input."""
        super().reset()
        bind(lose_track, self.supervision.fallback)(self.core.actuator.u)

    @property
    def reason(self) -> str:
        """Why the plant last changed hands."""
        return REASONS[self.supervision.authority.reason]

    def store(self) -> State:
        """Return the whole state, or refuse a fallback of the user's own."""
        other = self.standby.given
        if self.standby.stand_ins:
            raise ValueError(
                f"fallback is a {type(other).__name__}, which cannot be saved or turned into "
                'C; give a pcac.PID, or "plant" and run your own outside'
            )
        parts = {name: store(*part) for name, part in _parts(self.supervision).items()}
        pid = store_pid(other) if isinstance(other, PID) else None
        return super().store() | {"fallback": {"pid": pid} | parts}

    def restore(self, stored: Stored) -> None:
        """Undo what `store` has kept beside the arguments."""
        super().restore(stored)
        for name, part in _parts(self.supervision).items():
            stored.table("fallback").table(name).restore(*part)


def read_standby(stored: Stored, m: int, p: int) -> Standby:
    """Return the fallback of a checkpoint."""
    return Standby(read_pid(stored.table("pid")) if stored.has("pid") else ELSEWHERE, m, p)
