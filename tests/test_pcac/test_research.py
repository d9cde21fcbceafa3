"""The published algorithm alone, more kinds of forgetting, extended least squares, and the PID."""

import copy
import inspect
from functools import partial

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import experiments
import pcac
import plants
from tests.oracles import close_loop

KINDS = [pcac.MatrixRLS, pcac.SqrtRLS, pcac.ColumnRLS, pcac.VecRLS]


class Textbook:
    def __init__(self, n, p, p0=1e3):
        self.theta, self.P, self.skipped = np.zeros((n, p)), p0 * np.eye(n), 0

    def update(self, phi, y):
        self.P = np.linalg.inv(0.98 * np.linalg.inv(self.P) + phi.T @ phi)
        self.theta = self.theta + self.P @ phi.T @ (y - phi @ self.theta)

    def skip(self, phi, y):
        self.skipped += 1


def plant(seed=0, sign=1):
    top = [sign, -0.4 * sign]
    return plants.LinearPlant.from_transfer_function(top, [1, 0.5, -0.1], noise=0.01, seed=seed)


def by_hand(safeguards=True, **options):
    mpc = pcac.MPC(5, pcac.Cost(Q=2, Q_terminal=5, R=1), pcac.Limits(-10, 10))
    identifier = pcac.Identifier(1, 1, 2, feedthrough=False, **options)
    return pcac.PCAC(identifier, mpc, pcac.Probe(20, 1.0), safeguards=safeguards)


def reversed_at_150(controller, seed):
    switching = plants.Switching(plant(seed), {150: plant(seed, -1)})
    return close_loop(controller, switching, 400, 1.0)[0]


def test_without_safeguards_it_is_the_textbook_and_with_them_it_counts():
    rollbacks = 0
    for seed in range(4):
        plain, guarded = by_hand(False, forgetting=0.98), by_hand(forgetting=0.98)
        textbook = reversed_at_150(by_hand(False, backend=Textbook), seed)
        assert_allclose(reversed_at_150(plain, seed), textbook, atol=1e-4)
        differs = np.abs(reversed_at_150(guarded, seed) - textbook).max() > 1e-4
        assert plain.safeguard_acts == {} and differs == any(guarded.safeguard_acts.values())
        assert guarded.safeguard_acts["covariance_restarts"] == 0
        rollbacks += guarded.safeguard_acts["rollbacks"]
    assert rollbacks > 0


@pytest.mark.parametrize("safeguards", [True, False])
def test_only_safeguards_reject_a_sudden_reading_or_cap_the_covariance(safeguards):
    controller = by_hand(safeguards, forgetting=0.9)
    close_loop(controller, plant(), 60)
    controller.save("state")
    for one in (controller, pcac.PCAC.load("state")):
        one.step(1e4)
        assert one.info.sample == ("outlier" if safeguards else "learned")
        assert one.safeguard_acts.get("sudden_readings", 0) == safeguards
    controller.reset()
    for _ in range(300):
        controller.step(0.0, applied=[0.0])
    assert (controller.identifier.estimator.P.max() < 2e7) == safeguards
    assert ("covariance_caps" in controller.safeguard_acts) == safeguards


@pytest.mark.parametrize("kind", KINDS)
@given(seed=st.integers(0, 99), rows=st.integers(1, 2), factor=st.floats(0.5, 0.99))
def test_directional_forgetting_is_sift_on_the_information(kind, seed, rows, factor):
    random, n, m = np.random.default_rng(seed), 4, 2
    root = random.normal(size=(n * m, n * m) if kind is pcac.VecRLS else (n, n))
    prior = root @ root.T + np.eye(len(root))
    ours = kind(n, m, prior, forgetting=pcac.DirectionalForgetting(factor))
    R, theta = prior if kind is pcac.VecRLS else np.kron(np.eye(m), prior), np.zeros(n * m)
    for k in range(12):
        phi = random.normal(size=(rows if k % 2 else 1, n))
        y, Phi = random.normal(size=(len(phi), m)), np.kron(np.eye(m), phi)
        R = R - (1 - factor) * R @ Phi.T @ np.linalg.solve(Phi @ R @ Phi.T, Phi @ R) + Phi.T @ Phi
        theta = theta + np.linalg.solve(R, Phi.T @ (y.T.ravel() - Phi @ theta))
        ours.update(phi, y)
    assert_allclose(ours.theta.T.ravel(), theta, atol=1e-8)


