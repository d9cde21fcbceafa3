"""The parts of the supervision."""

from .._jit import Struct, Vector
from ..auto.excitation.budget import TestBudget
from ..auto.state import Auto
from .authority import Authority
from .dither import Dither
from .fallback import Fallback
from .regime import Regime
from .trim.trim import Trim


class Supervision(Struct):
    """The two controllers, what decides between them, and what is added to the fallback."""

    auto: Auto
    fallback: Fallback
    authority: Authority
    regimes: tuple[Regime, ...]  # of each output
    dither: Dither
    budget: TestBudget
    trim: Trim | None  # if the fallback may be a PID that takes a bias
    noise: Vector  # (p,) scratch
    sizes: Vector  # (p,) scratch
    added: Vector  # (m,) scratch: the test signal and the bias
