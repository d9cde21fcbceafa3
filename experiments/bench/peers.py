"""Other tools on the same work, each used as its documentation advises.

A QP peer is built from the first problem, ``min x' H x / 2 + f' x`` with ``|x| <= bound``, and
returns a function of ``(H, f)`` that gives x. A peer that is not installed raises `ImportError`.
"""

import contextlib
import io
import warnings
from collections.abc import Callable
from typing import Any

import daqp
import numpy as np
from scipy import sparse
from scipy.linalg import lapack

import pcac
import plants

from ..common.types import Array

QPSolver = Callable[[Array, Array], Any]


def _shifted(values: Array, m: int) -> Array:
    return np.concatenate([values[m:], values[-m:]])


def _cholesky(H: Array, bound: Array, m: int) -> QPSolver:
    def factor(H: Array, f: Array) -> None:
        lapack.dpotrf(H.T, lower=True, clean=False)

    return factor


def _daqp_cold(H: Array, bound: Array, m: int) -> QPSolver:
    none, lower = np.zeros((0, len(H))), -bound
    return lambda H, f: daqp.solve(H, f, none, bound, lower)[0]


def _daqp_warm(H: Array, bound: Array, m: int) -> QPSolver:
    none, lower, multipliers = np.zeros((0, len(H))), -bound, np.zeros(len(H))

    def solve(H: Array, f: Array) -> Array:
        x, _, _, info = daqp.solve(H, f, none, bound, lower, dual_start=multipliers)
        multipliers[:] = _shifted(info["lam"], m)
        return x

    return solve


def _osqp(H: Array, bound: Array, m: int) -> QPSolver:
    import osqp

    pattern, workspace = np.tri(len(H), dtype=bool), osqp.OSQP()
    P = sparse.csc_matrix(pattern.T, dtype=float)
    P.data, A = H[pattern], sparse.identity(len(H), format="csc")
    workspace.setup(P, 0 * bound, A, -bound, bound, eps_abs=1e-6, eps_rel=1e-6, verbose=False)

    def solve(H: Array, f: Array) -> Array:
        workspace.update(Px=H[pattern], q=f)
        result = workspace.solve(raise_error=False)
        workspace.warm_start(x=_shifted(result.x, m), y=_shifted(result.y, m))
        return result.x

    return solve


def _piqp(H: Array, bound: Array, m: int) -> QPSolver:
    import piqp

    workspace = piqp.DenseSolver()
    workspace.setup(H.T, 0 * bound, x_l=-bound, x_u=bound)

    def solve(H: Array, f: Array) -> Array:
        workspace.update(P=H.T, c=f)
        workspace.solve()
        return workspace.result.x.copy()

    return solve


def _cvxpy(H: Array, bound: Array, m: int) -> QPSolver:
    import cvxpy as cp

    x = cp.Variable(len(H))
    box = [x <= bound, x >= -bound]

    def solve(H: Array, f: Array) -> Any:
        # H cannot be a parameter of a quadratic form, so the objective is stated anew.
        objective = cp.Minimize(cp.quad_form(x, H, assume_PSD=True) / 2 + f @ x)
        cp.Problem(objective, box).solve(cp.CLARABEL)
        return x.value

    return solve


# With each, the share of the problems that it is given: the slow ones get the first of each block.
QP_PEERS: dict[str, tuple[Callable[[Array, Array, int], QPSolver], float]] = {
    "LAPACK Cholesky": (_cholesky, 1.0),
    "DAQP, cold": (_daqp_cold, 1.0),
    "DAQP, warm": (_daqp_warm, 1.0),
    "OSQP, warm": (_osqp, 1.0),
    "PIQP": (_piqp, 0.25),
    "cvxpy": (_cvxpy, 0.05),
}


def _split(problem: pcac.QuadraticProgram) -> tuple[int, Array]:
    """Return how many of the first rows are simple bounds, and the other rows."""
    size, leading = len(problem.H), problem.A[: len(problem.H)]
    simple = (leading == np.eye(len(leading), size)).all(axis=1).cumprod().sum()
    return simple, np.ascontiguousarray(problem.A[simple:])


