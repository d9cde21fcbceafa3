"""Whether the model may be relied on, and whether it is ready to take over a plant.

It is *ready* once experiments have shown enough of the plant. It is *validated* once it is sure of
itself and has held the outputs at their set points or, in shadow mode, once it is ready.
"""

from ..._jit import Matrix, Struct, Vector, kernel, stage
from ..demand import FAR, Demand, any_off
from ..estimator import Estimator, is_scheduled
from ..events import (
    CONTRADICTION,
    FALSE_START,
    MODEL_UNTRIED,
    SHADOW_READY,
    SHADOW_SUSPECT,
    SHADOW_UNREADY,
)
from ..identify.conditions import RESPONSE
from ..identify.learner import in_use
from ..identify.regression import is_closed_loop
from ..identify.response import Response, is_known, response_time
from ..identify.selection import FEWEST_ROWS, SURE
from .progress import KNOWN
from .shadow import Shadow, has_mostly_watched
from .upset import Upset

READY, UNTESTED, SILENT, CONTRADICTED, UNSURE, TOO_BRIEF, OUTDATED, SUSPECT = range(8)
_RESOLVED = 8  # averaged rows in a response, beside which the half row that a loop hides is little
_DEVIATIONS = 2.0  # by which a gain must differ from what is known of it
_NEGLIGIBLE = 0.1  # of an output's reach: an effect that counts as none


class Validation(Struct):
    """The verdict on its readiness, and the output and input that it is about."""

    signs: Matrix  # (p, m) of the steady gains; NaN where unknown
    state: int = UNTESTED
    output: int = 0
    input: int = 0
    validated: bool = False


@kernel
def _contradicts(response: Response, sign: float, a: int, j: int) -> bool:
    """Tell whether input j's effect on output a, as far as it is seen, goes against a sign."""
    last = response.value.shape[2] - 1
    gain, leeway = response.value[j, a, last], _DEVIATIONS * response.deviation[j, a, last]
    if sign == 0:
        return abs(gain) > _NEGLIGIBLE * response.reach[a] + leeway
    return sign * gain < -min(_NEGLIGIBLE * response.reach[a], leeway)


@kernel
def _find_lack(
    validation: Validation, estimator: Estimator, demand: Demand, Q: Vector, shadow: Shadow
) -> int:
    learner, model = estimator.learner, in_use(estimator.learner)
    response, stands = model.response, validation.state == READY
    if model.fit.rows < FEWEST_ROWS:
        return UNTESTED
    for a in range(len(Q)):
        for j in range(len(response.value) if response.rise[a] > 0 else 0):
            if _contradicts(response, validation.signs[a, j], a, j):
                validation.output, validation.input = a, j
                return CONTRADICTED
    for a in range(len(Q)):
        if response.rise[a] == 0 and (demand.importance[a] > 0 or response.known == 0):
            validation.output = a
            return SILENT
    if learner.drift.largest > (2 * SURE) ** 2:
        return OUTDATED
    if learner.suspect and shadow.active:
        return SUSPECT
    if validation.validated and is_scheduled(estimator):
        return READY
    share = 2 * SURE if stands else SURE
    for j in range(len(response.value)):
        if not (is_known(response, Q, j, share) and response.relative_error < share):
            validation.input = j
            return UNSURE
    # A fit to few rows can be sure and wrong, and so can one whose lags do not span the response.
    seen = model.fit.rows >= 2 * learner.span and response.time <= learner.order
    seen &= not (is_closed_loop(model.fit) and model.level > 0 and response.time < _RESOLVED)
    return READY if seen or stands or validation.validated else TOO_BRIEF


@stage
def judge_readiness(
    validation: Validation, estimator: Estimator, demand: Demand, Q: Vector, shadow: Shadow
) -> int:
    """Judge the model in use, and return the events. `Q` weighs the outputs."""
    state = validation.state = _find_lack(validation, estimator, demand, Q, shadow)
    events = CONTRADICTION * (state == CONTRADICTED and not validation.validated)
    if not has_mostly_watched(shadow):
        return events
    if state == READY:
        return SHADOW_READY
    return events | (SHADOW_SUSPECT if state == SUSPECT else SHADOW_UNREADY)


@kernel
def validate_untested(validation: Validation, closed: bool) -> None:
    """Go by its readiness, if it would have `closed` a loop, since none is testing the model."""
    validation.validated = closed and (validation.state == READY or validation.state == SUSPECT)


@kernel
def validate(
    validation: Validation,
    estimator: Estimator,
    demand: Demand,
    upset: Upset,
    y: Vector,
    tracking: bool,
    outlasted: bool,
) -> None:
    """Judge the model by its own loop, which may have `outlasted` the probing before it.

    To have held the outputs where they were anyway shows little, since a slow part of the response
    may yet turn it round. That lapses if they drift far off before it is `tracking`.

    A validation from holding alone can lapse. That guards against a wrong sign that is never
    relearnt.
    """
    response, far, led = in_use(estimator.learner).response, any_off(demand, y, FAR), False
    for a in range(len(y)):
        led |= demand.span[a] > demand.motion[a]
    error, drifted = (
        response.relative_error,
        far and upset.kind == RESPONSE and not (led or tracking),
    )
    stands = validation.validated and not drifted and (error < 2 * SURE or is_scheduled(estimator))
    held = error < SURE and upset.on_target > response_time(response)
    known = error < KNOWN and upset.pinned == 0 and (led or outlasted)
    validation.validated = stands or held or (tracking and (known or not far))


@kernel
def validation_reacts(validation: Validation, events: int) -> None:
    """Take in events."""
    if events & (FALSE_START | MODEL_UNTRIED):
        validation.validated = False
