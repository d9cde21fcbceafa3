"""Forgetting schemes: by how much the covariance is inflated before each update."""

import math
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

from .. import _checks
from .._files import State
from .._jit import Array, buffer, kernel, record, vectorized
from .._linalg import dot, push, solve_lower

__all__ = ["ConstantForgetting", "ExponentialResetting", "FTest", "RMSRatio"]

NONE, CONSTANT, RESETTING, RMS_RATIO, F_TEST = range(5)
_MOST_INFLATION = 1e6
_DEPENDENT = 1e-10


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
        _checks.real("forgetting factor", self.factor, 0, 1)
        _checks.real("cap", self.cap, 1, 1e12, closed=True)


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
class RMSRatio:
    """Forget when recent errors outgrow older ones: ``g = rms_n / rms_d - 1``.

    Parameters
    ----------
    eta : float
        Gain: the covariance is inflated by ``1 + eta * max(g, 0)``.
    tau_n, tau_d : int
        The short and long windows hold the last ``tau_n + 1`` and ``tau_d + 1`` one-step errors.
        Nothing is forgotten until the long one is full.
    cap : float
        As in `ConstantForgetting`.
    """

    eta: float = 1.0
    tau_n: int = 10
    tau_d: int = 100
    cap: float = 1e4

    def __post_init__(self) -> None:
        _checks.real("eta", self.eta, 0, closed=True)
        _checks.integer("tau_d", self.tau_d, _checks.integer("tau_n", self.tau_n) + 1)
        _checks.real("cap", self.cap, 1, 1e12, closed=True)


@dataclass(frozen=True)
class FTest(RMSRatio):
    """Forget when an F-test finds that the errors' covariance has grown (Mohseni and Bernstein).

    Error channels that are zero, or combinations of others, are left out of the test.

    Parameters
    ----------
    eta, tau_n, tau_d, cap
        As in `RMSRatio`; `tau_d` must exceed the number of outputs by more than 3.
    alpha : float
        Significance level: the most false alarms per step.
    """

    alpha: float = 0.001

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.real("alpha", self.alpha, 0, 0.5)


Scheme = ConstantForgetting | RMSRatio
SCHEMES: dict[str, type[Scheme]] = {
    "constant": ConstantForgetting,
    "resetting": ExponentialResetting,
    "rms-ratio": RMSRatio,
    "f-test": FTest,
}


def as_scheme(forgetting: Any) -> Scheme | None:
    """Read a ``forgetting`` argument: None, a factor or a scheme."""
    if forgetting is None or isinstance(forgetting, Scheme):
        return forgetting
    if isinstance(forgetting, str):
        return _named(forgetting)
    return ConstantForgetting(_checks.real("forgetting", forgetting, 0, 1))


def _named(name: str) -> Scheme:
    _checks.choice("forgetting", name, ("rms-ratio", "f-test"))
    return RMSRatio() if name == "rms-ratio" else FTest()


def scheme_state(scheme: Scheme | None) -> State | None:
    """Describe a scheme in plain values."""
    for name, kind in reversed(SCHEMES.items()):  # subclasses first
        if scheme is not None and isinstance(scheme, kind):
            return {"kind": name, **asdict(scheme)}
    return None


def scheme_from_state(state: State | None) -> Scheme | None:
    """Undo `scheme_state`."""
    if state is None:
        return None
    return SCHEMES[state["kind"]](**{key: state[key] for key in state if key != "kind"})


class Memory(NamedTuple):
    """A scheme as kernels see it."""

    rule: Array  # record of the scheme's constants
    progress: Array  # record: errors seen, the last inflation
    window: Array  # (m, tau_d + 1) one-step errors, newest first
    thresholds: Array  # (m + 1, 2): the F-test's scale and bound, by the rank of S_d
    scratch: Array  # (2, m, m)


