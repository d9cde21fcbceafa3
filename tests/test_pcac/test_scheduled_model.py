"""Models whose coefficients vary with the operating point, and fitting them by hand."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BSpline

import pcac
from tests.oracles import close_loop

SCHEDULE = pcac.Schedule(y=[(-1, 2), (np.nan, np.nan)], u=(-2, 1), d=(0, 3), nodes=5)


def weights(z, low, high, nodes):
    knots = low + (high - low) * np.arange(-2, nodes + 1) / (nodes - 2)
    return BSpline.design_matrix(np.clip(z, low, high), knots, 2, extrapolate=True).toarray()


def random_scheduled(seed, feedthrough=True):
    layout = pcac.Regressor(1, 2, 2, feedthrough, True, 1, SCHEDULE)
    rng = np.random.default_rng(seed)
    theta = 0.04 * rng.standard_normal((layout.size, 2))
    theta[4 : layout.linear.size] *= 10
    return pcac.ScheduledModel(layout, theta), rng


def signals(rng, count):
    return rng.uniform(-2.5, 1.5, (count, 1)), rng.uniform(0, 3, (count, 1))


def test_the_regressor_is_the_linear_one_times_b_splines():
    model, rng = random_scheduled(0, feedthrough=False)
    (u, d), y = signals(rng, 30), rng.uniform(-2, 3, (30, 2))
    linear = model.regressor.linear.rows(u, y, d)
    on_y, on_d = weights(y[1:-1, 0], -1, 2, 5), weights(d[1:-1, 0], 0, 3, 5)
    copies = [(w[:, :, None] * linear[:, None]).reshape(28, -1) for w in (on_y, on_d)]
    shapes = [weights(u[2 - lag : 30 - lag, 0], -2, 1, 5) for lag in (1, 2)]
    assert_allclose(
        model.regressor.rows(u, y, d), np.hstack([linear, *copies, *shapes]), atol=1e-12
    )


@given(st.integers(0, 10**6), st.booleans())
def test_a_simulation_satisfies_the_regression(seed, feedthrough):
    model, rng = random_scheduled(seed, feedthrough)
    (u, d), past = signals(rng, 40), rng.standard_normal((2, 2))
    y = np.vstack([past, model.simulate(u[2:], past, u[:2], d=d[2:], d_past=d[:2])])
    assert_allclose(model.regressor.rows(u, y, d) @ model.theta, y[2:], atol=1e-10)


@given(st.integers(0, 10**6), st.booleans())
def test_the_local_model_is_right_to_first_order(seed, feedthrough):
    model, rng = random_scheduled(seed, feedthrough)
    point = rng.uniform(-0.9, 1.9, 2), rng.uniform(-1.9, 0.9, 1), rng.uniform(0.1, 2.9, 1)
    y, u, d = (level + 1e-4 * rng.standard_normal((3, len(level))) for level in point)
    steps = [
        one.simulate(u[2:], y[:2], u[:2], d=d[2:], d_past=d[:2])
        for one in (model, model.at(*point))
    ]
    assert_allclose(*steps, atol=2e-6)


@pytest.mark.parametrize("backend", ["matrix", "column", "vec", "sqrt"])
def test_each_recursion_equals_regularised_least_squares(backend):
    model, rng = random_scheduled(1)
    u, d = signals(rng, 150)
    y = model.simulate(u, d=d) + 0.01 * rng.standard_normal((150, 2))
    centers = dict.fromkeys(("u_center", "y_center", "d_center"), 0)
    options = {"n_disturbances": 1, "schedule": SCHEDULE, "history": "unknown", **centers}
    identifier = pcac.Identifier(1, 2, 2, backend, 10.0, **options)
    for row in zip(u, y, d, strict=True):
        identifier.update(*row)
    layout = identifier.regressor
    prior = np.where(np.arange(layout.size) < layout.linear.size, 10.0, 1.0)
    rows = np.vstack([layout.rows(u, y, d), np.diag(prior**-0.5)])
    expected = np.linalg.lstsq(rows, np.vstack([y[2:], np.zeros((layout.size, 2))]))[0]
    assert_allclose(identifier.scheduled_model.theta, expected, atol=1e-8)


def test_an_initial_model_survives_scales_and_centres():
    model, _ = random_scheduled(2)
    identifier = pcac.Identifier.from_model(model, u_scale=3, y_scale=[0.5, 7], d_scale=2)
    identifier.freeze()
    identifier.update([0.3], [1.0, -4.0], [2.0])
    assert_allclose(identifier.scheduled_model.theta, model.theta, atol=1e-12)
    assert_allclose(identifier.model.G, model.at([1, -4], 0.3, 2).G, atol=1e-12)
    with pytest.raises(ValueError, match="another order or schedule"):
        pcac.Identifier.from_model(model, schedule=pcac.Schedule(y=(0, 1)))


class Valve:
    """Two lags behind a valve whose gain grows 25 times over its range."""

    def __init__(self):
        self.x, self.rng = np.full(2, 0.2), np.random.default_rng(0)

    def step(self, u):
        y = self.x[1:] + 2e-4 * self.rng.standard_normal()
        self.x += np.array([25 ** (u[0] - 1) - self.x[0], self.x[0] - self.x[1]]) / [5, 3]
        return y


def valve_controller(backend="matrix", forgetting=None):
    schedule = pcac.Schedule(u=(0, 1))
    identifier = pcac.Identifier(
        1, 1, 2, backend, feedthrough=False, forgetting=forgetting, schedule=schedule
    )
    mpc = pcac.MPC(20, pcac.Cost(1, R=3), pcac.Limits(0, 1))
    return pcac.PCAC(identifier, mpc, pcac.Probe(150, 0.5, open_loop=True), u0=0.5)


@pytest.mark.parametrize(
    ("backend", "forgetting"),
    [("matrix", None), ("sqrt", 0.998), ("column", "f-test"), ("select", None)],
)
def test_a_controller_plans_on_the_gain_where_it_is(backend, forgetting):
    controller, plant = valve_controller(backend, forgetting), Valve()
    close_loop(controller, plant, 150, 0.2)
    for r in (0.8, 0.1, 0.5) * 2:
        _, y = close_loop(controller, plant, 150, r)
        assert np.abs(y[-30:] - r).max() < 0.005
    assert controller.model.dc_gain().item() == pytest.approx(0.5 * np.log(25), rel=0.25)
    low = controller.scheduled_model.at(0.1, 1 + np.log(0.1) / np.log(25))
    assert low.dc_gain().item() == pytest.approx(0.1 * np.log(25), rel=0.35)


def test_models_and_checkpoints_go_through_files():
    controller, plant = valve_controller(), Valve()
    close_loop(controller, plant, 200, 0.4)
    controller.save("state")
    controller.scheduled_model.save("model")
    assert_array_equal(pcac.ScheduledModel.load("model").theta, controller.scheduled_model.theta)
    loaded = pcac.PCAC.load("state")
    for y in np.linspace(0.4, 0.5, 20):
        assert_array_equal(loaded.step(y, 0.6), controller.step(y, 0.6))
    with pytest.raises(ValueError, match="holds a pcac scheduled model"):
        pcac.ARMAModel.load("model")
    assert pcac.PCAC(pcac.Identifier(1, 1, 1), pcac.MPC(2)).scheduled_model is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "no signal"),
        ({"y": (2, 1)}, "y is .*lowest"),
        ({"u": (0, np.inf)}, "u is .*lowest"),
        ({"y": (0, 1), "nodes": 2}, "nodes is 2"),
        ({"y": [(0, 1)] * 3}, "3 ranges, and there are 2"),
        ({"d": (0, 1)}, "there are 0"),
    ],
)
def test_a_bad_schedule_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        pcac.Identifier(1, 2, 2, schedule=pcac.Schedule(**options))
