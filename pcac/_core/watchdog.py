"""Whether the outputs are getting to their set points and, if not, whether the inputs still act.

It compares means over windows of one horizon with those of the last window that was on target.
"""

import math

from .._jit import Matrix, Struct, Vector, flat, kernel, stage
from .linalg import assign, axpy, clear, dot
from .model import Model
from .planning.prediction import respond, simulate_inputs
from .planning.qp import QP

OFF_TARGET = 0.03  # of an output's scale
_PROGRESS = 0.9  # the most that an error may keep of itself from one window to the next
_NO_EFFECT = 0.1  # of the expected effect


class Memory(Struct):
    """The loop over one window."""

    y: Vector  # (p,) the mean output
    u: Vector  # (m,) the mean input
    error: Vector  # (q,) the mean tracking error
    gains: Matrix  # (m, p) the model's step responses at the end of the horizon
    theta: Matrix  # (0 or p, n) the estimate


class Watchdog(Struct):
    """Windows count plans."""

    now: Memory
    last: Memory
    good: Memory  # of a window that was on target, as was the next
    scale: Vector  # (p,) the size of each output
    goal: Vector  # (q,) the set points when this window began
    pinned: Vector  # (m,) plans in a row with each input at a limit
    plans: int = 0  # into this window
    calm: int = 0  # windows in a row on target
    remembers: bool = False  # whether `good` holds one
    off: bool = False  # whether an output was off its set point in the last window
    stuck: int = 0  # windows in a row in which one stayed so
    barred: bool = False  # whether the last plan of that window left it there too
    no_response: bool = False


@kernel
def _copy(out: Memory, source: Memory) -> None:
    assign(out.y, 1.0, source.y, len(out.y))
    assign(out.u, 1.0, source.u, len(out.u))
    assign(out.error, 1.0, source.error, len(out.error))
    assign(flat(out.gains), 1.0, flat(source.gains), out.gains.size)
    assign(flat(out.theta), 1.0, flat(source.theta), out.theta.size)


@kernel
def _begin_window(watchdog: Watchdog, r: Vector) -> None:
    now = watchdog.now
    clear(now.y, len(now.y))
    clear(now.u, len(now.u))
    clear(now.error, len(now.error))
    assign(watchdog.goal, 1.0, r, len(r))
    watchdog.plans = 0


@kernel
def stand_by(watchdog: Watchdog, r: Vector) -> None:
    """Judge nothing of plans that are not carried out."""
    _begin_window(watchdog, r)
    clear(watchdog.pinned, len(watchdog.pinned))
    clear(watchdog.last.error, len(r))
    watchdog.stuck = watchdog.calm = 0
    watchdog.barred = watchdog.no_response = False


@kernel
def _size(watchdog: Watchdog, row: Vector) -> float:
    """Return the size of a tracked output."""
    size = 0.0
    for a in range(len(row)):
        size += abs(row[a]) * watchdog.scale[a]
    return size


@kernel
def _main_output(row: Vector) -> int:
    found = 0
    for a in range(len(row)):
        found = a if abs(row[a]) > abs(row[found]) else found
    return found


@kernel
def _judge_progress(watchdog: Watchdog, tracked: Matrix, qp: QP) -> None:
    stuck = watchdog.off = False
    for k in range(len(tracked)):
        error, last = watchdog.now.error[k], watchdog.last.error[k]
        off = qp.weights.reference[0, _main_output(tracked[k]), k] != 0 and abs(
            error
        ) > OFF_TARGET * _size(watchdog, tracked[k])
        slow = abs(error) > _PROGRESS * abs(last) or watchdog.stuck > 0  # a probe is no progress
        stuck |= off and error * last > 0 and slow
        watchdog.off |= off
    watchdog.stuck = watchdog.stuck + 1 if stuck else 0
    watchdog.calm = 0 if watchdog.off else watchdog.calm + 1


