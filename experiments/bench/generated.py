"""The generated C step beside the Python one, and beside TinyMPC on a fixed model."""

import ctypes
import os
import shutil
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import pcac
import plants

from ..common.output import markdown_table
from ._report import Report
from ._timing import TimedLoop, timed
from .compiled import CompiledController

_FLAGS = ("-O3", "-march=native")
_MODEL, _HORIZON = pcac.ARMAModel([-1.5, 0.7], [0, 0.1, 0.08]), 10


def _fixed_model() -> TimedLoop:
    mpc = pcac.MPC(_HORIZON, pcac.Cost(R=1e-6, R_u=0.1), pcac.Limits(-1, 1))
    controller = pcac.PCAC(pcac.Identifier.from_model(_MODEL), mpc)
    controller.freeze()
    return TimedLoop(plants.LinearPlant(*_MODEL.state_space(), disturbance=1.0), controller)


def _tinympc(loop: TimedLoop) -> Callable[[], float]:
    """Return what times its solve from the plant's true state."""
    import tinympc

    (A, B, C, _), solver = _MODEL.state_space(), tinympc.TinyMPC()
    limits = {"u_min": -np.ones(1), "u_max": np.ones(1)}
    solver.setup(A, B, C.T @ C + 1e-9 * np.eye(2), 0.1 * np.eye(1), _HORIZON + 1, rho=0.1, **limits)

    def solve() -> float:
        solver.set_x0(loop.plant.state)
        terminal = os.dup(1)
        with open(os.devnull, "w") as nowhere:  # it prints a line at every solve
            os.dup2(nowhere.fileno(), 1)
            try:
                return timed(solver.solve)
            finally:
                os.dup2(terminal, 1)
                os.close(terminal)

    return solve


def _compare(loop: TimedLoop, folder: Path, blocks: int, peer: bool) -> dict[str, float]:
    """Return median microseconds. The two take turns, on the same measurements."""
    c, times = CompiledController(loop.controller, folder, _FLAGS), dict[str, list[float]]()
    y, applied, u, r = (np.zeros(n) for n in (loop.plant.n_outputs, len(c.u), len(c.u), 4))
    pointers = [a.ctypes.data_as(ctypes.c_void_p) for a in (c.state, y, r, applied, u)]
    step, worst = partial(c.library.ctl_step, *pointers[:4], None, pointers[4]), 0.0
    try:
        other = _tinympc(loop) if peer else None
    except ImportError:
        other = None
    for _ in range(blocks):
        rows = []
        for _ in range(100):
            before = loop.u
            times.setdefault("Python", []).append(loop.step())
            rows.append((loop.y, before, loop.u))
            if other is not None:
                times.setdefault("TinyMPC", []).append(other())
        for y[:], applied[:], expected in rows:
            times.setdefault("C", []).append(timed(step))
            worst = max(worst, np.abs(u - expected).max())
    return {name: 1e6 * np.median(seconds) for name, seconds in times.items()} | {
        "difference": worst
    }


def measure(quick: bool = False, seed: int = 0) -> Report:
    """Time both from Python, so each includes a call's overhead."""
    if not shutil.which("cc"):
        return Report({}, "# Generated C\n\nSkipped: there is no C compiler.\n")
    loops = {"truss": TimedLoop.of("truss", {"seed": seed}), "small, fixed model": _fixed_model()}
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        numbers = {
            name: _compare(loops[name], Path(folder, str(k)), 1 if quick else 40, peer=k == 1)
            for k, name in enumerate(list(loops)[quick:], quick)
        }
    columns = ("Python", "C", "TinyMPC")
    rows = [
        [
            name,
            *(f"{n[k]:.1f}" if k in n else "" for k in columns),
            f"{n['C'] / n['Python']:.2f}",
            f"{n['difference']:.0e}",
        ]
        for name, n in numbers.items()
    ]
    header = ["loop", *(f"{name} (µs)" for name in columns), "C / Python", "inputs differ by"]
    return Report(numbers, f"# Generated C\n\n{markdown_table(header, rows)}")
