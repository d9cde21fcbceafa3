"""From the plan to the input that is applied: the probe, within the limits."""

from .._jit import Struct, Vector, kernel, stage
from .linalg import clip
from .planning.bounds import Bounds, highest, lowest
from .random import Generator, uniform


class Actuator(Struct):
    """The input, and what is added to it."""

    u: Vector  # (m,) the input to apply now
    first: Vector  # (m,) the first input
    amplitude: Vector  # (m,) the probe's peak
    generator: Generator
    probes_left: int
    open_loop: bool  # whether the probe goes on the first input, not the planned one
    probing: bool = False  # whether `u` includes a probe


@kernel
def probed(bounds: Bounds, j: int, base: float, amplitude: float, noise: float) -> float:
    """Add noise in [-1, 1] times the amplitude to input j; at a limit, first step back for room."""
    peak = min(amplitude, (bounds.u_max[j] - bounds.u_min[j]) / 2)
    return clip(base, bounds.u_min[j] + peak, bounds.u_max[j] - peak) + peak * noise


@stage
def actuate(actuator: Actuator, bounds: Bounds, planned: Vector, previous: Vector) -> None:
    """Choose the next input."""
    actuator.probing = actuator.probes_left > 0
    actuator.probes_left -= actuator.probing
    for j in range(len(planned)):
        u = planned[j]
        if actuator.probing:
            base = actuator.first[j] if actuator.open_loop else u
            u = probed(bounds, j, base, actuator.amplitude[j], uniform(actuator.generator))
        actuator.u[j] = clip(u, lowest(bounds, j, previous[j]), highest(bounds, j, previous[j]))
