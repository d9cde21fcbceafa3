"""Turns checkpoints of earlier formats into today's. The result is checked like any other.

A released format never changes, so this file has its own numbers and calls none of the controller.
An entry that needs only its first value is not added here: its `Entry` says `since` when it exists.

A controller from an earlier release keeps its model, history, limits, weights, step count and next
input, and goes on with today's algorithms. From formats 1 to 4, a test signal on a fallback keeps
its size and begins a new step, and `test_cost` has its default. From formats 1 to 3, its model
counts as freshly learnt, even if it came from watching another controller; if it did, call
`reset()`. From formats 1 and 2, `PCAC.auto` goes on without a gain schedule. From format 1, an
input outside the limits is clipped.
"""

import numpy as np
from numpy.typing import NDArray

from .files import State

FIRST_FORMAT = "first_format"  # the entry that says which one a migrated file had

_SAMPLES = ("learned", "held", "dropped", "outlier")
_LEVELS, _ROWS, _DRAWS, _OWN_LAGS = 13, 320, 16, 2  # the sizes of format 2
_FIRST_PROBE, _TESTED_BY_IT = 0.05, 0.04  # of an input's half range
_PROBE, _COMMAND = 2.5, 3.0  # the sizes that mark these experiments in format 4
_PULL = 0.02  # toward `u_target`, over the weight of moves


def _scalars(fields: State) -> State:
    """Read a record of format 1, in which each field is a list of one."""
    return {name: values[0] for name, values in fields.items()}


_RIVALS = {
    "incumbent": "in_use",
    "trial": "trial_left",
    "evidence": "evidence",
    "surprise": "surprise",
    "swaps": "relearned",
    "samples": "samples",
    "quiet": "samples_at_rest",
}


def _fit(old: State) -> State:
    return _scalars(old["history"]) | {
        "information_root": old["factor"],
        "residual_squares": old["residual"],
        "largest": old["size"],
        "ridge": old["ridge"],
        "theta": old["theta"],
        "variance": old["variance"],
        "least_variance": old["floor"],
        "rows": old["counts"]["rows"][0],
        "regressors_used": old["counts"]["used"][0],
        "mean": old["mean"],
        "last_error": old["error"],
        "recent_squares": old["recent"],
    }


def _estimate(old: State) -> State:
    theta = {"theta": old["theta"].T}
    if "learners" in old:
        progress = _scalars(old["progress"])
        counts = {new: progress[name] for name, new in _RIVALS.items()}
        sensors = {"last_output": old["sensors"][0], "resolution": old["sensors"][1]}
        return theta | {"fits": [_fit(one) for one in old["learners"]]} | sensors | counts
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
        "has_operating_point": old["started"],
        "learning": bool(progress["learning"]),
        "y": old["history"][:start].reshape(-1, p)[::-1],
        "v": old["history"][start:end].reshape(-1, width)[::-1],
        "y_center": old["center"][:p],
        "v_center": old["center"][start : start + width],
        "last_sample": _SAMPLES[progress["sample"]],
        "last_error": old["error"],
        "error_variance": old["variance"],
        "errors_seen": progress["errors"],
        "samples_without_reading": np.zeros(len(old["error"])),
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
        "status": "optimal",
        "u": blank if plan is None else plan,
        "binding": binding or {"stage": [], "column": [], "sign": []},
    }


def _generator(old: State) -> State:
    return {"state": old["state"]["state"], "increment": old["state"]["inc"]}


def _past(samples: NDArray, capacity: int) -> State:
    """Return the means over 1, 2, 4 ... samples. Before them the plant rested at the first."""
    n, channels = samples.shape
    rows, sums = np.zeros((_LEVELS, capacity, channels)), np.zeros((_LEVELS, channels))
    age, count = np.zeros((_LEVELS, capacity)), (1 + (n >> np.arange(_LEVELS))) * (n > 0)
    for level in range(_LEVELS if n else 0):
        whole = n >> level << level
        means = samples[:whole].reshape(-1, 1 << level, channels).mean(axis=1)
        rows[level, : count[level]] = np.r_[samples[:1], means]
        age[level, : count[level]] = np.arange(count[level])
        sums[level] = samples[whole:].sum(axis=0)
    marks = {"marks": np.zeros_like(age), "pending_marks": np.zeros(_LEVELS)}
    return {"rows": rows, "count": count, "sums": sums, "samples": n, "age": age} | marks


def _blank_model(p: int, channels: int, size: int, terms: int) -> State:
    chosen = np.zeros((p, terms), int)
    chosen[:, :_OWN_LAGS] = np.arange(p)[:, None] + channels * np.arange(1, _OWN_LAGS + 1)
    return dict.fromkeys(("level", "next_row", "rows", "rows_at_last_fit"), 0) | {
        "skips_alarms": False,
        "next_output": p + 1,
        "mean": np.zeros(size),
        "recent_mean": np.zeros(size),
        "sums_of_products": np.zeros((size, size)),
        "terms": chosen.ravel(),
        "term_count": np.full(p, _OWN_LAGS),
        "coefficients": np.zeros((p, terms, _DRAWS)),
        "variance": np.zeros(p),
        "inflation": 1.0,
        "response": None,  # it is worked out from the fit
    }


