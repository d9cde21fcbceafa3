import copy
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pcac
from tests.oracles import ARMAPlant, close_loop, optimal_plan, random_model

LAG = pcac.ARMAModel([-1.3, 0.42], [0, 0.2, 0.1])
BOX = pcac.Limits(-2, 2)


def siso(limits=BOX, solver="auto", **options):
    return pcac.PCAC(
        pcac.Identifier(1, 1, 2, **options), pcac.MPC(15, limits=limits, solver=solver)
    )


@pytest.mark.parametrize("solver", ["auto", "daqp", "osqp", "cvxpy"])
def test_learns_and_tracks(solver):
    controller = siso(solver=solver)
    _, y = close_loop(controller, ARMAPlant(LAG), 80, 1.0)
    assert y[-1] == pytest.approx(1, abs=1e-3)
    assert (controller.info.status, controller.info.step) == ("optimal", 80)


@pytest.mark.parametrize("feedthrough", [True, False])
@pytest.mark.parametrize("scaling", [{}, {"y_scale": [3, 0.2], "u_scale": 5, "offset": True}])
def test_a_step_is_an_update_and_then_the_optimal_plan(feedthrough, scaling):
    model, limits = random_model(np.random.default_rng(0), 2, 2, 2), {"u_min": -0.5, "u_max": 0.3}
    identifier = pcac.Identifier(2, 2, 3, feedthrough=feedthrough, **scaling)
    mpc = pcac.MPC(6, limits=pcac.Limits(**limits))
    controller = pcac.PCAC(identifier, mpc, pcac.Probe(25), integral_gain=0)
    u, y = close_loop(controller, ARMAPlant(model), 28, [0.2, -0.1])
    expected, _ = optimal_plan(controller.model, y, u, [0.2, -0.1], 6, {}, limits)
    assert_allclose(controller.u, expected[0], atol=1e-7)


def test_offset_free_at_an_operating_point():
    plant, limits = ARMAPlant(LAG), pcac.Limits(0, 100)
    identifier = pcac.Identifier(1, 1, 2, offset=True, u_center=50, u_scale=10, y_scale=1e-3)
    controller = pcac.PCAC(identifier, pcac.MPC(15, pcac.Cost(Q=1e6, R=1e-2), limits))
    for k in range(700):
        y = 300 + 1e-3 * plant.step((controller.u - 50) / 10 + (k > 400))
        controller.step(y, 300.002)
    assert y == pytest.approx(300.002, abs=1e-8)


def test_feedforward_and_its_forecast_each_help():
    model, errors = pcac.ARMAModel(LAG.F, LAG.G, H=[0, 0, 0.5]), []
    d = np.random.default_rng(0).choice([-1.0, 1.0], 45).repeat(10)[:, None]
    for knows in range(3):
        identifier = pcac.Identifier(1, 1, 2, n_disturbances=min(knows, 1))
        controller, plant = pcac.PCAC(identifier, pcac.MPC(15, pcac.Cost(R=0.01))), ARMAPlant(model)
        for k in range(400):
            options = {"d": d[k], "d_future": d[k + 1 : k + 16]}
            controller.step(plant.step(controller.u, d[k]), **dict(list(options.items())[:knows]))
        errors.append(np.std(plant.y[200:]))
    assert errors[0] > 3 * errors[1] > 3 * errors[2]


def test_manual_mode_learns_and_hands_over_without_a_bump():
    controller, plant = siso(pcac.Limits(-2, 2, -0.05, 0.05), p0=1e9), ARMAPlant(LAG)
    for manual in np.random.default_rng(0).uniform(-1, 1, (60, 1)):
        u = controller.step(plant.step(manual), 1.0, applied=manual)
        assert abs(u - manual) <= 0.05
    assert_allclose(controller.model.G, LAG.G, atol=1e-6)


def test_limits_and_weights_change_between_steps():
    controller, plant = siso(), ARMAPlant(LAG)
    close_loop(controller, plant, 80, 1.0)
    controller.mpc.limits = pcac.Limits(-1, 0.1, -0.01, 0.01)
    assert controller.step(plant.step(controller.u), 1.0) == 0.1
    assert controller.info.rate_conflict
    controller.mpc.limits, controller.mpc.cost = BOX, pcac.Cost(R_u=2.5**2)  # the gain is 2.5
    assert close_loop(controller, plant, 80, 1.0)[1][-1] == pytest.approx(0.5, abs=0.02)
    with pytest.raises(ValueError, match="u_max has shape"):
        controller.mpc.limits = pcac.Limits(u_max=[1, 2])
    assert controller.mpc.limits is BOX


