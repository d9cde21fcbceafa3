"""Was it worth it? What an operation's record shows under each controller, side by side."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import pcac
from pcac.files import PathLike

from ..common.output import markdown_table, plain
from ..common.text import printable
from ..common.types import Array
from ..looping.schedule import tracked
from ..reporting.summary import tracking_errors
from ..scenario.schema import WIRES
from .folder import LIMITS, RECORD
from .kept import CHECKPOINT, read_kept
from .record import parts

__all__ = ["Review", "review"]

# By the record's mode.
_WHO = {"automatic": "pcac", "fallback": "the fallback", "manual": "manual", "test": "under test"}
_FEWEST = 10  # stretches under each controller


@dataclass(frozen=True, eq=False, repr=False)
class Review:
    """How a plant did under each controller. Printing it gives a table and what follows from it.

    Attributes
    ----------
    figures : dict of str to dict
        For "pcac", "the fallback", "manual" and "under test", as far as each occurs: the "hours",
        the "stretches" that they are cut into, the "set_point_changes", and by label the mean
        absolute "error" with its 95% "interval", the share of time "outside" the limits, and the
        input's "travel" per hour.
    findings : list of str
        What may be concluded, or that there is too little to compare.
    """

    figures: dict[str, dict[str, Any]]
    findings: list[str]

    def __repr__(self) -> str:
        columns = list(self.figures.values())
        rows = [["hours", *(f"{one['hours']:.3g}" for one in columns)]]
        rows += [["set-point changes", *(one["set_point_changes"] for one in columns)]]
        for key, title, form in (
            ("error", "mean error", ".3g"),
            ("outside", "outside limits", ".1%"),
            ("travel", "travel per hour", ".3g"),
        ):
            for label in columns[0][key] if columns else ():
                cells = [
                    "-" if (x := one[key][label]) is None else format(x, form) for one in columns
                ]
                rows.append([f"{label}: {title}", *cells])
        return markdown_table(["", *self.figures], rows) + "\n".join(map(printable, self.findings))


def _read(path: Path, width: int) -> tuple[list[str], Array, Any]:
    """Return the header, the first `width` columns, and the whole table of the newest layout."""
    import pandas as pd

    tables = [pd.read_csv(part, on_bad_lines="skip", low_memory=False) for part in parts(path)]
    table = pd.concat([one for one in tables if list(one) == list(tables[-1])])
    numbers = table.iloc[:, :width].apply(pd.to_numeric, errors="coerce").to_numpy(float)
    if numbers.shape[1] < width:
        raise ValueError(
            f"{path} does not fit the controller beside it; give an operation's folder"
        )
    return [str(name) for name in table], numbers, table


def _outside(folder: Path, controller: pcac.PCAC, t: Array, y: Array) -> Array:
    """Return 1 where an output was outside the limits of the time, 0 where not, NaN if unread."""
    m, p = len(controller.u), y.shape[1]
    low, high = controller.mpc.limits.interval("y", p)
    if parts(folder / LIMITS) and len(rows := _read(folder / LIMITS, 1 + 2 * (m + p))[1]):
        then = rows[np.maximum(np.searchsorted(rows[:, 0], t, "right") - 1, 0), 1 + 2 * m :]
        low, high = then[:, 0::2], then[:, 1::2]
    return np.where(np.isnan(y), np.nan, (y < low) | (y > high))


def _mean(values: Array) -> Array:
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return np.where(known, values, 0).sum(axis=0) / known.sum(axis=0)


def _interval(means: Array) -> float | None:
    """Return half the 95% interval of the mean of successive stretches, if they can give one.

    A slow load makes neighbours alike, so that they count as fewer. They are joined in pairs
    again and again, to see that through the noise, and the widest interval stands.
    """
    from scipy.special import stdtrit

    widths = []
    while (count := len(means)) >= _FEWEST and (off := means - means.mean()).any():
        alike = off[1:] @ off[:-1] / (off @ off)
        alike = np.clip(alike + (1 + 3 * alike) / count, 0, 1)  # less the estimate's own bias
        free = max(count * (1 - alike) / (1 + alike) - 1, 1)
        widths.append(stdtrit(free, 0.975) * off.std() / np.sqrt(free))
        means = means[: count // 2 * 2].reshape(-1, 2).mean(axis=1)
    return float(max(widths, default=0.0)) if widths or count >= _FEWEST else None


def _known_aims(folder: Path, controller: pcac.PCAC, t: Array, modes: Array) -> Array:
    """Return for each row whether the controller in charge had the record's set points."""
    kept = (read_kept(folder) or (None, None))[1]
    if kept is None or kept.plant.split()[1:2] not in ([wire] for wire in WIRES):
        return np.ones(len(t), bool)
    ours = ["automatic", *(["fallback"] if controller.fallback != "plant" else [])]
    return np.isin(modes, ours) | (
        t >= (np.inf if kept.shared_since is None else kept.shared_since)
    )


