"""`tune_pid` and a PID's margins, against python-control."""

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pcac
import plants

Z = control.tf("z")


def model_of(top, bottom, delay=0):
    F, G = plants.LinearPlant.from_transfer_function(top, bottom, continuous=True).arma()
    return pcac.ARMAModel(np.r_[F.ravel(), np.zeros(delay)], np.r_[np.zeros(delay), G.ravel()])


def loop_of(pid, model):
    kp, ti, td = (x.item() for x in (pid.kp, pid.ti, pid.td))
    slope = (Z - 1) / ((1 + td / 10) * Z - td / 10)
    plant = control.tf(model.G.ravel(), np.r_[1, model.F.ravel()], True)
    return plant, kp * (1 + Z / (Z - 1) / ti + td * slope) / Z * plant


def load_error(pid, model):
    plant, loop = loop_of(pid, model)
    return np.abs(control.step_response(plant * control.feedback(1, loop), 1000).outputs).sum()


@settings(max_examples=8)
@given(st.floats(2, 40), st.integers(0, 8), st.sampled_from([-3, 0.2]), st.floats(1.3, 2))
def test_the_settings_keep_the_peak_that_is_asked_for(lag, delay, gain, peak):
    model = model_of([gain], np.convolve([lag, 1], [3, 1]), delay)
    pid = pcac.tune_pid(model, peak)
    loop, margins = loop_of(pid, model)[1], pid.margins(model)
    found = np.abs(1 / (1 + loop(np.exp(1j * np.geomspace(1e-4, np.pi, 9000))))).max()
    assert found < 1.01 * peak and margins.peak_sensitivity == pytest.approx(found, rel=0.01)
    assert np.abs(control.feedback(1, loop).poles()).max() < 1
    edge = np.abs(control.feedback(1, margins.gain[1] * loop).poles()).max()
    assert edge == pytest.approx(1, abs=1e-3)


def test_no_nearby_pid_within_the_margin_answers_a_load_clearly_better():
    model, random = model_of([1], [60, 17, 1], 4), np.random.default_rng(0)
    pid = pcac.tune_pid(model)
    others = [
        pcac.PID(*np.r_[pid.kp, pid.ti, pid.td] * random.uniform(0.7, 1.3, 3)) for _ in range(60)
    ]
    errors = [load_error(one, model) for one in others if one.margins(model).peak_sensitivity < 1.6]
    assert len(errors) > 10 and load_error(pid, model) < 1.02 * min(errors)


@pytest.mark.parametrize("bottom", [[5, 1, 0], [30, -1]], ids=["integrating", "unstable"])
def test_plants_that_do_not_settle_are_held(bottom):
    model = model_of([1], bottom, 1)
    pid = pcac.tune_pid(model)
    assert np.abs(control.feedback(1, loop_of(pid, model)[1]).poles()).max() < 1
    assert pcac.PID(50 * pid.kp, pid.ti).margins(model).peak_sensitivity == np.inf


@pytest.mark.parametrize(
    ("model", "peak", "words"),
    [
        (pcac.ARMAModel([-0.5], [1, -1]), 1.6, "no steady gain"),
        (pcac.ARMAModel([-0.5], [0, 1]), 1, "peak_sensitivity is 1"),
        (pcac.ARMAModel([-1.9, 0, 0], [0, 0, 0, 1]), 1.6, "no PID achieves"),
        (pcac.ARMAModel([[[-0.5]]], np.ones((2, 1, 2))), 1.6, "one input and one output"),
    ],
)
def test_what_has_no_settings_is_refused(model, peak, words):
    with pytest.raises(ValueError, match=words):
        pcac.tune_pid(model, peak)


def true_peak(pid, model, near=1.0):
    frequencies = np.r_[np.geomspace(1e-6, np.pi, 9000), near * np.linspace(0.8, 1.2, 100_000)]
    z, (kp, ti, td) = np.exp(1j * frequencies), (x.item() for x in (pid.kp, pid.ti, pid.td))
    law = kp * (1 + z / (z - 1) / ti + td * (z - 1) / ((1 + td / 10) * z - td / 10)) / z
    return np.abs(1 / (1 + law * loop_of(pid, model)[0](z))).max()


@pytest.mark.parametrize("seed", range(4))
def test_a_sharp_resonance_is_not_stepped_over(seed):
    damping, w = np.exp(
        np.random.default_rng(seed).uniform(np.log([3e-4, 0.02]), np.log([3e-3, 1]))
    )
    model = model_of([w**2], np.convolve([1, 2 * damping * w, w**2], [4, 1]), seed)
    pid = pcac.tune_pid(model, 1.3)
    assert true_peak(pid, model, w) < 1.31
    assert np.abs(control.feedback(1, loop_of(pid, model)[1]).poles()).max() < 1
    near_the_edge = pcac.PID(0.9 * pid.margins(model).gain[1] * pid.kp, pid.ti, pid.td)
    stated = near_the_edge.margins(model).peak_sensitivity
    assert stated > 5 and stated == pytest.approx(true_peak(near_the_edge, model, w), rel=0.02)


@pytest.mark.parametrize("lags", [(800, 200), (3000, 900), (20_000, 1500), (900, 500, 100)])
def test_slow_lags_without_dead_time_get_settings_within_the_bound(lags):
    A = np.poly(np.exp(-1 / np.array(lags)))
    model = pcac.ARMAModel(A[1:], np.eye(len(A))[1] * A.sum())
    pid = pcac.tune_pid(model)
    assert true_peak(pid, model) < 1.61 and pid.kp / pid.ti > 2 / lags[0]


@pytest.mark.parametrize("ti", [5, 1e4, 1e9])
@pytest.mark.parametrize("kp", [1e-6, 0.3])
def test_a_pid_of_the_wrong_sign_is_unstable_however_weak(kp, ti):
    model = model_of([1], [60, 17, 1], 2)
    assert pcac.PID(-kp, ti).margins(model).peak_sensitivity == np.inf
    assert pcac.PID(kp, ti).margins(model).peak_sensitivity < 5
