"""The controller that runs the plant while pcac does not. It follows the plant all the time."""

import math

from .._core.actuator import Actuator, actuate
from .._core.linalg import assign, clip, follow
from .._core.pid import Pid, restart_pid, step_pid
from .._core.sensors import Sensors, nearest
from .._jit import Matrix, Struct, Vector, kernel, stage


class Fallback(Struct):
    """What it is told, and what it asks for."""

    pid: Pid | None  # else it is the user's own, or runs elsewhere
    elsewhere: bool  # whether its input is known only once it has acted
    reading: Vector  # (p,)
    goal: Vector  # (p,)
    acted: Vector  # (m,) the input that it is to go on from
    request: Vector  # (m,)
    signal: Vector  # (m,) the test signal and the bias that are on top of that
    both: Matrix  # (1, m) their sum; NaN if that was not asked of the actuator
    settled: Vector  # (m,) a running mean of the inputs with which pcac would hold the plant
    surplus: Vector  # (m,) over that at the hand-back, as far as it has yet to be taken away
    overruled: bool = False  # whether an operator or the actuator has set some input otherwise
    failed: bool = False  # whether it gave no usable input, when it was last asked


@stage
def brief(
    fallback: Fallback, sensors: Sensors, actuator: Actuator, y: Vector, r: Vector, again: bool
) -> None:
    """Write what the fallback is told. Neither rounding nor the test signal changes its course.

    It is asked `again` for each sample that has passed without a call.
    """
    for a in range(len(y)):  # a slow sensor's latest, and not a point on the way to it
        slow = not (again or math.isnan(y[a])) and sensors.longest_gap > 0
        fallback.reading[a] = sensors.each[a].last if slow else y[a]
    for a in range(len(y) if len(r) == len(y) else 0):
        fallback.goal[a] = nearest(r[a], y[a], sensors.each[a].period)
    fallback.overruled = False
    for j in range(len(fallback.acted)):
        anchor, followed = actuator.anchor[j], actuator.anchor[j] == actuator.intended[j]
        fallback.acted[j] = anchor - fallback.signal[j] * followed
        fallback.overruled |= not followed
        if again or anchor == fallback.both[0, j]:  # exactly, so that a PID sees no difference
            fallback.acted[j] = fallback.request[j]


@stage
def consult(fallback: Fallback) -> None:
    """Find its `request`. Python stands in for this with a user's own."""
    pid, m = fallback.pid, len(fallback.acted)
    if pid is not None:
        step_pid(pid, fallback.reading, fallback.goal, fallback.acted)
    assign(fallback.request, 1.0, fallback.acted if pid is None else pid.u, m)


@stage
def _act(fallback: Fallback, actuator: Actuator, samples: int, previous: Vector) -> None:
    """Make `both` the next input, within all the limits."""
    open_loop = actuator.open_loop
    actuator.open_loop = actuator.probing = actuator.resting = False
    actuator.prices_probe = actuator.dithers = True
    actuate(actuator, fallback.both, 1, 0, samples, previous)
    actuator.open_loop, actuator.prices_probe = open_loop, False


@kernel
def obey(
    fallback: Fallback,
    actuator: Actuator,
    signal: Vector,
    rate: float,
    samples: int,
    previous: Vector,
) -> None:
    """Make its request the next input, with a signal on top unless it is at a limit.

    A PID would keep what pcac had added for the moment, so that is taken away at a `rate`.
    """
    bounds = actuator.limits
    for j in range(len(signal)):
        eased = 0.0 if fallback.elsewhere else rate * fallback.surplus[j]
        fallback.surplus[j] -= eased
        request = fallback.settled[j] = fallback.request[j] - eased
        free = bounds.u_min[j] < request < bounds.u_max[j] or fallback.failed
        within = clip(signal[j], bounds.u_min[j] - request, bounds.u_max[j] - request)
        fallback.signal[j] = within if free and not fallback.elsewhere else 0.0
        fallback.request[j], fallback.both[0, j] = request, request + fallback.signal[j]
    _act(fallback, actuator, samples, previous)


@kernel
def ease_in(
    fallback: Fallback,
    actuator: Actuator,
    plan: Vector,
    share: float,
    samples: int,
    previous: Vector,
) -> None:
    """Make the next input a share of the way from its request to the planned one."""
    assign(fallback.both[0], 1.0, fallback.request, len(plan))
    follow(fallback.both[0], share, plan)
    _act(fallback, actuator, samples, previous)


@kernel
def pass_over(fallback: Fallback, u: Vector, steady: Vector, rate: float) -> None:
    """Let it go on from an input of pcac's, and follow the one that is to hold the plant."""
    follow(fallback.settled, rate, steady)
    for j in range(len(u)):
        fallback.both[0, j], fallback.signal[j] = math.nan, 0.0
        fallback.surplus[j] = u[j] - fallback.settled[j]


@kernel
def lose_track(fallback: Fallback, u: Vector) -> None:
    """Let it go on from whatever acts next, at whatever reading."""
    pass_over(fallback, u, u, 1.0)
    if fallback.pid is not None:
        restart_pid(fallback.pid)
