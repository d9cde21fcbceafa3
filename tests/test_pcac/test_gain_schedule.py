"""PCAC.auto on plants that change with their operating point."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pcac
import plants
from tests.oracles import close_loop


def tour(controller, plant, points, hold):
    """Return each hold's overshoot and final error, in steps."""
    found = []
    for r in points:
        y = close_loop(controller, plant, hold, r)[1][:, 0]
        errors = (y - r) / (r - y[0])
        found.append((errors.max(), np.abs(errors[-hold // 5 :]).max()))
    return np.transpose(found)


def cone(seed=0, **options):
    controller = pcac.PCAC.auto(1, 0, 1.5, u0=0.354, seed=seed, **options)
    plant = plants.DeadTime(plants.ConicalTank(seed=seed), 1, 0.354)
    tour(controller, plant, [0.8, 1.9, 1.3, 0.25] * 2, 300)
    return controller, plant


@pytest.mark.parametrize("seed", range(3))
def test_it_remembers_each_level_of_a_cone(seed):
    controller, plant = cone(seed)
    overshoot, final = tour(controller, plant, [1.8, 0.3, 1.0, 0.2], 300)
    assert overshoot.max() < 0.2 and final.max() < 0.02
    for level in (0.4, 1.0, 1.7):  # the level first rises at the inflow over the area
        local = controller.scheduled_model.at(level, 0.5 * np.sqrt(level))
        rise = pcac.ARMAModel(local.F, local.G).simulate(np.ones(7))[:, 0]
        assert (rise[6] - rise[2]) / 4 * (1 + 2.5 * np.pi * level**2) == pytest.approx(1, abs=0.45)


def test_the_exported_model_predicts_as_the_schedule_does():
    controller, plant = cone()
    u, y = close_loop(controller, plant, 120, 1.5)
    controller.freeze()
    model = controller.scheduled_model
    errors = model.regressor.rows(u, y) @ model.theta - y[model.order :]
    assert np.ptp(y) > 1 and errors.std() < 0.004 and abs(errors.mean()) < 0.003


def test_a_measured_disturbance_that_changes_the_gain():
    controller, x, errors = pcac.PCAC.auto(1, -1, 1, n_disturbances=1), np.zeros(2), []
    rng = np.random.default_rng(0)
    for k in range(4500):
        speed, r = 1.5 + np.sin(k / 170), (0.3, -0.3, 0.1)[k // 150 % 3]
        y = x[1] + 0.001 * rng.normal()
        x += np.array([speed * controller.u[0] - x[0], x[0] - x[1]]) / [8, 4]
        controller.step(y, r, d=[speed])
        errors.append(y - r)
    model = controller.scheduled_model
    gains = [model.at(0.1, 0.1 / speed, speed).dc_gain().item() for speed in (0.7, 2.3)]
    assert_allclose(gains, [0.7, 2.3], rtol=0.35)
    assert np.abs(np.reshape(errors, (-1, 150))[-9:, -50:]).max() < 0.02


@pytest.mark.parametrize("factor", [2.5, -1])
def test_a_plant_that_really_changes_is_followed(factor):
    controller, plant = cone()
    tour(controller, plant, [1.5], 300)

    class Changed:
        def step(self, u):
            return plant.step(0.61 + factor * (u - 0.61))

    _, final = tour(controller, Changed(), [1.8, 1.2, 0.7] * 5, 400)
    assert np.median(final[-6:]) < 0.03  # a hold in which it relearns may end further off


def test_a_linear_plant_gets_no_schedule_and_a_small_controller_has_none():
    plant = plants.LinearPlant.from_transfer_function(
        [1], [40, 14, 1], continuous=True, noise=0.003
    )
    controller = pcac.PCAC.auto(1, -1, 1)
    tour(controller, plant, [0.3, -0.5, 0.7, 0] * 2, 200)
    assert controller.scheduled_model is None
    assert cone(max_bytes=controller.state_bytes)[0].scheduled_model is None


def test_a_checkpoint_keeps_the_schedule():
    controller, plant = cone()
    controller.save("state")
    loaded, (u, y) = pcac.PCAC.load("state"), close_loop(controller, plant, 200, 2.4)
    assert_array_equal([loaded.step(reading, 2.4) for reading in y][:-1], u[1:])
    assert loaded.margins() == controller.margins()