def _daqp_general(problem: pcac.QuadraticProgram) -> Callable[[], Array]:
    H, f, _, lower, upper, _ = problem
    rows, lower, upper = _split(problem)[1], lower.clip(-1e30), upper.clip(max=1e30)
    return lambda: daqp.solve(H, f, rows, upper, lower, iter_limit=10_000)[0]


def _piqp_general(problem: pcac.QuadraticProgram) -> Callable[[], Array]:
    import piqp

    (simple, rows), workspace = _split(problem), piqp.DenseSolver()
    free, H = np.full(len(problem.H) - simple, np.inf), np.asfortranarray(problem.H)
    box = {"x_l": np.r_[problem.lower[:simple], -free], "x_u": np.r_[problem.upper[:simple], free]}
    low, high = problem.lower[simple:], problem.upper[simple:]
    kept = np.isfinite(low) | np.isfinite(high)
    sides = {"h_l": low[kept], "h_u": high[kept]}
    general = {"G": np.asfortranarray(rows[kept]), **sides} if kept.any() else {}
    workspace.setup(H, problem.f, **box, **general)

    def solve() -> Array:
        workspace.update(P=H, c=problem.f, **general)  # they change at every step
        workspace.solve()
        return workspace.result.x

    return solve


# Each takes any QP, and returns a function that solves it.
GENERAL_PEERS = {"DAQP": _daqp_general, "PIQP": _piqp_general}


def numpy_rls(n: int, m: int, p0: float) -> Callable[[Array, Array], Array]:
    """Return matrix RLS in plain NumPy, as a function of one row."""
    P, theta = p0 * np.eye(n), np.zeros((n, m))

    def update(phi: Array, y: Array) -> Array:
        nonlocal P, theta
        spread = P @ phi
        gain = spread / (1 + phi @ spread)
        theta += np.outer(gain, y - phi @ theta)
        P -= np.outer(gain, spread)
        return theta

    return update


def padasip_rls(n: int, m: int, p0: float) -> Callable[[Array, Array], None]:
    """Return one padasip filter per output, as a function of one row."""
    import padasip

    filters = [padasip.filters.FilterRLS(n, mu=1.0, eps=1 / p0, w="zeros") for _ in range(m)]

    def update(phi: Array, y: Array) -> None:
        for one, value in zip(filters, y, strict=True):
            one.adapt(value, phi)

    return update


def do_mpc_controller(
    plant: plants.Truss | plants.LinearPlant, horizon: int, cost: Any, bound: float
) -> Callable[[Array], Array]:
    """Return do-mpc with the true model, as a function of the true state."""
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        import casadi
        import do_mpc

        model = do_mpc.model.Model("discrete")
        x = model.set_variable("_x", "x", (len(plant.A), 1))
        u = model.set_variable("_u", "u", (plant.n_inputs, 1))
        model.set_rhs("x", casadi.DM(plant.A) @ x + casadi.DM(plant.B) @ u)
        model.setup()
        mpc = do_mpc.controller.MPC(model)
        mpc.set_param(n_horizon=horizon, t_step=plant.dt, store_full_solution=False)
        mpc.settings.supress_ipopt_output()
        constant = ("hessian_constant", "jac_c_constant", "jac_d_constant")  # it is a QP
        mpc.settings.nlpsol_opts |= {f"ipopt.{name}": "yes" for name in constant}
        tracking = float(cost.Q) * casadi.sumsqr(casadi.DM(plant.C) @ model.x["x"])
        mpc.set_objective(
            mterm=tracking, lterm=tracking + float(cost.R_u) * casadi.sumsqr(model.u["u"])
        )
        mpc.set_rterm(u=float(cost.R))
        mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -bound, bound
        mpc.setup()
        mpc.set_initial_guess()
    return lambda state: mpc.make_step(state[:, None]).ravel()
