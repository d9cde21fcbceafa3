import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pcac
from tests.oracles import ARMAPlant, close_loop

KINDS = [pcac.MatrixRLS, pcac.ColumnRLS, pcac.VecRLS, pcac.SqrtRLS]


def errors_of(scheme, errors):
    """Return beta at each step. With a zero regressor, the measurement is the one-step error."""
    estimator, betas = pcac.MatrixRLS(1, errors.shape[1], forgetting=scheme), []
    for error in errors:
        estimator.update([0], error)
        betas.append(1 / estimator.forgetting_factor)
    return np.array(betas)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rows", [1, 2, 5])
def test_constant_factor_is_exponentially_weighted_least_squares(kind, rows):
    rng = np.random.default_rng(0)
    phi, y = rng.standard_normal((40, rows, 4)), rng.standard_normal((40, rows, 2))
    estimator = kind(4, 2, forgetting=0.9)
    for sample in zip(phi, y, strict=True):
        estimator.update(*sample)
    weights = 0.9 ** np.arange(39, -1, -1)
    A = 0.9**40 * np.eye(4) + np.einsum("k,kpi,kpj->ij", weights, phi, phi)
    assert_allclose(
        estimator.theta, np.linalg.solve(A, np.einsum("k,kpi,kpj->ij", weights, phi, y))
    )


@pytest.mark.parametrize("scheme", [pcac.RMSRatio(), pcac.FTest(), pcac.ExponentialResetting(0.9)])
def test_backends_agree_under_forgetting(scheme):
    rng, estimators = np.random.default_rng(1), [kind(3, 2, forgetting=scheme) for kind in KINDS]
    for k in range(200):
        phi = rng.standard_normal(3)
        y = np.sign(150 - k) * phi[:2] + 0.01 * rng.standard_normal(2)
        for estimator in estimators:
            estimator.update(phi, y)
    for estimator in estimators:
        assert_allclose(estimator.theta, estimators[0].theta, atol=1e-9)
    assert_allclose(estimators[0].theta, -np.eye(3, 2), atol=0.1)


@pytest.mark.parametrize("p", [1, 3])
def test_variable_rates_follow_their_formulas(p):
    errors = np.random.default_rng(p).standard_normal((90, p)) * np.r_[[1] * 80, [6] * 10][:, None]
    n, d, alpha, eta = 8, 60, 0.05, 0.3
    short, long = errors[-n - 1 :], errors[-d - 1 :]
    g = np.sqrt(np.mean(short**2) / np.mean(long**2)) - 1
    assert errors_of(pcac.RMSRatio(eta, n, d), errors)[-1] == pytest.approx(1 + eta * g)
    if p == 1:
        g = short.std(ddof=1) / long.std(ddof=1) - np.sqrt(stats.f.ppf(1 - alpha, n, d))
    else:
        a = (n + d - p - 1) * (d - 1) / ((d - p - 3) * (d - p))
        b = 4 + (p * n + 2) / (a - 1)
        c = p * n * (b - 2) / (b * (d - p - 1))
        trace = np.trace(np.cov(short.T) @ np.linalg.inv(np.cov(long.T)))
        g = np.sqrt(n / (c * d) * trace) - np.sqrt(stats.f.ppf(1 - alpha, p * n, b))
    assert g > 0
    assert errors_of(pcac.FTest(eta, n, d, alpha=alpha), errors)[-1] == pytest.approx(1 + eta * g)


def test_f_test_ignores_copied_and_silent_channels():
    errors = np.random.default_rng(0).standard_normal((150, 1))
    errors[-10:] *= 20
    alone = errors_of(pcac.FTest(), errors)
    assert alone.max() > 1
    assert_allclose(errors_of(pcac.FTest(), errors * [0, 1, 3]), alone)


@pytest.mark.parametrize("p", [1, 4])
@pytest.mark.parametrize("alpha", [0.001, 0.05])
def test_f_test_rarely_fires_on_an_unchanging_plant(p, alpha):
    rng, fired = np.random.default_rng(0), 0
    identifier = pcac.Identifier(1, p, 1, forgetting=pcac.FTest(alpha=alpha))
    y = np.zeros(p)
    for u in rng.standard_normal(20_000):
        y = 0.5 * y + u + 0.1 * rng.standard_normal(p)
        identifier.update(u, y)
        fired += identifier.estimator.forgetting_factor < 1
    assert fired / 20_000 <= alpha


@pytest.mark.parametrize("backend", ["matrix", "column", "vec", "sqrt"])
def test_recovers_after_long_stretches_without_excitation(backend):
    model = pcac.ARMAModel([-1.2, 0.5], [0, 1, 0.4])
    identifier = pcac.Identifier(1, 1, 2, backend, forgetting=0.98)
    for u, y in (np.zeros((2, 1)), np.array([[1.0], [3.0]])):  # the second contradicts the model
        for _ in range(100_000):
            identifier.update(u, y)
        assert np.abs(identifier.estimator.P).max() <= 1e4 * 1e3
        plant = ARMAPlant(model)
        plant.u, plant.y = [u] * 2, [y] * 2
        for rich in np.random.default_rng(0).standard_normal((500, 1)):
            identifier.update(rich, plant.step(rich))
        assert_allclose(identifier.model.F, model.F, rtol=0, atol=1e-3)
        assert_allclose(identifier.model.G, model.G, rtol=0, atol=1e-3)
    assert identifier.estimator.restarts == 0


@pytest.mark.parametrize("kind", KINDS)
def test_resetting_bounds_the_covariance_by_the_prior(kind):
    estimator = kind(4, 2, R=0.5, forgetting=pcac.ExponentialResetting(0.95))
    for _ in range(1000):
        estimator.update([1, 1, 0, 0], [2, 1])
        assert np.linalg.eigvalsh(estimator.P).max() <= 2 / 0.95**4 * (1 + 1e-9)


@pytest.mark.parametrize("scheme", [1e-300, pcac.RMSRatio(eta=1e300), pcac.FTest(eta=1e300)])
@pytest.mark.parametrize("kind", KINDS)
def test_no_choice_overflows(kind, scheme):
    rng, estimator = np.random.default_rng(0), kind(3, 2, forgetting=scheme)
    for k in range(600):
        estimator.update(rng.standard_normal(3) * (k < 300), rng.standard_normal(2) * 1.1**k)
    assert np.isfinite(estimator.theta).all()
    assert np.abs(estimator.P).max() <= 1.001e4


@pytest.mark.parametrize("forgetting", ["rms-ratio", "f-test"])
@pytest.mark.parametrize("noise", [0, 0.002])
@pytest.mark.parametrize("seed", range(4))
def test_back_on_the_set_point_after_the_gain_flips(forgetting, noise, seed):
    rng, plant = np.random.default_rng(seed), ARMAPlant(pcac.ARMAModel([-1.3, 0.42], [0, 0.2, 0.1]))
    identifier = pcac.Identifier(1, 1, 2, forgetting=forgetting)
    mpc = pcac.MPC(20, limits=pcac.Limits(-2, 2))
    controller = pcac.PCAC(identifier, mpc, pcac.Probe(seed=seed))
    close_loop(controller, plant, 50, 1.0)
    for k in range(900):
        plant.gain = 1 if k < 500 else -1
        controller.step(plant.step(controller.u) + noise * rng.standard_normal(), 1.0)
    assert np.abs(np.array(plant.y[-250:]) - 1).max() < 0.02
