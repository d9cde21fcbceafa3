"""Compiled rank-one updates of a covariance, held as P itself or as a square root.

Only lower triangles are stored. The square root S has ``P = S' S``.
"""

import math
from typing import NamedTuple

from .._jit import Array, kernel, vectorized
from .._linalg import all_finite, axpy, clear, dot, scale
from .forgetting import NONE, RESETTING, Memory, inflation

# phi' P phi below this is no longer rounding: P has stopped being positive definite.
_LEAST_SPREAD = -1e-3
_LARGEST_ERROR = 1e140
# A variance at its cap is pulled well under it, so that the pull is rarely needed.
_PULL_BACK = 0.1


class Workspace(NamedTuple):
    """An estimator's state: b covariance blocks of size d, which share the m columns of theta."""

    theta: Array  # (m, n), so that its memory is vec(theta)
    blocks: Array  # (b, d, d)
    prior: Array  # (b, d) initial variances
    error: Array  # (1, m) one-step error
    scratch: Array  # (3, d)
    flags: Array  # record: whether blocks are square roots, number of restarts
    memory: Memory


@vectorized
def _times_symmetric(P: Array, x: Array, out: Array) -> None:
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
def _absorb_plain(P: Array, phi: Array, weight: float, gain: Array) -> float:
    """Do ``P -= P phi phi' P / (1 / weight + phi' P phi)``."""
    _times_symmetric(P, phi, gain)
    spread = dot(phi, gain, len(phi))
    shrink = -weight / (1.0 + weight * spread)
    for i in range(len(phi)):
        axpy(P[i], shrink * gain[i], gain, i + 1)
    return spread


@vectorized
def _sweep(row: Array, gain: Array, keep: float, take: float, part: float, size: int) -> None:
    for j in range(size):
        row[j], gain[j] = keep * row[j] - take * gain[j], gain[j] + part * row[j]


@kernel
def _absorb_root(S: Array, phi: Array, weight: float, gain: Array) -> float:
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
def absorb(block: Array, root: bool, phi: Array, weight: float, gain: Array) -> float:
    """Add ``weight * phi phi'`` to P^-1; give ``P phi`` (in `gain`) and ``phi' P phi`` before."""
    if root:
        return _absorb_root(block, phi, weight, gain)
    return _absorb_plain(block, phi, weight, gain)


@kernel
def _variances(block: Array, root: bool, out: Array) -> None:
    for i in range(len(block)):
        out[i] = block[i, i] ** 2 if root else block[i, i]
        if root:
            for j in range(i):
                out[j] += block[i, j] ** 2


@kernel
def _pin(block: Array, root: bool, i: int, information: float, scratch: Array) -> None:
    """Shrink P as a measurement of coefficient i would, leaving the estimate where it is."""
    clear(scratch[1], len(block))
    scratch[1, i] = 1.0
    absorb(block, root, scratch[1], information, scratch[0])


@kernel
def forget(work: Workspace, errors: Array) -> None:
    """Inflate the covariance as the scheme says, then hold each variance under its cap."""
    rule, root, n = work.memory.rule[0], work.flags[0]["root"] != 0, work.theta.shape[1]
    beta = inflation(work.memory, errors)
    if beta == 1.0:
        return
    for b in range(len(work.blocks)):
        block, prior, variances = work.blocks[b], work.prior[b], work.scratch[2]
        for i in range(len(block)):
            scale(block[i], math.sqrt(beta) if root else beta, i + 1)
        if rule["kind"] == RESETTING:
            share = 1.0 - rule["factor"] ** n
            for i in range(work.memory.progress[0]["seen"] % n, len(block), n):
                _pin(block, root, i, share / prior[i], work.scratch)
        _variances(block, root, variances)
        for i in range(len(block)):
            cap = rule["cap"] * max(prior[i], 1.0)
            if variances[i] > cap:
                _pin(block, root, i, 1.0 / (_PULL_BACK * cap), work.scratch)


@kernel
def restart(work: Workspace) -> None:
    """Go back to the initial variances after a numerical breakdown, and count it."""
    flags = work.flags[0]
    for b in range(len(work.blocks)):
        for i in range(work.blocks.shape[1]):
            clear(work.blocks[b, i], i)
            work.blocks[b, i, i] = work.prior[b, i] ** (0.5 if flags["root"] else 1.0)
    flags["restarts"] += 1


@kernel
def learn_row(work: Workspace, phi: Array, y: Array, forgetting: bool) -> None:
    """Update on one row, ``y = phi theta``, for blocks the size of `phi` (not the vec form)."""
    theta, error, gain = work.theta, work.error[0], work.scratch[0]
    m, n = theta.shape
    for j in range(m):
        error[j] = y[j] - dot(theta[j], phi, n)
        if not abs(error[j]) < _LARGEST_ERROR:  # the estimate itself is lost
            clear(theta[j], n)
            error[j] = y[j]
            restart(work)
    if forgetting and work.memory.rule[0]["kind"] != NONE:
        forget(work, work.error)
    columns = m // len(work.blocks)
    for b in range(len(work.blocks)):
        spread = absorb(work.blocks[b], work.flags[0]["root"] != 0, phi, 1.0, gain)
        if not (_LEAST_SPREAD < spread < math.inf and all_finite(gain)):
            restart(work)
            return
        for j in range(b * columns, (b + 1) * columns):
            axpy(theta[j], error[j] / (1.0 + spread), gain, n)
