"""The bias of all the loops. Input j is paired with output j, as a PID pairs them."""

import math

from ..._core.actuator import Actuator
from ..._core.linalg import clear, clip, follow
from ..._jit import Struct, Vector, kernel, stage
from ..fallback import Fallback
from .forecast import Forecast, begin_forecast, filtered, redesign, take_products, take_source
from .loop_model import (
    LoopModel,
    begin_model,
    effect_on,
    refit,
    stride_of,
    take_bias,
    take_row,
    take_sample,
)
from .pid_law import PidLaw, fit_law, note_move
from .verdict import Verdict, is_acting, judge, note_errors

_USABLE = 0.75  # the relative error of a loop's model, within which a filter is designed on it
_WORTHWHILE, _WORTH_KEEPING = 0.1, 0.03  # shares of the true error's mean square
_SEEN = 0.2  # of a filter's memory, before its promise counts
_AGEING = 3000.0  # time scales, in which the model loses most of its evidence
_ORIGIN = 200.0  # and over which a measured disturbance's usual value is taken
_BETWEEN = 8  # samples at the least, from one fit or design to the next
_BLEEDING, _BLED = 0.15, 50.0  # an offset goes for so many usual errors, or in so many time scales
_ANOTHER = 2.0  # the factor on the time scale that takes a new model


class Trim(Struct):
    """All that is known of the fallback's loops."""

    laws: tuple[PidLaw, ...]
    model: LoopModel
    forecasts: tuple[Forecast, ...]
    verdict: Verdict
    bound: float  # on the peak sensitivity
    errors: Vector  # (m,) the last that were read
    gains: Vector  # (m,) scratch
    origin: Vector  # (d,) a slow mean of the measured disturbances
    bias: Vector  # (m,) for the next input
    offset: Vector  # (m,) the part of that which keeps it from jumping when the filter changes
    samples: int = 0  # that the laws have seen


@kernel
def has_laws(trim: Trim) -> bool:
    """Tell whether the fallback acts as a PID on each output."""
    found = trim.model.time_scale > 0
    for j in range(len(trim.laws)):
        found &= trim.laws[j].kp != 0
    return found


@kernel
def model_error(trim: Trim) -> float:
    """Return the largest relative error of the loops' responses."""
    largest = 0.0
    for a in range(len(trim.errors)):
        largest = max(largest, trim.model.errors[a])
    return largest


@kernel
def is_usable(trim: Trim) -> bool:
    """Tell whether a filter can be designed for each loop."""
    return has_laws(trim) and model_error(trim) < _USABLE


@stage
def _begin(trim: Trim, time_scale: float) -> None:
    begin_model(trim.model, time_scale)
    for a in range(len(trim.forecasts)):
        begin_forecast(trim.forecasts[a], time_scale)


@stage
def follow_fallback(trim: Trim, fallback: Fallback, actuator: Actuator, test: Vector) -> None:
    """Take in what the fallback has read and asked for, and what has acted, with its `test`."""
    bounds, logs = actuator.limits, 0.0
    trim.samples += 1
    for j in range(len(trim.laws)):
        law, y, now, was = trim.laws[j], fallback.reading[j], fallback.request[j], fallback.acted[j]
        free = bounds.u_min[j] < min(now, was) and max(now, was) < bounds.u_max[j]
        free &= not (fallback.overruled or fallback.failed)
        if abs(y - fallback.goal[j]) < 1e100:
            trim.errors[j] = y - fallback.goal[j]
        note_move(
            law, trim.errors[j] + fallback.goal[j], fallback.goal[j], now - was, free and y == y
        )
        if trim.samples % _BETWEEN == 0:
            fit_law(law, trim.model.work)
        logs += math.log(law.ti + 1.0) / len(trim.laws) if law.kp != 0 else math.nan
        tested = test[j] if fallback.signal[j] != 0 else 0.0
        take_bias(trim.model, j, tested, fallback.signal[j] - tested)
    if abs(logs - math.log(trim.model.time_scale + 1.0)) > math.log(_ANOTHER):
        _begin(trim, max(math.exp(logs) - 1.0, 2.0))


@kernel
def error_alone(trim: Trim, a: int) -> float:
    """Return what output a's error would have been under the fallback alone."""
    model = trim.model
    return trim.errors[a] - effect_on(model, a, model.tested) - effect_on(model, a, model.biased)


