"""A PID controller: to compare with, and to fall back on."""

from __future__ import annotations

import math
from functools import reduce
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyadd, polyval
from numpy.typing import ArrayLike

from . import checks
from ._core.pid import FILTER, Pid, step_pid
from ._jit import Array, buffer, filled
from ._stored import ANY, Entry, Stored, store
from .files import State
from .identification.model import ARMAModel
from .margins import UNSTABLE, Margins, frequencies_for, margins_of, poles_of

__all__ = ["PID"]

_SETTINGS = ("kp", "ti", "td", "b", "u_min", "u_max")
_MEMORY = {name: Entry(name) for name in ("u", "wanted", "integral", "slope")}
_MEMORY |= {"first_reading": Entry("zero", *ANY), "last_reading": Entry("last", *ANY)}


def _setting(name: str, meaning: str) -> Any:
    return property(lambda pid: getattr(pid.core, name).copy(), doc=f"{meaning}, shape (m,).")


class PID:
    """``u = kp (b r - y + sum(r - y) / ti - td dy/dt)``, which does not wind up.

    The first reading counts as the zero of `r` and `y`, so `b` does not depend on their units.
    Every argument is a scalar, or a vector that pairs input i with output i.

    Parameters
    ----------
    kp : array_like
        The gain, in input units per output unit; negative if the input lowers the output.
    ti, td : array_like
        The integral and derivative times, in samples. The derivative is of the reading, through a
        filter of ``td / 10``.
    b : array_like
        The set point's weight in the proportional term.
    u_min, u_max : array_like
        The limits.
    u0 : array_like, optional
        The first input, which is clipped to them. Without it that is zero if zero is strictly
        inside them. Otherwise it has none until it is told one: as `applied`, or by `PCAC.auto`.

    Attributes
    ----------
    has_input : bool
        Whether its input has been given as `u0`, or comes from a step.
    """

    kp, b = _setting("kp", "The gain"), _setting("b", "The set point's weight")
    ti, td = _setting("ti", "The integral time"), _setting("td", "The derivative time")
    u_min, u_max = _setting("u_min", "The lowest input"), _setting("u_max", "The highest input")

    def __init__(
        self,
        kp: ArrayLike,
        ti: ArrayLike = math.inf,
        td: ArrayLike = 0.0,
        b: ArrayLike = 1.0,
        *,
        u_min: ArrayLike = -math.inf,
        u_max: ArrayLike = math.inf,
        u0: ArrayLike | None = None,
    ) -> None:
        self.has_input = u0 is not None
        given = {"kp": kp, "td": td, "b": b, "u0": 0.0 if u0 is None else u0}
        values = {name: checks.finite(name, value) for name, value in given.items()}
        given = {"ti": ti, "u_min": u_min, "u_max": u_max}
        values |= {name: checks.numbers(name, value) for name, value in given.items()}
        m = max(value.size for value in values.values())
        each = {name: filled(checks.per_channel(name, one, m)) for name, one in values.items()}
        for name, right, fix in (
            ("ti", each["ti"] > 0, "a time above 0, or infinity"),
            ("td", each["td"] >= 0, "a time of at least 0"),
            ("u_min", each["u_min"] < each["u_max"], "less than u_max"),
        ):
            if not right.all():
                raise ValueError(f"{name} is {checks.show(values[name])}; give {fix}")
        first = np.clip(each.pop("u0"), each["u_min"], each["u_max"])
        each |= {name: filled(first) for name in ("u", "wanted", "integral")}
        each |= {name: filled(np.full(m, np.nan)) for name in ("zero", "last")}
        self.core = Pid(**each, slope=buffer(m))

    def __repr__(self) -> str:
        parts = (f"{name}={checks.show(getattr(self, name))}" for name in ("kp", "ti", "td", "b"))
        return f"<PID: {', '.join(parts)}>"

    @property
    def u(self) -> Array:
        """The input to apply now, shape (m,)."""
        if not self.has_input:
            checks.zero_is_inside(self.core.u_min, self.core.u_max)
        return self.core.u.copy()

    def step(self, y: ArrayLike, r: ArrayLike = 0.0, applied: ArrayLike | None = None) -> Array:
        """Return the next input, shape (m,).

        Parameters
        ----------
        y : array_like, shape (m,)
            The readings. An input whose reading is not finite stays where it is.
        r : array_like
            The set points.
        applied : array_like, shape (m,), optional
            The input that really acted. Where it differs from `u`, it goes on from there.
        """
        m = len(self.core.u)
        reading, goal, acted = np.empty(m), np.empty(m), self.u if applied is None else np.empty(m)
        checks.read_sample("y", y, reading)
        goal[:] = checks.per_channel("r", checks.finite("r", r), m)
        if applied is not None:
            acted[:] = checks.per_channel("applied", checks.finite("applied", applied), m)
        step_pid(self.core, reading, goal, acted)
        self.has_input = True
        return self.u

    def margins(self, model: ARMAModel) -> Margins:
        """Return the margins of its loop on a model of one input and one output, limits aside."""
        if len(self.kp) != 1:
            raise ValueError(f"this PID has {len(self.kp)} loops; use one that has a single loop")
        return close_loop(*single_loop(model), self.kp.item(), self.ti.item(), self.td.item())[0]


