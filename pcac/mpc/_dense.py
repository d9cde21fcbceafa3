"""The QP as the matrices that general-purpose solvers take."""

from typing import NamedTuple

import numpy as np

from .._jit import Array, bind, buffer, filled
from ._qp import FAILED, PLAIN, QP, constraint_matrix, expand
from ._solver import Solver

_INFINITY = 1e30  # as DAQP and OSQP write it


class Matrices(NamedTuple):
    """Minimise ``x' H x / 2 + f' x`` with ``lower <= A x <= upper``; ``x = [w, slack] / unit``."""

    H: Array
    f: Array
    A: Array
    lower: Array
    upper: Array
    unit: Array
    bounds: int  # this many leading rows of A are rows of the identity


def symmetric(lower: Array) -> Array:
    """Mirror a matrix's lower triangle."""
    return np.tril(lower) + np.tril(lower, -1).T


class DenseSolver(Solver):
    """A solver that needs `Matrices`."""

    tolerance = 1e-6  # of the input's size, by which a claimed optimum may break a hard limit

    def __init__(self, qp: QP, slack: Array, max_iterations: int | None) -> None:
        super().__init__(qp, slack, max_iterations)
        self._expand = bind(expand, qp)
        self._rows = bind(constraint_matrix, qp, then=(buffer(0, dtype=np.int64), buffer(0, 0)))

    def solve(self, deadline: float | None) -> int:
        self._iterations = 0
        with np.errstate(all="ignore"):
            problem = self.matrices()
            if problem is None:
                return FAILED
            status, x = self.solve_matrices(problem, deadline)
            self.qp.w[:] = (x * problem.unit)[: len(self.qp.w)]
            return status if self._expand() and (status or self._feasible()) else FAILED

    def solve_matrices(self, problem: Matrices, deadline: float | None) -> tuple[int, Array]:
        """Return a status and x."""
        raise NotImplementedError

    def matrices(self) -> Matrices | None:
        """Return the prepared problem, scaled to be free of units; None if it is not finite."""
        qp, bounds = self.qp, self.qp.bounds
        qp.w[:] = 0.0
        if not self._expand():
            return None
        size, m, horizon = len(qp.w), bounds.hard.shape[1], len(qp.values)
        index = np.arange(qp.values.size).reshape(qp.values.shape)
        moves = index[1 : size // m, m : 2 * m][:, np.isfinite(bounds.hard[2:]).any(0)]
        soft = index[:, 2 * m :].ravel()
        chosen = filled(np.r_[index[: size // m, :m].ravel(), moves.ravel(), soft], np.int64)
        rows = buffer(len(chosen), size)
        self._rows(chosen, rows)
        lower, upper = ((side - qp.values).ravel()[chosen] for side in (bounds.lower, bounds.upper))

        plain = qp.flags["form"][0] == PLAIN
        H, f = np.eye(size + len(soft)), np.zeros(size + len(soft))
        if plain:
            H[:size, :size], f[:size] = symmetric(qp.condensed.matrix), qp.condensed.linear
        if len(soft):  # each soft row becomes two: y - s <= high and y + s >= low
            H[size:, size:] = np.kron(np.eye(horizon), self.slack)
            hard, identity, none = (
                len(rows) - len(soft),
                np.eye(len(soft)),
                np.full(len(soft), np.inf),
            )
            slack = np.vstack([np.zeros((hard, len(soft))), -identity, identity])
            rows = np.hstack([np.vstack([rows, rows[hard:]]), slack])
            lower, upper = np.r_[lower[:hard], -none, lower[hard:]], np.r_[upper, none]

        unit = 1 / np.sqrt(np.diag(H))
        norms = np.linalg.norm(rows * unit, axis=1)
        H, f, A = H * unit * unit[:, None], f * unit, rows * unit / norms[:, None]
        lower, upper = lower / norms, upper / norms
        # Solvers' tolerances are absolute, so bring the solution's size near one.
        reach = max(
            np.minimum(np.abs(f), (upper - lower)[:size].max()).max(), lower.max(), -upper.min(), 0
        )
        reach = reach or 1.0
        if not all(np.isfinite(part).all() for part in (H, f, A, reach)):
            return None
        lower, upper = (np.clip(side / reach, -_INFINITY, _INFINITY) for side in (lower, upper))
        scaled = f / reach, A, lower, upper, unit * reach
        return Matrices(H, *scaled, bounds=size if plain else 0)

    def _feasible(self) -> bool:
        bounds, m = self.qp.bounds, self.qp.bounds.hard.shape[1]
        values = self.qp.values[:, : 2 * m]
        excess = np.maximum(values - bounds.upper[:, : 2 * m], bounds.lower[:, : 2 * m] - values)
        span = bounds.hard[1] - bounds.hard[0]
        size = np.abs(values[:, :m]).max() + np.where(np.isfinite(span), span, 0).max()
        return bool(excess.max() <= self.tolerance * size + 1e-12)
