"""The recent past at strides of 1, 2, 4 ... samples. Level l holds means over 2^l samples.

A linear plant relates such means as it does single samples, with less noise, so some level suits
any plant however fast it is sampled.
"""

from ...._jit import Integers, Matrix, Stack, Struct, Vector, flat, kernel, stage
from ...linalg import assign, axpy, clear

# Marks: some sample of a row may be learnt from; showed a load or a block; was in another's loop.
USABLE, UPSET, ANSWERED = 1, 2, 4
MARKS = 8  # their combinations
LARGEST_MOVE = 4.0  # over it a move is a fraction, which shares a note to save memory


class Ladder(Struct):
    """Rings of rows ``[y, u, d]``: row number r of a level is kept at ``r % capacity``."""

    rows: Stack  # (levels, capacity, channels)
    notes: Matrix  # (levels, capacity) each row's `age` times `MARKS`, its marks and its move
    count: Integers  # (levels,) rows so far
    sums: Matrix  # (levels, channels) of the row under way
    pending: Integers  # (levels,) its marks
    moves: Vector  # (levels,) its largest move from outside the loop, as in `experiment`
    samples: int = 0  # in this episode


@kernel
def completes_row(ladder: Ladder, level: int) -> bool:
    """Tell whether the last sample ended a row of this level."""
    return ladder.samples & ((1 << level) - 1) == 0


@kernel
def _append(ladder: Ladder, level: int, values: Vector, factor: float) -> None:
    place = ladder.count[level] % ladder.notes.shape[1]
    assign(ladder.rows[level, place], factor, values, len(values))
    marks = ladder.pending[level] + ladder.moves[level] / LARGEST_MOVE
    ladder.notes[level, place] = (ladder.samples >> level) * MARKS + marks
    ladder.pending[level], ladder.moves[level] = 0, 0.0
    ladder.count[level] += 1


@stage
def record(ladder: Ladder, sample: Vector, marks: int) -> None:
    """Add a sample. The plant is taken to have rested at an episode's first one."""
    if ladder.samples == 0:
        clear(flat(ladder.sums), ladder.sums.size)
        for level in range(len(ladder.count)):
            _append(ladder, level, sample, 1.0)
    ladder.samples += 1
    for level in range(len(ladder.count)):
        axpy(ladder.sums[level], 1.0, sample, len(sample))
        ladder.pending[level] |= marks
        if completes_row(ladder, level):
            _append(ladder, level, ladder.sums[level], 1.0 / (1 << level))
            clear(ladder.sums[level], len(sample))


@kernel
def end_episode(ladder: Ladder) -> None:
    """Let the next sample begin a new one."""
    ladder.samples = 0


@kernel
def empty_ladder(ladder: Ladder) -> None:
    """Drop every row."""
    end_episode(ladder)
    for level in range(len(ladder.count)):
        ladder.count[level], ladder.moves[level] = 0, 0.0


@kernel
def record_move(ladder: Ladder, move: float) -> None:
    """Note a move from outside the loop, in the rows that are under way."""
    for level in range(len(ladder.moves)):
        ladder.moves[level] = max(ladder.moves[level], move)


@kernel
def move_in(ladder: Ladder, level: int, row: int) -> float:
    """Return the largest that a row has."""
    note = ladder.notes[level, row % ladder.notes.shape[1]]
    return LARGEST_MOVE * (note - int(note))


@kernel
def is_marked(ladder: Ladder, level: int, row: int, mark: int) -> bool:
    """Tell whether a row has a mark."""
    return int(ladder.notes[level, row % ladder.notes.shape[1]]) & mark != 0


@kernel
def age(ladder: Ladder, level: int, row: int) -> int:
    """Return the rows since a row's episode began. The row of age 0 is the episode's past."""
    return int(ladder.notes[level, row % ladder.notes.shape[1]]) // MARKS


@kernel
def oldest_row(ladder: Ladder, level: int, order: int) -> int:
    """Return the first row whose `order` predecessors are all still known."""
    lost = ladder.count[level] - ladder.notes.shape[1]
    return lost + order if lost > 0 else 0


@stage
def gather(ladder: Ladder, level: int, row: int, window: Vector) -> None:
    """Write a row and those before it, newest first."""
    capacity, channels = ladder.rows[level].shape
    place = (row + capacity) % capacity
    known = age(ladder, level, place)
    for lag in range(len(window) // channels):
        for c in range(channels):
            window[lag * channels + c] = ladder.rows[level, place, c]
        if lag < known:
            place = place - 1 if place else capacity - 1
