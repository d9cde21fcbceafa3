"""A million steps on the truss: nothing may overflow, drift or grow."""

import sys
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import plants

from ..common.output import markdown_table
from ._report import Report
from ._timing import TimedLoop

_PARTS = 10


def _resident_mib() -> float:
    """Return the process's peak memory; NaN where the system does not tell."""
    if sys.platform == "win32":
        return np.nan
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (
        20 if sys.platform == "darwin" else 10
    )


def measure(quick: bool = False, seed: int = 0) -> Report:
    """Run the truss scenario, and look at each tenth."""
    length, loop = (500 if quick else 100_000), TimedLoop.of("truss", {"seed": seed})
    free, rest, limits = plants.Truss(seed=seed), np.zeros(2), loop.controller.mpc.limits
    parts: list[dict[str, Any]] = []
    with threadpool_limits(1):
        for part in range(1, _PARTS + 1):
            controlled = uncontrolled = 0.0
            bad = failures = 0
            for _ in range(length):
                loop.step()
                y = free.step(rest)
                controlled, uncontrolled = controlled + loop.y @ loop.y, uncontrolled + y @ y
                bad += not ((loop.u >= limits.u_min) & (loop.u <= limits.u_max)).all()
                failures += loop.controller.info.fallback
            estimator = loop.controller.identifier.estimator
            parts.append(
                {
                    "steps": part * length,
                    "attenuation_db": 10 * np.log10(uncontrolled / controlled),
                    "bad_inputs": bad,
                    "solver_failures": failures,
                    "restarts": estimator.restarts,
                    "least_eigenvalue": np.linalg.eigvalsh(estimator.P)[0],
                    "peak_memory_mib": _resident_mib(),
                }
            )
    rows = [[v if isinstance(v, int) else f"{v:.4g}" for v in part.values()] for part in parts]
    note = "A bad input is one that is not finite or is outside its limits.\n"
    return Report({"parts": parts}, f"# Soak\n\n{markdown_table(list(parts[0]), rows)}\n{note}")
