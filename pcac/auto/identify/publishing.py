"""A candidate in the forms that other stages take."""

from ..._core.linalg import clear
from ..._core.model import Model
from ..._core.stream import Stream
from ..._jit import Matrix, Vector, flat, kernel, stage
from .candidate import Candidate, offset
from .decimator import Decimator, gather
from .selection import FEWEST_ROWS


@kernel
def write_predictor(source: Candidate, order: int, theta: Matrix) -> None:
    """Give `screen` something to predict the next sample by: the model, or else the last value."""
    p, size = theta.shape
    fit, channels = source.fit, len(source.recent) // (order + 1)
    clear(flat(theta), theta.size)
    for a in range(p):
        if source.level > 0 or fit.rows < FEWEST_ROWS:
            theta[a, a] = -1.0
            continue
        theta[a, size - 1] = offset(source, a)
        for i in range(fit.count[a]):
            entry, value = fit.chosen[a * fit.coefficients.shape[1] + i], fit.coefficients[a, i, 0]
            lag, c = entry // channels, entry % channels
            if c < p:
                theta[a, (lag - 1) * p + c] = -value
            else:
                theta[a, order * p + lag * (channels - p) + c - p] = value


@kernel
def write_offset(source: Candidate, stream: Stream, mean: Vector, model: Model) -> None:
    """Write the offset, in the user's units, that makes the model exact on a mean window."""
    fit, p = source.fit, len(stream.y)
    gain, center = stream.gain[(stream.order - 1) * p :], stream.center[(stream.order - 1) * p :]
    for a in range(p):
        model.offset[a] = center[a] + mean[a]
        for i in range(fit.count[a]):
            entry = fit.chosen[a * fit.coefficients.shape[1] + i]
            from_zero = mean[entry] + center[entry % fit.channels] * abs(gain[entry % fit.channels])
            model.offset[a] -= fit.coefficients[a, i, 0] * from_zero


@kernel
def write_term(stream: Stream, a: int, entry: int, coefficient: float, model: Model) -> None:
    """Write the coefficient of an entry of the window, in output a's equation."""
    p, channels = len(stream.y), len(stream.y) + len(stream.v)
    lag, c = entry // channels, entry % channels
    value = coefficient * abs(stream.gain[(stream.order - 1) * p + c])
    if c < p:
        model.ar[c, (lag - 1) * p + a] = value
    else:
        model.ma[c - p, lag * p + a] = value


@stage
def publish_level(
    source: Candidate, decimator: Decimator, stream: Stream, window: Vector, model: Model
) -> None:
    """Write the model and its past in the user's units. Its samples are rows of its level."""
    fit, order, p, channels = source.fit, stream.order, len(stream.y), decimator.sums.shape[1]
    gain, center = stream.gain[(order - 1) * p :], stream.center[(order - 1) * p :]  # [y, u, d]
    clear(flat(model.ar), model.ar.size)
    clear(flat(model.ma), model.ma.size)
    write_offset(source, stream, source.recent, model)
    for a in range(p):
        for i in range(fit.count[a]):
            entry = fit.chosen[a * fit.coefficients.shape[1] + i]
            write_term(stream, a, entry, fit.coefficients[a, i, 0], model)
    gather(decimator, source.level, decimator.count[source.level] - 1, window)
    for i in range(order * channels):
        lag, c = i // channels, i % channels
        past = center[c] + window[i] / abs(gain[c])
        if c < p:
            model.y_past[lag * p + c] = past
        else:
            model.v_past[lag * (channels - p) + c - p] = past
