"""What `PCAC.auto` says of its choices, and of its readiness."""

import math
from dataclasses import dataclass
from typing import Any

from .._jit import Array
from ..mpc.cost import Cost
from .monitor.validation import (
    CONTRADICTED,
    OUTDATED,
    READY,
    SILENT,
    SUSPECT,
    TOO_BRIEF,
    UNSURE,
    UNTESTED,
)
from .state import Auto

__all__ = ["Tuning"]

PHASES = ("probing", "learning", "tracking", "tracking")  # of each mode


@dataclass(frozen=True, eq=False)
class Tuning:
    """What `PCAC.auto` has chosen so far.

    Attributes
    ----------
    phase : str
        "probing" in open loop, "learning" in closed loop with a probe, or "tracking".
    order, max_order, horizon : int
        How many samples the model looks back, the most that it could, and how many are predicted.
    u_scale, u_center : ndarray, shape (m,)
        Half of each input's range, and the first input.
    y_scale, y_center : ndarray, shape (p,)
        The error that costs as much as a move of `u_scale`, and the first output.
    noise : ndarray, shape (p,)
        The RMS of the errors in predicting one row, in output units.
    cost : Cost
        The weights in force.
    relearned : int
        How often a newer model has replaced the one in use.
    warnings : tuple of str
        As in `StepInfo`.
    stride : int
        The samples in a row: the model is of their means, and a plan is made once for each.
    response, response_deviation : ndarray, shape (rows, p, m)
        The model's response to a unit step on each input, and its standard deviation. That covers
        the choice of lags, grows while nothing is learnt, and is infinite for an untried input.
    importance : ndarray, shape (p,)
        Of each output, over the largest; 0 for one that has no set point.
    """

    phase: str
    order: int
    max_order: int
    horizon: int
    u_scale: Array
    u_center: Array
    y_scale: Array
    y_center: Array
    noise: Array
    cost: Cost
    relearned: int
    warnings: tuple[str, ...]
    stride: int = 1
    response: Array | None = None
    response_deviation: Array | None = None
    importance: Any = 1.0


def describe_readiness(auto: Auto, adds_test: bool) -> str:
    """Return one sentence on whether a controller may take over.

    It `adds_test` if it puts its test signal on another controller's input by itself.
    """
    core, learner = auto.plain, auto.estimator.learner
    verdict, response = auto.validation, learner.models[learner.in_use].response
    (p, m), relative_error = (
        verdict.signs.shape,
        math.sqrt(response.relative_error**2 + learner.drift.largest),
    )
    if verdict.state == READY:
        return (
            f"It is ready: experiments have shown the response to {max(relative_error, 0.01):.0%}."
        )
    output = "the output" if p == 1 else f"output {verdict.output + 1}"
    source = "the input" if m == 1 else f"input {verdict.input + 1}"
    if verdict.state == CONTRADICTED:
        found = "raises" if response.value[verdict.input, verdict.output, -1] > 0 else "lowers"
        return (
            f"It is not ready: it has found that {source} {found} {output}, which contradicts "
            "the signs that it was given; check those and the wiring."
        )
    lack = {
        UNTESTED: "it has seen no experiment (an input that only answers the outputs is not one)",
        SILENT: f"{output} has not yet been seen to respond to an experiment",
        UNSURE: f"the effect of {source} is not yet known well enough",
        TOO_BRIEF: "the experiments so far are too brief to show the whole response",
        OUTDATED: "the last experiment was so long ago that the plant may have changed",
        SUSPECT: "the plant has not behaved as its model says",
    }[verdict.state]
    remedy = "add its test signal, change a set point, or step the inputs by hand"
    adds_it = adds_test or not auto.shadow.active
    if not core.stream.learning:
        remedy = "it is frozen, so let it resume learning"
    elif core.actuator.probing and auto.prober.allowed and adds_it:
        remedy = "let it go on with its test moves"
    return f"It is not ready: {lack}; {remedy}."
