"""The fallback's law for one output and its input, fitted as a PID with a filter.

    move = c0 error + c1 change + c2 last change + c3 last move

That gives the loop's time scale, a bound on what a bias can do, and what the fallback makes of it.
"""

from ..._core.linalg import all_finite, assign, axpy, dot, invert, scale
from ..._jit import Matrix, Struct, Vector, kernel, stage

TERMS = 4
_KEEP = 0.998  # per sample
_MISFIT = 0.05  # the most of the moves' mean square that the law may leave
_FEWEST, _SLOWEST = 12.0, 1e5  # samples: in a fit, and in an integral time


class PidLaw(Struct):
    """An error is the output less its set point."""

    row: Vector  # (TERMS + 1,) the last terms, and the move that they led to
    gram: Matrix  # (TERMS + 1, TERMS + 1)
    coefficients: Vector  # (TERMS,)
    goal: float = 0.0  # at the last sample
    free: float = 0.0  # how surely the fallback has followed its law of late, up to 1
    samples: float = 0.0  # in the fit
    kp: float = 0.0  # 0 unless it is such a law, with integral action
    ti: float = 0.0


@kernel
def note_move(law: PidLaw, y: float, goal: float, move: float, free: bool) -> None:
    """Take in a sample, in which the fallback may not have been `free` to follow its law."""
    row = law.row
    law.free = min(law.free + 0.4, 1.0) * (free and move != 0 and goal == law.goal)
    row[2], row[3], row[1] = row[1], row[TERMS], y - law.goal - row[0]
    row[0], row[TERMS], law.goal = y - goal, move, goal
    if law.free == 1:
        law.samples = _KEEP * law.samples + 1.0
        for i in range(TERMS + 1):
            scale(law.gram[i], _KEEP, TERMS + 1)
            axpy(law.gram[i], row[i], row, TERMS + 1)


@stage
def fit_law(law: PidLaw, work: Matrix) -> None:
    """Write the coefficients and the settings."""
    sums, c = law.gram[TERMS], law.coefficients
    if not law.samples > _FEWEST:
        return
    for i in range(TERMS):  # a PI leaves the last two free, and is given none
        assign(work[i], 1.0, law.gram[i], TERMS)
        work[i, i] = work[i, i] * (1.0 + (1e-12 if i < 2 else 1e-6)) + 1e-290
    invert(work, TERMS)
    for i in range(TERMS):
        c[i] = dot(work[i], sums, TERMS)
    integral = -c[0] / (1.0 - c[3])
    ti = 1.0 + max((c[1] + c[2] + c[3] * integral) / c[0], 0.0)
    fits = all_finite(c) and dot(c, sums, TERMS) > (1.0 - _MISFIT) * sums[TERMS]
    fits &= abs(c[3]) < 1 and ti < _SLOWEST and 1e-100 < abs(integral) < 1e100
    law.kp, law.ti = integral * ti if fits else 0.0, ti if fits else 0.0


@kernel
def answer(law: PidLaw, past: Vector, error: float) -> float:
    """Return the law's move on an error. `past` holds its last error, change and move."""
    c, change = law.coefficients, error - past[0]
    move = c[0] * error + c[1] * change + c[2] * past[1] + c[3] * past[2]
    past[0], past[1], past[2] = error, change, move
    return move


@kernel
def sensitivity_of(law: PidLaw, tangent: float, real: float, imaginary: float) -> float:
    """Return ``|1 - C T|`` squared at a frequency, given T: the output's response to a bias."""
    c, twice = law.coefficients, 2 * tangent / (1.0 + tangent**2)
    cos, sin, re, im = 1.0 - twice * tangent, -twice, twice * tangent, twice  # q, and 1 - q
    a, b = c[1] + c[2] * cos, c[2] * sin
    top_re, top_im = c[0] + a * re - b * im, a * im + b * re
    a, b = real * cos - imaginary * sin, real * sin + imaginary * cos
    top_re, top_im = top_re * a - top_im * b, top_re * b + top_im * a
    a, b = 1.0 - c[3] * cos, -c[3] * sin
    re, im = a * re - b * im, a * im + b * re
    return ((re + top_re) ** 2 + (im + top_im) ** 2) / (re**2 + im**2)
