import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pcac
import plants
from tests.oracles import close_loop


def lag(gains=((1,),), noise=0.002, **options):
    tops = np.array(gains)[..., None].tolist()
    return plants.LinearPlant.from_transfer_function(
        tops, [40, 14, 1], continuous=True, noise=noise, **options
    )


def auto(plant, **options):
    return pcac.PCAC.auto(plant.n_outputs, [-1] * plant.n_inputs, [1] * plant.n_inputs, **options)


def test_probes_gently_then_stops_and_tells_what_it_chose():
    plant = lag([[3]])
    controller = auto(plant)
    assert controller.tuning.phase == "probing"
    u, y = close_loop(controller, plant, 500, 1.0)
    assert 0 < np.abs(u[:5]).max() < 0.1 and -0.3 < y.min() < y.max() < 1.3
    assert np.ptp(u[-200:]) < 0.05
    assert y[-200:].mean() == pytest.approx(1, abs=0.005)
    tuning = controller.tuning
    assert (tuning.phase, tuning.warnings, controller.info.probing) == ("tracking", (), False)
    assert_allclose(tuning.cost.Q, tuning.y_scale**-2)
    assert_allclose(controller.model.dc_gain(), 3, rtol=0.1)
    true = [quiet.step(1.0) for quiet in [lag([[3]], 0)] for _ in tuning.response]
    assert_allclose(tuning.response[:, :, 0], true, atol=0.15)
    assert 0 < tuning.response_deviation.max() < 0.15


@pytest.mark.parametrize("max_bytes", [None, 65536])
@pytest.mark.slow
def test_seven_starts_in_ten_keep_the_output_limits_of_a_plant_that_is_all_dead_time(max_bytes):
    breaches = []
    for seed in range(40):
        plant = plants.LinearPlant.from_transfer_function(
            [10], np.eye(20)[0], noise=0.01, seed=seed
        )
        controller = auto(plant, y_min=-1, y_max=1.5, seed=seed, max_bytes=max_bytes)
        y = close_loop(controller, plant, 200, 1.0)[1]
        breaches.append(max(y.max() - 1.5, -1 - y.min()))
        assert abs(y[-20:].mean() - 1) < 0.05
    assert np.quantile(breaches, 0.7) < 0.05  # about one start in six does breach them


def test_a_dead_zone_does_not_stall_it_after_a_kick_has_moved_the_output():
    errors = []
    for seed in range(20):
        plant = lag(seed=seed)
        controller = auto(plant, seed=seed)
        for k in range(1500):
            y = plant.step(controller.u - np.clip(controller.u, -0.1, 0.1))
            controller.step(y, 0.07 if k < 300 else 0.2)
        errors.append(abs(y[0] - 0.2))
    assert max(errors) < 0.03


@pytest.mark.parametrize("noise", [0, 0.002])
def test_units_leave_the_loop_the_same(noise):
    def outputs(u_unit, y_unit):
        plant, rows = lag([[1, 0.5], [-0.4, 1]], noise), []
        controller = pcac.PCAC.auto(2, -u_unit, u_unit)
        for k in range(600):
            rows.append(plant.step(controller.u / u_unit))
            controller.step(rows[-1] * y_unit, np.sign(300 - k) * y_unit * [0.3, -0.2])
        return rows

    odd = outputs(np.array([1e-6, 1e6]), np.array([1e6, 3e-6]))
    assert_allclose(odd, outputs(np.ones(2), np.ones(2)), rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("gains", "r"), [([[1], [2]], [0.2, 0.4]), ([[1, -2]], 0.5), ([[1], [0]], [0.3, 0])]
)
def test_non_square_plants(gains, r):
    plant = lag(gains)
    assert np.abs(close_loop(auto(plant), plant, 600, r)[1][-50:] - r).max() < 0.02


@pytest.mark.parametrize(
    ("harmonic", "aggressiveness", "decibels"), [(False, 1, 16), (False, 0.5, 8), (True, 0.5, 12)]
)
def test_the_truss_from_limits_alone(harmonic, aggressiveness, decibels):
    free = plants.Truss(harmonic=harmonic)
    controller = pcac.PCAC.auto(4, [-40, -40], [40, 40], aggressiveness=aggressiveness)
    _, y = close_loop(controller, plants.Truss(harmonic=harmonic), 10_000)
    uncontrolled = np.array([free.step([0, 0]) for _ in y])
    assert 20 * np.log10(uncontrolled[5000:].std() / y[5000:].std()) > decibels
    assert "oscillating" not in controller.info.warnings


