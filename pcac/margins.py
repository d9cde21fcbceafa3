"""The stability margins of a controller's loop on its own model."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ._core.loop import Loop, add_observer, describe_loop
from ._core.observer import most_smoothing
from ._core.planning.qp import FAILED
from ._jit import Array, bind, buffer
from ._observer import make_loop, make_observer
from .identification._workspace import load_model
from .identification.model import ARMAModel
from .mpc._blueprint import Blueprint, Settings, Sizes
from .mpc._workspace import Workspace
from .mpc.cost import Cost, matrices
from .mpc.limits import Limits

__all__ = ["Margins"]

_GRID = np.r_[
    np.geomspace(1e-6, 1e-4, 100), np.geomspace(1e-4, 0.1, 600), np.linspace(0.1, math.pi, 1500)
]
_MOST_SCALINGS = 8  # frequencies at which the best is searched for
_AROUND_POLE = np.linspace(-5, 5, 81)  # in units of its distance from the unit circle


@dataclass(frozen=True)
class Margins:
    """How far the plant may differ from the model before the loop goes unstable.

    The loop is broken at the plant's inputs. `gain`, `phase` and `delay` apply to all alike.

    Attributes
    ----------
    peak_sensitivity : float
        The most by which the loop amplifies a load on the inputs, at any frequency, with each
        input in units of its range. 1.3 is cautious, 2 is lively, and infinity is unstable.
    gain : tuple of float
        The lowest and the highest factor on the plant's gain; 0 or infinity if there is none.
    phase : float
        The change of phase that the loop tolerates, in degrees.
    delay : float
        The extra dead time that it tolerates, in samples.
    disk : tuple of float
        The lowest and the highest factor by which every input's gain may change, each on its own.
        It is the balanced disk margin, so it leaves room for changes of phase too.
    """

    peak_sensitivity: float
    gain: tuple[float, float]
    phase: float
    delay: float
    disk: tuple[float, float] = field(default=(1.0, 1.0), compare=False)


OPEN_LOOP = Margins(1.0, (0.0, math.inf), math.inf, math.inf, (0.0, math.inf))
UNSTABLE = Margins(math.inf, (1.0, 1.0), 0.0, 0.0)


def allow_for(margins: Margins, factor: float) -> Margins:
    """Return the margins of gain that are left if the plant's may already be off by a factor."""
    gain, disk = (
        (min(low * factor, 1.0), max(high / factor, 1.0))
        for low, high in (margins.gain, margins.disk)
    )
    return replace(margins, gain=gain, disk=disk)


class Held(NamedTuple):
    """What is at a limit for good: soft rows (k, p) with their slack weights, and inputs (m,)."""

    rows: Array
    weights: Array
    inputs: Array


def holding(settings: Settings, held: Held) -> Settings:
    """Return settings whose loop has no limits, but acts as one that is held at those."""
    if not len(held.rows):
        return settings
    C, Q, terminal, R, R_u = matrices(settings.cost, len(held.inputs), held.rows.shape[1])
    Q, terminal = (np.pad(weight, (0, len(held.rows))) for weight in (Q, terminal))
    stiff, still = np.diag(np.r_[np.zeros(len(C)), held.weights]), np.where(held.inputs, 1e4, 1)
    weights = Q + stiff, terminal + stiff, R * np.outer(still, still), R_u
    return replace(settings, cost=Cost(*weights, tracked=np.r_[C, held.rows]))


def _describe(
    model: ARMAModel, settings: Settings, unit: Array, smoothing: float, rate: float
) -> Loop | None:
    """Plan once without limits, and return that loop; None if there is no plan."""
    n, m, p, d = model.order, model.n_inputs, model.n_outputs, model.n_disturbances
    cost = replace(settings.cost, slack=None)
    free = replace(settings, cost=cost, limits=Limits(), solver="auto", time_limit=None)
    work, loop = Workspace(Blueprint(free, Sizes(n, m, p, d))), make_loop(n, m, p)
    load_model(work.model, model, np.zeros((n, p)), np.zeros((n, m + d)))
    if work.plan(buffer(m), work.reference(0.0), buffer(1, d)) == FAILED:
        return None
    if smoothing > 0:
        smoothing = min(smoothing, bind(most_smoothing, make_observer(n, p), work.model)())
    loop.unit[:] = unit
    bind(describe_loop, loop, work.model, work.planner.qp)()
    bind(add_observer, loop)(smoothing, rate)
    return loop if np.isfinite(loop.observed).all() else None


def poles_of(polynomial: Array) -> Array:
    """Return the roots in z of the determinant of a matrix polynomial in 1 / z."""
    size = polynomial.shape[1]
    companion = np.eye(size * (len(polynomial) - 1), k=-size)
    companion[:size] = -np.linalg.solve(polynomial[0], np.hstack([*polynomial[1:]]))
    return np.linalg.eigvals(companion)


def frequencies_for(poles: Array, delay: int = 0) -> Array:
    """Return frequencies that miss no peak of those poles, nor any turn of so long a dead time."""
    sharp = poles[(abs(abs(poles) - 1) < 0.01) & (poles.imag > 0), None]
    near = np.angle(sharp) + (1 - abs(sharp)) * _AROUND_POLE
    even = np.linspace(0, math.pi, 8 * delay)
    return np.unique(np.r_[_GRID, near.ravel(), even].clip(_GRID[0], math.pi))