def widen(P, phi, error):
    return P + 0.01 * np.eye(P.shape[-1])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("scheme", [pcac.RandomWalk(0.01), widen])
def test_a_random_walk_is_a_kalman_filter(kind, scheme):
    random, ours = np.random.default_rng(0), kind(4, 2, forgetting=scheme)
    P, theta = np.eye(4), np.zeros((4, 2))
    for k in range(30):
        phi, y = random.normal(size=(1 + k % 2, 4)), random.normal(size=(1 + k % 2, 2))
        P = np.linalg.inv(np.linalg.inv(P + 0.01 * np.eye(4)) + phi.T @ phi)
        theta = theta + P @ phi.T @ (y - phi @ theta)
        ours.update(phi, y)
    assert_allclose(ours.theta, theta, atol=1e-9)


def test_a_forgetting_function_controls_alike_but_cannot_be_stored():
    own, built_in = by_hand(forgetting=widen), by_hand(forgetting=pcac.RandomWalk(0.01))
    assert_allclose(*(close_loop(one, plant(), 80, 1.0)[0] for one in (own, built_in)), atol=1e-9)
    with pytest.raises(TypeError, match="cannot save a forgetting function"):
        own.save("state")
    with pytest.raises(ValueError, match="has no C"):
        pcac.generate_c(own, "c")
    with pytest.raises(ValueError, match=r"forgetting returned shape \(\)"):
        pcac.MatrixRLS(2, 1, forgetting=lambda *_: 0.9).update([1, 2], 1)


NEW = [
    {"backend": "els", "offset": True, "y_scale": 2},
    {"backend": "sqrt", "forgetting": pcac.DirectionalForgetting(0.9)},
    {"backend": "vec", "forgetting": pcac.RandomWalk(1e-4)},
]


@pytest.mark.parametrize("options", NEW)
def test_each_goes_on_alike_from_a_checkpoint_a_copy_and_a_reset(options):
    controller = by_hand(**options)
    first = close_loop(controller, plant(), 60, 1.0)[0]
    controller.save("state")
    twins = controller, pcac.PCAC.load("state"), copy.deepcopy(controller)
    runs = [close_loop(one, plant(1), 30)[0] for one in twins]
    assert_array_equal(runs[1:], runs[:2])
    assert_array_equal(*(one.identifier.estimator.theta for one in twins[1:]))
    controller.reset()
    assert_array_equal(close_loop(controller, plant(), 60, 1.0)[0], first)


def test_extended_least_squares_finds_the_noise_and_predicts_with_it():
    random = np.random.default_rng(0)
    u, e = random.choice([-1.0, 1.0], 8000), 0.3 * random.normal(size=8000)
    y = signal.lfilter([0, 0.2], [1, -0.8], u) + signal.lfilter([1, -0.6], [1, -0.8], e)
    found = {}
    for backend in ("matrix", "els"):
        identifier = pcac.Identifier(1, 1, 1, backend, feedthrough=False, y_scale=3)
        found[backend] = pcac.PCAC(identifier, pcac.MPC(3), None)
        for k in range(len(u)):
            found[backend].step(y[k], applied=[u[k]])
    assert found["matrix"].model.F.item() > -0.7
    assert found["els"].model.F.item() == pytest.approx(-0.8, abs=0.02)
    assert found["els"].identifier.estimator.theta[-1, 0] == pytest.approx(-0.6, abs=0.04)
    best = 0.8 * y[-1] + 0.2 * u[-1] - 0.6 * e[-1]
    assert abs(e[-1]) > 0.1 and found["els"].last_plan().y[0, 0] == pytest.approx(best, abs=0.03)


