"""What pcac adds to the fallback's input: a test signal within its budget, and a bias."""

import math

from .._core.linalg import assign, axpy
from .._core.planning.bounds import own_limit
from .._jit import kernel, stage
from ..auto.estimator import has_untested_curves
from ..auto.excitation.budget import allowed_effect, is_paused, spend
from ..auto.excitation.probe import probe_effect
from ..auto.identify.learner import in_use, response_samples
from ..auto.monitor.validation import READY
from .authority import is_ours
from .dither import LARGEST, SMALLEST, has_overspent, inject, modelled_gain, resize
from .regime import (
    has_had_upsets,
    has_lasting_loads,
    is_responding,
    loads_lead,
    note_error,
    usual_error,
)
from .state import Supervision
from .trim.loop_model import effect_on
from .trim.trim import (
    Trim,
    error_alone,
    follow_fallback,
    has_laws,
    is_usable,
    model_error,
    stand_aside,
    study_loops,
    write_bias,
)
from .trim.verdict import is_acting

_LEEWAY = 0.6  # on how far loads lead
_BOUT = 150.0  # time scales of testing
_KNOWN = (
    0.22  # the relative error of the loop's model at which a test ends; at twice that, one begins
)
_UNSEEN = 0.6  # over kp, and times that error: the effect of a step that the model may have missed
_UNKNOWN = 1.4  # the most that the error counts for; an integrator's effect is then about 1 / kp
_QUICKLY, _SLOWLY = 0.5, 0.3  # the signal's growth in a time scale, with that model and without
_OF_RESPONSE, _OF_PLANT = 0.45, 1.7  # a plant's time scale, and a loop's without a law
_OF_TIME = 0.02  # the time scale of a response that has yet to show, over the time so far
_FEW = 15.0  # time scales
_BRIEFLY = 11.0  # times kp: a test that is brief beside ti may be so large, for an effect of 1
_PEAK = 3.0  # of an error, over its RMS


@kernel
def can_trim(state: Supervision) -> bool:
    """Tell whether the fallback is seen to act as a PID, and can be given a bias."""
    return state.trim is not None and has_laws(state.trim)


@kernel
def is_trimming(state: Supervision) -> bool:
    """Tell whether a bias is being added."""
    return state.trim is not None and is_acting(state.trim.verdict)


@kernel
def cannot_learn(state: Supervision) -> bool:
    """Tell whether testing has paused, with nothing to show for it."""
    return is_paused(state.budget) and not (state.trim is not None and is_usable(state.trim))


@kernel
def is_regulating(state: Supervision) -> bool:
    """Tell whether the errors are mostly those of loads that never stop."""
    leeway, found = 1.0 if is_ours(state.authority) else _LEEWAY, False  # who is in charge, stays
    for a in range(len(state.regimes)):
        regime = state.regimes[a]
        found |= (
            has_lasting_loads(regime, _loop_scale(state)) or is_trimming(state)
        ) and loads_lead(regime, leeway)
    return found


@kernel
def is_uneventful(state: Supervision) -> bool:
    """Tell whether nothing has happened that a plan might answer better."""
    found = True
    for a in range(len(state.regimes)):
        found &= not has_had_upsets(state.regimes[a], _loop_scale(state))
    return found


@kernel
def wants_bias(state: Supervision) -> bool:
    """Tell whether loads call for a bias, so that a test is of the loop, not the plant."""
    return can_trim(state) and is_regulating(state)


@kernel
def _plant_scale(state: Supervision) -> float:
    """Return the samples in which the plant answers a test. Until it has, that grows with time."""
    learner = state.auto.estimator.learner
    waited = _OF_TIME * learner.decimator.samples * (in_use(learner).response.known == 0)
    return max(_OF_RESPONSE * response_samples(learner), waited)


@kernel
def _loop_scale(state: Supervision) -> float:
    """Return the same of the fallback's loop."""
    trim = state.trim
    return (
        trim.model.time_scale
        if trim is not None and has_laws(trim)
        else _OF_PLANT * _plant_scale(state)
    )


@kernel
def room_to_limits(state: Supervision, a: int) -> float:
    """Return how far output a's set point is from its limits."""
    limits, goal = state.auto.plain.actuator.limits, state.auto.demand.goal[a]
    return min(own_limit(limits, a, True) - goal, goal - own_limit(limits, a, False))


@kernel
def _unseen(trim: Trim, a: int) -> float:
    """Return the effect of a unit of test signal on output a that its model may have missed."""
    return _UNSEEN * min(trim.model.errors[a], _UNKNOWN) / abs(trim.laws[a].kp)


@stage
def follow_errors(state: Supervision) -> None:
    """Take in a sample: of the fallback's loops if it is in charge, and of the errors."""
    plain, trim, fallback, steady = state.auto.plain, state.trim, state.fallback, True
    modelled, goal = False, state.auto.demand.goal
    if trim is not None and not is_ours(state.authority):
        follow_fallback(trim, fallback, plain.actuator, state.dither.signal)
        modelled = has_laws(trim)
    for a in range(len(goal)):
        regime, error, ours = state.regimes[a], plain.stream.y[a] - goal[a], 0.0
        if trim is not None and modelled:
            error, ours = error_alone(trim, a), _unseen(trim, a) * state.dither.signal[a]
        if state.auto.demand.importance[a] > 0 and abs(error) < 1e100:
            note_error(regime, goal[a], error, abs(ours), _loop_scale(state))
        state.noise[a], state.sizes[a] = regime.noise, usual_error(regime) + 1e-100
        steady &= not is_responding(regime)
    if trim is not None and modelled:
        testing, m = is_testing(state), len(trim.bias)
        steady &= not fallback.overruled
        study_loops(trim, plain.stream.v[m:], state.sizes, steady, testing, plain.stream.learning)


