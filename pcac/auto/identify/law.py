"""Another controller's law, fitted in order to find the moves that it does not explain.

Each input's change is regressed, by rotations, first on the inputs' own past and then on the recent
outputs and disturbances. What the second part takes away shows whether the inputs answer at all.
"""

import math

from ..._core.linalg import rotate, scale
from ..._jit import Matrix, Struct, Vector, kernel, stage
from .decimator import Decimator, gather
from .experiment import PROBE

LAGS = 4  # enough for a PID with a filter
_KEEP = 0.999  # of the root of what is known, per sample: a controller may be tuned anew
_DEPENDENT = 1e-9  # of an entry's size: what is left of it is only rounding
_BY_CHANCE = 4.0  # the score that each regressor may get from outputs that are not answered


class Law(Struct):
    """Its regressors: a constant, the inputs' past, the other channels, the present outputs."""

    root: Matrix  # (regressors, regressors + m) triangular, beside the inputs' changes
    row: Vector  # (regressors + m,) scratch
    window: Vector  # ((LAGS + 1) channels,) scratch
    alone: Vector  # (m,) the sum of squared errors, from the inputs' own past
    past: Vector  # (m,) the same, from all the past
    left: Vector  # (m,) and from the outputs of the same sample too
    moves: Vector  # (m,) the size of each input's last unexplained move
    samples: float = 0.0
    answers: bool = False  # whether some input is seen to answer the outputs


@kernel
def _changes(law: Law, c: int) -> int:
    """Return how often channel c has changed in the window, before the present sample."""
    channels, count = len(law.window) // (LAGS + 1), 0
    for i in range(c + channels, len(law.window) - channels, channels):
        count += law.window[i] != law.window[i + channels]
    return count


@kernel
def _write_row(law: Law, p: int) -> None:
    m, channels = len(law.moves), len(law.window) // (LAGS + 1)
    law.row[0], own, other = 1.0, 1, 1 + LAGS * m
    for i in range(len(law.window)):
        j = i % channels - p
        if i < p:
            law.row[len(law.root) - p + i] = law.window[i] - law.window[i + channels]
        elif not 0 <= j < m:
            law.row[other], other = law.window[i], other + 1
        elif i >= channels:
            law.row[own], own = law.window[i], own + 1
        else:
            law.row[len(law.root) + j] = law.window[i] - law.window[i + channels]


@kernel
def _explain(law: Law, first: int, end: int, squares: Vector) -> None:
    """Rotate some regressors into the root. What is left of the changes is their scaled error."""
    row, size = law.row, len(law.row)
    for i in range(first, end):
        line, column = law.root[i], 0.0
        scale(line[i:], _KEEP, size - i)
        for k in range(i):
            column += abs(law.root[k, i])
        if abs(row[i]) > _DEPENDENT * column + 1e-140:
            length = math.sqrt(line[i] ** 2 + row[i] ** 2)
            rotate(line[i:], row[i:], line[i] / length, row[i] / length, size - i)
    for j in range(len(squares)):
        squares[j] = _KEEP**2 * squares[j] + row[len(law.root) + j] ** 2


@kernel
def _answers(law: Law, j: int) -> bool:
    """Tell whether input j is seen to answer the outputs."""
    others, freedom = len(law.root) - LAGS * len(law.moves), law.samples - len(law.root)
    if freedom * (law.alone[j] - law.past[j]) > _BY_CHANCE * others * law.past[j]:
        return True
    # A plant may respond within the sample too, but that explains less of a test.
    return freedom > others and law.left[j] < law.past[j] / 2


@stage
def unexplained_move(law: Law, decimator: Decimator, p: int) -> float:
    """Learn from the last sample; return the largest move in it that was an experiment."""
    m, channels, largest = len(law.moves), len(law.window) // (LAGS + 1), 0.0
    gather(decimator, 0, decimator.count[0] - 1, law.window)
    _write_row(law, p)
    _explain(law, 0, 1 + LAGS * m, law.alone)
    _explain(law, 1 + LAGS * m, len(law.root) - p, law.past)
    _explain(law, len(law.root) - p, len(law.root), law.left)
    law.samples, law.answers = _KEEP**2 * law.samples + 1.0, False
    for j in range(m):
        changes, change = (
            _changes(law, p + j),
            abs(law.window[p + j] - law.window[channels + p + j]),
        )
        # No law foretells when a resting input will move, and staying still is no move.
        law.moves[j] = min(abs(law.row[len(law.root) + j]), change) if changes else change
        # A smooth test is foretold by its own past, but it pays the outputs no heed.
        smooth = changes == LAGS - 1 and law.samples > 2 * len(law.root) and not _answers(law, j)
        law.answers |= _answers(law, j)
        largest = max(largest, PROBE if smooth else min(law.moves[j], 2.0))
    return largest
