"""The linear algebra of the interior-point method: its rows, and ``H + A' D A``.

Where the cost has a factor, the variables are the inputs themselves, so that a limit on an input
or a move is a row of one or two entries. In the Riccati form they are the whitened ones.
"""

import math

from ..._jit import TILE, Integers, Matrix, Struct, Vector, add_tile, flat, kernel
from ..linalg import (
    add_rows,
    add_staircase,
    assign,
    axpy,
    clear,
    dot,
    dot_staircase,
    largest,
    scale,
    solve_lower,
    solve_lower_transposed,
)
from .qp import QP, RICCATI

BLOCK = 32  # long rows that are added at a time
_HELD_BACK = 1e-6  # of a variable's size
_ROUNDING = 2e-15  # without it, a stiff row can leave the sum indefinite


class Newton(Struct):
    """Storage for K limited cells and N variables. W is N rounded up to whole tiles.

    Long rows are numbered from the first place up, and pairs from the last place down. A pair is a
    row of at most two entries.
    """

    rows: Matrix  # (K, N) the long ones
    end: Integers  # (K,) of what is not zero in each
    column: Integers  # (2 K,) of a pair's entries, the later first
    entry: Vector  # (2 K,)
    per_row: Vector  # (K,) what the kernels take and give for each row
    block: Matrix  # (BLOCK, W) scratch
    block_end: Integers  # (BLOCK,) scratch: as `end`, for rows of the cost's factor
    factors: Vector  # (TILE,) scratch
    hessian: Matrix  # (W, W) lower triangle
    normal: Matrix  # (W, W) lower triangle: H + A' D A, then L in its place, where that is L' L
    damping: Vector  # (N,) what was added to its diagonal
    gradient: Vector  # (N,) of the cost
    step: Vector  # (N,)
    long_rows: int = 0
    first_pair: int = 0
    work: float = 0.0  # of an iteration


@kernel
def factored(qp: QP) -> int:
    """Return how many variables are inputs."""
    return 0 if qp.form == RICCATI else len(qp.u)


@kernel
def _add_squares(matrix: Matrix, rows: Matrix, ends: Integers) -> None:
    """Add ``rows' rows`` to the lower triangle, where row k is zero from ``ends[k]`` on."""
    first = 0
    for i in range(0, largest(ends), TILE):
        while ends[first] <= i:
            first += 1
        for j in range(0, i + 1, TILE):
            add_tile(matrix, i, j, 1.0, rows[first : len(ends)])


@kernel
def _cholesky(L: Matrix, size: int, factors: Vector) -> bool:
    """Factor in place; return whether that worked. At these sizes LAPACK takes twice as long.

    Rows are worked on in whole tiles, which leaves waste above the diagonal.
    """
    for top in range(len(L) - TILE, -1, -TILE):
        below = min(top + TILE, size)
        for j in range(0, top + 1, TILE):
            add_tile(L, top, j, -1.0, L[below:size])
        for i in range(below - 1, top - 1, -1):
            for k in range(i + 1, below):
                factors[k - i - 1] = -L[k, i]
            add_rows(L[i], factors[: below - i - 1], L[i + 1 :], 0, top + TILE)
            if not L[i, i] > 0:
                return False
            scale(L[i], 1.0 / math.sqrt(L[i, i]), top + TILE)
    return True


@kernel
def begin(qp: QP, newton: Newton) -> None:
    """Form H, and drop all rows."""
    H, size, inputs = newton.hessian, len(qp.w), factored(qp)
    clear(flat(H), H.size)
    for i in range(inputs, size):
        H[i, i] = 1.0
    for first in range(0, inputs, BLOCK):
        count = min(BLOCK, inputs - first)
        clear(flat(newton.block), count * len(H))
        for i in range(first, first + count):
            assign(newton.block[i - first], 1.0, qp.condensed.matrix[i], i + 1)
            newton.block_end[i - first] = i + 1
        _add_squares(H, newton.block, newton.block_end[:count])
    newton.long_rows, newton.first_pair = 0, len(newton.per_row)
    newton.work = size**3 / 20 + 6.0 * size**2


