"""An MPC's settings, and the same sized for a model."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .. import checks
from .._core.planning.bounds import Bounds
from .._core.planning.qp import CHOLESKY, RICCATI, SCHUR
from .._core.planning.weights import Weights
from .._jit import Array, buffer, filled, integers
from .cost import Cost, matrices, root, slack_matrix
from .limits import Limits, dwells, hard_rows, least_on, soft_places, soft_rows, steps

SOLVERS = ("auto", "daqp", "osqp", "cvxpy")


@dataclass(frozen=True)
class Settings:
    """The arguments of `MPC`."""

    horizon: int
    cost: Cost
    limits: Limits
    control_horizon: int
    solver: str
    max_iterations: int | None
    time_limit: float | None
    work_limit: float | None
    max_binding: int | None


class Sizes(NamedTuple):
    """The shape of a model."""

    order: int
    m: int
    p: int
    d: int


class Blueprint:
    """Settings sized for a model. Building one checks that they fit, and allocates little."""

    def __init__(self, settings: Settings, sizes: Sizes) -> None:
        self.settings, self.sizes = settings, sizes
        m, p, horizon, chosen = sizes.m, sizes.p, settings.horizon, settings.control_horizon
        what = f"horizon {horizon} with order {sizes.order}, {m} inputs and {p} outputs"
        state = sizes.order * p + 3 * m + p
        linear = chosen * m * state + 2 * state**2 + horizon * (m + p) * (3 * m + p + 16)
        checks.memory(what, linear, "shorten horizon or control_horizon, or lower the order")
        self.weights = _make_weights(settings.cost, m, p)
        self.bounds = _make_bounds(settings, m, p)
        self.places = soft_places(settings.limits, p)
        if self.places.any() and (settings.solver != "auto" or self.bounds.slack_rows.size):
            raise ValueError(
                f"y_rank is {checks.show(settings.limits.y_rank)}, which needs solver='auto' and a "
                "diagonal slack weight; use those, or leave it out"
            )
        self.tracked = matrices(settings.cost, m, p)[0]
        self.form = _fastest_form(settings, sizes, self.weights)
        self.variables = chosen * m + horizon * self.bounds.slack_rows.shape[1]
        if settings.solver in ("daqp", "osqp"):  # their own copies included
            instead = "use solver='auto' with a diagonal slack, or a shorter control_horizon"
            checks.memory(what, 12.0 * self.variables**2, instead)

    def layout(self) -> tuple[object, ...]:
        """Return what must stay the same for a workspace to be reused."""
        parts = (self.weights, self.bounds)
        shapes = [np.shape(getattr(part, name)) for part in parts for name in part.fields]
        return self.form, shapes, self.bounds.limited.tolist(), self.places.tolist()


class SharedSettings:
    """The settings of an `MPC`, which must fit every controller that uses it."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.blueprints: dict[Sizes, Blueprint] = {}
        self.periods: list[Array] = []  # of the outputs of each controller
        self.chosen_cost: Callable[[], Cost] | None = None  # while `PCAC.auto` sets the weights

    def in_force(self) -> Settings:
        """Return the settings, with any weights that `PCAC.auto` has chosen."""
        if self.chosen_cost is None:
            return self.settings
        return replace(self.settings, cost=self.chosen_cost())

    def change(self, settings: Settings, also: Sizes | None = None) -> None:
        """Take new settings, unless they do not fit a controller's sizes, or `also`."""
        blueprints = {sizes: Blueprint(settings, sizes) for sizes in self.blueprints}
        for period in self.periods:
            check_periods(settings, period)
        if also is not None and not blueprints:
            Blueprint(settings, also)
        self.blueprints, self.settings = blueprints, settings


def check_periods(settings: Settings, period: Array) -> None:
    """Refuse limits on an output that wraps, and tracking a mixture that has one in it."""
    if not period.any():
        return
    (rows, low, high), p = soft_rows(settings.limits, len(period), settings.horizon), len(period)
    limited = rows[(np.isfinite(low) | np.isfinite(high)).any(axis=0)].any(axis=0)
    C = np.eye(p) if settings.cost.tracked is None else np.asarray(settings.cost.tracked)
    mixed = C[(np.abs(C).sum(axis=1) != 1) | (C.max(axis=1) != 1)].any(axis=0)
    for wrong, fix in ((limited, "has a limit"), (mixed, "is part of a tracked mixture")):
        if period[wrong].any():
            raise ValueError(
                f"period is {checks.show(period)}, but such an output {fix}, which means nothing "
                "on a circle; leave out one or the other"
            )


def _make_weights(cost: Cost, m: int, p: int) -> Weights:
    C, Q, terminal, R, R_u = matrices(cost, m, p)
    both, roots = np.array([Q, terminal]), np.array([root(Q), root(terminal)])
    lower = np.linalg.cholesky((R + R_u)[::-1, ::-1]).T[::-1, ::-1]  # lower' lower = R + R_u
    left = R @ np.linalg.solve(R + R_u, R_u)  # R - R (R + R_u)^-1 R, without the cancellation
    return Weights(
        output=filled(C.T @ both @ C),
        reference=filled(C.T @ both),
        output_root=filled(roots @ C),
        reference_root=filled(roots),
        move=filled(R),
        effort=filled(R_u),
        rest=filled(
            checks.per_channel(
                "u_target", np.asarray(0.0 if cost.u_target is None else cost.u_target), m
            )
        ),
        move_root=filled(root(R)),
        effort_root=filled(root(R_u)),
        last_rows=filled(np.hstack([-np.linalg.solve(lower.T, R), lower])),
        extra_rows=filled(root((left + left.T) / 2) if left.any() else np.zeros((0, m))),
    )


