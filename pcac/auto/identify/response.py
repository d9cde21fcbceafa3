"""What a fit says the inputs do, and how sure it is: its step responses, and their draws."""

import math

from ..._core.linalg import axpy, clear, clip
from ..._jit import Matrix, Stack, Struct, Vector, flat, kernel, stage, vectorized
from .regression import DRAWS, Regression

SETTLING = 3  # response times, after which a move or a load has died away
_SIGNIFICANT = 25.0  # a response squared over its variance
_DEVIATIONS = 2  # by which its end must differ from zero, to have a sign
_NOTICEABLE = 0.1  # of its reach
_MOST_OF_PEAK = 0.6  # about what a lag does in its time constant
_LOOK_AHEAD = 2  # response times: one until a move shows, one until its correction does
_FEWEST_ROWS = 8  # a fit to fewer can look exact
_CLOSING = 5  # rows that the observer and the plan add, however quick the plant
_HUGE = 1e100  # an unstable draw stops here, so that its square is finite
# When the time doubles, a ramp grows 2 times and a parabola 4. These leave room for a lag.
_RAMP_SQUARED, _EARLY_PARABOLA, _LATE_PARABOLA = 3.0, 3.0, 2.5
_SUDDEN = 50.0  # over two doublings: a dead time or a runaway has next to nothing early


class Response(Struct):
    """Responses to a step of half of each input's range. Times are in rows."""

    value: Stack  # (m, p, horizon)
    deviation: Stack  # (m, p, horizon) its standard deviation
    reach: Vector  # (p,) the largest response to all inputs
    rise: Vector  # (p,) the time to do what is asked of the output; 0 if it is not seen to respond
    effect: Matrix  # (m, p) the sum of squares of the response over the look-ahead
    error: Matrix  # (m, p) the same of its deviation
    known: int = 0  # outputs that are seen to respond
    time: int = 0  # the longest `rise`
    relative_error: float = math.inf  # the worst relative error of a known output's response


@vectorized
def _add_product(out: Vector, a: Vector, b: Vector) -> None:
    for draw in range(len(out)):
        out[draw] += a[draw] * b[draw]


@kernel
def forget_response(response: Response) -> None:
    """Take no output to be seen to respond."""
    clear(response.rise, len(response.rise))
    response.known, response.relative_error = 0, math.inf


@kernel
def _simulate(fit: Regression, j: int, first: int, outputs: Stack, out: Response) -> None:
    """Step input j for the draws from `first` on, as many as `outputs` holds, and add them up."""
    horizon, p, draws = outputs.shape
    most = fit.coefficients.shape[1]
    clear(flat(outputs), outputs.size)
    for t in range(horizon):
        for a in range(p):
            y = outputs[t, a]
            for i in range(fit.drawn[a]):
                entry, coefficient = fit.chosen[a * most + i], fit.coefficients[a, i][first:]
                then, c = t - entry // fit.channels, entry % fit.channels
                if then >= 0 and c < p:
                    _add_product(y, coefficient, outputs[then, c])
                elif then >= 0 and c == p + j:
                    axpy(y, 1.0, coefficient, draws)
            if first == 0:
                out.value[j, a, t], out.deviation[j, a, t] = clip(y[0], -_HUGE, _HUGE), 0.0
            mean, squares = out.value[j, a, t], out.deviation[j, a, t]
            for draw in range(draws):
                y[draw] = clip(y[draw], -_HUGE, _HUGE)
                squares += (y[draw] - mean) ** 2
            last = first + draws == DRAWS
            out.deviation[j, a, t] = math.sqrt(squares / (DRAWS - 1)) if last else squares


@kernel
def _size(values: Stack, a: int, t: int) -> float:
    """Return the sum over the inputs of the squares."""
    total = 0.0
    for j in range(len(values)):
        total += values[j, a, t] ** 2
    return total


@kernel
def _rise_time(out: Response, a: int, asked: float) -> int:
    """Return when output a has done what is asked, or most of what it can; 0 if it is unknown.

    A start the wrong way is no response. Without that, a plant with an inverse response, held where
    it began, gets the wrong sign.
    """
    horizon, peak, seen = out.value.shape[2], 0.0, False
    for j in range(len(out.value)):
        effect = error = 0.0
        for t in range(horizon):
            effect, error = effect + out.value[j, a, t] ** 2, error + out.deviation[j, a, t] ** 2
            seen |= effect > _SIGNIFICANT * error
    for t in range(horizon):
        peak = max(peak, _size(out.value, a, t))
    out.reach[a] = math.sqrt(peak)
    last, error = _size(out.value, a, horizon - 1), _size(out.deviation, a, horizon - 1)
    ends_surely = last > max(_MOST_OF_PEAK**2 * peak, _DEVIATIONS**2 * error)
    for t in range(horizon if seen else 0):
        along = 0.0
        for j in range(len(out.value)):
            along += out.value[j, a, t] * out.value[j, a, horizon - 1]
        if ends_surely and along < 0:  # a start the wrong way does nothing that is asked
            continue
        if _size(out.value, a, t) >= min(asked**2, _MOST_OF_PEAK**2 * peak) > 0:
            return t + 1
    return 0


