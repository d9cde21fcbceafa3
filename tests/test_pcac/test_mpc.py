import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pcac
from pcac._core.planning.qp import RICCATI
from tests.oracles import (
    ARMAPlant,
    optimal_plan,
    random_model,
    random_problem,
    random_problem_with_extras,
    solve,
)

TOLERANCE = {"auto": 1e-7, "daqp": 1e-7, "cvxpy": 1e-7, "osqp": 2e-5}  # input ranges are 0.5 to 2
LAG = pcac.ARMAModel([-0.8], [0, 0.5])


def assert_optimal(problem, solvers=TOLERANCE):
    u, y = optimal_plan(**problem)
    for solver in solvers:
        plan = solve(problem, solver)
        assert plan.status == "optimal"
        assert_allclose(plan.u[0], u[0], rtol=0, atol=TOLERANCE[solver], err_msg=solver)
    assert_allclose(solve(problem).y, y, atol=1e-4)


@pytest.mark.parametrize("seed", range(60))
def test_solvers_match_an_independent_statement(seed):
    assert_optimal(random_problem(seed))


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.slow
def test_targets_hard_rows_and_previews_match_it_too(seed):
    assert_optimal(random_problem_with_extras(seed))


@pytest.mark.parametrize("seed", range(10))
def test_they_do_so_in_the_riccati_form(seed):
    problem = random_problem_with_extras(seed, radius=1.6)
    problem |= {"horizon": 30, "r": 0.02, "control_horizon": None}
    problem["y_past"], problem["u_past"][:-1] = problem["y_past"] / 100, 0.0
    assert_allclose(solve(problem).u[0], solve(problem, "daqp").u[0], atol=1e-6)


@pytest.mark.parametrize("solver", TOLERANCE)
def test_a_previewed_limit_wins_over_the_rate_limit(solver):
    limits = pcac.Limits(0, [[1], [1], [1], [0.1]], du_min=-0.1, du_max=0.1)
    plan = pcac.MPC(6, limits=limits, solver=solver).solve(LAG, [[0]], [[1]], 100)
    assert plan.status == "optimal"
    assert_allclose(plan.u[:, 0], [0.9, 0.8, 0.7, 0.1, 0.1, 0.1], atol=1e-4)


def test_a_plan_for_a_stepped_input_is_on_its_grid_with_the_same_mean():
    free = pcac.MPC(40, limits=pcac.Limits(0, 1)).solve(LAG, [[1]], [[0.4]], 1)
    plan = pcac.MPC(40, limits=pcac.Limits(0, 1.2, u_step=1)).solve(LAG, [[1]], [[0.4]], 1)
    assert set(plan.u.ravel()) == {0, 1}
    assert abs(plan.u.sum() - free.u.sum()) <= 0.5


@pytest.mark.parametrize("radius", [0.9, 1.5])
@settings(max_examples=300)
@given(seed=st.integers(0, 10**6))
@pytest.mark.slow
def test_active_set_matches_daqp(radius, seed):
    problem = random_problem(seed, radius)
    ours, theirs = solve(problem), solve(problem, "daqp")
    assert ours.status == theirs.status == "optimal"
    assert_allclose(ours.u, theirs.u, rtol=0, atol=1e-6)


@pytest.mark.parametrize("solver", ["auto", "osqp"])
@pytest.mark.parametrize("seed", range(10))
def test_a_reused_workspace_matches_a_cold_solve(solver, seed):
    problem = random_problem(seed)
    model, r, horizon = problem["model"], problem["r"], problem["horizon"]
    parts = (
        pcac.Cost(**problem["cost"]),
        pcac.Limits(**problem["limits"]),
        problem["control_horizon"],
    )
    warm, plant = pcac.MPC(horizon, *parts, solver), ARMAPlant(model)
    plant.y, plant.u = list(problem["y_past"]), list(problem["u_past"])
    warm.solve(pcac.ARMAModel(0 * model.F, 0 * model.G), plant.y, plant.u)  # all zeros at first
    for _ in range(15):
        plan = warm.solve(model, plant.y, plant.u, r)
        cold = pcac.MPC(horizon, *parts, "daqp").solve(model, plant.y, plant.u, r)
        assert_allclose(plan.u[0], cold.u[0], rtol=0, atol=TOLERANCE[solver])
        plant.step(plan.u[0])


