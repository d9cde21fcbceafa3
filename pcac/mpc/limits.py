"""Limits on inputs, input moves and outputs."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from .._jit import Array

__all__ = ["Limits"]


@dataclass(frozen=True, eq=False)
class Limits:
    """Hard limits on inputs and soft limits on outputs.

    Each is a scalar or one value per channel, in the signal's units. None or infinity means no
    limit. To change one, assign ``dataclasses.replace(limits, u_max=...)`` to ``mpc.limits``.

    A magnitude or output limit may also be a preview of shape (stages, channels): its first row is
    for the next sample, and its last holds from there on. Assign a new one to move it on.

    Parameters
    ----------
    u_min, u_max : array_like, optional
        Hard limits on the input.
    du_min, du_max : array_like, optional
        Hard limits on the input's change per sample. They must allow it to stay where it is.
    y_min, y_max : array_like, optional
        Soft limits on all p outputs, tracked or not.
    A, b : array_like, shapes (rows, p) and (rows,), optional
        A soft polytope ``A y <= b``.
    u_step : array_like, optional
        An input takes only the values ``u_min + k u_step``; 0 for a continuous one. A step of the
        whole range makes a relay.
    A_u, b_u : array_like, shapes (rows, m) and (rows,), optional
        Hard rows ``A_u u <= b_u``, such as a shared supply. A row may also be of stepped inputs
        alone, with no negative entry: ``[1, 1] u <= 1`` keeps two relays from being on together.
    u_dwell : array_like of int, optional
        A stepped input keeps each value for at least so many samples. Any other with `u_min_on`
        stays on, and off, for that long. Only a magnitude limit that is assigned can cut it short.
    u_min_on : array_like, optional
        An input is at `u_min`, or else at least this. `u_min` itself means no such gap.
    y_rank : array_like, shape (p,), optional
        Where output limits conflict, each gives way entirely to those of a lower number, and not at
        all to those of a higher. The polytope ranks with the lowest number.
    """

    u_min: ArrayLike | None = None
    u_max: ArrayLike | None = None
    du_min: ArrayLike | None = None
    du_max: ArrayLike | None = None
    y_min: ArrayLike | None = None
    y_max: ArrayLike | None = None
    A: ArrayLike | None = None
    b: ArrayLike | None = None
    u_step: ArrayLike | None = None
    A_u: ArrayLike | None = None
    b_u: ArrayLike | None = None
    u_dwell: ArrayLike | None = None
    u_min_on: ArrayLike | None = None
    y_rank: ArrayLike | None = None

    def __post_init__(self) -> None:
        for signal in ("u", "du", "y"):
            low, high = self._side(f"{signal}_min", -1), self._side(f"{signal}_max", 1)
            given = f"{signal}_min is {checks.show(low)} and {signal}_max {checks.show(high)}"
            low, high = self.preview(
                signal, _channels(low) if _channels(low) > 1 else _channels(high)
            )
            if (low > high).any():
                raise ValueError(f"{given}, which cross; give {signal}_min <= {signal}_max")
            if signal == "du" and ((low > 0).any() or (high < 0).any()):
                raise ValueError(f"{given}, so the input can never rest; give limits around 0")
        self._check_rows("A", "b", "the polytope A y <= b")
        self._check_rows("A_u", "b_u", "the rows A_u u <= b_u")
        for name in ("u_step", "u_dwell", "u_min_on", "y_rank"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, checks.frozen(checks.finite(name, value)))
        given_sizes = (self.u_min, self.u_max, self.du_min, self.du_max, self.u_step, self.A_u)
        m = max(_channels(part) for part in (*given_sizes, self.u_dwell, self.u_min_on))
        _check_steps(self, m)
        dwells(self, m)
        hard_rows(self, m)

    def _side(self, name: str, sign: int) -> Array:
        if getattr(self, name) is None:
            return np.array(sign * math.inf)
        values, previews = checks.numbers(name, getattr(self, name)), name[0] in "uy"
        if values.ndim > 1 + previews or not values.size or not (sign * values > -math.inf).all():
            raise ValueError(
                f"{name} is {checks.show(values)}; give a number or one per channel"
                f"{', or rows of them' * previews}, with {sign * math.inf} for no limit"
            )
        object.__setattr__(self, name, checks.frozen(values))
        return values

    def _check_rows(self, left: str, right: str, what: str) -> None:
        if (getattr(self, left) is None) != (getattr(self, right) is None):
            raise ValueError(f"only one of {left} and {right} is given; give both, for {what}")
        if getattr(self, left) is not None:
            rows = np.atleast_2d(checks.finite(left, getattr(self, left)))
            limits = checks.per_channel(right, self._side(right, 1), len(rows))
            object.__setattr__(self, left, checks.frozen(rows))
            object.__setattr__(self, right, checks.frozen(limits))

    def preview(self, signal: str, channels: int, stages: int | None = None) -> tuple[Array, Array]:
        """Return the lower and upper limits of "u", "du" or "y", each of shape (stages, channels).

        By default there are as many stages as the longer of the two has.
        """
        checks.choice("signal", signal, ("u", "du", "y"))
        sides = []
        for name, default in ((f"{signal}_min", -math.inf), (f"{signal}_max", math.inf)):
            rows = np.atleast_2d(default if getattr(self, name) is None else getattr(self, name))
            checks.per_channel(name, rows[0], channels)
            sides.append(np.broadcast_to(rows, (len(rows), channels)))
        stage = np.arange(stages or max(map(len, sides)))
        return sides[0][np.minimum(stage, len(sides[0]) - 1)], sides[1][
            np.minimum(stage, len(sides[1]) - 1)
        ]

    def interval(self, signal: str, channels: int) -> tuple[Array, Array]:
        """Return the limits of "u", "du" or "y" at the next sample, each of shape (channels,)."""
        low, high = self.preview(signal, channels, 1)
        return low[0], high[0]


def _channels(values: Any) -> int:
    return np.shape(values)[-1] if np.ndim(values) else 1


def steps(limits: Limits, m: int) -> Array:
    """Return the grid's spacing for each input; 0 for none."""
    return checks.per_channel(
        "u_step", np.asarray(0.0 if limits.u_step is None else limits.u_step), m
    )