@kernel
def response_time(response: Response) -> int:
    """Return the rows that the closed loop takes to respond."""
    return response.time + _CLOSING


@kernel
def look_ahead(response: Response, a: int) -> int:
    """Return the rows over which output a's response is judged."""
    rise = int(response.rise[a]) if response.rise[a] > 0 else response.time
    return min(_LOOK_AHEAD * rise + 2, response.value.shape[2])


@stage
def assess(fit: Regression, simulated: Stack, asked: Vector, out: Response) -> None:
    """Find the responses, their time and their error. `asked` is how far each output must move."""
    m, p = len(out.value), len(asked)
    for j in range(m):
        for first in range(0, DRAWS, simulated.shape[2]):
            _simulate(fit, j, first, simulated, out)
    out.known, out.time, out.relative_error = 0, 0, 0.0
    for a in range(p):
        rise = _rise_time(out, a, asked[a]) if fit.rows >= _FEWEST_ROWS else 0
        out.rise[a], out.known, out.time = rise, out.known + (rise > 0), max(out.time, rise)
    for a in range(p):
        ahead, effect, error = look_ahead(out, a), 0.0, 0.0
        for j in range(m):
            out.effect[j, a] = out.error[j, a] = 0.0
            for t in range(ahead):
                out.effect[j, a] += out.value[j, a, t] ** 2
                out.error[j, a] += out.deviation[j, a, t] ** 2
            effect, error = effect + out.effect[j, a], error + out.error[j, a]
        if out.rise[a] > 0:
            out.relative_error = max(out.relative_error, math.sqrt(error / effect))
    if out.known == 0:
        out.relative_error = math.inf


@kernel
def is_known(response: Response, Q: Vector, j: int, share: float) -> bool:
    """Tell whether the effect of input j is known to within a share of itself."""
    effect = error = 0.0
    for a in range(len(Q)):
        effect += Q[a] * response.effect[j, a]
        error += Q[a] * response.error[j, a]
    return error < share**2 * effect


@kernel
def integrates(response: Response, a: int) -> bool:
    """Tell whether output a does about as much in the horizon's second half as in its first."""
    horizon = response.value.shape[2]
    late, middle = _size(response.value, a, horizon - 1), _size(response.value, a, horizon // 2)
    return late > _RAMP_SQUARED * middle


@kernel
def accelerates(response: Response) -> bool:
    """Tell whether an output responds about as the square of the time, as a pushed mass does."""
    m, p, horizon = response.value.shape
    for j in range(m):
        for a in range(p):
            step = response.value[j, a]
            early, middle = abs(step[horizon // 4]), abs(step[horizon // 2])
            least = max(_LATE_PARABOLA * middle, response.reach[a] / 2)
            if (
                middle > _EARLY_PARABOLA * early
                and least < abs(step[horizon - 1]) < _SUDDEN * early
            ):
                return True
    return False


@kernel
def dead_time(response: Response, row: Vector) -> int:
    """Return the rows for which a mixture of the outputs responds little, and maybe not at all."""
    p, horizon, reach = len(row), response.value.shape[2], 0.0
    for a in range(p):
        reach += (row[a] * response.reach[a]) ** 2
    for t in range(horizon):
        effect = error = 0.0
        for a in range(p):
            effect += row[a] ** 2 * _size(response.value, a, t)
            error += row[a] ** 2 * _size(response.deviation, a, t)
        if effect > min(_NOTICEABLE**2 * reach, _SIGNIFICANT * error):
            return t
    return 0


@kernel
def disagreement(fast: Response, slow: Response, stride: int) -> float:
    """Return how far two responses differ, relative to the one whose rows are `stride` as long.

    Past its horizon, the fast one is taken to stay where it is.
    """
    m, p, horizon = slow.value.shape
    worst, parts = 0.0, min(stride, 4)
    for a in range(p):
        differences = squares = 0.0
        for j in range(m):
            for t in range(min(_LOOK_AHEAD * int(slow.rise[a]), horizon)):
                mean = 0.0
                for i in range(parts):
                    mean += (
                        fast.value[j, a, min(t * stride + i * stride // parts, horizon - 1)] / parts
                    )
                differences += (mean - slow.value[j, a, t]) ** 2
                squares += slow.value[j, a, t] ** 2
        worst = max(worst, math.sqrt(differences / squares) if squares > 0 else 0.0)
    return worst
