"""An equation as it starts: the linear model's, as sure as that is, with flat curves."""

from ..._core.linalg import clear, invert
from ..._jit import flat, kernel, stage
from ..identify.candidate import Candidate
from ..identify.regression import product_of
from .equation import SLOPE_LAG, Equation, Ranges

_SPREAD_OUT = 0.25  # the share of a tilt that is spread evenly over its input's lags


@kernel
def _add_term(equation: Equation, entry: int, size: int) -> None:
    for i in range(equation.count):
        if equation.terms[i] == entry:
            return
    if equation.count < len(equation.terms) and entry < size:
        equation.terms[equation.count] = entry
        equation.count += 1


@kernel
def _write_tilt(equation: Equation, channels: int, c: int) -> None:
    """Write what moves the centre of channel c's effect one lag later, and leaves its sum alone."""
    effect, tilt, total, count = equation.effects[0], equation.effects[1], 0.0, 0
    for i in range(equation.count):
        if equation.terms[i] % channels == c:
            total, count = total + abs(effect[i]), count + 1
    center = squares = 0.0
    for i in range(equation.count if total > 0 else 0):
        if equation.terms[i] % channels == c:
            lag = equation.terms[i] // channels
            tilt[i] = (1.0 - _SPREAD_OUT) * abs(effect[i]) / total + _SPREAD_OUT / count
            center, squares = center + tilt[i] * lag, squares + tilt[i] * lag**2
    for i in range(equation.count):
        if equation.terms[i] % channels == c:
            tilt[i] *= (
                total * (equation.terms[i] // channels - center) / (squares - center**2 + 1e-9)
            )


@stage
def start_from(equation: Equation, ranges: Ranges, model: Candidate) -> None:
    """Take a linear model's equation, and make room for a few more lags."""
    fit, a, channels, size = model.fit, equation.output, len(ranges.low), len(model.recent)
    p, m, covariance = ranges.outputs, ranges.inputs, equation.covariance
    clear(flat(equation.effects), equation.effects.size)
    clear(equation.theta, len(equation.theta))
    clear(flat(covariance), covariance.size)
    equation.count, equation.variance, equation.reversed = fit.count[a], fit.variance[a], 0
    equation.theta[len(covariance)], own, pushed = -1.0, 0.0, 0.0
    for i in range(fit.count[a]):
        entry, value = fit.chosen[a * fit.coefficients.shape[1] + i], fit.coefficients[a, i, 0]
        equation.terms[i], equation.effects[0, i], equation.theta[i] = entry, value, value
        own += value * (entry % channels == a)
        pushed += abs(value) * (p <= entry % channels < p + m)
    for lag in range(1, SLOPE_LAG + 1):
        _add_term(equation, lag * channels + a, size)
    for i in range(fit.count[a]):
        if p <= equation.terms[i] % channels < p + m:
            _add_term(equation, equation.terms[i] + channels, size)
    for c in range(p, p + m):
        _write_tilt(equation, channels, c)
    # An integrator has no stiffness, so take that which would halve its response.
    equation.stiffness = max(abs(1.0 - own), pushed / model.response.reach[a])
    equation.damping, equation.stable = 1.0 / (model.response.rise[a] + SLOPE_LAG), own < 1.0
    for i in range(equation.count):
        for j in range(equation.count):  # half the information, since the lags were chosen by it
            product = product_of(fit, equation.terms[i], equation.terms[j])
            covariance[i, j] = product / (2 * equation.variance)
        covariance[i, i] = covariance[i, i] * (1.0 + 1e-7) + 1e-290
    invert(covariance, equation.count)
