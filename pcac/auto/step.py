"""One step of `PCAC.auto`. It has the plain stages, with an estimator and a design of its own."""

from .._core.actuator import nudge
from .._core.linalg import assign
from .._core.planning.planner import hold_input
from .._core.sensors import has_dropped_dead
from .._core.stages import (
    REFUSED,
    apply_plan,
    form_regressor,
    make_plan,
    measure,
    measure_logged,
    reading_at,
    set_targets,
)
from .._jit import Matrix, Vector, kernel, stage
from .advice import advise, follow_ramps, review_plan, set_probe
from .design.ramp import extend
from .events import DISPLACED, NEW_EPISODE
from .identify.learner import in_use
from .modes import CHECKING, PROBING
from .monitoring import estimate, follow_loop
from .state import Auto, announce

_LENIENCE = 4.0  # on an error that the watchdog minds, since a check takes the outputs off target


@stage
def step(auto: Auto, y: Vector, r: Matrix, applied: Vector, d: Matrix, elapsed: float) -> int:
    """Do what the plain step does, with the same arguments and result."""
    samples = measure(auto.plain, y, r, applied, d, elapsed, 0)
    for k in range(1, samples + 1):
        advance(auto, k, samples, r, d, 0.0)
    if samples > 0:
        apply_plan(auto.plain, samples)
    return REFUSED if samples == REFUSED else auto.plain.planner.status


@stage
def advance(auto: Auto, k: int, samples: int, r: Matrix, d: Matrix, tested: float) -> None:
    """Learn from the k-th sample of a call, and plan if that ends a row in closed loop.

    On someone else's input, a test signal has stepped by `tested` half ranges. That is below zero
    if the input has a bias, whose law is too long to be told from an experiment. There is then no
    plan, since none would be applied.
    """
    plain, p = auto.plain, len(auto.trim)
    if plain.timing.after_gap:
        announce(auto, NEW_EPISODE | DISPLACED * plain.timing.displaced)
    _learn(auto, reading_at(plain, k, samples), d[0])
    targets = set_targets(plain, r, 1 << in_use(auto.estimator.learner).level)
    own = len(plain.set_point) == p  # and not the user's own `tracked`
    goal = plain.set_point if own else plain.stream.y
    due = follow_loop(auto, goal, plain.timing.usual, tested) and auto.modes.mode != PROBING
    if tested < 0:
        due = plain.planner.has_plan = False
    ramps = own and follow_ramps(auto, goal) and len(targets) == 1
    if due:
        for a in range(p if ramps else 0):
            extend(auto.ramps[a], a, plain.planner.stride, plain.targets)
        targets = plain.targets if ramps else targets
        advise(auto, targets)
        lenience = _LENIENCE if auto.modes.mode == CHECKING else 1.0
        assign(plain.watchdog.scale, lenience, auto.demand.scale, p)
    elif not plain.planner.has_plan:  # until there is one, the input stays
        hold_input(plain.planner, plain.actuator.anchor)
    set_probe(auto)
    if plain.actuator.open_loop and plain.stream.learning:
        nudge(plain.actuator)
    if due:
        make_plan(plain, targets, d)
        review_plan(auto)


@kernel
def _learn(auto: Auto, y: Vector, d: Vector) -> None:
    form_regressor(auto.plain, y, d, has_dropped_dead(auto.plain.sensors))
    estimate(auto)


@stage
def replay_auto(auto: Auto, y: Vector, applied: Vector, d: Vector) -> None:
    """Take in a sample of a log, as if the plant were in manual mode, and plan nothing."""
    measure_logged(auto.plain, y, applied)
    _learn(auto, auto.plain.sensors.reading, d)
    follow_loop(auto, auto.plain.stream.center[: len(y)], 1.0, 0.0)
    set_probe(auto)
