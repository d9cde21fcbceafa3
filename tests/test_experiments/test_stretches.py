"""A run in compiled stretches gives what one sample at a time gives."""

import copy
import os
import signal
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import welch

import experiments
import pcac
import plants
from experiments.looping import stepper
from experiments.reporting import plots


def lag(gain=1.0):
    tops = [[[gain], [0.3]], [[0.2, 1], [1]]]
    return plants.LinearPlant.from_transfer_function(
        tops, [4, 1], continuous=True, noise=0.01, disturbance=0.1
    )


PLANTS = {
    "linear": lag,
    "truss": lambda: plants.Truss(harmonic=True),
    "tanks": plants.QuadrupleTank,
    "pH": plants.Neutralization,
    "cone": plants.ConicalTank,
    "wrapped": lambda: plants.DeadTime(
        plants.Switching(plants.DeadTime(lag(), 2, 0.5), {30: lag(2)}), 3, -1
    ),
}


@pytest.mark.parametrize("name", PLANTS)
@given(pieces=st.lists(st.tuples(st.integers(1, 20), st.floats(0, 1)), min_size=1, max_size=5))
def test_a_plant_is_left_as_its_steps_would_leave_it(name, pieces):
    ours, random = PLANTS[name](), np.random.default_rng(0)
    twin = copy.deepcopy(ours)
    for steps, share in pieces:
        if (stretch := ours.stretch(steps)) is not None:
            u, done = (
                random.uniform(0, 2, (stretch.steps, ours.n_inputs)),
                round(share * stretch.steps),
            )
            stretch.steps, planned = done, stretch.steps
            y, stretch.steps = stretch.run(u[:done]), planned
            stretch.finish(done)
            assert_allclose(y.ravel(), np.ravel([twin.step(row) for row in u[:done]]), atol=1e-12)
        assert_allclose(ours.step(1.0), twin.step(1.0), atol=1e-12)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("auto", {}),
        ("faults", {}),
        ("quadruple-tank", {"noise.dropped": 0.1, "preview": True, "identifier.forgetting": 0.99}),
        ("second-order", {"disturbances": [{"value": 1, "at": 99, "measured": True}]}),
        ("second-order", {"events": [{"at": 70, "elapsed": 3}, {"at": 200, "elapsed": 1}]}),
        ("unstable", {"limits.u_min": -1e-3, "limits.u_max": 1e-3, "diverged_above": 100}),
    ],
)
def test_nothing_in_the_record_depends_on_the_way(name, changes, monkeypatch):
    fast = experiments.run(name, changes)
    monkeypatch.setattr(stepper.Stepper, "_calm_until", lambda self, k: k)
    slow = experiments.run(name, changes)
    assert (fast.outcome, fast.summary["message"]) == (slow.outcome, slow.summary["message"])
    for key in slow.series.keys() - {"step_time", "identify_time", "iterations"}:
        same = assert_allclose if slow.series[key].dtype.kind == "f" else assert_array_equal
        same(
            fast.series[key], slow.series[key], **{"atol": 1e-7} if same is assert_allclose else {}
        )


@pytest.mark.parametrize("untuned", [False, True])
def test_the_recorder_keeps_what_info_tells(untuned):
    by_hand = (
        pcac.Identifier(2, 2, 2, forgetting="rms-ratio"),
        pcac.MPC(5, limits=pcac.Limits(-1, 1)),
    )
    controller, plant = (
        pcac.PCAC.auto(2, [-1, -1], [1, 1]) if untuned else pcac.PCAC(*by_hand),
        lag(),
    )
    recorder, told = pcac.Recorder(controller, 400), []
    for k in range(400):
        controller.step(plant.step(controller.u) * [1, np.nan if k > 250 else 1], 0.3)
        recorder.note(k)
        info = controller.info
        told.append(vars(info) | {"step_time": info.total_time, "warning": " ".join(info.warnings)})
    for name, values in recorder.series(0, 400).items():
        assert_array_equal(values, [row[name] for row in told])
    assert "sensor_lost" in told[-1]["warning"]
    with pytest.raises(ValueError, match="k is 400"):
        recorder.note(400)
    with pytest.raises(ValueError, match="does not fit"):
        recorder.run(plants.ConicalTank().stretch(5), 0, np.zeros((5, 2)))


def test_a_plant_whose_step_is_the_user_s_is_not_passed_over():
    class Offset(plants.LinearPlant):
        def step(self, u):
            return super().step(u) + 7

    for plant in (Offset([[0]], [[0]], [[0]]), plants.DeadTime(Offset([[0]], [[0]], [[0]]), 1)):
        assert (experiments.simulate(plant, pcac.PCAC.auto(1, -1, 1), 50).y == 7).all()


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_ctrl_c_ends_a_long_run_with_the_plant_and_the_controller_at_its_last_row():
    plant, controller, asked = lag(), pcac.PCAC.auto(2, [-1, -1], [1, 1]), []

    def progress(done, total):
        if done == 500:
            asked.append(threading.Timer(0.01, os.kill, (os.getpid(), signal.SIGINT)))
            asked[0].start()

    result = experiments.simulate(plant, controller, 500_000, progress=progress)
    assert result.outcome == "interrupted"
    assert 500 <= len(result.y) == plant.steps == controller.info.step < 500_000


@pytest.mark.parametrize("length", [16, 25])
def test_the_figure_s_spectrum_is_welch_s(length):
    x = np.random.default_rng(0).standard_normal((100, 2))
    for ours, theirs in zip(
        plots._density(x, 0.1, length), welch(x, 10, nperseg=length, axis=0), strict=True
    ):
        assert_allclose(ours, theirs)
