"""Where a plan is taking the plant, and which limits stand in its way, by their labels."""

from typing import Any

import pcac

from ..common.output import plain

_WORDS = {
    "u_min": "at its lowest",
    "u_max": "at its highest",
    "du_min": "falling as fast as it may",
    "du_max": "rising as fast as it may",
    "tested": "as far as it has been tested",
    "y_min": "on its low limit",
    "y_max": "on its high limit",
}


def heading(plan: pcac.Plan) -> dict[str, Any]:
    """Return where the plan comes to rest, and in words the limit that each signal meets.

    That is two thirds of the way, since its last inputs act on nothing that it looks at.
    Of an output's limits only those that last count, and of an input's also one that binds now.
    """
    why = {"u": [""] * plan.u.shape[1], "y": [""] * plan.y.shape[1]}
    for one in sorted(plan.binding, key=lambda one: one.lasts):
        signal = "y" if one.limit[0] == "y" else "u"
        if one.limit in _WORDS and (one.lasts or (signal == "u" and one.stage == 0)):
            why[signal][one.channel] = "for now " * (not one.lasts) + _WORDS[one.limit]
    binding, row = [one._asdict() for one in plan.binding], 2 * len(plan.u) // 3
    return plain({"u": plan.u[row], "y": plan.y[row], "why": why, "binding": binding})


def heading_rows(found: dict[str, Any]) -> list[str]:
    """Return a line for each signal of a summary's "heading", if any limit is in the way."""
    signals = [
        (label, value, why)
        for signal in "uy"
        for label, value, why in zip(
            found["labels"][signal], found[signal], found["why"][signal], strict=True
        )
        if value is not None
    ]
    lines = [f"{label} to {value:.4g}" + f", {why}" * bool(why) for label, value, why in signals]
    return lines if any(why for *_, why in signals) else []
