"""A model together with its measured past, laid out for the prediction kernels."""

from .._jit import Matrix, Struct, Vector, kernel, stage
from .features import linearize_features
from .linalg import assign, axpy, dot, scale
from .scheduled import linearize
from .stream import Stream


class Model(Struct):
    """Each row of `ar` and `ma` is what one channel does to the outputs that follow it."""

    ar: Matrix  # (p, n p): ar[b, (i - 1) p + a] = -F_i[a, b]
    ma: Matrix  # (m + d, (n + 1) p): ma[j, i p + a] = [G_i, H_i][a, j]
    offset: Vector  # (p,)
    forecast: Vector  # (0 or (n + 1) p,) an observer's, of each stage's error; the last holds
    y_past: Vector  # (n p,) newest first
    v_past: Vector  # (n (m + d),) inputs and disturbances, newest first


class Integrator(Struct):
    """Running means of the scaled rows. The model's error on them goes into its offset.

    At rest the prediction is then exact, however wrong the model, so tracking is free of offset.
    """

    rate: float
    phi: Vector  # (size,)
    target: Vector  # (p,)
    weight: float = 0.0  # the same mean of ones


@kernel
def _follow(means: Integrator, stream: Stream) -> None:
    scale(means.phi, 1.0 - means.rate, len(means.phi))
    scale(means.target, 1.0 - means.rate, len(means.target))
    axpy(means.phi, means.rate, stream.phi, len(means.phi))
    axpy(means.target, means.rate, stream.target, len(means.target))
    for a in range(len(means.target)):
        if stream.gone[a]:  # the model must expect it to stay where it is held
            held = (stream.center[a] - stream.y[a]) * stream.gain[a]
            means.target[a] += means.rate * (held - stream.target[a])
    means.weight = (1.0 - means.rate) * means.weight + means.rate


@kernel
def _mean_error(estimate: Matrix, means: Integrator, a: int) -> float:
    """Return output a's scaled error on the means."""
    if not means.weight > 0:
        return 0.0
    return (means.target[a] - dot(estimate[a], means.phi, len(means.phi))) / means.weight


@kernel
def last_error(estimate: Matrix, stream: Stream, means: Integrator, out: Vector) -> None:
    """Write the error on the last sample, in the user's units, before the means follow it."""
    for a in range(len(out)):
        expected = dot(estimate[a], stream.phi, len(stream.phi)) + _mean_error(estimate, means, a)
        out[a] = stream.y[a] - stream.center[a] + expected / stream.gain[a]


@kernel
def _linear_here(estimate: Matrix, stream: Stream) -> Matrix:
    """Return the estimate; with a schedule or features, as it is at the last sample."""
    basis, p, width = stream.basis, len(stream.y), len(stream.v)
    if stream.features is not None:
        linearize_features(stream.features, estimate)
        return stream.features.local
    if basis is None:
        return estimate
    start, end = stream.order * p, len(basis.point) - 1
    for i in range(end):
        basis.resting[i] = stream.history[i % p if i < start else start + (i - start) % width]
        basis.point[i] = (basis.resting[i] - stream.center[i]) * stream.gain[i]
    basis.point[end] = 1.0
    linearize(basis, estimate, stream.gain)
    return basis.local


@stage
def publish(estimate: Matrix, stream: Stream, means: Integrator, model: Model) -> None:
    """Write the estimate in the user's units, and the past."""
    n, feedthrough = stream.order, int(stream.feedthrough)
    p, width, size = len(stream.y), len(stream.v), len(stream.history)
    start, gain, center = n * p, stream.gain, stream.center
    end = start + (n + feedthrough) * width
    if means.rate > 0 and stream.fresh and stream.errors > 0:
        _follow(means, stream)
    linear = _linear_here(estimate, stream)
    for a in range(p):
        theta, unit = linear[a], -1.0 / gain[a]
        for b in range(p):
            for i in range(n):
                model.ar[b, i * p + a] = unit * gain[b] * theta[i * p + b]
        for j in range(width):
            for i in range(n + feedthrough):
                value = unit * gain[start + j] * theta[start + i * width + j]
                model.ma[j, (i + 1 - feedthrough) * p + a] = value
        constant = theta[end] if size > end else 0.0
        if stream.centered:
            for i in range(end):
                constant -= theta[i] * gain[i] * center[i]
        model.offset[a] = center[a] + unit * (constant + _mean_error(estimate, means, a))
    assign(model.y_past, 1.0, stream.history, start)
    assign(model.v_past, 1.0, stream.history[start:], n * width)
