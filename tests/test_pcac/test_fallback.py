"""`PCAC.auto` beside a PID: it takes over when it can, and hands back when it must."""

import copy
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import experiments
import pcac
import plants
from pcac.supervision.authority import WRONG_MODEL

FIXTURES = Path(__file__).parents[1] / "fixtures"


def cautious(**options):
    return pcac.PID(0.4, 22, 3, **{"u_min": -1, "u_max": 1} | options)


class Loop:
    """Two lags and a dead time, whose gain and load can be changed."""

    def __init__(self, controller=None, seed=0, **options):
        options = {"fallback": cautious(), "seed": seed} | options
        self.controller = controller or pcac.PCAC.auto(1, -1, 1, **options)
        lags = plants.LinearPlant.from_transfer_function(
            [1], [60, 17, 1], continuous=True, noise=0.002, seed=seed
        )
        self.plant, self.u, self.reasons = plants.DeadTime(lags, 4), [], []

    def run(self, steps, r=0.0, load=0.0, gain=1.0, sensor=lambda y: y):
        errors = []
        for _ in range(steps):
            self.u.append(self.controller.u[0])
            y = self.plant.step([gain * self.u[-1] + load])
            self.controller.step(sensor(y), r)
            errors.append(y[0] - r)
            if isinstance(self.controller, pcac.PCAC):
                self.reasons.append(self.controller.info.reason)
        return np.abs(errors)

    def learn(self):
        for r in (0.3, -0.3, 0.0):
            self.run(300, r)
        return self

    def last_transfer(self):
        """Return its reason, and the largest move within two samples of it."""
        k = np.flatnonzero(np.not_equal(self.reasons[1:], self.reasons[:-1]))[-1] + 1
        return self.reasons[k], np.abs(np.diff(self.u[k : k + 3])).max()


@pytest.mark.parametrize("seed", range(3))
def test_it_costs_little_at_first_takes_over_without_a_bump_and_ends_better(seed):
    ours, theirs = Loop(seed=seed), Loop(cautious(), seed)
    assert not ours.controller.info.in_charge and ours.controller.info.reason == "unready"
    first = [loop.run(400, 0.3).sum() for loop in (ours, theirs)]
    assert first[0] < 1.4 * first[1]
    reason, move = ours.last_transfer()
    assert reason == "ready" and move < 0.03 and not ours.controller.test_signal.any()
    later = [loop.run(300, 0.3, load=0.2).sum() for loop in (ours, theirs)]
    assert later[0] < 0.7 * later[1] and set(ours.reasons[400:]) == {"ready"}


def test_the_test_signal_stops_growing_once_the_model_sees_past_a_dead_time():
    peaks = []
    for seed in range(12):
        loop = Loop(fallback=pcac.PID(0.1, 9, u_min=-1, u_max=1), seed=seed)
        lag = plants.LinearPlant.from_transfer_function(
            [1], [0.5, 1], continuous=True, noise=0.001, seed=seed
        )
        loop.plant = plants.DeadTime(lag, 20)
        peaks.append(loop.run(400, 0.1).max() / 0.1)
    assert np.median(peaks) < 1.1  # the step itself is an error of 1


def test_it_does_not_ask_for_the_test_signal_that_it_adds_itself():
    own, elsewhere = Loop(), Loop(fallback="plant")
    own.run(20), elsewhere.run(20)
    assert "go on with its test moves" in own.controller.readiness
    assert "add its test signal" in elsewhere.controller.readiness


def test_without_a_test_signal_the_inputs_are_those_of_the_pid_alone():
    ours, theirs = Loop(test_size=0), Loop(cautious())
    for loop in (ours, theirs):
        loop.run(100, load=0.3), loop.run(200, load=-1.2), loop.run(100)
    assert_array_equal(ours.u, theirs.u)