def _columns(order: int, p: int, m: int) -> tuple[NDArray, NDArray]:
    """Return where each column of a fit is in a window of format 2, and its sign there.

    The columns are the regressors, by lag, and then the outputs.
    """
    place = np.r_[p : (order + 1) * (p + m), :p]
    return place, np.where((place >= p) & (place % (p + m) < p), -1.0, 1.0)


def _model(was: State, order: int, p: int, m: int) -> State:
    """Turn a fit into a model of single samples."""
    (place, sign), size = _columns(order, p, m), (order + 1) * (p + m)
    root, n = was["information_root"] * sign, size - p
    if root.shape != (n, size):
        raise ValueError("the fit is not that of the regressor")
    model = _blank_model(p, p + m, size, n) | {"rows": was["rows"], "variance": was["variance"]}
    residuals = np.diag(np.r_[np.zeros(n), was["residual_squares"]])
    model["sums_of_products"][np.ix_(place, place)] = root.T @ root + residuals
    model["mean"][place] = model["recent_mean"][place] = was["mean"] * sign
    for a, chosen in enumerate(model["terms"].reshape(p, -1)):
        dense = np.r_[np.zeros(p), was["theta"][a] * sign[:n]]
        terms = list(dict.fromkeys([*chosen[:_OWN_LAGS], *np.flatnonzero(dense)]))
        chosen[: len(terms)], model["term_count"][a] = terms, len(terms)
        model["coefficients"][a, : len(terms)] = dense[terms, None]
    return model


def _learner(old: State, demand: State, closed: bool) -> State:
    """Carry the fit in use, and the history, into the first level of format 2's estimator."""
    order, p, m = (old["regressor"][name] for name in ("order", "n_outputs", "n_inputs"))
    now, history = old["backend"]["now"], _history(old)
    progress = _scalars(now["progress"])
    was = _fit(now["learners"][progress["incumbent"]])
    model, largest = _model(was, order, p, m), np.zeros(p + m)
    np.maximum.at(largest, _columns(order, p, m)[0] % (p + m), was["largest"])
    samples = np.c_[history["y"] - history["y_center"], history["v"][1:] - history["v_center"]]
    samples = samples[: order * old["started"]] / old["settings"]["scale"]
    past = _past(samples, _ROWS + order)
    # In closed loop it is controlled by as it stands, until there is news.
    model |= {"next_row": past["count"][0], "rows_at_last_fit": was["rows"] * closed}
    size = len(model["mean"])
    contest = ("in_use", "challenge", "first_newer_row", "lead", "last_level_tried")
    return dict.fromkeys((*contest, "rows_at_last_try", "lowest_level"), 0) | {
        "theta": now["theta"].T,
        "first_valid_rows": np.zeros(_LEVELS),
        "last_sample": samples[-1] if len(samples) else np.zeros(p + m),
        "relearned": progress["swaps"],
        "asked": np.maximum(demand["farthest_goal"], demand["scale"]),
        "proven": demand["arrived"],
        "largest": largest,
        "least_variance": np.zeros(p + m),
        "past": past,
        "errors": {"usual_variance": np.zeros(p), "surprise": 1.0, "alarmed_rows": 0},
        "models": [model, _blank_model(p, p + m, size, size - p)],
    }


def _tuner(old: State, cost: State, half: NDArray, relearned: int) -> State:
    outputs, progress, m = old["outputs"], _scalars(old["progress"]), len(half)
    phase = 0 if not progress["closed"] else 1 if progress["amplitude"] > 0 else 2
    zeros = np.zeros(len(outputs["scale"]))
    return {
        "demand": {
            "goal": outputs["reference"],
            "farthest_goal": outputs["span"],
            "farthest_output": outputs["farthest"],
            "open_loop_motion": outputs["motion"],
            "scale": outputs["scale"],
            "arrived": phase == 2,
        },
        "pricing": {
            "Q": zeros + cost["Q"] if old["owns_cost"] else zeros,
            "R": half**-2,
            "chosen_by_auto": old["owns_cost"],
        },
        "trust": {"tested": half * (phase > 0), "squares_in_stage": np.zeros(m)}
        | dict.fromkeys(("samples_in_stage", "stage_length", "first_wait"), 0),
        "prober": dict.fromkeys(("sign", "part", "length", "last_step", "next_step"), np.zeros(m))
        | {"blind_amplitude": _FIRST_PROBE}
        | {"output_has_moved": phase > 0, "time": progress["samples"]},
        "phases": {
            "phase": phase,
            "samples": progress["probed"],
            "relearned": relearned,
        },
        "last_large_change": outputs["reference"],
        "trim": zeros,
        "checked": 0,
    }


