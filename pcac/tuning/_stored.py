"""The stored form of the tuner behind `PCAC.auto`."""

import math

from .._core.auto.tuning.feedback import MOST_BACK_OFFS, Feedback
from .._core.auto.tuning.margin import DEAREST, FREQUENCIES, SMOOTHINGS
from .._core.auto.tuning.phases import PROBING, TRACKING
from .._core.auto.tuning.readiness import SUSPECT
from .._core.auto.tuning.supervisor import Tuner
from .._jit import Struct
from .._stored import ANY, Entry, Stored, store
from ..files import State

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
        "grip": Entry("grip", 1e-3, 1, since=3),
        "arrived": Entry("arrived"),
    },
    "pricing": {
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
    "phases": {
        "phase": Entry("phase", PROBING, TRACKING),
        "samples": Entry("samples"),
        "relearned": Entry("relearned"),
    },
    "watch": {
        "test_signal": Entry("signal", -1e60, 1e60, since=4),
        "largest_move": Entry("seen", 0, since=4),
        **{f"samples_{name}": Entry(name) for name in ("watched", "own", "agreed")},
    },
}
_OWN = {"last_large_change": Entry("noted"), "trim": Entry("trim")}
_SIGHTED = {"sighted": Entry("sighted", optional=True)}
_RAMP = {name: Entry(name) for name in ("values", "steady", "slope", "samples")}
SWINGS = {name: Entry(name, *ANY) for name in ("value", "peak", "fed", "base")}
SWINGS |= {name: Entry(name) for name in ("sign", "rows", "last_rows", "count", "fed_count")}


def _readiness(tuner: Tuner) -> dict[str, Entry]:
    p, m = tuner.readiness.signs.shape
    bounds = {"state": SUSPECT, "output": p - 1, "input": m - 1}
    return {name: Entry(name, 0, most) for name, most in bounds.items()}


def _feedback_parts(feedback: Feedback) -> dict[str, tuple[Struct, dict[str, Entry]]]:
    """Return each part with its entries. Whatever is used as an index gets its bound."""
    own = {name: Entry(name) for name in ("steady", "explained", "level", "next_row", "rows")}
    own["scheduled"] = Entry("scheduled")
    own |= {"back_offs": Entry("back_offs", 0, MOST_BACK_OFFS), "oscillating": Entry("oscillating")}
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
    return {
        "rows": (feedback, own),
        "observer": (feedback.observer, observer),
        "search": (feedback.margin, search),
        "loop": (feedback.margin.loop, loop),
        **{f"swings_{a}": (swings, SWINGS) for a, swings in enumerate(feedback.swings)},
    }


def store_tuner(tuner: Tuner) -> State:
    """Return what the tuner has found."""
    parts = {name: store(getattr(tuner, name), _SCHEMA[name]) for name in _SCHEMA}
    parts["readiness"] = store(tuner.readiness, _readiness(tuner))
    feedback = {name: store(*part) for name, part in _feedback_parts(tuner.feedback).items()}
    return (
        parts
        | store(tuner, _OWN)
        | store(tuner.trust, _SIGHTED)
        | {"feedback": feedback, "ramps": [store(ramp, _RAMP) for ramp in tuner.ramps]}
    )


def restore_tuner(tuner: Tuner, stored: Stored) -> None:
    """Undo `store_tuner`. Without its feedback, that is worked out again from the rows."""
    stored.restore(tuner, _OWN)
    for name, schema in _SCHEMA.items():
        stored.table(name).restore(getattr(tuner, name), schema)
    stored.restore(tuner.trust, _SIGHTED)
    if stored.has("readiness"):
        stored.table("readiness").restore(tuner.readiness, _readiness(tuner))
    if stored.has("ramps"):
        for ramp, table in zip(tuner.ramps, stored.tables("ramps", len(tuner.ramps)), strict=True):
            table.restore(ramp, _RAMP)
    if stored.has("feedback"):
        for name, part in _feedback_parts(tuner.feedback).items():
            stored.table("feedback").table(name).restore(*part)
