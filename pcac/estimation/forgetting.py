"""Forgetting schemes: by how much the covariance is inflated before each update."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any

from .. import checks
from ..files import State

__all__ = [
    "ConstantForgetting",
    "DirectionalForgetting",
    "ExponentialResetting",
    "FTest",
    "RMSRatio",
    "RandomWalk",
]


@dataclass(frozen=True)
class ConstantForgetting:
    """Weigh a sample that is k steps old by ``factor**k``.

    Parameters
    ----------
    factor : float
        In (0, 1]; the memory is about ``1 / (1 - factor)`` samples.
    cap : float
        No coefficient's variance is inflated past `cap` times the larger of 1 and its initial
        variance. Directions that the data excite go on being forgotten.
    """

    factor: float
    cap: float = 1e4

    def __post_init__(self) -> None:
        checks.real("forgetting factor", self.factor, 0, 1)
        checks.real("cap", self.cap, 1, 1e12, closed=True)


@dataclass(frozen=True)
class ExponentialResetting(ConstantForgetting):
    """Forget toward the initial covariance, which therefore bounds it without excitation.

    Each step gives one of the n regressors its share of the initial information back, so the
    cost stays O(n^2). From a diagonal ``P_0``, ``P <= P_0 / factor**n`` at all times.

    Parameters
    ----------
    factor, cap : float
        As in `ConstantForgetting`.
    """


@dataclass(frozen=True)
class DirectionalForgetting(ConstantForgetting):
    """Forget only in the directions that each update excites: SIFt-RLS (Lai and Bernstein, 2024).

    The information matrix is kept beside the covariance, which doubles the memory. Their threshold
    on small regressors is left out, and the cap does its job.

    Parameters
    ----------
    factor, cap : float
        As in `ConstantForgetting`.
    """


@dataclass(frozen=True)
class RandomWalk:
    """Take the coefficients to wander, as a Kalman filter would: ``P + variance I`` at each update.

    On a square root this costs O(n^3).

    Parameters
    ----------
    variance : float
        Of each scaled coefficient's step, over the variance of the scaled noise.
    cap : float
        As in `ConstantForgetting`.
    """

    variance: float
    cap: float = 1e4

    def __post_init__(self) -> None:
        checks.real("variance", self.variance, 0, 1e100, closed=True)
        checks.real("cap", self.cap, 1, 1e12, closed=True)


@dataclass(frozen=True)
class RMSRatio:
    """Forget when recent errors outgrow older ones: ``g = rms_n / rms_d - 1``.

    Parameters
    ----------
    eta : float
        Gain: the covariance is inflated by ``1 + eta * max(g, 0)``.
    tau_n, tau_d : int
        The short and long windows hold the last ``tau_n + 1`` and ``tau_d + 1`` one-step errors.
    cap : float
        As in `ConstantForgetting`.
    wait : bool
        Whether nothing is forgotten until the long window is full. If false, it starts as zeros.
    """

    eta: float = 1.0
    tau_n: int = 10
    tau_d: int = 100
    cap: float = 1e4
    wait: bool = field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        checks.instance("wait", self.wait, bool)
        checks.real("eta", self.eta, 0, closed=True)
        checks.integer("tau_d", self.tau_d, checks.integer("tau_n", self.tau_n) + 1)
        checks.real("cap", self.cap, 1, 1e12, closed=True)


@dataclass(frozen=True)
class FTest(RMSRatio):
    """Forget when an F-test finds that the errors' covariance has grown (Mohseni and Bernstein).

    Error channels that are zero, or combinations of others, are left out of the test.

    Parameters
    ----------
    eta, tau_n, tau_d, cap, wait
        As in `RMSRatio`; `tau_d` must exceed the number of outputs by more than 3.
    alpha : float
        Significance level: the most false alarms per step.
    """

    alpha: float = 0.001

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.real("alpha", self.alpha, 0, 0.5)


BuiltIn = ConstantForgetting | RandomWalk | RMSRatio
Scheme = BuiltIn | Callable[..., Any]
SCHEMES: dict[str, type[BuiltIn]] = {
    "constant": ConstantForgetting,
    "resetting": ExponentialResetting,
    "directional": DirectionalForgetting,
    "random-walk": RandomWalk,
    "rms-ratio": RMSRatio,
    "f-test": FTest,
}


def as_scheme(forgetting: Any) -> Scheme | None:
    """Read a ``forgetting`` argument: None, a factor, a scheme or a function."""
    if isinstance(forgetting, type):
        raise ValueError(f"forgetting is the class {forgetting.__name__}; give an instance of it")
    if forgetting is None or isinstance(forgetting, BuiltIn) or callable(forgetting):
        return forgetting
    if isinstance(forgetting, str):
        return _named(forgetting)
    return ConstantForgetting(checks.real("forgetting", forgetting, 0, 1))


def _named(name: str) -> Scheme:
    checks.choice("forgetting", name, ("rms-ratio", "f-test"))
    return RMSRatio() if name == "rms-ratio" else FTest()


def scheme_state(scheme: Scheme | None) -> State | None:
    """Describe a scheme in plain values."""
    if callable(scheme):
        raise TypeError(
            "cannot save a forgetting function: checkpoints hold no code; use a built-in scheme, "
            "or save identifier.model"
        )
    for name, kind in reversed(SCHEMES.items()):  # subclasses first
        if scheme is not None and isinstance(scheme, kind):
            return {"kind": name, **asdict(scheme)}
    return None


def scheme_from_state(state: State | None) -> Scheme | None:
    """Undo `scheme_state`."""
    if state is None:
        return None
    return SCHEMES[state["kind"]](**{key: state[key] for key in state if key != "kind"})
