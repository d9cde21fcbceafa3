"""Recursive least squares: in matrix form, column by column, and by vec-permutation.

For one row ``y = theta phi``, with the error ``e = y - theta phi``, the matrix form is

    theta <- theta + e (P phi)' / (1 + phi' P phi)        in `update_columns`
    P     <- P - P phi phi' P / (1 + phi' P phi)          in `_absorb_plain`

so one small P serves all the outputs. Only its lower triangle is stored, or that of a square root
S with ``P = S' S``.
"""

import math

from ..._jit import Matrix, Stack, Struct, Vector, flat, kernel, stage, vectorized
from ..linalg import all_finite, assign, axpy, clear, dot
from .forgetting import Forgetting

# phi' P phi below this is no longer rounding: P has stopped being positive definite.
_LEAST_SPREAD = -1e-3


class Covariance(Struct):
    """b blocks of size d, which share the m columns of theta: one each, or all together."""

    regressors: int  # n
    blocks: Stack  # (b, d, d)
    root: bool  # whether they are square roots
    prior: Matrix  # (b, d) initial variances
    forgetting: Forgetting | None
    error: Matrix  # (1, m) one-step error
    gain: Vector  # (d,) P phi
    row: Vector  # (d,) scratch: a regressor
    variances: Vector  # (d,) scratch
    information: Stack  # (b, d, d) the inverses of P, for directional forgetting; else none
    directions: Stack  # (b, d / n, d) scratch for the same
    guarded: bool = True  # whether anything is done beyond the published recursion
    restarts: int = 0
    rollbacks: int = 0  # among those
    caps: int = 0  # updates in which a variance was pulled back


@kernel
def update_columns(work: Covariance, theta: Matrix, phi: Vector) -> None:
    """Update with blocks the size of phi: the matrix and column-by-column recursions."""
    columns = len(theta) // len(work.blocks)
    for b in range(len(work.blocks)):
        divisor = _absorb_safely(work, b, phi)
        if divisor == 0:
            return
        for j in range(b * columns, (b + 1) * columns):
            axpy(theta[j], work.error[0, j] / divisor, work.gain, len(phi))


@kernel
def _absorb_plain(P: Matrix, phi: Vector, weight: float, gain: Vector) -> float:
    """Do ``P -= P phi phi' P / (1 / weight + phi' P phi)``."""
    times_symmetric(P, phi, gain)
    spread = dot(phi, gain, len(phi))
    shrink = -weight / (1.0 + weight * spread)
    for i in range(len(phi)):
        axpy(P[i], shrink * gain[i], gain, i + 1)
    return spread


@kernel
def update_vec(work: Covariance, theta: Matrix, phi: Vector, y: Vector) -> None:
    """Update vec(theta) on the m rows of ``I (x) phi``, one after the other."""
    m, n = theta.shape
    for j in range(m):
        clear(work.row, m * n)
        assign(work.row[j * n :], 1.0, phi, n)
        error, divisor = y[j] - dot(theta[j], phi, n), _absorb_safely(work, 0, work.row)
        if divisor == 0:
            return
        axpy(flat(theta), error / divisor, work.gain, m * n)


@kernel
def _absorb_safely(work: Covariance, b: int, phi: Vector) -> float:
    """Absorb a row into block b; return what divides the gain, or 0 after a restart."""
    spread = absorb(work.blocks[b], work.root, phi, 1.0, work.gain)
    if len(work.information):
        add_outer(work.information[b], 1.0, phi)
    definite = spread > _LEAST_SPREAD or not work.guarded
    if definite and math.isfinite(spread) and all_finite(work.gain):
        return 1.0 + spread
    restart(work)
    return 0.0


@stage
def absorb(block: Matrix, root: bool, phi: Vector, weight: float, gain: Vector) -> float:
    """Add ``weight * phi phi'`` to P^-1; give ``P phi`` (in `gain`) and ``phi' P phi`` before."""
    if root:
        return _absorb_root(block, phi, weight, gain)
    return _absorb_plain(block, phi, weight, gain)


@vectorized
def _sweep(row: Vector, gain: Vector, keep: float, take: float, part: float, size: int) -> None:
    for j in range(size):
        row[j], gain[j] = keep * row[j] - take * gain[j], gain[j] + part * row[j]


@kernel
def _absorb_root(S: Matrix, phi: Vector, weight: float, gain: Vector) -> float:
    """Do the same to a square root. Its diagonal is only ever scaled by a positive number."""
    clear(gain, len(phi))
    spread = 0.0
    for i in range(len(phi)):
        part = dot(S[i], phi, i + 1)
        before = 1.0 + weight * spread
        spread += part * part
        keep = math.sqrt(before / (1.0 + weight * spread))
        _sweep(S[i], gain, keep, keep * weight * part / before, part, i + 1)
    return spread


@kernel
def restart(work: Covariance) -> None:
    """Go back to the initial variances after a numerical breakdown, and count it."""
    for b in range(len(work.blocks)):
        for i in range(work.blocks.shape[1]):
            clear(work.blocks[b, i], i)
            work.blocks[b, i, i] = math.sqrt(work.prior[b, i]) if work.root else work.prior[b, i]
            if len(work.information):
                clear(work.information[b, i], i)
                work.information[b, i, i] = 1.0 / work.prior[b, i] if work.prior[b, i] > 0 else 1.0
    work.restarts += 1


@vectorized
def times_symmetric(P: Matrix, x: Vector, out: Vector) -> None:
    """Do ``out = P x``, two rows to a pass."""
    n = len(x)
    clear(out, n)
    if n % 2:
        out[0] = P[0, 0] * x[0]
    for i in range(n % 2, n, 2):
        a, b, x_a, x_b = P[i], P[i + 1], x[i], x[i + 1]
        sum_a = a[i] * x_a + b[i] * x_b
        sum_b = b[i] * x_a + b[i + 1] * x_b
        for j in range(i):
            sum_a += a[j] * x[j]
            sum_b += b[j] * x[j]
            out[j] += a[j] * x_a + b[j] * x_b
        out[i], out[i + 1] = sum_a, sum_b


@kernel
def add_outer(lower: Matrix, weight: float, x: Vector) -> None:
    """Add ``weight x x'`` to a lower triangle."""
    for i in range(len(x)):
        axpy(lower[i], weight * x[i], x, i + 1)