@kernel
def _end_row(trim: Trim, sizes: Vector, testing: bool, learning: bool) -> None:
    """Learn from a row. The fits and the designs take turns, so that no step has both."""
    model, stride = trim.model, stride_of(trim.model)
    take_row(model, testing, 1.0 - learning * stride / (_AGEING * model.time_scale))
    rows, usable = 2 * (1 + (_BETWEEN - 1) // (2 * stride)), is_usable(trim) and learning
    turn = model.samples // stride
    for a in range(len(trim.laws)):
        forecast, law = trim.forecasts[a], trim.laws[a]
        if usable:
            take_products(forecast, model)
        if turn % rows == 0 and learning and (testing or turn % (64 * rows) == 0):
            for j in range(len(trim.gains)):
                trim.gains[j] = trim.laws[j].kp * sizes[j] / sizes[a]
            refit(model, a, trim.gains, law)
        elif usable and turn % (rows // 2) == 0 and forecast.weight > _SEEN / 4:
            redesign(forecast, model, law, a, trim.bound)


@stage
def study_loops(
    trim: Trim, d: Vector, sizes: Vector, steady: bool, testing: bool, learning: bool
) -> None:
    """Learn the loops and the loads. Errors have these usual `sizes`, and count while `steady`."""
    model = trim.model
    for i in range(len(d)):
        rate = max(1.0 / (model.samples + 1), 1.0 / (_ORIGIN * model.time_scale))
        trim.origin[i] += rate * (d[i] - trim.origin[i])
    for a in range(len(trim.laws)):
        forecast, law, alone = trim.forecasts[a], trim.laws[a], error_alone(trim, a)
        take_source(forecast, model, law, a, 0, alone * steady)
        for i in range(len(d)):
            take_source(forecast, model, law, a, 1 + i, d[i] - trim.origin[i])
        if steady:
            ours = alone + effect_on(model, a, model.biased)
            note_errors(trim.verdict, a, ours, alone, 1.0 / model.time_scale)
    if take_sample(model, trim.errors):
        _end_row(trim, sizes, testing, learning)


@kernel
def _promises(trim: Trim, a: int, noise: float) -> bool:
    """Tell whether loop a's filter is worth applying or, if it is applied, worth keeping."""
    forecast = trim.forecasts[a]
    noiseless = max(forecast.alone - forecast.weight * noise**2, forecast.alone / 5)
    needed = _WORTH_KEEPING if is_acting(trim.verdict) else _WORTHWHILE
    return forecast.weight > _SEEN and forecast.promise > needed * noiseless


@kernel
def _next_bias(trim: Trim, j: int, was_applied: float, usual: float, time: float) -> float:
    """Move loop j's gains toward the wanted ones without a bump, and return its bias.

    Against a slow load the bias is many times what the PID's gain gives for the usual error, so
    even to fade it in would be an upset. An offset costs nothing, and goes as fast as the PID's
    integrator can make up for it.
    """
    forecast, size = trim.forecasts[j], max(usual, abs(trim.errors[j]))
    offset = trim.offset[j] + was_applied * filtered(forecast)
    follow(forecast.gains, time / 4, forecast.wanted)
    bias = trim.verdict.applied * filtered(forecast)
    most = time * max(_BLEEDING * abs(trim.laws[j].kp) * size, abs(offset - bias) / _BLED)
    trim.offset[j] = offset - bias - clip(offset - bias, -most, most)
    return bias + trim.offset[j]


@stage
def write_bias(trim: Trim, noise: Vector, sizes: Vector, allowed: bool) -> bool:
    """Write the next bias; tell whether it has failed, so that the loops are to be learnt anew."""
    time, promising = 1.0 / max(trim.model.time_scale, 1.0), False
    for a in range(len(noise)):
        promising |= _promises(trim, a, noise[a])
    was_applied = trim.verdict.applied
    failed = judge(trim.verdict, promising and allowed and is_usable(trim), time)
    for j in range(len(trim.bias)):
        trim.bias[j] = _next_bias(trim, j, was_applied, sizes[j], time)
        if not abs(trim.bias[j]) < 1e100:
            failed, trim.bias[j], trim.offset[j] = True, 0.0, 0.0
    if failed:
        _begin(trim, trim.model.time_scale)
    return failed


@kernel
def stand_aside(trim: Trim) -> None:
    """Add no bias, while the plan is in charge. What is known of the loops may not outlast that."""
    clear(trim.bias, len(trim.bias))
    clear(trim.offset, len(trim.offset))
    judge(trim.verdict, False, 1e9)
    if trim.model.samples > 0:
        _begin(trim, trim.model.time_scale)
