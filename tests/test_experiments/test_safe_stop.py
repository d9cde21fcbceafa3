"""A rig stops safely and loses nothing; a resumed sweep stays true."""

import io
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import osqp
import pytest
from numpy.testing import assert_array_equal

import experiments
import pcac
from experiments import _workers
from experiments.reporting import journal

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and permissions")
RIG = """
class Rig:
    n_inputs = n_outputs = 1
    dt, y, simulated = 0.002, 0.0, True  # so that a late sample changes nothing

    def step(self, u):
        open("last", "w").write(str(u[0]))
        y, self.y = self.y, 0.9 * self.y + {} * u[0]
        return [y]
"""


@pytest.fixture
def scenario():
    Path("rig.py").write_text(RIG.format(0.1))
    return {
        "steps": 60,
        "plant": {"type": "python", "file": str(Path("rig.py").resolve()), "name": "Rig"},
        "identifier": {"order": 1},
        "mpc": {"horizon": 5},
        "limits": {"u_min": 0, "u_max": 10},
        "controller": {"u0": 3},
        "references": [{"value": 5}],
    }


@posix
def test_sigquit_gives_the_safe_input_within_the_limits_then_in_force(scenario):
    def quit_later(done, total):
        if done == 40:
            signal.raise_signal(signal.SIGQUIT)

    scenario["events"] = [{"at": 30, "limits": {"u_min": 2}}]
    result = experiments.run(scenario, realtime=True, progress=quit_later, out="out")
    assert "SIGQUIT" in result.summary["message"] and Path("last").read_text() == "2.0"
    assert len(experiments.Result.load("out").y) == 40 and not list(Path("out").glob("journal*"))


def test_the_default_safe_input_keeps_coupled_limits(scenario):
    experiments.run(scenario, {"limits.A_u": [[-1]], "limits.b_u": [-3]}, realtime=True)
    assert float(Path("last").read_text()) == pytest.approx(3)


def test_a_safe_input_that_cannot_be_found_is_reported_and_loses_no_rows(scenario, monkeypatch):
    monkeypatch.setattr(pcac.MPC, "solve", lambda *_: 1 / 0)
    result = experiments.run(scenario, {"limits.A_u": [[-1]], "limits.b_u": [-3]}, realtime=True)
    assert "safe input failed" in result.summary["message"] and len(result.y) == scenario["steps"]


@pytest.mark.parametrize("status", ["interrupted", "solved inaccurate"])
def test_what_osqp_says_is_heard(status, monkeypatch):
    def solve(self, real=osqp.OSQP.solve, **options):
        result = real(self, **options)
        result.info.status = status
        return result

    monkeypatch.setattr(osqp.OSQP, "solve", solve)
    mpc = pcac.MPC(5, limits=pcac.Limits(-1, 1), solver="osqp", time_limit=1e-9)
    problem = pcac.ARMAModel([-0.8], [0, 0.5]), [[0]], [[0]], 9
    if status == "interrupted":
        with pytest.raises(KeyboardInterrupt):
            mpc.solve(*problem)
    else:
        assert mpc.solve(*problem).status == "time_limit"


def test_a_killed_run_keeps_its_rows(scenario):
    endless = scenario | {"steps": 10**5}
    code = f"import experiments; experiments.run({endless}, realtime=True, out='out')"
    rows = Path("out/journal.rows")
    with subprocess.Popen([sys.executable, "-c", code]) as child:
        while child.poll() is None and not (rows.exists() and rows.stat().st_size > 20_000):
            time.sleep(0.05)
        child.kill()
    rows.write_bytes(rows.read_bytes() + b"half a row")
    result = experiments.Result.load("out")
    assert result.outcome == "interrupted" and len(result.y) > 60
    assert_array_equal(result.u[:60], experiments.run(scenario).u)
    with pytest.raises(FileExistsError):
        experiments.run(scenario, out="out")


def test_a_journal_of_format_1_opens():
    result = experiments.Result.load(Path(__file__).parents[1] / "fixtures" / "journal-1")
    assert result.outcome == "interrupted" and np.isfinite(result.y).all() and len(result.y) > 5


def test_a_terminal_shows_the_run(scenario, monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := io.StringIO())
    terminal.isatty = lambda: True
    result = experiments.run(scenario, realtime=True)
    assert f"60/60 | y {result.y[-1, 0]:.4g} | r 5 | u {result.u[-1, 0]:.4g}" in terminal.getvalue()


@posix
def test_saving_keeps_a_private_file_private():
    Path("model").touch(0o600)
    pcac.ARMAModel([0.5], [0, 1]).save("model")
    assert Path("model").stat().st_mode & 0o777 == 0o600


def test_a_file_that_is_open_elsewhere_costs_nothing(scenario, monkeypatch):
    def replace(source, target, real=os.replace):
        if Path(target).name == "timeseries.csv":
            raise PermissionError(13, "Access is denied")
        real(source, target)

    result = experiments.run(scenario)
    monkeypatch.setattr(os, "replace", replace)
    with pytest.raises(PermissionError, match="open in another program"):
        result.save("out")
    assert len(list(Path("out").glob("timeseries-*.csv"))) == 1 and Path("out/figure.png").exists()


