"""Choosing a `pcac.ScheduledModel` of a log: its start, its signals and how smooth it is."""

from dataclasses import dataclass, replace

import numpy as np

import pcac

from ..common.types import Array
from .least_squares import Regression
from .log import Log
from .simulation_error import Fit, Run, refine, roughness

_NODES = 8
_SHARES = 10.0 ** -np.arange(2, 9)  # the penalties that are tried, in turn
_ROWS_TO_CHOOSE, _MOST_ROWS, _MOST_CELLS = 4_000, 30_000, 2e7
_MOST_RUNS, _MOST_UNKNOWNS = 8, 1_000
_STEPS = 8
_AS_GOOD = 1.02  # a simpler model is preferred if its held-out error is within this factor
_LOW_ORDERS = (2, 3, 4)  # of the least-squares starts


@dataclass(frozen=True)
class Scheduled:
    """A model of all rows, and one like it that has not seen the held-out ones."""

    model: pcac.ScheduledModel
    trained: pcac.ScheduledModel


@dataclass(frozen=True)
class _Candidate:
    fit: Fit
    penalty: Array
    error: float  # on the held-out rows


class _Scaled:
    """A log whose signals have zero mean and unit spread."""

    def __init__(self, log: Log) -> None:
        data, self.p = np.c_[log.y, log.u], log.y.shape[1]
        self.center, spread = np.nanmean(data, axis=0), np.nanstd(data, axis=0)
        self.moves = spread > 1e-12 * np.abs(self.center)
        self.scale = np.where(self.moves, spread, 1.0)
        y, u = np.split((data - self.center) / self.scale, [self.p], axis=1)
        self.log = replace(log, u=u, y=y)

    def runs(self, layout: pcac.Regressor, first: int, end: int, most: int) -> list[Run]:
        """Return the longest stretches without a gap, with at most `most` rows in all."""
        log, n, most = self.log, layout.order, min(most, int(_MOST_CELLS / layout.size))
        edges = np.flatnonzero(np.diff(np.r_[False, log.history[first:end] >= n, False])) + first
        found = []
        for start, stop in sorted(edges.reshape(-1, 2), key=lambda e: e[0] - e[1])[:_MOST_RUNS]:
            if (count := min(stop - start, most)) > 2 * n:
                found.append(
                    Run(log.u[start - n : start + count], log.y[start - n : start + count])
                )
                most -= count
        return found

    def schedule(self, signals: str, scaled: bool) -> pcac.Schedule:
        """Return the schedule that covers the log's range of "y", "u" or both."""
        data = np.c_[self.log.y, self.log.u]
        ranges = np.c_[np.nanmin(data, axis=0), np.nanmax(data, axis=0)]
        ranges = ranges if scaled else self.center[:, None] + self.scale[:, None] * ranges
        y, u = np.split(np.where(self.moves[:, None], ranges, np.nan), [self.p])
        return pcac.Schedule(
            y if "y" in signals else None, u if "u" in signals else None, nodes=_NODES
        )

    def linear(self, model: pcac.ARMAModel) -> pcac.ARMAModel:
        """Return a model of the scaled signals."""
        (y, u), (y0, u0) = np.split(self.scale, [self.p]), np.split(self.center, [self.p])
        offset = model.offset + model.G.sum(axis=0) @ u0 - model.F.sum(axis=0) @ y0 - y0
        return pcac.ARMAModel(model.F * y / y[:, None], model.G * u / y[:, None], offset / y)

    def restored(self, fit: Fit) -> pcac.ScheduledModel:
        """Return a fit's model in the log's units."""
        layout, p, size = fit.layout, self.p, fit.layout.linear.size
        signals = "".join(k for k in "yu" if getattr(layout.schedule, k) is not None)
        scale = layout.spread(self.scale[:p], self.scale[p:], 1.0)[layout.sources]
        theta = fit.theta * self.scale[:p] / scale[:, None]
        center = layout.spread(-self.center[:p], self.center[p:], 0.0)
        for first in np.flatnonzero(layout.sources == 0):
            theta[first + size - 1] -= center @ theta[first : first + size]
        theta[size - 1] += self.center[:p]
        return pcac.ScheduledModel(replace(layout, schedule=self.schedule(signals, False)), theta)


