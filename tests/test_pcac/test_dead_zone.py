"""Noise alone does not drag the estimate, and a summary does not vouch for a loop that bursts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import experiments
import pcac
import plants

PLANTS = {"spring": [1, 0.2, 1], "double integrator": [1, 0, 0], "pendulum": [1, 0, -1]}


def plant_of(bottom, seed, gain=1):
    return plants.LinearPlant.from_transfer_function(
        [gain], bottom, dt=0.1, continuous=True, noise=0.01, seed=seed
    )


def run(bottom, seed, r=1, steps=5000, safeguards=True, **options):
    identifier = pcac.Identifier(1, 1, len(bottom) - 1, **options)
    controller = pcac.PCAC(identifier, pcac.MPC(20), pcac.Probe(seed=seed), safeguards=safeguards)
    return experiments.simulate(plant_of(bottom, seed), controller, steps, r)


@pytest.mark.parametrize(
    "options", [{}, {"r": 0}, {"forgetting": 0.99}, {"backend": "select", "offset": True}], ids=str
)
@pytest.mark.parametrize("name", PLANTS)
def test_a_loop_at_rest_stays_there(name, options):
    for seed in range(40, 45):
        result = run(PLANTS[name], seed, **options)
        assert abs(result.y - result.r)[300:].max() < 0.12
        assert result.summary["safeguards"]["dead_zone"] > 4000 and result.summary["margins"]


def test_the_published_algorithm_bursts_and_its_summary_then_gives_no_margins():
    results = [run(PLANTS["spring"], seed, steps=2500, safeguards=False) for seed in range(10)]
    burst = [result for result in results if abs(result.y[300:] - 1).max() > 0.3]
    assert len(burst) >= 5
    for result in burst:
        assert result.summary["margins"] is None and "none: the outputs have swung" in str(result)


def test_the_steady_gain_is_still_learnt_at_rest():
    errors = [
        [run([1, 1], seed, safeguards=guarded).y[1000:].mean() - 1 for seed in range(10)]
        for guarded in (True, False)
    ]
    assert np.abs(errors[0]).max() < max(np.abs(errors[1]).max(), 0.002)


@pytest.mark.parametrize("backend", ["sqrt", "column", "vec"])
def test_the_backends_still_agree(backend):
    runs = []
    for name in ("matrix", backend):
        plant = plants.LinearPlant.from_transfer_function(
            [[[1], [0.3]], [[-0.2], [1]]], [5, 1], continuous=True, noise=0.01
        )
        controller = pcac.PCAC(pcac.Identifier(2, 2, 1, name), pcac.MPC(10))
        runs.append(experiments.simulate(plant, controller, 400, [1, -2]).u)
        assert controller.safeguard_acts["dead_zone"] > 200
    assert_allclose(*runs, atol=1e-8)


@pytest.mark.parametrize("forgetting", [0.98, "f-test"])
@pytest.mark.parametrize("gain", [-1, 0.4, 3])
def test_a_plant_that_changes_after_a_long_rest_is_learnt_again(gain, forgetting):
    plant = plants.Switching(plant_of([1, 1], 0), {3000: plant_of([1, 1], 1, gain)})
    identifier = pcac.Identifier(1, 1, 1, forgetting=forgetting, feedthrough=False)
    controller = pcac.PCAC(identifier, pcac.MPC(20))
    r = np.r_[np.ones(3200), np.repeat([0, 1, -1, 1], 150)]
    result = experiments.simulate(plant, controller, len(r), r)
    assert controller.model.dc_gain() == pytest.approx(gain, rel=0.1)
    assert abs(result.y[-50:] - 1).max() < 0.07


def test_inputs_that_cancel_a_hum_are_not_at_rest():
    levels = []
    for guarded in (True, False):
        plant = plants.LinearPlant.from_transfer_function([0.5], [1, -0.6, 0, 0], noise=0.01)
        identifier = pcac.Identifier(1, 1, 8, feedthrough=False)
        controller = pcac.PCAC(identifier, pcac.MPC(20, pcac.Cost(R=0.01)), safeguards=guarded)
        heard = [plant.step(controller.u)]
        for k in range(2000):
            heard.append(plant.step(controller.step(heard[-1])) + np.sin(0.6 * k))
        levels.append(np.std(heard[-500:]))
    assert levels[0] < 1.1 * levels[1] < 0.05


def test_a_limit_cycle_on_a_wrong_model_has_no_margins_either():
    identifier = pcac.Identifier.from_model(pcac.ARMAModel([-0.9], [0, 0.1]))
    identifier.freeze()
    controller = pcac.PCAC(identifier, pcac.MPC(20, pcac.Cost(R=0.1), pcac.Limits(-2, 2)))
    result = experiments.simulate(plants.DeadTime(plant_of([1, 1], 0), 14), controller, 1000, 0.5)
    assert controller.margins().phase > 30 and result.y[500:].std() > 0.3
    assert result.summary["margins"] is None


def test_a_zero_model_without_a_probe_is_warned_of_and_has_no_margins():
    controller = pcac.PCAC(pcac.Identifier(1, 1, 2), pcac.MPC(10), excitation=None)
    result = experiments.simulate(
        plants.LinearPlant.from_transfer_function([1], [1, 0.5]), controller, 50, 1
    )
    assert controller.info.warnings == ("poor_model",) and not result.u.any()
    assert result.summary["margins"] is None and "still zero" in str(result)


def test_a_test_by_hand_is_learnt_from_even_if_the_noise_hides_it():
    random, y, alone = np.random.default_rng(0), 0.0, pcac.Identifier(1, 1, 1)
    controller = pcac.PCAC(pcac.Identifier(1, 1, 1), pcac.MPC(3), None)
    for u in random.choice([-1.0, 1.0], 2000):
        y = 0.8 * y + 0.1 * u + 0.3 * random.normal()
        controller.step(y, applied=[u])
        alone.update([u], [y])
    assert np.abs(controller.identifier.estimator.theta - alone.estimator.theta).max() < 0.005
