"""The compiled half of the tuner. Amplitudes are in half ranges of the input."""

import math
from typing import NamedTuple

from .._jit import Array, buffer, filled, flat, kernel, record
from .._linalg import assign, clear
from ..excitation import probed
from ..identification._predictor import Predictor
from ..identification._rivals import ALARM, CONFIDENT, Learner, Rivals, challenge, confidence
from ..identification._stream import DROPPED, HELD, Stream
from ..mpc._prediction import recurse
from ..mpc.limits import reachable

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


class Watch(NamedTuple):
    """What the tuner has seen."""

    rule: Array  # record: see `make_watch`
    half: Array  # (m,) half of each input's range
    rest: Array  # (m,) the first input
    response: Array  # (m, samples p) scratch
    signs: Array  # (m,) of the open-loop probe
    outputs: Array  # (p,) records: see `make_watch`
    progress: Array  # record: see `make_watch`


SAVED = ("signs", "outputs", "progress")


def make_watch(half: Array, rest: Array, p: int, order: int, pace: float, probe: float) -> Watch:
    """Allocate. `pace` stretches every duration for a slow plant; `probe` is the amplitude."""
    rule = record(
        probe=probe,
        flip=0.25 / pace,  # chance per sample that the open-loop probe changes sign
        growth=_GROWTH ** (1 / pace),
        open_loop=int(120 * pace),  # the longest wait for a response
        window=int(order + 30 * pace),  # over which tracking is judged
        length=int(100 * pace),  # of the first probing
    )
    output = record(
        span=0.0,  # the farthest set point from the first output
        farthest=0.0,  # the farthest output from it
        motion=0.0,  # the same, in open loop
        reach=0.0,  # the output's largest response to the inputs' half ranges
        scale=0.0,  # the error that costs as much as a move of a half range
        error=0.0,  # mean tracking error in this window
        last_error=0.0,
        reference=0.0,  # at the window's start
    )
    progress = record(
        samples=0,
        closed=0,
        trust=0.0,  # how far from the first input the plan may go
        amplitude=probe,
        probed=0,  # samples into this probing
        length=rule["length"][0],
        alarmed=0,  # samples in a row
        wary=0,  # samples for which an alarm is still recent
        swaps=0,
        watched=0,  # samples into this window
        steady=1,  # whether the reference has kept still in it
        off=0,  # whether an output was off its set point in the last one
        pinned=0,  # samples in a row with a planned input at a limit
        cornered=0,  # whether this probing began at a limit, and is still there
        stuck=0,  # windows in a row without progress
        poor=0,
        running=0,  # whether an output is well on its way and the model says it will not stop
    )
    response, outputs = buffer(len(half), int(250 * pace) * p), output.repeat(p)
    return Watch(
        rule, filled(half), filled(rest), response, filled(half * 0 + 1), outputs, progress
    )


@kernel
def _measure_reach(watch: Watch, model: Predictor) -> None:
    """Simulate a step on each input."""
    response, p = watch.response, len(watch.outputs)
    clear(flat(response), response.size)
    for j in range(len(response)):
        assign(response[j], watch.half[j], model.ma[j], min(model.ma.shape[1], response.shape[1]))
    recurse(model, response)
    for a in range(p):
        squares = 0.0
        for impulse in response:
            level = peak = 0.0
            for i in range(a, len(impulse), p):
                level += impulse[i]
                peak = max(peak, abs(level)) if abs(level) < 1e100 else 1e100
            squares += peak**2
        watch.outputs[a]["reach"] = math.sqrt(squares)


@kernel
def _rescale(watch: Watch, learner: Learner) -> bool:
    """Size each output by what is asked of it, within what the inputs and the noise allow."""
    changed, variance, excess = False, learner.fit.variance, learner.history[0]["excess"]
    for sweep in range(2):
        for a in range(len(variance)):
            output = watch.outputs[a]
            asked = min(max(output["span"], 2 * output["motion"]), output["reach"] / 2)
            scale = min(max(asked, _NOISE_MARGIN * math.sqrt(excess * variance[a])), 1e100)
            if not scale > 1e-100:  # it has never moved: it gets no weight
                scale = 0.0
            if sweep == 0:
                changed |= not scale / _RETUNE <= output["scale"] <= scale * _RETUNE
            elif changed:
                output["scale"] = scale
    return changed


