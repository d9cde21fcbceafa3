"""How kernels are compiled, cached and run."""

import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcac
from tests.oracles import ARMAPlant, close_loop

FIT = """
import pcac
rls = pcac.MatrixRLS(1, 1)
rls.update([1.0], [1.0])
print(rls.theta[0, 0])
"""
LOOP = """
import pcac
controller = pcac.PCAC(pcac.Identifier(1, 1, 2), pcac.MPC(5, limits=pcac.Limits(-1, 1, y_max=0.4)))
y = 0.0
for _ in range(50):
    y = 0.8 * y + 0.2 * controller.step([y], 0.5)[0]
print(y)
"""


def run(script, **environment):
    command, settings = [sys.executable, "-c", script], os.environ | environment
    done = subprocess.run(command, env=settings, capture_output=True, text=True, check=True)
    return float(done.stdout), done.stderr.count("compiling")


@pytest.mark.slow
def test_a_first_start_says_so_once_and_a_damaged_cache_is_rebuilt(tmp_path):
    assert run(FIT, NUMBA_CACHE_DIR=str(tmp_path)) == (0.5, 1)
    for file in tmp_path.rglob("*absorb*.nbi"):
        file.write_bytes(b"")
    for file in tmp_path.rglob("*update_rls*.nbc"):
        file.write_bytes(file.read_bytes().replace(b"\x48\x89", b"\xcc\xcc"))
    assert run(FIT, NUMBA_CACHE_DIR=str(tmp_path)) == (0.5, 1)
    assert run(FIT, NUMBA_CACHE_DIR=str(tmp_path)) == (0.5, 0)


# Root may write anywhere, so a read-only disk is played by refusing every way of asking for one.
READ_ONLY = """
import os, tempfile
def refuse(*args, **options):
    raise PermissionError
os.access, tempfile.TemporaryFile = lambda path, mode: mode != os.W_OK, refuse
"""


@pytest.mark.slow
def test_a_read_only_install_uses_its_cache_or_says_where_to_put_one(monkeypatch):
    shutil.copytree(Path(pcac.__file__).parent, "pcac", ignore=lambda *_: ["__pycache__"])
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    command = [sys.executable, "-c", READ_ONLY + FIT]
    assert "set NUMBA_CACHE_DIR" in subprocess.run(command, capture_output=True, text=True).stderr
    assert run(FIT) == (0.5, 1)
    assert run(READ_ONLY + FIT) == (0.5, 0)


def test_the_step_is_the_same_with_the_compiler_off():
    assert_allclose(run(LOOP, NUMBA_DISABLE_JIT="1")[0], run(LOOP)[0], atol=1e-9)


@pytest.mark.parametrize("backend", ["matrix", "column", "vec", "sqrt", "select", "auto"])
def test_a_step_is_one_compiled_call(backend):
    if backend == "auto":
        controller = pcac.PCAC.auto(1, -1, 1, y_max=0.3)
    else:
        identifier = pcac.Identifier(1, 1, 2, backend, offset=True)
        controller = pcac.PCAC(identifier, pcac.MPC(9, limits=pcac.Limits(-1, 1, y_max=0.3)))
    plant, files = ARMAPlant(pcac.ARMAModel([-0.8], [0, 0.2])), set()
    close_loop(controller, plant, 5, 0.5)
    for _ in range(100):
        y = plant.step(controller.u)
        sys.setprofile(lambda frame, event, arg: files.add(frame.f_code.co_filename))
        controller.step(y, 0.5)
        sys.setprofile(None)
    assert [file for file in files if "_core" in file or "_jit" in file] == []


def test_other_threads_run_during_a_step():
    mpc = pcac.MPC(1000, limits=pcac.Limits(-1, 1))
    controller = pcac.PCAC(pcac.Identifier.from_model(pcac.ARMAModel([-0.8], [0, 0.1])), mpc)
    order, go = [], threading.Event()
    other = threading.Thread(target=lambda: (go.wait(), order.append("other")))
    other.start()
    interval = sys.getswitchinterval()
    sys.setswitchinterval(100)  # so the other thread runs only if the GIL is given up
    try:
        go.set()
        controller.step(np.zeros(1), 5.0)
        order.append("step")
    finally:
        sys.setswitchinterval(interval)
    other.join()
    assert order == ["other", "step"]
