"""Parts of one's own in a scenario, traces, and comparisons."""

import csv
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import experiments
import pcac
import plants
from experiments.comparison import Comparison, median_interval
from tests.devices import eventually
from tests.test_pcac.test_research import Textbook, by_hand, plant

OWN = """
import numpy as np

class Gradient:
    def __init__(self, n, p, rate=1.0):
        self.theta, self.rate = np.zeros((n, p)), rate
    def update(self, phi, y):
        self.theta += self.rate * phi.T @ (y - phi @ self.theta) / (1 + phi @ phi.T)

def widen(P, phi, error, by=1.0):
    return P + by * np.eye(len(P))

class Integral:
    def __init__(self, seed, gain=0.3, fails=False):
        self.u, self.gain = np.zeros(1), np.nan if fails and seed % 2 else gain
    def step(self, y, r):
        self.u = self.u + self.gain * (r - y)
        return self.u
"""


@pytest.fixture(autouse=True)
def own():
    Path("own.py").write_text(OWN)


@pytest.mark.parametrize(
    "changes",
    [
        {"identifier.backend": "own.py:Gradient", "identifier.p0": 1e3},
        {"identifier.backend": Textbook, "identifier.p0": 1},
        {"identifier.forgetting": {"file": "own.py", "name": "widen", "arguments": {"by": 2}}},
        {"identifier.forgetting": pcac.FTest(eta=20, tau_d=20, alpha=0.2)},
        {"controller": "own.py:Integral"},
        {"controller.type": "pid", "controller.kp": 0.1, "controller.ti": 0.3},
        {"controller.type": "true-model", "plant.dead_time": 2},
    ],
)
def test_a_run_with_other_parts_is_saved_and_runs_again(changes):
    result = experiments.run("second-order", changes, out="run")
    assert result.summary["final_rms"] < 0.05
    assert np.abs(result.u - experiments.run("second-order").u).max() > 1e-4
    assert_array_equal(experiments.run("run/scenario.toml").u, result.u)
    assert repr(experiments.Result.load("run")) == repr(result)


def test_another_controller_keeps_the_limits_and_gets_no_figures_of_pcac():
    changes = {"controller": "own.py:Integral", "limits.du_max": 0.05}
    result = experiments.run(
        "second-order", changes | {"events": [{"at": 100, "limits": {"u_max": 0.5}}]}
    )
    assert result.u[:100].max() > 1 and result.u[101:].max() == 0.5
    assert np.diff(result.u[:, 0]).max() == pytest.approx(0.05)
    assert not {"solver_failures", "margins", "safeguards"} & set(result.summary)
    assert experiments.simulate(plant(), pcac.PID(0.1, 0.3), 200, 1.0).summary["final_rms"] < 0.03


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"controller": "own.py:Other"}, "has no 'Other'; choose one of Gradient, widen"),
        ({"controller": "lost.py:Integral"}, "give the path of an existing"),
        ({"controller.type": "pid"}, "kp is missing"),
        ({"controller": "own.py:Integral", "limits.u_step": 1}, "u_step is set"),
        ({"identifier.forgetting": lambda P, phi, error: P}, "put it in a file of its own"),
        ({"identifier.backend": {"file": "own.py"}}, "name is missing"),
    ],
)
def test_a_part_that_will_not_do_is_refused(changes, words):
    with pytest.raises(ValueError, match=words):
        experiments.run("second-order", changes)