def _findings(figures: dict[str, dict[str, Any]], length: int) -> list[str]:
    other = next((who for who in ("the fallback", "manual") if who in figures), "the fallback")
    counts = {who: figures.get(who, {}).get("stretches", 0) for who in ("pcac", other)}
    if short := [f"{count} under {who}" for who, count in counts.items() if count < _FEWEST]:
        return [
            f"There is too little to compare: it needs {_FEWEST} stretches of {length} samples "
            f"under each controller, and has {' and '.join(short)}."
        ]
    found, ours, theirs = [], figures["pcac"], figures[other]
    for label, error in ours["error"].items():
        values = error, theirs["error"][label], ours["interval"][label], theirs["interval"][label]
        if values[1] is None:
            found.append(f"The set point that {other} had for {label} is not known.")
        elif None not in values and abs(error - values[1]) > np.hypot(*values[2:]):
            word = "lower" if error < values[1] else "higher"
            found.append(f"The error of {label} was clearly {word} under pcac than under {other}.")
        else:
            found.append(f"The error of {label} shows no clear difference.")
    return [*found, "They ran at different times, so their loads and set points may have differed."]


def review(folder: PathLike) -> Review:
    """Compare the controllers in the record of an operation, as ``pcac review`` does.

    Parameters
    ----------
    folder : path
        That of `operate`, which may still be running.
    """
    folder = Path(folder)
    if not (parts(folder / RECORD) and (folder / CHECKPOINT).is_file()):
        raise ValueError(
            f"folder is {str(folder)!r}, which has no record; give that of pcac operate"
        )
    controller = pcac.PCAC.load(folder / CHECKPOINT)
    model, tuning = controller.model, controller.tuning
    m, p, rows = model.n_inputs, model.n_outputs, tracked(controller, model.n_outputs)
    edges = np.cumsum([1, m, p, model.n_disturbances, len(rows)])
    header, numbers, table = _read(folder / RECORD, edges[-1])
    (t, u, y, _, r), labels = np.hsplit(numbers, edges[:-1]), header[1 + m :][:p]
    t, modes = t[:, 0], table.iloc[:, edges[-1]].to_numpy()
    period = rows @ np.broadcast_to(0 if (each := controller.sensors.period) is None else each, p)
    errors = np.abs(tracking_errors(y, r, {"tracked": rows, "period": period}))
    aims = [
        labels[row.argmax()] if row.sum() == row.max() == 1 else f"r{k + 1}"
        for k, row in enumerate(rows)
    ]
    outside, dt = _outside(folder, controller, t, y), np.nanmedian(np.diff(t)) if len(t) > 1 else 1
    moves = np.abs(np.diff(u, axis=0, prepend=np.nan))
    moves[np.diff(t, prepend=np.nan) > 2.5 * dt] = np.nan  # pcac was not running
    changes = (np.diff(r, axis=0, prepend=r[:1]) != 0).any(axis=1)
    # The controller in charge decides on a new set point at once, and may hand it back.
    modes = np.where(changes, np.r_[modes[1:], modes[-1:]], modes)
    errors[~_known_aims(folder, controller, t, modes)] = np.nan
    length, figures = 2 * (tuning.horizon if tuning else controller.mpc.horizon), {}
    for mode, who in _WHO.items():
        if count := int((under := modes == mode).sum()):
            whole = errors[under][: count // length * length].reshape(-1, length, len(rows))
            means = [x[~np.isnan(x)] for x in _mean(whole.swapaxes(0, 1)).T]
            intervals = [_interval(x) for x in means]
            figures[who] = {
                "hours": count * dt / 3600,
                "stretches": count // length,
                "set_point_changes": changes[under].sum(),
                "error": dict(zip(aims, _mean(errors[under]), strict=True)),
                "interval": dict(zip(aims, intervals, strict=True)),
                "outside": dict(zip(labels, _mean(outside[under]), strict=True)),
                "travel": dict(zip(header[1:], _mean(moves[under]) * 3600 / dt, strict=False)),
            }
    return Review(figures := plain(figures), _findings(figures, length))
