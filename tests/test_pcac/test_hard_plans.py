"""The interior-point method, the work limit, and the hardest QPs that the truss poses."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pcac
import plants
from pcac._core.planning.feasible import clip_plan, price
from pcac._core.planning.interior_point import follow_central_path
from pcac._core.planning.qp import OPTIMAL, RICCATI, SCHUR, expand
from tests.oracles import optimal_plan, random_problem, random_problem_with_extras, solve

COST = {"Q": 1e4, "R": 1e-3, "R_u": 1e-3, "slack": 1e8}
LIMITS = {"u_min": -40, "u_max": 40, "du_min": -8, "du_max": 8, "y_min": -0.025, "y_max": 0.025}


def by_interior_point(problem):
    """Return its inputs; None if no limit is in the way, and NaN if it gives up."""
    limits, cost = pcac.Limits(**problem["limits"]), pcac.Cost(**problem["cost"])
    mpc = pcac.MPC(problem["horizon"], cost, limits, problem["control_horizon"])
    if not mpc.solve(
        problem["model"], problem["y_past"], problem["u_past"], problem["r"]
    ).iterations:
        return None
    planner, model = mpc._workspace.planner, mpc._workspace.model
    qp, search = planner.qp, planner.solver.search
    qp.w[:] = 0.0
    expand(qp, model)
    if qp.form != RICCATI:
        clip_plan(qp.bounds, qp.u, model.v_past, planner.trial)
        price(qp, model, planner.trial)
    parts = planner.solver.interior, search.span, search.active, planner.budget
    return qp.u if follow_central_path(qp, model, *parts) == OPTIMAL else np.nan * qp.u


@pytest.mark.parametrize("draw", [random_problem, random_problem_with_extras])
@pytest.mark.parametrize("radius", [0.9, 1.5])
@pytest.mark.slow
def test_the_interior_point_method_matches_daqp_and_seldom_gives_up(draw, radius):
    errors = []
    for seed in (*range(200), 582, 4373):
        if (u := by_interior_point(problem := draw(seed, radius))) is not None:
            errors.append(np.abs(u - solve(problem, "daqp").u.ravel()[: len(u)]).max())
    assert len(errors) > 100 and np.isnan(errors).mean() < 0.03 and np.nanmax(errors) < 1e-6


def truss_loop(steps, **options):
    """Yield the controller after each step, with its past outputs and inputs."""
    mpc = pcac.MPC(50, pcac.Cost(**COST), pcac.Limits(**LIMITS), **options)
    controller, plant = (
        pcac.PCAC(pcac.Identifier(2, 4, 20), mpc, pcac.Probe(25, 20)),
        plants.Truss(seed=7),
    )
    y, u = [np.zeros(4)] * 20, [np.zeros(2)] * 20
    for _ in range(steps):
        u.append(controller.u)
        y.append(plant.step(u[-1]))
        controller.step(y[-1])
        yield controller, np.array(y[-20:]), np.array(u[-20:])


@pytest.mark.slow
def test_the_hardest_plans_take_bounded_work_and_match_an_independent_statement():
    steps = [
        (c.core.planner.budget.work, c.info.status, c.u, c.model, y, u)
        for c, y, u in truss_loop(150)
    ][25:]
    assert {step[1] for step in steps} == {"optimal"}
    for work, _, found, *history in sorted(steps, key=lambda step: -step[0])[:3]:
        assert 3e6 < work < 1e7
        assert_allclose(found, optimal_plan(*history, 0, 50, COST, LIMITS)[0][0], atol=1e-4)


def test_a_whole_plan_takes_little_more_work_than_its_first_input():
    mpc, work = pcac.MPC(50, pcac.Cost(**COST), pcac.Limits(**LIMITS)), []
    for controller, y, u in truss_loop(120):
        if controller.info.step > 27:
            assert_allclose(mpc.solve(controller.model, y, u, 0).u[0], controller.u, atol=1e-3)
            work.append(mpc._workspace.planner.budget.work)
    assert np.quantile(work, 0.9) < 1.2e7


def simulated_cost(model, y, u, plan):
    predicted = model.simulate(plan, y_past=y, u_past=u)
    beyond, moves = np.maximum(np.abs(predicted) - 0.025, 0), np.diff(plan, axis=0, prepend=u[-1:])
    terms = {"Q": predicted, "R": moves, "R_u": plan, "slack": beyond}
    return sum(COST[name] * (terms[name] ** 2).sum() for name in COST)


@pytest.mark.parametrize(
    "option", [{"work_limit": 1e6}, {"work_limit": 3e6}, {"max_iterations": 3}]
)
def test_a_plan_cut_short_is_feasible_and_no_worse_than_the_last(option):
    last, compared = None, 0
    for controller, y, u in truss_loop(150, **option):
        plan, info = controller.core.planner.inputs.copy(), controller.info
        assert np.abs(plan).max() <= 40 and np.abs(np.diff(plan, axis=0, prepend=u[-1:])).max() <= 8
        assert controller.core.planner.budget.work < option.get("work_limit", np.inf) + 1.5e6
        if info.status == "iteration_limit" and info.step > 27:
            costs = [simulated_cost(controller.model, y, u, p) for p in (plan, last)]
            assert info.fallback and costs[0] <= costs[1] * (1 + 1e-9)
            compared += 1
        last = np.vstack([plan[1:], plan[-1:]])
    assert compared > 20


def test_a_work_limit_repeats_exactly_and_is_saved(tmp_path):
    runs = [list(truss_loop(80, work_limit=3e6))[-1] for _ in range(2)]
    assert_array_equal(runs[0][2], runs[1][2])
    controller, y, _ = runs[0]
    controller.save(tmp_path / "state")
    twin = pcac.PCAC.load(tmp_path / "state")
    for row in y:
        assert_array_equal(twin.step(row), controller.step(row))


def test_only_the_built_in_solver_counts_work():
    with pytest.raises(ValueError, match="counts no work"):
        pcac.MPC(5, solver="daqp", work_limit=1e6)


@pytest.mark.parametrize("pole", [1.22, 1.27])
def test_a_refined_schur_form_matches_the_riccati_form(pole):
    model, r = pcac.ARMAModel(np.poly([pole, 0.5])[1:], [0, 1, 0.3]), np.sin(np.arange(50))[:, None]
    parts = 50, pcac.Cost(R=0.5, R_u=0.1), pcac.Limits(-0.5, 0.5)
    ours, past = pcac.MPC(*parts), ([[0.1], [0.2]], [[0.1], [-0.2]], r)
    plan = ours.solve(model, *past)
    assert ours._workspace.planner.qp.form == SCHUR
    assert_allclose(plan.u, pcac.MPC(*parts, solver="daqp").solve(model, *past).u, atol=1e-8)


@pytest.mark.parametrize("room", [4, 12, 1000])
def test_a_solver_with_little_memory_is_exact_or_says_that_it_is_not(room):
    statuses = set()
    for problem in map(random_problem, range(60)):
        exact, plan = solve(problem, "daqp"), solve(problem, max_binding=room)
        statuses.add(plan.status)
        low, high = (problem["limits"].get(f"u_{side}") for side in ("min", "max"))
        assert_array_equal(plan.u, plan.u if low is None else np.clip(plan.u, low, high))
        if plan.status == "optimal":
            assert_allclose(plan.u, exact.u, atol=1e-6)
    assert statuses == ({"optimal"} if room == 1000 else {"optimal", "approximate"})


@pytest.mark.parametrize("delay", [0, 15])
def test_a_few_binding_limits_are_enough_to_ride_one(delay):
    model = pcac.ARMAModel(np.r_[-0.9, np.zeros(delay)], np.r_[np.zeros(delay + 1), 0.1])
    parts, ridden = (40, pcac.Cost(R=0.1, slack=1e3), pcac.Limits(-3, 3, y_max=1), 6), []
    for mpc in (pcac.MPC(*parts), pcac.MPC(*parts, max_binding=12)):
        y, u = [[2.0]] * 16, [[2.0]] * 16  # it starts beyond the limit
        for _ in range(80):
            plan = mpc.solve(model, y, u, 2.0)
            y, u = [*y, plan.y[0]], [*u, plan.u[0]]
        ridden.append(y)
    assert plan.status == "approximate"
    assert_allclose(ridden[1], ridden[0], atol=0.01)


def test_only_the_built_in_solver_can_do_with_less_memory():
    with pytest.raises(ValueError, match="has its own memory"):
        pcac.MPC(5, solver="daqp", max_binding=10)


@pytest.mark.parametrize(("m", "p", "most"), [(2, 3, 1e9), (8, 12, 4e9)])
def test_a_model_that_no_input_can_hold_takes_bounded_work(m, p, most):
    for seed, pole in enumerate((1.5, 1.7, 2.4)):
        random = np.random.default_rng(seed)
        G = np.stack([np.zeros((p, m)), 0.1 * random.normal(size=(p, m))])
        model = pcac.ARMAModel(-np.diag(np.linspace(0.6, pole, p))[None], G)
        mpc = pcac.MPC(50, pcac.Cost(R=0.1), pcac.Limits(-1, 1, y_min=-0.5, y_max=0.5))
        plan = mpc.solve(model, np.full((1, p), 3.0), np.zeros((1, m)))
        assert plan.status == "approximate" and mpc._workspace.planner.budget.work < most
        assert_array_equal(plan.u[0], -np.sign(G[1, -1]))  # all against the fastest runaway