@kernel
def _is_needed(state: Supervision, for_bias: bool) -> bool:
    """Tell whether there is something to test for: the loop under loads, or else the plant."""
    if state.trim is not None and for_bias:
        return model_error(state.trim) > (2 * _KNOWN if state.budget.spent == 0 else _KNOWN)
    return state.auto.validation.state != READY or has_untested_curves(state.auto.estimator)


@kernel
def _allowed_size(state: Supervision, a: int, for_bias: bool, time: float) -> float:
    """Return the size at which the test signal has the effect on output a that it may have.

    The signal on a fallback is bounded by the PID's gain until a response shows, and shrinks if the
    errors grow. Without that, it shakes a plant with a long dead time.
    """
    auto, dither, trim, usual = state.auto, state.dither, state.trim, state.sizes[a]
    response, y = in_use(auto.estimator.learner).response, auto.plain.stream.y[a]
    seen = state.regimes[a].samples * time  # a mean over few time scales may be much too high
    known = usual * seen / (seen + _FEW)
    allowed = allowed_effect(state.budget, known) if auto.demand.importance[a] > 0 else math.inf
    room = max(room_to_limits(state, a), 0.0)
    allowed, gain = min(allowed, max(room / _PEAK - usual, room / _PEAK**2)), 0.0
    if trim is not None and for_bias:
        effect = effect_on(trim.model, a, trim.model.tested)
        return allowed / modelled_gain(
            dither, a, effect, _unseen(trim, a) * auto.weighting.half[a], time
        )
    for j in range(len(dither.signal) if response.rise[a] > 0 else 0):
        gain += probe_effect(response, j, a) ** 2
    error = (y - auto.demand.goal[a]) * (not is_responding(state.regimes[a]))
    if has_overspent(dither, a, error, usual, state.budget.cost, time):
        return dither.size * (1.0 - _SLOWLY * time)
    if gain > 0:
        return allowed / math.sqrt(gain)
    if trim is not None and has_laws(trim):  # a dead time would hide any size, until too late
        return _BRIEFLY * allowed * abs(trim.laws[a].kp) / auto.weighting.half[a]
    return math.inf if seen > _FEW else 0.0


@kernel
def _write_test(state: Supervision, testing: bool, for_bias: bool, time: float) -> None:
    """Write the next test signal. Each input's stays within its range, on both sides."""
    actuator, dither, half = state.auto.plain.actuator, state.dither, state.auto.weighting.half
    wanted, bounds = 0.0, actuator.limits
    for j in range(len(half) if testing else 0):
        most = actuator.most_probe[j]
        wanted = max(wanted, min(most / half[j], 1.0) if most < math.inf else LARGEST)
    for a in range(len(state.regimes) if testing else 0):
        wanted = min(wanted, _allowed_size(state, a, for_bias, time))
    resize(dither, wanted, _QUICKLY if for_bias else _SLOWLY, time)
    for j in range(len(half)):
        share = dither.size if actuator.most_probe[j] < math.inf else min(dither.size, LARGEST)
        request = state.fallback.request[j]
        room = max(min(request - bounds.u_min[j], bounds.u_max[j] - request), SMALLEST * half[j])
        height = min(
            max(min(share * half[j], room), actuator.resolution[j]), actuator.most_probe[j]
        )
        inject(dither, j, height * testing, half[j], actuator.generator, time)


@stage
def write_addition(state: Supervision, sighted: bool) -> bool:
    """Write the next `added`, if every sensor is `sighted`; tell whether the bias has failed."""
    fallback, trim, time, failed = state.fallback, state.trim, 1.0 / _loop_scale(state), False
    free = sighted and not (fallback.overruled or fallback.elsewhere or is_ours(state.authority))
    for_bias = wants_bias(state)
    needed = _is_needed(state, for_bias) and not is_ours(state.authority)
    testing = needed and free and state.auto.plain.stream.learning and state.auto.prober.allowed
    testing &= not is_paused(state.budget) and state.budget.cost > 0
    spend(state.budget, needed, testing, time / _BOUT)
    _write_test(
        state, testing, for_bias, time if for_bias else max(time, 1.0 / _plant_scale(state))
    )
    assign(state.added, 1.0, state.dither.signal, len(state.added))
    if trim is not None and is_ours(state.authority):
        stand_aside(trim)
    elif trim is not None:
        failed = write_bias(trim, state.noise, state.sizes, free)
        axpy(state.added, 1.0, trim.bias, len(state.added))
    return failed


@kernel
def is_testing(state: Supervision) -> bool:
    """Tell whether the fallback's next input has a test signal on it."""
    found = False
    for j in range(len(state.added)):
        found |= state.dither.signal[j] != 0 and state.fallback.signal[j] != 0
    return found