def _first_fit(data: _Scaled, start: pcac.ARMAModel, signals: str) -> Fit:
    """Return a linear model with flat curves. The coefficients that it leaves at zero stay so."""
    sizes = start.n_inputs, start.n_outputs, start.order
    layout = pcac.Regressor(*sizes, bool(start.G[0].any()), True, 0, data.schedule(signals, True))
    theta, (entries, _, whole), size = layout.theta(start), layout.variables, layout.linear.size
    used = theta[:size] != 0
    used[-1] = True
    copies = np.tile(used, (1 + whole * _NODES, 1))
    return Fit(layout, theta, np.vstack([copies, used[entries[whole:]].repeat(_NODES, 0)]), [], [])


def _held_out_error(fit: Fit, runs: list[Run]) -> float:
    fixed = replace(fit, free=np.zeros_like(fit.free)).on(runs)
    return float(np.sqrt(np.mean(refine(fixed, np.zeros((0, 0)), 2).errors() ** 2)))


def _best_penalty(data: _Scaled, split: int, fit: Fit) -> _Candidate | None:
    """Loosen the curves step by step, while that helps on the held-out rows."""
    training = data.runs(fit.layout, 0, split, _ROWS_TO_CHOOSE)
    held_out = data.runs(fit.layout, split, len(data.log.y), _ROWS_TO_CHOOSE)
    if not (training and held_out) or fit.free.sum() > _MOST_UNKNOWNS:
        return None
    fit, best, misses = fit.on(training), None, 0
    penalty = roughness(fit)
    for share in _SHARES if np.isfinite(penalty).all() else ():
        fit = refine(fit, share * penalty, _STEPS)
        found = _Candidate(fit, share * penalty, _held_out_error(fit, held_out))
        if best is None or found.error * _AS_GOOD < best.error:
            best, misses = found, 0
        elif (misses := misses + 1) == 2:
            break
    return best


def _starts(data: _Scaled, linear: pcac.ARMAModel, order: int | None) -> list[pcac.ARMAModel]:
    found = [data.linear(linear)]
    for n in _LOW_ORDERS if order is None else ():
        if np.sum(data.log.history >= n) > 20 * n * len(data.scale):
            regression = Regression(data.log, n, bool(linear.G[0].any()), True)
            found.append(regression.model(regression.solve(regression.triangles[0], n)))
    return found


def fit_scheduled(log: Log, linear: pcac.ARMAModel, split: int, order: int | None) -> Scheduled:
    """Fit the rows before `split`, choose by the others, and then fit them all.

    `linear` is a model of the former. With an `order`, it is the only start.
    """
    data, tried = _Scaled(log), []
    if not data.moves[: data.p].any() or not data.moves[data.p :].any():
        raise ValueError("the inputs or the outputs never change; log a run over their range")
    for start in _starts(data, linear, order):
        for signals in ("u", "y", "yu"):
            if found := _best_penalty(data, split, _first_fit(data, start, signals)):
                tried.append(found)
    if not tried:
        raise ValueError(
            f"a nonlinear model of order {linear.order} is too large for this log, or its runs "
            "without a gap are too short; give a lower --order or a longer --dt, or fewer signals"
        )
    least = min(one.error for one in tried)
    best = min(
        (one for one in tried if one.error <= _AS_GOOD * least), key=lambda one: len(one.penalty)
    )
    trained = refine(best.fit.on(data.runs(best.fit.layout, 0, split, _MOST_ROWS)), best.penalty, 4)
    whole = trained.on(data.runs(trained.layout, 0, len(log.y), _MOST_ROWS))
    return Scheduled(data.restored(refine(whole, best.penalty, 2 * _STEPS)), data.restored(trained))
