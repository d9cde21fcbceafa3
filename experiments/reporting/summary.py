"""The figures of merit of a run."""

import math
from collections import Counter
from typing import Any

import numpy as np

from ..common.output import plain
from ..common.text import printable
from ..common.types import Array
from ..looping.loop import Recording
from ..looping.realtime import spread_us
from .heading import heading_rows

# What a run and its baseline are called.
BASELINES = {
    "open-loop": ("with control", "without control"),
    "frozen": ("learning", "with learning frozen"),
    "fallback": ("with pcac", "with the fallback alone"),
}


def _rms(errors: Array) -> float:
    finite = errors[np.isfinite(errors)]
    return float(np.sqrt(np.mean(finite**2))) if finite.size else math.nan


def _counts(texts: Array) -> Counter[str]:
    """Count texts that mostly repeat the one before."""
    starts, found = np.flatnonzero(np.r_[len(texts) > 0, texts[1:] != texts[:-1]]), Counter[str]()
    for text, count in zip(
        texts[starts].tolist(), np.diff(starts, append=len(texts)).tolist(), strict=True
    ):
        found[text] += count
    return found


def tracking_errors(y: Array, r: Array, description: dict[str, Any]) -> Array:
    """Return the errors of the outputs with set points, the short way round if they wrap."""
    errors, period = (
        y @ description["tracked"].T - r,
        description.get("period", np.zeros(r.shape[1])),
    )
    errors = errors - period * np.round(errors / np.where(period > 0, period, np.inf))
    return np.delete(errors, description.get("limits_only", []), axis=1)


def _of_pcac(series: dict[str, Array], description: dict[str, Any]) -> dict[str, Any]:
    """Return the figures that another controller has not."""
    statuses, samples, steps = (
        _counts(series["status"]),
        _counts(series["sample"]),
        len(series["u"]),
    )
    warned: Counter[str] = Counter()
    for text, count in _counts(series["warning"]).items():
        warned.update(dict.fromkeys(text.split(), count))
    acts = description.get("safeguards")  # a journal has none
    found = {
        "solver_failures": steps - statuses["optimal"] - statuses["approximate"],
        "statuses": dict(statuses),
        "dropped_samples": samples["dropped"],
        "outliers": samples["outlier"],
        "rate_conflicts": series["rate_conflict"].sum(),
        "covariance_restarts": (acts or {}).get(
            "covariance_restarts", series["restarts"].max(initial=0)
        ),
        "safeguards": acts,
        "warnings": str(series["warning"][-1]).split() if steps else [],
        "steps_warned": dict(warned),
        "margins": description.get("margins"),
    }
    if "no_margins" in description:
        found["no_margins"] = description["no_margins"]
    if "heading" in description:
        labels = {"u": description["input_labels"], "y": description["output_labels"]}
        found["heading"] = description["heading"] | {"labels": labels}
    if "in_charge" in series:
        ours = series["in_charge"]
        found["share_in_charge"] = ours.mean() if steps else 0.0
        found["transfers"] = [
            {"step": k, "in_charge": ours[k], "reason": str(series["reason"][k])}
            for k in np.flatnonzero(np.diff(ours, prepend=False))
        ]
    if len(series.get("parameter_error", ())):
        found["parameter_error"] = series["parameter_error"][-1]
    return found


