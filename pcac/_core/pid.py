"""A PID in standard form, for each pair of an input and an output."""

import math

from .._jit import Struct, Vector, kernel, stage
from .linalg import clip

FILTER = 10.0  # the derivative time over that of its filter


class Pid(Struct):
    """Every vector is (m,), and times are in samples."""

    kp: Vector
    ti: Vector
    td: Vector
    b: Vector
    u_min: Vector
    u_max: Vector
    u: Vector
    wanted: Vector  # the same, before it was clipped
    integral: Vector
    slope: Vector  # of the reading, filtered
    zero: Vector  # the first reading
    last: Vector  # the one before this; NaN if it was missing


@kernel
def _advance(pid: Pid, j: int, y: float, r: float) -> None:
    zero = y if math.isnan(pid.zero[j]) else pid.zero[j]
    change = 0.0 if math.isnan(pid.last[j]) else y - pid.last[j]
    slope = pid.slope[j] + (change - pid.slope[j]) / (1.0 + pid.td[j] / FILTER)
    quick = pid.kp[j] * (pid.b[j] * (r - zero) - (y - zero) - pid.td[j] * slope)
    before = pid.integral[j]
    integral = clip(  # it stops where the input reaches a limit
        before + pid.kp[j] * (r - y) / pid.ti[j],
        min(before, pid.u_min[j] - quick),
        max(before, pid.u_max[j] - quick),
    )
    if math.isfinite(integral + quick):
        pid.zero[j], pid.last[j], pid.slope[j] = zero, y, slope
        pid.integral[j], pid.wanted[j] = integral, integral + quick
    else:
        pid.last[j], pid.slope[j] = math.nan, 0.0


@stage
def step_pid(pid: Pid, y: Vector, r: Vector, applied: Vector) -> None:
    """Put the next input in `u`. Where `applied` differs from the last, go on from there."""
    for j in range(len(y)):
        if applied[j] != pid.u[j]:
            pid.integral[j] += applied[j] - pid.wanted[j]
            pid.wanted[j] = applied[j]
        _advance(pid, j, y[j], r[j])
        pid.u[j] = clip(pid.wanted[j], pid.u_min[j], pid.u_max[j])


@kernel
def restart_pid(pid: Pid) -> None:
    """Expect the next readings anywhere, and make no jump for that."""
    for j in range(len(pid.u)):
        pid.integral[j], pid.slope[j] = pid.wanted[j], 0.0
        pid.zero[j] = pid.last[j] = math.nan
