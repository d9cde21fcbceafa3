import csv
from pathlib import Path

import distributed
import pytest

import experiments

GRID = {"identifier.backend": ["matrix", "vec"], "mpc.horizon": [5, 0]}


def untimed(study):
    return [{key: row[key] for key in row if key != "step_time_us"} for row in study.rows]


@pytest.mark.slow
def test_a_cluster_gives_the_same_rows_as_local_processes():
    local = experiments.sweep("second-order", GRID, 2)
    assert [row["outcome"] for row in local.rows] == [
        "completed",
        "completed",
        "error",
        "error",
    ] * 2
    assert "horizon is 0" in local.rows[2]["message"]
    alone = experiments.run("second-order", {"mpc.horizon": 5, "seed": 1})
    assert local.rows[1]["rms"] == alone.summary["rms"] != local.rows[0]["rms"]
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster:
        remote = experiments.sweep("second-order", GRID, 2, scheduler=cluster.scheduler_address)
    assert untimed(remote) == untimed(local)


def test_an_interrupted_sweep_resumes():
    def interrupt(done, total):
        if done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        experiments.sweep("second-order", GRID, 2, out="study", workers=1, progress=interrupt)
    counts = []
    study = experiments.sweep(
        "second-order", GRID, 2, out="study", progress=lambda n, _: counts.append(n)
    )
    assert counts == [3, 4, 5, 6, 7, 8]  # the third had failed, and is tried again
    assert len(study.rows) == 8
    with pytest.raises(FileExistsError):
        experiments.sweep("unstable", GRID, 2, out="study")


@pytest.mark.slow
def test_a_run_that_kills_its_process_is_a_row(pcac_command, rig):
    vary = ("--vary", "plant.arguments.fault=none,exit,raise,fine")
    assert pcac_command("sweep", rig, *vary, "--out", "study")[0] == 0
    rows = list(csv.DictReader(Path("study/sweep.csv").read_text().splitlines()))
    assert [row["outcome"] for row in rows] == ["completed", "error", "error", "completed"]
    assert "process died" in rows[1]["message"]
    assert Path("study/sweep.png").exists()


@pytest.mark.parametrize(("seeds", "workers"), [(1, 0), (10**6, 1)])
def test_a_refused_study_leaves_no_folder(tmp_path, seeds, workers):
    with pytest.raises(ValueError, match=r"workers|seeds"):
        experiments.sweep("second-order", GRID, seeds, out=tmp_path / "a", workers=workers)
    with pytest.raises(ValueError, match=r"workers|seeds"):
        experiments.compare("second-order", {"plain": {}}, seeds, tmp_path / "a", workers=workers)
    assert not list(tmp_path.iterdir())
