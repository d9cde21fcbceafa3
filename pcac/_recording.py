"""The kernels of `Recorder`. They are not in `_core`, since generated C has no use for them."""

import math

from ._core.linalg import assign, axpy
from ._core.stages import REFUSED
from ._core.stream import LEARNED
from ._jit import Matrix, Struct, Vector, call_plant, clock, flat, stage
from ._layers import Layers, read_reason, step, warning_bits

TIME, FACTOR, ITERATIONS, RESTARTS, STATUS, SAMPLE, WARNINGS, PHASE, PROBING, CONFLICT = range(10)
REASON, IDENTIFY_TIME, ERRORS = 10, 11, 12  # the last is the first of several columns


class Snapshots(Struct):
    """The estimate and the covariance's blocks, of the traced steps that are yet to be read."""

    every: int  # 0 for none
    rows: Matrix
    count: int = 0


class Course(Struct):
    """A stretch of a closed loop. The matrices have a row for each of its samples."""

    function: int  # the plant's, with its
    data: Vector
    u: Matrix
    y: Matrix
    r: Matrix  # and any that follow
    load: Matrix  # added to the inputs
    offset: Matrix  # added to the outputs
    lost: Vector  # 1 where the controller gets no reading
    d: Matrix
    acting: Vector  # scratch
    reading: Vector  # scratch
    first: int  # its row in the table
    preview: int  # rows of r
    bound: float  # on the outputs
    measured: bool = False  # whether the sample at which it has stopped has its outputs


@stage
def note_step(layers: Layers, table: Matrix, trace: Snapshots, k: int) -> None:
    """Write what `StepInfo` tells into row k."""
    state = layers.controller
    row, stream, covariance = table[k], state.stream, state.fit.covariance
    row[TIME], row[FACTOR], row[ITERATIONS] = state.total_time, 1.0, state.planner.budget.iterations
    row[STATUS], row[SAMPLE], row[WARNINGS] = (
        state.planner.status,
        stream.sample,
        warning_bits(layers),
    )
    row[IDENTIFY_TIME] = state.identify_time
    row[PROBING], row[CONFLICT] = state.actuator.probing, state.actuator.conflict
    if covariance is not None:
        row[RESTARTS] = covariance.restarts
        if covariance.forgetting is not None and stream.sample == LEARNED:
            row[FACTOR] = 1.0 / covariance.forgetting.inflation
    if layers.auto is not None:
        row[PHASE], row[REASON] = 1 + layers.auto.modes.mode, read_reason(layers)
    assign(row[ERRORS:], 1.0, stream.error, len(stream.error))
    if trace.every > 0 and k % trace.every == 0 and trace.count < len(trace.rows):
        row, size = trace.rows[trace.count], state.fit.theta.size
        assign(row, 1.0, flat(state.fit.theta), size)
        if covariance is not None:
            assign(row[size:], 1.0, flat(covariance.blocks), covariance.blocks.size)
        trace.count += 1


@stage
def run_course(layers: Layers, table: Matrix, trace: Snapshots, course: Course) -> int:
    """Close the loop, and return the samples done. It stops at one that is out of the ordinary."""
    state = layers.controller
    u, m, p, last = state.actuator.u, len(course.acting), len(course.reading), len(course.r) - 1
    for k in range(len(course.u)):
        y, course.measured = course.y[k], False
        assign(course.u[k], 1.0, u, m)
        assign(course.acting, 1.0, u, m)
        axpy(course.acting, 1.0, course.load[k], m)
        if not call_plant(course.function, course.data, course.acting, y, k):
            return k
        course.measured = True
        axpy(y, 1.0, course.offset[k], p)
        for a in range(p):
            if not abs(y[a]) <= course.bound:
                return k
            course.reading[a] = math.nan if course.lost[k] else y[a]
        r = (
            course.r[min(k + 1, last) :][: course.preview]
            if course.preview
            else course.r[k : k + 1]
        )
        start = clock()
        if step(layers, course.reading, r, u, course.d[k : k + 1], 1.0) == REFUSED:
            return k
        state.total_time = clock() - start
        note_step(layers, table, trace, course.first + k)
    course.measured = False
    return len(course.u)
