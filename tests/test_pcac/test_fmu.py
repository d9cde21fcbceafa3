"""The controller as an FMU, with FMPy as its master."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.fmi2 import FMU2Slave
from fmpy.validation import validate_fmu
from numpy.testing import assert_allclose, assert_array_equal

import pcac
import plants
from experiments.cli import main
from tests.test_pcac.test_codegen import STRICT, needs_c
from tests.test_plants.test_plants import FMU_SOURCE

pytestmark = needs_c
DT = 0.1


def untuned():
    return pcac.PCAC.auto(1, -1, 1, u0=0.1, n_disturbances=1)


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return str(pcac.generate_fmu(untuned(), tmp_path_factory.mktemp("fmu") / "oven.fmu", dt=DT))


class Master:
    def __init__(self, file, step=DT, start=5.0):
        description = fmpy.read_model_description(file)
        self.at = {one.name: one.valueReference for one in description.modelVariables}
        folder, name = (
            fmpy.extract(file, "unpacked") if not Path("unpacked").exists() else "unpacked",
            description.coSimulation.modelIdentifier,
        )
        self.fmu = FMU2Slave(
            guid=description.guid, unzipDirectory=str(Path(folder).resolve()), modelIdentifier=name
        )
        self.fmu.instantiate()
        self.fmu.setupExperiment(startTime=start)
        self.fmu.enterInitializationMode()
        self.fmu.exitInitializationMode()
        self.time, self.size = start, step

    @property
    def u(self):
        return self.fmu.getReal([self.at["u[1]"]])[0]

    def step(self, y, r, d=0.0):
        self.fmu.setReal([self.at[name] for name in ("y[1]", "r[1]", "d[1]")], [y, r, d])
        self.fmu.doStep(self.time, self.size)
        self.time += self.size
        return self.u


def lag(dt=DT):
    return plants.LinearPlant.from_transfer_function(
        [2], [2, 3, 1], dt, continuous=True, noise=0.002
    )


def test_it_is_valid_and_its_sources_compile_cleanly(file):
    assert validate_fmu(file) == []
    assert fmpy.simulate_fmu(file, stop_time=3)["u[1]"][0] == 0.1
    zipfile.ZipFile(file).extractall()
    assert not list(Path().rglob("fmi2*.h"))
    headers = Path(fmpy.__file__).with_name("c-code")
    subprocess.run(
        ["cc", *STRICT, "-fsyntax-only", f"-I{headers}", "sources/oven_fmu.c"], check=True
    )


def test_two_instances_equal_python_whatever_the_master_s_step(file):
    controller, plant, same, finer = untuned(), lag(), Master(file), Master(file, DT / 4)
    for k in range(600):
        r, d = 0.5 * (k // 200 % 2) + 0.3, 0.1 * (k > 300)
        y = np.nan if k == 77 else plant.step(same.u + d)[0]
        held = finer.u
        during = [finer.step(y + 9 * part, r, d) for part in range(4)]  # it reads only the first
        assert_allclose(same.step(y, r, d), controller.step(y, r, d=[d]), atol=1e-6)
        assert during == [held] * 3 + [same.u]
    assert abs(y - 0.3) < 0.02 and same.fmu.getInteger([0, 1]) == [0, 0]
    same.step(y, np.inf)
    assert same.fmu.getInteger([same.at["status"]]) == [-1] and same.u == finer.u


def test_a_master_s_coarse_clock_costs_no_sample(file):
    exact, coarse, plant = Master(file, start=900.0), Master(file, start=900.0), lag()
    for k in range(200):
        coarse.time = float(np.float32(900 + k * DT))
        assert coarse.step(y := plant.step(exact.u)[0], 0.5) == exact.step(y, 0.5)


@pytest.mark.parametrize("ratio", [0.7, 2.5, 3])
def test_it_controls_when_the_master_s_step_is_no_part_of_its_own(file, ratio):
    master, plant = Master(file, ratio * DT), lag(ratio * DT)
    for _ in range(int(1200 / ratio)):
        master.step(y := plant.step(master.u)[0], 0.8)
    assert y == pytest.approx(0.8, abs=0.02)


def test_its_state_can_be_set_again_and_moved_to_another_instance(file):
    first, second, plant = Master(file), Master(file), lag()
    for _ in range(150):
        first.step(plant.step(first.u)[0], 0.5)
    state, time = first.fmu.getFMUstate(), first.time
    stored, readings = first.fmu.serializeFMUstate(state), np.linspace(0.4, 0.6, 30)
    expected = [first.step(y, 0.5) for y in readings]
    for master, its in ((first, state), (second, second.fmu.deSerializeFMUstate(stored))):
        master.fmu.setFMUstate(its)
        master.time = time
        assert_array_equal([master.step(y, 0.5) for y in readings], expected)
    for damaged in (stored[:-1], stored[:20] + b"x" + stored[21:], stored[:-99] + b"x" * 99):
        with pytest.raises(FMICallException):
            second.fmu.deSerializeFMUstate(damaged)
    second.fmu.reset()
    assert second.u == 0.1


@pytest.mark.slow
def test_it_controls_a_plant_that_is_an_fmu(file):
    Path("lag.py").write_text(FMU_SOURCE)
    subprocess.run([sys.executable, "-m", "pythonfmu", "build", "-f", "lag.py"], check=True)
    script = f"""
import sys; sys.path.append({str(Path(__file__).parents[2])!r})
import plants
from tests.test_pcac.test_fmu import DT, Master
plant, master = plants.FMUPlant("Lag.fmu", DT), Master({file!r})
for _ in range(900):
    master.step(y := plant.step([master.u])[0], 0.6)
plant.close()
assert abs(y - 0.6) < 0.01, y
"""  # pythonfmu's binary takes over the interpreter that loads it
    subprocess.run([sys.executable, "-c", script], check=True)


def test_without_a_compiler_it_holds_its_sources_and_says_so(monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda name: None)
    with pytest.warns(UserWarning, match="only its sources"):
        main(["codegen", "second-order", "--fmu", "--out", "out"])
    assert validate_fmu("out/ctl.fmu") == []
    assert "sources/ctl.c" in zipfile.ZipFile("out/ctl.fmu").namelist()
    with pytest.raises(ValueError, match="dt is 0"):
        pcac.generate_fmu(untuned(), "other.fmu", dt=0)
