"""Soft limits in order of rank: where they conflict, each rank gets only what the higher leave.

The QP is then solved once for each rank, without the lower ones. What a rank has reached becomes
its limit for the solves that follow, and is held far more stiffly.
"""

import math

from ..._jit import Integers, Matrix, Struct, Vector, flat, kernel, stage
from ..linalg import assign, dot
from .qp import QP

_STIFFER = 1e4
_CONFLICT = 0.01  # of the rest of the cost; a limit that merely binds costs far less


class Ranks(Struct):
    """The soft rows' order, and their limits while those are being changed."""

    place: Integers  # (s,) from 0 for the most important
    count: int  # of places
    lower: Matrix  # as in `Bounds`
    upper: Matrix
    compliance: Vector


@stage
def is_conflict(ranks: Ranks, qp: QP) -> bool:
    """Tell whether a solution breaks limits of more than one rank, and by much."""
    bounds, first, last, cost = qp.bounds, ranks.count, -1, 0.0
    for k in range(len(ranks.place)):
        column, squares = 2 * len(qp.anchor) + k, 0.0
        for t in range(len(qp.values)):
            value = qp.values[t, column]
            squares += (
                max(value - bounds.upper[t, column], bounds.lower[t, column] - value, 0.0) ** 2
            )
        if squares > 0:
            first, last = min(first, ranks.place[k]), max(last, ranks.place[k])
            cost += squares / bounds.compliance[column]
    return last > first and cost > _CONFLICT * dot(qp.w, qp.w, len(qp.w))


@kernel
def put_aside(ranks: Ranks, qp: QP) -> None:
    """Keep the limits as they are, and then lift all the soft ones."""
    bounds = qp.bounds
    assign(flat(ranks.lower), 1.0, flat(bounds.lower), bounds.lower.size)
    assign(flat(ranks.upper), 1.0, flat(bounds.upper), bounds.upper.size)
    assign(ranks.compliance, 1.0, bounds.compliance, len(bounds.compliance))
    for column in range(2 * len(qp.anchor), 2 * len(qp.anchor) + len(ranks.place)):
        for t in range(len(qp.values)):
            bounds.lower[t, column], bounds.upper[t, column] = -math.inf, math.inf


@stage
def admit(ranks: Ranks, qp: QP, place: int) -> None:
    """Bring back the limits of one place, and hold those of the place before where they are."""
    bounds = qp.bounds
    for k in range(len(ranks.place)):
        column, held = 2 * len(qp.anchor) + k, ranks.place[k] == place - 1
        for t in range(len(qp.values) if held or ranks.place[k] == place else 0):
            low, high, value = ranks.lower[t, column], ranks.upper[t, column], qp.values[t, column]
            bounds.lower[t, column] = min(low, value) if held else low
            bounds.upper[t, column] = max(high, value) if held else high
        bounds.compliance[column] /= _STIFFER if held else 1.0


@kernel
def put_back(ranks: Ranks, qp: QP) -> None:
    """Undo all that."""
    bounds = qp.bounds
    assign(flat(bounds.lower), 1.0, flat(ranks.lower), bounds.lower.size)
    assign(flat(bounds.upper), 1.0, flat(ranks.upper), bounds.upper.size)
    assign(bounds.compliance, 1.0, ranks.compliance, len(bounds.compliance))
