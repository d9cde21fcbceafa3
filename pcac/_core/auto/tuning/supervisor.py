"""The decisions of `PCAC.auto`, made between learning and planning."""

from ...._jit import Matrix, Struct, Vector, kernel, stage
from ...actuator import Actuator
from ...linalg import assign, clear
from ...model import Model
from ...planning.qp import QP
from ...sensors import Sensors
from ...stream import Stream
from ...watchdog import Watchdog
from ..learning.ladder import completes_row
from ..learning.learner import Learner, distrust, forget_rows
from ..learning.publishing import publish_level
from .demand import Demand, note_sample, rescale, settle
from .governor import govern, limit_input, limit_outputs, trim_offset
from .phases import PROBING, TRACKING, Phases, next_phase
from .pricing import Pricing, choose_weights, write_weights
from .probe import FIRST, Prober, advance_probe, amplitude, grow, restart_probe
from .trust import Trust, accounts_for_all, note_input, room

_EXCITING = 0.1  # of an output's scale: a change of set point that is worth learning from
_EXCUSED = 0.25  # of that change: the error that may come of it, and not of a load
_PINNED = 3  # response times at a limit, after which an output that is far off is stuck
_FAR = 0.3  # of an output's scale


class Tuner(Struct):
    """What the supervisor remembers."""

    demand: Demand
    pricing: Pricing
    trust: Trust
    prober: Prober
    phases: Phases
    noted: Vector  # (p,) the set points at their last large change
    trim: Vector  # (p,) added to them, against the pull toward `u_target`
    checked: int = 0  # the windows without progress at which the model was last rechecked


@kernel
def _start_again(tuner: Tuner, learner: Learner, stream: Stream) -> None:
    """Drop a start that has shown nothing true: bad readings, or an operator's fixed input."""
    demand = tuner.demand
    forget_rows(learner)
    clear(demand.span, len(demand.span))
    clear(demand.farthest, len(demand.span))
    clear(stream.variance, len(demand.span))
    restart_probe(tuner.prober)
    tuner.prober.blind, tuner.prober.moved, tuner.phases.phase = FIRST, False, PROBING
    stream.started, stream.anchored, stream.errors = False, False, 0


