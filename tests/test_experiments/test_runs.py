import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat

import experiments
import pcac
import plants
from experiments.looping.realtime import Pacer

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("name", experiments.list_scenarios())
def test_every_built_in_scenario_meets_its_goal(name):
    result = experiments.run(name)
    assert result.summary["goal_met"], result
    assert result.summary["solver_failures"] == 0
    assert ((result.series["u_min"] <= result.u) & (result.u <= result.series["u_max"])).all()


@pytest.mark.parametrize(("name", "least"), [("truss", 16), ("truss-harmonic", 35)])
def test_truss_attenuation_over_five_seeds(name, least):
    results = [experiments.run(name, {"seed": seed}) for seed in range(5)]
    decibels = [
        10 * np.log10(np.sum(r.series["baseline"][5000:] ** 2) / np.sum(r.y[5000:] ** 2))
        for r in results
    ]
    assert_allclose([r.summary["attenuation_db"] for r in results], decibels)
    assert np.mean(decibels) >= least
    assert max(np.abs(r.u).max() for r in results) == 40
    gappy = experiments.run(name, {"noise.dropped": 0.05}).summary
    assert 400 < gappy["dropped_samples"] < 600
    assert gappy["attenuation_db"] > decibels[0] - 3


def test_a_saved_run_loads_exports_and_reruns_exactly(pcac_command, folder):
    code, out, _ = pcac_command(
        "run",
        "truss",
        "--steps",
        400,
        "--seed",
        2,
        "--backend",
        "sqrt",
        "--set",
        "mpc.horizon=20",
        "--out",
        "a",
    )
    assert (code, "attenuation" in out) == (0, True)
    first = experiments.Result.load("a")
    assert json.loads(Path("a/summary.json").read_text()) == first.summary
    assert first.summary["environment"]["pcac"] == pcac.__version__
    assert Path("a/figure.png").stat().st_size > 10_000
    assert_array_equal(experiments.run("a/scenario.toml").u, first.u)
    assert experiments.load_scenario("a/scenario.toml").mpc["horizon"] == 20
    assert pcac_command("export", "a", "run.mat")[0] == 0
    assert_array_equal(loadmat("run.mat")["y"], first.y)
    rows = list(csv.DictReader(Path("a/timeseries.csv").read_text().splitlines()))
    assert_array_equal([float(row["force at node 3 (N)"]) for row in rows], first.u[:, 0])


def test_nothing_is_overwritten_silently(pcac_command):
    short = ("run", "second-order", "--steps")
    assert pcac_command(*short, 5)[0] == pcac_command(*short, 6)[0] == 0
    code, _, error = pcac_command(*short, 7, "--out", "results/second-order")
    assert (code, "--force" in error) == (1, True)
    assert [len(experiments.Result.load(p).u) for p in sorted(Path("results").iterdir())] == [5, 6]
    assert pcac_command(*short, 1, "--out", "results/second-order", "--force")[0] == 0
    assert [pcac_command("new", "mine")[0] for _ in range(2)] == [0, 1]


def test_released_files_still_open():
    stored = experiments.Result.load(FIXTURES / "result-1.pcac")
    assert_allclose(experiments.run(FIXTURES / "scenario-1.toml").y, stored.y, atol=1e-6)
    assert len(stored.plot().axes) == 6


@pytest.mark.parametrize(
    ("fault", "outcome", "code", "words"),
    [
        ("", "completed", 0, ""),
        ("raise", "error", 1, "the plant raised RuntimeError at step 20: cable pulled"),
        ("diverge", "diverged", 1, "diverged at step 20"),
        ("SIGINT", "interrupted", 130, "SIGINT at step 20"),
        ("SIGTERM", "interrupted", 130, "SIGTERM at step 20"),
    ],
)
def test_every_way_out_is_safe_and_keeps_the_recording(
    pcac_command, rig, fault, outcome, code, words
):
    options = ("--realtime", "--set", f'plant.arguments.fault="{fault}"', "--out", "out")
    found, _, error = pcac_command("run", rig, *options)
    result, applied = experiments.Result.load("out"), np.loadtxt("applied.txt")
    assert (found, result.outcome, len(result.u)) == (code, outcome, 20 if fault else 60)
    assert words in error
    assert applied[-1] == -0.25
    assert_array_equal(applied[: len(result.u)], result.u[:, 0])
    assert set(result.summary["realtime"]) == {"overruns", "jitter_us"}


def test_the_pacer_does_not_drift():
    now, released = [100.0], []

    def clock():
        now[0] += 1e-5
        return now[0]

    def sleep(seconds):
        now[0] += seconds + 0.003  # it always wakes late

    pacer = Pacer(0.1, clock, sleep)
    for k in range(1000):
        pacer.wait()
        released.append(now[0] - 100 - 0.1 * k)
        now[0] += 0.15 if k == 500 else 0.01
    assert released[-1] == pytest.approx(0.0028, abs=1e-4)
    assert pacer.report()["overruns"] == 1
    assert pacer.report()["jitter_us"]["max"] == pytest.approx(52_800, abs=100)


