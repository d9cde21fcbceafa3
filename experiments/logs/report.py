"""The figures that describe a chosen model."""

from typing import Any

import numpy as np

import pcac

from ..common.types import Array
from ..reporting.operating_points import profile
from . import diagnosis, dynamics, pid_advice
from .band import modes_in_band
from .candidate import Choice
from .log import Log
from .nonlinear import Scheduled
from .validation import fit_percent, longest_run, one_step_errors, rms, simulate

_MANY_SAMPLES, _ENOUGH_SAMPLES = 100, 20  # in a response
_CHUNK, _MOST_PROFILED, _LONGEST_LEAD = 4096, 20_000, 500  # rows


def _held_out(log: Log, choice: Choice, errors: Array) -> dict[str, Array]:
    rows = longest_run(log, choice.reach, choice.split, len(log.y))
    rows = rows or slice(choice.split, choice.split + 1)
    return {
        "row": np.arange(rows.start, rows.stop) + 1,
        "u": log.u[rows],
        "y": log.y[rows],
        "one_step": log.y[rows] - errors[rows],
        "simulated": simulate(log, choice.trained, rows, choice.is_simulator),
    }


def assess(
    log: Log, choice: Choice, nonlinear: bool
) -> tuple[dict[str, Any], dict[str, Array], dict[str, Array]]:
    """Return the report, the held-out rows, and the correlations of the errors."""
    model, dt, split = choice.model, log.dt or 1.0, choice.split
    unseen, errors = one_step_errors(log, choice.trained), one_step_errors(log, model)
    held_out, checks = _held_out(log, choice, unseen), diagnosis.correlations(log, choice.errors)
    responses = dynamics.step_responses(model, len(log.y))
    weights = np.nanstd(log.u, axis=0) / (np.nanstd(log.y, axis=0)[:, None] + 1e-100)
    modes = [
        dynamics.describe_pole(z, dt)
        for z in (
            modes_in_band(choice, weights)
            if choice.band
            else dynamics.dominant_poles(model, responses, weights)
        )
    ]
    slopes = dynamics.final_slopes(model, len(log.y))
    settles = bool(np.isnan(slopes).all() and np.abs(dynamics.poles(model)).max(initial=0) < 1)
    dead_time = choice.dead_time
    dead_time = dynamics.dead_times(model, responses, settles) if dead_time is None else dead_time
    if not np.isnan(slopes).all():
        modes = [mode for mode in modes if abs(mode["time_constant"]) < len(log.y) * dt / 2]
    notes, samples = log.notes + choice.notes, max(model.order, len(responses) / 5)
    if choice.is_simulator and samples > _MANY_SAMPLES:
        notes.append(
            f"a response spans {samples:.0f} samples; for control by hand, sample "
            f"{samples / _ENOUGH_SAMPLES:.0f} times more slowly (--dt)"
        )
    fit, telling = diagnosis.fits_of(log, held_out, held_out["simulated"])
    rows = slice(held_out["row"][0] - 1, held_out["row"][-1])
    final = simulate(log, model, rows, choice.is_simulator)
    if (fit < diagnosis.POOR_FIT).any() and (telling >= diagnosis.POOR_FIT).all():
        notes.append("the held-out rows hardly move, so their fits say little")
    judged = held_out
    if choice.drift:  # which no simulation can foretell
        drift = np.nan_to_num(log.y[rows] - choice.errors[rows] - final)
        judged = held_out | {"y": held_out["y"] - drift}
    unfit = diagnosis.disqualifications(log, choice, judged, final)
    errors_of_gain = diagnosis.gain_errors(log, choice)
    untested = np.zeros((len(slopes), 1), bool)
    if choice.band:
        low, high = np.divide(choice.band, dt)
        notes.append(
            f"the model holds only from {low:.3g} to {high:.3g} cycles per "
            f"{'unit of time' if log.dt else 'sample'}, where the inputs have their power"
        )
        untested[:, 0] = (low > 0) & (errors_of_gain > diagnosis.UNCERTAIN)
    faults = [
        *diagnosis.of_data(log, choice),
        *diagnosis.of_simulations(log, judged, final, choice.order_given),
        *diagnosis.of_poles(log, choice),
        *diagnosis.of_errors(log, choice.errors, checks, choice.feedback),
        *([] if nonlinear else diagnosis.varying_gain(log, choice)),
    ]
    report: dict[str, Any] = {
        "order": model.order,
        "method": "output error" if choice.is_simulator else "least squares",
        "F": model.F,
        "G": model.G,
        "offset": model.offset,
        "residual_rms": rms(errors),
        "one_step_fit": fit_percent(unseen[split:], log.y[split:]),
        "simulation_fit": fit,
        "gain": np.where(np.isnan(slopes) & ~untested, model.dc_gain(), np.nan),
        "gain_deviation": np.where(np.isnan(slopes) & ~untested, choice.gain_deviation, np.nan),
        "rate": slopes / dt,
        "dead_time": np.where(untested, np.nan, dt * np.round(dead_time, 1)),
        "modes": modes,
        "inputs": log.input_labels,
        "outputs": log.output_labels,
        "dt": log.dt,
        "seconds": log.dt and log.unit and float(f"{log.dt * log.unit:.10g}"),
        "rows": len(log.y),
        "rows_used": np.sum(~np.isnan(choice.errors).any(axis=1)),
        "gaps": np.sum((log.history < 0) | (log.jumps > 0)),
        "notes": notes,
        "warnings": faults + diagnosis.of_gains(log, choice),
        "unfit": unfit,
        "band": choice.band and np.divide(choice.band, dt),
        "pid": None,
    }
    if not (faults or unfit or nonlinear or untested.any()):
        step = report["seconds"] or dt
        report["pid"] = pid_advice.advise(model, choice.rivals, errors_of_gain.max(), step)
    return report, held_out, checks


