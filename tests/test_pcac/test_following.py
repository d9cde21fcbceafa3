"""Actuators that follow only roughly, sensors that are read unevenly, and loads during learning."""

import numpy as np
import pytest

import pcac


class Heater:
    """Lags of 30 and 200 samples behind a relay. Full power adds 50."""

    def __init__(self, seed, period=40, latches=False, u0=0.0):
        self.random, self.period, self.latches = np.random.default_rng(seed), period, latches
        self.element = self.y = u0 / 2
        self.k, self.duty = 0, u0

    def pulse(self, u):
        if self.k % self.period == 0 or not self.latches:
            self.duty = u
        return 100.0 * (self.k % self.period < round(self.duty * self.period / 100))

    def step(self, power):
        self.k += 1
        self.element += (power / 2 - self.element) / 30
        self.y += (self.element - self.y) / 200
        return self.y + 0.03 * self.random.normal()

    def run(self, controller, steps, r):
        outputs = []
        for _ in range(steps):
            power = self.pulse(controller.u[0])
            controller.step(self.step(power), r, applied=[power])
            outputs.append(self.y)
        return np.array(outputs)


@pytest.mark.parametrize("latches", [False, True])
@pytest.mark.parametrize("u0, r", [(0, 20), (60, 15)])
def test_a_pulsed_relay_is_no_operator(latches, u0, r):
    overshoots = []
    for seed in range(5):
        controller = pcac.PCAC.auto(1, 0, 100, u0=u0, seed=seed)
        errors = (Heater(seed, 40, latches, u0).run(controller, 4000, r) - r) / (r - u0 / 2)
        overshoots.append(errors.max())
        assert np.abs(errors[-800:]).mean() < 0.05
    assert sorted(overshoots)[-2] < 0.21


def test_a_rate_limit_holds_for_the_duty_and_survives_a_checkpoint(tmp_path):
    controller, heater = pcac.PCAC.auto(1, 0, 100, u0=30, du_min=-2, du_max=2), Heater(0, u0=30)
    heater.run(controller, 1500, 20)
    controller.save(tmp_path / "state.pcac")
    twin = pcac.PCAC.load(tmp_path / "state.pcac")
    for _ in range(500):
        last = controller.u[0]
        y = heater.step(power := heater.pulse(last))
        assert controller.step(y, 20, [power]) == twin.step(y, 20, [power])
        assert abs(controller.u[0] - last) <= 2 + 1e-9
    assert heater.y == pytest.approx(20, abs=1)


def test_a_fallback_works_through_a_pulsed_relay():
    pid = pcac.PID(kp=3, ti=200, u_min=0, u_max=100, u0=0)
    outputs = Heater(0).run(pcac.PCAC.auto(1, 0, 100, u0=0, fallback=pid), 4000, 20)
    assert outputs.max() < 23 and np.abs(outputs[-800:] - 20).mean() < 1


@pytest.mark.parametrize("u0, held", [(0, 100.0), (50, 100.0), (70, 0.0)])
def test_an_input_that_is_held_at_a_limit_from_the_start_is_found_to_be_an_operator_s(u0, held):
    controller, random = pcac.PCAC.auto(1, 0, 100, u0=u0, test_size=4), np.random.default_rng(0)
    asked = [controller.step(random.normal(), 0, applied=[held])[0] for _ in range(300)]
    assert abs(np.median(asked[:30]) - u0) < 10 and abs(np.median(asked[-100:]) - held) < 10


@pytest.mark.parametrize("band, jump", [(1.5, 1.0), (1.0, 1.0)])
def test_the_position_of_a_sticky_valve_adds_little_travel(band, jump):
    def travel(told, seed):
        controller, random = pcac.PCAC.auto(1, -50, 50, seed=seed), np.random.default_rng(seed)
        valve, x, y = [0.0] * 4, 0.0, 0.0
        for k in range(6000):
            gap = controller.u[0] - valve[-1]
            valve.append(valve[-1] + (gap - (band - jump) * np.sign(gap)) * (abs(gap) > band))
            x += (valve[-4] + 2 * np.sin(k / 600) - x) / 5
            y += (x - y) / 18
            controller.step(y + 0.05 * random.normal(), 6, [valve[-1]] if told else None)
        return np.abs(np.diff(valve[2000:])).sum()

    assert np.median([travel(True, seed) / travel(False, seed) for seed in range(5)]) < 1.5


@pytest.mark.slow
def test_a_load_during_learning_does_not_turn_a_quick_plant_round():
    lost = 0
    for seed in range(60):
        controller = pcac.PCAC.auto(1, 0, 10, u0=0, seed=seed)
        random, power, due, errors = np.random.default_rng(seed), [0.0] * 3, 0, []
        for k in range(3000):
            power.append((controller.u[0] + power[-1]) / 2)
            errors.append(power[-4] - 4 - 2 * (k // 400 % 2))
            controller.step(errors[-1] + 0.05 * random.normal() if k == due else np.nan, 0)
            due += random.integers(11, 17) * (k == due)
        lost += np.mean(np.abs(errors[1750:])) > 1
    assert lost <= 2


def test_a_tolerance_spares_the_valve_behind_a_coarse_sensor():
    def travel(tolerance, seed):
        controller = pcac.PCAC.auto(1, -50, 50, tolerance=tolerance, seed=seed)
        random, u, x, y = np.random.default_rng(seed), [0.0] * 4, 0.0, 0.0
        for k in range(7000):
            u.append(controller.u[0])
            x += (u[-4] + 2 * np.sin(k / 600) - x) / 5
            y += (x - y) / 18
            controller.step(round(2 * (y + 0.02 * random.normal())) / 2, 6)
        return np.abs(np.diff(u[3000:])).sum()

    assert sum(travel(0.5, seed) for seed in range(8)) < 0.8 * sum(travel(0, s) for s in range(8))
