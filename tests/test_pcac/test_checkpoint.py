import json
import os
import pickle
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import pcac
import plants
from pcac.files import read_archive
from pcac.mpc.cost import root
from tests.oracles import close_loop

FIXTURES = Path(__file__).parents[1] / "fixtures"
REPLAY = """
import pathlib, sys, numpy as np, pcac
for path in pathlib.Path(sys.argv[1]).glob("*.pcac"):
    controller = pcac.PCAC.load(path)
    inputs = [controller.u] + [controller.step(y, 0.01) for y in np.load(path.with_suffix(".npy"))]
    np.savez(path.with_suffix(".npz"), u=inputs[:-1])
"""


def build(backend):
    if backend == "untuned":
        return pcac.PCAC.auto(4, [-20, -20], [20, 20], du_max=15)
    identifier = pcac.Identifier(
        2, 4, 6, backend, forgetting="f-test", offset=True, outlier_threshold=9
    )
    limits = pcac.Limits(-20, 20, du_max=15, y_max=0.1)
    mpc = pcac.MPC(20, pcac.Cost(1e4, R=1e-3), limits)
    return pcac.PCAC(identifier, mpc, smoothing=0.5 * (backend == "column"))


@pytest.mark.parametrize("backend", ["matrix", "column", "vec", "sqrt", "untuned"])
def test_a_new_process_goes_on_bit_for_bit(backend, tmp_path):
    controller, plant, runs = build(backend), plants.Truss(harmonic=True), []
    for index, steps in enumerate((1, 3, 30, 130, 100, 50)):
        if index == 4:
            controller.mpc.limits = pcac.Limits(-10, 15)
        controller.save(tmp_path / f"{index}.pcac")
        runs.append(close_loop(controller, plant, steps, 0.01))
    expected = []
    for index in range(6):
        u, y = map(np.vstack, zip(*runs[index : 4 if index < 4 else 6], strict=True))
        np.save(tmp_path / f"{index}.npy", y)
        expected.append(u)
    subprocess.run([sys.executable, "-c", REPLAY, tmp_path], check=True)
    for index, u in enumerate(expected):
        assert_array_equal(np.load(tmp_path / f"{index}.npz")["u"], u)


def test_a_checkpoint_made_in_manual_mode_asks_for_the_same_probe():
    controller = pcac.PCAC.auto(1, -1, 1)
    for _ in range(3):
        controller.step(0.0, 0.5, applied=[0.3])
    controller.save("state")
    assert pcac.PCAC.load("state").step(0.0, 0.5, [0.3]) == controller.step(0.0, 0.5, [0.3]) != 0.3


def test_a_reloaded_move_weight_has_a_diagonal_root():
    # Its eigenvalues come in an order that rounding decides, and only the diagonal is rewritten.
    for weights in np.random.default_rng(0).uniform(0.1, 9, (20, 3)):
        assert_allclose(root(np.diag(weights)), np.diag(weights**0.5))


@pytest.mark.parametrize("version", ["1", "2", "3"])
def test_released_checkpoints_tuned_by_hand_give_the_same_inputs(version):
    name = f"checkpoint-{version}"
    controller = pcac.PCAC.load(FIXTURES / f"{name}.pcac")
    after = json.loads((FIXTURES / f"{name}.json").read_text())
    assert_allclose([controller.step(y, 0.5) for y in after["y"]], after["u"], atol=1e-8)


# Entries of older checkpoints that only served rules which auto does not have.
UNUSED = {"idle", "manual_rows", "excited_rows", "novel_rows", "rows_at_rest"}
UNUSED |= {"first_sign", "worst", "guessed", "guessed_start"}
OLD_DITHER = [
    "change",
    "total",
    "start",
    "trend",
    "squares",
    "usual",
    "noise",
    "length",
    "samples",
    "steps",
    "into",
    "end",
]


def lost_entries(old, new):
    """Return the names in `old` that `new` lacks. All the others must hold the same values."""
    if isinstance(old, dict):
        kept = [lost_entries(old[name], new[name]) for name in old if name in new]
        return set().union(old.keys() - new.keys(), *kept)
    if isinstance(old, list):
        return set().union(*(lost_entries(*pair) for pair in zip(old, new, strict=True)))
    assert_equal(new, old)
    return set()


@pytest.mark.parametrize("name", ["3-auto", "3-schedule", "4-auto", "4-fallback", "5-trimming"])
def test_checkpoints_of_auto_keep_all_that_was_stored(name):
    path = FIXTURES / f"checkpoint-{name}.pcac"
    pcac.PCAC.load(path).save("again")
    with (
        read_archive(path, "checkpoint", int(name[0])) as old,
        read_archive("again", "checkpoint", 5) as new,
    ):
        for entry in OLD_DITHER if name == "4-fallback" else ():
            del old["fallback"]["test_signal"][entry]
        assert lost_entries(old, new) <= UNUSED


# What PCAC.auto need not store: the arguments and sizes, and what is written before it is read.
NOT_STORED = {
    "Candidate": "span",
    "Conditions": "asked known_excitation validated shadow checking upset failing pinned off "
    "on_target",
    "Demand": "importance tolerance tolerant",
    "Equation": "output row",
    "Fallback": "elsewhere reading acted overruled failed",
    "Feedback": "bound",
    "Law": "row window",
    "Learner": "order span restated",
    "LoopModel": "work",
    "Supervision": "added noise sizes",
    "TestBudget": "cost",
    "Trim": "bound gains",
    "Weighting": "gain pull half overlap",
    "Prober": "boldness allowed patience",
    "Ranges": "outputs inputs",
    "Validation": "signs",
    "Regression": "channels",
    "Schedule": "change weights spread",
    "Scratch": "window errors simulated",
    "Workbench": "projected left shared inverse factors taken gone draws disturbances "
    "slow known_excitation",
}


