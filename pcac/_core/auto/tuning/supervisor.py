"""What `PCAC.auto` makes of each sample, between learning and planning."""

from ...._jit import Struct, Vector, kernel, stage
from ...actuator import Actuator
from ...linalg import clear
from ...model import Model
from ...sensors import Sensors
from ...stream import Stream
from ...watchdog import Watchdog
from ..learner import Learner, forget_rows, is_scheduled, note_course, suspect_model
from ..learning.contest import SURE
from ..learning.drift import CHECKED, DUE, excuse
from ..learning.experiment import COMMAND, PROBE
from ..learning.ladder import completes_row, record_move
from ..learning.law import unexplained_move
from ..learning.publishing import publish_level
from ..learning.response import response_time
from ..learning.verdict import BLOCKED, RESPONSE, note_proof
from .demand import (
    Demand,
    any_off,
    forget_demand,
    is_off,
    note_change,
    note_row,
    note_sample,
    rescale,
    settle,
    tighten,
    wanted_way,
)
from .feedback import (
    Feedback,
    check_oscillation,
    end_back_offs,
    let_row_pass,
    move_price,
    observe_rows,
    redesign,
)
from .phases import (
    KNOWN,
    LEARNING,
    PROBING,
    SETTLING,
    TRACKING,
    Phases,
    count_sample,
    enter,
    next_phase,
)
from .pricing import Pricing, choose_weights
from .probe import Prober, forget_probe, restart_probe
from .ramp import Ramp
from .readiness import CONTRADICTED, READY, SUSPECT, Readiness, judge_readiness
from .recheck import Recheck, is_banging, is_due, note_errors, note_limits
from .tolerance import haste
from .trust import Trust, note_input, note_probe
from .watching import Watch, forget_watch, is_watching

_NEAR, _FAR = 0.1, 0.3  # of an output's scale: a distance that matters, and a large one
_LATE = 1.5  # strides: a reading that takes longer leaves rows without one


class Tuner(Struct):
    """What the supervisor remembers."""

    demand: Demand
    pricing: Pricing
    feedback: Feedback
    trust: Trust
    prober: Prober
    phases: Phases
    recheck: Recheck
    readiness: Readiness
    watch: Watch
    ramps: tuple[Ramp, ...]  # of each set point
    noted: Vector  # (p,) the set points at their last large change
    trim: Vector  # (p,) added to them, against the pull toward `u_target`


@kernel
def _start_again(tuner: Tuner, learner: Learner, stream: Stream) -> None:
    """Drop a start that has shown nothing true: bad readings, or too little experiment."""
    forget_rows(learner)
    forget_demand(tuner.demand)
    forget_probe(tuner.prober)
    forget_watch(tuner.watch)
    enter(tuner.phases, PROBING)
    clear(stream.variance, len(stream.y))
    stream.started, stream.anchored, stream.errors = False, False, 0


@kernel
def _note_excitation(tuner: Tuner, learner: Learner, actuator: Actuator) -> None:
    """Tell the learner of what moves the plant from outside the loop."""
    demand, ladder = tuner.demand, learner.ladder
    for a in range(len(demand.goal)):
        change = abs(demand.goal[a] - tuner.noted[a])
        if demand.importance[a] > 0 and change > _NEAR * demand.scale[a]:
            tuner.noted[a] = demand.goal[a]
            note_change(demand)
            if ladder.samples > 1 or tuner.phases.phase != PROBING:  # else nothing has changed
                record_move(ladder, COMMAND)
    if actuator.overridden or learner.evidence.watching:
        record_move(ladder, unexplained_move(learner.law, ladder, len(demand.goal)))
    probed = actuator.probing and tuner.prober.allowed and tuner.phases.phase != TRACKING
    if probed and not learner.evidence.watching:
        record_move(ladder, PROBE)


