"""What a plant must offer, and how to get one from a user's Python file."""

import importlib.util
import inspect
import os
import sys
import zlib
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

from numpy.typing import ArrayLike

from ._base import Array

__all__ = ["Plant", "load_plant"]


@runtime_checkable
class Plant(Protocol):
    """Something to control.

    It may also have `input_labels` and `output_labels` (a string per channel, such as
    ``"level (cm)"``), a ``close()`` that is called when a run ends, and an `episode_ended` that
    is true after a step from which it starts afresh. If its `simulated` is true, each step takes
    exactly `dt` of its time, however late it comes.

    Attributes
    ----------
    n_inputs, n_outputs : int
    dt : float
        The sample time in seconds.
    """

    n_inputs: int
    n_outputs: int
    dt: float

    def step(self, u: ArrayLike) -> Array:
        """Apply u_k, shape (n_inputs,), for one sample and return y_k, shape (n_outputs,)."""


def load_plant(
    file: str | os.PathLike[str], name: str, /, seed: int = 0, **arguments: Any
) -> Plant:
    """Run a Python file and build the plant that it defines.

    Parameters
    ----------
    file : path
        It is executed, so it must be trusted. It can import modules beside it.
    name : str
        A class, or a function that returns a `Plant`.
    seed : int
        Passed to it if it has an argument of that name.
    **arguments
        Passed to it.
    """
    path = Path(file).resolve()
    # A name of its own, so that a file called plants.py does not displace this package.
    module_name = f"_pcac_plant_{zlib.crc32(os.fsencode(path)):08x}"
    spec = importlib.util.spec_from_file_location(module_name, path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise ValueError(f"file is {str(file)!r}; give the path of an existing .py file")
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    module = sys.modules[module_name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    if not callable(getattr(module, name, None)):
        defined = [
            k for k, v in vars(module).items() if getattr(v, "__module__", "") == module_name
        ]
        raise ValueError(f"{path.name} has no {name!r}; choose one of {', '.join(defined)}")
    build = getattr(module, name)
    if "seed" in inspect.signature(build).parameters:
        arguments["seed"] = seed
    plant = build(**arguments)
    missing = [part for part in ("n_inputs", "n_outputs", "dt", "step") if not hasattr(plant, part)]
    if missing:
        raise ValueError(f"{name} in {path.name} is not a plant; give it {', '.join(missing)}")
    return plant
