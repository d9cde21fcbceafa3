"""Generated C inside someone's firmware: its files, its build, and its state over a power cut."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pcac
from experiments.bench.compiled import CompiledController
from tests.test_pcac.test_codegen import assert_same_inputs, lags, needs_c, small


def in_64_kib():
    return pcac.PCAC.auto(1, -1, 1, max_bytes=65536)


@needs_c
def test_a_refused_step_keeps_to_limits_that_were_just_set():
    c, u = CompiledController(small(u_step=[0.25, 0]), Path()), np.zeros(2)
    plant = lags(2)
    for _ in range(150):
        c.step(plant.step(c.u), 0.9)
    assert c.call("step", [0, 0], [np.nan, 0], None, None, u) == c.call("status") == -1
    assert_array_equal(u, c.u)
    assert c.u.min() > 0.3 and c.call("set_input_limits", [-0.9, -1], [0.2, 0.3], None, None) & 255
    assert c.call("step", [0, 0], [np.nan, 0], None, None, u) == -1
    assert_allclose(u, [0.1, 0.3])
    c.step([0.5, 0.5])
    assert c.call("status") == 0


@needs_c
@pytest.mark.parametrize(("make", "count"), [(small, 2), (in_64_kib, 1)])
@pytest.mark.slow
def test_a_stored_state_restarts_as_python_does_and_a_damaged_one_is_refused(make, count):
    controller = make()
    c, first = CompiledController(controller, Path()), controller.u
    assert_same_inputs(controller, c, lags(count), 300, 0.4)
    unsealed = c.state.copy()
    c.call("store")
    flash = c.state.copy()
    c.state = flash.copy()
    assert c.call("restore", c.u) & 255
    controller.reset(keep_model=True)
    assert_allclose(c.u, controller.u)
    assert_same_inputs(controller, c, lags(count), 100, 0.4)
    controller.reset(keep_model=True), c.call("restart", c.u)
    assert_same_inputs(controller, c, lags(count), 50, 0.4)

    flipped = flash.copy()
    flipped.view(np.uint8)[controller.state_bytes // 2] ^= 4
    erased = np.full(8 * len(flash), 255, np.uint8).view(float)
    for c.state in (flipped, unsealed, np.zeros_like(flash), erased):
        assert not c.call("restore", c.u) & 255
        assert_array_equal(c.u, first)
        assert_same_inputs(make(), c, lags(count), 5, 0.4)


@needs_c
def test_a_state_from_another_build_is_refused():
    old, new = (CompiledController(small(y_max=top), Path(f"{top}"), ["-O0"]) for top in (1, 2))
    old.call("store")
    new.state = old.state.copy()
    assert not new.call("restore", new.u) & 255 and old.call("restore", old.u) & 255


@needs_c
@pytest.mark.parametrize("flag", ["-ffast-math", "-Ofast", "-ffinite-math-only"])
def test_arithmetic_without_nan_is_refused(flag):
    pcac.generate_c(small(), ".")
    done = subprocess.run(["cc", flag, "-fsyntax-only", "ctl.c"], capture_output=True, text=True)
    assert done.returncode and "relies on NaN" in done.stderr


def test_only_what_pcac_wrote_is_replaced():
    assert len(pcac.generate_c(small(), ".")) == len(pcac.generate_c(small(y_max=1), ".")) == 6
    Path("README.md").write_text("# my firmware\n")
    edited = Path("CMakeLists.txt").read_text() + "add_executable(oven main.c)\n"
    Path("CMakeLists.txt").write_text(edited)
    with pytest.warns(UserWarning, match="kept your own CMakeLists.txt, README.md"):
        assert len(pcac.generate_c(small(), ".")) == 4
    assert Path("README.md").read_text() == "# my firmware\n"
    assert Path("CMakeLists.txt").read_text() == edited
    Path("oven.c").write_text("int main;")
    with pytest.raises(FileExistsError, match="pcac did not write it"):
        pcac.generate_c(small(), ".", "oven")
    assert Path("oven.c").read_text() == "int main;" and not Path("oven.h").exists()


@pytest.mark.skipif(not shutil.which("cmake"), reason="there is no CMake")
def test_as_a_subdirectory_only_the_controller_is_built():
    pcac.generate_c(small(), "ctl")
    Path("CMakeLists.txt").write_text(
        "cmake_minimum_required(VERSION 3.13)\nproject(firmware C)\nadd_subdirectory(ctl)\n"
    )
    for source, programs in ((".", 0), ("ctl", 2)):
        build = f"build{programs}"
        subprocess.run(["cmake", "-S", source, "-B", build, "-DCMAKE_BUILD_TYPE=Debug"], check=True)
        subprocess.run(["cmake", "--build", build], check=True)
        built = [path.stem for path in Path(build).rglob("*ctl_*") if path.suffix in ("", ".a")]
        assert "libctl_controller" in built and len(built) == 1 + programs
