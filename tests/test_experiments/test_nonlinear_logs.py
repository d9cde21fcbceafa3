"""``pcac identify --nonlinear``, on plants whose equations are known."""

import json

import numpy as np
import pytest

import experiments
import pcac
from experiments.cli import main


def tank(u, curved=True):
    """A pump fills a tank whose outflow is the root of the level."""
    level, flow, levels = 1.0, 0.5, []
    for value in u:
        levels.append(level)
        level += 0.2 * (flow - (0.5 * np.sqrt(level) if curved else 0.5 * level))
        flow += 0.4 * (value - flow)
    return np.array(levels)


def write_log(name, seed, curved=True, gap=False):
    rng = np.random.default_rng(seed)
    u = rng.uniform(0.15, 1, 24).repeat(70) + 0.03 * rng.standard_normal(1680)
    y = tank(u, curved) + 0.005 * rng.standard_normal(len(u))
    y[500:520] = np.nan if gap else y[500:520]
    np.savetxt(name, np.c_[u, y], delimiter=",", header="pump,level", comments="")


@pytest.mark.parametrize("gap", [False, True])
@pytest.mark.slow
def test_it_simulates_new_inputs_and_finds_the_gain_at_each_level(folder, gap, capsys):
    write_log("log.csv", 0, gap=gap)
    main(
        [
            "identify",
            "log.csv",
            "--inputs",
            "pump",
            "--outputs",
            "level",
            "--nonlinear",
            "--out",
            "fit",
        ]
    )
    assert "gain from" in capsys.readouterr().out
    model, report = (
        pcac.ScheduledModel.load("fit/model.pcac"),
        json.loads((folder / "fit/fit.json").read_text()),
    )
    u = np.r_[np.full(10, 0.5), np.random.default_rng(1).uniform(0.25, 0.9, 10).repeat(90)]
    y = tank(u)
    assert np.abs(model.simulate(u[10:], y[:10], u[:10])[:, 0] - y[10:]).max() < 0.05
    found = report["nonlinear"]
    assert report["simulation_fit"][0] > 97 > 90 > found["linear_simulation_fit"][0]
    gains = np.ravel(found["gain"])[1:-1] / (4 * np.sqrt(found["at"][1:-1]))
    assert gains == pytest.approx(1, abs=0.2) and not report["warnings"]


@pytest.mark.parametrize("curved", [False, True])
def test_without_the_flag_it_stays_linear_and_says_if_the_gain_varies(curved):
    write_log("log.csv", 2, curved)
    found = experiments.identify("log.csv", "pump", "level")
    assert isinstance(found.model, pcac.ARMAModel)
    assert any("--nonlinear" in text for text in found.report["warnings"]) == curved


def test_two_outputs_that_drive_each_other():
    rng = np.random.default_rng(3)
    u, y = rng.uniform(-1, 1, (100, 2)).repeat(8, axis=0), np.zeros((800, 2))
    for k in range(1, 800):
        y[k] = 0.7 * y[k - 1] + 0.2 * np.tanh(2 * y[k - 1, ::-1]) * [1, -1] + 0.3 * u[k - 1]
    np.savetxt("log.csv", np.c_[u, y + 0.002 * rng.standard_normal(y.shape)], delimiter=",")
    report = experiments.identify("log.csv", [1, 2], [3, 4], 1, nonlinear=True).report
    assert min(report["simulation_fit"]) > 98 > max(report["nonlinear"]["linear_simulation_fit"])
