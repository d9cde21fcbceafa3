"""The three structures that a regularisation or weight can have, and whitening by them."""

from typing import Any

import numpy as np

from .. import checks
from .._jit import Array

METHODS = ("matrix", "column", "vec")


def blocks(name: str, value: Any, method: str, size: int, m: int, definite: bool = True) -> Array:
    """Return a positive weight as a stack of the blocks that `method` works on.

    The stack has shape ``(1, size, size)`` for "matrix", ``(m, size, size)`` for "column" and
    ``(1, m * size, m * size)`` for "vec". Each method also takes the simpler methods' forms.
    """
    values = checks.weight(name, value, definite)
    whole = m * size
    if method == "vec" and values.shape in ((whole,), (whole, whole)):
        return checks.square(name, values, whole)[None]
    if values.shape in ((), (size,), (size, size)):
        stack = checks.square(name, values, size)[None]
    elif method != "matrix" and values.shape == (m, size, size):
        stack = values
    else:
        forms = {
            "matrix": "",
            "column": f", or a stack of shape ({m}, {size}, {size})",
            "vec": f", or the full {whole} x {whole} matrix",
        }
        raise ValueError(
            f"{name} has shape {values.shape}; the {method} method takes a scalar, {size} "
            f"diagonal values or a {size} x {size} matrix{forms[method]}"
        )
    if method == "matrix":
        return stack
    stack = np.broadcast_to(stack, (m, size, size))
    return stack if method == "column" else block_diagonal(stack)[None]


def block_diagonal(stack: Array) -> Array:
    """Lay a stack ``(m, rows, columns)`` along a diagonal."""
    m, rows, columns = stack.shape
    result = np.zeros((m, rows, m, columns))
    result[np.arange(m), :, np.arange(m)] = stack
    return result.reshape(m * rows, m * columns)


def whitened(method: str, phi: Array, y: Array, weight: Array | None) -> list[tuple[Array, Array]]:
    """Split one measurement into the unit-weight problems that `method` solves, one per block."""
    m = y.shape[1]
    if method == "matrix":
        problems = [(phi, y)]
    elif method == "column":
        problems = [(phi, y[:, j : j + 1]) for j in range(m)]
    else:  # I (x) phi and vec(y)
        problems = [(block_diagonal(np.broadcast_to(phi, (m, *phi.shape))), y.T.reshape(-1, 1))]
    if weight is None:
        return problems
    roots = np.linalg.cholesky(weight).mT
    return [(root @ a, root @ b) for root, (a, b) in zip(roots, problems, strict=True)]


def initial_estimate(theta0: Any, n: int, m: int) -> Array:
    """Return `theta0` as an ``(n, m)`` array."""
    theta = checks.finite("theta0", 0.0 if theta0 is None else theta0)
    if theta.ndim == 0:
        return np.full((n, m), theta)
    if theta.shape != (n, m) and (m, theta.shape) != (1, (n,)):
        raise ValueError(f"theta0 has shape {theta.shape}; give ({n}, {m})")
    return theta.reshape(n, m)


def check_memory(method: str, n: int, m: int) -> None:
    """Refuse a covariance that is too large."""
    copies = {"matrix": 1, "column": m, "vec": m * m}[method]
    instead = "use fewer regressors (a lower order or fewer channels)"
    if copies > 1 and 8 * n * n <= checks.MEMORY_LIMIT:
        instead = f"use the 'matrix' method, which needs {8 * n * n / 2**20:,.1f} MiB"
    what = f"the {method!r} covariance for {n} regressors and {m} columns"
    checks.memory(what, copies * n * n, instead)