def _check_steps(limits: Limits, m: int) -> None:
    step, (low, high), (down, up) = (
        steps(limits, m),
        limits.preview("u", m),
        limits.interval("du", m),
    )
    coupled = np.zeros(m, bool)
    for row in () if limits.A_u is None else np.asarray(limits.A_u):
        if row.shape == (m,) and ((row < 0).any() or not step[row != 0].all()):
            coupled |= row != 0
    for wrong, fix in (
        (step < 0, "give at least 0"),
        (~np.isfinite(low[0]), "give a finite u_min too, since the steps start there"),
        ((low != low[0]).any(axis=0), "the steps start at u_min, so it cannot be a preview"),
        (step > high.max(axis=0) - low[0], "that is more than the input's range; give less"),
        ((step > up) | (step > -down), "the rate limits allow no such move; widen them"),
        (
            coupled,
            "rounding could break A_u u <= b_u; give stepped inputs positive rows of their own",
        ),
    ):
        if (wrong & (step != 0)).any():
            raise ValueError(f"u_step is {checks.show(step)}; {fix}")


def least_on(limits: Limits, m: int) -> Array:
    """Return each input's least value above `u_min`, on its grid; minus infinity if it has none."""
    if limits.u_min_on is None:
        return np.full(m, -math.inf)
    given, step = checks.per_channel("u_min_on", np.asarray(limits.u_min_on), m), steps(limits, m)
    (low, high), (down, up) = limits.preview("u", m), limits.interval("du", m)
    used, least = given > low[0], given.copy()
    for j in np.flatnonzero(used & (step > 0)):
        least[j] = low[0, j] + step[j] * math.ceil((given[j] - low[0, j]) / step[j] - 1e-9)
    coupled = np.zeros(m, bool) if limits.A_u is None else np.any(limits.A_u, axis=0)
    gap = least - low[0]
    for wrong, fix in (
        (given < low[0], "that is below u_min; give u_min for an input without a gap"),
        (used & ~np.isfinite(low[0]), "give a finite u_min too, which is the input when it is off"),
        (used & (low != low[0]).any(axis=0), "u_min is then 'off', so it cannot be a preview"),
        (used & (least > high.max(axis=0)), "no such input is within u_max; give less"),
        (used & ((gap > up) | (gap > -down)), "the rate limits allow no such switch; widen them"),
        (used & coupled, "switching could break A_u u <= b_u; leave it out of those rows"),
    ):
        if wrong.any():
            raise ValueError(f"u_min_on is {checks.show(limits.u_min_on)}; {fix}")
    return np.where(used, least, -math.inf)


