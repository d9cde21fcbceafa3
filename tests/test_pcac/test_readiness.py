"""`PCAC.auto` learns only from experiments, knows how well it knows, and says so."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pcac
import plants
from experiments.bench import watching
from experiments.bench.incumbents import INCUMBENTS
from experiments.bench.process_batch import batch
from pcac.auto.identify import candidate, experiment
from pcac.auto.identify.regression import refit
from tests.oracles import close_loop


class Loop:
    """Lags of 20 and 4 samples after a dead time of 4, and a PI. 45% holds the output at 50."""

    def __init__(self, seed=0, wander=0.0, **options):
        self.controller = pcac.PCAC.auto(1, 0, 100, u0=45, seed=seed, **options)
        self.random, self.line, self.wander = np.random.default_rng(seed), [45.0] * 4, wander
        self.x = self.z = self.load = 0.0
        self.gain, self.u, self.reset = 1.0, 45.0, 45.0

    def read(self, acting):
        self.load += self.wander * self.random.normal() - self.load / 200
        self.line.append(acting)
        self.z += (self.gain * (self.line.pop(0) - 45 + self.load) - self.z) / 4
        self.x += (self.z - self.x) / 20
        return 50 + self.x + 0.05 * self.random.normal()

    def watch(self, steps, r=50.0, test=False):
        for _ in range(steps):
            self.controller.step(y := self.read(self.u), r, [self.u])
            self.reset += (r - y) / 25
            self.u = self.reset + (r - y) + test * self.controller.test_signal[0]
        return self

    def by_hand(self, inputs, r=50.0):
        for self.u in inputs:
            self.controller.step(self.read(self.u), r, [self.u])
        return self

    def run(self, steps, r=50.0, actuator=lambda u, k: u, sensor=lambda y, k: y):
        errors, self.inputs, self.warned = [], [], set()
        for k in range(steps):
            y = self.read(actuator(self.controller.u[0], k))
            self.inputs.append(self.controller.step(sensor(y, k), r)[0])
            self.warned |= set(self.controller.info.warnings)
            errors.append(50 + self.x - r)
        self.u = self.reset = self.inputs[-1]
        return np.array(errors)

    def found_gain(self):
        return self.controller.model.dc_gain().item()


def test_answers_to_loads_teach_nothing_and_it_then_starts_afresh():
    good = 0
    for seed in range(20):
        loop = Loop(seed, wander=0.3).watch(2000)
        tuning = loop.controller.tuning
        assert not loop.controller.ready and "not ready" in loop.controller.readiness
        assert tuning.phase == "probing" and not tuning.warnings
        assert tuning.response_deviation[-1] > max(abs(tuning.response[-1]), 1)
        start, errors = loop.u, loop.run(1500)
        assert np.abs(np.subtract(loop.inputs[:10], start)).max() < 6
        good += np.abs(errors).max() < 8 and np.abs(errors[-500:]).mean() < 0.5
    assert good >= 18  # under such loads about one blind start in forty goes far off


def test_nothing_learnt_is_no_deviation_of_zero():
    controller = pcac.PCAC.auto(2, [0, 0], [1, 1], u0=0.5)
    assert np.isinf(controller.tuning.response_deviation).all()
    assert "no experiment" in controller.readiness
    x, random = 0.0, np.random.default_rng(0)
    for u in random.uniform(0, 1, 12).repeat(40):  # the second input is never tried
        controller.step(x + 0.002 * random.normal(size=2), 0, [u, 0.5])
        x += (u - 0.5 - x) / 8
    deviation = controller.tuning.response_deviation[-1]
    assert (deviation[:, 0] < 0.1).all() and (deviation[:, 1] > 1).all()
    assert not controller.ready and "input 2" in controller.readiness


@pytest.mark.parametrize("seed", range(3))
def test_its_test_signal_makes_it_ready_and_then_ends(seed):
    loop, largest = Loop(seed, wander=0.03, test_size=2).watch(3000), 0.0
    for _ in range(3000):
        largest = max(largest, abs(loop.watch(1, test=True).controller.test_signal[0]))
    assert loop.controller.ready and "is ready" in loop.controller.readiness
    assert largest == 2 and loop.controller.test_signal == 0
    assert np.abs(loop.run(300, 53)[100:]).max() < 0.4


def test_an_unused_test_signal_stays_small_and_quick():
    loop = Loop().watch(20_000)
    signal = [loop.watch(1).controller.test_signal[0] for _ in range(200)]
    assert np.abs(signal).max() < 2.6 and np.count_nonzero(np.diff(np.sign(signal))) > 10


@pytest.mark.parametrize("seed", range(3))
def test_set_point_steps_under_a_pi_make_it_ready(seed):
    loop = Loop(seed, wander=0.01)
    for r in (50, 55, 48, 53, 50):
        loop.watch(250, r)
    assert loop.controller.ready and loop.found_gain() == pytest.approx(1, rel=0.15)
    assert np.abs(loop.run(600)).max() < 0.3


@pytest.mark.parametrize("kind", INCUMBENTS)
@pytest.mark.slow
def test_no_kind_of_controller_fools_it_often(kind):
    plants = list(batch())[5::16]
    runs = [watching.watch(one, 20, kind, "loads", seed) for seed, one in enumerate(plants)]
    assert sum(run["fooled"] or run["ready and worse"] for run in runs) <= 1


def test_a_smooth_test_in_open_loop_is_an_experiment():
    t = np.arange(1500)
    loop = Loop().by_hand(45 + 8 * np.sin(t / 40 + (t / 150) ** 2))
    assert loop.controller.ready and loop.found_gain() == pytest.approx(1, rel=0.1)


def test_a_model_is_not_spoilt_while_a_pi_stands_in():
    loop = Loop()
    loop.run(600, 55)
    before, loop.wander = loop.controller.model.G, 0.3
    assert_allclose(loop.watch(3000, 55).controller.model.G.sum(), before.sum(), rtol=0.1)
    assert loop.controller.ready and np.abs(loop.run(800, 55)).max() < 2


@pytest.mark.parametrize("sign", [1, -1, 0])
def test_it_is_never_ready_against_its_signs(sign):
    watched = Loop(signs=sign).by_hand(np.repeat([45, 55, 40, 50], 80))
    alone = Loop(signs=[[sign]], test_size=3)
    alone.run(1500, 55)
    for loop in (watched, alone):
        assert loop.controller.ready == (sign == 1)
        assert ("raises the output, which contradicts" in loop.controller.readiness) == (sign != 1)
    assert sign == 1 or np.abs(np.subtract(alone.inputs[300:], 45)).max() <= 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"signs": [1, 1, 1]}, "signs is .* a row for each of the 2 outputs"),
        ({"signs": [[1, 2], [0, 1]]}, "1, -1, 0 or NaN"),
        ({"test_size": -1}, "test_size is -1.*at least 0"),
        ({"test_size": np.nan}, "test_size"),
        ({"test_size": [1, 2, 3]}, "test_size"),
    ],
)
def test_bad_signs_and_sizes_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        pcac.PCAC.auto(2, [-1, -1], [1, 1], **options)


@given(st.floats(0, 1), st.floats(0.001, 0.2))
def test_no_test_move_is_larger_than_test_size(u0, size):
    controller = pcac.PCAC.auto(1, 0, 1, u0=u0, test_size=size, settling_time=10)
    inputs = [controller.step(0.0, 1.0)[0] for _ in range(150)]
    assert 0 < np.abs(np.subtract(inputs, u0)).max() <= size * (1 + 1e-9)


def test_an_input_is_not_pulled_to_its_target_until_its_effect_is_known():
    controller, x = pcac.PCAC.auto(1, [0, 0], [1, 1], u0=0.5, u_target=0, test_size=[0.05, 0]), 0.0
    for _ in range(600):
        u = controller.step(x, 0.1)
        x += (u[0] - 0.5 - x) / 8
    assert x == pytest.approx(0.1, abs=0.01) and u[1] == pytest.approx(0.5, abs=0.01)


def test_an_input_that_hits_a_step_of_the_valve_exactly_is_still_known_to_be_rounded():
    loop = Loop()
    actuator = loop.controller.core.actuator
    for asked in (50, 57.5, 70, 62.5, 50, 54.2):
        actuator.u[0] = asked
        loop.controller.step(50, 50, [round(asked, -1)])
    assert actuator.resolution == 10 and not actuator.overridden


def drifting(end=2, **options):
    loop = Loop(**options)
    loop.run(600, 55)
    probed = 0
    for gain in np.geomspace(1, end, 400):
        loop.gain = gain
        loop.run(100, 55)
        probed += loop.controller.info.probing
    return loop, probed / 400


def test_a_drift_is_followed_by_small_tests():
    loop, share = drifting()
    assert 0 < share < 0.15 and not loop.warned and loop.controller.info.phase == "tracking"
    assert loop.found_gain() == pytest.approx(2, rel=0.25)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_through_a_coarse_sensor_such_a_test_is_brief_and_spoils_nothing(seed):
    loop = Loop(seed)
    loop.run(4000, 55, sensor=lambda y, k: round(2 * y) / 2)
    before, probed = loop.found_gain(), 0
    for _ in range(160):
        assert np.abs(loop.run(100, 55, sensor=lambda y, k: round(2 * y) / 2)).max() < 1.5
        probed += loop.controller.info.probing
    assert probed < 16 and 0.85 < loop.found_gain() / before < 1.3


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_such_a_test_under_a_daily_load_raises_no_warning(seed):
    loop = Loop(seed)
    loop.line = [45.0] * 15
    loop.run(2000, 55)
    loop.run(30_000, 55, lambda u, k: u + 4 * np.sin(2 * np.pi * k / 1440))
    assert not loop.warned


@pytest.mark.slow
def test_the_gains_of_two_heaters_are_checked_within_a_limit():
    lab, gains = plants.HeaterLab(seed=0), np.ones(2)
    controller = pcac.PCAC.auto(2, [0, 0], [100, 100], u0=0, y_max=[50.3, 60])
    close_loop(controller, lab, 2000, [50, 45])
    before, probed = controller.tuning, []
    for gains[0] in np.geomspace(1, 1.7, 40_000 * before.stride):
        controller.step(y := lab.step(gains * controller.u), [50, 45])
        assert np.abs(y - [50, 45]).max() < 2 and y[0] < 50.8 and not controller.info.warnings
        probed.append(controller.info.probing)
    found = np.diag(controller.tuning.response[10]) / np.diag(before.response[10])
    assert 0 < np.mean(probed) < 0.15 and found == pytest.approx(gains, rel=0.2)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_loads_during_those_tests_do_not_weaken_the_model(seed):
    before = Loop(seed, wander=0.1)
    before.run(600, 55)
    assert drifting(1, seed=seed, wander=0.1)[0].found_gain() > 0.85 * min(before.found_gain(), 1)


def test_without_tests_the_doubt_grows_and_the_margin_is_lowered():
    loop = Loop()
    loop.run(600, 55)
    loop.controller.freeze()
    margin, doubt = loop.controller.margins().gain[1], loop.controller.tuning.response_deviation[-1]
    loop.run(33_000 * loop.controller.tuning.stride, 55)
    assert loop.controller.info.warnings == ("stale_model",)
    assert loop.controller.margins().gain[1] < margin / 1.2
    tuning = loop.controller.tuning
    assert tuning.response_deviation[-1] == pytest.approx(
        np.hypot(doubt, 0.15 * np.sqrt(33 / 16) * tuning.response[-1]), rel=0.05
    )


def test_restating_a_fit_is_fitting_it_to_smaller_inputs():
    learner = (
        Loop().by_hand(np.repeat([45, 55, 40, 50], 80)).controller.identifier.estimator.learner
    )
    model = learner.models[learner.in_use]
    refit(model.fit, learner.scratch.bench, 0, 10**9)
    candidate.restate(model, 1, 1.25)
    restated = model.fit.coefficients[0, : model.fit.count[0], 0].copy()
    refit(model.fit, learner.scratch.bench, 0, 10**9)
    assert_allclose(model.fit.coefficients[0, : model.fit.count[0], 0], restated, rtol=0.01)


@pytest.mark.parametrize(
    ("move", "travel", "rows"),
    [(0.0, 0.0, 0), (0.1, 0.2, 80), (0.1, 1.0, 0), (experiment.PROBE, 2.0, 20)],
)
def test_a_move_counts_while_it_is_a_fair_share_of_the_travel(move, travel, rows):
    shown = experiment.Experiment()
    experiment.note_move(shown, move, 40)
    experiment.check_excitation_ratio(shown, np.array([9.0, 0.0, -9.0, travel]), 2, 1, 1)
    assert shown.rows == rows


def test_a_healthy_spell_in_manual_and_a_daily_load_raise_no_warning():
    loop = Loop()
    loop.run(1000, 55)
    loop.run(6000, 55, lambda u, k: u + 8 * np.sin(k / 230))
    assert not loop.warned
    assert not any(loop.by_hand([30], 55).controller.info.warnings for _ in range(600))
    loop.run(800, 120)
    assert loop.controller.info.warnings == ("unreachable",)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("upset", ["trip", "dropout"])
def test_a_young_model_outlives_an_upset(upset, seed):
    loop = Loop(seed).by_hand(np.repeat([45, 60, 40, 55], 35))
    loop.run(50, 60)
    if upset == "trip":
        errors = loop.run(500, 60, actuator=lambda u, k: u * (k >= 50))
    else:
        errors = loop.run(500, 60, sensor=lambda y, k: y * (k >= 4))
    assert errors.max() < 10 and np.abs(errors[-100:]).max() < 0.3
    assert loop.found_gain() == pytest.approx(1, rel=0.2)


def test_after_a_log_a_new_episode_starts_from_u0():
    loop, u = Loop(), np.repeat([45.0, 70, 30, 80], 60)
    loop.controller.learn(u, [loop.read(value) for value in u])
    assert loop.controller.ready and loop.controller.u == 80
    loop.controller.reset(keep_model=True)
    assert loop.controller.u == 45


def test_a_checkpoint_keeps_all_of_a_watch():
    loop = Loop(wander=0.1, test_size=2, signs=1).watch(100, test=True)
    for _ in range(4):
        loop.controller.save("state")
        loaded = pcac.PCAC.load("state")
        for _ in range(150):
            y, u = loop.read(loop.u), [loop.u]
            assert_array_equal(loaded.step(y, 50, u), loop.controller.step(y, 50, u))
            assert loaded.test_signal == loop.controller.test_signal
            loop.u = 95 - y + loaded.test_signal[0]
        assert loaded.readiness == loop.controller.readiness


def test_a_controller_tuned_by_hand_asks_for_no_test():
    controller = pcac.PCAC(pcac.Identifier(2, 1, 1), pcac.MPC(3))
    assert controller.ready and "by hand" in controller.readiness
    assert controller.test_signal.tolist() == [0, 0]