def test_the_heater_lab_in_real_time_ends_with_its_heaters_off():
    lab = plants.HeaterLab(dt=0.002)
    result = experiments.simulate(
        lab, pcac.PCAC.auto(2, [0, 0], [100, 100], u0=50), 30, 40, realtime=True
    )
    assert result.u.min() > 0
    assert lab._lab.Q1() == lab._lab.Q2() == 0


def test_signals_and_events():
    references = [
        {"type": "step", "value": 1, "at": 2, "until": 4},
        {"type": "ramp", "value": 2, "at": 4, "until": 8},
        {"type": "sinusoid", "value": 1, "at": 10, "period": 4},
    ]
    events = [{"at": 6, "limits": {"u_max": -1}}, {"at": 9, "learning": False}]
    result = experiments.run(
        "second-order", {"steps": 14, "references": references, "events": events}
    )
    assert_allclose(result.r[:, 0], [0, 0, 1, 1, 0, 0.5, 1, 1.5, 2, 2, 2, 3, 2, 1], atol=1e-12)
    assert result.u[7:].max() <= -1 < result.u[:7].min()
    assert result.series["sample"].tolist() == ["learned"] * 9 + ["held"] * 5


def test_a_measured_disturbance_is_fed_forward():
    def error(measured):
        load = {"type": "noise", "value": 0.3, "measured": measured}
        changes = {"disturbances": [load], "references": [], "cost.R": 0.01, "plant.dead_time": 0}
        return experiments.run("second-order", changes).series["prediction_error"][200:].std()

    assert error(True) < 0.02 * error(False)


def test_users_text_stays_text():
    labels = {"plant.input_labels": ["=cmd()"], "plant.output_labels": [r"$\bad{$ (_$)"]}
    experiments.run("second-order", labels | {"name": "$x^$", "steps": 40}, out="out")
    assert ",'=cmd()," in Path("out/timeseries.csv").read_text()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", "trus"], "did you mean 'truss'"),
        (["run", "missing.toml"], "does not exist"),
        (["run", "truss", "--backend", "vecc"], "[identifier] backend is 'vecc'"),
        (["run", "truss", "--steps", "0"], "steps: it is 0"),
        (["run", "truss", "--steps", "many"], "'--steps'"),
        (
            ["run", "truss", "--set", "mpc.horizn=3"],
            "mpc.horizn: unknown key; did you mean 'horizon'",
        ),
        (["run", "truss", "--set", "limits.u_min=50"], "which cross"),
        (["run", "truss", "--set", "cost.Q=[1,2]"], "Q has shape (2,)"),
        (["run", "truss", "--set", "plant.harmonic=no"], "give true or false"),
        (["run", "truss", "--set", "version=2"], "upgrade pcac"),
        (["run", "truss", "--set", "horizon"], "give KEY=VALUE"),
        (["run", "auto", "--solver", "daqp"], "keep only one"),
        (["run", "cstr", "--set", "events.0.plant.feed=1"], "events.0.plant.feed: unknown key"),
        (["run", "cstr", "--set", "events.0.limits.u_max=1"], "at = 700"),
        (["run", "cstr", "--set", "references.7.value=1"], "references has no '7'"),
        (["sweep", "truss", "--vary", "mpc.horizn=1,2"], "did you mean 'horizon'"),
        (["reproduce", "everything"], "choose one of all"),
        (["export", "nowhere", "x.csv"], "nowhere"),
        (["fly"], "No such command"),
    ],
)
def test_a_refusal_is_one_line(pcac_command, folder, arguments, words):
    code, out, error = pcac_command(*arguments)
    assert code != 0
    assert (out, error.count("\n"), list(folder.iterdir())) == ("", 1, [])
    assert words in error


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_mistyped_key_is_placed(encoding):
    text = 'steps = 5\n[plant]\ntype = "cstr"\n[auto]\n'
    text += "[[references]]\nvalue = 1\n[[references]]\nvalu = 2\n"
    Path("mine.toml").write_text(text, encoding, newline="\r\n")
    with pytest.raises(ValueError, match="mine.toml, line 8: references.1.valu: .* mean 'value'"):
        experiments.load_scenario("mine.toml")


def test_the_command_works_beside_the_users_own_packages(rig, folder):
    (folder / "experiments").mkdir()
    (folder / "experiments" / "__init__.py").write_text("raise SystemExit('wrong package')")
    command = [Path(sys.executable).with_name("pcac"), "run", rig]
    assert "60 steps, completed" in subprocess.check_output(command, text=True)