def close_loop(A: Array, B: Array, kp: float, ti: float, td: float) -> tuple[Margins, Array]:
    """Return the margins of a PID on ``A y = B u``, and the frequencies that they come from."""
    top, lag = law_of(ti, td)
    summed = np.array([1.0, -1.0])
    if ti == math.inf or kp == 0:  # there is no integrator
        top, summed = np.cumsum(top)[:-1], np.ones(1)
    sides = [A, lag, summed], [np.r_[0, kp * B], top]
    closed: Array = polyadd(*(reduce(np.convolve, factors) for factors in sides))
    poles = poles_of(np.r_[closed, 0][:, None, None])
    frequencies = frequencies_for(np.r_[poles, np.roots(np.trim_zeros(A))], len(A))
    q = np.exp(-1j * np.r_[0, frequencies])
    # By factors, since the sum's own coefficients cancel where a slow loop acts.
    below, above = (math.prod(polyval(q, one) for one in factors) for factors in sides)
    # A wrong sign puts a pole just beyond 1, where the sign at rest is surer than any root.
    if not (below + above)[0].real > 0 or abs(poles).max() > 1 + 1e-9:
        return UNSTABLE, frequencies
    return margins_of((below / (below + above))[1:, None, None], frequencies, 1), frequencies


def single_loop(model: ARMAModel) -> tuple[Array, Array]:
    """Return the polynomials in the delay q of ``A y = B u``, lowest power first."""
    checks.instance("model", model, ARMAModel)
    if (model.n_inputs, model.n_outputs) != (1, 1):
        raise ValueError(f"model is {model}; give one with one input and one output")
    return np.r_[1.0, model.F[:, 0, 0]], model.G[:, 0, 0]


def law_of(ti: float, td: float) -> tuple[Array, Array]:
    """Return the polynomials of ``u = -kp q top / (lag (1 - q)) y``."""
    rate = 1 / (1 + td / FILTER)
    lag = np.array([1.0, rate - 1])
    return np.convolve([1 + 1 / ti, -1], lag) + td * rate * np.array([1, -2, 1]), lag


def store_pid(pid: PID) -> State:
    """Return its settings and its memory."""
    return {name: getattr(pid, name) for name in _SETTINGS} | store(pid.core, _MEMORY)


def read_pid(stored: Stored) -> PID:
    """Undo `store_pid`."""
    pid = PID(**{name: stored.values[name] for name in _SETTINGS}, u0=0.0)
    stored.restore(pid.core, _MEMORY)
    return pid
