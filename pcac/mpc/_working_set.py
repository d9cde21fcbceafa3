"""The constraints held active, and the Cholesky factor of their Gram matrix."""

import math
from typing import NamedTuple

import numpy as np

from .._jit import Array, buffer, kernel, record
from .._linalg import assign, axpy, dot, solve_lower, solve_lower_transposed


class WorkingSet(NamedTuple):
    """Member k is ``sign * (row . w) - compliance * multiplier <= room``.

    The position after the last member holds a candidate.
    """

    members: Array  # (capacity,) records; see `make_working_set`
    rows: Array  # (capacity, N) signed rows, by slot, so that dropping one moves none
    factor: Array  # (capacity, capacity) lower triangular
    scratch: Array  # (2, capacity)
    progress: Array  # record: count, iterations


_MEMBER = np.dtype(
    [(name, "i8") for name in ("constraint", "slot", "length")]
    + [(name, "f8") for name in ("sign", "room", "multiplier")],
    align=True,
)


def make_working_set(capacity: int, size: int, old: WorkingSet | None = None) -> WorkingSet:
    """Allocate for `size` variables, carrying over a smaller set."""
    members = buffer(capacity, dtype=_MEMBER)
    members["slot"] = np.arange(capacity)
    progress = record(count=0, iterations=0) if old is None else old.progress
    rows, factor = buffer(capacity, size), buffer(capacity, capacity)
    if old is not None:
        kept = len(old.members)
        members[:kept], rows[:kept], factor[:kept, :kept] = old.members, old.rows, old.factor
    return WorkingSet(members, rows, factor, buffer(2, capacity), progress)


@kernel
def project(active: WorkingSet) -> tuple[float, float]:
    """Form the candidate's row of the factor; return its squared norm, and what is left of it."""
    count = active.progress[0]["count"]
    candidate, line = active.members[count], active.factor[count]
    row = active.rows[candidate["slot"]]
    for k in range(count):
        member = active.members[k]
        line[k] = dot(row, active.rows[member["slot"]], min(member["length"], candidate["length"]))
    solve_lower(active.factor, line, count)
    whole = dot(row, row, candidate["length"])
    return whole, whole - dot(line, line, count)


@kernel
def admit(active: WorkingSet, left: float) -> None:
    """Make the projected candidate a member."""
    count = active.progress[0]["count"]
    active.factor[count, count] = math.sqrt(left)
    active.progress[0]["count"] = count + 1


@kernel
def drop(active: WorkingSet, k: int) -> None:
    """Remove member k. The candidate moves down with the others."""
    count, members, L = active.progress[0]["count"] - 1, active.members, active.factor
    cosines, sines = active.scratch[0], active.scratch[1]
    slot = members[k]["slot"]
    for i in range(k, count + 1):
        members[i] = members[i + 1]
    members[count + 1]["slot"] = slot
    for i in range(k, count):  # each row moves up, and loses its entry past the diagonal
        source, row = L[i + 1], L[i]
        assign(row, 1.0, source, k)
        carried = source[k]
        for j in range(k, i):
            row[j] = cosines[j] * carried + sines[j] * source[j + 1]
            carried = cosines[j] * source[j + 1] - sines[j] * carried
        row[i] = math.sqrt(carried**2 + source[i + 1] ** 2)
        cosines[i], sines[i] = carried / row[i], source[i + 1] / row[i]
    active.progress[0]["count"] = count


@kernel
def solve_gram(active: WorkingSet, x: Array) -> None:
    """Do ``x = Gram^-1 x``."""
    count = active.progress[0]["count"]
    solve_lower(active.factor, x, count)
    solve_lower_transposed(active.factor, x, count)


@kernel
def subtract_rows(active: WorkingSet, factors: Array, w: Array) -> None:
    """Do ``w -= factors @ rows``."""
    for k in range(active.progress[0]["count"]):
        member = active.members[k]
        axpy(w, -factors[k], active.rows[member["slot"]], member["length"])


@kernel
def advance(active: WorkingSet, direction: Array, longest: float) -> tuple[int, float]:
    """Move the multipliers along a direction until one reaches zero; return which, and how far.

    If none does within `longest`, they do not move and the index is -1.
    """
    count, blocking, step = active.progress[0]["count"], -1, longest
    for k in range(count):
        if direction[k] < 0:
            reach = -active.members[k]["multiplier"] / direction[k]
            tie = blocking >= 0 and reach == step and direction[k] < direction[blocking]
            if reach < step or tie:
                blocking, step = k, reach
    if blocking >= 0:
        for k in range(count):
            member = active.members[k]
            member["multiplier"] = max(member["multiplier"] + step * direction[k], 0.0)
    return blocking, step
