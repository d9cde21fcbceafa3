"""Generated C, compiled and loaded, so that it can stand in for a controller."""

import ctypes
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import pcac

from ..common.types import Array
from ..looping.schedule import tracked


def load(source: Path, flags: Sequence[str] = ("-O1",)) -> ctypes.CDLL:
    """Compile a controller's C, and load it."""
    library = source.resolve().with_suffix(".so")
    subprocess.run(["cc", *flags, "-shared", "-fPIC", source, "-o", library, "-lm"], check=True)
    return ctypes.CDLL(str(library))


class CompiledController:
    """It has `u` and `step`, as `pcac.PCAC` has; `call` reaches the other functions."""

    def __init__(
        self, controller: pcac.PCAC, folder: Path, flags: Sequence[str] = ("-O1",)
    ) -> None:
        self.library, self.u = load(pcac.generate_c(controller, folder)[1], flags), controller.u
        self.state = np.zeros(controller.state_bytes // 8 + 1000)
        self._tracked = len(tracked(controller, controller.model.n_outputs))
        self.call("init", self.u)

    def call(self, name: str, *arrays: Any) -> int:
        """Call a function on the state and some arrays, C numbers or None."""
        plain = type(None), ctypes.c_int, ctypes.c_double
        given = [a if isinstance(a, plain) else np.ascontiguousarray(a, float) for a in arrays]
        pointers = [a.ctypes if isinstance(a, np.ndarray) else a for a in given]
        return self.library[f"ctl_{name}"](self.state.ctypes, *pointers)

    def step(
        self, y: Any, r: Any = 0.0, applied: Any = None, *, d: Any = None, elapsed: float = 1.0
    ) -> Array:
        """Return the next input. `r` and `d` may be previews, with a row for each sample."""
        self.u = np.empty_like(self.u)
        r = r if np.ndim(r) == 2 else np.broadcast_to(r, (1, self._tracked))
        rows = ctypes.c_int(len(r)), ctypes.c_int(len(d) if np.ndim(d) == 2 else 1)
        self.call("step_with", y, r, rows[0], applied, d, rows[1], ctypes.c_double(elapsed), self.u)
        return self.u