def _scheduled_errors(log: Log, model: pcac.ScheduledModel) -> Array:
    """Return the errors in predicting each row; NaN where its history has a gap."""
    n, errors = model.order, np.full(log.y.shape, np.nan)
    for start in range(n, len(errors), _CHUNK):
        u, y = (np.nan_to_num(x[start - n : start + _CHUNK]) for x in (log.u, log.y))
        errors[start : start + _CHUNK] = y[n:] - model.regressor.rows(u, y) @ model.theta
    errors[log.history < n] = np.nan
    return errors


def _simulated(log: Log, model: pcac.ScheduledModel, first: int, end: int) -> Array:
    past = log.y[:first][-model.order :], log.u[:first][-model.order :]
    return model.simulate(log.u[first:end], *past)


def assess_scheduled(
    log: Log, found: Scheduled, choice: Choice, linear: dict[str, Any], held_out: dict[str, Array]
) -> tuple[dict[str, Any], dict[str, Array]]:
    """Turn the linear model's report and held-out rows into those of a scheduled one."""
    model, n, split = found.model, found.model.order, choice.split
    start, end = held_out["row"][0] - 1, held_out["row"][-1]
    response = len(dynamics.step_responses(choice.model, len(log.y)))
    # An early start lets the noise in the first outputs die away.
    first = start - min(log.history[start] - n, response, _LONGEST_LEAD)
    simulated, final = (
        np.r_[log.y[start:first], _simulated(log, one, first, end)[max(start - first, 0) :]]
        for one in (found.trained, model)
    )
    unseen, errors = _scheduled_errors(log, found.trained), np.full(log.y.shape, np.nan)
    if (rows := longest_run(log, n, 0, len(log.y))) is not None:
        errors[rows] = log.y[rows] - _simulated(log, model, rows.start, rows.stop)
    checks = diagnosis.correlations(log, errors.clip(-1e100, 1e100))
    one_step = held_out["y"] - unseen[start:end]
    held_out = held_out | {
        "simulated": simulated,
        "one_step": one_step,
        "linear": held_out["simulated"],
    }
    fit = diagnosis.fits_of(log, held_out, simulated)[0]
    every = slice(None, None, len(log.y) // _MOST_PROFILED + 1)
    varying = profile(model, log.y[every], log.u[every], log.u[every, :0], response // 5 + 5)
    warnings = [
        *diagnosis.of_data(log, choice),
        *diagnosis.of_simulations(log, held_out, final, choice.order_given),
        *diagnosis.of_errors(log, errors, checks, choice.feedback),
    ]
    if not (fit > linear["simulation_fit"]).any():
        warnings.append(
            "on the held-out rows it is no better than a linear model; leave out --nonlinear, or "
            "log over a wider range"
        )
    signals = [name for name in "yu" if getattr(model.schedule, name) is not None]
    varies = " and ".join({"y": "outputs", "u": "inputs"}[name] for name in signals)
    report = linear | {
        "order": n,
        "method": f"output error, varying with the {varies}",
        "residual_rms": rms(_scheduled_errors(log, model)),
        "one_step_fit": fit_percent(unseen[split:], log.y[split:]),
        "simulation_fit": fit,
        "nonlinear": varying | {"linear_simulation_fit": linear["simulation_fit"]},
        "warnings": warnings,
        "unfit": diagnosis.disqualifications(log, choice, held_out, final),
    }
    return report, held_out
