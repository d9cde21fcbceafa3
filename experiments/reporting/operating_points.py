"""How a scheduled model's gain and response time vary with the operating point."""

from typing import Any

import numpy as np

import pcac

from ..common.figures import literal
from ..common.types import Array

_POINTS, _LONGEST = 15, 4000
_MOST_PATHS = 3  # of the inputs, and of the outputs


def _at_rest(model: pcac.ScheduledModel, y: Array, u: Array, d: Array, inputs: Array) -> Any:
    """Return the local model at the inputs that hold the outputs, within a record's range."""
    low, high = inputs.min(axis=0), inputs.max(axis=0)
    for _ in range(8):
        local = model.at(y, u, d)
        drift = local.offset + local.G.sum(0) @ u + local.H.sum(0) @ d - local.F.sum(0) @ y - y
        step = np.linalg.lstsq(local.G.sum(0) * (high - low), -drift)[0].clip(-0.2, 0.2)
        u = np.clip(u + step * (high - low), low, high)
    return model.at(y, u, d)


def _step_responses(local: pcac.ARMAModel, count: int) -> Array:
    lags = np.flatnonzero(local.F.any(axis=(1, 2)) | local.G[1:].any(axis=(1, 2))).max(initial=0)
    linear = pcac.ARMAModel(local.F[: lags + 1], local.G[: lags + 2])
    with np.errstate(all="ignore"):
        return np.stack(
            [linear.simulate(np.tile(u, (count, 1))) for u in np.eye(local.n_inputs)], 2
        )


def _along(
    model: pcac.ScheduledModel, z: Array, y: Array, u: Array, d: Array
) -> tuple[Array, list]:
    """Return even values of a signal, and the local model at each."""
    points, found = np.linspace(np.percentile(z, 2), np.percentile(z, 98), _POINTS), []
    for point in points:
        near = np.argsort(np.abs(z - point))[: len(z) // (2 * _POINTS) + 1]
        typical = [
            np.where((x == z[:, None]).all(0), point, np.median(x[near], 0)) for x in (y, u, d)
        ]
        found.append(_at_rest(model, typical[0], typical[1], typical[2], u))
    return points, found


def profile(
    model: pcac.ScheduledModel, y: Array, u: Array, d: Array, ahead: int, settle: bool = True
) -> dict[str, Any]:
    """Return the gains and the response times along the signal that matters most in a record.

    "signal" is its number in ``[y, d]``, and "at" its values. "gain" and "response_time", which is
    the samples to 63% of a step, are (points, p, m). Without `settle`, or if the plant seldom
    settles, the gain is the response after "ahead" samples; otherwise that is 0.
    """
    known = np.isfinite(np.c_[y, u, d]).all(axis=1)
    y, u, d = y[known], u[known], d[known]
    tried = [_along(model, z, y, u, d) for z in np.c_[y, d].T]
    weights = u.std(axis=0) / (y.std(axis=0)[:, None] + 1e-100)
    early = [np.array([_step_responses(m, ahead)[-1] * weights for m in ms]) for _, ms in tried]
    spread = [np.nan_to_num(np.abs(e - np.median(e, axis=0)).mean()) for e in early]
    points, models = tried[signal := int(np.argmax(spread))]
    count = min(30 * ahead, _LONGEST) if settle else ahead
    steps = np.array([_step_responses(m, count) for m in models])
    with np.errstate(all="ignore"):
        late = np.abs(steps[:, -1] - steps[:, 3 * steps.shape[1] // 4]) * weights
        settles = late.max(axis=(1, 2)) < 0.1 * np.abs(steps[:, -1] * weights).max(axis=(1, 2))
        usually = settle and settles.mean() > 0.5
        gain = steps[:, -1] if usually else steps[:, min(ahead, steps.shape[1]) - 1]
        time = np.argmax(steps / gain[:, None] >= 1 - np.exp(-1), axis=1) * 1.0
    if usually:
        gain[~settles] = time[~settles] = np.nan
    found = {"signal": signal, "at": points, "gain": gain, "response_time": time}
    return found | {"ahead": 0 if usually else ahead}


def draw_profile(
    panels: Any, found: dict[str, Any], inputs: list[str], outputs: list[str], dt: float, unit: str
) -> None:
    """Draw a `profile` on two panels."""
    gain, time = (
        np.array(found[key], float)[:, :_MOST_PATHS, :_MOST_PATHS]
        for key in ("gain", "response_time")
    )
    for a, j in np.ndindex(gain.shape[1:]):
        label = " to ".join(literal(name.partition(" (")[0]) for name in (inputs[j], outputs[a]))
        panels[0].plot(found["at"], gain[:, a, j], ".-", lw=1, label=label)
        panels[1].plot(found["at"], dt * time[:, a, j], ".-", lw=1)
    other = found["signal"] - len(outputs)
    signal = literal(outputs[found["signal"]]) if other < 0 else f"disturbance {other + 1}"
    after = f"response after {dt * found['ahead']:.3g} {unit}"
    titles = (after if found["ahead"] else "gain", "time to 63% of it")
    for axes, title, label in zip(panels, titles, ("output per input unit", unit), strict=True):
        axes.set(xlabel=signal, ylabel=label)
        axes.set_title(f"{title}, by operating point", fontsize=10)
        axes.axhline(0, color="0.6", lw=0.6)
    if gain[0].size > 1:
        panels[0].legend(fontsize=7)
