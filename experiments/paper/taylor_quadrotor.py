"""PCAC with a sparse polynomial regressor on a quadrotor, with the settings of T. W. Nguyen (2026).

"Taylor-Informed PCAC for Quadrotors". The figures are from validation/paper_expected_metrics.csv
in github.com/tamwng/taylor-informed-pcac-quadrotor.
"""

import numpy as np
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

import pcac

from ..bench._report import Report, beside_published
from ..common.types import Array

DT, HORIZON, G, MASS, INERTIA = 0.1, 10, 9.81, 4.34, np.array([0.082, 0.0845, 0.1377])
HOVER = np.array([MASS * G, 0, 0, 0])
# Position, the angles (yaw, roll, pitch), velocity, body rates; thrust less hover, and torques.
NAMES = "xyz" + "ABC" + "uvw" + "pqr" + "fLMN"
# The monomials that each state's next value depends on. A position also has those of its velocity.
TERMS = {
    "u": "u C q M AB fC CCC AAC fAB",
    "v": "v B p L AC fB BBB AAB BCC fAC",
    "w": "w 1 f BB CC fBB fCC",
    "A": "A r N Cp BBr CCr",
    "B": "B p L Cr CCp",
    "C": "C q M Br BCp",
    "p": "p L qr",
    "q": "q M pr",
    "r": "r N pq",
}
TERMS |= {at: f"{at} {TERMS[speed]}" for at, speed in zip("xyz", "uvw", strict=True)}
PUBLISHED = {  # at degrees 1, 2 and 3
    ("helix", "RMS error (m)"): (0.0519, 0.0288, 0.0281),
    ("helix", "input variation"): (154.73, 69.27, 59.41),
    ("change of mass", "RMS error (m)"): (0.348, 0.062, 0.069),
}


def rates(x: Array, u: Array, mass: float) -> Array:
    """Return the state's derivative."""
    (_, roll, pitch), (p, q, r) = x[3:6], x[9:]
    yaw_rate = (r * np.cos(pitch) - p * np.sin(pitch)) / np.cos(roll)
    angles = yaw_rate, p * np.cos(pitch) + r * np.sin(pitch), q - yaw_rate * np.sin(roll)
    force = Rotation.from_euler("ZXY", x[3:6]).as_matrix()[:, 2] * u[0]
    torque = u[1:] - np.cross(x[9:], INERTIA * x[9:])
    return np.concatenate([x[6:9], angles, force / mass - [0, 0, G], torque / INERTIA])


def advance(x: Array, u: Array, mass: float, h: float = DT / 10) -> Array:
    """Take one sample, in ten Runge-Kutta steps."""
    for _ in range(10):
        slopes = [0 * x]
        for ahead in (0, h / 2, h / 2, h):
            slopes.append(rates(x + ahead * slopes[-1], u, mass))
        x = x + h * np.dot([0, 1, 2, 2, 1], slopes) / 6
    return x


def position(case: str, t: Array) -> Array:
    """Return the wanted one, (samples, 3). It fades in over 3 s."""
    early = t.real < 3
    fade = np.where(early, (1 - np.cos(np.pi * t / 3)) / 2, 1)
    if case != "helix":
        return (
            fade * [0.8 * np.sin(0.36 * t), 0.6 * np.sin(0.29 * t), 1 + 0.7 * np.sin(0.9 * t)]
        ).T
    angle, risen = (
        1.5 * (t - 3),
        np.where(early, t / 2 - 1.5 * np.sin(np.pi * t / 3) / np.pi, t - 1.5),
    )
    path = fade * [1.5 * (np.cos(angle) - 1), 1.5 * np.sin(angle), 0.8 + 0.22 * np.sin(0.78 * t)]
    return path.T + np.outer(risen, [0, 0, 0.075])


def identifier(degree: int) -> pcac.Identifier:
    """Start from the linear model at hover. A term that a state lacks is known to be zero."""
    terms = sorted({term for own in TERMS.values() for term in own.split() if len(term) <= degree})
    powers = np.array([[term.count(name) for name in NAMES] for term in terms])
    hover = np.zeros((16, 16))
    for state, cause, gain in zip(
        "xyzABCuvwpqr", "uvwrpqCBfLMN", [*[1] * 6, G, -G, 1 / MASS, *1 / INERTIA], strict=True
    ):
        hover[NAMES.index(state), NAMES.index(cause)] = gain
    used = np.array([[term in TERMS[state].split() for term in terms] for state in NAMES[:12]])
    return pcac.Identifier(
        4,
        12,
        1,
        "column",
        p0=[np.diag(0.1 * row) for row in used],
        theta0=(powers * (powers.sum(axis=1, keepdims=True) == 1)) @ expm(DT * hover)[:12].T,
        forgetting=pcac.RMSRatio(0.5, 4, 24, wait=False),
        history="unknown",
        features=lambda y, u: (np.append(y, u - HOVER) ** powers).prod(axis=1),
    )


def run(case: str, degree: int) -> tuple[Array, Array]:
    """Return the errors of the position, (samples, 3), and the inputs, (samples, 4)."""
    Q = np.array([110, 110, 150, 2, 3, 3, 18, 18, 28, 0.7, 0.7, 0.7])
    tilt, move = (
        np.r_[[np.inf] * 3, np.radians([180, 50, 50]), [np.inf] * 6],
        np.r_[6, 0.35, 0.35, 0.25],
    )
    mpc = pcac.MPC(
        HORIZON,
        pcac.Cost(Q=Q, Q_terminal=8 * Q, R=[0.015, 0.18, 0.18, 0.12], slack=1e5),
        pcac.Limits([0, -2, -2, -1.2], [85, 2, 2, 1.2], -move, move, -tilt, tilt),
    )
    controller = pcac.PCAC(identifier(degree), mpc, u0=HOVER, safeguards=False)
    steps = 211 if case == "helix" else 281
    path = position(case, DT * np.arange(steps + HORIZON) + 1e-30j)  # which gives its derivative
    r = np.c_[path.real, 0 * path.real, 1e30 * path.imag, 0 * path.real]
    x, errors, inputs = np.zeros(12), [], []
    for k in range(steps):
        errors.append(x[:3] - r[k, :3])
        inputs.append(controller.u)
        controller.step(x, r[k + 1 :][:HORIZON])
        x = advance(x, inputs[-1], 5.6 if case != "helix" and k >= 130 else MASS)
    return np.array(errors), np.array(inputs)


def measure(quick: bool = False) -> Report:
    """Run both cases at each degree."""
    found = {}
    for degree in (1,) if quick else (1, 2, 3):
        for case in ("helix", "change of mass"):
            errors, inputs = run(case, degree)
            ours = {
                "RMS error (m)": np.sqrt(np.mean((errors**2).sum(axis=1))),
                "input variation": np.abs(np.diff(inputs, axis=0)).sum(),
            }
            for name in (name for name in ours if (case, name) in PUBLISHED):
                theirs = PUBLISHED[case, name][degree - 1]
                found[f"{case}, degree {degree}: {name}"] = theirs, ours[name]
    return beside_published("A quadrotor", "tamwng/taylor-informed-pcac-quadrotor", found)
