"""One step of `PCAC.auto` beside a fallback: both work out an input, and one of them is applied."""

from .._core.actuator import actuate
from .._core.stages import REFUSED, end_step, measure, reading_at
from .._jit import Matrix, Vector, kernel, stage
from ..auto.identify.learner import response_samples
from ..auto.state import announce
from ..auto.step import advance
from .adding import (
    can_trim,
    follow_errors,
    is_regulating,
    is_testing,
    is_trimming,
    is_uneventful,
    room_to_limits,
    write_addition,
)
from .authority import (
    NO_GAIN,
    SENSOR,
    TAKEN,
    WORSE,
    Authority,
    is_ours,
    note_failure,
    note_loads,
    objection,
    review_row,
    settle_authority,
)
from .fallback import brief, consult, ease_in, lose_track, obey, pass_over
from .regime import usual_error
from .state import Supervision

_WORSE = 1.15  # the loads' errors, over those under the fallback
_NEAR = 2.0  # usual errors: a limit within so many is in the way
_EASE = 2.0  # a mean input is over so many response times, and is gone back to in one over this


@stage
def step(
    state: Supervision, y: Vector, r: Matrix, applied: Vector, d: Matrix, elapsed: float
) -> int:
    """Do what the plain step does, with the same arguments and result.

    With a user's own fallback this function runs in Python, so it does little itself.
    """
    plain = state.auto.plain
    samples = measure(plain, y, r, applied, d, elapsed, _lent(state.authority))
    for k in range(1, samples + 1):
        _brief(state, k, samples, r)
        consult(state.fallback)
        advance(state.auto, k, samples, r, d, _tested(state, k))
        follow_errors(state)
    if samples > 0:
        _act(state, samples)
    return REFUSED if samples == REFUSED else plain.planner.status


@kernel
def _lent(authority: Authority) -> int:
    """Return the samples for which the fallback has had the plant, with this one."""
    return 0 if is_ours(authority) else authority.samples + 1


@kernel
def _tested(state: Supervision, k: int) -> float:
    """Return what `advance` is told of the k-th sample of a call."""
    return -1.0 if is_trimming(state) else state.dither.jump * (k == 1)


@kernel
def _brief(state: Supervision, k: int, samples: int, r: Matrix) -> None:
    plain = state.auto.plain
    if plain.timing.after_gap:
        lose_track(state.fallback, plain.actuator.u)
    brief(state.fallback, plain.sensors, plain.actuator, reading_at(plain, k, samples), r[0], k > 1)


@kernel
def _fallback_sign(state: Supervision) -> float:
    """Return a number with the sign that a single loop's PID takes its gain to have; or else 0."""
    trim = state.trim
    return trim.laws[0].kp if trim is not None and len(trim.laws) == 1 else 0.0


@kernel
def _lack_of_gain(state: Supervision) -> int:
    """Return the objection that the plan promises no gain, or that none has come; else `TAKEN`.

    Under loads that last its model is least sure, while a bias is checked at every sample. So
    there it has the plant only if a limit is in the way or there can be no bias, and then only
    while the errors do not grow.
    """
    ours, regulating, worse = is_ours(state.authority), is_regulating(state), False
    for a in range(len(state.regimes)):
        if room_to_limits(state, a) < _NEAR * usual_error(state.regimes[a]):
            return TAKEN
        worse |= state.regimes[a].loads > _WORSE * state.authority.loads[a]
    if can_trim(state) and (regulating or (is_uneventful(state) and not ours)):
        return NO_GAIN
    return WORSE if regulating and worse and ours else TAKEN


@stage
def _act(state: Supervision, samples: int) -> None:
    """Decide who is in charge, and choose the next input. It changes hands over a response time."""
    auto, fallback, authority = state.auto, state.fallback, state.authority
    planner, actuator, stream = auto.plain.planner, auto.plain.actuator, auto.plain.stream
    if auto.plain.timing.age == 0:
        announce(auto, review_row(authority, auto, _fallback_sign(state)))
    reason = objection(authority, auto)
    reason = _lack_of_gain(state) if reason == TAKEN else reason
    announce(auto, settle_authority(authority, auto, reason, fallback.failed))
    if write_addition(state, reason != SENSOR):
        note_failure(authority)
    for a in range(len(state.regimes)):
        note_loads(authority, a, state.regimes[a].loads)
    rate = 1.0 / response_samples(auto.estimator.learner)
    if not is_ours(authority):
        obey(fallback, actuator, state.added, _EASE * rate, samples, stream.v)
        actuator.probing = is_testing(state)
    else:
        if authority.reason == TAKEN and rate * authority.samples < 1:
            share = rate * authority.samples
            ease_in(fallback, actuator, planner.inputs[0], share, samples, stream.v)
        else:
            age = auto.plain.timing.age
            actuate(actuator, planner.inputs, planner.stride, age, samples, stream.v)
        # The mean input would have a move's push in it, and leave an integrator drifting.
        last = planner.inputs[len(planner.inputs) - 1]
        steady = actuator.intended if auto.demand.holding else last
        pass_over(fallback, actuator.intended, steady, rate / _EASE)
    end_step(auto.plain)