@pytest.mark.parametrize("seed", range(3))
def test_a_gain_that_jumps_is_handed_back_early_and_learnt_anew(seed):
    loop = Loop(seed=seed).learn()
    assert loop.controller.info.in_charge
    assert loop.run(400, gain=4).max() < 0.2 and "model" in loop.reasons[-400:]
    loop.run(1500, gain=4)
    assert loop.controller.info.in_charge
    alone = Loop(cautious(), seed)
    assert loop.run(300, gain=4, load=0.2).sum() < 1.2 * alone.run(300, gain=4, load=0.2).sum()


def test_a_model_that_loses_its_proof_is_tested_under_the_fallback():
    loop = Loop().learn()
    assert loop.controller.info.in_charge
    auto = loop.controller.layers.auto  # as a challenger that has won leaves it
    auto.validation.validated, auto.upset.on_target, auto.estimator.learner.relearned = False, 0, 1
    loop.run(5)
    assert loop.reasons[-1] == "model" and loop.controller.info.probing
    loop.run(1000)
    assert loop.controller.info.in_charge


def test_a_new_region_is_the_fallback_s_on_the_first_visit_only():
    loop = Loop().learn()
    for expected in ({"new_region", "ready"}, {"ready"}):
        loop.run(300, 0.8)
        assert set(loop.reasons[-300:]) == expected
        loop.run(300)


def test_an_integrator_that_is_handed_back_in_the_middle_of_a_move_does_not_drift_on():
    def overshoot(seed, alone=False):
        pid = pcac.PID(0.4, 250, u_min=-1, u_max=1)
        loop = Loop(pid if alone else None, seed, fallback=pid)
        tank = plants.LinearPlant.from_transfer_function(
            [1], [200, 40, 0], continuous=True, noise=0.002, seed=seed
        )
        loop.plant = plants.DeadTime(tank, 4)
        for r, steps in ((0.3, 600), (-0.3, 600), (0.3, 600), (-0.3, 600), (0.3, 28)):
            loop.run(steps, r)
        if not alone:
            assert loop.reasons[-28] == "ready"
            state = loop.controller.layers.supervision.authority
            state.reason, state.wait = WRONG_MODEL, 1000
        return loop.run(500, 0.3)[20:].max()

    ours = [overshoot(seed) for seed in range(5)]
    assert np.median(ours) < 0.25 and max(ours) < overshoot(0, alone=True)


def test_a_failed_sensor_is_handed_back_with_a_longer_wait_each_time():
    loop, waits = Loop().learn(), []
    for _ in range(3):
        loop.run(40, sensor=lambda y: y * np.nan)
        reason, move = loop.last_transfer()
        assert reason == "sensor" and move < 0.02
        loop.run(1500)
        waits.append(loop.reasons[-1500:].index("ready"))
    assert 2 * waits[0] < waits[1] < waits[2] / 2


def test_it_hands_back_if_it_follows_set_points_more_slowly():
    loop = Loop(fallback=pcac.PID(1.0, 16, 4, u_min=-1, u_max=1), aggressiveness=0).learn()
    loop.controller.mpc.cost = pcac.Cost(Q=1, R=3000)
    for r in (0.2, -0.2) * 3:
        loop.run(400, r)
    assert "worse" in loop.reasons


def test_an_oven_that_starts_hot_sags_little_more_than_under_its_pid():
    def sag(controller, seed):
        oven = plants.LinearPlant.from_transfer_function(
            [3], np.convolve([400, 1], [15, 1]), continuous=True, noise=0.05, seed=seed
        )
        for _ in range(5000):
            oven.step([60])
        return 180 - experiments.simulate(oven, controller, 1200, 180).y.min()

    def pid():
        return pcac.PID(8, 80, 8, u_min=0, u_max=100, u0=0)

    for seed in range(3):
        ours = sag(pcac.PCAC.auto(1, 0, 100, fallback=pid(), seed=seed), seed)
        assert ours < 1.1 * sag(pid(), seed)


class Own:
    """A PID in velocity form, which goes wrong when it is told to."""

    u, last, fault = np.zeros(1), 0.0, None

    def step(self, y, r, applied=None):
        self.u, self.last = applied + 0.4 * (self.last - y) + (r - y) / 55, y
        return self.u if self.fault is None else self.fault()


