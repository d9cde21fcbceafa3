"""Real sensors and actuators, for controllers tuned by hand and for `PCAC.auto`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pcac
import plants

both = pytest.mark.parametrize("untuned", [False, True])


def ovens(count=1, noise=0.03, seed=0):
    """At 100%, a heater raises its own oven by 30 K, and the other by 6 K."""
    gains = np.where(np.eye(count), 0.3, 0.06)[..., None].tolist()
    return plants.LinearPlant.from_transfer_function(
        gains, [90, 33, 1], continuous=True, noise=noise, seed=seed
    )


def make(untuned, count=1, forgetting=None, sensors=None, seed=0, order=4, **limits):
    if untuned:
        return pcac.PCAC.auto(
            count, [0] * count, [100] * count, u0=20, sensors=sensors, seed=seed, **limits
        )
    options = {"feedthrough": False, "offset": True, "u_scale": 50, "y_scale": 3}
    identifier = pcac.Identifier(count, count, order, forgetting=forgetting, **options)
    mpc = pcac.MPC(40, pcac.Cost(R=0.003), pcac.Limits(0, 100, **limits))
    return pcac.PCAC(
        identifier, mpc, pcac.Probe(90, 20, seed, open_loop=True), u0=20, sensors=sensors
    )


def run(controller, plant, steps, r=12.0, read=lambda k, y: y, act=lambda k, u: u, tell=False):
    """Return the true outputs, the inputs asked for, and the warnings at each step."""
    rows = []
    for k in range(steps):
        y = plant.step(acted := act(k, u := controller.u))
        controller.step(read(k, y), r, applied=acted if tell else None)
        rows.append((y, u, controller.info.warnings))
    y, u, warnings = zip(*rows, strict=True)
    return np.array(y), np.array(u), warnings


@both
@pytest.mark.parametrize("seed", range(6))
def test_an_outage_is_reported_and_does_not_latch(untuned, seed):
    controller, plant = make(untuned, forgetting="f-test", seed=seed), ovens(seed=seed)
    run(controller, plant, 600)
    assert "no_response" in sum(run(controller, plant, 200, act=lambda k, u: 0 * u)[2], ())
    y, _, warnings = run(controller, plant, 700)
    assert abs(y[-50:].mean() - 12) < 0.2 and warnings[-1] == ()


def test_a_model_that_has_latched_the_loop_is_taken_back():
    controller, plant = make(False), ovens()
    run(controller, plant, 500)
    controller.core.fit.theta[0, 4:8] *= -1  # as forgetting may leave it
    y, u, _ = run(controller, plant, 600)
    assert controller.info.restarts == 1 and (u % 100 == 0).sum() > 15
    assert abs(y[-50:].mean() - 12) < 0.2


@both
def test_a_set_point_out_of_reach_is_no_failure_of_the_actuator(untuned):
    controller, plant = make(untuned), ovens()
    run(controller, plant, 500)
    assert "no_response" not in sum(run(controller, plant, 500, r=50.0)[2], ())


@both
def test_a_lost_sensor_is_reported_and_not_chased_and_the_other_holds(untuned):
    controller, plant = make(untuned, 2), ovens(2)
    before = run(controller, plant, 700)[1][-50:, 1].mean()
    lost = {"read": lambda k, y: [y[0], None], "act": lambda k, u: u - [10, 0]}
    run(controller, plant, 50, **lost)  # until then it is a gap, which the model bridges
    y, u, warnings = run(controller, plant, 700, [12, 29], **lost)
    assert warnings[-1] == ("sensor_lost",) and controller.info.sample == "dropped"
    assert abs(y[-100:, 0].mean() - 12) < 0.05 and abs(u[-1, 1] - before) < 15
    y, _, warnings = run(controller, plant, 900)
    assert np.abs(y[-50:].mean(axis=0) - 12).max() < 0.2 and warnings[-1] == ()


@both
def test_sensors_report_each_at_its_own_rate(untuned):
    def read(k, y):
        return np.where([k % 3 == 0, k % 7 == 2], y, np.nan)

    y, _, warnings = run(make(untuned, 2, order=8), ovens(2), 2000, read=read)
    assert np.abs(y[-300:].mean(axis=0) - 12).max() < 0.15 and not any(warnings[-300:])


@both
@pytest.mark.parametrize("declared", [False, True])
def test_error_codes_are_rejected(untuned, declared):
    bad = np.random.default_rng(0).random(200).repeat(5) < 0.2
    bad[0], bad[1:15] = untuned or declared, False
    controller = make(untuned, sensors=pcac.Sensors(-40, 100) if declared else None)
    y, _, _ = run(controller, ovens(), 1000, read=lambda k, y: [-127.0] if bad[k] else y)
    assert np.abs(y[600:] - 12).max() < 0.4


@both
def test_a_real_jump_is_believed(untuned):
    controller, plant = make(untuned), ovens()
    run(controller, plant, 500)
    run(controller, plant, 8, read=lambda k, y: y + 200)
    assert controller.info.sample in ("learned", "held")


@both
def test_a_frozen_reading_is_reported_and_not_chased(untuned):
    controller, plant = make(untuned), ovens()
    stuck = run(controller, plant, 600)[0][-1]
    run(controller, plant, 30, read=lambda k, y: stuck)
    y, _, warnings = run(controller, plant, 400, 20.0, read=lambda k, y: stuck)
    assert set(warnings) == {("frozen_sensor",)} and y.max() < 15
    assert abs(run(controller, plant, 500, 20.0)[0][-50:].mean() - 20) < 0.2


@both
@pytest.mark.parametrize(("noise", "step"), [(0, 1e-15), (0, 0.25), (0.03, 0.5)])
def test_a_quiet_or_coarse_sensor_at_rest_is_no_fault(untuned, noise, step):
    warnings = run(
        make(untuned), ovens(noise=noise), 2500, read=lambda k, y: np.round(y / step) * step
    )[2]
    assert "frozen_sensor" not in sum(warnings, ())


@pytest.mark.parametrize("y", [[1.0, None], np.ma.masked_less([1, -9], 0), np.array([1, None])])
def test_none_and_masked_entries_are_missing(y):
    controller = make(False, 2)
    controller.step(np.array([1.0, 2.0], object))
    controller.step(y)
    assert_array_equal(np.isnan(controller.info.prediction_error), [False, True])


@both
def test_reporting_a_rounded_input_does_no_harm(untuned):
    y, _, _ = run(make(untuned), ovens(), 1200, 13.1, act=lambda k, u: np.round(u, -1), tell=True)
    assert np.sqrt(np.mean((y[-400:] - 13.1) ** 2)) < 0.15


@both
def test_manual_mode_uses_up_no_probe_and_hands_over_without_a_bump(untuned):
    controller, plant = make(untuned), ovens()
    run(controller, plant, 400, act=lambda k, u: [25.0], tell=True)
    assert abs(run(controller, plant, 400)[0][-50:].mean() - 12) < 0.2
    y = run(controller, plant, 300, act=lambda k, u: [40.0], tell=True)[0]
    assert abs(controller.step(y[-1], y[-1], applied=[40.0]) - 40) < 4


@both
@pytest.mark.parametrize("step", [25, 100])
def test_stepped_inputs(untuned, step):
    y, u, _ = run(make(untuned, u_step=step), ovens(), 1200)
    assert not (u % step).any()
    assert abs(y[-400:].mean() - 12) < 0.1 and y[-400:].std() < 0.2


@both
def test_a_shared_supply_is_kept_and_used(untuned):
    _, u, _ = run(make(untuned, 2, A_u=[[1, 1]], b_u=[50]), ovens(2), 1200)
    assert np.median(u[-100:].sum(axis=1)) > 49.9 and u.sum(axis=1).max() <= 50 + 1e-10


def test_auto_takes_a_polytope_after_setting_its_slack():
    controller, plant = make(True, 2, y_max=30), ovens(2)
    run(controller, plant, 600)
    controller.mpc.limits = pcac.Limits(0, 100, y_max=30, A=[[1, 1]], b=[20])
    assert run(controller, plant, 400)[0][-50:].sum(axis=1).mean() == pytest.approx(20, abs=0.2)


def test_spare_inputs_go_to_their_target_without_an_error():
    plant = plants.LinearPlant.from_transfer_function(
        [[[0.3], [-0.2]]], [90, 33, 1], continuous=True, noise=0.02
    )
    controller = pcac.PCAC.auto(1, [0, 0], [100, 100], u0=50, u_target=0)
    y, u, _ = run(controller, plant, 1500, 9.0)
    assert_allclose(u[-200:].mean(axis=0), [30, 0], atol=1)
    assert abs(y[-200:].mean() - 9) < 0.01


@pytest.mark.parametrize("seed", range(6))
def test_an_input_goes_to_its_target_though_the_probe_has_shown_little(seed):
    tops = [[[gain] for gain in row] for row in 0.2 + 0.8 * np.eye(4)]
    plant = plants.LinearPlant.from_transfer_function(
        tops, [7, 1], continuous=True, noise=0.006, seed=seed
    )
    wanted = {"importance": 0, "y_max": 0.6, "u_target": [0, 0, 1, 0]}
    controller = pcac.PCAC.auto(4, [-1] * 4, [1] * 4, u0=0, seed=seed, **wanted)
    y = run(controller, plant, 1200, 0.0)[0]
    assert y[-200:, 2].mean() == pytest.approx(0.6, abs=0.02)


def test_an_output_without_importance_keeps_only_its_band():
    controller = make(
        True, 2, y_min=[-np.inf, 8], y_max=[np.inf, 14], importance=[1, 0], u_target=0
    )
    y, _, warnings = run(controller, ovens(2), 1500, [12, 0])
    assert_allclose(y[-200:].mean(axis=0), [12, 8], atol=0.15)
    assert not any(warnings[-500:])


def test_auto_feeds_a_measured_disturbance_forward():
    peaks = []
    for told in (0, 1):
        tops = [[[0.3], [3]]]
        plant = plants.LinearPlant.from_transfer_function(
            tops, [90, 33, 1], continuous=True, noise=0.01
        )
        controller, errors = pcac.PCAC.auto(1, 0, 100, u0=20, n_disturbances=told), []
        for k in range(2000):
            d = k // 200 % 2
            errors.append(plant.step([*controller.u, d]) - 12)
            controller.step(errors[-1] + 12, 12, d=[d] if told else None)
        peaks.append(np.abs(errors[1000:]).max())
    assert peaks[1] < 0.6 * peaks[0]


@both
def test_an_angle_goes_the_short_way_round(untuned):
    sensors, plant = (
        pcac.Sensors(period=360),
        plants.LinearPlant([[1, 1], [0, 0.7]], [0, 1], [1, 0], noise=0.05),
    )
    parts = (
        pcac.Identifier(1, 1, 4, y_scale=10),
        pcac.MPC(30, pcac.Cost(Q=0.01), pcac.Limits(-1, 1)),
    )
    controller = (
        pcac.PCAC.auto(1, -1, 1, sensors=sensors) if untuned else pcac.PCAC(*parts, sensors=sensors)
    )
    ends = [
        run(controller, plant, 400, r, lambda k, y: y % 360)[0][-1, 0] for r in (100, 250, 10, 300)
    ]
    assert_allclose(ends, [100, 250, 370, 300], atol=1)
    with pytest.raises(ValueError, match="has a limit, which means nothing on a circle"):
        controller.mpc.limits = pcac.Limits(-1, 1, y_max=90)


@both
def test_all_of_it_is_in_a_checkpoint(untuned, tmp_path):
    def read(k, y):
        return [y[0] if k % 4 == 0 else np.nan, 500 if k % 9 == 0 else y[1]]

    limits = {"u_step": [20, 0], "A_u": [[0, 1]], "b_u": [45]}
    controller, plant = make(untuned, 2, sensors=pcac.Sensors(0, 99), **limits), ovens(2)
    y = run(controller, plant, 360, read=read)[0]
    controller.save(tmp_path / "state")
    twin = pcac.PCAC.load(tmp_path / "state")
    for k in range(200):
        assert_array_equal(twin.step(read(k, y[-k]), 9), controller.step(read(k, y[-k]), 9))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"valid_min": 2, "valid_max": 1}, "no reading is valid"), ({"period": -1}, "period is")],
)
def test_bad_sensors(options, message):
    with pytest.raises(ValueError, match=message):
        pcac.Sensors(**options)
