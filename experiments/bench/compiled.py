"""Generated C, compiled and loaded, so that it can stand in for a controller."""

import ctypes
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import pcac

from .._types import Array
from ..loop import tracked


class CompiledController:
    """It has `u` and `step`, as `pcac.PCAC` has; `call` reaches the other functions."""

    def __init__(
        self, controller: pcac.PCAC, folder: Path, flags: Sequence[str] = ("-O1",)
    ) -> None:
        source, library = pcac.generate_c(controller, folder)[1], folder.resolve() / "ctl.so"
        subprocess.run(["cc", *flags, "-shared", "-fPIC", source, "-o", library, "-lm"], check=True)
        self.library, self.u = ctypes.CDLL(str(library)), controller.u
        self.state = np.zeros(controller.state_bytes // 8 + 1000)
        self._tracked = len(tracked(controller, controller.model.n_outputs))
        self.call("init", self.u)

    def call(self, name: str, *arrays: Any) -> int:
        """Call a function on the state and some arrays, or None."""
        given = [None if a is None else np.ascontiguousarray(a, float) for a in arrays]
        pointers = [None if a is None else a.ctypes for a in given]
        return self.library[f"ctl_{name}"](self.state.ctypes, *pointers)

    def step(self, y: Any, r: Any = 0.0, applied: Any = None, *, d: Any = None) -> Array:
        """Return the next input."""
        self.u = np.empty_like(self.u)
        self.call("step", y, np.broadcast_to(r, self._tracked), applied, d, self.u)
        return self.u
