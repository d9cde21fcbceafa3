"""`PCAC.auto` at one set point, under loads that never stop."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import pcac
import plants
from pcac._jit import in_python
from pcac.supervision.trim.basis import feed, spread_poles
from pcac.supervision.trim.verdict import OURS, Verdict, judge

FIXTURES = Path(__file__).parents[1] / "fixtures"
STEPS, LATE = 6000, slice(4000, None)


def tuned(**options):
    return pcac.PID(1.3, 13, 2.5, **{"u_min": -1, "u_max": 1} | options)


def beside(seed=0, **options):
    return pcac.PCAC.auto(1, -1, 1, fallback=tuned(), seed=seed, **options)


def lags():
    plant = plants.LinearPlant.from_transfer_function([1], [60, 17, 1], continuous=True)
    return plants.DeadTime(plant, 4)


def cycle(period, steps=STEPS):
    return 0.15 * np.sin(2 * np.pi * np.cumsum(np.ones(steps) / period))


def wander(seed, steps=STEPS):
    noise = np.random.default_rng([seed, 1]).standard_normal(steps)
    return lfilter([0.014], [1, -0.99], noise)


def hold(controller, loads, seed=0, noise=0.002, measured=False, plant=None):
    """Return the true outputs and the inputs."""
    plant, random, y, u = plant or lags(), np.random.default_rng(seed), [], []
    for load in loads:
        u.append(controller.u[0])
        y.append(plant.step([u[-1] + load])[0])
        controller.step(y[-1] + noise * random.normal(), 0.0, **{"d": [load]} if measured else {})
    return np.array(y), np.array(u)


def rms(y):
    return np.sqrt(np.mean(np.square(y)))


@pytest.mark.parametrize(("seed", "period", "noise"), [(0, 90, 0.002), (1, 300, 0.002), (2, 90, 0)])
def test_a_cycle_is_cancelled_for_little_more_travel(seed, period, noise):
    controller = beside(seed)
    (y, u), (alone, own) = (hold(one, cycle(period), seed, noise) for one in (controller, tuned()))
    assert rms(y[:2000]) < 1.25 * rms(alone[:2000]) and rms(y[LATE]) < 0.3 * rms(alone[LATE])
    assert np.abs(np.diff(u[LATE])).sum() < 1.7 * np.abs(np.diff(own[LATE])).sum()
    assert controller.info.in_charge and controller.info.reason == "trimming"


def test_a_cycle_that_changes_and_then_stops_is_followed():
    loads = np.r_[cycle(np.repeat([80, 120], 4000), 8000), np.zeros(2000)]
    y, alone = (hold(one, loads)[0] for one in (beside(), tuned()))
    assert rms(y[7000:8000]) < 0.3 * rms(alone[7000:8000]) and rms(y[9000:]) < 0.003


@pytest.mark.parametrize("seed", range(2))
def test_a_measured_load_is_fed_forward(seed):
    blind, alone = (hold(one, wander(seed), seed)[0] for one in (beside(seed), tuned()))
    told = hold(beside(seed, n_disturbances=1), wander(seed), seed, measured=True)[0]
    assert rms(blind[LATE]) < 1.05 * rms(alone[LATE]) and rms(told[LATE]) < 0.7 * rms(blind[LATE])


def test_a_bias_that_a_changed_plant_has_spoilt_is_taken_away():
    controller, loads = beside(), cycle(90, 9000)
    hold(controller, loads[:3000])
    assert controller.info.reason == "trimming"
    y, alone = (
        hold(one, loads[3000:], plant=plants.DeadTime(lags(), 5))[0]
        for one in (controller, tuned())
    )
    assert rms(y[LATE]) < 1.25 * rms(alone[LATE])


def test_a_bias_that_fails_only_at_full_strength_is_tried_so_ever_more_rarely():
    verdict, failures = Verdict(squares=np.ones((3, 1))), []
    for k in range(3000):
        verdict.squares[OURS], share = 2.0 if verdict.applied > 0.9 else 0.5, verdict.share
        assert not in_python(judge)(verdict, True, 1.0)
        failures += [k] * (verdict.share < share)
    assert 3 < len(failures) < 7 and (np.diff(np.diff(failures)) > 0).all()


def test_two_coupled_loops_are_trimmed():
    errors = []
    for adaptive in (True, False):
        controller = pcac.PID([1.3, 1.3], 13, 2.5, u_min=[-1, -1], u_max=[1, 1])
        if adaptive:
            controller = pcac.PCAC.auto(2, [-1, -1], [1, 1], fallback=controller)
        paths, random, y = [lags(), lags()], np.random.default_rng(0), []
        for loads in np.c_[cycle(90), cycle(140)]:
            drives = [[1, 0.2], [-0.2, 1]] @ controller.u + loads
            y.append([path.step([drive])[0] for path, drive in zip(paths, drives, strict=True)])
            controller.step(y[-1] + 0.002 * random.standard_normal(2), [0, 0])
        errors.append(np.linalg.norm(y[LATE], axis=0))
    assert (errors[0] < 0.5 * errors[1]).all()


@pytest.mark.parametrize("cost", [0.05, 0.25])
def test_a_test_keeps_within_its_cost(cost):
    ratios = [
        np.divide(
            *(rms(hold(one, wander(s, 2000), s)[0]) for one in (beside(s, test_cost=cost), tuned()))
        )
        for s in range(4)
    ]
    assert 1 < max(ratios) < 1 + cost


def test_at_no_cost_the_pid_is_left_alone():
    ours, own = (hold(one, cycle(90, 1500))[1] for one in (beside(test_cost=0), tuned()))
    assert_allclose(ours, own, atol=1e-12)


@pytest.mark.parametrize("cost", [-0.1, np.nan, "some"])
def test_a_bad_cost_is_refused(cost):
    with pytest.raises((ValueError, TypeError), match="test_cost"):
        beside(test_cost=cost)


def test_a_test_that_shows_nothing_pauses_and_says_what_would_help():
    controller, plant, tested = beside(test_size=1e-5), lags(), []
    for load in wander(0):
        controller.step(plant.step(controller.u + load), 0.0)
        tested.append(controller.test_signal.any())
    assert "cannot_learn" in controller.info.warnings and not controller.info.in_charge
    assert "step test" in controller.readiness and any(tested) and not any(tested[LATE])


@pytest.mark.parametrize("seed", range(2))
def test_in_a_quiet_loop_the_test_ends_and_the_errors_stay_within_the_noise(seed):
    controller = beside(seed)
    y, _ = hold(controller, np.zeros(STEPS), seed)
    assert rms(y[:2000]) < 0.002 and rms(y[LATE]) < 0.001


def test_a_trimming_controller_goes_on_bit_for_bit_after_loading():
    controller, loads = beside(), cycle(90, 2500)
    hold(controller, loads[:2000])
    controller.save("state")
    assert controller.info.reason == "trimming"
    assert_array_equal(*(hold(one, loads[2000:]) for one in (controller, pcac.PCAC.load("state"))))


def test_a_stored_bias_still_cancels_its_cycle():
    controller = pcac.PCAC.load(FIXTURES / "checkpoint-5-trimming.pcac")
    assert controller.info.reason == "trimming"
    y, alone = (hold(one, cycle(90, 600))[0][300:] for one in (controller, tuned()))
    assert rms(y) < 0.4 * rms(alone)


def test_it_trims_within_64_kib():
    controller = beside(max_bytes=65536)
    y, alone = (hold(one, cycle(90))[0] for one in (controller, tuned()))
    assert controller.state_bytes < 65536 and rms(y[LATE]) < 0.3 * rms(alone[LATE])


def test_the_filters_are_orthonormal():
    poles, outputs, responses = np.empty((2, 6)), np.zeros(6), []
    in_python(spread_poles)(poles, 1.0, 20.0)
    for k in range(600):
        in_python(feed)(poles, outputs, float(k == 0))
        responses.append(outputs.copy())
    assert_allclose(np.transpose(responses) @ responses, np.eye(6), atol=1e-9)


@pytest.mark.parametrize("seed", range(2))
def test_a_hum_that_changes_pitch_is_cancelled_again(seed):
    controller, random = pcac.PCAC.auto(1, -4, 4, seed=seed), np.random.default_rng(seed)
    cone = plants.LinearPlant.from_transfer_function([0.6, -0.6, 0], [1, -1.1, 0.5])
    duct, heard = plants.DeadTime(cone, 6), []
    for hum in np.sin(2 * np.pi * np.cumsum(np.repeat([0.07, 0.1], [2000, 4000]))):
        heard.append(duct.step(controller.u)[0] + hum)
        controller.step(heard[-1] + 0.01 * random.normal())
    assert rms(heard[1000:2000]) < 0.12 and rms(heard[5000:]) < 0.12


@pytest.mark.parametrize("seed", range(2))
def test_a_limit_whose_output_has_yet_to_respond_is_approached_in_stages(seed):
    clean, noisy = (
        plants.LinearPlant.from_transfer_function([1], [6, 1], continuous=True, noise=n, seed=s)
        for n, s in ((0.001, seed), (0.03, seed + 5))
    )
    controller = pcac.PCAC.auto(2, -1, 1, y_max=[np.inf, 0.3], importance=[1, 0], seed=seed)
    limited = []
    for r in np.repeat([0, 0.9], [300, 500]):
        y = np.r_[clean.step(controller.u), noisy.step(controller.u)]
        controller.step(y, [r, 0])
        limited.append(y[1])
    assert np.convolve(limited, np.ones(10) / 10).max() < 0.45
