"""Logs, previews, faults and episodes in scenarios."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import experiments
import plants
from experiments.looping.realtime import Pacer


def test_a_preview_takes_the_lag_out_of_the_start_of_a_ramp():
    errors = []
    for preview in (False, True):
        result = experiments.run("auto", {"preview": preview, "steps": 750, "baseline": "none"})
        errors.append(np.abs(result.y - result.r)[550:575].mean())
    assert errors[1] < 0.3 * errors[0]


@pytest.mark.parametrize("kind", ["result", "last columns", "named"])
def test_auto_learns_from_a_log_first(kind, tmp_path):
    first = experiments.run("auto", {"steps": 500, "baseline": "none"}, out=tmp_path)
    np.savetxt(tmp_path / "log.csv", np.c_[first.t, first.u, first.y], delimiter=",")
    named = {"file": str(tmp_path / "timeseries.csv"), "inputs": "drive", "outputs": "position"}
    log = {"result": str(tmp_path), "last columns": str(tmp_path / "log.csv"), "named": named}[kind]
    again = experiments.run("auto", {"steps": 200, "auto.log": log, "baseline": "none"})
    assert np.abs(again.y[35:] - 0.5).max() < 0.05 < np.abs(first.y[35:60] - 0.5).min()


def test_the_faults_scenario_reports_each_fault_when_it_happens():
    result = experiments.run("faults")
    for step, warning in ((1500, "frozen_sensor"), (1990, "no_response"), (2800, "sensor_lost")):
        assert warning in result.series["warning"][step]
    for start, end in ((400, 1800), (2300, 3100)):
        assert np.abs(result.y - result.r)[start:end].max() < 0.5
    assert (result.u.sum(axis=1) <= 150 + 1e-9).all()


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"sensor": {"channel": 3, "fault": "lost"}}, "channel is 3"),
        ({"sensor": {"fault": "code"}}, "give one for a code"),
        ({"actuator": {"fault": "rounded"}}, "value is None"),
        ({"learning": False, "until": 9}, "for a fault only"),
    ],
)
def test_bad_faults(event, message):
    with pytest.raises(ValueError, match=message):
        experiments.run("faults", {"events": [{"at": 1, **event}]})


def test_a_gym_plant_follows_its_environment_through_episodes():
    import gymnasium

    plant, env = plants.GymPlant("Pendulum-v1", [2, 1], seed=3), gymnasium.make("Pendulum-v1")
    seen = env.reset(seed=3)[0]
    for k in range(200):
        assert not plant.episode_ended
        assert_array_equal(plant.step([np.sin(k)]), seen[[2, 1]])
        seen = env.step(np.float32([np.sin(k)]))[0]
    assert (plant.episode_ended, plant.episodes, plant.u_max, plant.dt) == (True, [200], 2, 0.05)
    with pytest.raises(ValueError, match="continuous"):
        plants.GymPlant("CartPole-v1")


def test_a_run_begins_a_new_episode_when_the_plant_does():
    plant = {"type": "gym", "env": "Pendulum-v1", "outputs": [2]}
    scenario = {"steps": 450, "plant": plant, "auto": {}, "limits": {"u_min": -2, "u_max": 2}}
    result = experiments.run(scenario)
    assert result.outcome == "completed" and not result.u[[200, 400]].any() and result.u[199] != 0


def test_a_dwell_a_tolerance_and_a_slower_loop():
    changes = {"limits.u_step": 0.05, "limits.u_dwell": 2, "auto.tolerance": 0.03}
    result = experiments.run("auto", changes | {"events": [{"at": 900, "elapsed": 4}]})
    changed = np.flatnonzero(np.diff(result.u[:, 0]))
    assert np.diff(changed).min() >= 2 and not (np.diff(changed[changed > 900]) % 4).any()
    assert result.summary["final_rms"] < 0.06


def test_after_an_overrun_the_controller_is_told_how_much_time_has_passed():
    now = [0.0]
    pacer = Pacer(
        1.0,
        lambda: now.__setitem__(0, now[0] + 1e-4) or now[0],
        lambda s: now.__setitem__(0, now[0] + s),
    )
    told = []
    for work in (0.2, 3.1, 0.1, 0.1, 0.1, 0.1, 0.1):
        told.append(pacer.wait())
        now[0] += work
    assert told == [1, 1, 3, 0, 0, 1, 1]


def test_noise_with_a_time_constant_keeps_its_size():
    noise = {"type": "noise", "value": 2, "time_constant": 5}
    r = experiments.run("second-order", {"references": [noise], "steps": 5000}).r[:, 0]
    assert r.std() == pytest.approx(2, rel=0.1)
    assert r[1:] @ r[:-1] / (r @ r) == pytest.approx(np.exp(-1 / 5), abs=0.03)
    with pytest.raises(ValueError, match="time_constant is 5.*noise only"):
        experiments.run("second-order", {"references": [noise | {"type": "step"}]})
