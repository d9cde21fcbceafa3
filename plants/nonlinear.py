"""Plants given by differential equations."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._base import Array, Simulated, finite, integrable, positive, vector, whole
from ._stretch import Equations

__all__ = ["CSTR", "ConicalTank", "Neutralization", "ODEPlant", "QuadrupleTank"]


class ODEPlant(Simulated):
    """``dx/dt = derivative(t, x, u)`` and ``y = output(x, u) + noise``, with u held over a sample.

    Parameters
    ----------
    derivative : callable
        Takes the time in seconds, x (n,) and u (m,); returns (n,).
    x0 : array_like, shape (n,)
    n_inputs : int
    dt : float
        The sample time in seconds.
    output : callable, optional
        Takes x and u; returns (p,). By default the whole state is measured.
    noise : array_like
        The RMS of white sensor noise.
    seed : int
    method : str
        An integrator of ``scipy.integrate.solve_ivp``; "Radau" or "BDF" for a stiff plant.
    """

    def __init__(
        self,
        derivative: Callable[[float, Array, Array], Any],
        x0: ArrayLike,
        n_inputs: int,
        dt: float,
        output: Callable[[Array, Array], Any] | None = None,
        *,
        noise: ArrayLike = 0.0,
        seed: int = 0,
        method: str = "RK45",
    ) -> None:
        state, m = np.atleast_1d(finite("x0", x0)), whole("n_inputs", n_inputs, 1)
        self._derivative, self._output, self._method = derivative, output, method
        super().__init__(state, m, len(self._measure(state, np.zeros(m))), dt, noise, seed)

    def _measure(self, x: Array, u: Array) -> Array:
        return np.array(x if self._output is None else self._output(x, u), float, ndmin=1)

    def _advance(self, u: Array) -> Array:
        from scipy.integrate import solve_ivp

        y, start = self._measure(self.state, u), self.steps * self.dt
        span, tolerances = (start, start + self.dt), {"rtol": 1e-8, "atol": 1e-12}
        result = solve_ivp(
            self._derivative, span, self.state, self._method, args=(u,), **tolerances
        )
        if not result.success:
            raise ArithmeticError(f"the ODE failed at t = {start:g} s: {result.message}")
        self.state = result.y[:, -1]
        return y


class _BuiltIn(ODEPlant):
    """An ODE plant whose equations are compiled, as is its integrator."""

    _OUTPUTS = slice(0, 1)

    def _build(
        self, kind: str, constants: Any, x0: Any, inputs: int, dt: Any, noise: Any, seed: int
    ) -> None:
        from . import _rates  # this loads numba

        self._ode = getattr(_rates, kind), np.array(constants, float)
        self._integrate, self._work = _rates.integrate, np.zeros((8, len(x0)))
        super().__init__(self._rates, x0, inputs, integrable(dt), noise=noise, seed=seed)
        self._integrate(*self._ode, self.state.copy(), np.zeros(inputs), 1e-6, self._work)

    def _rates(self, t: float, x: Array, u: Array) -> Array:
        from ._rates import rates

        rates(*self._ode, np.array(x, float), np.array(u, float), out := np.empty(len(x)))
        return out

    def _measure(self, x: Array, u: Array) -> Array:
        return x[self._OUTPUTS].copy()

    def _advance(self, u: Array) -> Array:
        y, x = self._measure(self.state, u), np.array(self.state, float)
        if not self._integrate(*self._ode, x, u, self.dt, self._work):
            raise ArithmeticError(f"the ODE failed at t = {self.steps * self.dt:g} s")
        self.state = x
        return y

    def _equations(self) -> Equations:
        return Equations(np.r_[self._OUTPUTS.start, self._ode[1]], self._ode[0])


class QuadrupleTank(_BuiltIn):
    """Johansson's four tanks (IEEE TCST, 2000): two pump voltages (V) set two lower levels (cm).

    It starts at rest with 3 V on both pumps.

    Parameters
    ----------
    split : array_like, shape (2,)
        The share of each pump's flow that goes to its lower tank. With a sum under 1 the plant
        is non-minimum-phase.
    dt : float
        The sample time in seconds.
    noise : array_like
        The RMS of the sensor noise, in cm.
    seed : int
    """

    input_labels = ("pump 1 (V)", "pump 2 (V)")
    output_labels = ("level 1 (cm)", "level 2 (cm)")
    _OUTPUTS = slice(0, 2)
    _AREAS = np.array([28.0, 32.0, 28.0, 32.0])  # cm^2
    _DRAINS = np.array([0.071, 0.057, 0.071, 0.057]) * np.sqrt(2 * 981.0)  # cm^2.5 / s
    _PUMPS = np.array([3.33, 3.35])  # cm^3 / (V s)

    def __init__(
        self, split: ArrayLike = (0.7, 0.6), dt: float = 5.0, noise: ArrayLike = 0.01, seed: int = 0
    ) -> None:
        shares = vector("split", split, 2)
        if ((shares < 0) | (shares > 1)).any():
            raise ValueError(f"split is {split!r}; give shares from 0 to 1")
        pumped = np.r_[shares * self._PUMPS, ((1 - shares) * self._PUMPS)[::-1]]
        rest = (3.0 * (pumped + np.r_[pumped[2:], 0, 0]) / self._DRAINS) ** 2
        self._build("TANKS", np.r_[self._AREAS, self._DRAINS, pumped], rest, 2, dt, noise, seed)


class CSTR(_BuiltIn):
    """An exothermic stirred reactor (Seborg et al., Process Dynamics and Control).

    The coolant's temperature (K) sets the reactor's (K). It starts at rest with coolant at 300 K,
    and is unstable without control from about 335 K.

    Parameters
    ----------
    feed_temperature, feed_concentration : float
        In K and mol/L.
    dt : float
        The sample time in seconds.
    noise : float
        The RMS of the sensor noise, in K.
    seed : int
    """

    input_labels = ("coolant (K)",)
    output_labels = ("reactor (K)",)
    _OUTPUTS = slice(1, 2)

    def __init__(
        self,
        feed_temperature: float = 350.0,
        feed_concentration: float = 1.0,
        dt: float = 3.0,
        noise: float = 0.01,
        seed: int = 0,
    ) -> None:
        temperature = positive("feed_temperature", feed_temperature)
        concentration = positive("feed_concentration", feed_concentration, or_zero=True)
        rest = [0.877253, 324.475443]
        self._build("REACTOR", [concentration, temperature], rest, 1, dt, noise, seed)


class Neutralization(_BuiltIn):
    """A stirred tank in which a flow of base (mL/s) sets the pH (Henson and Seborg, 1994).

    It starts at rest near pH 7, with 15.55 mL/s of base. Its gain is highest near pH 8.3.

    Parameters
    ----------
    acid, buffer : float
        The other two flows, in mL/s. Less buffer makes the curve steeper.
    dt : float
        The sample time in seconds.
    noise : float
        The RMS of the sensor noise, in pH.
    seed : int
    """

    input_labels = ("base (mL/s)",)
    output_labels = ("acidity (pH)",)

    def __init__(
        self,
        acid: float = 16.6,
        buffer: float = 0.55,
        dt: float = 5.0,
        noise: float = 0.01,
        seed: int = 0,
    ) -> None:
        from ._rates import acidity

        self._acidity = acidity
        flows = [positive("acid", acid), positive("buffer", buffer, or_zero=True)]
        self._build("PH", flows, [0.0, 0.0], 1, dt, noise, seed)
        self.state = self._rates(0.0, self.state, np.array([15.55])) * 2900 / (sum(flows) + 15.55)

    def _measure(self, x: Array, u: Array) -> Array:
        return np.array([self._acidity(x)])


class ConicalTank(_BuiltIn):
    """A tank that widens toward the top: the inflow (m^3/s) sets the level (m).

    It starts at rest at 0.5 m, with 0.354 m^3/s. At 2 m it is eleven times as wide in area.

    Parameters
    ----------
    dt : float
        The sample time in seconds.
    noise : float
        The RMS of the sensor noise, in m.
    seed : int
    """

    input_labels = ("inflow (m³/s)",)
    output_labels = ("level (m)",)

    def __init__(self, dt: float = 1.0, noise: float = 0.002, seed: int = 0) -> None:
        self._build("CONE", [1.0, 2.5 * np.pi, 0.5], [0.5], 1, dt, noise, seed)
