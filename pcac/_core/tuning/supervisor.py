"""The compiled half of the tuner. Amplitudes are in half ranges of the input."""

import math

from ..._jit import Matrix, Struct, Vector, flat, kernel, stage
from ..actuator import Actuator, probed
from ..estimation.rivals import ALARM, CONFIDENT, Learner, Rivals, challenge, confidence
from ..linalg import assign, clear, clip
from ..model import Model
from ..planning.bounds import Bounds, highest, lowest
from ..planning.prediction import recurse
from ..planning.qp import QP
from ..random import uniform
from ..stream import DROPPED, HELD, Stream

SLACK_OVER_Q = 1e3
_SIGNIFICANT = 10.0  # squared t statistic at which the loop is closed
_KNOWN = 100.0  # and at which probing may stop
_GROWTH, _LARGEST_PROBE, _SMALLEST_PROBE = 1.03, 0.5, 0.01
_RUNAWAY = 30.0  # reach over motion
_URGENT_GROWTH = 1.25  # of the trusted input range, in a runaway
_NOISE_MARGIN = 30.0  # the output scale over the noise: keeps input jitter near 1/30
_RETUNE = 1.16  # the change of scale that is worth new weights
_ALARM_SAMPLES, _PINNED_SAMPLES = 40, 20
_IMPLAUSIBLE = 20.0  # a jump of this many times the output's whole range is a sensor fault
_OFF_TARGET, _PROGRESS = 0.03, 0.9


class Output(Struct):
    """What the tuner has seen of one output."""

    span: float = 0.0  # the farthest set point from the first output
    farthest: float = 0.0  # the farthest output from it
    motion: float = 0.0  # the same, in open loop
    reach: float = 0.0  # the output's largest response to the inputs' half ranges
    scale: float = 0.0  # the error that costs as much as a move of a half range
    error: float = 0.0  # mean tracking error in this window
    last_error: float = 0.0
    reference: float = 0.0  # at the window's start


class Watch(Struct):
    """What the tuner has seen."""

    gain: float  # on the tracking weight
    probe: float  # the usual amplitude
    flip: float  # chance per sample that the open-loop probe changes sign
    growth: float
    open_loop: int  # the longest wait for a response
    window: int  # over which tracking is judged
    first_length: int  # of the first probing
    half: Vector  # (m,) half of each input's range
    response: Matrix  # (m, samples p) scratch
    signs: Vector  # (m,) of the open-loop probe
    noise: Matrix  # (2, m)
    outputs: tuple[Output, ...]
    amplitude: float
    length: int
    owns_cost: bool = True
    drawing: bool = True  # whether the last input was probed
    samples: int = 0
    closed: bool = False
    trust: float = 0.0  # how far from the first input the plan may go
    probed: int = 0  # samples into this probing
    alarmed: int = 0  # samples in a row
    wary: int = 0  # samples for which an alarm is still recent
    swaps: int = 0
    watched: int = 0  # samples into this window
    steady: bool = True  # whether the reference has kept still in it
    off: bool = False  # whether an output was off its set point in the last one
    pinned: int = 0  # samples in a row with a planned input at a limit
    cornered: bool = False  # whether this probing began at a limit, and is still there
    stuck: int = 0  # windows in a row without progress
    poor: bool = False
    running: bool = False  # whether an output is on its way and the model says it will not stop


@kernel
def _measure_reach(watch: Watch, model: Model) -> None:
    """Simulate a step on each input."""
    response, p = watch.response, len(watch.outputs)
    clear(flat(response), response.size)
    for j in range(len(response)):
        assign(response[j], watch.half[j], model.ma[j], min(model.ma.shape[1], response.shape[1]))
    recurse(model, response)
    for a in range(p):
        squares = 0.0
        for j in range(len(response)):
            impulse = response[j]
            level = peak = 0.0
            for i in range(a, len(impulse), p):
                level += impulse[i]
                peak = max(peak, abs(level)) if abs(level) < 1e100 else 1e100
            squares += peak**2
        watch.outputs[a].reach = math.sqrt(squares)


@kernel
def _rescale(watch: Watch, learner: Learner) -> bool:
    """Size each output by what is asked of it, within what the inputs and the noise allow."""
    changed, variance, excess = False, learner.fit.variance, learner.excess
    for sweep in range(2):
        for a in range(len(variance)):
            output = watch.outputs[a]
            asked = min(max(output.span, 2 * output.motion), output.reach / 2)
            scale = min(max(asked, _NOISE_MARGIN * math.sqrt(excess * variance[a])), 1e100)
            if not scale > 1e-100:  # it has never moved: it gets no weight
                scale = 0.0
            if sweep == 0:
                changed |= not scale / _RETUNE <= output.scale <= scale * _RETUNE
            elif changed:
                output.scale = scale
    return changed