@kernel
def _judge_tracking(watch: Watch, y: Array, reference: Array) -> bool:
    """Count the windows in which an output stayed off its set point; return at the end of one."""
    progress, window = watch.progress[0], watch.rule[0]["window"]
    for a in range(len(y)):
        output = watch.outputs[a]
        output["error"] += (y[a] - reference[a]) / window
        if abs(reference[a] - output["reference"]) > _OFF_TARGET * output["scale"]:
            progress["steady"] = 0
    progress["watched"] += 1
    if progress["watched"] < window:
        return False
    # A moving reference or a probe explains an error, unless the input is at a limit throughout.
    undisturbed = progress["steady"] != 0 and (progress["amplitude"] == 0 or progress["stuck"] > 0)
    telling, stuck = undisturbed or progress["pinned"] >= window, False
    progress["off"] = 0
    for a in range(len(y)):
        output = watch.outputs[a]
        error, last = output["error"], output["last_error"]
        off = abs(error) > _OFF_TARGET * output["scale"]
        slow = abs(error) > _PROGRESS * abs(last) or progress["stuck"] > 0  # a probe is no progress
        stuck |= off and error * last > 0 and slow
        progress["off"] |= off
        output["error"], output["last_error"] = 0.0, error * telling
        output["reference"] = reference[a]
    progress["stuck"] = progress["stuck"] + 1 if stuck and telling else 0
    progress["watched"], progress["steady"] = 0, 1
    return True


@kernel
def _has_doubt(watch: Watch, rivals: Rivals, judged: bool) -> bool:
    """Tell whether the model is suspect enough to probe again."""
    progress, alarm = watch.progress[0], rivals.progress[0]["surprise"] > ALARM
    progress["alarmed"] = progress["alarmed"] + 1 if alarm else 0
    progress["wary"] = watch.rule[0]["window"] if alarm else max(progress["wary"] - 1, 0)
    # After a change of sign the input runs to a limit, where any model predicts well.
    cornered = progress["wary"] > 0 and progress["pinned"] >= _PINNED_SAMPLES
    if progress["amplitude"] == 0 and (cornered or progress["alarmed"] >= _ALARM_SAMPLES):
        return True
    # A wrong model and an unreachable set point look alike: check, but ever more rarely.
    return judged and progress["stuck"] in (1, 8, 64)


@kernel
def _steer_probe(watch: Watch, rivals: Rivals, judged: bool, worst: float, best: float) -> None:
    """Close the loop, start the probe again, or fade it out."""
    progress, rule, swaps = watch.progress[0], watch.rule[0], rivals.progress[0]["swaps"]
    swapped, progress["swaps"] = swaps != progress["swaps"], swaps
    doubt, known = _has_doubt(watch, rivals, judged), worst > _KNOWN and not progress["alarmed"]
    progress["probed"] += 1
    if not progress["closed"]:
        progress["amplitude"] = min(progress["amplitude"] * rule["growth"], _LARGEST_PROBE)
        needed = _SIGNIFICANT / 3 if progress["running"] else _SIGNIFICANT
        if best > needed or progress["samples"] > rule["open_loop"]:
            progress["closed"], progress["trust"] = 1, 2 * progress["amplitude"]
    elif doubt or (swapped and not known and progress["amplitude"] == 0):
        strength = 2.0 if progress["pinned"] >= _PINNED_SAMPLES else 0.5
        progress["amplitude"] = min(rule["probe"] * strength, _LARGEST_PROBE)
        progress["cornered"] = progress["pinned"] >= _PINNED_SAMPLES
        progress["probed"], progress["length"] = 0, rule["length"] * 6 // 10
        if not swapped:
            challenge(rivals)
    elif progress["probed"] > progress["length"] * (1 if known else 2):
        progress["amplitude"] *= 0.9 if progress["amplitude"] > _SMALLEST_PROBE else 0.0
    elif progress["amplitude"] > rule["probe"] and not progress["pinned"]:
        progress["amplitude"] *= 0.98
    progress["cornered"] &= progress["pinned"] > 0 and progress["amplitude"] > 0
    rivals.progress[0]["urgent"] = progress["cornered"]


