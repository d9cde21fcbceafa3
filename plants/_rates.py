"""The differential equations of the built-in plants, compiled, and their integrator."""

import math
from typing import Any

import numba
import numpy as np

from ._types import Array

TANKS, REACTOR, PH, CONE = range(4)
_RELATIVE, _ABSOLUTE = 1e-8, 1e-12  # the tolerances, as in `ODEPlant`
_MOST_STEPS = 10**7

# Dormand and Prince's pair of orders 5 and 4. The last stage's weights are those of the solution.
_STAGES = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])


def _compiled(function: Any) -> Any:
    try:
        return numba.njit(cache=True, error_model="numpy")(function)
    except RuntimeError:  # there is nowhere to keep a cache
        return numba.njit(error_model="numpy")(function)


@_compiled
def rates(kind: int, c: Array, x: Array, u: Array, out: Array) -> None:
    """Write dx/dt of a kind of plant, whose constants are `c`."""
    if kind == TANKS:  # c: the areas, the drains, and each pump's flow to its lower and upper tank
        for i in range(4):
            pumped = c[8 + i] * max(u[i if i < 2 else 3 - i], 0.0)
            above = c[6 + i] * math.sqrt(max(x[i + 2], 0.0)) if i < 2 else 0.0
            out[i] = (pumped + above - c[4 + i] * math.sqrt(max(x[i], 0.0))) / c[i]
    elif kind == REACTOR:  # c: the feed. 100 L, 239 J / (L K), and a flow of one volume a minute
        reaction = 7.2e10 * math.exp(-8750.0 / x[1]) * x[0]
        heat = 5e4 * reaction + 5e4 / 100.0 * (u[0] - x[1])
        out[0], out[1] = (c[0] - x[0] - reaction) / 60, (c[1] - x[1] + heat / 239.0) / 60
    elif kind == PH:  # c: the flows of acid and buffer. x: the excess of acid, and the carbonate
        base = max(u[0], 0.0)
        flow = c[0] + c[1] + base
        out[0] = (3e-3 * c[0] - 3e-2 * c[1] - 3.05e-3 * base - flow * x[0]) / 2900.0
        out[1] = (3e-2 * c[1] + 5e-5 * base - flow * x[1]) / 2900.0
    else:  # c: the area at the bottom, its growth with the square of the level, and the drain
        out[0] = (max(u[0], 0.0) - c[2] * math.sqrt(max(x[0], 0.0))) / (c[0] + c[1] * x[0] ** 2)


@_compiled
def integrate(kind: int, c: Array, x: Array, u: Array, dt: float, work: Array) -> bool:
    """Move x on by `dt`, with steps that meet the tolerances. `work` has 8 rows as long as x."""
    left, step, trial = dt, dt, work[7]
    rates(kind, c, x, u, work[0])
    for _ in range(_MOST_STEPS):
        step = min(step, left)
        for stage in range(1, 7):
            for i in range(len(x)):
                trial[i] = x[i]
                for earlier in range(stage):
                    trial[i] += step * _STAGES[stage, earlier] * work[earlier, i]
            rates(kind, c, trial, u, work[stage])
        squares = 0.0
        for i in range(len(x)):
            error = 0.0
            for stage in range(7):
                error += step * _ERROR[stage] * work[stage, i]
            squares += (error / (_ABSOLUTE + _RELATIVE * max(abs(x[i]), abs(trial[i])))) ** 2 / len(
                x
            )
        if squares <= 1:
            for i in range(len(x)):
                x[i], work[0, i] = trial[i], work[6, i]
            left -= step
            if left <= 0:
                return True
        step *= min(max(0.9 * squares**-0.1, 0.2), 10.0) if squares == squares else 0.2
        if step < 1e-14 * dt:
            break
    return False


@_compiled
def acidity(x: Array) -> float:
    """Return the pH at which the charges balance, by halving."""
    low, high = 0.0, 14.0
    for _ in range(45):
        pH = (low + high) / 2
        ions = 10.0**-pH
        first, second = ions / 10**-6.35, 10**-10.25 / ions
        surplus = x[0] + 1e-14 / ions - ions + x[1] * (1 + 2 * second) / (1 + first + second)
        low, high = (low, pH) if surplus > 0 else (pH, high)
    return pH
