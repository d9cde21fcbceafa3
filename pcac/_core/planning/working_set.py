"""The constraints held active, and the Cholesky factor of their Gram matrix."""

import math

from ..._jit import Integers, Matrix, Struct, Vector, kernel
from ..linalg import (
    add_staircase,
    assign,
    dot,
    dot_staircase,
    largest,
    scale,
    solve_lower,
    solve_lower_transposed,
)


class WorkingSet(Struct):
    """Member k is ``row . w - compliance * multiplier <= room``.

    The position after the last member holds a candidate.
    """

    cell: Integers  # (capacity,) which limited quantity, as a flat index
    sign: Vector  # (capacity,) 1 at the upper limit, -1 at the lower
    room: Vector  # (capacity,)
    multiplier: Vector  # (capacity,)
    length: Integers  # (capacity,) of what is not zero in its row
    rows: Matrix  # (capacity, N) with the sign in them
    factor: Matrix  # (capacity, capacity) lower triangular
    cosines: Vector  # (capacity,) scratch
    sines: Vector  # (capacity,) scratch
    count: int = 0


@kernel
def project(active: WorkingSet) -> float:
    """Form the candidate's row of the factor; return the candidate's squared norm."""
    count = active.count
    row, length, line = active.rows[count], active.length[count], active.factor[count]
    dot_staircase(line[:count], active.rows, active.length, row, length)
    solve_lower(active.factor, line, count)
    return dot(row, row, length)


@kernel
def drop(active: WorkingSet, k: int) -> None:
    """Remove member k. The candidate moves down with the others."""
    count, L, cosines, sines = active.count - 1, active.factor, active.cosines, active.sines
    for i in range(k, count + 1):
        active.cell[i], active.sign[i] = active.cell[i + 1], active.sign[i + 1]
        active.room[i], active.multiplier[i] = active.room[i + 1], active.multiplier[i + 1]
        assign(active.rows[i], 1.0, active.rows[i + 1], largest(active.length[i : i + 2]))
        active.length[i] = active.length[i + 1]
    for i in range(k, count):  # each row moves up, and loses its entry past the diagonal
        source, row = L[i + 1], L[i]
        assign(row, 1.0, source, k)
        carried = source[k]
        for j in range(k, i):
            row[j] = cosines[j] * carried + sines[j] * source[j + 1]
            carried = cosines[j] * source[j + 1] - sines[j] * carried
        row[i] = math.sqrt(carried**2 + source[i + 1] ** 2)
        cosines[i], sines[i] = carried / row[i], source[i + 1] / row[i]
    active.count = count


@kernel
def solve_gram(active: WorkingSet, x: Vector) -> None:
    """Do ``x = Gram^-1 x``."""
    solve_lower(active.factor, x, active.count)
    solve_lower_transposed(active.factor, x, active.count)


@kernel
def subtract_rows(active: WorkingSet, factors: Vector, w: Vector) -> None:
    """Do ``w -= factors @ rows``."""
    scale(w, -1.0, len(w))
    add_staircase(w, factors[: active.count], active.rows, active.length)
    scale(w, -1.0, len(w))


@kernel
def first_to_vanish(active: WorkingSet, direction: Vector, longest: float) -> int:
    """Return the first multiplier to reach zero along a direction; -1 if none within `longest`."""
    blocking, step = -1, longest
    for k in range(active.count):
        if direction[k] < 0:
            reach = -active.multiplier[k] / direction[k]
            tie = blocking >= 0 and reach == step and direction[k] < direction[blocking]
            if reach < step or tie:
                blocking, step = k, reach
    return blocking


@kernel
def advance(active: WorkingSet, direction: Vector, blocking: int) -> float:
    """Move the multipliers along a direction until the blocking one is zero; return how far."""
    step = -active.multiplier[blocking] / direction[blocking]
    for k in range(active.count):
        active.multiplier[k] = max(active.multiplier[k] + step * direction[k], 0.0)
    return step
