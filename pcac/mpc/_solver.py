"""What the planner asks of a solver."""

from .._files import State
from .._jit import Array
from ._qp import QP


class Solver:
    """Solves a prepared `QP`, leaving the chosen inputs in ``qp.u``.

    Parameters
    ----------
    qp : QP
        The workspace, whose arrays change in place from step to step.
    slack : ndarray, shape (s, s)
        The weight on the soft rows' slack, which also changes in place.
    max_iterations : int or None
        The user's limit.
    """

    whitened = False  # whether it wants a well-conditioned problem whitened too

    def __init__(self, qp: QP, slack: Array, max_iterations: int | None) -> None:
        self.qp, self.slack, self.max_iterations = qp, slack, max_iterations
        self._iterations = 0

    def solve(self, deadline: float | None) -> int:
        """Return a status; `deadline` is on the clock of ``time.perf_counter``."""
        raise NotImplementedError

    def iterations(self) -> int:
        """Return the number of iterations in the last solve."""
        return self._iterations

    def warm_start(self) -> State:
        """Return what the next solve will start from."""
        return {}

    def set_warm_start(self, state: State) -> None:
        """Undo `warm_start`; an empty state starts cold."""
