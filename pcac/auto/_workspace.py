"""Allocates the state of `PCAC.auto`."""

import numpy as np

from .. import checks
from .._core.stages import Controller
from .._jit import Array, buffer, filled, integers
from .._observer import make_loop, make_observer
from ..excitation import make_generator
from ._settings import Settings, read_signs
from .demand import Demand
from .design.feedback import Feedback
from .design.margin import Margin
from .design.ramp import CHANGES, SPANS, Ramp
from .design.trust import Trust
from .design.weighting import Weighting
from .estimator import Estimator
from .excitation.budget import TestBudget
from .excitation.probe import Prober
from .identify.conditions import Conditions
from .modes import Modes
from .monitor.oscillation import Oscillation, Swings
from .monitor.progress import Progress
from .monitor.recheck import Recheck
from .monitor.shadow import Shadow
from .monitor.tone import Tone
from .monitor.upset import Upset
from .monitor.validation import Validation
from .state import Auto

_PATIENCE = 4096  # samples: twice the slowest response that is looked for
_FIRST_SMOOTHING = 0.8  # for the one plan before the first design


def _make_feedback(settings: Settings, estimator: Estimator, m: int, p: int) -> Feedback:
    n, size, schedule = (
        estimator.learner.order,
        len(estimator.learner.scratch.window),
        estimator.schedule,
    )
    size += sum(len(equation.row) for equation in schedule.equations) if schedule else 0
    return Feedback(
        bound=settings.peak_sensitivity,
        observer=make_observer(n, p, _FIRST_SMOOTHING),
        margin=Margin(loop=make_loop(n, m, p)),
        steady=buffer(size),
        explained=buffer(size),
    )


def make_auto(plain: Controller, estimator: Estimator, settings: Settings, half: Array) -> Auto:
    """Build on a plain controller that has taken no step. `half` is half of each input's range."""
    m, p, knob = len(half), len(plain.stream.y), 2 * settings.aggressiveness - 1
    importance = checks.per_channel("importance", settings.importance, p)
    tolerance = checks.per_channel("tolerance", settings.tolerance, p)
    signs, actuator = read_signs(settings.signs, p, m), plain.actuator
    actuator.most_probe[:] = checks.per_channel("test_size", settings.test_size, m)
    actuator.generator, actuator.prices_probe = make_generator(settings.seed), False
    plain.sensors.ramps, plain.model.forecast = True, buffer((plain.stream.order + 1) * p)
    for sensor, its_importance in zip(plain.sensors.each, importance, strict=True):
        sensor.has_set_point = its_importance > 0
    return Auto(
        plain=plain,
        estimator=estimator,
        conditions=Conditions(asked=buffer(p), goal=buffer(p)),
        demand=Demand(
            importance=filled(importance / (importance.max() or 1.0)),
            tolerance=filled(tolerance),
            tolerant=bool(tolerance.any()),
            goal=buffer(p),
            span=buffer(p),
            farthest=buffer(p),
            motion=buffer(p),
            scale=buffer(p),
            least_scale=buffer(p),
            asked=buffer(p),
            noted=buffer(p),
            usual=buffer(p),
        ),
        shadow=Shadow(),
        upset=Upset(),
        progress=Progress(),
        recheck=Recheck(error=buffer(p)),
        oscillation=Oscillation(swings=tuple(Swings() for _ in range(p))),
        tone=Tone(errors=buffer(p, 3), sums=buffer(p, 3, 3)),
        budget=TestBudget(cost=settings.test_cost),
        validation=Validation(signs=filled(signs)),
        modes=Modes(),
        prober=Prober(
            boldness=2.0**knob,
            allowed=bool(actuator.most_probe.any()),
            patience=2 * settings.settling_time if settings.settling_time else _PATIENCE,
            sign=buffer(m),
            part=integers(m),
            length=integers(m),
            began=integers(m),
            ends=integers(m),
            record=buffer(p),
            offered=buffer(m),
            seen=buffer(m),
        ),
        weighting=Weighting(
            gain=100.0**knob,
            pull=settings.pull,
            half=filled(half),
            Q=buffer(p),
            R=filled(half**-2),
            R_u=buffer(m),
            overlap=buffer(m, m),
        ),
        feedback=_make_feedback(settings, estimator, m, p),
        trust=Trust(tested=buffer(m), sighted=buffer(m), squares=buffer(m)),
        ramps=tuple(
            Ramp(values=buffer(SPANS, CHANGES + 1), steady=filled(np.full(SPANS, -CHANGES)))
            for _ in range(p)
        ),
        trim=buffer(p),
    )