@kernel
def _is_barred(watchdog: Watchdog, tracked: Matrix, plan: Matrix, model: Model, qp: QP) -> bool:
    """Tell whether a plan ends with an output off its set point, as well as starting so."""
    simulate_inputs(model, qp.prediction, plan)
    p, barred = len(model.ar), False
    end = qp.prediction.responses[0][len(qp.y) - p :]
    for k in range(len(tracked)):
        error = watchdog.now.error[k]
        off = abs(error) > OFF_TARGET * _size(watchdog, tracked[k])
        off &= qp.weights.reference[0, _main_output(tracked[k]), k] != 0
        barred |= off and (dot(tracked[k], end, p) - watchdog.goal[k]) / error > 0.5
    return barred


@kernel
def _share(watchdog: Watchdog, effect: Vector, expected: Vector) -> float:
    """Return how much of an expected effect on the outputs there is in another."""
    along = squares = 0.0
    for a in range(len(effect)):
        if watchdog.scale[a] > 0:
            along += effect[a] * expected[a] / watchdog.scale[a] ** 2
            squares += (expected[a] / watchdog.scale[a]) ** 2
    return along / squares if squares > 0 else math.nan


@kernel
def _has_no_effect(watchdog: Watchdog, j: int, y: Vector, u: float, moved: Vector) -> bool:
    """Tell whether input j has gone to a limit without the effect that it used to have."""
    good, change = watchdog.good, u - watchdog.good.u[j]
    telling = False
    for a in range(len(y)):
        moved[a] = (y[a] - good.y[a]) / change
        telling |= abs(change * good.gains[j, a]) > 3 * OFF_TARGET * watchdog.scale[a]
    return telling and _share(watchdog, moved, good.gains[j]) < _NO_EFFECT


@stage
def _end_window(
    watchdog: Watchdog, tracked: Matrix, plan: Matrix, model: Model, qp: QP, theta: Matrix
) -> bool:
    """Judge the window; return whether the estimate has lost an effect that it had on target."""
    now, good, p, lost = watchdog.now, watchdog.good, len(model.ar), False
    _judge_progress(watchdog, tracked, qp)
    watchdog.barred = watchdog.stuck > 0 and _is_barred(watchdog, tracked, plan, model, qp)
    respond(model, qp.prediction, 1)
    for j in range(len(now.u)):
        assign(now.gains[j], 1.0, qp.prediction.held[j][len(qp.y) - p :], p)
        lost |= watchdog.remembers and _share(watchdog, now.gains[j], good.gains[j]) < _NO_EFFECT
    assign(flat(now.theta), 1.0, flat(theta), now.theta.size)
    if watchdog.calm >= 2:
        _copy(good, watchdog.last)
        watchdog.remembers = True
    _copy(watchdog.last, now)
    return lost and watchdog.stuck > 0


@stage
def watch(
    watchdog: Watchdog,
    tracked: Matrix,
    r: Vector,
    plan: Matrix,
    model: Model,
    qp: QP,
    theta: Matrix,
) -> bool:
    """Note a plan. Return whether the model has led the loop astray, and `good.theta` is better."""
    now, y, u, window = watchdog.now, model.y_past[: len(model.ar)], model.v_past, len(qp.values)
    for k in range(len(r)):
        if abs(r[k] - watchdog.goal[k]) > 3 * OFF_TARGET * _size(watchdog, tracked[k]):
            _begin_window(watchdog, r)  # a new set point explains an error
            clear(watchdog.last.error, len(r))
    for k in range(len(r)):
        now.error[k] += (dot(tracked[k], y, len(y)) - r[k]) / window
    axpy(now.y, 1.0 / window, y, len(y))
    axpy(now.u, 1.0 / window, u, len(now.u))
    watchdog.no_response = False
    for j in range(len(now.u)):
        free = qp.bounds.u_min[j] < plan[0, j] < qp.bounds.u_max[j] or qp.bounds.idle[j] != 0
        watchdog.pinned[j] = 0.0 if free else watchdog.pinned[j] + 1
        if watchdog.pinned[j] >= window and watchdog.remembers:
            watchdog.no_response |= _has_no_effect(
                watchdog, j, y, plan[0, j], qp.prediction.sequence[: len(y)]
            )
    watchdog.plans += 1
    if watchdog.plans < window:
        return False
    astray = _end_window(watchdog, tracked, plan, model, qp, theta)
    _begin_window(watchdog, r)
    return astray
