"""Turns checkpoints of earlier formats into today's. The result is checked like any other."""

import numpy as np

from .files import State
from .identification._workspace import SAMPLE_NAMES


def _scalars(record: State) -> State:
    """Read a record of format 1, in which each field is a list of one."""
    return {name: values[0] for name, values in record.items()}


def _estimate(old: State) -> State:
    theta = {"theta": old["theta"].T}
    if "learners" in old:
        learners = [
            {k: v for k, v in learner.items() if not isinstance(v, dict)}
            | _scalars(learner["history"])
            | _scalars(learner["counts"])
            for learner in old["learners"]
        ]
        sensors = {"last": old["sensors"][0], "resolution": old["sensors"][1]}
        return theta | {"learners": learners} | sensors | _scalars(old["progress"])
    return theta | {
        "covariance": old["blocks"],
        "prior_variances": old["prior"],
        "restarts": old["flags"]["restarts"][0],
        "errors_seen": old["progress"]["seen"][0],
        "recent_errors": old["window"].T[::-1],
    }


def _history(old: State) -> State:
    layout, progress = old["regressor"], _scalars(old["progress"])
    p, width = layout["n_outputs"], layout["n_inputs"] + layout["n_disturbances"]
    start, end = layout["order"] * p, len(old["history"]) - layout["offset"]
    return {
        "started": old["started"],
        "learning": bool(progress["learning"]),
        "y": old["history"][:start].reshape(-1, p)[::-1],
        "v": old["history"][start:end].reshape(-1, width)[::-1],
        "y_center": old["center"][:p],
        "v_center": old["center"][start : start + width],
        "last_sample": SAMPLE_NAMES[progress["sample"]],
        "last_error": old["error"],
        "error_variance": old["variance"],
        "errors_seen": progress["errors"],
        "plausible_error": old["plausible"],
        "outliers_in_a_row": progress["outliers"],
        "unknown_rows": progress["unknown"],
        "predicted_rows": progress["filled"],
        "share_of_whole_rows": progress["whole"],
    }


def _plan(old: State) -> State:
    plan, binding = old["planner"]["plan"], old["planner"]["warm_start"]
    blank = np.broadcast_to(0.0, (min(old["mpc"]["horizon"], 100_000), len(old["u"])))
    return {
        "exists": plan is not None,
        "u": blank if plan is None else plan,
        "binding": binding or {"stage": [], "column": [], "sign": []},
    }


def _generator(old: State) -> State:
    return {"state": old["state"]["state"], "increment": old["state"]["inc"]}


def _tuner(old: State) -> State:
    outputs = [
        dict(zip(old["outputs"], row, strict=True))
        for row in zip(*old["outputs"].values(), strict=True)
    ]
    own = {"owns_cost": old["owns_cost"], "drawing": old["probing"], "outputs": outputs}
    return own | {"signs": old["signs"], "noise": old["noise"]} | _scalars(old["progress"])


def from_format_1(old: State) -> State:
    """Format 1 held the kernels' records field by field."""
    identifier, probe, tuner = old["identifier"], old["excitation"], old["tuner"]
    backend, limits, size = identifier["backend"], old["mpc"]["limits"], len(identifier["history"])
    kind = {"backend": backend["kind"], "forgetting": backend["now"].get("forgetting")}
    means = old["means"]
    return {
        "settings": {
            "identifier": {"regressor": identifier["regressor"]} | kind | identifier["settings"],
            "mpc": old["mpc"],
            "probe": probe["probe"],
            "integral_gain": old["integral_gain"],
            "u0": old["u0"],
            "auto": tuner and tuner["settings"],
        },
        "steps": old["steps"],
        # Format 1 cannot tell an input from before a change of limits from a damaged one.
        "u": np.clip(
            old["u"], limits["u_min"], limits["u_max"] if limits["u_max"] is not None else np.inf
        ),
        "u_predates_limits": False,
        "estimate": _estimate(backend["now"]) | {"initial": _estimate(backend["initial"])},
        "history": _history(identifier),
        "integral": {"phi": means[:size], "y": means[size:-1], "weight": means[-1]},
        "plan": _plan(old),
        "probe": {
            "left": probe["left"],
            "amplitude": probe["amplitude"],
            "generator": _generator((tuner or probe)["generator"]),
        },
        "auto": tuner and _tuner(tuner),
    }
