"""A filter that forecasts one loop's disturbance, and turns that into a bias that cancels it.

The disturbance is the error that the fallback alone would have left. The filter Q acts on that and
on any measured disturbances, and minimises the recent errors that it would have left in turn. With
T the output's response to a bias and S the fallback's sensitivity, it keeps at every frequency

    |S (1 + T Q)| <= the peak sensitivity,        |Q| (the uncertainty of T) <= 1

and it bounds the input's moves. Each bound has a price, which rises while the bound is broken, and
what is applied is scaled back until it keeps them. The fallback takes a slow bias away again, so
that costs no error, and has a price of its own.
"""

import math

from ..._core.linalg import all_finite, assign, axpy, clear, clip, dot, invert, scale
from ..._jit import Matrix, Struct, Vector, flat, kernel, stage
from .basis import feed, frequency, respond, spread_poles
from .loop_model import DEVIATION, IMAGINARY, REAL, LoopModel, stride_of
from .pid_law import PidLaw, answer, sensitivity_of

_FASTEST, _SLOWEST, _MEMORY = 0.08, 8.0, 45.0  # time scales
_TRAVEL = 1.7  # the RMS of the input's moves, over that under the fallback alone
_DEVIATIONS = 2.0
_ASTRAY = 0.03  # the share of each filter's output that is priced as a step which the PID answers
_QUICK, _UNRESOLVED = 1.0, 7.0  # over the time scale: half of two frequencies, in `_uncertainty`
_PEAKS = 1.5  # there, a dead time gives T sharp ones
_AIM = 0.97  # the share of a bound at which its price stays
_PRICE_GAIN = 1.8  # a use may fall as fast as its price rises, so above 2 the prices would chatter
LEAST_PRICE, MOST_PRICE = 1e-6, 1e4


class Forecast(Struct):
    """The *sources* are the disturbance, and then the measured ones. Each has J of the N gains."""

    poles: Matrix  # (2, J)
    outputs: Matrix  # (sources, J) of the filters, on each source
    squares: Matrix  # (sources, J) their mean squares
    effects: Matrix  # (sources, J) what each of those would have done to the output
    shifts: Matrix  # (sources, J) and to the input's move
    last: Matrix  # (2, sources) each source at the last sample, and its change
    through: Matrix  # (sources, K) the filters of the loop's model, on those changes
    answers: Matrix  # (sources + 1, 3) the law's past: on each source's effect, and the disturbance
    gram: Matrix  # (N + 1, N + 1) the mean products of `effects` and the disturbance
    moves: Matrix  # (N + 1, N + 1) the same of `shifts` and the fallback's move
    prices: Matrix  # (2, frequencies) of the two bounds
    wanted: Vector  # (N,) gains
    gains: Vector  # (N,) that are applied, which follow those
    travel_price: float = 0.01
    weight: float = 0.0  # the same mean of ones
    alone: float = 0.0  # and of the disturbance's square
    promise: float = 0.0  # by how much the gains, as they were at each time, would have lowered it


@stage
def begin_forecast(forecast: Forecast, time_scale: float) -> None:
    """Forget all."""
    spread_poles(forecast.poles, _FASTEST * time_scale, _SLOWEST * time_scale)
    clear(flat(forecast.gram), forecast.gram.size)
    clear(flat(forecast.moves), forecast.moves.size)
    clear(flat(forecast.squares), forecast.squares.size)
    clear(flat(forecast.answers), forecast.answers.size)
    clear(flat(forecast.shifts), forecast.shifts.size)
    clear(forecast.wanted, len(forecast.wanted))
    clear(forecast.gains, len(forecast.gains))
    for k in range(forecast.prices.shape[1]):
        forecast.prices[0, k] = forecast.prices[1, k] = 1e-3
    forecast.weight = forecast.alone = forecast.promise = 0.0


@stage
def take_source(
    forecast: Forecast, model: LoopModel, law: PidLaw, a: int, source: int, value: float
) -> None:
    """Take in a sample of one source of loop a. The answer to the last one has just acted."""
    size, through = model.poles.shape[1], forecast.through[source]
    feed(model.poles, through, forecast.last[1, source])
    effect, change = (
        dot(model.theta[a][a * size :], through, size),
        value - forecast.last[0, source],
    )
    feed(forecast.poles, forecast.outputs[source], value)
    feed(forecast.poles, forecast.effects[source], effect)
    move = change + answer(law, forecast.answers[source], effect)
    feed(forecast.poles, forecast.shifts[source], move)
    forecast.last[0, source], forecast.last[1, source] = value, change
    if source == 0:
        answer(law, forecast.answers[len(forecast.outputs)], value)


@kernel
def _add_products(mean: Matrix, rate: float, row: Vector) -> None:
    for i in range(len(mean)):
        scale(mean[i], 1.0 - rate, i + 1)
        axpy(mean[i], rate * row[i], row, i + 1)


@stage
def take_products(forecast: Forecast, model: LoopModel) -> None:
    """Score the gains on the last sample of a row, and then learn from it."""
    row, n = model.work[0], len(forecast.gains)
    rate = stride_of(model) / (_MEMORY * model.time_scale)
    assign(row, 1.0, flat(forecast.shifts), n)
    row[n] = forecast.answers[len(forecast.outputs), 2]
    _add_products(forecast.moves, rate, row)
    assign(row, 1.0, flat(forecast.effects), n)
    row[n] = forecast.last[0, 0]
    _add_products(forecast.gram, rate, row)
    squares, outputs = flat(forecast.squares), flat(forecast.outputs)
    for i in range(n):
        squares[i] += rate * (outputs[i] ** 2 - squares[i])
    left = row[n] + dot(forecast.gains, row, n)
    forecast.alone += rate * (row[n] ** 2 - forecast.alone)
    forecast.promise += rate * (row[n] ** 2 - left**2 - forecast.promise)
    forecast.weight += rate * (1.0 - forecast.weight)


