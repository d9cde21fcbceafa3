"""What an engineer reads off a model. Times are in samples."""

import numpy as np

import pcac

from .._types import Array

_LONGEST = 20_000
_SHOWS, _DOMINANT, _MOST_MODES = 0.02, 0.05, 4  # shares of a step response; a count


def poles(model: pcac.ARMAModel) -> Array:
    """Return the poles, without those at zero that only a dead time adds."""
    order = max(np.flatnonzero(model.F.any(axis=(1, 2))), default=0) + 1
    found = pcac.ARMAModel(model.F[:order], model.G[: order + 1]).poles()
    return found[np.abs(found) > 1e-6]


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


def dead_times(responses: Array) -> Array:
    """Return the samples for which each response stays flat, beyond the one that sampling takes."""
    shown = np.abs(responses) > _SHOWS * np.abs(responses).max(axis=0)
    return np.maximum(shown.argmax(axis=0) - 1, 0)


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
