"""One step of `PCAC.auto` beside a fallback: both work out an input, and one of them is applied."""

from .._core.actuator import actuate
from .._core.stages import REFUSED, end_step, measure, reading_at
from .._jit import Matrix, Struct, Vector, kernel, stage
from ..auto.identify.learner import response_samples
from ..auto.monitor.validation import READY
from ..auto.state import Auto, announce
from ..auto.step import advance
from .authority import SENSOR, TAKEN, Authority, is_ours, objection, review_row, settle_authority
from .dither import Dither, inject, listen
from .fallback import Fallback, brief, consult, ease_in, lose_track, obey, pass_over

_EASE = 2.0  # a mean input is over so many response times, and is gone back to in one over this


class Supervision(Struct):
    """The two controllers, and what decides between them."""

    auto: Auto
    fallback: Fallback
    authority: Authority
    dither: Dither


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
        advance(state.auto, k, samples, r, applied, d)
    if samples > 0:
        _act(state, samples)
    return REFUSED if samples == REFUSED else plain.planner.status


@kernel
def _lent(authority: Authority) -> int:
    """Return the samples for which the fallback has had the plant, with this one."""
    return 0 if is_ours(authority) else authority.samples + 1


@kernel
def _brief(state: Supervision, k: int, samples: int, r: Matrix) -> None:
    plain = state.auto.plain
    if plain.timing.after_gap:
        lose_track(state.fallback, plain.actuator.u)
    brief(state.fallback, plain.sensors, plain.actuator, reading_at(plain, k, samples), r[0], k > 1)


@stage
def _act(state: Supervision, samples: int) -> None:
    """Decide who is in charge, and choose the next input. It changes hands over a response time."""
    auto, fallback, authority, dither = state.auto, state.fallback, state.authority, state.dither
    planner, actuator, stream = auto.plain.planner, auto.plain.actuator, auto.plain.stream
    if auto.plain.timing.age == 0:
        announce(auto, review_row(authority, auto))
    reason = objection(authority, auto)
    announce(auto, settle_authority(authority, auto, reason, fallback.failed))
    rate = 1.0 / response_samples(auto.estimator.learner)
    if not is_ours(authority):
        if reason != SENSOR:
            listen(dither, stream, auto.demand.goal, authority.iae.change > 0)
        testing = auto.validation.state != READY and stream.learning and reason != SENSOR
        testing &= not (fallback.overruled or fallback.elsewhere)
        inject(dither, auto, fallback.request, testing)
        obey(fallback, actuator, dither.signal, _EASE * rate, samples, stream.v)
    else:
        if authority.reason == TAKEN and rate * authority.samples < 1:
            share = rate * authority.samples
            ease_in(fallback, actuator, planner.inputs[0], share, samples, stream.v)
        else:
            age = auto.plain.timing.age
            actuate(actuator, planner.inputs, planner.stride, age, samples, stream.v)
        pass_over(fallback, actuator.intended, rate / _EASE)
    end_step(auto.plain)
