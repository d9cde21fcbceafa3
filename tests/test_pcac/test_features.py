"""A regressor of one's own, known coefficients, and what else the published studies need."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose

import experiments
import pcac
from experiments.paper import taylor_quadrotor, taylor_scalar
from pcac.codegen import generate_c

BACKENDS = ("matrix", "column", "vec", "sqrt")
SCHEMES = [
    None,
    0.9,
    pcac.ExponentialResetting(0.9),
    pcac.DirectionalForgetting(0.9),
    pcac.RandomWalk(1e-3),
    pcac.RMSRatio(1, 2, 8, wait=False),
    pcac.FTest(1, 2, 8),
    lambda P, phi, error: 1.05 * P,
]


def own(y, u):
    return np.array([y[-1, 0], y[0, 1], np.sin(u[-1, 0]), y[-1, 1] * u[0, 0]])


def samples(count=60):
    random = np.random.default_rng(0)
    return random.normal(size=(count, 1)), random.normal(size=(count, 2))


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("backend", BACKENDS)
def test_it_is_the_same_recursion_on_other_rows_and_a_known_coefficient_stays(backend, scheme):
    (u, y), theta0 = samples(), np.arange(8.0).reshape(4, 2)
    options = {"features": own, "history": "unknown", "forgetting": scheme, "theta0": theta0}
    free, known = (pcac.Identifier(1, 2, 2, backend, p0, **options) for p0 in (5, [5, 5, 0, 5]))
    kind = type(free.estimator)
    whole, rest = kind(4, 2, 0.2, theta0, scheme), kind(3, 2, 0.2, theta0[[0, 1, 3]], scheme)
    for k in range(len(u)):
        free.update(u[k], y[k]), known.update(u[k], y[k])
        if k >= 2:
            whole.update(phi := own(y[k - 2 : k], u[k - 2 : k]), y[k])
            rest.update(phi[[0, 1, 3]], y[k] - phi[2] * theta0[2])
    assert_allclose(free.estimator.theta, whole.theta, rtol=1e-7)
    assert (known.estimator.theta[2] == theta0[2]).all()
    if not isinstance(scheme, pcac.ExponentialResetting):  # whose turns go by the size
        assert_allclose(known.estimator.theta[[0, 1, 3]], rest.theta, rtol=1e-6)


def test_the_model_is_the_derivative_at_the_newest_samples_in_the_user_s_units():
    (u, y), options = samples(), {"y_scale": [2, 5], "u_scale": 3, "y_center": [1, -1]}
    identifier = pcac.Identifier(1, 2, 2, p0=1e9, offset=True, features=own, **options)
    for row in zip(u, y, strict=True):
        identifier.update(*row)
    rows = identifier.regressor.rows(u, y)
    theta, model = np.linalg.lstsq(rows, y[2:])[0], identifier.model
    assert_allclose(model.G[1:, :, 0], [theta[2] * np.cos(u[-1]), theta[3] * y[-1, 1]], 1e-4)
    assert_allclose(-model.F[0, :, 1], theta[3] * u[-2], 1e-4)
    expected = np.r_[own(y[-2:], u[-2:]), 1] @ theta
    assert_allclose(model.simulate([[0]], y[-2:], u[-2:])[0], expected, 1e-5)


def loop(features, steps=150, controller=None):
    mpc = pcac.MPC(8, pcac.Cost(R=0.1), pcac.Limits(-2, 2))
    controller = controller or pcac.PCAC(pcac.Identifier(1, 1, 1, features=features), mpc)
    y, seen = 0.0, []
    for _ in range(steps):
        u = controller.u[0]
        controller.step(y, 1.0)
        seen.append(controller.info)
        y = 0.7 * y - 0.1 * y * y + 0.4 * u + 0.05 * u * u
    return controller, y, seen


def test_polynomials_hold_a_curved_plant_and_survive_a_copy_and_a_reset():
    controller, y, _ = loop(pcac.Polynomial(2))
    slow = loop(lambda y, u: pcac.Polynomial(2)(y, u))[0]
    assert y == pytest.approx(1, abs=1e-3)
    assert_allclose(controller.identifier.estimator.theta, slow.identifier.estimator.theta, 1e-5)
    other = copy.deepcopy(controller)
    other.reset()
    assert controller.model.G.any() and loop(None, controller=other)[1] == y


@pytest.mark.parametrize("fault", [lambda: 1 / 0, lambda: [1.0], lambda: 1.0, lambda: [np.nan] * 5])
def test_a_function_that_fails_is_reported_and_spoils_nothing(fault):
    failing = []
    controller = loop(lambda y, u: fault() if failing else pcac.Polynomial(2)(y, u))[0]
    failing.append(True)
    with pytest.warns(UserWarning, match="features failed") as heard:
        controller.step(1.0, 1.0)
        before = controller.identifier.estimator.theta
        inputs = [controller.step(1.0, 1.0) for _ in range(5)]
    assert len(heard) == 1 and controller.info.warnings == ("features_failed",)
    assert (controller.identifier.estimator.theta == before).all() and np.ptp(inputs) < 1e-3
    failing.clear()
    controller.step(1.0, 1.0), controller.step(1.0, 1.0)
    assert controller.info.sample == "learned" and not controller.info.warnings


def test_what_cannot_be_done_is_refused():
    controller = loop(pcac.Polynomial(2), 3)[0]
    with pytest.raises(TypeError, match="cannot save features"):
        controller.save("state.pcac")
    with pytest.raises(ValueError, match="features are Python"):
        generate_c(controller, "c")
    for features, words in ((lambda y, u: y, "shape"), (lambda y: y, "raised"), (3, "function")):
        with pytest.raises(ValueError, match=words):
            pcac.Identifier(1, 1, 1, features=features)


def test_a_scenario_names_features_and_its_first_inputs(folder):
    (folder / "own.py").write_text("def linear(y, u):\n    return [*y[::-1, 0], *u[::-1, 0]]\n")
    opening = {"excitation": {"inputs": [0.5, -1, 99, 0.2, -0.4, 0.3]}}
    plain = experiments.run("second-order", opening | {"controller.safeguards": False})
    assert plain.u[:6, 0].tolist() == [0.5, -1, 10, 0.2, -0.4, 0.3]
    for k, features in enumerate(("own.py:linear", pcac.Polynomial(1))):
        changes = opening | {"identifier.features": features, "trace": True}
        assert_allclose(experiments.run("second-order", changes, out=f"{k}").u, plain.u, atol=1e-4)
        assert_allclose(experiments.run(f"{k}/scenario.toml").u, plain.u, atol=1e-4)


def test_scripted_inputs_go_on_after_a_checkpoint():
    controller = pcac.PCAC(pcac.Identifier(1, 1, 1), pcac.MPC(3), pcac.Probe(inputs=[1, 2, 3, 4]))
    controller.step(0.0), controller.save("state.pcac")
    loaded = pcac.PCAC.load("state.pcac")
    assert [loaded.step(0.0)[0] for _ in range(2)] == [3, 4]


def test_without_safeguards_an_offset_brings_no_integral_action():
    identifier = pcac.Identifier(1, 1, 1, theta0=pcac.ARMAModel([-0.9], [0, 0.1]), offset=True)
    controller, x, rows = pcac.PCAC(identifier, pcac.MPC(6), safeguards=False), 0.0, []
    for k in range(40):
        rows.append((x, controller.u[0]))
        answer, x = controller.step(x, np.sin(k / 5)), 0.8 * x + 0.4 * np.tanh(rows[-1][1])
    plan = pcac.MPC(6).solve(controller.model, *np.transpose(rows), np.sin(k / 5))
    assert answer == pytest.approx(plan.u[0])


@pytest.mark.parametrize(("study", "within"), [(taylor_scalar, 1e-4), (taylor_quadrotor, 2e-3)])
def test_the_published_figures_come_out(study, within):
    for found in study.measure(quick=True).numbers.values():
        assert found["pcac"] == pytest.approx(found["published"], rel=within)