@kernel
def keep_row(newton: Newton, end: int) -> int:
    """Take in the row that has been written after the last long one; return its number."""
    row, k, entries = newton.rows[newton.long_rows], newton.first_pair - 1, 0
    for i in range(2 * k, 2 * k + 2):
        newton.column[i], newton.entry[i] = 0, 0.0
    for i in range(end - 1, -1, -1):
        if row[i] == 0.0:
            continue
        if entries == 2:
            newton.end[newton.long_rows] = end
            newton.long_rows += 1
            newton.work += 120 + end * (5 + end / 12)
            return newton.long_rows - 1
        newton.column[2 * k + entries], newton.entry[2 * k + entries] = i, row[i]
        entries += 1
    newton.first_pair = k
    newton.work += 120
    return k


@kernel
def squared_norm(newton: Newton, k: int) -> float:
    """Return that of row k."""
    if k < newton.long_rows:
        return dot(newton.rows[k], newton.rows[k], newton.end[k])
    return newton.entry[2 * k] ** 2 + newton.entry[2 * k + 1] ** 2


@kernel
def factor(newton: Newton) -> bool:
    """Factor ``H + A' D A``, with D in `per_row`; return whether it is definite."""
    normal, size, weight = newton.normal, len(newton.step), newton.per_row
    for i in range(len(normal)):
        assign(normal[i], 1.0, newton.hessian[i], (i // TILE + 1) * TILE)
    for k in range(newton.first_pair, len(weight)):
        later, earlier = newton.column[2 * k], newton.column[2 * k + 1]
        a, b = newton.entry[2 * k], newton.entry[2 * k + 1]
        normal[later, later] += weight[k] * a * a
        normal[later, earlier] += weight[k] * a * b
        normal[earlier, earlier] += weight[k] * b * b
    for first in range(0, newton.long_rows, BLOCK):
        stop = min(first + BLOCK, newton.long_rows)
        ends = newton.end[first:stop]
        width = min((largest(ends) + TILE - 1) // TILE * TILE, size)
        for k in range(first, stop):
            assign(newton.block[k - first], math.sqrt(weight[k]), newton.rows[k], width)
        _add_squares(normal, newton.block, ends)
    for i in range(size):
        newton.damping[i] = _ROUNDING * normal[i, i]
        normal[i, i] += newton.damping[i]
    return _cholesky(normal, size, newton.factors)


@kernel
def solve_step(newton: Newton) -> None:
    """Solve for the step under the forces in `per_row`, and put there what it does to each row."""
    step, size, per_row = newton.step, len(newton.step), newton.per_row
    column, entry, on_long = newton.column, newton.entry, newton.per_row[: newton.long_rows]
    assign(step, 1.0, newton.gradient, size)
    add_staircase(step, on_long, newton.rows, newton.end)
    for k in range(newton.first_pair, len(per_row)):
        step[column[2 * k]] += per_row[k] * entry[2 * k]
        step[column[2 * k + 1]] += per_row[k] * entry[2 * k + 1]
    scale(step, -1.0, size)
    solve_lower_transposed(newton.normal, step, size)
    solve_lower(newton.normal, step, size)
    dot_staircase(on_long, newton.rows, newton.end, step, size)
    for k in range(newton.first_pair, len(per_row)):
        per_row[k] = entry[2 * k] * step[column[2 * k]] + entry[2 * k + 1] * step[column[2 * k + 1]]


@kernel
def is_undamped(qp: QP, newton: Newton, spans: Vector) -> bool:
    """Tell whether the step is small of itself, and not held back by the damping."""
    whole = math.sqrt(dot(qp.w, qp.w, len(qp.w)))
    for i in range(len(qp.w)):
        force, size = abs(newton.damping[i] * newton.step[i]), whole
        if i < factored(qp):
            size = spans[i % len(qp.anchor)] * qp.condensed.matrix[i, i] ** 2
        if force > _HELD_BACK * size:
            return False
    return True


@kernel
def take_step(qp: QP, newton: Newton, share: float) -> None:
    """Move w by a share of the step, and form the gradient there."""
    w, L, inputs = qp.w, qp.condensed.matrix, factored(qp)
    clear(newton.gradient, len(w))
    for i in range(len(w)):
        if share > 0:
            w[i] += share * (dot(L[i], newton.step, i + 1) if i < inputs else newton.step[i])
        if i < inputs:
            axpy(newton.gradient, w[i], L[i], i + 1)
        else:
            newton.gradient[i] = w[i]
