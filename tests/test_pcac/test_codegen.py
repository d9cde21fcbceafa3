"""Generated C chooses the inputs that Python does."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import experiments
import pcac
import plants
from experiments.bench.compiled import CompiledController
from experiments.cli import main
from experiments.runner import controller_of
from tests.test_pcac import test_fallback, test_steady_loads
from tests.test_pcac.test_gain_schedule import cone
from tests.test_pcac.test_readiness import Loop

needs_c = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]
SANITIZED = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
EVERY_LIMIT = {
    "du_min": -10,
    "du_max": 10,
    "y_min": -0.02,
    "y_max": 0.02,
    "A_u": [[1, 1]],
    "b_u": [50],
}


def truss(**changes):
    return controller_of(experiments.load_scenario("truss", changes))


def lags(count=1):
    tops = np.where(np.eye(count), 1, 0.3)[..., None].tolist()
    return plants.LinearPlant.from_transfer_function(
        tops, [40, 14, 1], continuous=True, noise=0.003
    )


def small(backend="matrix", forgetting=None, smoothing=0.0, **limits):
    identifier = pcac.Identifier(2, 2, 3, backend, offset=True, forgetting=forgetting)
    mpc = pcac.MPC(12, pcac.Cost(Q=10), pcac.Limits(-1, 1, **limits))
    return pcac.PCAC(identifier, mpc, smoothing=smoothing)


def quickest(name):
    """Return the flag with which compiling and running take the least time together."""
    return "-Og" if name == "truss, every limit" or name.startswith("truss-") else "-O0"


def assert_same_inputs(controller, c, plant, steps, r=0.0):
    span = np.subtract(*controller.mpc.limits.interval("u", len(c.u))[::-1])
    for k in range(steps):
        y = plant.step(applied := controller.u) * (np.nan if k % 37 == 36 else 1)
        assert (np.abs(c.step(y, r, applied) - controller.step(y, r)) < 1e-6 * span).all(), k


CASES = {
    **{
        f"truss, {backend}": lambda b=backend: (
            truss(**{"identifier.backend": b, "identifier.offset": b == "select"}),
            plants.Truss(),
            0,
        )
        for backend in ("matrix", "column", "vec", "sqrt", "select")
    },
    "truss, every limit": lambda: (
        truss(**{f"limits.{key}": value for key, value in EVERY_LIMIT.items()}),
        plants.Truss(),
        0,
    ),
    "steps, a polytope, forgetting": lambda: (
        small("sqrt", "f-test", u_step=[0.25, 0], A=[[1, 1]], b=[0.5]),
        lags(2),
        0.3,
    ),
    "els, directional": lambda: (small("els", pcac.DirectionalForgetting(0.9)), lags(2), 0.3),
    "a random walk on a root": lambda: (small("sqrt", pcac.RandomWalk(1e-3)), lags(2), 0.3),
    "smoothing": lambda: (small(smoothing=0.8), lags(2), 0.3),
    "auto": lambda: (pcac.PCAC.auto(2, [-1, -1], [1, 1], y_max=0.35), lags(2), [0.3, -0.2]),
    "a schedule by hand": lambda: (
        pcac.PCAC(
            pcac.Identifier(1, 1, 2, schedule=pcac.Schedule((0, 1), (-1, 1))),
            pcac.MPC(9, limits=pcac.Limits(-1, 1)),
        ),
        lags(),
        0.4,
    ),
    "auto with a schedule": lambda: (*cone(), 2.3),
    "auto in 64 KiB": lambda: (pcac.PCAC.auto(1, -1, 1, max_bytes=65536), lags(), 0.4),
    "auto in 64 KiB, at a limit": lambda: (
        pcac.PCAC.auto(1, -1, 1, y_max=0.3, max_bytes=65536),
        lags(),
        0.4,
    ),
}


@needs_c
@pytest.mark.parametrize("case", CASES)
def test_c_and_python_agree(case):
    controller, plant, r = CASES[case]()
    c = CompiledController(controller, Path(), [*STRICT, quickest(case)])
    assert_same_inputs(controller, c, plant, 400, r)


@needs_c
@pytest.mark.parametrize(
    "case",
    ["truss, every limit", "steps, a polytope, forgetting", "auto", "auto in 64 KiB, at a limit"],
)
@pytest.mark.slow
def test_a_trained_controller_replays_under_the_sanitizers(case):
    controller, plant, r = CASES[case]()
    experiments.simulate(plant, controller, 60, r)
    before = controller.u
    pcac.generate_c(controller, ".")
    flags = [*STRICT, *SANITIZED, quickest(case)]
    subprocess.run(["cc", *flags, "ctl.c", "ctl_replay.c", "-lm"], check=True)
    said = subprocess.run(["./a.out"], capture_output=True, text=True, check=True).stdout
    size = int(re.search(r"(\d+) bytes", said)[1])
    assert size == pytest.approx(controller.state_bytes, abs=500)
    assert_array_equal(controller.u, before)


@needs_c
def test_limits_learning_warnings_and_the_model():
    controller, plant = small(y_max=2), lags(2)
    c = CompiledController(controller, Path(), STRICT)
    assert_same_inputs(controller, c, plant, 100, 0.4)
    for refused in (
        ([2, 2], None, None, None),
        (None, None, [-1, -1], None),
        ([np.nan] * 2, *[None] * 3),
    ):
        assert not c.call("set_input_limits", *refused) & 255
    assert c.call("set_input_limits", None, [0.2, 1], None, None) & 255
    assert c.call("set_output_limits", None, [2, 0.3]) & 255
    controller.mpc.limits = pcac.Limits(-1, [0.2, 1], y_max=[2, 0.3])
    controller.freeze(), c.call("freeze")
    c.state, old = c.state.copy(), c.state  # the state may move
    old[:] = np.nan
    assert_same_inputs(controller, c, plant, 50, 0.4)
    F, G = np.zeros((3, 2, 2)), np.zeros((4, 2, 2))
    assert c.call("model", F, G, np.zeros(2)) == 1
    assert_allclose([F, G[1:]], [controller.model.F, controller.model.G[1:]], atol=1e-8)
    controller.resume(), c.call("resume")
    assert_same_inputs(controller, c, plant, 50, 0.4)
    assert c.call("step", [0, 0], [np.nan, 0], None, None, np.zeros(2)) == -1
    for k in range(40):
        c.step([0.3 + 1e-3 * (-1) ** k, np.nan])
    assert (c.call("status"), c.call("warnings")) == (0, 8)


@needs_c
@pytest.mark.parametrize("name", experiments.list_scenarios())
@pytest.mark.slow
def test_in_closed_loop_it_meets_the_scenarios_goals(name, monkeypatch):
    scenario = experiments.load_scenario(name, {"preview": False})
    c = CompiledController(controller_of(scenario), Path(), [quickest(name)])
    python_step, limits, first = pcac.PCAC.step, {}, []

    def step(controller, y, r, applied=None, *, d=None):
        first.append(controller) if not first else None
        if controller is not first[0]:  # a baseline
            return python_step(controller, y, r, applied, d=d)
        if limits.setdefault("now", controller.mpc.limits) is not controller.mpc.limits:
            limits["now"] = controller.mpc.limits
            assert (
                c.call("set_input_limits", *limits["now"].interval("u", len(c.u)), None, None) & 255
            )
        return c.step(y, r, applied, d=d)

    monkeypatch.setattr(pcac.PCAC, "step", step)
    assert experiments.run(scenario).summary["goal_met"]


@pytest.mark.skipif(
    not (shutil.which("c++") and shutil.which("nm")), reason="there is no C++ compiler"
)
@pytest.mark.slow
def test_two_controllers_link_into_one_cpp_program_without_globals():
    small().save("*evil??")
    main(["codegen", "*evil??", "--out", ".", "--name", "left"])
    pcac.generate_c(pcac.PCAC.auto(1, -1, 1), ".", "right", title="*/ #error\n??/\\")
    Path("main.cpp").write_text(
        '#include "left.h"\n#include "right.h"\nleft_state a; right_state b;\n'
        "int main() { double u[2]; left_init(&a, u); right_init(&b, u); return u[0] != 0; }"
    )
    subprocess.run(["cc", *STRICT, "-c", "left.c", "right.c", "left_example.c"], check=True)
    subprocess.run(["c++", *STRICT[1:], "main.cpp", "left.o", "right.o"], check=True)
    subprocess.run(["./a.out"], check=True)
    symbols = subprocess.run(["nm", "left.o", "right.o"], capture_output=True, text=True).stdout
    assert (
        not re.search(r" [bBdD] |alloc", symbols) and "supervise" not in Path("left.c").read_text()
    )


def test_the_same_controller_gives_the_same_c_with_its_comments():
    first, second = (pcac.generate_c(small(), out)[1].read_text() for out in ("one", "two"))
    assert first == second and "a prediction would run free" in second


class Own:
    def __init__(self, n, p):
        self.theta = np.zeros((n, p))

    def update(self, phi, y):
        self.theta += 0


@pytest.mark.parametrize(
    ("backend", "options", "name", "message"),
    [
        (Own, {}, "ctl", "use a built-in backend"),
        ("matrix", {"solver": "daqp"}, "ctl", "use 'auto'"),
        ("matrix", {"time_limit": 1}, "ctl", "use work_limit"),
        ("matrix", {}, "../ctl", "a C identifier"),
        ("matrix", {}, "step", "give another"),
        ("matrix", {}, "math", "would hide the system's"),
        ("matrix", {}, "Features", "would hide the system's"),
    ],
)
def test_what_cannot_be_generated_is_refused(backend, options, name, message):
    controller = pcac.PCAC(pcac.Identifier(1, 1, 2, backend), pcac.MPC(5, **options))
    with pytest.raises(ValueError, match=message):
        pcac.generate_c(controller, "out", name)
    assert not Path("out").exists()


def test_auto_keeps_to_a_cap_on_its_size():
    controller = pcac.PCAC.auto(1, -1, 1, max_bytes=65536)
    assert 50_000 < controller.state_bytes < 61_000
    assert experiments.simulate(lags(), controller, 300, 0.4).summary["final_rms"] < 0.01
    with pytest.raises(ValueError, match="needs at least"):
        pcac.PCAC.auto(1, -1, 1, max_bytes=1000)


@needs_c
def test_c_gives_the_same_test_signal_and_is_ready_at_the_same_time(folder):
    loop, signal, said = Loop(test_size=2, signs=1, max_bytes=65536), np.empty(1), set()
    c = CompiledController(loop.controller, folder, ["-O0"])
    for _ in range(900):
        y = loop.read(loop.u)
        c.step([y], 50, [loop.u]), loop.controller.step(y, 50, [loop.u])
        c.call("test_signal", signal)
        assert bool(c.call("ready") & 1) == loop.controller.ready
        assert signal == pytest.approx(loop.controller.test_signal)
        loop.u = 95 - y + signal[0]
        said.add(loop.controller.ready)
    assert said == {False, True}


@needs_c
@pytest.mark.slow
def test_c_adds_the_same_bias_as_python(folder):
    controller, plant = test_steady_loads.beside(max_bytes=65536), test_steady_loads.lags()
    c = CompiledController(controller, folder, [*STRICT, "-O0"])
    for load in test_steady_loads.cycle(90, 2000):
        y = plant.step(controller.u + load)
        assert c.step(y, 0) == pytest.approx(controller.step(y, 0), abs=1e-6)
    assert (c.call("reason"), controller.info.reason) == (10, "trimming")
    assert c.call("in_charge") & 1


@needs_c
def test_c_changes_hands_with_its_pid_as_python_does(folder):
    loop, said = test_fallback.Loop(), set()
    c, controller = CompiledController(loop.controller, folder, [*STRICT, "-O0"]), loop.controller
    for r, gain in np.repeat([[0.3, 1], [0.7, 1], [0.7, 2.5]], 350, axis=0):
        y = loop.plant.step(gain * controller.u)
        assert c.step(y, r) == pytest.approx(controller.step(y, r), abs=1e-6)
        assert bool(c.call("in_charge") & 1) == controller.info.in_charge
        said.add((c.call("reason"), controller.info.reason))
    assert said == {(0, "ready"), (2, "unready"), (3, "model"), (6, "new_region")}