@kernel
def _question_model(tuner: Tuner, learner: Learner, y: Vector, watchdog: Watchdog) -> bool:
    """Follow an output that is off its set point; return whether to probe again because of it."""
    demand, evidence = tuner.demand, learner.evidence
    off, far = any_off(demand, y, _NEAR), any_off(demand, y, _FAR)
    rows = response_time(learner.models[learner.in_use].response)
    note_course(learner, off, tuner.recheck.pinned, rows)
    # A model that has predicted the way to the limit is right: the set point is out of reach.
    closed = tuner.phases.phase != PROBING
    in_doubt = far and (evidence.upset != RESPONSE or not evidence.proven)
    stuck = max(watchdog.stuck - 1, 0) * learner.span
    due = is_due(tuner.recheck, stuck, SETTLING * rows, in_doubt and closed)
    note_errors(tuner.recheck, demand, y, due)
    return due


@kernel
def _is_proven(tuner: Tuner, learner: Learner, y: Vector) -> bool:
    """Tell whether the model may be relied on.

    To have held the outputs where they were anyway shows little, since a slow part of the response
    may yet turn it round. Such a proof lapses if they drift far off during the learning phase.
    """
    source, demand, evidence = learner.models[learner.in_use], tuner.demand, learner.evidence
    doubt, tracking, led = source.response.doubt, tuner.phases.phase == TRACKING, False
    for a in range(len(y)):
        led |= demand.span[a] > demand.motion[a]
    drifted = any_off(demand, y, _FAR) and evidence.upset == RESPONSE and not (led or tracking)
    stands = evidence.proven and not drifted and (doubt < 2 * SURE or is_scheduled(learner))
    if evidence.watching:  # no closed loop is testing it
        return tuner.readiness.state == READY or tuner.readiness.state == SUSPECT
    held = doubt < SURE and evidence.on_target > response_time(source.response)
    known = doubt < KNOWN and tuner.recheck.pinned == 0
    known &= led or tuner.phases.samples >= tuner.prober.time
    return stands or held or (tracking and (known or not any_off(demand, y, _FAR)))


@kernel
def _is_guest(tuner: Tuner, learner: Learner) -> bool:
    """Tell whether someone else is in charge, and has been for most of what it has learnt from."""
    return learner.evidence.watching and tuner.watch.watched > tuner.watch.own


@kernel
def _change_phase(tuner: Tuner, learner: Learner, y: Vector, watchdog: Watchdog) -> None:
    demand, phases, evidence = tuner.demand, tuner.phases, learner.evidence
    source, waiting = learner.models[learner.in_use], False
    for a in range(len(y)):
        waiting |= is_off(demand, y, a, _FAR) and source.response.rise[a] == 0
    recheck = _question_model(tuner, learner, y, watchdog)
    recheck |= phases.phase == TRACKING and tuner.feedback.oscillating > 0
    phase = next_phase(phases, learner, tuner.pricing.Q, recheck, waiting)
    guest, state = _is_guest(tuner, learner), tuner.readiness.state
    if guest:
        phase = TRACKING if state == READY else LEARNING if state == SUSPECT else PROBING
    if state == CONTRADICTED and not (evidence.proven and phase != PROBING):
        phase = PROBING
    if phases.phase == TRACKING and phase != TRACKING:
        restart_probe(tuner.prober)
    if phase != phases.phase or guest:  # the time under someone else does not count
        enter(phases, phase)
    if phase == TRACKING and not evidence.suspect:  # it has been relearnt, or has stood the check
        end_back_offs(tuner.feedback)
    note_proof(evidence, phase != PROBING and _is_proven(tuner, learner, y))


@kernel
def _check_gains(tuner: Tuner, learner: Learner, learning: bool) -> None:
    """Test the gains when they may have drifted, if all is quiet and until they are known again."""
    drift, evidence = learner.drift, learner.evidence
    free = learning and tuner.prober.allowed and not evidence.watching
    quiet = (
        tuner.phases.phase == TRACKING and evidence.upset == RESPONSE and not tuner.recheck.pinned
    )
    checking = free and quiet and drift.largest > (CHECKED if drift.checking else DUE)
    if checking != drift.checking and tuner.phases.phase == TRACKING:
        restart_probe(tuner.prober)
        redesign(tuner.feedback)
    drift.checking = checking