@pytest.mark.parametrize("sizes", [(1, 1, 3), (2, 1, 4), (2, 3, 7), (1, 2, 2)])
def test_a_plant_s_arma_coefficients_simulate_it(sizes):
    (m, p, n), random = sizes, np.random.default_rng(0)
    parts = [random.normal(size=shape) for shape in ((n, n), (n, m), (p, n), (p, m))]
    late = plants.DeadTime(plants.LinearPlant(0.25 * parts[0], *parts[1:]), 2)
    model, u = pcac.ARMAModel(*late.arma()), random.normal(size=(40, m))
    assert model.order == -(-n // p) + 2
    assert_allclose(model.simulate(u), [late.step(row) for row in u], atol=1e-9)


@pytest.mark.parametrize("backend", ["matrix", "sqrt", "vec", Textbook])
def test_a_trace_is_what_a_loop_by_hand_sees(backend, monkeypatch):
    monkeypatch.setattr("pcac._tracing._PENDING", 100)

    def parts():
        changing = plants.Switching(plant(), {50: plant(0, 2)})
        return changing, by_hand(backend=backend, y_scale=3, u_scale=0.5)

    result = experiments.simulate(*parts(), 100, 1.0, trace=3)
    changing, controller = parts()
    for k in range(100):
        controller.step(changing.step(controller.u), 1.0)
        model, estimator, gain = controller.model, controller.identifier.estimator, 1 + (k >= 50)
        error = np.r_[model.F.ravel(), model.G.ravel()] - [0.5, -0.1, 0, gain, -0.4 * gain]
        expected = {"theta": estimator.theta, "parameter_error": np.linalg.norm(error)}
        expected["covariance_eigenvalues"] = np.linalg.eigvalsh(estimator.P)
        for name, value in expected.items() if k % 3 == 0 else ():
            assert_allclose(result.series[name][k // 3], value, rtol=1e-6, atol=1e-9)


def test_a_trace_is_saved_or_else_refused():
    result = experiments.run("second-order", {"trace": 7}, out="run")
    assert_array_equal(experiments.Result.load("run").series["theta"], result.series["theta"])
    assert len(result.series["theta"]) == 58 and Path("run/trace.png").exists()
    with pytest.raises(ValueError, match="give a trace above 1"):
        experiments.run("truss", {"trace": True, "steps": 400_000})
    with pytest.raises(ValueError, match="auto has no one estimate"):
        experiments.run("auto", {"trace": True})


@pytest.mark.parametrize("n", [1, 5, 6, 17, 30, 200])
def test_the_interval_of_a_median_is_the_sign_test_s(n):
    values = np.random.default_rng(n).normal(size=n)
    theirs = stats.quantile_test(values).confidence_interval(0.95)
    assert_array_equal(
        median_interval(values)[1:], np.where(np.isnan(theirs), [-np.inf, np.inf], theirs)
    )


def test_failures_count_and_names_stay_text():
    def runs(*errors):
        return [{"outcome": "completed" if e else "diverged", "rms": e or 0.01} for e in errors]

    found = Comparison({"a": runs(1, 2, None), r"=5% <b>$x_1$\ |": runs(2, None, None)})
    assert list(found.table()["failed"]) == [1, 2] and list(found.table()["rms"]) == [2, np.inf]
    assert found.differences()["median"].item() == 1
    assert (
        r"=5\% \ensuremath{<}b\ensuremath{>}\$x\_1\$\textbackslash{} \textbar{} "
        in found.to_latex()
    )
    assert r"\<b\>\$x\_1\$\\ \|" in repr(found)
    found.plot("figure.pdf")
    assert Path("figure.pdf").read_bytes().startswith(b"%PDF")


def test_a_comparison_pairs_seeds_warns_and_resumes():
    failing = {"type": "python", "file": "own.py", "name": "Integral", "arguments": {"fails": True}}
    variants = {
        "ours": {},
        "plain": {"controller.safeguards": False},
        "=own": {"controller": failing},
    }

    def study():
        with pytest.warns(UserWarning, match="'plain' lacks safeguards|1 runs of '=own'") as heard:
            found = experiments.compare("second-order", variants, 3, "study", workers=1)
        assert len(heard) == 2
        return found

    found = study()
    single = [experiments.run("second-order", {"seed": seed}).summary["rms"] for seed in range(3)]
    assert found.table().loc["ours", "rms"] == pytest.approx(np.median(single))
    assert found.differences().loc["plain", "median"] == 0
    with Path("study/comparison.csv").open() as file:
        assert list(csv.reader(file))[3][:2] == ["'=own", "1"]
    assert study().runs["ours"] == found.runs["ours"]  # with the same step times: not run again
    Path("own.py").write_text(OWN + "# changed")
    assert study().runs["ours"] == found.runs["ours"]
    with pytest.raises(FileExistsError):
        experiments.compare("cone", variants, 3, "study")
    with pytest.raises(ValueError, match=r"variant 'b': .*did you mean 'R'"):
        experiments.compare("second-order", {"b": {"cost.r": 1}}, 3)


def test_a_dead_estimate_fails_and_the_table_sees_the_whole_run():
    Path("dead.py").write_text(
        "import numpy as np\n"
        "class Dead:\n"
        "    def __init__(self, n, p):\n"
        "        self.theta = np.full((n, p), np.nan)\n"
        "    def update(self, phi, y):\n"
        "        pass\n"
    )
    variants = {"calm": {}, "wild": {"excitation.amplitude": 9, "cost.R": 0.1}}
    variants["dead"] = {"identifier.backend": "dead.py:Dead", "identifier.p0": 1e3}
    base = experiments.load_scenario("second-order", {"controller.safeguards": False})
    for power in (1, 2):  # an edited metric is worked out again
        metrics = {"last ~u": lambda result, power=power: result.u[-1, 0] ** power}
        found = experiments.compare(base, variants, 1, "study", workers=1, metrics=metrics)
    table, wild = found.table(), experiments.run(base, variants["wild"])
    errors, moves = wild.y - wild.r, np.diff(wild.u, axis=0)
    assert table.loc["wild", ["cost", "peak_error", "travel", "last ~u"]].tolist() == pytest.approx(
        [
            (errors**2).sum() + 0.5 * (moves**2).sum(),
            abs(errors).max(),
            abs(moves).sum(),
            wild.u[-1, 0] ** 2,
        ]
    )
    assert table["failed"].tolist() == [0, 0, 1] and table.loc["dead", "solver_failures"] > 300
    assert 0 < table.loc["calm", "identify_time_us"] < table.loc["calm", "step_time_us"]
    assert r"last \~u" in repr(found)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="it signals a group of processes")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT"])
def test_the_workers_end_with_the_command(name):
    Path("v.toml").write_text("[a]\n[b]\ncost.R = 5\n")
    command = [sys.executable, "-c", "from experiments.cli import main; main()", "compare"]
    command += ["second-order", "v.toml", "--seeds", "3000", "--workers", "2", "--out", "study"]
    job = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True)
    eventually(lambda: list(Path().glob("study/runs/*.json")), 90)
    (os.killpg if name == "SIGINT" else os.kill)(job.pid, getattr(signal, name))
    assert "Traceback" not in job.communicate(timeout=30)[1]  # a worker would hold the pipe open
