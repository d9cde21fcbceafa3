"""What a forgetting scheme does to the covariance, and the caps on its variances."""

import math

from ..._jit import Matrix, Vector, kernel, stage
from ..linalg import assign, axpy, clear, dot, rotate, scale
from .forgetting import DIRECTIONAL, RANDOM_WALK, RESETTING, Forgetting, inflation
from .rls import Covariance, absorb, add_outer, times_symmetric

_MOST_INFLATION = 1e6
# A variance at its cap is pulled well under it, so that the pull is rarely needed.
_PULL_BACK = 0.1


@kernel
def _variances(block: Matrix, root: bool, out: Vector) -> None:
    for i in range(len(block)):
        out[i] = block[i, i] ** 2 if root else block[i, i]
        if root:
            for j in range(i):
                out[j] += block[i, j] ** 2


@kernel
def _pin(work: Covariance, b: int, i: int, information: float) -> None:
    """Shrink P as a measurement of coefficient i would, leaving the estimate where it is."""
    clear(work.row, len(work.row))
    work.row[i] = 1.0
    absorb(work.blocks[b], work.root, work.row, information, work.gain)
    if len(work.information):
        work.information[b, i, i] += information


@kernel
def _widen(block: Matrix, root: bool, x: Vector) -> None:
    """Do ``P += x x'``; x is overwritten. A square root takes it in by rotations."""
    if not root:
        add_outer(block, 1.0, x)
        return
    for i in range(len(x) - 1, -1, -1):
        length = math.sqrt(block[i, i] ** 2 + x[i] ** 2)
        if x[i] != 0 and length > 0:
            rotate(block[i], x, block[i, i] / length, x[i] / length, i + 1)


@stage
def _forget_along(work: Covariance, b: int, phi: Vector, factor: float) -> None:
    """Scale the information R in the space of the rows ``I (x) phi``, and nowhere else.

    The rows are taken in turn, each made orthogonal under R to those before it.
    """
    R, found, d = work.information[b], work.directions[b], len(work.gain)
    for j in range(len(found)):
        row = found[j]
        clear(row, d)
        assign(row[j * len(phi) :], 1.0, phi, len(phi))
        for i in range(d):
            row[i] *= work.prior[b, i] > 0  # a known coefficient stays so
        times_symmetric(R, row, work.gain)
        for i in range(j):
            axpy(row, -dot(found[i], work.gain, d), found[i], d)
        if j > 0:
            times_symmetric(R, row, work.gain)
        known = dot(row, work.gain, d)
        if not 1e-200 < known < math.inf:
            return
        add_outer(R, (factor - 1.0) / known, work.gain)
        scale(row, 1.0 / math.sqrt(factor * known), d)
        assign(work.row, math.sqrt(1.0 - factor), row, d)
        _widen(work.blocks[b], work.root, work.row)


@kernel
def _let_wander(work: Covariance, b: int, each: float) -> None:
    block = work.blocks[b]
    for i in range(len(block)):
        variance = each * (work.prior[b, i] > 0)
        if work.root:
            clear(work.row, i)
            work.row[i] = math.sqrt(variance)
            _widen(block, True, work.row[: i + 1])
        else:
            block[i, i] += variance


@kernel
def _cap(work: Covariance, b: int, cap: float) -> bool:
    """Hold each variance under its cap; tell whether one was over it."""
    acted = False
    _variances(work.blocks[b], work.root, work.variances)
    for i in range(len(work.variances)):
        most = cap * max(work.prior[b, i], 1.0)
        if work.variances[i] > most:
            _pin(work, b, i, 1.0 / (_PULL_BACK * most))
            acted = True
    return acted


@stage
def forget(work: Covariance, scheme: Forgetting, errors: Matrix, phi: Vector) -> None:
    """Inflate the covariance as the scheme says, then hold each variance under its cap."""
    beta, n, capped = inflation(scheme, errors), work.regressors, False
    beta = scheme.inflation = min(beta, _MOST_INFLATION) if work.guarded else beta
    if beta == 1.0 and scheme.kind != RANDOM_WALK:
        return
    for b in range(len(work.blocks)):
        block = work.blocks[b]
        if scheme.kind == DIRECTIONAL:
            _forget_along(work, b, phi, scheme.factor)
        elif scheme.kind == RANDOM_WALK:
            _let_wander(work, b, scheme.variance)
        else:
            for i in range(len(block)):
                scale(block[i], math.sqrt(beta) if work.root else beta, i + 1)
        if scheme.kind == RESETTING:
            share = 1.0 - scheme.factor**n
            for i in range(scheme.seen % n, len(block), n):
                if work.prior[b, i] > 0:
                    _pin(work, b, i, share / work.prior[b, i])
        if work.guarded:
            capped |= _cap(work, b, scheme.cap)
    work.caps += capped