@kernel
def _watch_loop(
    tuner: Tuner,
    learner: Learner,
    stream: Stream,
    watchdog: Watchdog,
    actuator: Actuator,
    model: Model,
    ours: bool,
) -> None:
    """Run the observer. If the inputs are `ours` and the loop oscillates, distrust the model."""
    response, saturated = learner.models[learner.in_use].response, True
    for j in range(len(watchdog.pinned)):
        way = wanted_way(tuner.demand, response, model.y_past, j)
        saturated &= watchdog.pinned[j] > 0 and way * (actuator.anchor[j] - actuator.first[j]) >= 0
    if tuner.demand.tolerant:
        tuner.feedback.haste = haste(tuner.demand, response, model.y_past)
    observe_rows(tuner.feedback, learner, stream, model, saturated)
    relied_on = learner.evidence.proven or not stream.learning  # else errors are to be learnt from
    banging = is_banging(tuner.recheck, learner.evidence.upset == BLOCKED)
    if ours and relied_on and check_oscillation(tuner.feedback, learner, banging):
        suspect_model(learner, learner.span)


@stage
def supervise(
    tuner: Tuner,
    learner: Learner,
    stream: Stream,
    sensors: Sensors,
    actuator: Actuator,
    watchdog: Watchdog,
    r: Vector,
    gap: float,
    model: Model,
) -> bool:
    """Follow the sample. At the end of a row, publish the model, set the phase, and say so.

    `gap` is the samples that usually pass between calls.
    """
    source, demand, feedback = learner.models[learner.in_use], tuner.demand, tuner.feedback
    closed = tuner.phases.phase != PROBING
    was_guest = _is_guest(tuner, learner)
    learner.evidence.watching = is_watching(tuner.watch, actuator, learner.evidence.watching)
    unready = was_guest and not (learner.evidence.watching or closed)
    if stream.started and (unready or (sensors.false_start and not learner.evidence.proven)):
        _start_again(tuner, learner, stream)
    if not stream.started:
        return False
    learner.lowest_level, learner.scratch.bench.slow = 0, sensors.slow
    while _LATE * (1 << learner.lowest_level) < max(sensors.longest_gap, gap):
        learner.lowest_level += 1
    for j in range(len(actuator.u)):
        if actuator.limits.idle[j] != 0:
            excuse(learner.drift, j)
    note_sample(demand, actuator.limits, stream.y, r, stream.center, closed)
    _note_excitation(tuner, learner, actuator)
    if learner.schedule is not None:
        for a in range(len(r)):
            learner.schedule.goal[a] = demand.goal[a] - stream.center[a]
    if closed:
        note_input(tuner.trust, demand, source, stream.v, actuator.first)
    else:
        note_probe(tuner.trust, tuner.prober, demand, actuator, tuner.pricing.half)
    count_sample(tuner.phases)
    if not completes_row(learner.ladder, source.level):
        return False

    publish_level(source, learner.ladder, stream, learner.scratch.window, model)
    if tuner.phases.phase == TRACKING:
        settle(demand)
    rescale(demand, source, learner.surprise.usual, learner.asked)
    ramping = False
    for a in range(len(tuner.ramps)):
        ramping |= tuner.ramps[a].slope != 0
    note_row(demand, closed, (SETTLING + 1) * response_time(source.response), ramping)
    tighten(demand, stream.y, response_time(source.response))
    choose_weights(
        tuner.pricing,
        demand,
        source.response,
        move_price(feedback, learner, demand.holding),
        actuator.limits,
    )
    let_row_pass(feedback)
    note_limits(tuner.recheck, watchdog, actuator)
    judge_readiness(tuner.readiness, learner, demand, tuner.pricing.Q)
    if stream.learning:
        _change_phase(tuner, learner, model.y_past[: len(stream.y)], watchdog)
    _check_gains(tuner, learner, stream.learning)
    if tuner.phases.phase != PROBING:
        _watch_loop(
            tuner, learner, stream, watchdog, actuator, model, closed and not actuator.overridden
        )
    return True