def test_freeze_resume_and_reset():
    controller, plant = siso(), ARMAPlant(LAG)
    first, _ = close_loop(controller, plant, 50, 1.0)
    controller.freeze()
    before, plant.gain = controller.model.G, 2.0
    close_loop(controller, plant, 10, 1.0)
    assert_array_equal(controller.model.G, before)
    assert controller.info.sample == "held"
    controller.resume()
    close_loop(controller, plant, 10, -1.0)
    assert np.abs(controller.model.G - before).max() > 0.01
    controller.reset()
    assert_array_equal(close_loop(controller, ARMAPlant(LAG), 50, 1.0)[0], first)


def test_a_known_model_is_not_probed():
    controller = pcac.PCAC(pcac.Identifier.from_model(LAG), pcac.MPC(15))
    assert_array_equal(close_loop(controller, ARMAPlant(LAG), 20)[0], 0)


def test_probe_is_seeded_and_inside_one_sided_limits():
    def inputs(seed):
        probe = pcac.Probe(40, 0.5, seed, open_loop=True)
        controller = pcac.PCAC(
            pcac.Identifier(1, 1, 2), pcac.MPC(5, limits=pcac.Limits(3)), probe, u0=3
        )
        return close_loop(controller, ARMAPlant(LAG), 41)[0]

    assert_array_equal(inputs(1), inputs(1))
    assert len(np.unique([inputs(1), inputs(2)])) == 81
    assert 3 == inputs(1).min() < inputs(1).max() <= 4


@pytest.mark.parametrize("solver", ["auto", "daqp"])
def test_a_tiny_rate_limit(solver):
    controller, plant = siso(pcac.Limits(-1, 1, -2e-6, 2e-6), solver, theta0=LAG), ARMAPlant(LAG)
    for _ in range(200):
        before = controller.u
        assert 1.999e-6 < controller.step(plant.step(before), 1.0) - before <= 2e-6
        assert controller.info.status == "optimal"


@pytest.mark.parametrize("backend", ["matrix", "column", "vec", "sqrt"])
@pytest.mark.parametrize("forgetting", [None, 0.95, "f-test"])
def test_identical_and_dead_sensors(backend, forgetting):
    identifier, plant = pcac.Identifier(1, 3, 2, backend, forgetting=forgetting), ARMAPlant(LAG)
    controller = pcac.PCAC(identifier, pcac.MPC(15, limits=BOX))
    for _ in range(1500):
        controller.step(plant.step(controller.u) * [1, 1, 0], [1, 1, 0])
        assert not controller.info.fallback
    assert plant.y[-1] == pytest.approx(1, abs=1e-3)


def test_a_broken_estimator_is_reported():
    class Broken:
        theta = np.zeros((5, 1))

        def update(self, phi, y):
            self.theta = np.full((5, 1), np.nan)

    controller = siso(backend=Broken())
    assert abs(controller.step([1.0])) <= 2
    assert (controller.info.status, controller.info.fallback) == ("failed", True)


WILD = st.floats(-1e300, 1e300) | st.floats(-3, 3) | st.sampled_from([np.nan, np.inf, -np.inf])


