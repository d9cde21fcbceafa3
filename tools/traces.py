"""Tell whether a change keeps every input the same, bit for bit.

    python tools/traces.py build/traces.json

The first call records a checksum of the inputs of each run, and later ones compare with that. The
runs are a sample of `situations.py`, and the tests' random mixes of features and faults.
"""

import argparse
import hashlib
import json
import os
import re
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

os.environ["OPENBLAS_NUM_THREADS"] = "1"
sys.path.append(str(Path(__file__).parents[1]))

import numpy as np
from situations import SITUATIONS

import pcac
from tests.test_pcac.test_saving_anywhere import World


def _mixture(seed: int, _: int) -> None:
    world = World(seed)
    x = np.zeros(world.p)
    for k in range(800):
        x, _u = world.step(world.controller, x, k)


_RUNS = SITUATIONS | {"mixtures": (_mixture, range(150))}


def _trace(name: str, index: int) -> str:
    """Return the checksum of one run's inputs, and of what its controllers reported."""
    total, step = hashlib.sha256(), pcac.PCAC.step

    def traced(controller: pcac.PCAC, *args: Any, **options: Any) -> Any:
        total.update((u := step(controller, *args, **options)).tobytes())
        if controller.core.steps % 50 == 0:
            info = controller.info
            said = info.phase, info.warnings, info.reason, controller.readiness
            total.update(repr(said).encode() + controller.test_signal.tobytes())
        return u

    warnings.simplefilter("ignore")
    pcac.PCAC.step, (function, cases) = traced, _RUNS[name]
    try:
        function(cases[index], index)
    finally:
        pcac.PCAC.step = step
    return total.hexdigest()[:16]


def main() -> None:
    """Record or compare."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("file", type=Path)
    parser.add_argument("--every", type=int, default=12, help="take every so many-th case")
    parser.add_argument("--only", default="", help="a pattern that the situations must match")
    given = parser.parse_args()
    runs = [
        (name, index)
        for name, (_, cases) in _RUNS.items()
        for index in range(0, len(cases), 1 if name == "mixtures" else given.every)
        if re.search(given.only, name)
    ]
    pcac.PCAC.auto(1, -1, 1, fallback=pcac.PID(1))  # compile once, before the workers start
    with ProcessPoolExecutor() as pool:
        found = dict(zip(map(str, runs), pool.map(_trace, *zip(*runs, strict=True)), strict=True))
    if not given.file.exists():
        given.file.write_text(json.dumps(found))
        print(f"recorded {len(found)} runs")
        return
    before = json.loads(given.file.read_text())
    changed = [run for run in found if found[run] != before.get(run)]
    print(*changed, f"{len(changed)} of {len(found)} runs differ", sep="\n")
    sys.exit(bool(changed))


if __name__ == "__main__":
    main()
