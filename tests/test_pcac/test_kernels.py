"""Each kernel beside a plain NumPy statement of its equation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg

import pcac
from pcac._core import linalg as _linalg
from pcac._core.estimation import nested as _nested
from pcac._core.estimation import rls as _rls
from pcac._core.planning import qp as _qp
from pcac._core.random import uniform
from pcac.excitation import make_generator
from pcac.identification.selection import _make_learner
from pcac.mpc._dense import stated_problem
from tests.oracles import ARMAPlant, matrix, positive_definite, random_problem

seeds = st.integers(0, 10**6)


def workspace_for(problem):
    limits = {key: value for key, value in problem["limits"].items() if key[0] in "ud"}
    cost, limits = pcac.Cost(**problem["cost"]), pcac.Limits(**limits, y_max=1)
    cost = pcac.Cost(cost.Q, cost.Q_terminal, cost.R, cost.R_u, tracked=cost.tracked)
    mpc = pcac.MPC(problem["horizon"], cost, limits, problem["control_horizon"])
    mpc.solve(problem["model"], problem["y_past"], problem["u_past"], problem["r"])
    return mpc._workspace


def condense(problem):
    """Return H, f, and the limited quantities as ``base + slope @ u``, by brute force."""
    model, horizon, cost = problem["model"], problem["horizon"], problem["cost"]
    m, chosen = model.n_inputs, problem["control_horizon"] or horizon
    C = cost.get("tracked", np.eye(model.n_outputs))

    def evaluate(flat):
        plant, u = ARMAPlant(model), flat.reshape(chosen, m)[np.minimum(range(horizon), chosen - 1)]
        plant.y, plant.u = list(problem["y_past"]), list(problem["u_past"])
        y = np.array([plant.step(row) for row in u])
        du = np.diff(u, axis=0, prepend=problem["u_past"][-1:])
        return np.r_[(y @ C.T - problem["r"]).ravel(), du.ravel(), u.ravel()], np.c_[u, du, y]

    errors, base = evaluate(np.zeros(chosen * m))
    columns = [evaluate(unit) for unit in np.eye(chosen * m)]
    J = np.transpose([column[0] - errors for column in columns])
    stages = [cost["Q"]] * (horizon - 1) + [cost.get("Q_terminal", cost["Q"])]
    W = linalg.block_diag(
        *stages, *[cost["R"]] * horizon, *[matrix(cost.get("R_u", 0), m)] * horizon
    )
    return J.T @ W @ J, J.T @ W @ errors, base, np.stack([c[1] - base for c in columns], axis=-1)


@given(seeds)
def test_prediction_hessian_and_gradient(seed):
    problem = random_problem(seed)
    found, (H, f, _, _) = stated_problem(workspace_for(problem)), condense(problem)
    assert_allclose(found.H[: len(f), : len(f)], H, atol=1e-9)
    assert_allclose(found.f[: len(f)], f, atol=1e-9)


@pytest.mark.parametrize("form", [_qp.SCHUR, _qp.CHOLESKY, _qp.RICCATI])
@given(seed=seeds)
def test_each_factor_whitens_the_cost(form, seed):
    problem = random_problem(seed)
    if form == _qp.SCHUR:
        problem |= {"control_horizon": None, "horizon": problem["horizon"] + 1, "r": 0.7}
        problem["cost"].pop("Q_terminal", None)
    (H, f, base, slope), work = condense(problem), workspace_for(problem)
    qp, m = work.planner.qp, problem["model"].n_inputs
    _qp.prepare(qp, work.model, form, True, np.inf)
    assert qp.form == form
    columns = []
    for qp.w[:] in np.eye(len(f) + 1, len(f), k=-1):
        _qp.expand(qp, work.model)
        columns.append(qp.u.copy())
    optimum, M = columns[0], np.transpose(columns[1:] - columns[0])
    assert_allclose(optimum, -np.linalg.solve(H, f), atol=1e-8)
    assert_allclose(M.T @ H @ M, np.eye(len(f)), atol=1e-8)
    used = (
        np.isin(np.arange(base.shape[1]), range(2 * m))
        <= (np.arange(len(base)) < len(f) // m)[:, None]
    )
    assert_allclose(qp.values[used], (base + slope @ qp.u)[used], atol=1e-8)
    rows = np.zeros((used.sum(), len(f)))
    _qp.constraint_matrix(qp, work.model, np.flatnonzero(used), rows)
    assert_allclose(rows, slope[used] @ M, atol=1e-8)


@given(seed=seeds, size=st.integers(1, 70), count=st.integers(1, 9))
def test_vector_operations(seed, size, count):
    rng = np.random.default_rng(seed)
    x, rows = rng.standard_normal(size), rng.standard_normal((count, size + 3))
    out, factors = x.copy(), rng.standard_normal(count)
    _linalg.add_rows(out, factors, rows, 3, size)
    assert_allclose(out, x + factors @ rows[:, 3:], atol=1e-12)
    lower = np.ascontiguousarray(np.linalg.cholesky(positive_definite(rng, size)))
    for solve, system in ((_linalg.solve_lower, lower), (_linalg.solve_lower_transposed, lower.T)):
        out = x.copy()
        solve(lower, out, size)
        assert_allclose(system @ out, x, atol=1e-12)
    out = np.r_[x, factors]
    _linalg.push(out, factors, len(out))
    assert_allclose(out, np.r_[factors, x])


@given(seed=seeds, size=st.integers(1, 40), count=st.integers(1, 11))
def test_products_with_rows_that_end_early(seed, size, count):
    rng = np.random.default_rng(seed)
    ends, x, factors = (
        rng.integers(0, size + 1, count),
        rng.normal(size=size),
        rng.normal(size=count),
    )
    rows, dots = rng.normal(size=(count, size)) * (np.arange(size) < ends[:, None]), np.ones(count)
    _linalg.dot_staircase(dots, rows, ends, x, size)
    assert_allclose(dots, rows @ x, atol=1e-12)
    out = x.copy()
    _linalg.add_staircase(out, factors, rows, ends)
    assert_allclose(out, x + factors @ rows, atol=1e-12)


@given(seed=seeds, size=st.integers(1, 40), root=st.booleans())
def test_absorbing_a_row_adds_its_information(seed, size, root):
    rng = np.random.default_rng(seed)
    S, phi, gain = np.tril(positive_definite(rng, size)), rng.standard_normal(size), np.zeros(size)
    P = S.T @ S
    block = S if root else np.tril(P)
    assert _rls.absorb(block, root, phi, 0.7, gain) == pytest.approx(phi @ P @ phi)
    assert_allclose(gain, P @ phi, atol=1e-10)
    after = block.T @ block if root else block + np.tril(block, -1).T
    assert_allclose(after, np.linalg.inv(np.linalg.inv(P) + 0.7 * np.outer(phi, phi)), atol=1e-9)


def test_nested_fits_are_averaged_by_their_scores():
    rng, cuts, fit = np.random.default_rng(0), np.array([2, 4, 6]), _make_learner(6, 1, 3).fit
    phi = rng.standard_normal((50, 6))
    y = phi[:, :3] @ [1, -1, 0.3] + rng.standard_normal(50)
    for row in np.c_[phi, y]:
        _nested.add_row(fit, row.copy())
    _nested.average(fit, cuts)
    fits = [np.linalg.lstsq(phi[:, :k], y)[:2] for k in cuts]
    scores = 50 * np.log([squares[0] for _, squares in fits]) + 3 * cuts * 50 / (49 - cuts)
    weights = np.exp((scores.min() - scores) / 2)
    thetas = [np.pad(theta, (0, 6 - len(theta))) for theta, _ in fits]
    assert_allclose(fit.theta[0], np.average(thetas, axis=0, weights=weights), atol=1e-5)
    best = phi[:, : cuts[scores.argmin()]]
    assert _nested.spread(fit, np.ones(6)) == pytest.approx(np.linalg.inv(best.T @ best).sum())


@given(st.integers(0, 2**80))
def test_random_numbers_are_numpys(seed):
    generator = make_generator(seed)
    expected = np.random.default_rng(seed).uniform(-1, 1, 50)
    assert [uniform(generator) for _ in expected] == expected.tolist()