def test_a_sweep_follows_the_files_that_it_varies(scenario):
    def row():
        vary = {"plant.file": [str(Path("other/rig.py").resolve())]}
        return experiments.sweep(scenario, vary, out="out", workers=1).rows[0]

    assert row()["outcome"] == "error"
    Path("other").mkdir()
    Path("other/rig.py").write_text(RIG.format(0.1))
    first = row()
    assert first["outcome"] == "completed" and row() == first
    Path("other/rig.py").write_text(RIG.format(0.0001))
    assert row()["rms"] > first["rms"]
    with pytest.raises(ValueError, match="above the limit"):
        experiments.sweep(scenario, {}, 10**9)


def test_dask_threads_share_neither_crashes_nor_noise(scenario, monkeypatch):
    distributed = pytest.importorskip("distributed")
    Path("crash.py").write_text("import os\nos._exit(1)\n")
    vary = {"plant.file": [str(Path(name).resolve()) for name in ("rig.py", "crash.py")]}
    lab = experiments.load_scenario("heater-lab", {"baseline": "none", "steps": 100})
    options = {
        "host": "127.0.0.1",
        "protocol": "tcp",
        "dashboard_address": None,
        "processes": False,
    }
    with distributed.LocalCluster(n_workers=0, threads_per_worker=2, **options) as cluster:
        remote = {"scheduler": cluster.scheduler_address}
        monkeypatch.setattr(_workers, "_PATIENCE", 0.1)
        with pytest.warns(UserWarning, match="no workers"), pytest.raises(TimeoutError):
            experiments.sweep(lab, {}, **remote)
        cluster.scale(1)
        cluster.wait_for_workers(1)
        found = [row["rms"] for row in experiments.sweep(lab, {}, 4, **remote).rows]
        rows = experiments.sweep(scenario, vary, **remote).rows
    assert found == [experiments.run(lab, {"seed": seed}).summary["rms"] for seed in range(4)]
    assert [row["outcome"] for row in rows] == ["completed", "error"]
    with pytest.raises(ValueError, match="a worker has pcac"):
        _workers.run_in_child("0.0.1", b"")


STUBBORN = """
import signal
class Rig:
    n_inputs = n_outputs = 1
    dt, steps = 0.001, 0

    def step(self, u):
        self.steps += 1
        open("last", "w").write(str(u[0]))
        while self.steps == 10:
            try:
                signal.raise_signal(signal.{signal})
            except:
                if not {retries}:
                    break
        return [0.5 * u[0]]

    def close(self):
        signal.raise_signal(signal.SIGINT)
        open("closed", "w").close()
"""


@posix
@pytest.mark.parametrize(
    ("name", "retries"), [("SIGINT", False), ("SIGTERM", True), ("SIGTSTP", False)]
)
def test_a_driver_cannot_swallow_a_stop_and_closing_is_not_cut_short(scenario, name, retries):
    Path("rig.py").write_text(STUBBORN.format(signal=name, retries=retries))
    before = signal.signal(signal.SIGTSTP, signal.SIG_DFL)
    result = experiments.run(scenario | {"safe_input": 7}, realtime=True, out="out")
    assert signal.signal(signal.SIGTSTP, before) == signal.SIG_DFL
    assert result.outcome == "interrupted" and name in result.summary["message"]
    assert len(experiments.Result.load("out").y) == 10 - retries
    assert Path("last").read_text() == "7.0" and Path("closed").exists()


def test_a_stop_after_the_last_step_is_heard_and_loses_nothing(scenario, monkeypatch):
    Path("rig.py").write_text(STUBBORN.format(signal="SIGINT", retries=False))
    result = experiments.run(scenario | {"steps": 5})
    assert result.outcome == "interrupted" and len(result.y) == 5 and Path("closed").exists()
    Path("rig.py").write_text(RIG.format(0.1))
    monkeypatch.setattr(experiments.Result, "plot", lambda *_: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        experiments.run(scenario, out="out")
    assert len(experiments.Result.load("out").y) == 60


def test_the_journal_catches_up_after_a_failed_write(monkeypatch, capsys):
    def half_written(descriptor):
        os.ftruncate(descriptor, os.fstat(descriptor).st_size - 11)
        raise OSError("no space left")

    series, written = {"y": np.arange(9.0)}, journal.Journal(Path(), {}, None, "")
    written(series, 2)
    with monkeypatch.context() as full_disk:
        full_disk.setattr(os, "fsync", half_written)
        written(series, 5)
    assert "lacks the last 3 rows" in written.trouble() and "no space" in capsys.readouterr().err
    written(series, 9)
    with journal.read(Path()) as (recording, *_):
        assert_array_equal(recording.series["y"], series["y"])
    assert "caught up" in written.trouble()


def test_a_run_says_that_its_journal_failed(scenario, monkeypatch):
    def full_disk(*_):
        raise OSError("no space left")

    monkeypatch.setattr(journal, "write_archive", full_disk)
    result = experiments.run(scenario, realtime=True, out="out")
    assert result.outcome == "completed" and "journal failed (no space" in str(result)


@posix
def test_new_files_and_folders_are_synced(scenario, monkeypatch):
    synced = set()
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.add(os.fstat(descriptor).st_ino))
    experiments.run(scenario, out="new/out")
    assert {Path(name).stat().st_ino for name in (".", "new", "new/out")} <= synced
