"""What a bias on the fallback's input does to its loop, found by correlating with the test signal.

After a step of the bias each output follows a sum of the filters of `basis`, since the fallback
takes the step away again. Only the test signal is a regressor, so no load can bias the fit. Each
row is whitened by the autoregression of what the fit leaves, which takes out cycles and drifts.
"""

import math

from ..._core.linalg import all_finite, assign, axpy, clear, dot, follow, invert, push, scale
from ..._jit import Matrix, Stack, Struct, Vector, flat, kernel, stage
from .basis import feed, frequency, respond, spread_poles
from .pid_law import PidLaw

WHITENING = 6  # lags
REAL, IMAGINARY, DEVIATION = range(3)  # the columns of `spectra`
_FASTEST, _SLOWEST = 0.06, 1.2  # of the time scale
# Rows in the time scale. More would weigh the sharp edges of a dead time, which no such sum fits.
_ROWS = 3.0
_COLOUR, _SCATTER, _TREND = 0.004, 0.03, 0.02  # rates per row
_OUTLYING = 6.0  # times the usual squared error, from which a row counts for less
_PRIOR = 0.05  # a coefficient's variance, over the time scale divided by kp squared
_AREA = 0.1  # the relative error of ti / kp, as the area under a step response


class LoopModel(Struct):
    """A *row* has the n = m K regressors and then the m outputs, each summed over a stride."""

    poles: Matrix  # (2, K)
    tested: Matrix  # (m, K) the filters' outputs, on the test signal's changes
    biased: Matrix  # (m, K) the same, on those of the rest of the bias
    last: Matrix  # (2, m) the two, at the last sample
    row: Vector  # (n + m,) that is under way
    trend: Vector  # (n + m,) a slow mean, which each row is taken from
    past: Matrix  # (WHITENING + 1, n + m) newest first
    colour: Stack  # (m, WHITENING + 1, WHITENING + 1) sums of products of the errors' lags
    scatter: Vector  # (m,) the variance of the whitened errors
    gram: Stack  # (m, n + 1, n + 1) sums of products of the regressors and an output
    theta: Matrix  # (m, n)
    spectra: Stack  # (m, frequencies, 3) of each output's response to its own input
    errors: Vector  # (m,) the relative standard error of that
    work: Matrix  # scratch, which the other parts share
    time_scale: float = 0.0  # in samples; 0 until there is one
    rows: float = 0.0  # that it has learnt from
    samples: int = 0  # since it began


@kernel
def stride_of(model: LoopModel) -> int:
    """Return the samples in a row."""
    return max(int(model.time_scale / _ROWS + 0.5), 1)


@stage
def begin_model(model: LoopModel, time_scale: float) -> None:
    """Forget all, and expect a response that takes about so many samples."""
    spread_poles(model.poles, _FASTEST * time_scale, _SLOWEST * time_scale)
    model.time_scale, model.rows, model.samples = time_scale, 0.0, 0
    clear(flat(model.tested), model.tested.size)
    clear(flat(model.biased), model.biased.size)
    clear(flat(model.colour), model.colour.size)
    clear(flat(model.gram), model.gram.size)
    clear(flat(model.theta), model.theta.size)
    clear(model.row, len(model.row))
    for a in range(len(model.errors)):
        model.errors[a], model.scatter[a] = math.inf, 0.0


@kernel
def take_bias(model: LoopModel, j: int, test: float, rest: float) -> None:
    """Take in the two parts of the bias that has acted on input j."""
    feed(model.poles, model.tested[j], test - model.last[0, j])
    feed(model.poles, model.biased[j], rest - model.last[1, j])
    model.last[0, j], model.last[1, j] = test, rest


@kernel
def effect_on(model: LoopModel, a: int, filtered: Matrix) -> float:
    """Return what `tested` or `biased` does to output a."""
    return dot(model.theta[a], flat(filtered), filtered.size)


@kernel
def take_sample(model: LoopModel, errors: Vector) -> bool:
    """Add a sample to the row, less the effect of the rest of the bias; tell if that ends it."""
    n = model.tested.size
    axpy(model.row, 1.0, flat(model.tested), n)
    for a in range(len(errors)):
        model.row[n + a] += errors[a] - effect_on(model, a, model.biased)
    model.samples += 1
    return model.samples % stride_of(model) == 0


