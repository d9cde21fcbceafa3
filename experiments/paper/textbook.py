"""PCAC on one page, in NumPy and a QP solver. Equations are numbered as in Lai and Bernstein.

As a scenario's controller it is ``textbook.py:Textbook``. It is slow, and has no safeguard.
"""

import daqp
import numpy as np
from numpy.typing import ArrayLike, NDArray


class Textbook:
    """Fit ``y_k = -sum F_i y_{k-i} + sum G_i u_{k-i}`` (42), and plan on that at every sample.

    Parameters
    ----------
    m, p, n, horizon : int
        The inputs, the outputs, the model's order, and the samples that are planned.
    Q, R : float
        Weights on the outputs' errors and on the inputs' moves.
    u_min, u_max : array_like
    p0, g0 : float
        The first covariance is ``p0 I``. The first model is zero, but for ``G_1 = g0 I``.
    vec : bool
        Whether to use the vec-permutation recursion. It gives the same, with p² times the work.
    """

    def __init__(
        self,
        m: int = 1,
        p: int = 1,
        n: int = 2,
        horizon: int = 10,
        Q: float = 1.0,
        R: float = 1.0,
        u_min: ArrayLike = -1e9,
        u_max: ArrayLike = 1e9,
        p0: float = 1e3,
        g0: float = 0.1,
        vec: bool = False,
    ) -> None:
        self.u, self.past_y, self.past_u = np.zeros(m), np.zeros(n * p), np.zeros(n * m)
        self.theta = np.zeros((p, n * p + (n + 1) * m))  # [F_1 .. F_n, G_0 .. G_n] (45)
        self.theta[:, n * p + m : n * p + 2 * m] = g0 * np.eye(p, m)
        self.P = p0 * np.eye(self.theta.size if vec else self.theta.shape[1])
        self.low, self.high = (
            np.resize(side, horizon * m).astype(float) for side in (u_min, u_max)
        )
        self.horizon, self.Q, self.R, self.vec = horizon, Q, R, vec

    def step(self, y: NDArray, r: ArrayLike = 0.0) -> NDArray:
        """Learn from y_k, shape (p,), measured with `u` applied; return u_{k+1}, shape (m,)."""
        phi = np.r_[-self.past_y, self.u, self.past_u]  # (47)
        self.identify(phi, y)
        self.past_y = np.r_[y, self.past_y][: len(self.past_y)]
        self.past_u = np.r_[self.u, self.past_u][: len(self.past_u)]
        self.u = self.plan(np.resize(r, self.horizon * len(y)))[: len(self.u)]
        return self.u

    def identify(self, phi: NDArray, y: NDArray) -> None:
        """Update theta and P, which minimises the sum of all squared errors so far (43)."""
        P, error, eye = self.P, y - self.theta @ phi, np.eye(len(y))  # (46)
        if self.vec:
            bar = np.kron(phi, eye)  # (48)
            self.P = P - P @ bar.T @ np.linalg.solve(eye + bar @ P @ bar.T, bar @ P)  # (51)
            self.theta += (self.P @ bar.T @ error).reshape(self.theta.shape, order="F")  # (52)
        else:
            self.P = P - np.outer(P @ phi, phi @ P) / (1 + phi @ P @ phi)  # (53)
            self.theta += np.outer(error, phi @ self.P)  # (54)

    def predict(self, U: NDArray) -> NDArray:
        """Return the model's next outputs for the inputs U, each stacked over the horizon."""
        past_y, past_u, Y = self.past_y, self.past_u, []
        for u in U.reshape(self.horizon, -1):
            Y.append(self.theta @ np.r_[-past_y, u, past_u])
            past_y, past_u = np.r_[Y[-1], past_y][: len(past_y)], np.r_[u, past_u][: len(past_u)]
        return np.concatenate(Y)

    def plan(self, r: NDArray) -> NDArray:
        """Return the U within the limits that minimises ``Q |Y - r|² + R |moves|²``."""
        m, eye = len(self.u), np.eye(len(self.low))
        free = self.predict(0 * self.low)  # Y = free + T U
        T = np.transpose([self.predict(unit) - free for unit in eye])
        D = eye - np.eye(len(eye), k=-m)  # moves = D U - [u_k, 0, ..]
        H = self.Q * T.T @ T + self.R * D.T @ D
        f = self.Q * T.T @ (free - r) - self.R * D[:m].T @ self.u
        return daqp.solve(H, f, eye, self.high, self.low, primal_tol=1e-12)[0]
