"""The arguments of `PCAC.auto`, and its identifier and MPC, which are sized from those alone."""

import math
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from .._jit import Array
from ..identification.identifier import Identifier
from ..identification.regressor import Regressor
from ..mpc.cost import Cost
from ..mpc.limits import Limits
from ..mpc.mpc import MPC
from ._backend import AutoIdentifier, MultirateBackend
from .identify._workspace import Capacity
from .scheduling._workspace import MOST_WORK, schedule_work

_REGRESSORS = 160  # over all channels: this keeps a step's time about the same
LEVELS, ROWS = 13, 320
# Tried in turn under a cap on memory: a share of the full order, and whether there is a schedule.
SIZES = [(1.0, True), *((share, False) for share in np.arange(40, 5, -1) / 40)]
_FEWEST_MOVES, _MOST_CHANNELS = 6, 341  # a fit has room for 4,096 terms, and 12 for each
_OUTLIER_THRESHOLD = 10.0
_LEAST_WORK = 5.5e6  # as much as 33 Cholesky factorisations of size 100
PULL = 0.02  # of the moves' weight: an input then takes about 7 rows to reach its target


@dataclass(frozen=True, eq=False)
class Settings:
    """The arguments of `PCAC.auto` beside the limits and the sizes."""

    seed: int
    settling_time: float | None
    aggressiveness: float
    importance: Any
    u_target: Any
    tolerance: Any = 0.0
    test_size: Any = math.inf
    signs: Any = None
    test_cost: float = 0.25

    def __post_init__(self) -> None:
        checks.integer("seed", self.seed, 0)
        checks.real("aggressiveness", self.aggressiveness, 0, 1, closed=True)
        checks.real("test_cost", self.test_cost, 0, 100, closed=True)
        if self.settling_time is not None:
            checks.real("settling_time", self.settling_time, 0)
        for name in ("importance", "tolerance"):
            if ((values := checks.finite(name, getattr(self, name))) < 0).any():
                raise ValueError(f"{name} is {checks.show(values)}; give at least 0")
            object.__setattr__(self, name, values)
        if not ((size := checks.numbers("test_size", self.test_size)) >= 0).all():
            raise ValueError(f"test_size is {checks.show(size)}; give at least 0")
        object.__setattr__(self, "test_size", size)
        if self.signs is not None:
            object.__setattr__(self, "signs", checks.numbers("signs", self.signs))
        if self.u_target is not None:
            object.__setattr__(self, "u_target", checks.finite("u_target", self.u_target))

    @property
    def peak_sensitivity(self) -> float:
        """The bound on it: 1.3 at no aggressiveness, 1.82 at a half, and none at 1."""
        share = self.aggressiveness
        return 1.3 + 0.52 * share / (1 - share) if share < 1 else math.inf

    @property
    def pull(self) -> float:
        """The weight on the distance from `u_target`, over that on a move."""
        return 0.0 if self.u_target is None else PULL


def read_signs(signs: Any, p: int, m: int) -> Array:
    """Check `signs`, and return them with shape (p, m)."""
    if signs is None:
        return np.full((p, m), np.nan)
    fits = signs.shape == (p, m) or (min(p, m) == 1 and signs.size == p * m and signs.ndim < 2)
    if not (fits and np.isin(signs[~np.isnan(signs)], (1, -1, 0)).all()):
        raise ValueError(
            f"signs is {checks.show(signs)}; give a row for each of the {p} outputs, with 1, -1, 0 "
            f"or NaN for each of the {m} inputs"
        )
    return signs.reshape(p, m)


def work_limit(variables: int) -> float:
    """Return the most work that a plan may take on a small processor: enough for nearly all."""
    return max(_LEAST_WORK, 2.5 * variables**3)


def _capacity(channels: int, share: float) -> tuple[int, Capacity]:
    """Return the order and the learner's capacity.

    The order shrinks the least, since a dead time beyond it is the hardest thing to learn.
    """
    full = int(np.clip(_REGRESSORS / channels, 12, 40))
    order = max(round(share * full), 6)
    return order, Capacity(
        levels=max(round(LEVELS * share**2), 4),
        rows=max(round(ROWS * share**3.5), round(2.5 * order), 32),
        terms=max(round(min(24, full) * channels * share**4), 4 * channels),
        horizon=max(round(max(full + 30, 50) * share**1.5), order + max(order // 3, 4)),
        span=full,
    )


def _mpc(m: int, horizon: int, cost: Cost, limits: Limits, share: float, work: float | None) -> MPC:
    """Return the MPC. A small one looks as far ahead as its learner, but chooses few inputs."""
    if share == 1:
        return MPC(horizon, cost, limits, work_limit=work)
    chosen = max(round(horizon * share**3.5), _FEWEST_MOVES)
    binding = m * chosen + max(round(horizon * share**2), 2 * m)
    work = work_limit(m * chosen) if work is None else work
    return MPC(horizon, cost, limits, chosen, work_limit=work, max_binding=binding)


def count_inputs(limits: Limits, u0: ArrayLike | None) -> int:
    """Return the number of inputs that the arguments of `PCAC.auto` imply."""
    sides: list[Any] = [limits.u_min, limits.u_max, limits.A_u, limits.u_dwell, limits.u_min_on, u0]
    return max(np.atleast_1d(side).shape[-1] for side in sides)


def first_cost(settings: Settings, identifier: Identifier) -> Cost:
    """Return the weights that the planner is laid out for. Their values are overwritten."""
    p, m = identifier.regressor.n_outputs, identifier.regressor.n_inputs
    R = identifier.core.settings.scale[p : p + m] ** -2
    return Cost(Q=0.0, R=R, R_u=settings.pull * R, u_target=settings.u_target)


def design(
    p: int,
    disturbances: int,
    limits: Limits,
    u0: ArrayLike | None,
    settings: Settings,
    work: float | None,
    share: float,
    scheduled: bool,
) -> tuple[Identifier, MPC]:
    """Return the identifier and the MPC, at a share of their full size."""
    p, disturbances = (
        checks.integer("n_outputs", p),
        checks.integer("n_disturbances", disturbances, 0),
    )
    m = count_inputs(limits, u0)
    lows, highs = limits.preview("u", m)
    low, high = lows.min(axis=0), highs.max(axis=0)
    half, channels = (high - low) / 2, m + p + disturbances
    if not (np.isfinite(half) & (half > 0)).all():
        raise ValueError(
            f"u_min is {checks.show(low)} and u_max {checks.show(high)}; give every input "
            "finite limits with room between them, since they set its scale"
        )
    if channels > _MOST_CHANNELS:
        raise ValueError(
            f"there are {m} inputs, {p} outputs and {disturbances} disturbances, but PCAC.auto "
            f"takes {_MOST_CHANNELS} in all, not {channels}; split them among several controllers"
        )
    order, capacity = _capacity(channels, share)
    capacity = replace(capacity, scheduled=scheduled and schedule_work(p, m, channels) <= MOST_WORK)
    layout = Regressor(m, p, order, offset=True, n_disturbances=disturbances)
    identifier = AutoIdentifier(
        m,
        p,
        order,
        cast(Any, MultirateBackend(layout, capacity)),
        offset=True,
        n_disturbances=disturbances,
        u_scale=half,
        history="steady",
        outlier_threshold=_OUTLIER_THRESHOLD,
        max_outliers=1,
        learn_through_gaps=True,
    )
    cost = first_cost(settings, identifier)
    return identifier, _mpc(m, capacity.horizon, cost, limits, share, work)