@kernel
def _note_excitation(tuner: Tuner, learner: Learner, actuator: Actuator) -> None:
    """Tell the learner of what moves the plant from outside the loop."""
    demand = tuner.demand
    for a in range(len(demand.goal)):
        change = abs(demand.goal[a] - tuner.noted[a])
        if demand.importance[a] > 0 and change > _EXCITING * demand.scale[a]:
            learner.surprise.allowance[a] += _EXCUSED * change
            tuner.noted[a], learner.excited = demand.goal[a], 2 * learner.span
    if actuator.moved if actuator.overridden else tuner.phases.phase != TRACKING:
        learner.excited = max(learner.excited, learner.span // 2)


@kernel
def _change_phase(tuner: Tuner, learner: Learner, y: Vector, watchdog: Watchdog) -> None:
    demand, phases, response = tuner.demand, tuner.phases, learner.models[learner.in_use].response
    waiting, stuck, longest = False, watchdog.stuck, 0.0
    for a in range(len(y)):
        far = abs(y[a] - demand.goal[a]) > _FAR * demand.scale[a]
        waiting |= far and response.rise[a] == 0
        for j in range(len(watchdog.pinned) if far else 0):
            longest = max(longest, watchdog.pinned[j])
    stuck = max(stuck, int(longest > _PINNED * (response.time + 5)))
    # A wrong model and an unreachable set point look alike: check, but ever more rarely.
    recheck = phases.phase == TRACKING and stuck > 7 * tuner.checked
    tuner.checked, learner.stuck = stuck if recheck or stuck == 0 else tuner.checked, stuck > 0
    learner.cut_off = watchdog.no_response
    if recheck:
        distrust(
            learner, int(longest) + 5 if longest < 2 * learner.span else 0
        )  # with the way there
    phase = next_phase(
        phases,
        learner,
        tuner.pricing.Q,
        accounts_for_all(demand, learner.models[learner.in_use]),
        recheck,
        waiting,
    )
    if phase != phases.phase:
        if phases.phase == TRACKING:
            restart_probe(tuner.prober)
        phases.phase, phases.samples, phases.first_sign = phase, 0, 0
    learner.proven |= phase == TRACKING


@stage
def supervise(
    tuner: Tuner,
    learner: Learner,
    stream: Stream,
    sensors: Sensors,
    actuator: Actuator,
    watchdog: Watchdog,
    r: Vector,
    model: Model,
) -> bool:
    """Follow the sample. At the end of a row, publish the model, set the phase, and say so."""
    source, demand, closed = (
        learner.models[learner.in_use],
        tuner.demand,
        tuner.phases.phase != PROBING,
    )
    idle = actuator.overridden and not actuator.ever_moved and source.response.known == 0
    if stream.started and (idle or (sensors.false_start and not learner.proven)):
        _start_again(tuner, learner, stream)
    if not stream.started:
        return False
    learner.lowest_level = 0
    while 1.5 * (1 << learner.lowest_level) < sensors.longest_gap:
        learner.lowest_level += 1
    note_sample(demand, actuator.limits, stream.y, r, stream.center, closed)
    _note_excitation(tuner, learner, actuator)
    if closed:
        note_input(tuner.trust, demand, source, stream.v, actuator.first)
    else:
        tuner.trust.wait = tuner.prober.time
        for j in range(len(actuator.first) if tuner.prober.blind > FIRST else 0):
            tuner.trust.tested[j] = 0.8 * tuner.prober.blind * tuner.pricing.half[j]
    tuner.phases.samples += 1
    if not completes_row(learner.ladder, source.level):
        return False
    publish_level(source, learner.ladder, stream, learner.scratch.window, model)
    if tuner.phases.phase == TRACKING:
        settle(demand)
    rescale(demand, source, learner.surprise.usual, learner.asked)
    choose_weights(tuner.pricing, demand, source.response)
    if stream.learning:
        _change_phase(tuner, learner, model.y_past[: len(stream.y)], watchdog)
    return True


@stage
def advise(
    tuner: Tuner, learner: Learner, actuator: Actuator, y: Vector, targets: Matrix, qp: QP
) -> None:
    """Give the QP its weights, targets and limits, by what is known."""
    source, demand, pricing = learner.models[learner.in_use], tuner.demand, tuner.pricing
    stride, stated = 1 << source.level, actuator.limits
    if pricing.owned:
        write_weights(pricing, demand.importance, qp.weights, qp.bounds)
        if len(qp.weights.extra_rows) and tuner.phases.phase == TRACKING:
            trim_offset(demand, y, tuner.trim)
        govern(demand, source.response, y, tuner.trim, targets)
    for j in range(len(pricing.half)):
        first, now = actuator.first[j], actuator.anchor[j]
        reach = room(tuner.trust, demand, source.response, j, pricing.half[j], abs(now - first))
        reach = max(reach, 2 * actuator.resolution[j])
        limit_input(stated, j, min(first - reach, now), max(first + reach, now), stride, qp.bounds)
    limit_outputs(stated, source.response, y, stride, qp.bounds)


@stage
def set_probe(tuner: Tuner, learner: Learner, stream: Stream, actuator: Actuator) -> None:
    """Say whether the loop is open, and size the probe of the next input."""
    source, prober, demand = learner.models[learner.in_use], tuner.prober, tuner.demand
    actuator.open_loop = tuner.phases.phase == PROBING
    actuator.probing = stream.learning and tuner.phases.phase != TRACKING
    if actuator.overridden and actuator.open_loop:  # be ready to go on from the operator's input
        assign(actuator.first, 1.0, stream.v, len(actuator.first))
    if not actuator.probing:
        return
    # In manual mode the probe does not move on. It is still asked for, so that a hand-over shows.
    if not actuator.overridden or prober.time == 0:
        grow(prober, demand, stream, actuator.open_loop)
        blind = learner.stuck or source.response.known < len(stream.y)
        advance_probe(prober, source.response, 1 << source.level, blind, actuator)
    for j in range(len(actuator.first)):
        half = tuner.pricing.half[j]
        peak = (
            prober.boldness
            * half
            * amplitude(prober, demand, source.response, actuator.limits, stream.y, j)
        )
        if not actuator.open_loop:
            peak = min(peak, max(tuner.trust.tested[j], prober.blind * half))
        actuator.amplitude[j] = max(peak, actuator.resolution[j] * actuator.open_loop)
