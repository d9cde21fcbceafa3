"""Whether the bias pays, and how much of it is applied.

The loop's model gives, at every sample, the errors that the fallback alone would have left. But a
wrong model would take an oscillation of our own for a load, so the errors are also compared with
those that the fallback really left. If either comparison fails, the bias is taken away for a while,
which measures those anew, and it comes back at half the strength. It regains the rest more slowly
each time, or a filter that is just unstable would burst at intervals for good.
"""

from ..._jit import Matrix, Struct, kernel

OURS, MODELLED, MEASURED = range(3)  # the rows of `squares`
_MEMORY, _REST, _RECOVERY, _LASTING = 30.0, 20.0, 12.5, 400.0  # time scales
_OVER_MODELLED, _OVER_MEASURED = 1.1, 1.4  # mean squares that are too large
_LEAST_SHARE, _OFF = 0.2, 0.05
_SLOWER, LONGEST_RECOVERY = 4.0, 1e5


class Verdict(Struct):
    """Times are in the loop's time scales."""

    squares: Matrix  # (3, m) mean squares of each output's errors; the last is the largest of late
    share: float = 1.0  # of the bias, that may be applied
    applied: float = 0.0  # the share that is, which follows that
    rest: float = 0.0  # that is left
    recovery: float = _RECOVERY  # the time constant of the share's growth


@kernel
def is_acting(verdict: Verdict) -> bool:
    """Tell whether a bias is being applied."""
    return verdict.applied > _OFF


@kernel
def note_errors(verdict: Verdict, a: int, ours: float, alone: float, time: float) -> None:
    """Take in output a's error, and what the model says it would have been without the bias."""
    squares, rate = verdict.squares, time / _MEMORY
    squares[OURS, a] += rate * (ours**2 - squares[OURS, a])
    squares[MODELLED, a] += rate * (alone**2 - squares[MODELLED, a])
    squares[MEASURED, a] *= 1.0 - time / _LASTING * (squares[MODELLED, a] < squares[MEASURED, a])
    if verdict.rest > _REST / 2:  # what the bias did is still dying away
        squares[OURS, a] = squares[MODELLED, a] = squares[MEASURED, a]
    elif not is_acting(verdict):
        squares[MEASURED, a] = max(squares[MEASURED, a], squares[OURS, a])


@kernel
def judge(verdict: Verdict, promising: bool, time: float) -> bool:
    """Fade the bias in or out; tell whether it has failed several times in a row."""
    squares, m, modelled, measured = verdict.squares, verdict.squares.shape[1], 0.0, 0.0
    for a in range(m):
        modelled += squares[OURS, a] / (squares[MODELLED, a] + 1e-290) / m
        measured += squares[OURS, a] / (squares[MEASURED, a] + 1e-290) / m
    verdict.rest = max(verdict.rest - time, 0.0)
    if is_acting(verdict) and verdict.rest == 0:
        verdict.share = min(verdict.share * (1.0 + (measured < 1) * time / verdict.recovery), 1.0)
        if not (modelled <= _OVER_MODELLED and measured <= _OVER_MEASURED):
            verdict.share, verdict.rest = verdict.share / 2, _REST
            verdict.recovery = min(_SLOWER * verdict.recovery, LONGEST_RECOVERY)
    wanted = verdict.share * (promising and verdict.rest == 0)
    verdict.applied += min(time * (2.0 if verdict.rest > 0 else 0.5), 1.0) * (
        wanted - verdict.applied
    )
    verdict.applied *= wanted > 0 or verdict.applied > _OFF / 5
    failed = verdict.share < _LEAST_SHARE and verdict.applied == 0
    if failed:
        verdict.share, verdict.recovery = 1.0, _RECOVERY
    elif is_acting(verdict) and verdict.share == 1:  # a failure long ago was of another load
        verdict.recovery = max(verdict.recovery * (1.0 - time / _LASTING), _RECOVERY)
    return failed
