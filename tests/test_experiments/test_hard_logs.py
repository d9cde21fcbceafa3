"""Logs on which a plain fit gives a wrong answer: drift, feedback, a narrow band, a bad clock."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

import experiments
from experiments.logs.clock import stamp_times
from experiments.logs.reading import read_log
from tests.test_experiments.test_log_exports import write
from tests.test_experiments.test_log_models import identify, lags


@pytest.mark.parametrize("seed", range(4))
def test_the_weather_is_not_taken_for_the_plant(seed):
    u, k = np.repeat([0.0, 1, -1, 0], 40), np.arange(160)
    weather = -2 * np.sin(k / 45) ** 2 - k / 200
    y = lags(u, [3], gain=1) + weather + 0.02 * np.random.default_rng(seed).normal(size=160)
    report = identify(u, y).report
    assert report["gain"][0] == pytest.approx([1], rel=0.2) and "drifts" in report["notes"][0]
    assert report["pid"] is None or report["pid"]["kp"] > 0


def test_a_log_of_the_controller_leaves_no_model_unless_the_user_insists(pcac_command):
    random, x, total, rows = np.random.default_rng(3), 0.0, 0.0, []
    for load in lfilter([0.2], [1, -0.95], random.normal(size=800)):
        total += x + load
        rows.append(f"{-0.8 * (x + load) - 0.1 * total:.3f},{x + load:.3f}")
        x = 0.85 * x + 0.15 * float(rows[-1].partition(",")[0])
    command = "identify", write("log.csv", "u,y", *rows), "--inputs", "u", "--outputs", "y"
    pcac_command(*command, "--out", "fit", "--insist")
    assert Path("fit/control.toml").exists()
    assert "not fit to control by" in pcac_command(*command, "--out", "fit", "--force")[1]
    assert {path.name for path in Path("fit").iterdir()} == {"fit.json", "fit.png"}
    report = json.loads(Path("fit/fit.json").read_text())
    assert report["gain"] == [[None]] and report["F"]
    with pytest.raises(ValueError, match="insist=True"):
        _ = experiments.identify("log.csv", "u", "y").model
    with pytest.raises(ValueError, match="left no model"):
        experiments.run("auto", {"auto.log": "fit/model.pcac"})


@pytest.mark.parametrize("dither, digits", [(0.0, 1), (0.1, 4)])
@pytest.mark.parametrize("seed", range(3))
def test_a_loop_that_only_its_load_moves_gives_no_gain(seed, dither, digits):
    random, x, total, rows = np.random.default_rng(seed), 0.0, 0.0, []
    for load in lfilter([0.2], [1, -0.97], random.normal(size=1000)):
        y = x + load + 0.05 * random.normal()
        total += y
        rows.append([-0.6 * y - 0.06 * total + dither * random.normal(), y])
        x = 0.9 * x + 0.2 * rows[-1][0]
    report = identify(*np.round(rows, digits).T).report
    assert report["unfit"] and report["gain"] == [[None]]


def test_a_true_direct_term_is_kept():
    random = np.random.default_rng(1)
    u = lfilter([1], [1, -1.3, 0.5], random.normal(size=2000))
    y = lfilter([2, -1.5], [1, -0.5], u)
    found = identify(u + 0.06 * u.std() * random.normal(size=2000), y)
    assert found.report["simulation_fit"][0] > 85
    assert found.model.dc_gain() == pytest.approx(1, rel=0.1)


def test_a_shaker_test_gives_the_modes_of_its_band():
    random, f = np.random.default_rng(2), np.fft.rfftfreq(8192, 1 / 1000)
    drive, s = ((f > 8) & (f < 30)) * np.exp(2j * np.pi * random.random(len(f))), 1j * f
    response = sum(s**2 / (s**2 + 0.06 * mode * s + mode**2) for mode in (12, 17, 25, 140))
    u, y = (np.fft.irfft(x) / np.fft.irfft(x).std() for x in (drive, drive * response))
    u, y = (x + 0.01 * random.normal(size=8192) for x in (u, y))
    report = identify(u, y, dt=1e-3).report
    assert report["simulation_fit"][0] > 90 and report["band"] == pytest.approx([8, 30], rel=0.05)
    assert sorted(1 / one["period"] for one in report["modes"]) == pytest.approx([12, 17, 25], 0.01)
    assert [one["damping"] for one in report["modes"]] == pytest.approx([0.03] * 3, rel=0.2)
    assert not report["unfit"] and report["gain"] == [[None]]


def test_a_structure_that_is_sampled_far_above_a_random_switching_is_fitted():
    random, s = np.random.default_rng(0), 1j * np.fft.rfftfreq(36000, 1 / 400)
    u = random.choice([-1.0, 1], 1500).repeat(12)
    response = sum(s**2 / (s**2 + 0.03 * mode * s + mode**2) for mode in (5.2, 7.3, 9.2, 12.5))
    y = np.fft.irfft(np.fft.rfft(u, 36000) * response)[:18000]
    u, y = (x + share * x.std() * random.normal(size=18000) for x, share in ((u, 0.004), (y, 0.02)))
    assert identify(u, y).report["simulation_fit"][0] > 70


def step_test(seed=0):
    random = np.random.default_rng(seed)
    u = random.uniform(0, 1, 20).repeat(40)
    return u, lags(u, [8], 2) + 0.005 * random.normal(size=800)


@pytest.mark.parametrize(("name", "seconds"), [("TimeUS", 0.004), ("timestamp", None)])
def test_times_are_called_seconds_only_if_their_unit_is_known(name, seconds):
    u, y = step_test()
    t = 5e7 + 4000 * np.arange(800) + 900 * (np.arange(800) == 300)  # and one sample is late
    np.savetxt("log.csv", np.c_[t, u, y], delimiter=",", header=f"{name},u,y")
    found = experiments.identify("log.csv", "u", "y")
    assert found.report["seconds"] == seconds
    assert ("every 0.004 s" if seconds else "every 4000 time units") in str(found)


def test_the_runs_of_a_clock_that_starts_again_stay_apart():
    rows = [
        (k + seed / 3, u, y) for seed in (0, 1) for k, (u, y) in enumerate(np.c_[step_test(seed)])
    ]
    np.savetxt("log.csv", rows, delimiter=",", header="time,u,y")
    assert experiments.identify("log.csv", "u", "y", dt=2).model.dc_gain() == pytest.approx(2, 0.01)
    write("long.csv", "time,tag,value", *(f"{t},u,{u}\n{t},y,{y}" for t, u, y in rows))
    with pytest.raises(ValueError, match="starts again"):
        read_log("long.csv", "u", "y")


def test_a_missing_input_is_not_held_across():
    u, y = step_test()
    u[100:200] = np.nan
    np.savetxt("log.csv", np.c_[np.arange(800), u, y], delimiter=",", header="time,u,y")
    write("long.csv", "time,tag,value", *(f"{k},u,{u[k]}\n{k},y,{y[k]}" for k in range(800)))
    for file in ("log.csv", "long.csv"):
        assert np.flatnonzero(np.isnan(read_log(file, "u", "y", dt=2).u)).tolist() == [
            *range(50, 100)
        ]


@pytest.mark.parametrize(
    "cells",
    [
        ["23:59:30", "0:01:00"],
        ["11:59:30 a.m.", "12:01:00 p.m."],
        ["59:30.0", "01:00.0"],
        ["0 days 23:59:30", "1 days 00:01:00"],
        ["23:59:30,5", "24:01:00,5"],
        ["10:00:00:250", "10:01:30:250"],
    ],
)
def test_clock_times_and_durations(cells):
    assert np.diff(stamp_times(cells).values) == pytest.approx(90)
