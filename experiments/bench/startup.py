"""The time from a new process to the first control step."""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

_PCAC = """
import pcac
controller = pcac.PCAC(pcac.Identifier(2, 4, 20), pcac.MPC(50, limits=pcac.Limits(-40, 40)))
controller.step([0.0] * 4)
"""
_FLOOR = """
import numba, numpy, scipy.linalg
@numba.njit(cache=True)
def total(x):
    return x.sum()
total(numpy.ones(3))
"""
_TIMED = "import time\nstart = time.perf_counter()\n{}\nprint(time.perf_counter() - start)\n"


def startup_times(repeats: int, cold: bool) -> dict[str, float]:
    """Return median seconds for pcac and for the floor and, if asked, for pcac with no cache."""

    def seconds(script: Path, **environment: str) -> float:
        command, settings = [sys.executable, str(script)], os.environ | environment
        return float(subprocess.run(command, env=settings, check=True, capture_output=True).stdout)

    with tempfile.TemporaryDirectory() as folder:
        scripts = {"warm": Path(folder, "first_step.py"), "floor": Path(folder, "floor.py")}
        for script, body in zip(scripts.values(), (_PCAC, _FLOOR), strict=True):
            script.write_text(_TIMED.format(body))
        runs = [[seconds(script) for script in scripts.values()] for _ in range(repeats + 1)]
        times = dict(zip(scripts, map(statistics.median, zip(*runs[1:], strict=True)), strict=True))
        if cold:
            times["cold"] = seconds(scripts["warm"], NUMBA_CACHE_DIR=f"{folder}/by-hand")
            scripts["warm"].write_text(_TIMED.format("import pcac\npcac.PCAC.auto(1, -1, 1)"))
            times["cold auto"] = seconds(scripts["warm"], NUMBA_CACHE_DIR=f"{folder}/auto")
    return times