@kernel
def filtered(forecast: Forecast) -> float:
    """Return the bias that the gains ask for."""
    return dot(forecast.gains, flat(forecast.outputs), len(forecast.gains))


@kernel
def _uncertainty(model: LoopModel, at: Vector, tangent: float, peak: float) -> float:
    """Return that of T. Where it is too quick to be resolved, T may still be at its `peak`."""
    beyond = min(tangent * model.time_scale / _UNRESOLVED, 1.0) ** 2
    return _DEVIATIONS * at[DEVIATION] + beyond * _PEAKS * peak


@kernel
def _respond(forecast: Forecast, tangent: float, out: Matrix) -> None:
    """Write the filters' responses at a frequency, with the sample that a bias has to wait."""
    size = 1.0 + tangent**2
    respond(forecast.poles, tangent, (1.0 - tangent**2) / size, -2 * tangent / size, out)


@kernel
def _solve(forecast: Forecast, model: LoopModel, law: PidLaw, spectra: Matrix, peak: float) -> None:
    """Write the gains that have the least cost at the present prices."""
    n, count, gram = len(forecast.gains), forecast.poles.shape[1], forecast.gram
    basis, slope, hessian = model.work[:2], model.work[2], model.work[3:]
    on_errors, on_moves = 1.0 / gram[n, n], forecast.travel_price / forecast.moves[n, n]
    for i in range(n + 1):
        line = hessian[i] if i < n else slope
        assign(line, on_errors, gram[i], min(i + 1, n))
        axpy(line, on_moves, forecast.moves[i], min(i + 1, n))
    for k in range(len(spectra)):
        at, tangent = spectra[k], frequency(k, len(spectra), model.time_scale)
        price = forecast.prices[0, k] * sensitivity_of(law, tangent, at[REAL], at[IMAGINARY])
        weight = price * dot(at, at, 2)
        weight += forecast.prices[1, k] * _uncertainty(model, at, tangent, peak) ** 2
        _respond(forecast, tangent, basis)
        for part in range(2):
            axpy(slope, price * (at[REAL] if part == 0 else -at[IMAGINARY]), basis[part], count)
            for i in range(count):
                axpy(hessian[i], weight * basis[part, i], basis[part], i + 1)
    squares, on_size = flat(forecast.squares), on_errors * (_ASTRAY / law.kp) ** 2
    for i in range(n):
        hessian[i, i] = hessian[i, i] * (1.0 + 1e-6) + on_size * squares[i] + 1e-290
        for j in range(i):
            hessian[j, i] = hessian[i, j]
    invert(hessian, n)
    for i in range(n):
        forecast.wanted[i] = -dot(hessian[i], slope, n)


@kernel
def _reprice(price: float, used: float) -> float:
    """Return the next price of a bound, of which a share is used."""
    factor = clip((used / _AIM) ** _PRICE_GAIN, 0.8, 1.6) if used >= 0 else 1.0
    return clip(price * factor, LEAST_PRICE, MOST_PRICE)


@kernel
def _travel(forecast: Forecast) -> float:
    """Return the RMS of the input's moves with the wanted gains, over the most that is allowed."""
    moves, x, n, added = forecast.moves, forecast.wanted, len(forecast.wanted), 0.0
    for i in range(n):
        added += x[i] * (2 * (dot(moves[i], x, i) + moves[n, i]) + moves[i, i] * x[i])
    return math.sqrt(max(1.0 + added / moves[n, n], 0.0)) / _TRAVEL


@stage
def redesign(forecast: Forecast, model: LoopModel, law: PidLaw, a: int, bound: float) -> None:
    """Take one step toward the best gains for loop a whose peak sensitivity is within a bound."""
    count, wanted, spectra = forecast.poles.shape[1], forecast.wanted, model.spectra[a]
    basis, prices, peak, share = model.work[:2], forecast.prices, 0.0, 1.0
    for k in range(len(spectra)):
        if frequency(k, len(spectra), model.time_scale) * model.time_scale > _QUICK:
            peak = max(peak, math.sqrt(dot(spectra[k], spectra[k], 2)) - spectra[k, DEVIATION])
    _solve(forecast, model, law, spectra, peak)
    for k in range(len(spectra)):
        at, tangent = spectra[k], frequency(k, len(spectra), model.time_scale)
        _respond(forecast, tangent, basis)
        re, im = dot(wanted, basis[0], count), dot(wanted, basis[1], count)
        risk = math.sqrt(re**2 + im**2) * _uncertainty(model, at, tangent, peak)
        re, im = re * at[REAL] - im * at[IMAGINARY], re * at[IMAGINARY] + im * at[REAL]
        # The most that |1 + T Q| squared may be. The fallback alone may already pass the bound.
        most = max(bound**2 / sensitivity_of(law, tangent, at[REAL], at[IMAGINARY]), 1.1)
        prices[0, k] = _reprice(prices[0, k], math.sqrt(((1.0 + re) ** 2 + im**2) / most))
        prices[1, k], size = _reprice(prices[1, k], risk), re**2 + im**2 + 1e-290
        share = min(share, (math.sqrt(re**2 + size * (most - 1.0)) - re) / size)
        share /= max(share * risk, 1.0)
    travel = _travel(forecast)
    forecast.travel_price = _reprice(forecast.travel_price, travel)
    scale(wanted, min(share, 1.15 / (travel + 1e-290)), len(wanted))
    if not all_finite(wanted):
        clear(wanted, len(wanted))
