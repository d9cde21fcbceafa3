"""Linear plants, from state space, transfer functions, scipy or python-control."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from ._base import Array, Simulated, finite, positive, vector

__all__ = ["LinearPlant"]


def zero_order_hold(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """Sample ``x' = A x + B u``."""
    n, m = B.shape
    both = linalg.expm(np.block([[A, B], [np.zeros((m, n + m))]]) * dt)
    return both[:n, :n], both[:n, n:]


class LinearPlant(Simulated):
    """``x_{k+1} = A x_k + B (u_k + w_k)`` and ``y_k = C x_k + D u_k + noise``.

    Parameters
    ----------
    A, B, C, D : array_like, shapes (n, n), (n, m), (p, n) and (p, m)
        `D` is zero by default. The attributes of the same names are in discrete time.
    dt : float
        The sample time in seconds.
    continuous : bool
        Whether the matrices describe ``dx/dt``, to be sampled with a zero-order hold.
    x0 : array_like, shape (n,)
        The initial state.
    noise, disturbance : array_like
        The RMS of white sensor noise, and of the white input disturbance w.
    seed : int
    """

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        C: ArrayLike,
        D: ArrayLike | None = None,
        dt: float = 1.0,
        *,
        continuous: bool = False,
        x0: ArrayLike = 0.0,
        noise: ArrayLike = 0.0,
        disturbance: ArrayLike = 0.0,
        seed: int = 0,
    ) -> None:
        A, B, C = np.atleast_2d(finite("A", A)), finite("B", B), np.atleast_2d(finite("C", C))
        B = B.reshape(-1, 1) if B.ndim < 2 else B
        n, m, p = len(A), B.shape[1], len(C)
        D = finite("D", 0.0 if D is None else D)
        D = np.atleast_2d(D) if D.ndim or D.any() else np.zeros((p, m))
        for name, matrix, shape in zip(
            "ABCD", (A, B, C, D), ((n, n), (n, m), (p, n), (p, m)), strict=True
        ):
            if matrix.shape != shape:
                raise ValueError(f"{name} has shape {matrix.shape}; give {shape}")
        super().__init__(vector("x0", x0, n), m, p, dt, noise, seed)
        self.A, self.B = zero_order_hold(A, B, self.dt) if continuous else (A, B)
        self.C, self.D = C, D
        self._disturbance = vector("disturbance", disturbance, m)

    def _advance(self, u: Array) -> Array:
        y = self.C @ self.state + self.D @ u
        w = self._disturbance * self.random.standard_normal(self.n_inputs)
        self.state = self.A @ self.state + self.B @ (u + w)
        return y

    @staticmethod
    def from_transfer_function(
        numerator: Any, denominator: Any, dt: float = 1.0, **options: Any
    ) -> "LinearPlant":
        """Build from polynomials in z or, with ``continuous=True``, in s.

        Parameters
        ----------
        numerator, denominator : array_like
            Coefficients, highest power first. For several channels, nest them as
            ``numerator[output][input]``; one denominator may serve for all.
        dt : float
            The sample time in seconds.
        **options
            The keyword arguments of `LinearPlant`.
        """
        tops, bottoms = _grid("numerator", numerator), _grid("denominator", denominator)
        p, m = len(tops), len(tops[0])
        if len(bottoms) == len(bottoms[0]) == 1:
            bottoms = [bottoms[0] * m] * p
        if len(bottoms) != p or any(len(row) != m for row in (*tops, *bottoms)):
            raise ValueError(f"numerator and denominator differ in shape; give both {p} x {m}")
        paths = [_companion(tops[i][j], bottoms[i][j]) for i in range(p) for j in range(m)]
        A, B, C, D = (linalg.block_diag(*parts) for parts in zip(*paths, strict=True))
        fan_out, add_up = np.tile(np.eye(m), (p, 1)), np.repeat(np.eye(p), m, axis=1)
        return LinearPlant(A, B @ fan_out, add_up @ C, add_up @ D @ fan_out, dt, **options)

    @staticmethod
    def from_system(system: Any, dt: float | None = None, **options: Any) -> "LinearPlant":
        """Build from a ``scipy.signal`` or python-control system.

        Parameters
        ----------
        system : scipy.signal.lti, scipy.signal.dlti, control.StateSpace or TransferFunction
        dt : float, optional
            The sample time in seconds; needed if the system is continuous.
        **options
            The keyword arguments of `LinearPlant`.
        """
        system = system.to_ss() if type(system).__module__.startswith("scipy") else system
        if not hasattr(system, "dt") or not (hasattr(system, "A") or hasattr(system, "den")):
            raise TypeError(f"system is {system!r}; give a scipy.signal or python-control system")
        own = system.dt  # None or 0: continuous; True: discrete, with no sample time
        if not own and dt is None:
            raise ValueError("dt is None, but the system is continuous; give a sample time")
        if own and own is not True and dt is not None and not np.isclose(dt, own, atol=0):
            raise ValueError(f"dt is {dt}, but the system is sampled at {own}; leave dt out")
        options |= {"dt": positive("dt", own if dt is None else dt), "continuous": not own}
        if hasattr(system, "A"):
            return LinearPlant(system.A, system.B, system.C, system.D, **options)
        return LinearPlant.from_transfer_function(system.num, system.den, **options)


def _grid(name: str, polynomials: Any) -> list[list[Array]]:
    if np.isscalar(polynomials) or all(np.isscalar(entry) for entry in polynomials):
        polynomials = [[polynomials]]
    if not all(np.iterable(row) and not any(map(np.isscalar, row)) for row in polynomials) and (
        len(polynomials) > 1 or len(polynomials[0]) > 1
    ):
        raise ValueError(f"{name} is {polynomials!r}; nest it as {name}[output][input][power]")
    return [[np.trim_zeros(finite(name, p).ravel(), "f") for p in row] for row in polynomials]


def _companion(top: Array, bottom: Array) -> tuple[Array, Array, Array, Array]:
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
