"""Plants given by differential equations."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._base import Array, Simulated, finite, integrable, positive, vector, whole

__all__ = ["CSTR", "ODEPlant", "QuadrupleTank"]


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


class QuadrupleTank(ODEPlant):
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
    _AREAS = np.array([28.0, 32.0, 28.0, 32.0])  # cm^2
    _DRAINS = np.array([0.071, 0.057, 0.071, 0.057]) * np.sqrt(2 * 981.0)  # cm^2.5 / s
    _PUMPS = np.array([3.33, 3.35])  # cm^3 / (V s)

    def __init__(
        self, split: ArrayLike = (0.7, 0.6), dt: float = 5.0, noise: ArrayLike = 0.01, seed: int = 0
    ) -> None:
        self._split = vector("split", split, 2)
        if ((self._split < 0) | (self._split > 1)).any():
            raise ValueError(f"split is {split!r}; give shares from 0 to 1")
        flows = self._pumped(np.full(2, 3.0))
        flows[:2] += flows[2:]
        rest = (flows / self._DRAINS) ** 2
        super().__init__(self._rates, rest, 2, integrable(dt), self._levels, noise=noise, seed=seed)

    def _pumped(self, u: Array) -> Array:
        flow = self._PUMPS * np.maximum(u, 0)
        return np.r_[self._split * flow, ((1 - self._split) * flow)[::-1]]

    def _rates(self, t: float, x: Array, u: Array) -> Array:
        drained = self._DRAINS * np.sqrt(np.maximum(x, 0))
        return (self._pumped(u) - drained + np.r_[drained[2:], 0, 0]) / self._AREAS

    def _levels(self, x: Array, u: Array) -> Array:
        return x[:2]


class CSTR(ODEPlant):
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

    def __init__(
        self,
        feed_temperature: float = 350.0,
        feed_concentration: float = 1.0,
        dt: float = 3.0,
        noise: float = 0.01,
        seed: int = 0,
    ) -> None:
        self._feed_temperature = positive("feed_temperature", feed_temperature)
        self._feed_concentration = positive("feed_concentration", feed_concentration, or_zero=True)
        rest = [0.877253, 324.475443]
        super().__init__(
            self._rates, rest, 1, integrable(dt), self._temperature, noise=noise, seed=seed
        )

    def _rates(self, t: float, x: Array, u: Array) -> Array:
        concentration, temperature = x
        volume, heat_capacity = 100.0, 239.0  # L; J / (L K). The flow is one volume a minute.
        reaction = 7.2e10 * np.exp(-8750.0 / temperature) * concentration
        heat = 5e4 * reaction + 5e4 / volume * (u[0] - temperature)
        per_minute = [
            self._feed_concentration - concentration - reaction,
            self._feed_temperature - temperature + heat / heat_capacity,
        ]
        return np.array(per_minute) / 60

    def _temperature(self, x: Array, u: Array) -> Array:
        return x[1:]