@pytest.mark.parametrize("fault", [lambda: 1 / 0, lambda: [np.nan], lambda: [0.1, 0.2], str])
def test_a_fallback_that_fails_is_reported_and_never_reaches_the_plant(fault):
    loop = Loop(fallback=(own := Own()), test_size=0)
    loop.run(20, 0.3)
    own.fault, held = fault, loop.controller.u
    loop.run(5, 0.3)
    assert "fallback_failed" in loop.controller.info.warnings and loop.controller.fallback_error
    assert loop.controller.u == held
    own.fault = None
    loop.run(5, 0.3)
    assert not loop.controller.info.warnings and not loop.controller.fallback_error


def test_with_a_failed_fallback_it_does_not_hand_back():
    loop = Loop(fallback=(own := Own())).learn()
    own.fault = lambda: None
    assert loop.run(300, 0.8)[-1] < 0.02 and set(loop.reasons[-300:]) == {"fallback_failed"}


@settings(max_examples=8)
@given(st.sampled_from([{}, {"u_step": 0.05}]), st.floats(-1e6, 1e6), st.integers(0, 9))
def test_the_hard_limits_hold_whoever_is_in_charge(steps, wild, seed):
    own = Own()
    loop = Loop(fallback=own, du_min=-0.1, du_max=0.1, seed=seed, **steps)
    loop.run(300, 0.3)
    own.fault = lambda: [wild]
    loop.run(60, 5.0)
    assert np.abs(loop.u).max() <= 1 and np.abs(np.diff(loop.u)).max() <= 0.1 + 1e-12


def test_in_manual_the_test_signal_does_not_grow_and_the_return_is_smooth():
    loop = Loop()
    for _ in range(500):
        loop.controller.step(loop.plant.step([0.2]), 0.2, applied=[0.2])
    loop.run(10, 0.2)
    assert_allclose(loop.u, 0.2, atol=0.03)


@pytest.mark.parametrize("steps", [30, 350, 960])
def test_a_checkpoint_and_a_copy_go_on_bit_for_bit(steps):
    loop = Loop()
    loop.run(min(steps, 900), 0.3), loop.run(max(steps - 900, 0), 0.3, gain=3)
    loop.controller.save("saved")
    loaded, copied = copy.deepcopy(loop), copy.deepcopy(loop)
    loaded.controller = pcac.PCAC.load("saved")
    for one in (loop, loaded, copied):
        one.run(200, 0.3), one.run(200, -0.4)
    assert loop.u == loaded.u == copied.u and loop.reasons == loaded.reasons


def test_a_stored_fallback_still_opens():
    controller = pcac.PCAC.load(FIXTURES / "checkpoint-4-fallback.pcac")
    assert controller.info.in_charge and controller.fallback.ti == 22
    assert controller.model.dc_gain() == pytest.approx(1, rel=0.1)


def test_a_reset_gives_the_plant_back_to_the_fallback_from_the_first_input():
    loop = Loop()
    loop.run(400, 0.3), loop.controller.reset()
    assert not loop.controller.info.in_charge and abs(loop.controller.step(0.0, 0.0)) < 0.01


def test_what_cannot_be_a_fallback_or_be_saved_is_refused():
    for fallback, words in (
        (pcac.PID, "anything else with u"),
        ("plc", "choose"),
        (pcac.PID([1, 1]), "one value for each input"),
    ):
        with pytest.raises(ValueError, match=words):
            pcac.PCAC.auto(1, -1, 1, fallback=fallback)
    with pytest.raises(ValueError, match="pairs each input"):
        pcac.PCAC.auto(2, -1, 1, fallback=cautious())
    controller = pcac.PCAC.auto(1, -1, 1, fallback=Own())
    for write in (controller.save, lambda path: pcac.generate_c(controller, path)):
        with pytest.raises(ValueError, match="Own, which cannot be saved"):
            write("out")
    assert not Path("out").exists()
