"""PCAC with a polynomial regressor on a scalar plant, with the settings of T. W. Nguyen (2026).

"Taylor-Informed Indirect Adaptive Predictive Control Using Jacobian-Frozen Affine Predictors".
The figures are from results/summary_metrics.csv in github.com/tamwng/taylor-informed-iapc.
"""

import numpy as np

import pcac

from ..bench._report import Report, beside_published
from ..common.types import Array

DT, OPENING, HORIZON = 0.05, 60, 8
PUBLISHED = {  # by degree
    1: {"RMS error": 0.03199498, "input variation": 12.40537},
    3: {"RMS error": 0.03092163, "input variation": 11.74913},
    5: {"RMS error": 0.03090018, "input variation": 11.86425},
    7: {"RMS error": 0.03089127, "input variation": 11.81115},
}


def advance(x: float, u: float) -> float:
    """Take one Runge-Kutta step of the plant."""
    rates = [0.0]
    for ahead in (0, DT / 2, DT / 2, DT):
        at = x + ahead * rates[-1]
        rates.append(np.sin(2 * at) / 4 + 1.5 * np.cos(at) ** 2 * np.sin(u))
    return x + DT * np.dot(rates, [0, 1, 2, 2, 1]) / 6


def run(degree: int) -> tuple[Array, Array, Array]:
    """Return the set points, the outputs and the inputs, from the end of the opening on."""
    # The plant's series has only odd degrees, and in those no even power of u but the zeroth.
    terms = [(d - j, j) for d in range(1, degree + 1, 2) for j in range(d + 1) if j % 2 or not j]
    of_y, of_u = np.transpose(terms)
    controller = pcac.PCAC(
        pcac.Identifier(1, 1, 1, p0=1e5, features=lambda y, u: y[0] ** of_y * u[0] ** of_u),
        pcac.MPC(
            HORIZON,
            pcac.Cost(Q=1, Q_terminal=10, R=0.05, slack=1e5),
            pcac.Limits(-1, 1, y_min=-0.75, y_max=0.75),
        ),
        pcac.Probe(inputs=np.resize([0, 1, -1, 2, -2, 3, -3, 4, -4], OPENING + 1) * 0.15),
        safeguards=False,
    )
    sizes = np.repeat([0, 0.25, 0.55, 0.8, 0.9, 0], [OPENING, 300, 300, 300, 300, 301 + HORIZON])
    r = sizes * np.sin(0.2 * np.pi * DT * (np.arange(len(sizes)) - OPENING))
    x, rows = 0.0, []
    for k in range(len(r) - HORIZON):
        rows.append((r[k], x, u := controller.u[0]))
        controller.step(x, r[k + 1 :][:HORIZON, None])
        x = advance(x, u)
    return tuple(np.transpose(rows[OPENING:]))


def measure(quick: bool = False) -> Report:
    """Run each degree."""
    found = {}
    for degree in [3] if quick else PUBLISHED:
        r, y, u = run(degree)
        ours = np.sqrt(np.mean((y - r) ** 2)), np.abs(np.diff(u)).sum()
        for (name, theirs), value in zip(PUBLISHED[degree].items(), ours, strict=True):
            found[f"degree {degree}: {name}"] = theirs, value
    return beside_published("A scalar plant", "tamwng/taylor-informed-iapc", found)
