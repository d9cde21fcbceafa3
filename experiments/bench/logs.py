"""How long `pcac identify` takes on a log of 20 inputs and 20 outputs."""

from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np
from scipy import signal

from ..common.output import markdown_table
from ..logs.fit import identify
from ._report import Report

# The time constant in samples, and the noise over the outputs' spread.
LOGS = {"quiet": (20, 0.01), "noisy, and sampled fast": (80, 0.2)}
_HOLD = 100  # samples, of each input


def score(lag: float, noise: float, size: int, rows: int, seed: int) -> dict[str, float | str]:
    """Read, fit and draw such a log; return the seconds, and the worst gain's error."""
    random, pole = np.random.default_rng(seed), np.exp(-1 / lag)
    gains = np.eye(size) + 0.2 * random.random((size, size))
    u = random.uniform(20, 80, (rows // _HOLD, size)).repeat(_HOLD, axis=0)
    y = signal.lfilter([0, 0, 0, 1 - pole], [1, -pole], (u - 50) @ gains.T, axis=0)
    y += noise * y.std(axis=0) * random.standard_normal(y.shape)
    with TemporaryDirectory() as folder:
        np.savetxt(file := Path(folder, "log.csv"), np.c_[u, y], "%.3f", ",")
        start = perf_counter()
        found = identify(file, range(1, size + 1), range(size + 1, 2 * size + 1))
        found.save(folder)
        seconds = perf_counter() - start
    error = float(np.abs(found.linear_model.dc_gain() - gains).max())
    return {"seconds": seconds, "method": found.report["method"], "error": error}


def measure(quick: bool = False, seed: int = 0) -> Report:
    """Time both logs, of 20,000 rows and about 5 MB each."""
    size = (3, 2000) if quick else (20, 20_000)
    numbers = {name: score(*kind, *size, seed) for name, kind in LOGS.items()}
    rows = [
        [name, f"{one['seconds']:.0f}", one["method"], f"{one['error']:.1%}"]
        for name, one in numbers.items()
    ]
    table = markdown_table(["log", "time (s)", "method", "worst gain's error"], rows)
    return Report(numbers, f"# A wide log\n\n{table}")