@pytest.mark.parametrize("seed", range(3))
def test_the_heater_lab(seed):
    lab = plants.HeaterLab(seed=seed)
    controller = pcac.PCAC.auto(2, [0, 0], [100, 100], u0=0, seed=seed)
    for r in ([45, 35], [55, 45], [40, 40]):
        assert np.sqrt(np.mean((close_loop(controller, lab, 360, r)[1][-150:] - r) ** 2)) < 0.5


def test_warns_of_an_unreachable_set_point_until_it_is_moved():
    plant = lag()
    controller = auto(plant)
    close_loop(controller, plant, 700, 3.0)
    assert (controller.info.warnings, controller.u) == (("unreachable",), 1)
    assert close_loop(controller, plant, 300, 0.2)[1][-1] == pytest.approx(0.2, abs=0.02)
    assert controller.info.warnings == ()


def test_warns_of_a_poor_model():
    plant = lag([[0]])
    controller = auto(plant)
    close_loop(controller, plant, 400, 0.3)
    assert "poor_model" in controller.info.warnings


def test_rate_and_output_limits_and_the_first_input():
    plant = lag()
    u, y = close_loop(auto(plant, du_min=-0.03, du_max=0.03, y_max=0.5, u0=0.1), plant, 700, 0.8)
    assert u[0] == 0.1
    assert np.abs(np.diff(u, axis=0)).max() <= 0.03
    assert y[-50:].mean() == pytest.approx(0.5, abs=0.01)


def test_a_long_dead_time_needs_no_hint():
    plant = plants.DeadTime(lag(), 80)
    _, y = close_loop(auto(plant), plant, 1500, 0.4)
    assert np.abs(y[-200:] - 0.4).max() < 0.02


@pytest.mark.parametrize("pace", [2, 30, 600])
@pytest.mark.parametrize("dead_share", [0.0, 0.9])
def test_finds_the_time_scale_and_keeps_its_limits_while_learning(pace, dead_share):
    lags = np.convolve([pace * (1 - dead_share) * 0.8, 1], [pace * (1 - dead_share) * 0.2, 1])
    core = plants.LinearPlant.from_transfer_function([-4], lags, continuous=True, noise=0.01)
    plant = plants.DeadTime(core, round(pace * dead_share))
    controller = auto(plant, y_min=-1, y_max=1.5)
    _, y = close_loop(controller, plant, 25 * pace + 50, 1.0)
    assert -0.5 < y.min() < y.max() < 1.5
    assert np.abs(y[-3 * pace :].mean() - 1) < 0.02
    assert (controller.tuning.stride > 1) == (pace == 600)
    # The model is by sample, whatever the stride.
    model, true = (
        controller.model,
        plants.DeadTime(plants.LinearPlant(core.A, core.B, core.C), round(pace * dead_share)),
    )
    response = model.simulate(np.ones(2 * pace)) - model.simulate(np.zeros(2 * pace))
    assert np.abs(response - [true.step(1.0) for _ in response]).mean() < 0.3


def test_a_fast_and_a_slow_output_share_a_plant():
    tops, bottoms = [[[1], [0.1]], [[0.2], [1]]], [[[3, 1], [3, 1]], [[400, 1], [400, 1]]]
    plant = plants.LinearPlant.from_transfer_function(tops, bottoms, continuous=True, noise=0.002)
    _, y = close_loop(auto(plant), plant, 7000, [0.3, -0.3])  # learning may last for 5,800
    assert np.abs(y).max() < 0.5 and np.abs(y[-500:] - [0.3, -0.3]).max() < 0.02


@pytest.mark.parametrize("seed", range(5))
def test_catches_an_unstable_plant(seed):
    plant = plants.LinearPlant.from_transfer_function(
        [1], [20, 8, -1], continuous=True, noise=0.001, seed=seed
    )
    _, y = close_loop(auto(plant, seed=seed), plant, 400, 0.3)
    assert np.abs(y).max() < 0.8 and np.abs(y[-100:] - 0.3).max() < 0.02