def _sensitivity(loop: Loop, rate: float, frequencies: Array) -> Array:
    """Return S by the formula in `_core/loop.py`, shape (frequencies, m, m)."""
    q, p = np.exp(-1j * frequencies), loop.gains.shape[2]
    powers = q[:, None] ** np.arange(loop.terms)
    plain, seen = (np.tensordot(powers, x[: loop.terms], 1) for x in (loop.plain, loop.observed))
    bracket = seen[:, p:, p:] - seen[:, p:, :p] @ np.linalg.solve(seen[:, :p, :p], seen[:, :p, p:])
    right = np.pad(bracket, ((0, 0), (p, 0), (0, 0)))  # A itself may be singular
    return np.linalg.solve(plain, right)[:, p:] / (1 - (1 - rate) * q)[:, None, None]


def _loci(matrices: Array) -> Array:
    """Return the eigenvalues, ordered so that each column is a continuous curve."""
    if matrices.shape[1] == 1:
        return matrices[:, 0]
    from scipy.optimize import linear_sum_assignment  # which is slow to import

    values = np.linalg.eigvals(matrices)
    for k in range(1, len(values)):
        values[k] = values[k, linear_sum_assignment(abs(values[k - 1, :, None] - values[k]))[1]]
    return values


def _at_zeros(curves: Array, values: Array) -> Array:
    """Interpolate values to where curves of the same shape change sign."""
    k, j = np.nonzero((curves[:-1] > 0) != (curves[1:] > 0))
    share = curves[k, j] / (curves[k, j] - curves[k + 1, j])
    return values[k, j] + share * (values[k + 1, j] - values[k, j])


def find_margins(
    model: ARMAModel, settings: Settings, unit: Array, smoothing: float, rate: float, stride: int
) -> Margins:
    """Return the margins of a plan on a model whose steps are `stride` samples long.

    `unit` sizes the outputs and then the inputs. The offset follows errors at `rate`.
    """
    if not model.G.any():
        return OPEN_LOOP
    loop = _describe(model, settings, unit, smoothing, rate)
    if loop is None:
        return UNSTABLE
    p, terms = model.n_outputs, loop.terms
    poles = np.r_[poles_of(loop.plain[:terms]), poles_of(loop.observed[:terms, :p, :p])]
    if abs(poles).max() > 1 + 1e-6:  # an input that nothing pulls on has a pole at 1
        return UNSTABLE
    frequencies = frequencies_for(poles)
    return margins_of(_sensitivity(loop, rate, frequencies), frequencies, stride)


def _scaled_gain(logarithms: Array, matrices: Array) -> Array:
    """Return the largest singular value of ``D M / D``, which bounds the structured one."""
    scales = np.exp(logarithms)
    return np.linalg.norm(scales[..., :, None] * matrices / scales[..., None, :], 2, axis=(-2, -1))


def _disk(S: Array) -> tuple[float, float]:
    """Return the disk margin of Seiler, Packard and Gahinet (2020), from ``S - I / 2``."""
    M, m = S - np.eye(S.shape[1]) / 2, S.shape[1]
    if m == 1:
        peak = abs(M).max()
    else:
        from scipy.optimize import minimize  # which is slow to import

        squares, logarithms = abs(M) ** 2 * (1 - np.eye(m)) + 1e-20, np.zeros(M.shape[:2])
        for j in np.tile(np.arange(m), 6):  # Osborne's balancing is nearly the best scaling
            scales = np.exp(2 * logarithms)
            into, out = (squares[:, :, j] * scales).sum(1), (squares[:, j] / scales).sum(1)
            logarithms[:, j] = np.log(into / out) / 4
        bounds, tried = _scaled_gain(logarithms, M), set[int]()
        while (k := int(bounds.argmax())) not in tried and len(tried) < _MOST_SCALINGS:
            tried.add(k)
            best = minimize(_scaled_gain, logarithms[k], args=(M[k],)).x
            near = bounds > 0.9 * bounds[k]
            bounds[near] = np.minimum(bounds[near], _scaled_gain(best, M[near]))
        peak = bounds.max()
    low = max((2 * peak - 1) / (2 * peak + 1), 0.0)
    return float(low), float(1 / low) if low > 0 else math.inf


def margins_of(S: Array, frequencies: Array, stride: int) -> Margins:
    """Return the margins of a stable loop from its sensitivity, shape (frequencies, m, m)."""
    # The loop's gain is L = T / (1 - T): it is real where T is, and of size 1 where Re T = 1/2.
    T = 1 - _loci(S)
    real = np.r_[_at_zeros(T.imag, T.real), T.real[0], T.real[-1]]
    factors = 1 - 1 / real[abs(real) > 1e-6]
    lowest = factors[(factors > 1e-4) & (factors < 1)].max(initial=0.0)
    highest = factors[factors > 1].min(initial=math.inf)
    crossing = _at_zeros(T.real - 0.5, T)
    crossovers = _at_zeros(T.real - 0.5, np.broadcast_to(frequencies[:, None], T.shape))
    lags = np.angle(-crossing / (1 - crossing))
    return Margins(
        float(np.linalg.norm(S, 2 if S.shape[1] > 1 else None, axis=(1, 2)).max()),
        (float(lowest), float(highest)),
        float(np.degrees(abs(lags).min(initial=math.inf))),
        float(stride * (lags % (2 * math.pi) / crossovers).min(initial=math.inf)),
        _disk(S),
    )