@pytest.mark.parametrize(
    "kind", ["matrix", "column", "vec", "sqrt", "daqp", "osqp", "cvxpy", "untuned"]
)
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(samples=st.lists(st.tuples(WILD, WILD), min_size=4, max_size=40), extras=st.booleans())
def test_any_measurements_give_inputs_within_limits(kind, samples, extras, capfd):
    limits = {"u_min": [0.5, -1], "u_max": [2, 1], "du_min": -0.3, "du_max": 0.3}
    limits |= {"y_max": 1} if extras else {}
    if kind == "untuned":
        controller = pcac.PCAC.auto(2, u0=[1.25, 0], **limits)
    else:
        solver, backend = (kind, "matrix") if kind in ("daqp", "osqp", "cvxpy") else ("auto", kind)
        identifier = pcac.Identifier(
            2, 2, 2, backend, forgetting=0.9 if extras else None, offset=extras
        )
        mpc = pcac.MPC(6, limits=pcac.Limits(**limits), solver=solver, max_iterations=500)
        controller = pcac.PCAC(identifier, mpc, u0=[0.5, 0])
    for y in samples[: 4 if kind == "cvxpy" else None]:
        before, u = controller.u, controller.step(y)
        assert ((u >= limits["u_min"]) & (u <= limits["u_max"])).all()
        assert np.abs(u - before).max() <= 0.3
    assert np.isfinite(controller.model.G).all()
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("kind", ["auto", "daqp", "osqp", "untuned"])
@given(
    samples=st.lists(st.tuples(WILD, WILD, st.booleans()), min_size=4, max_size=40),
    seed=st.integers(0, 999),
)
def test_any_measurements_keep_the_grid_the_rows_and_the_preview(kind, samples, seed):
    rng = np.random.default_rng(seed)
    rows, ceiling = np.c_[rng.standard_normal((2, 2)), [0, 0]], rng.uniform(0.3, 1, (4, 3))
    limits = {"u_min": [-1, -1, -0.25], "u_max": ceiling, "du_min": -0.3, "du_max": 0.3}
    limits |= {"u_step": [0, 0, 0.25], "A_u": rows, "b_u": rng.uniform(0, 0.2, 2)}
    if kind == "untuned":
        controller = pcac.PCAC.auto(2, **limits)
    else:
        mpc = pcac.MPC(6, limits=pcac.Limits(**limits), solver=kind, max_iterations=500)
        controller = pcac.PCAC(pcac.Identifier(3, 2, 2), mpc, pcac.Probe(amplitude=1))
    for *y, manual in samples:
        before = rng.uniform(-2, 2, 3) if manual else controller.u
        u = controller.step(y, applied=before)
        assert ((u >= limits["u_min"]) & (u <= ceiling[0])).all() and u[2] % 0.25 == 0
        assert (rows @ u <= limits["b_u"] + 1e-12).all()
        assert manual or np.abs(u - before).max() <= 0.3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": [1, 2]}, r"y has shape \(2,\)"),
        ({"y": "warm"}, "y is 'warm'"),
        ({"y": 1, "r": np.array([np.nan])}, r"r is \[nan\]"),
        ({"y": 1, "r": np.ones((3, 1))}, r"preview of shape \(15, 1\)"),
        ({"y": 1, "applied": np.inf}, "applied is inf"),
        ({"y": 1, "d": 1}, "n_disturbances is 0"),
    ],
)
def test_a_refused_step_changes_nothing(arguments, message):
    controller, plant = siso(forgetting=0.9), ARMAPlant(LAG)
    close_loop(controller, plant, 10)
    twins = copy.deepcopy((controller, plant))
    with pytest.raises(ValueError, match=message):
        controller.step(**arguments)
    assert_allclose(close_loop(controller, plant, 30)[0], close_loop(*twins, 30)[0], atol=1e-12)


def test_arrays_are_not_shared_with_the_caller():
    controller, y = siso(), np.array([np.nan])
    handed = [controller.step([1.0], 1), controller.u, controller.info.prediction_error]
    copies = copy.deepcopy(handed)
    controller.step(y, 1)
    controller.step([2.0], 1)
    assert_array_equal(handed, copies)
    assert np.isnan(y[0])


def test_imports_are_light_and_steps_compile_nothing():
    script = """
import sys, numba.core.event, pcac
limits = pcac.Limits(-1, 1, y_max=2)
all = [pcac.PCAC(pcac.Identifier(1, 1, 1, b, forgetting=0.9), pcac.MPC(60, limits=limits))
       for b in ("vec", "sqrt")] + [pcac.PCAC.auto(1, -1, 1)]
with numba.core.event.install_recorder("numba:compiler_lock") as compiler:
    for controller in all:
        for k in range(60):
            controller.step([2.0**k])
heavy = {"cvxpy", "osqp", "matplotlib", "plants", "experiments"} & set(sys.modules)
print(len(compiler.buffer), heavy)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "0 set()\n"


@given(samples=st.lists(WILD, min_size=10, max_size=40))
def test_without_limits_the_input_is_still_finite(samples):
    controller = siso(pcac.Limits())
    controller.mpc.cost = pcac.Cost(R=1e-12)
    assert np.isfinite([controller.step(y, 1e80) for y in samples]).all()


@pytest.mark.parametrize("rows", [1, 3, 8, 200])
def test_a_forecast_may_have_any_length_and_its_last_row_holds(rows):
    model, forecast = pcac.ARMAModel([-0.9], [0, 0.1], H=[0, 0.2]), np.arange(1.0, rows + 1)
    full, found = np.minimum(np.arange(1.0, 9), rows), []
    for ahead in (forecast, full):
        controller = pcac.PCAC(pcac.Identifier.from_model(model), pcac.MPC(8))
        plan = pcac.MPC(8).solve(model, [0], [0], d_past=[0], d_future=ahead)
        found.append([controller.step(0.0, d=[0], d_future=ahead)[0], plan.u[0, 0]])
    assert found[0] == found[1] == pytest.approx([plan.u[0, 0]] * 2) and plan.u[0, 0] < 0
    untuned = pcac.PCAC.auto(1, -1, 1, n_disturbances=1)
    assert abs(untuned.step(0.0, d=[0], d_future=forecast)) <= 1
