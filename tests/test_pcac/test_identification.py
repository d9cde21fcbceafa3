from pathlib import Path

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import pcac
from tests.oracles import ARMAPlant, positive_definite, random_model


def data(model, count, seed=0):
    u, plant = (
        np.random.default_rng(seed).standard_normal((count, model.n_inputs)),
        ARMAPlant(model),
    )
    return u, np.array([plant.step(row) for row in u])


def fitted(identifier, u, y):
    for sample in zip(u, y, strict=True):
        identifier.update(*sample)
    return identifier.model


def assert_same_model(found, model, tolerance):
    for part in ("F", "G", "H", "offset"):
        assert_allclose(getattr(found, part), getattr(model, part), rtol=0, atol=tolerance)


MODEL = random_model(np.random.default_rng(0), 3, 2, 2)


def test_simulation_state_space_and_conversions_agree():
    u, y = data(MODEL, 40)
    assert_allclose(MODEL.simulate(u), y, atol=1e-12)
    assert_allclose(MODEL.simulate(u[10:], y[:10], u[:10]), y[10:], atol=1e-12)
    assert_allclose(signal.dlsim(MODEL.to_scipy(), u)[1], y, atol=1e-12)
    system = MODEL.to_control(0.1)
    assert_allclose(control.forced_response(system, None, u.T).outputs.T, y, atol=1e-12)
    assert_allclose(MODEL.dc_gain(), system.dcgain())
    assert_allclose(np.sort(pcac.ARMAModel([-1.3, 0.42], [0, 1, 0]).poles()), [0.6, 0.7])


@pytest.mark.parametrize("backend", ["matrix", "column", "vec", "sqrt", "full prior"])
def test_defaults_are_the_papers_algorithm(backend):
    rng, (n, m, p) = np.random.default_rng(1), (2, 2, 3)
    size = n * (m + p) + m
    P = positive_definite(rng, size * p) if backend == "full prior" else 1e3 * np.eye(size * p)
    options = {"backend": "vec", "p0": P} if backend == "full prior" else {"backend": backend}
    u, y = (np.vstack([np.zeros((n, w)), rng.standard_normal((30, w))]) for w in (m, p))
    found, theta = fitted(pcac.Identifier(m, p, n, **options), u[n:], y[n:]), np.zeros(size * p)
    for k in range(n, len(u)):
        bar = np.kron(np.r_[-y[k - 1], -y[k - 2], u[k], u[k - 1], u[k - 2]], np.eye(p))
        P = P - P @ bar.T @ np.linalg.solve(np.eye(p) + bar @ P @ bar.T, bar @ P)
        theta = theta + P @ bar.T @ (y[k] - bar @ theta)
    assert_allclose(np.hstack([*found.F, *found.G]), theta.reshape(size, p).T, atol=1e-8)


def test_own_estimator():
    class Batch:
        def __init__(self, n, m):
            self.theta, self.rows = np.zeros((n, m)), []

        def update(self, phi, y):
            self.rows.append((phi[0], y[0]))
            self.theta = np.linalg.lstsq(*map(np.array, zip(*self.rows, strict=True)))[0]

    for backend in (Batch, Batch(14, 2), pcac.SqrtRLS(14, 2, R=1e-12)):
        assert_same_model(fitted(pcac.Identifier(2, 2, 3, backend), *data(MODEL, 50)), MODEL, 1e-8)
    with pytest.raises(ValueError, match=r"backend.theta has shape \(3, 2\); give \(14, 2\)"):
        pcac.Identifier(2, 2, 3, Batch(3, 2))


def test_operating_point_and_units():
    u, y = data(pcac.ARMAModel([-1.3, 0.42], [0, 0.2, 0.1]), 200)
    identifier = pcac.Identifier(1, 1, 2, p0=1e8, offset=True, u_scale=1e3, y_scale=1e-6)
    found = fitted(identifier, 5e4 + 1e3 * u[20:], 3e-4 + 1e-6 * y[20:])
    assert_allclose(found.F.ravel(), [-1.3, 0.42], rtol=1e-6)
    assert_allclose(found.G.ravel() * 1e9, [0, 0.2, 0.1], atol=1e-6)
    assert_allclose(found.offset, 3e-4 * 0.12 - 5e4 * 0.3e-9, rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"y_scale": [3, 0.1], "u_scale": 7, "u_center": 2}])
def test_starts_from_a_known_model_and_resets_to_it(options):
    model = random_model(np.random.default_rng(2), 2, 2, 2, offset=True)
    identifier, (u, y) = pcac.Identifier.from_model(model, **options), data(model, 30)
    assert_same_model(identifier.model, model, 1e-12)
    assert_same_model(fitted(identifier, u[9:], y[9:]), model, 1e-10)
    assert np.abs(identifier.error).max() < 1e-10
    assert np.abs(fitted(identifier, u, -y).G - model.G).max() > 0.1
    identifier.reset()
    assert_same_model(identifier.model, model, 1e-12)