@kernel
def _judge_tracking(watch: Watch, y: Vector, reference: Vector) -> bool:
    """Count the windows in which an output stayed off its set point; return at the end of one."""
    window = watch.window
    for a in range(len(y)):
        output = watch.outputs[a]
        output.error += (y[a] - reference[a]) / window
        if abs(reference[a] - output.reference) > _OFF_TARGET * output.scale:
            watch.steady = False
    watch.watched += 1
    if watch.watched < window:
        return False
    # A moving reference or a probe explains an error, unless the input is at a limit throughout.
    undisturbed = watch.steady and (watch.amplitude == 0 or watch.stuck > 0)
    telling, stuck = undisturbed or watch.pinned >= window, False
    watch.off = False
    for a in range(len(y)):
        output = watch.outputs[a]
        error, last = output.error, output.last_error
        off = abs(error) > _OFF_TARGET * output.scale
        slow = abs(error) > _PROGRESS * abs(last) or watch.stuck > 0  # a probe is no progress
        stuck |= off and error * last > 0 and slow
        watch.off |= off
        output.error, output.last_error = 0.0, error * telling
        output.reference = reference[a]
    watch.stuck = watch.stuck + 1 if stuck and telling else 0
    watch.watched, watch.steady = 0, True
    return True


@kernel
def _has_doubt(watch: Watch, rivals: Rivals, judged: bool) -> bool:
    """Tell whether the model is suspect enough to probe again."""
    alarm = rivals.surprise > ALARM
    watch.alarmed = watch.alarmed + 1 if alarm else 0
    watch.wary = watch.window if alarm else max(watch.wary - 1, 0)
    # After a change of sign the input runs to a limit, where any model predicts well.
    cornered = watch.wary > 0 and watch.pinned >= _PINNED_SAMPLES
    if watch.amplitude == 0 and (cornered or watch.alarmed >= _ALARM_SAMPLES):
        return True
    # A wrong model and an unreachable set point look alike: check, but ever more rarely.
    return judged and (watch.stuck == 1 or watch.stuck == 8 or watch.stuck == 64)


@kernel
def _steer_probe(watch: Watch, rivals: Rivals, judged: bool, worst: float, best: float) -> None:
    """Close the loop, start the probe again, or fade it out."""
    swaps = rivals.swaps
    swapped, watch.swaps = swaps != watch.swaps, swaps
    doubt, known = _has_doubt(watch, rivals, judged), worst > _KNOWN and not watch.alarmed
    watch.probed += 1
    if not watch.closed:
        watch.amplitude = min(watch.amplitude * watch.growth, _LARGEST_PROBE)
        needed = _SIGNIFICANT / 3 if watch.running else _SIGNIFICANT
        if best > needed or watch.samples > watch.open_loop:
            watch.closed, watch.trust = True, 2 * watch.amplitude
    elif doubt or (swapped and not known and watch.amplitude == 0):
        strength = 2.0 if watch.pinned >= _PINNED_SAMPLES else 0.5
        watch.amplitude = min(watch.probe * strength, _LARGEST_PROBE)
        watch.cornered = watch.pinned >= _PINNED_SAMPLES
        watch.probed, watch.length = 0, watch.first_length * 6 // 10
        if not swapped:
            challenge(rivals)
    elif watch.probed > watch.length * (1 if known else 2):
        watch.amplitude *= 0.9 if watch.amplitude > _SMALLEST_PROBE else 0.0
    elif watch.amplitude > watch.probe and not watch.pinned:
        watch.amplitude *= 0.98
    watch.cornered &= watch.pinned > 0 and watch.amplitude > 0
    rivals.urgent = watch.cornered


@kernel
def _judge_model(watch: Watch, stream: Stream, learner: Learner, best: float) -> None:
    """Decide whether an output is running away, and whether the model is poor."""
    running = False
    poor = (best < CONFIDENT and watch.off) or watch.alarmed >= _ALARM_SAMPLES
    for a in range(len(stream.y)):
        output, moved = watch.outputs[a], abs(stream.y[a] - stream.center[a])
        clear_of_noise = moved**2 > _SIGNIFICANT * learner.fit.variance[a]
        unbounded = output.reach > _RUNAWAY * moved
        running |= clear_of_noise and unbounded and moved >= output.farthest
        poor |= math.sqrt(learner.recent[a]) > max(output.span, output.reach / 2) / 2
    watch.running = running
    watch.poor = poor and watch.samples > watch.first_length