def scalar_problem(model, y, horizon, r=0.0, **limits):
    past = {"y_past": [[y]], "u_past": [[0]], "cost": {}}
    return {
        "model": model,
        "r": r,
        "horizon": horizon,
        "limits": {"u_min": -1, "u_max": 1} | limits,
        **past,
    }


@pytest.mark.parametrize("y", [0.5, 1.3])
def test_unstable_scalar_model(y):
    assert_optimal(scalar_problem(pcac.ARMAModel([-1.5], [0, 1]), y, 60))


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.slow
def test_unstable_mimo_models(seed):
    problem = random_problem(seed, radius=1.05 + 0.05 * seed, size=0.01)
    problem |= {"horizon": 40, "r": 0.02, "control_horizon": 30 if seed % 3 == 0 else None}
    assert_optimal(problem, ["auto", "daqp"])


@pytest.mark.parametrize("solver", ["auto", "daqp"])
def test_a_model_that_no_input_can_hold_gets_full_effort(solver):
    plan = solve(scalar_problem(pcac.ARMAModel([-2], [0, 1]), 5, 60), solver)
    assert (plan.status, plan.u[0, 0]) == ("approximate", -1)


def test_a_long_horizon_takes_the_riccati_form():
    mpc = pcac.MPC(1500, limits=pcac.Limits(-1, 1))
    r = np.r_[np.full(300, 5.0), np.ones(1200)]
    plan = mpc.solve(LAG, [[0]], [[0]], r)
    assert mpc._workspace.planner.qp.form == RICCATI
    assert (plan.u == 1).sum() > 256
    assert_allclose(
        plan.u,
        pcac.MPC(1500, limits=mpc.limits, solver="cvxpy").solve(LAG, [[0]], [[0]], r).u,
        atol=1e-6,
    )


@pytest.mark.parametrize("solver", ["auto", "daqp"])
@pytest.mark.parametrize("units", [(1e-6, 1e6), (1e5, 1e-6)])
def test_units_do_not_matter(solver, units):
    a, b = units
    problem = scalar_problem(LAG, 0.3, 15, 2.0, du_max=0.4, y_max=1.5) | {"cost": {"slack": 50}}
    limits = {key: value * (b if key[0] == "y" else a) for key, value in problem["limits"].items()}
    scaled = scalar_problem(pcac.ARMAModel(LAG.F, LAG.G * b / a), 0.3 * b, 15, 2.0 * b, **limits)
    scaled["cost"] = {"Q": b**-2, "R": a**-2, "slack": 50 * b**-2}
    assert_allclose(solve(scaled, solver).u / a, solve(problem).u, atol=1e-8)


@pytest.mark.parametrize("solver", TOLERANCE)
def test_measured_disturbances(solver):
    rng = np.random.default_rng(0)
    model, (y, u, d) = random_model(rng, 2, 2, 2, d=2), rng.standard_normal((3, 10, 2))
    expected, _ = optimal_plan(model, y, u, 0, 8, {}, {"u_max": 0.3}, d=d)
    mpc = pcac.MPC(8, limits=pcac.Limits(u_max=0.3), solver=solver)
    assert_allclose(mpc.solve(model, y, u, d_past=d[:2], d_future=d[2:]).u, expected, atol=1e-5)


@pytest.mark.parametrize("solver", TOLERANCE)
def test_magnitude_wins_over_rate(solver):
    mpc = pcac.MPC(5, limits=pcac.Limits(2, 3, -0.1, 0.1), solver=solver)
    plan = mpc.solve(LAG, [[0]], [[0]], 100)
    assert (plan.status, plan.rate_conflict, plan.u[0, 0]) == ("optimal", True, 2)
    assert_allclose(plan.u[1], 2.1, atol=1e-5)
    assert not mpc.solve(LAG, [[0]], [[1.95]]).rate_conflict


