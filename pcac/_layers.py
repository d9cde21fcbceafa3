"""Kernels that serve any controller: a plain one, `PCAC.auto`, or that beside a fallback."""

from ._core.access import CANNOT_LEARN, FALLBACK_FAILED, POOR_MODEL, is_idle, loop_warnings
from ._core.actuator import go_home
from ._core.stages import Controller, begin_episode, change_service
from ._core.step import step as plain_step
from ._jit import Matrix, Struct, Vector, kernel, stage
from .auto.events import NEW_EPISODE
from .auto.monitor.validation import READY
from .auto.state import Auto, announce
from .auto.status import auto_warnings, offered_signal
from .auto.step import step as auto_step
from .supervision.adding import cannot_learn, is_trimming
from .supervision.authority import TAKEN, TRIMMING, is_ours
from .supervision.fallback import lose_track
from .supervision.state import Supervision
from .supervision.step import step as supervised_step


class Layers(Struct):
    """Each is built on the one before."""

    controller: Controller
    auto: Auto | None
    supervision: Supervision | None


@kernel
def step(layers: Layers, y: Vector, r: Matrix, applied: Vector, d: Matrix, elapsed: float) -> int:
    """Take the step of the outermost layer."""
    if layers.supervision is not None:
        return supervised_step(layers.supervision, y, r, applied, d, elapsed)
    if layers.auto is not None:
        return auto_step(layers.auto, y, r, applied, d, elapsed)
    return plain_step(layers.controller, y, r, applied, d, elapsed)


@stage
def new_episode(layers: Layers) -> None:
    """Forget the recent history and the last plan, and keep all that was learnt."""
    begin_episode(layers.controller)
    if layers.auto is not None:
        announce(layers.auto, NEW_EPISODE)
    if layers.supervision is not None:
        lose_track(layers.supervision.fallback, layers.controller.actuator.u)


@stage
def restart(layers: Layers) -> None:
    """Begin an episode, at the first input."""
    new_episode(layers)
    go_home(layers.controller.actuator)


@stage
def set_service(layers: Layers, inputs: Vector, outputs: Vector) -> None:
    """Put each input and output in service, or with a zero take it out."""
    if change_service(layers.controller, inputs, outputs):  # take the plant to be at rest
        new_episode(layers)


@kernel
def warning_bits(layers: Layers) -> int:
    """Return what is wrong, as a sum of flags."""
    found = loop_warnings(layers.controller)
    if layers.supervision is not None:
        found |= FALLBACK_FAILED * layers.supervision.fallback.failed
        found |= CANNOT_LEARN * cannot_learn(layers.supervision)
    if layers.auto is not None:
        return found | auto_warnings(layers.auto)
    return found | POOR_MODEL * is_idle(layers.controller)


@kernel
def is_ready(layers: Layers) -> bool:
    """Tell whether it may take over."""
    if layers.supervision is not None and is_trimming(layers.supervision):
        return True
    return layers.auto is None or layers.auto.validation.state == READY


@kernel
def is_in_charge(layers: Layers) -> bool:
    """Tell whether the input is pcac's and not the fallback's."""
    state = layers.supervision
    return state is None or is_ours(state.authority) or is_trimming(state)


@kernel
def read_reason(layers: Layers) -> int:
    """Return why the plant last changed hands."""
    if layers.supervision is None:
        return TAKEN
    return TRIMMING if is_trimming(layers.supervision) else layers.supervision.authority.reason


@kernel
def read_test_signal(layers: Layers, out: Vector) -> None:
    """Write what another controller should add to its next input."""
    for j in range(len(out)):
        out[j] = 0.0
        if layers.auto is not None:
            out[j] = offered_signal(layers.auto, j)
        if layers.supervision is not None and not layers.supervision.fallback.elsewhere:
            added = layers.supervision.fallback.signal[j] != 0
            out[j] = layers.supervision.dither.signal[j] * added