@pytest.mark.parametrize("seed", range(5))
def test_relearns_a_change_of_sign_under_noise(seed):
    plant = plants.Switching(lag(noise=0.015, seed=seed), {500: lag([[-1]], 0.015)})
    controller = auto(plant, seed=seed)
    close_loop(controller, plant, 500, 0.3)
    _, y = close_loop(controller, plant, 600, -0.2)
    assert abs(y[-100:].mean() + 0.2) < 0.02 and controller.model.dc_gain() < 0


def test_a_load_is_rejected_and_costs_no_knowledge():
    plant = lag()
    controller = auto(plant)
    close_loop(controller, plant, 400, 0.3)
    errors = [
        controller.step(y := plant.step(controller.u + 0.3), 0.3) * 0 + y - 0.3 for _ in range(200)
    ]
    assert np.abs(errors[40:]).max() < 0.015 and controller.tuning.relearned == 0
    assert_allclose(controller.model.dc_gain(), 1, rtol=0.1)


def test_episodes_add_up_to_a_model():
    controller, lengths = pcac.PCAC.auto(1, -1, 1), []
    for episode in range(8):
        plant = plants.LinearPlant([[1.3]], [[0.5]], [[1]], x0=0.08, noise=1e-4, seed=episode)
        controller.reset(keep_model=True)
        assert controller.u == 0
        for length in range(200):  # noqa: B007
            if abs(y := plant.step(controller.u)) > 0.3:
                break
            controller.step(y, 0.0)
        lengths.append(length)
    assert lengths[0] < 20 and lengths[-1] == 199


@pytest.mark.parametrize("untuned", [True, False])
def test_after_a_log_in_two_runs_it_goes_straight_to_the_set_point(untuned):
    by_hand = (
        pcac.Identifier(1, 1, 6, offset=True),
        pcac.MPC(30, pcac.Cost(Q=10), pcac.Limits(-1, 1)),
    )
    controller, rows = auto(lag()) if untuned else pcac.PCAC(*by_hand), []
    for seed in range(2):
        plant, inputs = lag(seed=seed, x0=seed), np.random.default_rng(seed).uniform(-0.5, 0.5, 12)
        rows += [[np.nan] * 2] + [[u, *plant.step(u)] for u in inputs.repeat(12)]
    controller.learn(*np.transpose(rows))
    assert controller.u == inputs[-1] and controller.info.step == 0
    assert_allclose(controller.model.dc_gain(), 1, rtol=0.1)
    assert np.abs(close_loop(controller, plant, 100, 0.5)[1][40:] - 0.5).max() < 0.04
    with pytest.raises(ValueError, match="have 3, 2 and 3 rows"):
        controller.learn([0, 0, 0], [0, 0])


def test_aggressiveness_speeds_up_the_response():
    def error(knob, seed):
        plant = lag(seed=seed)
        controller = auto(plant, aggressiveness=knob, seed=seed)
        close_loop(controller, plant, 500, 0.2)
        return np.sum((close_loop(controller, plant, 100, 0.3)[1] - 0.3) ** 2)

    errors = [np.median([error(knob, seed) for seed in range(15)]) for knob in (0, 0.5, 1)]
    assert errors[0] > 1.2 * errors[1] > 1.2**2 * errors[2]


def test_the_users_own_cost_stays_and_reset_starts_over():
    controller, cost = auto(lag()), pcac.Cost(Q=7)
    first, _ = close_loop(controller, lag(), 200, 0.3)
    controller.reset()
    assert_array_equal(close_loop(controller, lag(), 200, 0.3)[0], first)
    controller.mpc.cost = cost
    close_loop(controller, lag(), 200, -0.8)
    assert controller.mpc.cost is cost


def test_rides_out_a_burst_of_garbage():
    plant = lag()
    controller = auto(plant)
    close_loop(controller, plant, 400, 0.3)
    for _ in range(5):
        controller.step(plant.step(controller.u) + 1e9, 0.3)
    assert np.abs(close_loop(controller, plant, 300, 0.3)[1] - 0.3).max() < 0.02


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"u_max": np.inf}, "finite limits"),
        ({"u_max": -1}, "room between"),
        ({"u0": 2}, "u0 is .* within the limits"),
        ({"aggressiveness": 2}, "aggressiveness is 2"),
        ({"settling_time": 0}, "settling_time is 0"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        pcac.PCAC.auto(**{"n_outputs": 1, "u_min": -1, "u_max": 1} | options)