@pytest.mark.parametrize("solver", TOLERANCE)
@pytest.mark.parametrize(
    ("option", "status"),
    [({"max_iterations": 1}, "iteration_limit"), ({"time_limit": 1e-9}, "time_limit")],
)
def test_stopping_early_is_reported_and_within_limits(solver, option, status):
    r = 5 * np.sin(np.arange(100) / 8)[:, None]
    plan = solve(scalar_problem(LAG, 0, 100, r, du_min=-0.1, du_max=0.1), solver, **option)
    assert plan.status == status
    assert np.abs(plan.u).max() <= 1
    assert np.abs(np.diff(plan.u, axis=0, prepend=0)).max() <= 0.1


@pytest.mark.parametrize("solver", TOLERANCE)
def test_overflow_falls_back_on_the_last_plan(solver):
    mpc, broken = (
        pcac.MPC(6, limits=pcac.Limits(-1, 1), solver=solver),
        pcac.ARMAModel([1e300], [0, 1]),
    )
    assert_array_equal(mpc.solve(broken, [[1e300]], [[0.25]]).u, 0.25)
    good = mpc.solve(LAG, [[0]], [[0]], 1)
    plan = mpc.solve(broken, [[1e300]], good.u[:1])
    assert plan.status == "failed"
    assert_array_equal(plan.u[:-1], good.u[1:])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pcac.Cost(Q=-1), "Q is -1.0, not positive semidefinite"),
        (lambda: pcac.Cost(Q=[[1, 2], [2, 1]]), "Q is .* not positive"),
        (lambda: pcac.Cost(R=0), r"R \+ R_u is .* not positive definite"),
        (lambda: pcac.Cost(R=np.inf), "R is inf"),
        (lambda: pcac.Limits(1, -1), "u_min is 1.0 and u_max -1.0, which cross"),
        (lambda: pcac.Limits(y_max=np.nan), "y_max is nan"),
        (lambda: pcac.Limits([0, 0], [1, 1, 1]), "u_max has shape"),
        (lambda: pcac.Limits(du_min=0.1), "never rest"),
        (lambda: pcac.Limits(A=[[1]]), "give both"),
        (lambda: pcac.Limits(0, 1, A_u=[[1, 1]], b_u=[-1]), "leaves no input"),
        (lambda: pcac.Limits(u_max=1, u_step=0.5), "finite u_min"),
        (lambda: pcac.Limits(0, 1, du_max=0.1, u_step=0.5), "rate limits allow no such move"),
        (lambda: pcac.Limits(0, 1, u_step=1, A_u=[[1, -1]], b_u=[1]), "rounding could break"),
        (lambda: pcac.Limits(du_max=[[1], [2]]), "du_max is"),
        (lambda: pcac.MPC(0), "horizon is 0"),
        (lambda: pcac.MPC(10**7), "GiB"),
        (lambda: pcac.MPC(5, control_horizon=6), "control_horizon is 6"),
        (lambda: pcac.MPC(5, solver="gurobi"), "choose one of auto"),
        (lambda: pcac.MPC(50_000, solver="daqp").solve(LAG, [0], [0]), "GiB.*solver='auto'"),
        (lambda: pcac.MPC(5, pcac.Cost(Q=[1, 1])).solve(LAG, [0], [0]), "Q has shape"),
        (lambda: pcac.MPC(5).solve(LAG, [], [0]), "y_past has 0 rows"),
        (lambda: pcac.MPC(5).solve(LAG, [0], [0], [1, 2]), r"r has shape \(2,\)"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_slack_weight_that_dwarfs_the_move_weight_still_gives_a_plan():
    statuses = set()
    for seed in range(150):
        problem = random_problem(seed)
        problem |= {"horizon": problem["horizon"] + 15, "r": 1.0}
        problem["cost"] |= {"R": 1e-6 * problem["cost"]["R"], "slack": 1e6}
        statuses.add(solve(problem).status)
    assert statuses <= {"optimal", "approximate"}
