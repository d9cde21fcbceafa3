"""What `PCAC.auto` is told of the gains' signs, and what it says of its readiness."""

import math
from typing import Any

import numpy as np

from .. import checks
from .._core.auto.tuning.readiness import (
    CONTRADICTED,
    OUTDATED,
    READY,
    SILENT,
    SUSPECT,
    TOO_BRIEF,
    UNSURE,
    UNTESTED,
)
from .._core.step import Controller
from .._jit import Array


def read_signs(signs: Any, p: int, m: int) -> Array:
    """Check `signs`, and return them with shape (p, m)."""
    if signs is None:
        return np.full((p, m), np.nan)
    fits = signs.shape == (p, m) or (min(p, m) == 1 and signs.size == p * m and signs.ndim < 2)
    if not (fits and np.isin(signs[~np.isnan(signs)], (1, -1, 0)).all()):
        raise ValueError(
            f"signs is {checks.show(signs)}; give a row for each of the {p} outputs, with 1, -1, 0 "
            f"or NaN for each of the {m} inputs"
        )
    return signs.reshape(p, m)


def describe_readiness(core: Controller) -> str:
    """Return one sentence on whether a controller may take over."""
    tuner, learner = core.tuner, core.fit.learner
    if tuner is None or learner is None:
        return "It is tuned by hand, so whether it may take over is for you to judge."
    verdict, response = tuner.readiness, learner.models[learner.in_use].response
    (p, m), doubt = verdict.signs.shape, math.sqrt(response.doubt**2 + learner.drift.largest)
    if verdict.state == READY:
        return f"It is ready: experiments have shown the response to {max(doubt, 0.01):.0%}."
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
    adds_it = not learner.evidence.watching or (core.fallback and not core.fallback.elsewhere)
    if not core.stream.learning:
        remedy = "it is frozen, so let it resume learning"
    elif core.actuator.probing and tuner.prober.allowed and adds_it:
        remedy = "let it go on with its test moves"
    return f"It is not ready: {lack}; {remedy}."