def dwells(limits: Limits, m: int) -> Array:
    """Return the samples for which each input keeps a value; 0 if it is free to change."""
    switched = (steps(limits, m) > 0) | np.isfinite(least_on(limits, m))
    given = np.asarray(0 if limits.u_dwell is None else limits.u_dwell)
    dwell = checks.per_channel("u_dwell", given, m)
    useless = (dwell > 1) & ~(switched.any() if given.size == 1 else switched)
    for wrong, fix in (
        ((dwell < 0) | (dwell > 1e9) | (dwell % 1 != 0), "give whole samples, from 0 to 1e9"),
        (useless, "a continuous input has no values to keep; give u_step or u_min_on too"),
    ):
        if wrong.any():
            raise ValueError(f"u_dwell is {checks.show(given)}; {fix}")
    return (dwell * switched).astype(np.int64)


def hard_rows(limits: Limits, m: int) -> tuple[Array, Array, Array]:
    """Return A_u and b_u, and an input that meets them and every stage's magnitude limits."""
    if limits.A_u is None:
        return np.zeros((0, m)), np.zeros(0), np.zeros(m)
    A, b, (low, high) = np.asarray(limits.A_u), np.asarray(limits.b_u), limits.preview("u", m)
    if A.shape != (len(b), m):
        raise ValueError(f"A_u has shape {A.shape}; give ({len(b)}, {m}), a column per input")
    kept = np.isfinite(b) & (A.any(axis=1) | (b < 0))
    inside = _deepest_point(A[kept], b[kept], low.max(axis=0), high.min(axis=0))
    if inside is None:
        raise ValueError(
            f"A_u is {checks.show(A)} and b_u {checks.show(b)}, which leaves no input within the "
            "magnitude limits; loosen them"
        )
    return A[kept], b[kept], inside


def _deepest_point(A: Array, b: Array, low: Array, high: Array) -> Array | None:
    """Return the centre of the largest box, in units of the ranges, that the limits hold."""
    from scipy.optimize import linprog

    unit, m = np.where(np.isfinite(high - low) & (high > low), high - low, 1.0), len(low)
    rows, sides = np.vstack([A, np.eye(m), -np.eye(m)]) * unit, np.r_[b, high, -low]
    size = np.abs(rows).sum(axis=1)
    size[size == 0] = 1.0
    used = np.isfinite(sides)
    problem = np.c_[rows / size[:, None], np.ones(len(rows))][used], (sides / size)[used]
    found = linprog(np.r_[np.zeros(m), -1.0], *problem, bounds=[(None, None)] * m + [(0, 1)])
    if found.x is None:
        return None
    point = np.clip(found.x[:m] * unit, low, high)
    return point if (A @ point <= b + 1e-13 * np.abs(A) @ np.abs(point)).all() else None


def soft_places(limits: Limits, p: int) -> Array:
    """Return the place of each of the `soft_rows` in the order of rank, from 0."""
    ranks = checks.per_channel(
        "y_rank", np.asarray(0 if limits.y_rank is None else limits.y_rank), p
    )
    rows = soft_rows(limits, p)[0]
    boxed = p * (limits.y_min is not None or limits.y_max is not None)
    ranks = np.r_[ranks[:boxed], np.full(len(rows) - boxed, ranks.min())]
    return np.unique(ranks, return_inverse=True)[1]


def soft_rows(limits: Limits, p: int, stages: int = 1) -> tuple[Array, Array, Array]:
    """Return all output limits as ``low[t] <= rows @ y <= high[t]``."""
    count = p if limits.y_min is not None or limits.y_max is not None else 0
    rows, (low, high) = (
        np.eye(count, p),
        (side[:, :count] for side in limits.preview("y", p, stages)),
    )
    if limits.A is None:
        return rows, low, high
    A, b = np.asarray(limits.A), np.tile(np.asarray(limits.b), (stages, 1))
    if A.shape != (b.shape[1], p):
        raise ValueError(f"A has shape {A.shape}; give ({b.shape[1]}, {p}), a column per output")
    return np.vstack([rows, A]), np.c_[low, np.full(b.shape, -math.inf)], np.c_[high, b]