def _as_auto(new: State, old: State) -> None:
    """Replace the parts of a migrated checkpoint that are different for `PCAC.auto`."""
    identifier, given, settings = old["identifier"], old["tuner"]["settings"], new["settings"]
    p, terms = identifier["regressor"]["n_outputs"], len(identifier["history"]) - 1
    rows, horizon = _ROWS + identifier["regressor"]["order"], old["mpc"]["horizon"]
    capacity = {"levels": _LEVELS, "rows": rows, "terms": terms, "horizon": horizon}
    settings["identifier"] |= {"backend": "multirate", "capacity": capacity}
    settings["mpc"] |= {"work_limit": max(5.5e6, 2.5 * (horizon * len(old["u"])) ** 3)}
    settings["auto"] = {
        "seed": given["seed"],
        "settling_time": 150 * given["pace"] if given["pace"] > 1 else None,
        "aggressiveness": given["aggressiveness"],
        "importance": 1.0,
        "u_target": None,
    }
    half, relearned = (
        identifier["settings"]["scale"][p:],
        identifier["backend"]["now"]["progress"]["swaps"][0],
    )
    tuner = new["auto"] = _tuner(old["tuner"], old["mpc"]["cost"], half, relearned)
    new["estimate"] = _learner(identifier, tuner["demand"], tuner["phases"]["phase"] > 0)


def from_format_1(old: State) -> State:
    """Format 1 held the kernels' records field by field."""
    identifier, probe, tuner = old["identifier"], old["excitation"], old["tuner"]
    backend, limits, size = identifier["backend"], old["mpc"]["limits"], len(identifier["history"])
    kind = {"backend": backend["kind"], "forgetting": backend["now"].get("forgetting")}
    means = old["means"]
    new = {
        FIRST_FORMAT: 1,
        "settings": {
            "identifier": {"regressor": identifier["regressor"]} | kind | identifier["settings"],
            "mpc": old["mpc"],
            "probe": probe["probe"],
            "integral_gain": old["integral_gain"],
            "u0": old["u0"],
            "sensors": {},
            "auto": None,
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
        "auto": None,
    }
    if tuner is not None:
        _as_auto(new, old)
    return new


def _tuner_of_3(old: State, half: NDArray) -> State:
    """Add what the margin needs. The observer itself is worked out from the rows."""
    demand, prober, trust = old["demand"], old["prober"], old["trust"]
    return old | {
        "prober": prober
        | {"first_motion": max(prober["time"], 1) * prober["output_has_moved"]}
        | {"record": demand["farthest_output"]},
        "trust": trust | {"tested": np.maximum(trust["tested"], _TESTED_BY_IT * half)},
        "recheck": {},
        "feedback": None,
        "ramps": None,
    }


def from_format_2(old: State) -> State:
    """Format 2 had no observer, and no verdicts on rows."""
    new = {FIRST_FORMAT: 2} | old | {"settings": old["settings"] | {"smoothing": 0.0}}
    if old.get("input") is not None:
        new["rounding"] = [{"carry": carry} for carry in old["input"]["rounding_error"]]
    if old["auto"] is not None:
        p, m = len(old["auto"]["trim"]), len(old["u"])
        new["auto"] = _tuner_of_3(old["auto"], old["settings"]["identifier"]["scale"][p : p + m])
        new["estimate"] = old["estimate"] | {"manual_rows": 0}
    return new


def _learner_of_4(old: State, trusted: bool) -> State:
    """Take the model as freshly learnt and, if they are `trusted`, the rows as experiments."""
    past, rows = old["past"], max(old.get("excited_rows", 0), 0)
    experiment = {"rows_left": rows, "size": _COMMAND if rows else 0.0}
    models = [
        model
        | {
            "terms_in_draws": model["term_count"],
            "rows_seen": model["rows"],
            "experiment": experiment,
        }
        for model in old["models"]
    ]
    moves = {"moves": np.full(np.shape(past["marks"]), _PROBE * trusted)}
    added = {"watching": old["manual_rows"] > 0, "drift": None, "law": None}
    return old | added | {"past": past | moves, "models": models}


def from_format_3(old: State) -> State:
    """Format 3 did not tell experiments from answers, and had no readiness."""
    new = {FIRST_FORMAT: 3} | old
    if old.get("input") is not None:
        new["input"] = old["input"] | {"episode_start": old["input"]["resting_at"]}
    if old.get("watchdog") is not None:
        new["watchdog"] = old["watchdog"] | {"plan_off_target": True}
    if (auto := old["auto"]) is not None:
        pulled = old["settings"]["auto"]["u_target"] is not None
        watched = old["steps"] * (
            old["estimate"]["manual_rows"] > 0 and not auto["phases"]["phase"]
        )
        watch = {"samples_agreed": 0}
        watch |= {"samples_watched": watched, "samples_own": old["steps"] - watched}
        pricing = auto["pricing"] | {"R_u": _PULL * pulled * np.asarray(auto["pricing"]["R"])}
        new["auto"] = auto | {"watch": watch, "pricing": pricing, "readiness": None}
        new["estimate"] = _learner_of_4(old["estimate"], not old["estimate"]["manual_rows"])
    return new


def from_format_4(old: State) -> State:
    """Format 4 had no budget for tests and no bias, whose entries start afresh."""
    return {FIRST_FORMAT: 4} | old


MIGRATIONS = {1: from_format_1, 2: from_format_2, 3: from_format_3, 4: from_format_4}