@kernel
def _whitening(model: LoopModel, a: int, out: Vector) -> float:
    """Write the filter that whitens output a's errors, by the rows before; return a weight."""
    n, colour, lags, inverse = model.tested.size, model.colour[a], model.work[1], model.work[2:]
    for i in range(WHITENING + 1):
        lags[i] = model.past[i, n + a] - dot(model.theta[a], model.past[i], n)
    for i in range(WHITENING):
        assign(inverse[i], 1.0, colour[i + 1][1:], WHITENING)
        inverse[i, i] = inverse[i, i] * (1.0 + 1e-7) + 1e-290
    invert(inverse, WHITENING)
    out[0] = 1.0
    for i in range(WHITENING):
        out[i + 1] = -dot(inverse[i], colour[0][1:], WHITENING)
    square = dot(out, lags, WHITENING + 1) ** 2
    if model.rows < 2 * WHITENING:  # there is no filter yet
        square = dot(lags, lags, WHITENING + 1) / WHITENING
    usual = model.scatter[a] if model.scatter[a] > 0 else square
    usual += max(_SCATTER, 2.0 / (model.rows + 3)) * (min(square, 4 * _OUTLYING * usual) - usual)
    weight, model.scatter[a] = 1.0 / max(usual, square / _OUTLYING, 1e-200), usual
    for i in range(WHITENING + 1):
        scale(colour[i], 1.0 - _COLOUR, WHITENING + 1)
        axpy(colour[i], weight * lags[i], lags, WHITENING + 1)
    return weight


@stage
def take_row(model: LoopModel, learning: bool, kept: float) -> None:
    """End the row, and learn from it if the loop is being tested. A share of the rest is `kept`."""
    n, row, past, seen = model.tested.size, model.row, model.past, model.samples // stride_of(model)
    follow(model.trend, max(_TREND, 1.0 / seen), row)
    axpy(row, -1.0, model.trend, len(row))
    push(flat(past), row, past.size)
    clear(row, len(row))
    scale(flat(model.gram), kept, model.gram.size)
    whitening, white = model.work[0], model.work[1]
    for a in range(len(model.errors) if learning and seen > WHITENING else 0):
        weight = _whitening(model, a, whitening) * (model.rows > 3 * WHITENING)
        clear(white, n + 1)
        for i in range(WHITENING + 1):
            axpy(white, whitening[i], past[i], n)
            white[n] += whitening[i] * past[i, n + a]
        for i in range(n + 1 if weight > 0 else 0):
            axpy(model.gram[a, i], weight * white[i], white, n + 1)
    model.rows += learning and seen > WHITENING


@kernel
def _write_spectra(model: LoopModel, a: int, covariance: Matrix, basis: Matrix) -> None:
    """Write output a's response to its own input, its deviation and its relative error."""
    size, spectra, effect, spread = model.poles.shape[1], model.spectra[a], 0.0, 0.0
    for k in range(len(spectra)):
        tangent = frequency(k, len(spectra), model.time_scale)
        twice, variance = 2 * tangent / (1.0 + tangent**2), 0.0
        respond(model.poles, tangent, twice * tangent, twice, basis)  # to the bias's changes
        for part in range(2):
            spectra[k, part] = dot(model.theta[a][a * size :], basis[part], size)
            for i in range(size):
                own = covariance[a * size + i][a * size :]
                variance += basis[part, i] * dot(own, basis[part], size)
        spectra[k, DEVIATION] = math.sqrt(max(variance, 0.0))
        effect, spread = effect + dot(spectra[k], spectra[k], 2), spread + variance
    model.errors[a] = math.sqrt(spread / effect) if effect > 0 and spread > 0 else math.inf


@stage
def refit(model: LoopModel, a: int, gains: Vector, law: PidLaw) -> None:
    """Fit output a. Its `law` bounds the response, and gives the area under it.

    `gains` has, for each input, the change in it that answers an error of 1 in this output.
    """
    n, gram, size = model.tested.size, model.gram[a], model.poles.shape[1]
    basis, sums, covariance = model.work[:2], model.work[2], model.work[3:]
    respond(model.poles, 0.0, 1.0, 0.0, basis)  # the area under each filter's response
    assign(sums, 1.0, gram[n], n)
    for i in range(n):
        kp, area = gains[i // size], basis[0, i % size]
        slow = area**2 / model.time_scale  # twice its time constant, in time scales
        assign(covariance[i], 1.0, gram[i], n)
        covariance[i, i] += (1.0 + slow**2) * kp**2 / (_PRIOR * model.time_scale)
        weight = (kp / law.ti / _AREA) ** 2  # as one more row for each input
        axpy(covariance[i][i - i % size :], weight * area, basis[0], size)
        sums[i] += weight * area * law.ti / law.kp * (i // size == a)
    invert(covariance, n)
    for i in range(n):
        model.theta[a, i] = dot(covariance[i], sums, n)
    if not all_finite(model.theta[a]):
        clear(model.theta[a], n)
    _write_spectra(model, a, covariance, basis)
