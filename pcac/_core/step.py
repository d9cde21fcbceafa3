"""The control step."""

from .._jit import Matrix, Struct, Vector, clock, flat, stage
from .actuator import Actuator, actuate
from .estimation.estimator import Fit, learn
from .linalg import all_finite
from .model import Integrator, Model, publish
from .planning.planner import Planner, plan
from .stream import LEARNED, Stream, screen, usable_inputs
from .tuning.supervisor import Watch, shape, supervise

REFUSED = -1


class Controller(Struct):
    """All that a controller remembers."""

    stream: Stream
    fit: Fit
    integrator: Integrator
    model: Model
    tuner: Watch | None
    planner: Planner
    actuator: Actuator
    steps: int = 0
    identify_time: float = 0.0  # seconds, in the last step
    plan_time: float = 0.0


@stage
def step(state: Controller, y: Vector, r: Matrix, applied: Vector, d: Matrix) -> int:
    """Learn from ``(applied, y)`` and put the next input in ``state.actuator.u``.

    `r` is a preview from the next sample on, and `d` one from this sample on; the last row of each
    holds. Return the QP's status, or `REFUSED`, having changed nothing, for a non-finite argument.
    """
    stream, fit, model, planner = state.stream, state.fit, state.model, state.planner
    if not (all_finite(flat(r)) and all_finite(flat(d)) and usable_inputs(stream, applied, d[0])):
        return REFUSED
    start = clock()
    screen(stream, fit.theta, y, applied, d[0])
    if stream.sample == LEARNED:
        learn(fit, stream.phi, stream.target)
    identified = clock()
    publish(fit.theta, stream, state.integrator, model)
    if state.tuner is not None and fit.rivals is not None:
        supervise(state.tuner, fit.rivals, stream, model, r[0], planner.qp)
    status = plan(planner, model, r, d[1:] if len(d) > 1 else d)
    if state.tuner is not None:
        shape(state.tuner, stream, planner.qp.bounds, planner.inputs, state.actuator)
    else:
        actuate(state.actuator, planner.qp.bounds, planner.inputs[0], stream.v)
    state.steps += 1
    state.identify_time, state.plan_time = identified - start, clock() - identified
    return status
