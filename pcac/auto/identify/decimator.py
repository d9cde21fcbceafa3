"""The recent past at strides of 1, 2, 4 ... samples. Level l holds means over 2^l samples.

A linear plant relates such means as it does single samples, with less noise, so some level suits
any plant however fast it is sampled.
"""

from ..._core.linalg import assign, axpy, clear
from ..._jit import Integers, Matrix, Stack, Struct, Vector, flat, kernel, stage

# Marks: some sample of a row may be learnt from; showed a load or a block; was in another's loop.
# Another stride leaves out the rows of an upset, waits after relearning, and must span a validated
# response. Without that, at pace 150, one plant in thirty does not settle.
USABLE, UPSET, ANSWERED = 1, 2, 4
MARKS = 8  # their combinations
LARGEST_MOVE = 4.0  # over it a move is a fraction, which shares a note to save memory


class Decimator(Struct):
    """Rings of rows ``[y, u, d]``: row number r of a level is kept at ``r % capacity``."""

    rows: Stack  # (levels, capacity, channels)
    notes: Matrix  # (levels, capacity) each row's `age` times `MARKS`, its marks and its move
    count: Integers  # (levels,) rows so far
    sums: Matrix  # (levels, channels) of the row under way
    pending: Integers  # (levels,) its marks
    moves: Vector  # (levels,) its largest move from outside the loop, as in `experiment`
    samples: int = 0  # in this episode


@kernel
def completes_row(decimator: Decimator, level: int) -> bool:
    """Tell whether the last sample ended a row of this level."""
    return decimator.samples & ((1 << level) - 1) == 0


@kernel
def _append(decimator: Decimator, level: int, values: Vector, factor: float) -> None:
    place = decimator.count[level] % decimator.notes.shape[1]
    assign(decimator.rows[level, place], factor, values, len(values))
    marks = decimator.pending[level] + decimator.moves[level] / LARGEST_MOVE
    decimator.notes[level, place] = (decimator.samples >> level) * MARKS + marks
    decimator.pending[level], decimator.moves[level] = 0, 0.0
    decimator.count[level] += 1


@stage
def record(decimator: Decimator, sample: Vector, marks: int) -> None:
    """Add a sample. The plant is taken to have rested at an episode's first one."""
    if decimator.samples == 0:
        clear(flat(decimator.sums), decimator.sums.size)
        for level in range(len(decimator.count)):
            _append(decimator, level, sample, 1.0)
    decimator.samples += 1
    for level in range(len(decimator.count)):
        axpy(decimator.sums[level], 1.0, sample, len(sample))
        decimator.pending[level] |= marks
        if completes_row(decimator, level):
            _append(decimator, level, decimator.sums[level], 1.0 / (1 << level))
            clear(decimator.sums[level], len(sample))


@kernel
def end_episode(decimator: Decimator) -> None:
    """Let the next sample begin a new one."""
    decimator.samples = 0


@kernel
def empty_decimator(decimator: Decimator) -> None:
    """Drop every row."""
    end_episode(decimator)
    for level in range(len(decimator.count)):
        decimator.count[level], decimator.moves[level] = 0, 0.0


@kernel
def record_move(decimator: Decimator, move: float) -> None:
    """Note a move from outside the loop, in the rows that are under way."""
    for level in range(len(decimator.moves)):
        decimator.moves[level] = max(decimator.moves[level], move)


@kernel
def move_in(decimator: Decimator, level: int, row: int) -> float:
    """Return the largest that a row has."""
    note = decimator.notes[level, row % decimator.notes.shape[1]]
    return LARGEST_MOVE * (note - int(note))


@kernel
def is_marked(decimator: Decimator, level: int, row: int, mark: int) -> bool:
    """Tell whether a row has a mark."""
    return int(decimator.notes[level, row % decimator.notes.shape[1]]) & mark != 0


@kernel
def age(decimator: Decimator, level: int, row: int) -> int:
    """Return the rows since a row's episode began. The row of age 0 is the episode's past."""
    return int(decimator.notes[level, row % decimator.notes.shape[1]]) // MARKS


@kernel
def oldest_row(decimator: Decimator, level: int, order: int) -> int:
    """Return the first row whose `order` predecessors are all still known."""
    lost = decimator.count[level] - decimator.notes.shape[1]
    return lost + order if lost > 0 else 0


@stage
def gather(decimator: Decimator, level: int, row: int, window: Vector) -> None:
    """Write a row and those before it, newest first."""
    capacity, channels = decimator.rows[level].shape
    place = (row + capacity) % capacity
    known = age(decimator, level, place)
    for lag in range(len(window) // channels):
        for c in range(channels):
            window[lag * channels + c] = decimator.rows[level, place, c]
        if lag < known:
            place = place - 1 if place else capacity - 1
