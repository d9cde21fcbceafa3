"""The parts of `PCAC.auto`, and how an event reaches them."""

from .._core.stages import Controller
from .._jit import Struct, Vector, stage
from .demand import Demand, demand_reacts
from .design.feedback import Feedback, feedback_reacts
from .design.ramp import Ramp, ramp_reacts
from .design.trust import Trust
from .design.weighting import Weighting
from .estimator import Estimator, estimator_reacts
from .excitation.budget import TestBudget
from .excitation.probe import Prober, prober_reacts
from .identify.conditions import Conditions
from .modes import Modes, switch
from .monitor.oscillation import Oscillation
from .monitor.progress import Progress
from .monitor.recheck import Recheck
from .monitor.shadow import Shadow, shadow_reacts
from .monitor.tone import Tone
from .monitor.upset import Upset, upset_reacts
from .monitor.validation import Validation, validation_reacts


class Auto(Struct):
    """A plain controller, and what chooses its model, its weights and its probe."""

    plain: Controller
    estimator: Estimator
    conditions: Conditions
    demand: Demand
    # The detectors:
    shadow: Shadow
    upset: Upset
    progress: Progress
    recheck: Recheck
    oscillation: Oscillation
    tone: Tone
    validation: Validation
    modes: Modes
    prober: Prober
    budget: TestBudget  # of the checks of the gains
    # The design:
    weighting: Weighting
    feedback: Feedback
    trust: Trust
    ramps: tuple[Ramp, ...]  # of each set point
    trim: Vector  # (p,) added to the set points, against the pull toward `u_target`


@stage
def announce(auto: Auto, events: int) -> None:
    """Let the events change the mode, and then let each part take them in."""
    if events == 0:
        return
    events |= switch(auto.modes, events)
    estimator_reacts(auto.estimator, events)
    demand_reacts(auto.demand, events)
    shadow_reacts(auto.shadow, events)
    upset_reacts(auto.upset, events)
    validation_reacts(auto.validation, events)
    prober_reacts(auto.prober, events)
    feedback_reacts(auto.feedback, events)
    for a in range(len(auto.ramps)):
        ramp_reacts(auto.ramps[a], events)
