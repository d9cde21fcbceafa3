"""From a matrix of transfer functions to one system in discrete state space."""

import numpy as np
from scipy import linalg

from ._base import Array

System = tuple[Array, Array, Array, Array]
_MOST_LAGS = 2000
_NEW_DIRECTION = 1e-9


def zero_order_hold(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """Sample ``x' = A x + B u``."""
    n, m = B.shape
    with np.errstate(all="ignore"):
        exponent = np.block([[A, B], [np.zeros((m, n + m))]]) * dt
        both = linalg.expm(exponent) if np.abs(exponent).max() < 1e30 else exponent * np.nan
    if not np.isfinite(both).all():
        raise ValueError(f"dt is {dt!r}, over which the response overflows; give a shorter one")
    return both[:n, :n], both[:n, n:]


def companion(top: Array, bottom: Array) -> System:
    """Realise one path."""
    if not len(bottom) or len(top) > len(bottom):
        raise ValueError(
            f"numerator {top.tolist()} over denominator {bottom.tolist()} is improper; give a "
            "denominator of at least the numerator's degree"
        )
    n = len(bottom) - 1
    top, bottom = np.r_[np.zeros(n + 1 - len(top)), top] / bottom[0], bottom / bottom[0]
    # Observable form: the output is a state, so it does not jump when a plant is switched.
    A = np.eye(n, k=1)
    A[:, :1] = -bottom[1:, None]
    return A, (top[1:] - top[0] * bottom[1:])[:, None], np.eye(1, n), top[None, :1]


def _checked(delays: Array, shape: tuple[int, int], continuous: bool) -> Array:
    if (
        delays.shape not in ((), shape)
        or (delays < 0).any()
        or not (continuous or (delays % 1 == 0).all())
    ):
        raise ValueError(
            f"dead_time is {delays.tolist()}; give one for all paths, or {shape[0]} x {shape[1]}, "
            "each at least 0 and, in discrete time, whole"
        )
    delays = np.broadcast_to(delays, shape)
    if (total := delays.max(axis=0).sum()) > _MOST_LAGS:
        raise ValueError(
            f"dead_time adds up to {total:g} samples over the inputs, above the limit of "
            f"{_MOST_LAGS}; sample more slowly"
        )
    return delays


def assemble(paths: list[list[System]], delays: Array, dt: float | None) -> System:
    """Join delayed paths, sampling them if there is a `dt`. Past inputs follow their states."""
    p, m = len(paths), len(paths[0])
    delays = _checked(delays, (p, m), dt is not None)
    lags = np.ceil(delays.max(axis=0)).astype(int)
    starts = sum(len(path[0]) for row in paths for path in row) + np.r_[0, np.cumsum(lags)]
    n, first = starts[-1], 0
    whole = np.zeros((n + p, n + m))  # [A, B] above [C, D]
    taps = [[n + j, *range(starts[j], starts[j + 1])] for j in range(m)]  # columns of u_j by lag
    for columns in taps:
        whole[columns[1:], columns[:-1]] = 1.0
    for i, j in np.ndindex(p, m):
        (A, B, C, D), delay = paths[i][j], delays[i, j]
        states, late = slice(first, first + len(A)), taps[j][int(np.ceil(delay))]
        first += len(A)
        if dt is not None:  # for a fraction of each sample, the input before still acts
            recent = zero_order_hold(A, B, dt * (1 - delay % 1))[1]
            A, B = zero_order_hold(A, B, dt)
            whole[states, late], B = (B - recent)[:, 0], recent
        whole[states, states] = A
        whole[states, taps[j][int(delay)]] += B[:, 0]
        whole[n + i, states] = C[0]
        whole[n + i, late] += D[0, 0]
    return whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:]


def _reachable(A: Array, B: Array) -> Array:
    """Return an orthonormal basis of the span of B, A B, A^2 B ..."""
    A = A - np.eye(len(A))  # the same span, and more digits where the poles are near 1
    basis, waiting = np.zeros((len(A), 0)), [(b, np.linalg.norm(b)) for b in B.T]
    while waiting and basis.shape[1] < len(A):
        direction, size = waiting.pop(0)
        for _ in range(2):
            direction = direction - basis @ (basis.T @ direction)
        if (length := np.linalg.norm(direction)) > _NEW_DIRECTION * size:
            basis = np.c_[basis, direction / length]
            waiting.append(
                (A @ basis[:, -1], np.linalg.norm(np.abs(A) @ np.abs(basis[:, -1])) + 1e-6)
            )
    return basis


def minimal_basis(A: Array, B: Array, C: Array) -> Array:
    """Return an orthonormal basis of the states that B reaches and C shows."""
    reached = _reachable(A, B)
    return reached @ _reachable((reached.T @ A @ reached).T, (C @ reached).T)
