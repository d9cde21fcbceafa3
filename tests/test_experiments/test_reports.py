"""The claims of the paper that are not timings, and trial runs of the benchmarks."""

import json
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from experiments.bench import loop as whole
from experiments.bench import peers, process_batch, speed, untuned, worst
from experiments.bench.families import FAMILIES
from experiments.paper import correlated_noise


def numbers(name):
    return json.loads(Path("out", f"{name}.json").read_text())


def test_reproduce_all(pcac_command):
    assert pcac_command("reproduce", "all", "--quick", "--out", "out")[0] == 0
    assert len(list(Path("out").iterdir())) == 19
    for baseline in ("vec", "printed"):
        assert 0 < numbers("truss-timing")[baseline]["largest_input_difference_n"] < 1e-4
    sizes = numbers("complexity")
    m = np.array(sizes["m"])
    for method, covariances in (("vec", m**2), ("column", m), ("matrix", 1)):
        assert sizes[method]["stored_numbers"] == list(50**2 * covariances + 50 * m)
    schemes = numbers("forgetting")
    assert max(one.get("disagreement", 0) for one in schemes.values()) < 1e-8
    assert schemes["directional, 0.8"]["poor"] < schemes["constant, 0.98"]["poor"] / 3
    distance = numbers("convergence")["relative_distance"]
    assert distance[-1] < 0.05 < distance[20]


def test_correlated_noise_favours_the_fuller_weights():
    errors = correlated_noise.measure().numbers["errors"].values()
    vec, column, *matrix = (entry["mean"] for entry in errors)
    assert vec[200] < column[200] < 1.3 * vec[200]
    assert column[100] == pytest.approx(vec[100], rel=0.2)
    assert all(column[100] < errors[100] for errors in matrix)
    assert matrix[0][200] > 4 * matrix[1][200]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_auto_settles_a_plant_of_each_family(family):
    settled, overshoot, _, ratio = zip(*(untuned.score(family, s) for s in range(3)), strict=True)
    assert all(settled) and max(overshoot) < 1.5
    assert 0.8 < sorted(ratio)[1] < 2  # the median: one 5 x 5 plant in ten is over that


def test_a_model_learnt_in_a_dead_zone_is_doubted_once_the_valve_moves():
    seeds = 8001, 8043, 8110, 8268, 8282  # each overshoots by a step on a model that stays sure
    assert max(untuned.score("dead zone", seed)[1] for seed in seeds) < 0.5


@pytest.mark.parametrize("index", [2, 30, 70, 125])
def test_the_pid_goes_unstable_at_its_gain_margin(index):
    process = list(process_batch.batch())[index]
    margins = process_batch.amigo(process, 20).margins(process.sampled(20).model())
    peak, margin = margins.peak_sensitivity, margins.gain[1]
    assert margin > 0.99 * peak / (peak - 1)  # what the peak guarantees
    for factor in (0.95, 1.05):
        pid, plant = process_batch.amigo(process, 20), process.sampled(20)
        y = []
        for k in range(6000):
            y.append(plant.step(factor * margin * pid.u[0] + 1e-6 * (k == 0)))
            pid.step(y[-1:], 0.0)
        assert (np.abs(y[-500:]).max() > np.abs(y[:500]).max()) == (factor > 1)


def test_the_peers_solve_the_same_problems(monkeypatch):
    # The example in the docs runs the whole command, with its new processes.
    monkeypatch.setattr(speed, "startup_times", lambda *_, **__: {"warm": 1, "floor": 1})
    found = speed.measure(quick=True).numbers
    rows = {(row["case"], row["work"]): row["input_difference"] for row in found["times"]}
    for case in ("truss", "saturated"):
        assert rows[case, "DAQP, cold"] < 1e-6
        assert rows[case, "OSQP, warm"] < 0.1
    assert (("truss", "do-mpc") in rows) == (find_spec("do_mpc") is not None)


@pytest.mark.parametrize("name", worst.LOOPS)
def test_the_peer_that_is_timed_on_the_hardest_steps_finds_our_plan(name):
    loop = worst.LOOPS[name](0)
    loop.advance(200)
    while (plan := loop.controller.last_plan()) is None:
        loop.advance(100)
    plan = plan.u
    theirs = peers.GENERAL_PEERS["DAQP"](loop.controller.last_qp())()
    assert np.abs(theirs[: plan.shape[1]] - plan[0]).max() < 1e-4 * np.abs(plan).max()


@pytest.mark.parametrize("name", peers.GENERAL_PEERS)
def test_the_peers_of_the_worst_step_find_our_input(name):
    pytest.importorskip(name.lower())
    loop = worst.LOOPS["truss, ±10 N a step, ±0.02 mm"](0)
    loop.advance(330)
    x = peers.GENERAL_PEERS[name](loop.controller.last_qp())()
    assert abs(x[:2] - loop.u).max() < 0.01


def test_soak_and_scaling(pcac_command):
    for name in ("soak", "scaling"):
        assert pcac_command("bench", name, "--quick", "--out", "out")[0] == 0
    assert all(p["least_eigenvalue"] > 0 == p["bad_inputs"] for p in numbers("soak")["parts"])
    small, large = (point["memory_mib"] for point in numbers("scaling")["sizes"]["order"])
    assert small < large < 4 * small


@pytest.mark.parametrize("name", ["python-control", "do-mpc"])
def test_the_peers_of_a_whole_experiment_run_the_same_loop(name):
    pytest.importorskip({"python-control": "control", "do-mpc": "do_mpc"}[name])
    ours, theirs = (whole.PEERS[one](10) for one in ("pcac", name))
    assert np.abs(ours - theirs).max() < 0.1 * np.ptp(ours)