def summarize(
    recording: Recording, description: dict[str, Any], goal: dict[str, float] | None
) -> dict[str, Any]:
    """Return the content of ``summary.json``. Errors and travel are over the second half."""
    series = recording.series
    u, r, steps = series["u"], series["r"], len(series["u"])
    with np.errstate(all="ignore"):
        errors = tracking_errors(series["y"], r, description)
        rms, baseline = _rms(errors[steps // 2 :]), math.nan
        if len(series.get("baseline", ())) == steps > 0:
            baseline = _rms(tracking_errors(series["baseline"], r, description)[steps // 2 :])
        attenuation = 20 * np.log10(np.float64(baseline) / rms)
    at_limit = ((u <= series["u_min"]) | (u >= series["u_max"])).any(axis=1)
    summary = {
        "name": description["name"],
        "seed": description.get("seed"),
        "outcome": recording.outcome,
        "message": recording.message,
        "steps": steps,
        "rms": rms,
        "final_rms": _rms(errors[steps * 9 // 10 :]),
        "travel": np.abs(np.diff(u[steps // 2 :], axis=0)).sum(axis=0),
        "baseline": description.get("baseline"),
        "baseline_rms": baseline,
        "attenuation_db": attenuation,
        "share_at_limit": at_limit.mean() if steps else math.nan,
        "step_time_us": spread_us(series["step_time"]),
        **(_of_pcac(series, description) if "status" in series else {}),
        "realtime": recording.realtime,
        "goal": goal,
    }
    if goal:
        high_enough = "attenuation_db" not in goal or attenuation >= goal["attenuation_db"]
        low_enough = "final_rms" not in goal or summary["final_rms"] <= goal["final_rms"]
        summary["goal_met"] = recording.outcome == "completed" and high_enough and low_enough
    return plain(summary)


def describe_margins(margins: dict[str, Any]) -> str:
    """Return a summary's margins, in which None stands for infinity, as one line."""
    if margins["peak_sensitivity"] is None:
        return "none: the loop is unstable on its own model"
    values = (*margins["gain"], margins["phase"], margins["delay"])
    low, high, phase, delay = (math.inf if value is None else value for value in values)
    return (
        f"peak sensitivity {margins['peak_sensitivity']:.2f}, gain x {low:.2g} to {high:.3g}, "
        f"phase {phase:.0f} degrees, delay {delay:.3g} samples"
    )


def describe(summary: dict[str, Any]) -> str:
    """Return a summary as a few lines of text."""

    def number(value: float | None, form: str = ".3g") -> str:
        return "-" if value is None else format(value, form)

    def times(spread: dict[str, float]) -> str:
        return " / ".join(number(v, ".0f") for v in spread.values()) + " us (median / p99 / max)"

    rows = {"RMS error, second half": number(summary["rms"])}
    if summary["baseline_rms"] is not None:
        rows[f"  {BASELINES[summary['baseline'] or 'open-loop'][1]}"] = number(
            summary["baseline_rms"]
        )
        rows["  attenuation"] = number(summary["attenuation_db"], ".1f") + " dB"
    rows["RMS error, last tenth"] = number(summary["final_rms"])
    if "travel" in summary:
        rows["input travel, second half"] = ", ".join(map(number, summary["travel"]))
    if summary.get("margins"):
        rows["margins at the end"] = describe_margins(summary["margins"])
        if (disk := summary["margins"].get("disk")) and disk[1]:
            rows["  each gain on its own"] = f"x {disk[0]:.2g} to {disk[1]:.3g}"
    if "no_margins" in summary:
        rows["margins at the end"] = f"none: {summary['no_margins']}"
    if "heading" in summary and (lines := heading_rows(summary["heading"])):
        rows["heading at the end"] = lines[0]
        rows |= {" " * k: line for k, line in enumerate(lines[1:])}
    if "transfers" in summary:
        back = Counter(one["reason"] for one in summary["transfers"] if not one["in_charge"])
        rows["pcac in charge"] = number(summary["share_in_charge"], ".1%") + " of the steps"
        rows["handed back"] = ", ".join(f"{n} for {why}" for why, n in back.items()) or "never"
    rows["steps at a limit"] = number(summary["share_at_limit"], ".1%")
    rows["step time"] = times(summary["step_time_us"])
    if "solver_failures" in summary:
        rows["solver failures"] = str(summary["solver_failures"])
    if "parameter_error" in summary:
        rows["final parameter error"] = number(summary["parameter_error"])
    if "approximate" in summary.get("statuses", ()):
        rows["approximate solves"] = str(summary["statuses"]["approximate"])
    keys = ("dropped_samples", "outliers", "rate_conflicts", "covariance_restarts")
    for key, count in (
        {k: summary.get(k) for k in keys} | (summary.get("safeguards") or {})
    ).items():
        if count:
            rows[key.replace("_", " ")] = str(count)
    if summary.get("warnings"):
        rows["warnings at the end"] = ", ".join(summary["warnings"])
    for name, count in summary.get("steps_warned", {}).items():
        rows[f"steps with {name}"] = str(count)
    if summary["realtime"]:
        rows["overruns"] = str(summary["realtime"]["overruns"])
        rows["jitter"] = times(summary["realtime"]["jitter_us"])
    if summary["goal"]:
        wanted = ", ".join(f"{key} {value:g}" for key, value in summary["goal"].items())
        rows["goal"] = f"{'met' if summary['goal_met'] else 'missed'} ({wanted})"
    title = f"{summary['name']}: {summary['steps']} steps, {summary['outcome']}"
    title += f" ({summary['message']})" if summary["message"] else ""
    lines = [title, *(f"  {name.rstrip():26}{value}" for name, value in rows.items())]
    return "\n".join(map(printable, lines))
