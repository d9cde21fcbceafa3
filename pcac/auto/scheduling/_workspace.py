"""The gain schedule of `PCAC.auto`: its memory, its stored form and its coefficients."""

import math

import numpy as np

from ..._jit import Array, buffer, integers
from ..._stored import ANY, Entry, Stored, store
from ...files import State
from .equation import DAMPING, GAIN, LEVEL, NODES, SLOPE_LAG, Equation, Ranges
from .schedule import Schedule

MOST_WORK = 50_000  # entries of all covariances, which bounds the work of a step

_OWN = {name: Entry(name) for name in ("seen", "started", "active", "commanded", "engaged")} | {
    "proven": Entry("validated"),
    "blocked": Entry("blocked"),
    "redrawn": Entry("redrawn"),
    "swing": Entry("swing", 0, math.inf),
    "lead": Entry("cusum", 0),
    "earlier_lead": Entry("earned", 0, optional=True),
    "rows_at_start": Entry("base_rows", 0),
}
_RANGES = {"low": Entry("low"), "high": Entry("high")}
_NUMBERS: tuple[str, ...] = (
    "effects",
    "theta",
    "covariance",
    "mean",
    "recent",
    "local",
    "ahead",
    "variance",
)
_NUMBERS += ("stiffness", "damping", "gain", "valid")


def _sizes(p: int, m: int, channels: int) -> tuple[int, int]:
    """Return an equation's linear terms, and all its coefficients."""
    terms = 10 + 4 * channels
    return terms, terms + NODES * ((1 + channels - p - m) * (GAIN + 2 * m) + m)


def schedule_work(p: int, m: int, channels: int) -> int:
    """Return the entries of all covariances."""
    return p * _sizes(p, m, channels)[1] ** 2


def make_schedule(p: int, m: int, channels: int) -> Schedule:
    """Allocate a schedule that has not started."""
    terms, size = _sizes(p, m, channels)
    equations = tuple(
        Equation(
            output=a,
            terms=integers(terms),
            effects=buffer(2, terms),
            covariance=buffer(size, size),
            local=buffer(terms),
            ahead=buffer(m),
            theta=buffer(size + 1),
            mean=buffer(size + 1),
            recent=buffer(size + 1),
            row=buffer(size + 1),
        )
        for a in range(p)
    )
    return Schedule(
        ranges=Ranges(low=buffer(channels), high=buffer(channels), outputs=p, inputs=m),
        equations=equations,
        seen=buffer(2, channels),
        swing=buffer(channels),
        change=buffer(2, 2),
        weights=buffer(size),
        spread=buffer(size),
    )


def _schema(equation: Equation, window: int) -> dict[str, Entry]:
    indices = {
        "terms": Entry("terms", 0, window - 1),
        "count": Entry("count", 0, len(equation.terms)),
    }
    flags = {name: Entry(name) for name in ("stable", "reversed")}
    return {name: Entry(name, *ANY) for name in _NUMBERS} | indices | flags


def store_schedule(schedule: Schedule, window: int) -> State:
    """Return what it has learnt. `window` is the length of one."""
    equations = [store(equation, _schema(equation, window)) for equation in schedule.equations]
    return store(schedule, _OWN) | store(schedule.ranges, _RANGES) | {"equations": equations}


def restore_schedule(schedule: Schedule, window: int, stored: Stored) -> None:
    """Undo `store_schedule`."""
    stored.restore(schedule, _OWN)
    stored.restore(schedule.ranges, _RANGES)
    tables = stored.tables("equations", len(schedule.equations))
    for equation, table in zip(schedule.equations, tables, strict=True):
        table.restore(equation, _schema(equation, window))
        if (equation.terms[: equation.count] < len(tables)).any():
            raise ValueError("an output is explained by one of the same instant")


def by_entry(schedule: Schedule, window: int, values: list[Array]) -> Array:
    """Spread a value for each term of each equation over a window, as (p, lags, channels)."""
    dense = np.zeros((len(values), window))
    for row, equation, its_values in zip(dense, schedule.equations, values, strict=True):
        row[equation.terms[: equation.count]] = its_values[: equation.count]
    return dense.reshape(len(dense), -1, len(schedule.swing))


def curves(schedule: Schedule, window: int) -> tuple[Array, Array, Array]:
    """Return the curves as coefficients of a window's entries.

    These are, for the outputs and then the disturbances, the coefficients (variables, nodes, p,
    lags, channels) and the constants (variables, nodes, p). Last come the constants that each
    past input adds, as (nodes, p, lags, m).
    """
    equations, channels = schedule.equations, len(schedule.swing)
    p, m = schedule.ranges.outputs, schedule.ranges.inputs
    effects = [by_entry(schedule, window, [e.effects[k] for e in equations]) for k in range(2)]
    gains = np.zeros((channels - m, NODES, *effects[0].shape))
    constants, shapes = np.zeros(gains.shape[:3]), np.zeros((*gains.shape[1:4], m))
    for a, equation in enumerate(equations):
        values = equation.theta[len(equation.terms) : -1].reshape(-1, NODES)
        shapes[:, a] = values[-m:].T[:, None] * effects[0][a, :, p : p + m]
        by_variable = values[:-m].reshape(-1, GAIN + 2 * m, NODES)
        for variable, own in zip([a, *range(p, channels - m)], by_variable, strict=True):
            constants[variable, :, a] = own[LEVEL]
            gains[variable, :, a, 1, a] = own[DAMPING]
            gains[variable, :, a, SLOPE_LAG, a] = -own[DAMPING]
            for effect, factors in zip(effects, np.split(own[GAIN:], 2), strict=True):
                gains[variable, :, a, :, p : p + m] += factors.T[:, None] * effect[a, :, p : p + m]
    return gains, constants, shapes