@kernel
def _judge_model(watch: Watch, stream: Stream, learner: Learner, best: float) -> None:
    """Decide whether an output is running away, and whether the model is poor."""
    progress = watch.progress[0]
    running = False
    poor = (best < CONFIDENT and progress["off"] != 0) or progress["alarmed"] >= _ALARM_SAMPLES
    for a in range(len(stream.y)):
        output, moved = watch.outputs[a], abs(stream.y[a] - stream.center[a])
        clear_of_noise = moved**2 > _SIGNIFICANT * learner.fit.variance[a]
        unbounded = output["reach"] > _RUNAWAY * moved
        running |= clear_of_noise and unbounded and moved >= output["farthest"]
        poor |= math.sqrt(learner.recent[a]) > max(output["span"], output["reach"] / 2) / 2
    progress["running"] = running
    progress["poor"] = poor and progress["samples"] > watch.rule[0]["length"]


@kernel
def review(watch: Watch, rivals: Rivals, stream: Stream, model: Predictor, r: Array) -> bool:
    """Look at the new sample and model; return whether the weights must change."""
    progress, y, incumbent = watch.progress[0], stream.y, rivals.progress[0]["incumbent"]
    if stream.progress[0]["sample"] >= DROPPED:
        return False
    if stream.progress[0]["sample"] == HELD:  # frozen: only the warning is kept up
        _judge_tracking(watch, y, r[0])
        return False
    progress["samples"] += 1
    for a in range(len(y)):
        output = watch.outputs[a]
        output["span"] = max(output["span"], abs(r[0, a] - stream.center[a]))
        output["farthest"] = max(output["farthest"], abs(y[a] - stream.center[a]))
        if not progress["closed"]:
            output["motion"] = output["farthest"]
        elif progress["amplitude"] == 0 and output["farthest"] > 0:  # its size is known by now
            stream.plausible[a] = _IMPLAUSIBLE * max(output["farthest"], output["span"])
    probing = progress["amplitude"] > 0
    due = progress["samples"] % (5 if probing else 20) == 0 or progress["trust"] < 2
    due |= rivals.progress[0]["swaps"] != progress["swaps"]
    worst, best = confidence(rivals, incumbent) if probing or due else (0.0, 0.0)
    judged = progress["closed"] != 0 and _judge_tracking(watch, y, r[0])
    _steer_probe(watch, rivals, judged, worst, best)
    if not due:
        return False
    learner = rivals.learners[incumbent]
    _measure_reach(watch, model)
    _judge_model(watch, stream, learner, best)
    return progress["closed"] != 0 and _rescale(watch, learner)


@kernel
def shape(watch: Watch, stream: Stream, hard: Array, plan: Array, noise: Array, u: Array) -> bool:
    """Turn the planned input into the one to apply; return whether it includes a probe."""
    progress, saturated = watch.progress[0], False
    amplitude = progress["amplitude"] if stream.progress[0]["learning"] else 0.0
    for j in range(len(u)):
        later = plan[len(plan) // 3, j]  # a probe pulls the first input off its limit, not this
        if progress["cornered"] and not hard[0, j] < later < hard[1, j]:
            u[j] = later
        saturated |= not hard[0, j] < u[j] < hard[1, j]
        peak, rest = amplitude * watch.half[j], watch.rest[j]
        base, probe = rest, noise[1, j]
        if progress["closed"]:
            room = progress["trust"] * watch.half[j] if progress["trust"] < 2 else math.inf
            base = min(max(u[j], rest - room), rest + room)
            peak = min(peak, max(hard[3, j], -hard[2, j]))  # leave the plan some of the rate
        if progress["cornered"] or not progress["closed"]:
            # With no feedback acting, long holds are needed for a slow plant to show itself.
            if (noise[0, j] + 1) / 2 < watch.rule[0]["flip"] / (1 + progress["cornered"]):
                watch.signs[j] = -watch.signs[j]
            probe = watch.signs[j] * (0.75 + 0.25 * noise[1, j])
        elif progress["running"] and not hard[0, j] < base < hard[1, j]:
            peak = 0.0  # catching a runaway takes all the input there is
        low, high = reachable(hard, j, stream.v[j])
        u[j] = min(max(probed(hard, j, base, peak, probe), low), high)
    progress["pinned"] = progress["pinned"] + 1 if saturated else 0
    growth = _URGENT_GROWTH if progress["running"] else _GROWTH
    progress["trust"] = min(progress["trust"] * growth, 2.0)
    return amplitude > 0