def test_what_does_not_go_together_is_refused():
    els = pcac.Identifier(1, 1, 1, "els")
    with pytest.raises(ValueError, match=r"smoothing is 0\.5"):
        pcac.PCAC(els, pcac.MPC(3), smoothing=0.5)
    with pytest.raises(ValueError, match="noise model"):
        pcac.PCAC(els, pcac.MPC(3)).margins()
    with pytest.raises(ValueError, match="outlier_threshold is 4"):
        by_hand(False, outlier_threshold=4)


def test_an_own_backend_is_copied_gets_p0_and_hears_of_skipped_rows():
    template = by_hand(backend=Textbook, p0=7)
    trial = copy.deepcopy(template)
    close_loop(trial, plant(), 30)
    trial.step(np.nan), trial.step(0.0)
    assert trial.identifier.estimator.theta.any() and trial.identifier.estimator.skipped == 2
    assert_array_equal(template.identifier.estimator.P, 7 * np.eye(4))
    for backend in (Textbook(4, 1), partial(Textbook, p0=2)):
        with pytest.warns(UserWarning, match="p0 is 7"):
            by_hand(backend=backend, p0=7)


@pytest.mark.parametrize("kind", KINDS)
def test_a_copy_of_a_recursion_learns_by_itself(kind):
    original = kind(1, 1)
    twin = copy.deepcopy(original)
    twin.update(1, 4)
    assert twin.theta == pytest.approx(2) and original.theta == 0


def test_objects_say_what_they_are():
    controller = by_hand()
    assert repr(controller) == "<PCAC: 1 in, 1 out, order 2, horizon 5, after 0 steps>"
    parts = controller.identifier, controller.identifier.estimator, controller.mpc, pcac.PID(1)
    assert not any(" at 0x" in repr(one) for one in (*parts, plants.DeadTime(plant(), 2)))
    assert len(str(inspect.signature(pcac.PCAC.auto))) < 1200


@given(seed=st.integers(0, 99), td=st.floats(0, 20), b=st.floats(0, 1))
def test_the_pid_is_its_transfer_function(seed, td, b):
    y, r = np.random.default_rng(seed).normal(size=(2, 30)) * (np.arange(30) > 0)
    z, pid = control.tf("z"), pcac.PID(2, 5, td, b)
    integral, slope = z / (z - 1) / 5, td * (z - 1) / (z + td / 10 * (z - 1))
    parts = [
        control.forced_response(tf, U=x).outputs
        for tf, x in ((b + integral, r), (1 + integral + slope, y))
    ]
    shifted = [pid.step(y[k] + 50, r[k] + 50)[0] for k in range(30)]
    assert_allclose(shifted, 2 * (parts[0] - parts[1]), atol=1e-7)


def test_the_pid_does_not_wind_up_holds_without_a_reading_and_follows_what_acted():
    pid = pcac.PID([1, 1], 10, u_min=0, u_max=1, u0=0)
    for _ in range(500):
        pid.step([0, 0], [0.5, 0])
    assert_array_equal(pid.u, [1, 0])
    assert pid.step([0.6, 0], [0.5, 0])[0] == pytest.approx(0.39)
    assert pid.step([np.nan, 0], [0.5, 0], applied=[0.39, 0.7]) == pytest.approx([0.39, 0.7])
    with pytest.raises(ValueError, match="ti is 0"):
        pcac.PID(1, 0)


def test_a_trace_that_is_thinner_than_the_run_keeps_the_first_step():
    result = experiments.run("second-order", {"trace": 10**20, "steps": 20}, out="run")
    assert len(result.series["theta"]) == len(result.series["parameter_error"]) == 1