def make_memory(scheme: Scheme | None, m: int) -> Memory:
    """Allocate the state of a scheme for errors with `m` channels."""
    kind, factor, eta, short, long, cap = NONE, 1.0, 0.0, 0, 0, math.inf
    thresholds = buffer(m + 1, 2)
    if isinstance(scheme, ConstantForgetting) and scheme.factor < 1:
        kind = RESETTING if isinstance(scheme, ExponentialResetting) else CONSTANT
        factor, cap = scheme.factor, scheme.cap
    elif isinstance(scheme, RMSRatio):
        kind, eta, cap = RMS_RATIO, scheme.eta, scheme.cap
        short, long = int(scheme.tau_n) + 1, int(scheme.tau_d) + 1
        _checks.memory(f"tau_d = {scheme.tau_d}", m * long, "use a shorter window")
    if isinstance(scheme, FTest):
        kind = F_TEST
        _checks.integer(f"tau_d (for {m} outputs)", scheme.tau_d, m + 4)
        thresholds[1:] = [_f_threshold(scheme, rank) for rank in range(1, m + 1)]
    rule = record(kind=kind, factor=float(factor), eta=float(eta), short=short, cap=float(cap))
    size = m if kind == F_TEST else 0
    progress = record(seen=0, inflation=1.0)
    return Memory(rule, progress, buffer(m, long), thresholds, buffer(2, size, size))


def _f_threshold(test: FTest, p: int) -> tuple[float, float]:
    from scipy.special import fdtri

    tau_n, tau_d = test.tau_n, test.tau_d
    if p == 1:
        return 1.0, math.sqrt(fdtri(tau_n, tau_d, 1 - test.alpha))
    a = (tau_n + tau_d - p - 1) * (tau_d - 1) / ((tau_d - p - 3) * (tau_d - p))
    b = 4 + (p * tau_n + 2) / (a - 1)
    c = p * tau_n * (b - 2) / (b * (tau_d - p - 1))
    return tau_n / (c * tau_d), math.sqrt(fdtri(p * tau_n, b, 1 - test.alpha))


@vectorized
def _covariance(a: Array, b: Array, size: int) -> float:
    mean_a = mean_b = total = 0.0
    for i in range(size):
        mean_a += a[i]
        mean_b += b[i]
    mean_a, mean_b = mean_a / size, mean_b / size
    for i in range(size):
        total += (a[i] - mean_a) * (b[i] - mean_b)
    return total / (size - 1)


@kernel
def _rms_excess(window: Array, short: int) -> float:
    """Return ``rms_n / rms_d - 1``."""
    long = window.shape[1]
    recent = overall = 0.0
    for errors in window:
        recent += dot(errors, errors, short) / short
        overall += dot(errors, errors, long) / long
    return math.sqrt(recent / overall) - 1.0 if overall > 0 else 0.0


@kernel
def _f_excess(memory: Memory, short: int) -> float:
    """Return the F statistic's root minus its bound, over the independent channels."""
    window, root, recent = memory.window, memory.scratch[0], memory.scratch[1]
    m, long = window.shape
    rank = 0
    for i in range(m):  # root root' = S_d
        for j in range(i + 1):
            root[i, j] = _covariance(window[i], window[j], long)
            recent[i, j] = recent[j, i] = _covariance(window[i], window[j], short)
        solve_lower(root, root[i], i)
        left = root[i, i] - dot(root[i], root[i], i)
        independent = left > _DEPENDENT * root[i, i]
        root[i, i] = math.sqrt(left) if independent else math.inf  # dividing by it drops i
        rank += independent
    for i in range(m):
        solve_lower(root, recent[i], m)
    for i in range(m):
        for j in range(i):
            recent[i, j], recent[j, i] = recent[j, i], recent[i, j]
    trace = 0.0  # of S_n S_d^-1
    for i in range(m):
        solve_lower(root, recent[i], i + 1)
        trace += recent[i, i]
    return math.sqrt(memory.thresholds[rank, 0] * max(trace, 0.0)) - memory.thresholds[rank, 1]


@kernel
def inflation(memory: Memory, errors: Array) -> float:
    """Note a step's one-step errors ``(rows, m)`` and return beta, for ``P <- beta P``."""
    rule, progress, window = memory.rule[0], memory.progress[0], memory.window
    beta = 1.0 / rule["factor"]
    progress["seen"] += len(errors) if rule["kind"] >= RMS_RATIO else 1
    if rule["kind"] >= RMS_RATIO:
        for error in errors:
            for j in range(len(error)):
                push(window[j], error[j : j + 1], window.shape[1])
        if progress["seen"] >= window.shape[1]:
            short = rule["short"]
            g = _f_excess(memory, short) if rule["kind"] == F_TEST else _rms_excess(window, short)
            if g > 0:
                beta = 1.0 + rule["eta"] * g
    progress["inflation"] = min(beta, _MOST_INFLATION)
    return progress["inflation"]
