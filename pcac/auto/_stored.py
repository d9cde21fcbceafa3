"""The stored form of `PCAC.auto`. The format groups some entries otherwise than the code does."""

import math
from collections.abc import Iterator
from functools import reduce

from .._jit import Struct
from .._stored import ANY, Entry, Stored, store
from ..files import State
from .design.feedback import MOST_BACK_OFFS
from .design.margin import DEAREST, FREQUENCIES, SMOOTHINGS
from .identify.conditions import BLOCKED
from .modes import CHECKING, PROBING, TRACKING
from .monitor.validation import SUSPECT
from .state import Auto

Part = tuple[str, Struct, dict[str, Entry]]  # the path of a table, and what it holds of a struct

_SCHEMA = {
    "demand": {
        "goal": Entry("goal"),
        "farthest_goal": Entry("span", 0),
        "farthest_output": Entry("farthest", 0),
        "open_loop_motion": Entry("motion", 0),
        "scale": Entry("scale", 0, 1e100),
        "least_scale": Entry("least_scale", 0, math.inf, since=3),
        "rows_held": Entry("rows_held", since=3),
        "holding": Entry("holding", since=3),
        "grip": Entry("weight_factor", 1e-3, 1, since=3),
        "arrived": Entry("arrived"),
        "usual_error": Entry("usual", 0, since=5),
    },
    "weighting": {
        "Q": Entry("Q", 0),
        "R": Entry("R", 1e-300),
        "R_u": Entry("R_u", 0),
        "chosen_by_auto": Entry("owned"),
    },
    "trust": {
        "tested": Entry("tested", 0, math.inf),
        "squares_in_stage": Entry("squares", 0, math.inf),
        "samples_in_stage": Entry("samples"),
        "stage_length": Entry("length", 0),
        "first_wait": Entry("wait"),
    },
    "prober": {
        "sign": Entry("sign", -1, 1),
        "part": Entry("part", 0, 2),
        "length": Entry("length"),
        "last_step": Entry("began"),
        "next_step": Entry("ends"),
        "blind_amplitude": Entry("blind", 0, 1),
        "record": Entry("record", 0),
        "record_time": Entry("record_time", since=3),
        "first_motion": Entry("moved"),
        "time": Entry("time"),
    },
    "recheck": {
        "error": Entry("error", 0, since=3),
        **{
            k: Entry(k, since=3) for k in ("pinned", "side", "free", "crossings", "waited", "worse")
        },
    },
}
_UPSET = {
    "upset": Entry("kind", 0, BLOCKED, since=3),
    "failing": Entry("failing", since=3),
    "rows_at_limit": Entry("pinned", since=3),
    "off_target": Entry("off", since=3),
    "rows_on_target": Entry("on_target", since=3),
}
_SENSORS = {
    "lowest_level": Entry("lowest_level", 0, 60),
    "slow_outputs": Entry("slow", optional=True),
}
_OFFER = {
    "test_signal": Entry("offered", -1e60, 1e60, since=4),
    "largest_move": Entry("seen", 0, since=4),
}
_SHADOW = {f"samples_{name}": Entry(name) for name in ("watched", "own", "agreed")}
_MODES = {"phase": Entry("mode", PROBING, TRACKING), "samples": Entry("samples")}
_RAMP = {name: Entry(name) for name in ("values", "steady", "slope", "samples")}
BUDGET = {"spent": Entry("spent", -1e12, 2), "pause": Entry("pause", 1, 1e12)}
SWINGS = {name: Entry(name, *ANY) for name in ("value", "peak", "fed", "base")}
SWINGS |= {name: Entry(name) for name in ("sign", "rows", "last_rows", "count", "fed_count")}