@pytest.mark.parametrize("feedthrough", [True, False])
def test_regressor_rows_predict(feedthrough):
    rng = np.random.default_rng(3)
    layout = pcac.Regressor(2, 3, 2, feedthrough, offset=True, n_disturbances=1)
    theta = 0.2 * rng.standard_normal((layout.size, 3))
    model, u, d = layout.model(theta), rng.standard_normal((60, 2)), rng.standard_normal((60, 1))
    plant = ARMAPlant(model)
    y = np.array([plant.step(*sample) for sample in zip(u, d, strict=True)])
    assert_allclose(layout.rows(u, y, d) @ theta, y[2:])
    assert_allclose(model.simulate(u, d=d), y)
    assert_array_equal(layout.theta(model), theta)
    identifier = pcac.Identifier(
        2, 3, 2, "sqrt", 1e14, None, None, feedthrough, True, n_disturbances=1
    )
    for sample in zip(u, y, d, strict=True):
        identifier.update(*sample)
    assert_same_model(identifier.model, model, 1e-6)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e300])
def test_a_dropped_sample_teaches_nothing(bad):
    identifier, (u, y) = pcac.Identifier(2, 2, 3, p0=1e9), data(MODEL, 120)
    before = fitted(identifier, u[:60], y[:60])
    identifier.update(u[60], [y[60, 0], bad])
    assert identifier.sample == "dropped"
    assert_same_model(identifier.model, before, 0)
    identifier.update(u[61], y[61])
    assert identifier.sample == "held"
    assert np.abs(identifier.error).max() < 1e-6  # the prediction stood in for it
    assert_same_model(fitted(identifier, u[62:], y[62:]), MODEL, 1e-6)


def test_outliers_are_rejected_but_a_lasting_change_is_not():
    u, y = data(MODEL, 400)
    y += 1e-3 * np.random.default_rng(1).standard_normal(y.shape)
    y[300] += 50
    identifier = pcac.Identifier(2, 2, 3, outlier_threshold=8)
    assert_same_model(fitted(identifier, u, y), MODEL, 0.01)
    assert np.abs(fitted(pcac.Identifier(2, 2, 3), u, y).F - MODEL.F).max() > 0.1
    samples = [identifier.update([0, 0], [99, 99]) or identifier.sample for _ in range(4)]
    assert samples == ["outlier"] * 3 + ["held"]


def test_selector_finds_the_order_and_follows_a_change():
    identifier = pcac.Identifier(2, 2, 12, "select", offset=True)
    assert_allclose(fitted(identifier, *data(MODEL, 300)).F[:3], MODEL.F, atol=1e-3)
    assert identifier.estimator.order == 3
    other = random_model(np.random.default_rng(5), 2, 2, 2)
    assert_allclose(fitted(identifier, *data(other, 300)).dc_gain(), other.dc_gain(), atol=0.02)
    assert identifier.estimator.relearned >= 1


def test_model_files(tmp_path):
    MODEL.save(tmp_path / "model")
    assert_same_model(pcac.ARMAModel.load(tmp_path / "model"), MODEL, 0)
    stored = pcac.ARMAModel.load(Path(__file__).parents[1] / "fixtures" / "model-1.pcac")
    assert_same_model(stored, pcac.ARMAModel([-1.3, 0.42], [0, 0.2, 0.1], 0.5, [1, 0, 2]), 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pcac.Identifier(1, 1, 2, "matirx"), "did you mean 'matrix'"),
        (lambda: pcac.Identifier(1, 1, 2.5), "order is 2.5"),
        (lambda: pcac.Identifier(1, 1, 2, p0=0), "p0 is 0.0, not positive definite"),
        (lambda: pcac.Identifier(1, 1, 2, y_scale=[1, 2]), "y_scale has shape"),
        (lambda: pcac.Identifier(1, 1, 2, theta0=MODEL), "the model has"),
        (lambda: pcac.Identifier(1, 1, 10**7), "GiB.*lower order"),
        (lambda: pcac.Identifier(20, 40, 20, "vec"), r"17\.7 GiB.*'matrix'"),
        (lambda: pcac.Identifier(1, 1, 2).update([1, 2], 0), "u has shape"),
        (lambda: pcac.Identifier(1, 1, 2).update(np.nan, 0), "u is .nan"),
        (lambda: pcac.Identifier(1, 1, 2).update(0, 0, d=1), "n_disturbances is 0"),
        (lambda: pcac.ARMAModel([1, 2], [1, 2]), "G has shape"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