def test_all_state_of_auto_is_stored(monkeypatch):
    saved, unstored = [], set()
    monkeypatch.setattr("pcac.controller.write_archive", lambda _, **given: saved.append(given))
    controller = pcac.PCAC.auto(1, -1, 1, fallback=pcac.PID(1), n_disturbances=1)
    controller.save("state")
    own = [
        part
        for part in controller.layers.parts()
        if re.search("auto|supervision", type(part).__module__)
    ]
    for part, name in [(one, field) for one in own for field in one.fields]:
        was = getattr(part, name)
        if isinstance(was, np.ndarray | int | float):
            other = np.where(was == 1, 2 * (was is not True), 1).astype(np.result_type(was))
            setattr(part, name, other if np.ndim(was) else other.item())
            controller.save("state")
            setattr(part, name, was)
            if pickle.dumps(saved.pop()) == pickle.dumps(saved[0]):
                unstored.add((type(part).__name__, name))
    assert unstored == {(kind, name) for kind in NOT_STORED for name in NOT_STORED[kind].split()}


def test_a_released_scheduled_model_still_opens():
    model = pcac.ScheduledModel.load(FIXTURES / "scheduled-model-1.pcac")
    assert model.simulate(np.full(200, 0.5))[-1] == pytest.approx(0.5, abs=0.02)


def test_format_2_of_auto_keeps_all_that_it_learnt_and_gains_a_margin():
    path = FIXTURES / "checkpoint-2-auto.pcac"
    controller, after = pcac.PCAC.load(path), json.loads(path.with_suffix(".json").read_text())
    controller.save("again")
    with read_archive(path, "checkpoint", 2) as old, read_archive("again", "checkpoint", 5) as new:
        for part in ("steps", "u", "history", "sensors"):
            assert not lost_entries(old[part], new[part])
        carried = {"rounding_error": [one["carry"] for one in new["rounding"]]}
        assert_equal({key: (new["input"] | carried)[key] for key in old["input"]}, old["input"])
        was, now = ([one["past"], *one["models"]] for one in (old["estimate"], new["estimate"]))
        for before, after_saving in zip(was, now, strict=True):
            assert_equal({key: after_saving[key] for key in before}, before)
    assert_allclose([controller.step(y, 0.5) for y in after["y"]], after["u"], atol=0.02)
    assert controller.margins().peak_sensitivity < 1.9


RELEASED = json.loads((FIXTURES / "checkpoint-1" / "expected.json").read_text())


@pytest.mark.parametrize("name", RELEASED)
def test_format_1_keeps_its_model_and_goes_on_controlling(name):
    controller, expected = (
        pcac.PCAC.load(FIXTURES / "checkpoint-1" / f"{name}.pcac"),
        RELEASED[name],
    )
    assert (controller.info.step, controller.u.tolist()) == (expected["step"], expected["u"])
    for part in ("F", "G", "offset"):
        assert_allclose(getattr(controller.model, part).ravel(), expected[part], atol=1e-12)
    assert_allclose(controller.mpc.cost.Q, expected["Q"])
    assert (controller.tuning and controller.tuning.phase) == expected["phase"]
    x, inputs = np.array(expected["x"]), []
    for _ in range(400):
        y, x = x[0], np.array([0.9 * x[0] + 0.1 * x[1], 0.7 * x[1] + 0.3 * controller.u[0]])
        inputs.append(controller.step([y], 0.5)[0])
    if expected["phase"] is None:
        assert_allclose(inputs[:6], expected["next"], atol=1e-8)
    elif expected["phase"] != "probing":  # today's tuner, but it does not start over
        assert np.abs(np.array(inputs) - 0.5).max() < 0.15
    assert y == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("name", ["1-auto", "3-auto", "3-schedule"])
def test_auto_goes_on_without_a_bump(name):
    controller = pcac.PCAC.load(FIXTURES / f"checkpoint-{name}.pcac")
    after = json.loads((FIXTURES / f"checkpoint-{name}.json").read_text())
    assert_allclose(controller.step(after["y"][0], 0.5), after["u"][0], atol=0.05)


def test_a_loaded_controller_resets_to_its_first_state(tmp_path):
    controller = build("sqrt")
    first, _ = close_loop(controller, plants.Truss(), 30)
    controller.save(tmp_path / "state")
    loaded = pcac.PCAC.load(tmp_path / "state")
    loaded.reset()
    assert_array_equal(close_loop(loaded, plants.Truss(), 30)[0], first)


def test_bad_files_are_refused(tmp_path):
    path, controller = tmp_path / "state", build("matrix")
    close_loop(controller, plants.Truss(), 30)
    controller.save(path)
    whole = path.read_bytes()
    flipped = bytearray(whole)
    flipped[len(whole) // 3] ^= 1
    for content in (b"", b"u,y\n1,2\n", whole[: len(whole) // 2], whole[:-1], flipped):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated|damaged"):
            pcac.PCAC.load(path)
    for version, message in (
        (6, "version 6, newer.*upgrade"),
        (5, "damaged"),
        (4, "damaged"),
        (3, "damaged"),
        (2, "damaged"),
        (1, "damaged"),
    ):
        with zipfile.ZipFile(path, "w") as archive:
            header = {"format": "pcac checkpoint", "version": version, "state": {}}
            archive.writestr("header.json", json.dumps(header))
        with pytest.raises(ValueError, match=message):
            pcac.PCAC.load(path)
    controller.model.save(path)
    with pytest.raises(ValueError, match="holds a pcac model"):
        pcac.PCAC.load(path)


def test_a_failed_save_keeps_the_earlier_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("no space left")

    (tmp_path / "state").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        build("matrix").save(tmp_path / "state")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