def _parts(auto: Auto) -> Iterator[Part]:
    """Yield each part with its entries. Whatever is used as an index gets its bound."""
    for name, schema in _SCHEMA.items():
        yield f"auto.{name.replace('weighting', 'pricing')}", getattr(auto, name), schema
    yield "auto", auto, {"trim": Entry("trim")}
    yield "auto", auto.demand, {"last_large_change": Entry("noted")}
    yield "auto", auto.trust, {"sighted": Entry("sighted", optional=True)}
    yield "auto.phases", auto.modes, _MODES
    yield "auto.phases", auto.progress, {"relearned": Entry("relearned")}
    yield "auto.watch", auto.prober, _OFFER
    yield "auto.budget", auto.budget, BUDGET
    yield "auto.tone", auto.tone, {name: Entry(name, *ANY) for name in auto.tone.fields}
    yield "auto.watch", auto.shadow, _SHADOW
    p, m = auto.validation.signs.shape
    bounds = {"state": SUSPECT, "output": p - 1, "input": m - 1}
    yield "auto.readiness", auto.validation, {k: Entry(k, 0, most) for k, most in bounds.items()}
    yield "estimate", auto.validation, {"proven": Entry("validated")}
    yield "estimate", auto.shadow, {"watching": Entry("active")}
    yield "estimate", auto.upset, _UPSET
    yield "estimate", auto.demand, {"asked": Entry("asked", 0)}
    yield "estimate", auto.conditions, _SENSORS
    if auto.estimator.schedule is not None:
        yield "estimate.schedule", auto.conditions, {"goal": Entry("goal")}
    for name, part, schema in _feedback_parts(auto):
        yield f"auto.feedback.{name}", part, schema


def _feedback_parts(auto: Auto) -> Iterator[Part]:
    feedback = auto.feedback
    own = {name: Entry(name) for name in ("steady", "explained", "level", "next_row", "rows")}
    own |= {"scheduled": Entry("scheduled"), "back_offs": Entry("back_offs", 0, MOST_BACK_OFFS)}
    own["coasting"] = Entry("coasting", optional=True)
    own |= {
        f"designed_{k}": Entry(f"designed_{k}", *ANY) for k in ("bound", "rows", "weight", "gain")
    }
    search = {
        "price": Entry("price", 1, 4 * DEAREST),
        "searching": Entry("searching"),
        "bound": Entry("bound", 1, math.inf),
        "raised": Entry("raised"),
        "most_smoothing": Entry("most", 0, 1),
        "trial": Entry("trial", 0, SMOOTHINGS - 1),
        "passed": Entry("passed", 0, FREQUENCIES),
        "frequency": Entry("frequency", 0, FREQUENCIES - 1),
        "least_peak": Entry("least", *ANY),
    }
    loop = {name: Entry(name, *ANY) for name in ("gains", "plain")}
    loop["terms"] = Entry("terms", 0, len(feedback.margin.loop.plain))
    observer = {"smoothing": Entry("smoothing", 0, 0.999), "faded_errors": Entry("faded")}
    yield "rows", feedback, own
    yield "rows", auto.oscillation, {"oscillating": Entry("rows")}
    yield "observer", feedback.observer, observer
    yield "search", feedback.margin, search
    yield "loop", feedback.margin.loop, loop
    yield from ((f"swings_{a}", one, SWINGS) for a, one in enumerate(auto.oscillation.swings))


def store_auto(auto: Auto, state: State) -> None:
    """Add what it has found to the state of its plain controller."""
    for path, part, schema in _parts(auto):
        table = reduce(lambda tree, name: tree.setdefault(name, {}), path.split("."), state)
        table.update(store(part, schema))
    state["auto"]["ramps"] = [store(ramp, _RAMP) for ramp in auto.ramps]
    state["auto"]["phases"]["phase"] = min(auto.modes.mode, TRACKING)
    state["estimate"]["drift"]["checking"] = auto.modes.mode == CHECKING


def restore_auto(auto: Auto, stored: Stored) -> None:
    """Undo `store_auto`. An earlier format lacks some tables, whose parts then start afresh."""
    own, estimate = stored.table("auto"), stored.table("estimate")
    absent = tuple(
        f"auto.{name}" for name in ("readiness", "feedback", "budget", "tone") if not own.has(name)
    )
    for path, part, schema in _parts(auto):
        if not path.startswith(absent):
            reduce(Stored.table, path.split("."), stored).restore(part, schema)
    if own.has("ramps"):
        for ramp, table in zip(auto.ramps, own.tables("ramps", len(auto.ramps)), strict=True):
            table.restore(ramp, _RAMP)
    if estimate.has("drift") and estimate.table("drift").flag("checking"):
        auto.modes.mode = CHECKING if auto.modes.mode == TRACKING else auto.modes.mode
