"""The model that `identify` chooses, and when it warns."""

import shlex

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import experiments
import pcac


def identify(u, y, order=None, **options):
    np.savez("log.npz", u=u, y=y)
    return experiments.identify("log.npz", "u", "y", order, **options)


def lags(u, times, delay=0, gain=2.0):
    system = signal.cont2discrete(([gain], np.prod(times) * np.poly(-1 / np.array(times))), 1)
    return signal.lfilter(system[0][0], system[1], np.r_[np.zeros(delay), u][: len(u)])


def noisy(y, random):
    return y + 0.05 * y.std(axis=0) * random.standard_normal(y.shape)


def warned(found, words):
    return any(words in text for text in found.report["warnings"])


@pytest.mark.parametrize("times", [[5], [50, 10], [500, 100]])
@pytest.mark.parametrize("delay", [0, 100])
def test_noisy_lags_at_any_pace_and_dead_time(times, delay):
    random = np.random.default_rng([delay, *times])
    u = random.uniform(-1, 1, 25).repeat(times[0] + delay // 4 + 10)
    found = identify(u, noisy(lags(u, times, delay), random) + 30)
    report = found.report
    assert report["warnings"] == [] and report["simulation_fit"][0] > 85
    assert abs(report["gain"][0][0] - 2) < min(0.06, 5 * report["gain_deviation"][0][0])
    assert report["dead_time"][0][0] == pytest.approx(delay, abs=1 + times[0] / 30)
    assert report["modes"][0]["time_constant"] == pytest.approx(times[0], rel=0.1)
    assert_allclose(
        pcac.Identifier.from_model(found.model).model.dc_gain(), report["gain"], rtol=1e-6
    )


def test_a_single_step():
    u = np.arange(320) > 20
    found = identify(u, noisy(lags(u, [100, 20]), np.random.default_rng(0)))
    assert found.model.dc_gain() == pytest.approx(2, rel=0.05)


def test_two_inputs_and_outputs_with_gaps():
    random, gains = np.random.default_rng(0), np.array([[2, -1], [0.5, 1.5]])
    u = random.uniform(-1, 1, (40, 2)).repeat(60, axis=0)
    y = [
        sum(lags(u[:, j], [40 + 10 * j], 20 * a + 7 * j, gains[a, j]) for j in (0, 1))
        for a in (0, 1)
    ]
    y = noisy(np.transpose(y), random)
    u[[300, 900]], y[500:520] = np.nan, np.nan
    assert_allclose(identify(u, y).model.dc_gain(), gains, atol=0.08)


def closed_loop(dither):
    random, u, y = np.random.default_rng(0), np.zeros(1500), np.zeros(1501)
    for k in range(1500):
        u[k] = -3 * y[k] + dither * random.standard_normal()
        y[k + 1] = 0.8 * y[k] + 0.1 * u[k] + 0.3 * random.standard_normal()
    return u, y[:-1]


def test_feedback_is_found_and_mended():
    found = identify(*closed_loop(0.5), insist=True)
    assert found.report["unfit"] and not identify(*closed_loop(1.5)).report["unfit"]
    assert warned(found, "feedback") and not found.model.G[0].any()
    assert found.model.dc_gain() == pytest.approx(0.5, abs=0.25)
    plain = identify(*closed_loop(0.5), order=1)
    assert warned(plain, "--no-feedthrough") and plain.model.dc_gain() < 0
    for dither in (0.0, 0.15):
        assert warned(identify(*closed_loop(dither)), "cannot be told from the controller")


def test_a_warm_up_under_a_pid_that_answers_within_the_row_is_not_taken_for_cooling():
    random, heat, y, reset, rows = np.random.default_rng(0), 0.0, 0.0, 0.0, []
    for _ in range(3000):
        reading = y + 0.15 * random.standard_normal()
        reset += (50 - reading) / 1500
        rows.append([np.round(3 * (50 - reading) + reset), reading])
        heat += (rows[-1][0] - heat) / 60
        y += (4 * heat - y) / 2500
    u, y = np.transpose(rows)
    found = identify((u[1:] + u[:-1]) / 2, (y[1:] + y[:-1]) / 2)  # as resampling blurs them
    assert warned(found, "feedback") and not found.model.G[0].any()


def test_bad_models_are_called_so():
    random = np.random.default_rng(0)
    u = random.standard_normal(600)
    late = identify(u, noisy(lags(u, [3], 10), random), order=2)
    assert warned(late, "poor simulated fit") and warned(late, "correlate with an input")
    assert warned(identify(u, signal.lfilter([0, 1], [1, -1.01], u)), "unstable")


def test_the_next_command_runs(pcac_command):
    random = np.random.default_rng(0)
    u = random.uniform(-1, 1, 30).repeat(30)
    np.savez("log.npz", u=u, y=noisy(lags(u, [20], 8), random))
    out = pcac_command("identify", "log.npz", "--inputs", "u", "--outputs", "y", "--out", "a fit")[
        1
    ]
    assert pcac_command(*shlex.split(out.partition(": pcac ")[2]), "--out", "run")[0] == 0
    result = experiments.Result.load("run")
    assert result.y[-100:].mean() == pytest.approx(result.r[-1], rel=0.02)


@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize(("times", "period"), [([10], 250), ([30], 60), ([12, 6], 50)])
def test_one_sine_gives_no_confident_gain_and_no_resonance(times, period, noise):
    random, u = np.random.default_rng(0), 5 * np.sin(2 * np.pi * np.arange(2500) / period)
    u, y = (x[500:] + 5 * noise * random.standard_normal(2000) for x in (u, lags(u, times)))
    assert identify(u, y).report["gain"] == [[None]]
    found = identify(u, y, insist=True)
    (gain,), (deviation,) = found.report["gain"][0], found.report["gain_deviation"][0]
    assert warned(found, "too little excitation") and not warned(found, "feedback")
    assert gain > 0 and deviation > 0.2 and not any("period" in m for m in found.report["modes"])
    assert abs(gain - 2) < 3 * deviation


def test_no_gain_is_given_where_two_fast_sines_hide_a_slow_lag():
    k = np.arange(4000)
    u = np.sin(k / 3) + np.sin(k / 7)
    y = noisy(lags(u, [4], gain=1) + lags(u, [60], gain=0.3), np.random.default_rng(0))
    assert identify(u[1000:], y[1000:]).report["gain"] == [[None]]


@pytest.mark.parametrize(("noise", "delay"), [(0, 0), (1e-6, 0), (0.02, 0), (0.02, 12)])
def test_an_integrator_has_a_rate_and_its_own_dead_time(noise, delay):
    random = np.random.default_rng(1)
    u = np.diff(random.uniform(-1, 1, 41)).repeat(30)
    y = np.cumsum(lags(u, [5], delay, gain=0.1)) + noise * random.standard_normal(len(u))
    found = identify(u, y)
    assert found.report["rate"][0] == pytest.approx([0.1], rel=0.05) and "integrates" in str(found)
    assert found.report["dead_time"][0][0] == pytest.approx(delay, abs=1.5)
    assert not warned(found, "unstable")


def test_held_out_rows_that_are_far_off_get_a_warning_even_at_rest():
    u = np.r_[np.random.default_rng(0).uniform(-5, 5, 20).repeat(30), np.zeros(400)]
    y = lags(u, [5]) + 0.01 * np.random.default_rng(1).standard_normal(1000)
    assert not identify(u, y).report["warnings"]
    y[760:] += 1 - np.exp(-np.arange(240) / 3)
    assert warned(identify(u, y), "poor simulated fit")


def test_a_servo_with_friction_under_feedback():
    position, speed, u, y = 0.0, 0.0, [], []
    for k in range(3000):
        u.append(40 * (np.sin(k / 110) + 0.3 * np.sin(k / 37) - position) - 3 * speed)
        y.append(position)
        speed += 0.002 * (u[-1] - 0.4 * np.sign(speed) - 0.5 * speed) / 0.08
        position += 0.002 * speed
    report = identify(u, y).report
    assert report["rate"][0] == pytest.approx([0.002 / 0.5], rel=0.05)
    assert report["dead_time"] == [[0]] and "friction" in report["notes"][-1]
