"""How measurements enter the prediction: gradually, if there is an observer.

With ``A y = B u + offset + error``, predicting straight from the last readings believes each of
them at once, which leaves the loop little margin. The observer takes the error to be ``A_s e``
instead, where e is new at each sample and A_s is A with its i-th coefficient times s^i. Its poles
are then the model's own, times the smoothing s. At s = 0 it does nothing.
"""

import math

from .._jit import Struct, Vector, kernel, stage
from .linalg import add_rows, all_finite, assign, clear, dot, push, scale
from .model import Model
from .planning.prediction import live_span

_RUN = 32  # samples in each quarter of the free run that measures a model's growth


class Observer(Struct):
    """The part of the recent errors that the prediction has yet to take in."""

    smoothing: float  # s, from 0 to 1
    error: Vector  # (p,) the last one-step error, which its owner fills in
    faded: Vector  # (n p,) e, newest first, each times s to the power of its age
    free: Vector  # ((n + 1) p,) scratch


@stage
def most_smoothing(observer: Observer, model: Model) -> float:
    """Return 1, or for an unstable model the smoothing that mirrors its largest pole."""
    x, p, span = observer.free, len(model.ar), live_span(model)
    y, early, late = x[span:], 0.0, 0.0
    for i in range(span):
        x[i] = 1.0 / (i + 2)  # any state that stirs every mode
    for t in range(4 * _RUN):
        assign(y, 1.0, x, p)
        for i in range(span):
            x[i] = x[i + p] if i + p < span else 0.0
        add_rows(x, y[:p], model.ar, 0, span)
        early += dot(y, y, p) if t // _RUN == 1 else 0.0
        late += dot(y, y, p) if t // _RUN == 3 else 0.0
    if not math.isfinite(late):
        return 0.0
    return (early / late) ** (0.5 / _RUN) if late > early else 1.0


@kernel
def forget_errors(observer: Observer) -> None:
    """Take the plant to have been as the model expects."""
    clear(observer.faded, len(observer.faded))


@stage
def take_error(observer: Observer, model: Model, smoothing: float) -> None:
    """Find what is new in ``observer.error``, and remember it."""
    faded, new, p, span = observer.faded, observer.free, len(model.ar), live_span(model)
    scale(faded, smoothing, len(faded))
    assign(new, 1.0, observer.error, p)
    for i in range(0, span, p):
        add_rows(new, faded[i : i + p], model.ar, i, p)
    push(faded, new[:p], len(faded))
    if not all_finite(new[:p]):
        forget_errors(observer)


@stage
def forecast_errors(observer: Observer, model: Model, smoothing: float, rate: float) -> None:
    """Write ``model.forecast``. The offset follows errors at `rate`, and will follow these too."""
    out, p, span = model.forecast, len(model.ar), live_span(model)
    followed, fade = observer.free, -1.0
    clear(out, len(out))
    clear(followed, p)
    for i in range(0, span, p):
        add_rows(out, observer.faded[i : i + p], model.ar, i, span - i)
    for i in range(0, len(out), p):
        fade *= smoothing
        for a in range(p):
            error = fade * out[i + a]
            out[i + a] = error + followed[a]
            followed[a] += rate * error