@kernel
def _review(watch: Watch, rivals: Rivals, stream: Stream, model: Model, r: Vector) -> bool:
    """Look at the new sample and model; return whether the weights must change."""
    y, incumbent = stream.y, rivals.incumbent
    if stream.sample >= DROPPED:
        return False
    if stream.sample == HELD:  # frozen: only the warning is kept up
        _judge_tracking(watch, y, r)
        return False
    watch.samples += 1
    for a in range(len(y)):
        output = watch.outputs[a]
        output.span = max(output.span, abs(r[a] - stream.center[a]))
        output.farthest = max(output.farthest, abs(y[a] - stream.center[a]))
        if not watch.closed:
            output.motion = output.farthest
        elif watch.amplitude == 0 and output.farthest > 0:  # its size is known by now
            stream.plausible[a] = _IMPLAUSIBLE * max(output.farthest, output.span)
    probing = watch.amplitude > 0
    due = watch.samples % (5 if probing else 20) == 0 or watch.trust < 2
    due |= rivals.swaps != watch.swaps
    worst = confidence(rivals, incumbent, True) if probing or due else 0.0
    best = confidence(rivals, incumbent, False) if probing or due else 0.0
    judged = watch.closed and _judge_tracking(watch, y, r)
    _steer_probe(watch, rivals, judged, worst, best)
    if not due:
        return False
    learner = rivals.learners[incumbent]
    _measure_reach(watch, model)
    _judge_model(watch, stream, learner, best)
    return watch.closed and _rescale(watch, learner)


@kernel
def _write_weights(watch: Watch, qp: QP) -> None:
    weights, bounds, p = qp.weights, qp.bounds, len(watch.outputs)
    clear(flat(weights.output_root), weights.output_root.size)
    clear(flat(weights.reference_root), weights.reference_root.size)
    for a in range(p):
        scale = watch.outputs[a].scale
        Q = watch.gain / scale**2 if scale > 0 else 0.0
        for which in range(2):
            weights.output[which, a, a] = weights.reference[which, a, a] = Q
            weights.output_root[which, a, a] = weights.reference_root[which, a, a] = math.sqrt(Q)
    for k in range(len(bounds.rows)):
        size = 0.0
        for a in range(p):
            Q = weights.output[0, a, a]
            size += bounds.rows[k, a] ** 2 / (Q if Q > 0 else 1.0)
        bounds.compliance[2 * len(watch.half) + k] = size / SLACK_OVER_Q


@stage
def supervise(
    watch: Watch, rivals: Rivals, stream: Stream, model: Model, r: Vector, qp: QP
) -> None:
    """Before planning: look at the new sample, and set the weights unless the user has."""
    _review(watch, rivals, stream, model, r if len(r) == len(stream.y) else stream.y)
    if watch.owns_cost:
        _write_weights(watch, qp)


@stage
def shape(watch: Watch, stream: Stream, bounds: Bounds, plan: Matrix, actuator: Actuator) -> None:
    """Turn the planned input into the one to apply."""
    saturated = False
    amplitude = watch.amplitude if stream.learning else 0.0
    u, noise = actuator.u, watch.noise
    for i in range(noise.size if watch.drawing else 0):
        flat(noise)[i] = uniform(actuator.generator)
    for j in range(len(u)):
        u[j] = plan[0, j]
        later = plan[len(plan) // 3, j]  # a probe pulls the first input off its limit, not this
        if watch.cornered and not bounds.u_min[j] < later < bounds.u_max[j]:
            u[j] = later
        saturated |= not bounds.u_min[j] < u[j] < bounds.u_max[j]
        peak, rest = amplitude * watch.half[j], actuator.first[j]
        base, probe = rest, noise[1, j]
        if watch.closed:
            room = watch.trust * watch.half[j] if watch.trust < 2 else math.inf
            base = min(max(u[j], rest - room), rest + room)
            peak = min(
                peak, max(bounds.du_max[j], -bounds.du_min[j])
            )  # leave the plan some of the rate
        if watch.cornered or not watch.closed:
            # With no feedback acting, long holds are needed for a slow plant to show itself.
            if (noise[0, j] + 1) / 2 < watch.flip / (1 + watch.cornered):
                watch.signs[j] = -watch.signs[j]
            probe = watch.signs[j] * (0.75 + 0.25 * noise[1, j])
        elif watch.running and not bounds.u_min[j] < base < bounds.u_max[j]:
            peak = 0.0  # catching a runaway takes all the input there is
        low, high = lowest(bounds, j, stream.v[j]), highest(bounds, j, stream.v[j])
        u[j] = clip(probed(bounds, j, base, peak, probe), low, high)
    watch.pinned = watch.pinned + 1 if saturated else 0
    growth = _URGENT_GROWTH if watch.running else _GROWTH
    watch.trust = min(watch.trust * growth, 2.0)
    actuator.probing = watch.drawing = amplitude > 0
