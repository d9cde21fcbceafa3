"""A chain of filters whose responses are orthonormal, and last from a moment to very long.

Each section is a lag, and hands an all-pass copy of its input to the next. With equal poles these
would be Laguerre's filters; spread poles make the time scale matter less.
"""

import math

from ..._jit import Matrix, Vector, kernel, stage

_LOWEST, _HIGHEST = 0.02, 12.0  # over the time scale: half of those frequencies, in radians


@kernel
def spread_poles(poles: Matrix, fastest: float, slowest: float) -> None:
    """Write each section's pole and gain, in two rows. The time constants are in samples."""
    count = poles.shape[1]
    for i in range(count):
        poles[0, i] = math.exp(-1.0 / (fastest * (slowest / fastest) ** (i / (count - 1))))
        poles[1, i] = math.sqrt(1.0 - poles[0, i] ** 2)


@kernel
def feed(poles: Matrix, outputs: Vector, x: float) -> None:
    """Put a sample through the chain."""
    for i in range(poles.shape[1]):
        pole, gain, last = poles[0, i], poles[1, i], outputs[i]
        outputs[i] = pole * last + gain * x
        x = gain * last - pole * x


@kernel
def frequency(k: int, count: int, time_scale: float) -> float:
    """Return the tangent of half the k-th of some frequencies. The last is about the highest."""
    if k == count - 1:
        return 100.0
    lowest, highest = _LOWEST / time_scale, min(_HIGHEST / time_scale, 3.0)
    return lowest * (highest / lowest) ** ((k / (count - 2)) ** 0.75)  # densest where T turns


@stage
def respond(poles: Matrix, tangent: float, real: float, imaginary: float, out: Matrix) -> None:
    """Write each filter's response to a complex input, as a real and an imaginary row."""
    cos, sin = (1.0 - tangent**2) / (1.0 + tangent**2), -2 * tangent / (1.0 + tangent**2)
    for i in range(poles.shape[1]):
        pole, gain = poles[0, i], poles[1, i]
        a, b = 1.0 - pole * cos, -pole * sin
        size = a * a + b * b
        re, im = (real * a + imaginary * b) / size, (imaginary * a - real * b) / size
        out[0, i], out[1, i] = gain * re, gain * im
        real, imaginary = re * (cos - pole) - im * sin, re * sin + im * (cos - pole)
