"""`PCAC.auto` beside a fallback, behind `PCAC`: its state, its step and its stored form."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._engine import Arguments
from .._jit import Struct, bind, buffer, buffers, filled, in_python
from .._observer import make_observer
from .._stored import ANY, Entry, Stored, store
from ..auto._engine import AutoEngine
from ..auto._settings import Settings
from ..auto._stored import BUDGET, SWINGS
from ..auto.excitation.budget import TestBudget
from ..auto.monitor.oscillation import Swings
from ..auto.monitor.validation import READY
from ..files import State
from ..pid import PID, read_pid, store_pid
from ._standby import ELSEWHERE, Standby
from .adding import cannot_learn, is_testing, is_trimming, wants_bias
from .authority import CURVES, MOST_FAULTS, NO_GAIN, Authority
from .dither import SMALLEST, Dither
from .fallback import Fallback, lose_track
from .iae import Iae
from .misfit import Misfit
from .regime import Regime
from .state import Supervision
from .step import step
from .trim._workspace import (
    FEWER_FILTERS,
    FILTERS,
    MOST_DISTURBANCES,
    MOST_LOOPS,
    make_trim,
    trim_parts,
)

REASONS = (
    "ready",
    "fallback_failed",
    "unready",
    "model",
    "sensor",
    "solver",
    "new_region",
    "worse",
    "no_gain",
    "nonlinear",
    "trimming",
)
_FALLBACK = {k: Entry(k, -1e100, 1e100) for k in ("request", "signal", "settled", "surplus")}
_FALLBACK |= {"goal": Entry("goal"), "both": Entry("both", *ANY)}
_AUTHORITY = {
    "outputs_seen": Entry("seen", -math.inf, math.inf),
    "reason": Entry("reason", 0, CURVES),
}
_AUTHORITY |= {name: Entry(name) for name in ("samples", "unopposed", "wait", "wrong")}
_AUTHORITY["faults"] = Entry("faults", 0, MOST_FAULTS)
_AUTHORITY["loads"] = Entry("loads", 0, since=5)
_DITHER = {"signal": Entry("signal", -1e100, 1e100), "size": Entry("size", SMALLEST, 1)}
_DITHER |= {name: Entry(name, *ANY, since=5) for name in ("left", "gains", "errors", "untested")}
_DITHER["jump"] = Entry("jump", 0, 2, since=5)
_REGIME = {name: Entry(name) for name in Regime.fields} | {"goal": Entry("goal", *ANY)}
_REGIME["samples"] = Entry("samples", 0)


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


def _newer_parts(state: Supervision) -> dict[str, tuple[Struct, dict[str, Entry]]]:
    """Return those that format 4 lacks, in the same way."""
    parts = {f"regime_{a}": (regime, _REGIME) for a, regime in enumerate(state.regimes)}
    trim = trim_parts(state.trim) if state.trim else {}
    return {"budget": (state.budget, BUDGET), **parts, **trim}


def count_filters(given: Arguments, standby: Standby) -> int:
    """Return the filters in each chain of the bias; 0 if there can be none, or there is no room."""
    (order, m, p, d), limits = given.sizes, given.mpc.limits
    continuous = not any(np.any(x) for x in (limits.u_step, limits.u_dwell, limits.A_u))
    paired = m == p <= MOST_LOOPS and d <= MOST_DISTURBANCES and not isinstance(standby.given, str)
    span = given.identifier.estimator.capacity.span
    if not (continuous and paired and limits.u_min_on is None) or 3 * order < span:
        return 0
    return FILTERS if order >= span else FEWER_FILTERS


class SupervisedEngine(AutoEngine):
    """Its `supervision` is built on `auto`. The fallback is in charge at first."""

    def __init__(
        self,
        given: Arguments,
        u0: ArrayLike | None,
        chosen: Settings,
        standby: Standby,
        filters: int,
    ) -> None:
        self.standby, self._filters = standby, filters
        super().__init__(given, u0, chosen)

    def _begin(self) -> None:
        super()._begin()
        (n, m, p, d), other = self.given.sizes, self.standby.given
        self.auto.conditions.known_excitation = not isinstance(other, str)
        if isinstance(other, PID):
            other.has_input = True  # it goes on from the controller's
        bound = self.chosen.peak_sensitivity
        self.supervision = Supervision(
            auto=self.auto,
            fallback=Fallback(
                pid=other.core if type(other) is PID else None,
                elsewhere=isinstance(other, str),
                settled=filled(self.core.actuator.u),
                both=filled(np.full((1, m), np.nan)),
                **buffers((m,), "acted", "request", "signal", "surplus"),
                **buffers((p,), "reading", "goal"),
            ),
            authority=Authority(
                misfit=Misfit(
                    echo=make_observer(n, p),
                    sums=buffer(p, 3),
                    swings=tuple(Swings() for _ in range(p)),
                ),
                iae=Iae(goal=filled(np.full(p, np.nan)), **buffers((2,), "delays", "responses")),
                loads=buffer(p),
                seen=filled(np.outer([math.inf, -math.inf], np.ones(p))),
            ),
            dither=Dither(
                **buffers((m,), "signal", "left"),
                **buffers((p,), "gains", "errors", "untested"),
            ),
            regimes=tuple(Regime() for _ in range(p)),
            budget=TestBudget(cost=self.chosen.test_cost),
            trim=make_trim(m, d, self._filters, bound) if self._filters else None,
            added=buffer(m),
            **buffers((p,), "noise", "sizes"),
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
    def readiness(self) -> str:
        """One sentence on whether it may take over."""
        state = self.supervision
        if in_python(is_trimming)(state):
            return "It is ready: it has learnt the loads, and adds a bias to the fallback's input."
        if in_python(cannot_learn)(state):
            return (
                "It is not ready: testing has paused, since the loads or the noise hide its "
                "effect; make a step test, raise test_cost or test_size, or measure a disturbance."
            )
        if in_python(wants_bias)(state):
            if in_python(is_testing)(state):
                return "It is testing whether a bias can lessen the loads; let it go on."
            return "It leaves the loads to the fallback, since no bias promises to do better."
        if state.authority.reason == NO_GAIN and self.auto.validation.state == READY:
            return "It is ready, and takes over once a set point has changed or a load has come."
        return super().readiness

    def store(self) -> State:
        """Return the whole state, or refuse a fallback of the user's own."""
        other = self.standby.given
        if self.standby.stand_ins:
            raise ValueError(
                f"fallback is a {type(other).__name__}, which cannot be saved or turned into "
                'C; give a pcac.PID, or "plant" and run your own outside'
            )
        parts = {
            name: store(*part)
            for name, part in (_parts(self.supervision) | _newer_parts(self.supervision)).items()
        }
        pid = store_pid(other) if isinstance(other, PID) else None
        return super().store() | {"fallback": {"pid": pid, "filters": self._filters} | parts}

    def restore(self, stored: Stored) -> None:
        """Undo what `store` has kept beside the arguments."""
        super().restore(stored)
        table, parts = stored.table("fallback"), _parts(self.supervision)
        if table.has("filters"):
            parts |= _newer_parts(self.supervision)
        for name, part in parts.items():
            table.table(name).restore(*part)


def read_fallback(stored: Stored, given: Arguments) -> tuple[Standby, int]:
    """Return that of a checkpoint, and its filters. An earlier one gets them unless it is small."""
    table, (_, m, p, _) = stored.table("fallback"), given.sizes
    standby = Standby(read_pid(table.table("pid")) if table.has("pid") else ELSEWHERE, m, p)
    if not table.has("filters"):
        return standby, FILTERS * (count_filters(given, standby) == FILTERS)
    if (filters := table.count("filters")) not in (0, FEWER_FILTERS, FILTERS) or (
        filters and m != p
    ):
        raise ValueError(f"fallback.filters is {filters}, which does not fit the controller")
    return standby, filters
