"""The first input is never guessed."""

import numpy as np
import pytest

import experiments
import pcac
import plants

NO_ZERO = [(0, 100), (4, 20), (-5, 0), ([-1, 0], [1, 1])]


def by_hand(low, high, **options):
    identifier = pcac.Identifier(np.size(low), 1, 2, **options)
    return pcac.PCAC(identifier, pcac.MPC(5, limits=pcac.Limits(low, high)))


@pytest.mark.parametrize(("low", "high"), NO_ZERO)
def test_u0_is_required_unless_zero_is_strictly_inside(low, high):
    pid = pcac.PID(1, u_min=low, u_max=high)
    for start in (
        lambda: pcac.PCAC.auto(np.size(low), low, high),
        lambda: pcac.PCAC.auto(np.size(low), low, high, fallback=pid),
        lambda: pcac.PCAC.auto(np.size(low), low, high, fallback=pcac.PID(np.ones_like(low))),
        lambda: by_hand(low, high),
        lambda: pid.u,
        lambda: pid.step(np.zeros_like(low)),
    ):
        with pytest.raises(ValueError, match="u0 is missing.*give the input"):
            start()


def test_what_says_where_the_input_is():
    assert pcac.PCAC.auto(1, -1, 3).u == by_hand(-1, 3).u == pcac.PID(1, u_min=-1, u_max=3).u == 0
    assert by_hand(280, 320, u_center=300).u == 300
    running = pcac.PID(1, u_min=0, u_max=1)
    assert running.step(0.0, applied=0.6) == 0.6
    for pid in (running, pcac.PID(1, u0=0.6)):
        assert pcac.PCAC.auto(1, 0, 1, fallback=pid).u == 0.6
    with pytest.raises(ValueError, match="u0 is missing, and the limits exclude"):
        pcac.PCAC.auto(1, [-1, -1], [1, 1], A_u=[[1, 1]], b_u=[-0.5])


def test_a_pid_without_u0_goes_on_from_that_of_auto():
    plant = plants.LinearPlant.from_transfer_function(
        [2], [60, 17, 1], continuous=True, noise=0.003
    )
    for _ in range(300):
        plant.step(0.6)
    controller = pcac.PCAC.auto(1, 0, 1, u0=0.6, fallback=pcac.PID(0.3, 20, u_min=0, u_max=1))
    assert abs(experiments.simulate(plant, controller, 200, r=1.2).y - 1.2).max() < 0.1


@pytest.mark.parametrize(
    "tables",
    [
        {"auto": {}},
        {"auto": {"fallback": {"kp": 1}}},
        {"identifier": {"order": 1}, "mpc": {"horizon": 5}},
        {"controller": {"type": "pid", "kp": 1}},
    ],
)
def test_a_scenario_without_u0_opens_and_says_what_to_add(tables):
    plant = {"type": "transfer-function", "numerator": [1], "denominator": [1, -0.5]}
    given = {"steps": 3, "plant": plant, "limits": {"u_min": 0, "u_max": 9}} | tables
    scenario = experiments.load_scenario(given)
    with pytest.raises(ValueError, match=r"\[controller\] u0 is missing"):
        experiments.run(scenario)
    assert experiments.run(given, {"controller.u0": 2}).u[0] == 2


def test_a_scenario_with_a_log_starts_at_its_last_input():
    np.savetxt("log.csv", [[3, 0.1], [5, 0.2], [4, 0.4], [7, 0.3]], delimiter=",")
    plant = {"type": "transfer-function", "numerator": [1], "denominator": [1, -0.5]}
    given = {"steps": 3, "plant": plant, "limits": {"u_min": 0, "u_max": 9}}
    assert experiments.run(given | {"auto": {"log": "log.csv"}}).u[0] == 7
