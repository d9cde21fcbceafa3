"""A regressor with a schedule: the linear one, and then copies of it times a spline's weights.

Each scheduling variable is one entry of the history. The first `whole` of them multiply all of the
linear regressor, and the others only its constant, which is its last entry.
"""

from .._jit import Integers, Matrix, Struct, Vector, kernel, stage
from .linalg import assign, axpy, clear, dot, push
from .spline import add_slopes, add_weights


class Basis(Struct):
    """The scheduling variables, and room to work."""

    entries: Integers  # (variables,) their places in the history
    ranges: Matrix  # (variables, 2) in the user's units
    whole: int
    weights: Vector  # (nodes,) scratch
    point: Vector  # (size,) a linear regressor at rest, and what it was made from
    resting: Vector
    local: Matrix  # (p, size) the estimate, linearised there


@kernel
def _weigh(basis: Basis, s: int, history: Vector) -> None:
    clear(basis.weights, len(basis.weights))
    add_weights(
        basis.weights, basis.ranges[s, 0], basis.ranges[s, 1], history[basis.entries[s]], 1.0
    )


@stage
def expand(basis: Basis, history: Vector, phi: Vector) -> None:
    """Write the rest of `phi` from its linear part."""
    size = place = len(history)
    for s in range(len(basis.entries)):
        width = size if s < basis.whole else 1
        _weigh(basis, s, history)
        for b in range(len(basis.weights)):
            assign(phi[place:], basis.weights[b], phi[size - width :], width)
            place += width


@stage
def expand_rows(basis: Basis, histories: Matrix, rows: Matrix) -> None:
    """Do that for many rows."""
    for k in range(len(rows)):
        expand(basis, histories[k], rows[k])


@stage
def linearize(basis: Basis, estimate: Matrix, gain: Vector) -> None:
    """Write `local`, given `point` and `resting`. `gain` leads from the latter to the former."""
    size, weights, point = len(basis.point), basis.weights, basis.point
    for a in range(len(estimate)):
        local, place = basis.local[a], size
        assign(local, 1.0, estimate[a], size)
        for s in range(len(basis.entries)):
            width, entry, slope = size if s < basis.whole else 1, basis.entries[s], 0.0
            _weigh(basis, s, basis.resting)
            for b in range(len(weights)):
                axpy(local[size - width :], weights[b], estimate[a][place + b * width :], width)
            clear(weights, len(weights))
            add_slopes(weights, basis.ranges[s, 0], basis.ranges[s, 1], basis.resting[entry])
            for b in range(len(weights)):
                slope += weights[b] * dot(estimate[a][place:], point[size - width :], width)
                place += width
            local[entry] += slope / gain[entry]
            local[size - 1] -= slope / gain[entry] * point[entry]


@stage
def run_model(
    basis: Basis, theta: Matrix, history: Vector, phi: Vector, v: Matrix, y: Matrix
) -> None:
    """Simulate a model with feedthrough, from a history that lacks only its present inputs."""
    p, width, size = y.shape[1], v.shape[1], len(history)
    start = (size - 1 - width) // (p + width) * p
    for k in range(len(y)):
        push(history[start:], v[k], size - 1 - start)
        assign(phi, -1.0, history, start)
        assign(phi[start:], 1.0, history[start:], size - start)
        expand(basis, history, phi)
        for a in range(p):
            y[k, a] = dot(theta[a], phi, len(phi))
        push(history, y[k], start)
