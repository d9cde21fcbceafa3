"""The linear algebra of the interior-point method: its rows, and ``H + A' D A``.

Where the cost has a factor, the variables are the inputs themselves, so that a limit on an input
or a move is a row of one or two entries. In the Riccati form they are the whitened ones.
"""

import math

from ..._jit import TILE, Integers, Matrix, Struct, Vector, add_tile, flat, kernel
from ..linalg import assign, axpy, clear, dot, scale
from .qp import QP, RICCATI

BLOCK = 32  # long rows that are added at a time
_HELD_BACK = 1e-6  # of a variable's size
_SHORT = 8  # entries
_ROUNDING = 2e-15  # without it, a stiff row can leave the sum indefinite


class Newton(Struct):
    """Storage for K limited cells and N variables. W is N rounded up to whole tiles."""

    rows: Matrix  # (K, N) slopes
    start: Integers  # (K,) of what is not zero in each
    end: Integers  # (K,)
    per_row: Vector  # (K,) what `times_rows` gives, and the other kernels take
    block: Matrix  # (BLOCK, W) scratch
    hessian: Matrix  # (W, W) upper triangle
    normal: Matrix  # (W, W) upper triangle: H + A' D A, then its factor
    damping: Vector  # (N,) what was added to its diagonal
    gradient: Vector  # (N,) of the cost
    step: Vector  # (N,)
    count: int = 0
    work: float = 0.0  # of an iteration


@kernel
def factored(qp: QP) -> int:
    """Return how many variables are inputs."""
    return 0 if qp.form == RICCATI else len(qp.u)


@kernel
def _add_squares(matrix: Matrix, rows: Matrix, end: int) -> None:
    """Add ``rows' rows`` to the upper triangle. The rows are zero from column `end` on."""
    for i in range(0, end, TILE):
        for j in range(i, end, TILE):
            add_tile(matrix, i, j, 1.0, rows)


@kernel
def _cholesky(U: Matrix, size: int) -> bool:
    """Factor in place; return whether that worked. At these sizes LAPACK takes twice as long."""
    for top in range(0, size, TILE):
        for j in range(top, size, TILE):
            add_tile(U, top, j, -1.0, U[:top])
        for i in range(top, min(top + TILE, size)):
            row, width = U[i][top:], len(U) - top
            for k in range(top, i):
                axpy(row, -U[k, i], U[k][top:], width)
            if not U[i, i] > 0:
                return False
            scale(row, 1.0 / math.sqrt(U[i, i]), width)
            clear(row, i - top)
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
        _add_squares(H, newton.block[:count], first + count)
    newton.count, newton.work = 0, size**3 / 20 + 6.0 * size**2


@kernel
def keep_row(newton: Newton, end: int) -> None:
    """Take in the row that has been written after the last."""
    k, start = newton.count, 0
    while start < end and newton.rows[k, start] == 0.0:
        start += 1
    newton.start[k], newton.end[k], newton.count = start, end, k + 1
    newton.work += 120 + (end - start) * (5 + end / 12)


@kernel
def factor(newton: Newton) -> bool:
    """Factor ``H + A' D A``, with D in `per_row`; return whether it is definite."""
    normal, size, held, widest = newton.normal, len(newton.step), 0, 0
    assign(flat(normal), 1.0, flat(newton.hessian), normal.size)
    for k in range(newton.count):
        row, start, end = newton.rows[k], newton.start[k], newton.end[k]
        if end - start <= _SHORT:
            for i in range(start, end):
                for j in range(i, end):
                    normal[i, j] += newton.per_row[k] * row[i] * row[j]
        else:
            assign(newton.block[held], math.sqrt(newton.per_row[k]), row, size)
            held, widest = held + 1, max(widest, end)
        if held == BLOCK or (held > 0 and k == newton.count - 1):
            _add_squares(normal, newton.block[:held], widest)
            held = widest = 0
    for i in range(size):
        newton.damping[i] = _ROUNDING * normal[i, i]
        normal[i, i] += newton.damping[i]
    return _cholesky(normal, size)


@kernel
def solve_step(newton: Newton) -> None:
    """Solve for the step under the forces in `per_row`, and put there what it does to each row."""
    step, size, normal = newton.step, len(newton.step), newton.normal
    assign(step, -1.0, newton.gradient, size)
    for k in range(newton.count):
        start = newton.start[k]
        axpy(step[start:], -newton.per_row[k], newton.rows[k][start:], newton.end[k] - start)
    for j in range(size):
        step[j] *= 1.0 / normal[j, j]
        axpy(step[j + 1 :], -step[j], normal[j][j + 1 :], size - j - 1)
    for j in range(size - 1, -1, -1):
        step[j] -= dot(normal[j][j + 1 :], step[j + 1 :], size - j - 1)
        step[j] *= 1.0 / normal[j, j]
    for k in range(newton.count):
        start = newton.start[k]
        newton.per_row[k] = dot(newton.rows[k][start:], step[start:], newton.end[k] - start)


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
