"""PCAC.auto on plants that are not what it learnt, or not at rest when it starts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcac
import plants
from tests.oracles import close_loop

PLANTS = {  # numerator, denominator, dead time
    "lag": ([1], [30, 1], 2),
    "three lags": ([1], [125, 75, 15, 1], 1),
    "dead time": ([1], [6, 1], 14),
    "integrator": ([0.05], [4, 1, 0], 3),
}
SLOW = {
    "wrong way first": ([-55, 1], [125_000, 7500, 150, 1], 0),
    "late level": ([0.005], [20, 1, 0], 180),
    "late lag": ([1], [2000, 90, 1], 110),
}


class Rig:
    """A plant behind an actuator that the test can change."""

    def __init__(self, name, seed=0, **options):
        top, bottom, delay = (PLANTS | SLOW)[name]
        core = plants.LinearPlant.from_transfer_function(
            top, bottom, continuous=True, noise=0.002, seed=seed
        )
        self.plant, self.warned = plants.DeadTime(core, delay), set()
        self.controller = pcac.PCAC.auto(1, -1, 1, seed=seed, **options)

    def run(self, r, steps=300, actuator=lambda u, k: u):
        errors = []
        for k in range(steps):
            y = self.plant.step(actuator(self.controller.u, k))
            self.controller.step(y, r)
            self.warned |= set(self.controller.info.warnings)
            errors.append(y[0] - r)
        return np.array(errors)

    def learn(self):
        for r in (0.2, -0.1, 0):
            self.run(r, 350)
        return self


@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.parametrize("max_bytes", [None, 65536])
def test_the_margin_is_by_design_and_the_plant_may_double_its_gain(name, max_bytes):
    rig = Rig(name, max_bytes=max_bytes).learn()
    assert 1.65 < rig.controller.margins().peak_sensitivity < 1.9
    rig.controller.freeze()
    assert np.abs(rig.run(0, 900, lambda u, k: 2 * u)).max() < 0.03
    assert not rig.warned


def test_aggressiveness_sets_the_peak_and_there_is_no_loop_while_probing():
    assert Rig("lag").controller.margins() == pcac.Margins(1, (0, np.inf), np.inf, np.inf)
    gentle, bold = (Rig("dead time", aggressiveness=a).learn().controller for a in (0, 1))
    assert gentle.margins().peak_sensitivity == pytest.approx(1.3, abs=0.04)
    assert bold.margins().peak_sensitivity > 2.5


def test_the_frozen_loop_goes_unstable_at_the_gain_that_it_reports():
    def oscillates(factor):
        rig = Rig("three lags").learn()
        rig.controller.freeze()
        gain = factor * rig.controller.margins().gain[1]
        rig.run(0, 2000, lambda u, k: gain * u)
        return "oscillating" in rig.warned

    assert oscillates(1.1) and not oscillates(0.85)


def test_where_the_bound_cannot_be_met_it_takes_the_best_and_says_so():
    plant = plants.LinearPlant([[1.15]], [[0.3]], [[1]], noise=1e-4)
    delayed, controller = plants.DeadTime(plant, 1), pcac.PCAC.auto(1, -1, 1)
    for _ in range(500):
        controller.step(y := delayed.step(controller.u), 0.05)
    found = controller.margins()
    assert abs(y - 0.05) < 0.005 and 2 < found.peak_sensitivity < 6 and found.gain[0] > 0


@pytest.mark.parametrize("name", PLANTS)
def test_it_backs_off_from_an_oscillation_and_relearns(name):
    rig = Rig(name).learn()
    assert np.abs(rig.run(0, 900, lambda u, k: 3.2 * u)).max() < 0.15
    assert "oscillating" in rig.warned
    rig.run(0.1, 400, lambda u, k: 3.2 * u)
    assert np.abs(rig.run(0, 400, lambda u, k: 3.2 * u)[-150:]).max() < 0.015
    assert rig.controller.tuning.relearned and not rig.controller.info.warnings


def test_it_backs_off_when_the_dead_time_is_wrong_even_if_frozen():
    rig = Rig("late lag")
    for r in (0.2, -0.1, 0):
        rig.run(r, 3000)
    rig.controller.freeze()
    rig.plant = plants.DeadTime(rig.plant, 80)
    assert np.abs(rig.run(0, 12_000)).max() < 0.15 and "oscillating" in rig.warned


@pytest.mark.slow
def test_it_seldom_oscillates_a_second_time_on_the_same_gain():
    def relapses(rig):
        rig.run(0.2), rig.run(-0.1), rig.run(0)
        tracking = []
        for _ in range(45):
            rig.run(0, 20, lambda u, k: 3 * u)
            tracking.append(int(rig.controller.tuning.phase == "tracking"))
        return (np.diff(tracking) < 0).sum() > 1

    # One run in six does, and nearly half if the challenger's trial ends before it is sure.
    assert sum(relapses(Rig("three lags", seed)) for seed in range(60)) <= 17


@pytest.mark.parametrize("period", [9, 25, 40, 70, 200])
def test_a_periodic_load_is_no_oscillation(period):
    rig = Rig("three lags").learn()
    rig.run(0, 900, lambda u, k: u + 0.1 * np.sin(2 * np.pi * k / period))
    assert "oscillating" not in rig.warned


@pytest.mark.parametrize("name", ["lag", "three lags", "dead time"])
@pytest.mark.parametrize("held", [lambda u, k: 0 * u, lambda u, k: np.minimum(u, 0.15)])
def test_a_blocked_or_capped_plant_costs_no_knowledge_however_often(name, held):
    rig = Rig(name).learn()
    for _ in range(4):
        rig.run(0.3, 400, held)
        assert np.abs(rig.run(0, 400)[-100:]).max() < 0.015
    assert rig.controller.tuning.relearned == 0
    assert_allclose(rig.controller.model.dc_gain(), 1, rtol=0.2)


@pytest.mark.parametrize("seed", range(3))
def test_a_mass_that_is_held_and_let_go_is_not_flung_past_its_target(seed):
    controller, position, speed, farthest = pcac.PCAC.auto(1, -1, 1, seed=seed), 0.0, 0.0, 0.0
    for k in range(2500):
        speed += 0.004 * controller.u[0] - 0.01 * speed
        position += speed
        if 1800 <= k < 2100 and position > 0.3:
            position, speed = 0.3, 0.0
        controller.step(round(position, 4), [0.6, -0.4, 0, 1, 1][k // 600])
        farthest = max(farthest, position)
    assert farthest < 1.25 and position == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_it_does_not_go_on_filling_a_tank_that_it_cannot_empty(seed):
    controller, rng = pcac.PCAC.auto(1, 0, 1, u0=0, seed=seed), np.random.default_rng(seed)
    level, flow = 0.0, 0.0
    for k in range(6000):
        flow += (controller.u[0] - flow) / 5
        level += 0.02 * flow + 0.6 * (k == 1000)  # someone empties a bucket into it
        controller.step(level + 0.003 * rng.normal(), 1.0)
    assert 1.6 <= level + 0.02 < 2.0


@pytest.mark.parametrize("seed", range(4))
def test_probing_ends_under_loads_that_are_far_larger_than_its_effect(seed):
    rig, rng = Rig("dead time", seed), np.random.default_rng(seed)
    load = rng.uniform(-0.5, 0.5, 30).repeat(200)
    errors = rig.run(0, len(load), lambda u, k: u + load[k])
    assert np.abs(errors[3000:]).mean() < 0.35 * np.abs(load[3000:]).mean()


@pytest.mark.parametrize("name", ["lag", "three lags"])
def test_a_much_longer_dead_time_is_relearnt(name):
    rig = Rig(name).learn()
    rig.plant = plants.DeadTime(rig.plant, 12)
    rig.run(0.2, 700)
    assert np.abs(rig.run(-0.1, 500)[-150:]).max() < 0.02
    assert np.abs(rig.controller.model.simulate(np.ones(12))).max() < 0.1


def test_a_sensor_that_gets_ten_times_noisier_is_got_used_to():
    calm = 0
    for seed in range(8):
        rig, rng = Rig("three lags", seed).learn(), np.random.default_rng(seed)
        for _ in range(2500):
            rig.controller.step((y := rig.plant.step(rig.controller.u)) + 0.02 * rng.normal(), 0.1)
        assert abs(y - 0.1) < 0.03
        calm += rig.controller.info.phase == "tracking" and not rig.controller.info.warnings
    assert calm >= 6


@pytest.mark.parametrize("seed", range(4))
def test_a_long_inverse_response_is_not_taken_for_the_whole_response(seed):
    plant = plants.LinearPlant.from_transfer_function(
        [-75, 1], np.poly([-1 / 67] * 3) * 67**3, continuous=True, noise=0.0015, seed=seed
    )
    _, y = close_loop(pcac.PCAC.auto(1, -1, 1, seed=seed), plant, 6000, 0.15)
    assert np.abs(y[-1000:] - 0.15).max() < 0.02


def test_a_long_wait_in_manual_does_not_slow_the_start_and_one_step_there_teaches_it():
    def after_manual(moved):
        rig = Rig("three lags")
        for k in range(5000):
            applied = [0.2 * (moved and k > 4800)]
            rig.controller.step(rig.plant.step(applied), 0.4, applied)
        return rig

    assert after_manual(True).controller.model.dc_gain() == pytest.approx(1, rel=0.1)
    errors = [np.abs(rig.run(0.4)).sum() for rig in (after_manual(False), Rig("three lags"))]
    assert errors[0] < 1.4 * errors[1]


@pytest.mark.parametrize("lost", [0, 0.03])
def test_in_manual_a_first_fit_is_not_final(lost):
    # So quick and quiet a plant's first response looks like a spike, which spoils the first fit.
    for seed in range(30):
        random, controller = np.random.default_rng(seed), pcac.PCAC.auto(1, 0, 100, u0=20)
        y = 10.0
        for u in np.repeat([20, *random.uniform(10, 40, 15)], 25):
            controller.step(np.nan if random.random() < lost else y, 25, [u])
            y += (u / 2 - y) / 8
        assert controller.model.dc_gain() == pytest.approx(0.5, rel=0.1), seed


@pytest.mark.parametrize("name", ["three lags", "dead time"])
def test_in_manual_an_output_off_its_set_point_is_no_sign_of_a_block(name):
    rig = Rig(name).learn()
    for u in np.repeat(np.random.default_rng(0).uniform(-0.9, -0.2, 80), 40):
        rig.controller.step(rig.plant.step([0.4 * u]), 0, [u])
    assert rig.controller.model.dc_gain() == pytest.approx(0.4, rel=0.15)


def test_a_block_still_teaches_nothing_when_an_operator_has_taken_over():
    rig = Rig("lag").learn()
    rig.run(0.3, 100, lambda u, k: 0.1 * u)
    for u in np.repeat(np.random.default_rng(0).uniform(0, 1, 20), 40):
        rig.controller.step(rig.plant.step([0.1 * u]), 0.3, [u])
    assert rig.controller.model.dc_gain() == pytest.approx(1, rel=0.15)


@pytest.mark.slow
def test_holding_a_plant_where_it_began_does_not_prove_the_wrong_sign():
    def succeeds(rig):
        held = rig.run(0, 5000, lambda u, k: u + 0.03 * np.sin(k / 300))[-1000:]
        moved = rig.run(0.2, 2000)[-300:]
        return np.abs([*held, *moved]).max() < 0.04 and rig.controller.tuning.stride >= 4

    # One run in twenty fails, and one in five if a start the wrong way counts as a response.
    assert sum(succeeds(Rig("wrong way first", seed)) for seed in range(64)) >= 57


@pytest.mark.slow
def test_a_level_that_is_falling_at_the_start_is_seldom_overfilled():
    peaks, good = [], 0
    for seed in range(32):
        rig = Rig("late level", seed)
        for _ in range(380):
            rig.plant.step([-0.2])
        errors = rig.run(0.2, 3000)
        peaks.append(errors.max())
        good += errors.max() < 0.3 and np.abs(errors[-300:]).max() < 0.02
    # One run in seven goes further, and every run does without a later start of the fit.
    assert good >= 23 and np.median(peaks) < 0.15


@pytest.mark.parametrize("seed", range(3))
def test_a_smooth_disturbance_gets_no_large_lags_that_cancel(seed):
    controller = pcac.PCAC.auto(1, 0, 100, u0=50, n_disturbances=1, seed=seed)
    rng, water, room, errors = np.random.default_rng(seed), 19.0, 19.0, []
    for k in range(6000):
        outside, flow = 8 + 4 * np.sin(k / 150), water - room
        water += 0.012 * controller.u[0] - 0.03 * flow
        room += 0.003 * flow - 0.0022 * (room - outside)
        controller.step(round(room + 0.03 * rng.normal(), 1), 21, d=[outside])
        errors.append(abs(room - 21))
    assert np.abs(controller.model.H).max() < 0.1 and max(errors[-1500:]) < 0.3


@pytest.mark.parametrize("seed", range(3))
def test_a_checkpoint_from_just_before_the_loop_closes_goes_on_alike(seed):
    rig, readings, inputs, phases = Rig("three lags", seed), [], [], []
    for k in range(200):
        readings.append(rig.plant.step(rig.controller.u) + 0.002 * min(k, 30))
        inputs.append(rig.controller.step(readings[-1], 0)[0])
        phases.append(rig.controller.info.phase)
    closing, again = phases.index("learning"), Rig("three lags", seed).controller
    for y in readings[:closing]:
        again.step(y, 0)
    again.save("probing.pcac")
    loaded = pcac.PCAC.load("probing.pcac")
    assert [loaded.step(y, 0)[0] for y in readings[closing:]] == inputs[closing:]


def test_a_load_on_a_long_first_way_seldom_stalls_it():
    def samples_to_arrive(drop, seed):
        controller, random = pcac.PCAC.auto(1, 0, 1, u0=0, seed=seed), np.random.default_rng(seed)
        power = oven = y = 0.0
        for k in range(3000):
            power += (controller.u[0] - power) / 5
            oven += 0.2 * power - oven / 2000
            if oven > 30:
                oven, drop = oven - drop, 0
            y += (oven - y) / 5
            controller.step(y + 0.03 * random.normal(), 50)
            if y > 49:
                return k
        return np.inf

    delays = [samples_to_arrive(6, seed) - samples_to_arrive(0, seed) for seed in range(20)]
    assert np.median(delays) < 100 and np.quantile(delays, 0.85) < 200


@pytest.mark.slow
def test_a_fast_sampled_inverse_response_is_seldom_driven_far_the_wrong_way():
    far = 0
    for seed in range(60):
        plant = plants.LinearPlant.from_transfer_function(
            [-60, 1], np.poly([-1 / 65] * 3) * 65**3, continuous=True, noise=0.002, seed=seed
        )
        controller = pcac.PCAC.auto(1, -1, 1, y_min=-0.2, y_max=0.3, seed=seed)
        y = close_loop(controller, plant, 1500, 0.2)[1]
        far += y.min() < -0.3 or y.max() > 0.4
    assert far <= 3


def test_two_heaters_that_start_at_mid_range_still_settle_soon():
    errors = []
    for seed in range(20):
        controller = pcac.PCAC.auto(2, [0, 0], [100, 100], u0=50, seed=seed)
        y = close_loop(controller, plants.HeaterLab(seed=seed), 300, [45, 35])[1]
        errors.append(np.abs(y[-1] - [45, 35]).max())
    assert np.median(errors) < 0.5 and max(errors) < 1.5


def test_errors_that_last_correct_a_model_that_play_has_made_sure_and_wrong():
    for seed in range(60):
        controller, speed, screw, table = pcac.PCAC.auto(1, -20, 20, seed=seed), 0.0, 0.0, 0.0
        for _ in range(250):
            speed += (controller.u[0] - speed) / 3
            screw += 0.01 * speed
            table = min(max(table, screw - 0.05), screw + 0.05)
            controller.step(round(table, 3), 5)
            assert table > -5, seed


@pytest.mark.parametrize("seed", range(40))  # one run in thirty needs the guards
@pytest.mark.slow
def test_a_load_does_not_lengthen_the_stride_of_a_plant_that_is_sampled_fast(seed):
    plant = plants.LinearPlant.from_transfer_function([1], [125_000, 7500, 150, 1], continuous=True)
    controller, rng = pcac.PCAC.auto(1, -1, 1, seed=seed), np.random.default_rng(seed)
    for r, load in np.repeat([(0.2, 0), (0.2, 0), (-0.1, 0), (0.1, 0), (0.1, 0.2)], 2250, axis=0):
        y = plant.step(controller.u + load)
        controller.step(y + 0.002 * rng.standard_normal(), r)
    assert controller.tuning.stride <= 16 and y[0] == pytest.approx(0.1, abs=0.003)
