"""Which rows are evidence: those that follow an experiment, and no others.

An input that merely answers the outputs shows the controller, whoever's it is. An experiment is a
move that comes from outside the loop:

COMMAND   a new set point, or a step in a measured disturbance
PROBE     a test move of our own
any less  the size of someone else's move that their `law` does not explain, in half ranges

Holding and rounding are such moves too, but small ones beside the answer to a load. So a move
counts only while it is a fair share of all that the inputs do in the window.
"""

from ..._jit import Struct, Vector, kernel

PROBE, COMMAND = 2.5, 3.0  # more than any move within the limits
_SHARE = 0.35  # of the inputs' travel
_LEAST = 1e-4  # a smaller move is a rounding error


class Experiment(Struct):
    """The one that a level's rows are showing."""

    rows: int = 0  # for which it still shows; 0 if there is none
    size: float = 0.0


@kernel
def travel(window: Vector, channels: int, first: int, end: int) -> float:
    """Return the widest range, within a window, of the channels from `first` to before `end`."""
    widest = 0.0
    for c in range(first, end):
        low = high = window[c]
        for i in range(c, len(window), channels):
            low, high = min(low, window[i]), max(high, window[i])
        widest = max(widest, high - low)
    return widest


@kernel
def note_move(experiment: Experiment, move: float, span: int) -> None:
    """Go on to a row whose largest move from outside is `move`. A response takes `span` rows."""
    experiment.rows = max(experiment.rows - 1, 0)
    experiment.size *= experiment.rows > 0
    if move == PROBE:  # it goes on from row to row, and its last step is well under way
        experiment.rows = max(experiment.rows, span // 2)
        experiment.size = max(experiment.size, move)
    elif move > max(experiment.size / 2, _LEAST):
        experiment.rows, experiment.size = 2 * span, move


@kernel
def prolong(experiment: Experiment) -> None:
    """Let the response to a command, if one still shows, last for another row.

    A command is an experiment until the outputs arrive. Without that, a slow analyser's loop, or a
    motor, is learnt from half a response.
    """
    if experiment.size == COMMAND and experiment.rows > 0:
        experiment.rows = max(experiment.rows, 2)


@kernel
def end_experiment(experiment: Experiment) -> None:
    """Take no more rows for its response."""
    experiment.rows = 0


@kernel
def check_excitation_ratio(
    experiment: Experiment, window: Vector, channels: int, p: int, m: int
) -> None:
    """End the experiment if the inputs are mostly answering something else.

    A move counts only while it is a fair share of the inputs' travel. That guards against learning
    the controller in place of the plant.
    """
    if 0 < experiment.size < PROBE and experiment.size < _SHARE * travel(
        window, channels, p, p + m
    ):
        experiment.rows = 0


@kernel
def is_commanded(experiment: Experiment, span: int) -> bool:
    """Tell whether the response to a command is still under way."""
    return experiment.size == COMMAND and experiment.rows > span // 2