def _soft_part(settings: Settings, p: int) -> tuple[Array, Array, Array, Array, Array]:
    """Return the soft rows, their limits, their slack rows and their compliance."""
    rows, low, high = soft_rows(settings.limits, p, settings.horizon)
    S, count = slack_matrix(settings.cost, len(rows)), len(rows)
    if settings.solver == "auto" and np.count_nonzero(S) == count:  # diagonal: no variables needed
        return rows, low, high, np.zeros((count, 0)), 1 / np.diag(S)
    # Each row becomes two, y - s <= high and y + s >= low, with s = whiten @ slack variables.
    whiten, none = np.linalg.inv(np.linalg.cholesky(S)).T, np.full(low.shape, math.inf)
    slack_rows = np.vstack([-whiten, whiten])
    return (
        np.vstack([rows, rows]),
        np.c_[-none, low],
        np.c_[high, none],
        slack_rows,
        np.zeros(2 * count),
    )


def _magnitudes(settings: Settings, m: int) -> tuple[Array, Array]:
    """Return the inputs' limits by stage, with the upper ones on the grid."""
    low, high = settings.limits.preview("u", m, settings.horizon)
    step, last = steps(settings.limits, m), settings.control_horizon - 1
    for j in np.flatnonzero(step):
        top = low[:, j] + step[j] * np.floor((high[:, j] - low[:, j]) / step[j] + 1e-9)
        high[:, j] = np.minimum(top, high[:, j])
    low[last], high[last] = low[last:].max(axis=0), high[last:].min(axis=0)  # it is then held
    if (low[last] > high[last]).any():
        raise ValueError(
            f"control_horizon is {last + 1}, but no input held from there meets the preview of "
            "u_min and u_max; lengthen it"
        )
    return low, high


def _make_bounds(settings: Settings, m: int, p: int) -> Bounds:
    limits, horizon, chosen = settings.limits, settings.horizon, settings.control_horizon
    (u_min, u_max), (du_min, du_max) = _magnitudes(settings, m), limits.preview("du", m, horizon)
    rows, low, high, slack_rows, compliance = _soft_part(settings, p)
    A_u, b_u, inside = hard_rows(limits, m)
    coupled, h = np.tile(b_u, (horizon, 1)), len(b_u)
    lower, upper = (
        np.c_[u_min, du_min, low, coupled - math.inf],
        np.c_[u_max, du_max, high, coupled],
    )
    limited = (np.isfinite(lower) | np.isfinite(upper)).any(axis=0)
    limited[:m] |= limited[m : 2 * m]
    for side, none in ((lower, -math.inf), (upper, math.inf)):
        side[chosen:, : 2 * m] = side[chosen:, len(limited) - h :] = none  # it holds the last input
        side[0, m : 2 * m] = none  # `make_reachable` folds the first move into the first input
    return Bounds(
        lower=filled(lower),
        upper=filled(upper),
        u_min=filled(u_min[0]),
        u_max=filled(u_max[0]),
        du_min=filled(du_min[0]),
        du_max=filled(du_max[0]),
        rows=filled(np.pad(rows, ((0, h), (0, 0)))),
        slack_rows=filled(np.pad(slack_rows, ((0, h), (0, 0)))),
        input_rows=filled(A_u),
        input_limits=filled(b_u),
        inside=filled(inside),
        step=filled(steps(limits, m)),
        min_on=filled(least_on(limits, m)),
        dwell=filled(dwells(limits, m), np.int64),
        idle=integers(m),
        boxed=limits.y_min is not None or limits.y_max is not None,
        previewed=bool((u_min != u_min[0]).any() or (u_max != u_max[0]).any()),
        low=buffer(m),
        high=buffer(m),
        safe=buffer(m),
        compliance=filled(np.r_[np.zeros(2 * m), compliance, np.zeros(h)]),
        limited=filled(np.flatnonzero(limited), np.int64),
    )


def _fastest_form(settings: Settings, sizes: Sizes, weights: Weights) -> int:
    """Compare the forms' times, from operation counts with measured weights (in ns)."""
    horizon, size = settings.horizon, settings.control_horizon * sizes.m
    rank, state = weights.output_root.shape[1] + 2 * sizes.m, sizes.order * sizes.p + 2 * sizes.m
    uniform = settings.control_horizon == horizon > 1 and np.array_equal(*weights.output)
    dense = size**2 * (0.15 * rank + 0.6 + (0 if uniform else 2 + 0.008 * size))
    riccati = horizon * (150 + state * (rank + sizes.p + sizes.m) * (12 + 0.15 * state))
    if riccati < dense or 8 * size**2 > checks.MEMORY_LIMIT:
        return RICCATI
    return SCHUR if uniform else CHOLESKY
