"""What an engineer reads off a model. Times are in samples."""

import numpy as np

import pcac

from ..common.types import Array

_LONGEST = 20_000
_SHOWS, _DOMINANT, _MOST_MODES = 0.02, 0.05, 4  # shares of a step response; a count


def poles(model: pcac.ARMAModel) -> Array:
    """Return the poles, without those at zero that only a dead time adds."""
    order = max(np.flatnonzero(model.F.any(axis=(1, 2))), default=0) + 1
    found = pcac.ARMAModel(model.F[:order], model.G[: order + 1]).poles()
    return found[np.abs(found) > 1e-6]


def integrates(model: pcac.ARMAModel, rows: int) -> bool:
    """Tell whether the slowest pole is real, and too slow for so many rows to tell it from 1."""
    slowest = max(poles(model), key=abs, default=0j)
    return bool(abs(slowest - 1) * rows < 2 and not slowest.imag)


def final_slopes(model: pcac.ARMAModel, rows: int) -> Array:
    """Return (p, m) slopes that step responses keep; NaN for those that settle within the rows."""
    if not integrates(model, rows):
        return np.full(model.G.shape[1:], np.nan)
    sizes = np.sort(np.abs(poles(model)))[::-1]
    others = sizes[np.abs(sizes - 1) * rows >= 2].max(initial=0)
    settled = model.order + int(min(6 / max(1 - others, 1e-9), rows))
    responses = step_responses(model, settled + 10)[: settled + 2]
    slopes = (responses[-1] - responses[-2]) / sizes[0] ** len(responses)
    return np.where(np.abs(slopes) * rows > np.abs(responses[-1]), slopes, np.nan)


def step_responses(model: pcac.ARMAModel, most: int) -> Array:
    """Return (samples, p, m), until they have settled or for `most` samples."""
    slowest = 1 / max(abs(1 - np.abs(poles(model)).max(initial=0)), 1e-9)
    count = int(min(model.order + 5 * slowest + 10, max(most, model.order + 10), _LONGEST))
    linear, steps = pcac.ARMAModel(model.F, model.G), np.eye(model.n_inputs)
    with np.errstate(all="ignore"):
        return np.stack([linear.simulate(np.tile(u, (count, 1))) for u in steps], axis=2)


def frequency_responses(model: pcac.ARMAModel, frequencies: Array) -> Array:
    """Return (frequencies, p, m), for frequencies in cycles per sample."""
    delays = np.exp(-2j * np.pi * np.outer(frequencies, np.arange(model.order + 1)))
    A = np.eye(model.n_outputs) + np.tensordot(delays[:, 1:], model.F, 1)
    return np.linalg.solve(A, np.tensordot(delays, model.G, 1))


def dead_times(model: pcac.ARMAModel, responses: Array, settles: bool) -> Array:
    """Return the samples for which each response stays flat, beyond the one that sampling takes.

    One that does not settle has no size to judge that by, so its coefficients are judged instead.
    """
    sizes = np.abs(responses if settles else model.G)
    return np.maximum((sizes > _SHOWS * sizes.max(axis=0)).argmax(axis=0) - 1, 0)


def dominant_poles(model: pcac.ARMAModel, responses: Array, weights: Array) -> Array:
    """Return one of each conjugate pair that shapes the weighted responses, slowest first."""
    found = poles(model)
    start = int(max(model.order - len(found) / model.n_outputs, 0))  # from here on they are free
    tail = (responses * weights).reshape(len(responses), -1)[start:]
    if not len(found) or not np.isfinite(tail).all():
        return found[:0]
    modes = np.c_[np.ones(len(tail)), found ** np.arange(len(tail))[:, None]]
    sizes = np.abs(np.linalg.lstsq(modes, tail + 0j, 1e-10)[0][1:]).max(axis=1)
    sizes *= (1 + (found.imag > 0)) * (found.imag >= 0)
    chosen = [k for k in np.argsort(-sizes)[:_MOST_MODES] if sizes[k] > _DOMINANT * sizes.max()]
    return np.array(sorted(found[chosen], key=abs, reverse=True), complex)


def describe_pole(pole: complex, dt: float) -> dict[str, float]:
    """Return its time constant, negative if it grows, and any period and damping."""
    s = np.log(pole)
    with np.errstate(divide="ignore"):
        found = {"time_constant": -dt / s.real}
    return found | (
        {"period": 2 * np.pi * dt / abs(s.imag), "damping": -s.real / abs(s)} if s.imag else {}
    )
