"""Damped Gauss-Newton steps on the simulation error of a `pcac.ScheduledModel`.

A penalty keeps its curves smooth: a difference between neighbouring nodes costs a share of what the
same change in the linear coefficients would do to the whole simulation.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

import pcac

from ..common.types import Array

_CONVERGED = 5e-3  # the fall in the cost that is not worth another step
_NUDGE, _HUGE = 1e-6, 1e6  # in units of a signal's spread
_RIDGE = 1e-4  # of the penalty's diagonal, so that no direction is free


@dataclass(frozen=True)
class Run:
    """Scaled rows without a gap. The first `order` of them start its simulation."""

    u: Array
    y: Array


@dataclass(frozen=True)
class Fit:
    """A model of some runs."""

    layout: pcac.Regressor
    theta: Array
    free: Array  # which of theta's entries are fitted
    runs: list[Run]
    starts: list[Array]  # each run's first outputs, which are fitted too

    def on(self, runs: list[Run]) -> "Fit":
        """Return the same model, on other runs."""
        return replace(self, runs=runs, starts=[run.y[: self.layout.order] for run in runs])

    def simulate(self) -> list[Array]:
        """Return each run's outputs, with those that start it."""
        model, n = pcac.ScheduledModel(self.layout, self.theta), self.layout.order
        found = [
            np.vstack([start, model.simulate(run.u[n:], start, run.u[:n])])
            for run, start in zip(self.runs, self.starts, strict=True)
        ]
        return [np.nan_to_num(y, nan=_HUGE).clip(-_HUGE, _HUGE) for y in found]

    def errors(self) -> Array:
        """Return those of all runs, shape (rows, p)."""
        return np.vstack([run.y for run in self.runs]) - np.vstack(self.simulate())

    def moved(self, change: Array) -> "Fit":
        """Add to the free coefficients, and then to each run's start."""
        theta, count = self.theta.copy(), self.free.sum()
        theta[self.free] += change[:count]
        shifts = change[count:].reshape(np.shape(self.starts))
        return replace(self, theta=theta, starts=list(self.starts + shifts))


def _recursion(fit: Fit, run: Run, y: Array, rows: Array) -> Array:
    """Return the simulation's equations, linearised in its outputs, as a banded triangle."""
    layout, (count, p) = fit.layout, y.shape
    used = layout.sources[fit.theta.any(axis=1)]
    lags = int(used[used < layout.order * p].max(initial=0)) // p + 1
    band, k = np.zeros(((lags + 1) * p, count * p)), np.arange(layout.order, count)
    predicted = rows @ fit.theta
    # A nudge to every so many samples meets each equation at one lag only.
    for b, phase in np.ndindex(p, lags):
        nudged, lag = y.copy(), (k - phase - 1) % lags + 1
        nudged[phase::lags, b] += _NUDGE
        slopes = (layout.rows(run.u, nudged) @ fit.theta - predicted) / _NUDGE
        for a in range(p):
            band[lag * p + a - b, (k - lag) * p + b] = -slopes[:, a]
    return band


def _normal_equations(fit: Fit) -> tuple[Array, Array]:
    """Return J'J and J'e, where J is how the outputs change with what `Fit.moved` adds to."""
    (entries, outputs), n, p = np.nonzero(fit.free), fit.layout.order, fit.layout.n_outputs
    count = len(entries)
    size = count + n * p * len(fit.runs)
    gram, slope = np.zeros((size, size)), np.zeros(size)
    for index, (run, y) in enumerate(zip(fit.runs, fit.simulate(), strict=True)):
        rows, forcing = fit.layout.rows(run.u, y), np.zeros((count + n * p, y.size))
        forcing.reshape(-1, *y.shape)[np.arange(count), n:, outputs] = rows.T[entries]
        forcing[count:, : n * p] = np.eye(n * p)
        band = _recursion(fit, run, y, rows)
        J = linalg.lapack.dtbtrs(band, forcing.T, "L", diag="U", overwrite_b=True)[0]
        own = np.r_[:count, count + n * p * index + np.arange(n * p)]
        with np.errstate(all="ignore"):
            gram[np.ix_(own, own)] += J.T @ J
            slope[own] += J.T @ (run.y - y).ravel()
    return gram, slope


def roughness(fit: Fit) -> Array:
    """Return the penalty's matrix over the free coefficients, for each row of the runs."""
    layout, (entries, ranges, whole) = fit.layout, fit.layout.variables
    size, nodes = layout.linear.size, getattr(layout.schedule, "nodes", 0)
    linear = fit.free & (np.arange(layout.size) < size)[:, None]
    count, known = linear.sum(), np.flatnonzero(linear)
    metric = np.zeros((fit.theta[:size].size,) * 2)
    metric[np.ix_(known, known)] = _normal_equations(replace(fit, free=linear))[0][:count, :count]
    metric += _RIDGE * np.diag(np.diag(metric))
    # Each free coefficient of a curve has a linear one whose effect it varies, and a node.
    place, output = (part[count:] for part in np.nonzero(fit.free))
    place, first_shape = place - size, whole * nodes * size
    shape = place >= first_shape
    curve = np.where(shape, whole + (place - first_shape) // nodes, place // (nodes * size))
    node = np.where(shape, (place - first_shape) % nodes, place // size % nodes)
    varied = np.where(shape, entries[curve], place % size) * layout.n_outputs + output
    # An input's curve is added, so it is its slope that varies the input's coefficient.
    first, second = (np.diff(np.eye(nodes), k, axis=0) for k in (1, 2))
    pieces = np.where(shape, (nodes - 2) / np.ptp(ranges, axis=1)[curve], 1.0)
    bends = np.where(
        shape[:, None],
        (second.T @ second)[np.ix_(node, node)],
        (first.T @ first)[np.ix_(node, node)],
    )
    group = np.where(shape, -1, curve)
    penalty = metric[np.ix_(varied, varied)] * bends * np.outer(pieces, pieces)
    penalty = linalg.block_diag(np.zeros((count, count)), penalty * (group == group[:, None]))
    return penalty / sum(len(run.y) for run in fit.runs)


def refine(fit: Fit, penalty: Array, steps: int) -> Fit:
    """Lower the mean squared error plus ``x' penalty x``, where x are the free coefficients."""
    penalty, count = penalty * sum(len(run.y) for run in fit.runs), len(penalty)

    def cost(one: Fit) -> float:
        return np.sum(one.errors() ** 2) + one.theta[one.free] @ penalty @ one.theta[one.free]

    least, damping = cost(fit), 1e-9
    for _ in range(steps):
        gram, slope = _normal_equations(fit)
        gram[:count, :count] += penalty
        slope[:count] -= penalty @ fit.theta[fit.free]
        if not np.isfinite(gram).all():
            break
        size = np.sqrt(np.diag(gram)) + 1e-12
        values, vectors = np.linalg.eigh(gram / size / size[:, None])
        while damping < 1e3:
            trial = fit.moved(vectors @ (slope / size @ vectors / (abs(values) + damping)) / size)
            if (found := cost(trial)) < least:
                break
            damping *= 10
        else:
            break
        fit, least, before, damping = trial, found, least, max(damping / 30, 1e-12)
        if least > (1 - _CONVERGED) * before:
            break
    return fit
