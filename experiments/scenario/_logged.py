"""What ``[auto]`` may learn from before a run: a log, an earlier run, a fit or a model."""

import warnings
from pathlib import Path

import numpy as np

import pcac
import plants
from pcac.files import kind_of_archive

from ..common.models import SAMPLES, Model, load_model
from ..common.types import Array
from ..result import Result
from .schema import Table

_MOVES, _SHARE, _NOISE = 60, 0.25, 0.003  # of a rehearsal; of an input's range; of an output's
_LONGEST_HOLD = 3000


def _rehearsal(model: Model, controller: pcac.PCAC) -> tuple[Array, Array]:
    """Return what a model does in a test about the controller's first input."""
    from ..logs.dynamics import poles

    if (
        not isinstance(model, pcac.ARMAModel)
        or (radius := np.abs(poles(model)).max(initial=0)) > 1.0001
    ):
        raise ValueError("the model is scheduled or unstable; give the log that it was fitted to")
    random, first = np.random.default_rng(0), controller.u
    low, high = controller.mpc.limits.interval("u", len(first))
    slowest = 1 / (1 - radius) if radius < 0.9999 else 20
    holds = random.integers(1, min(2 * slowest + model.order + 2, _LONGEST_HOLD), _MOVES)
    levels = first + _SHARE * (high - low) * random.uniform(-1, 1, (_MOVES, len(first)))
    u, n = np.clip(levels, low, high).repeat(holds, axis=0), model.order
    rest = np.linalg.lstsq(
        np.eye(model.n_outputs) + model.F.sum(0), model.G.sum(0) @ first + model.offset, 1e-9
    )[0]
    y = model.simulate(u, np.tile(rest, (n, 1)), np.tile(first, (n, 1)))
    return u, y + _NOISE * y.std(axis=0) * random.standard_normal(y.shape)


def read_auto_log(
    given: str | Table, plant: plants.Plant, controller: pcac.PCAC
) -> tuple[Array, Array]:
    """Return inputs and outputs, with a row of NaN at each gap.

    `given` is a path, or a table of the `file` and what ``pcac identify`` takes with it. By default
    a log has the inputs and then the outputs as its last columns.
    """
    from ..logs.reading import read_log

    options = dict(given) if isinstance(given, dict) else {"file": given}
    if (file := options.pop("file", None)) is None:
        raise ValueError("file is missing; add it")
    if not isinstance(file, list):
        if Path(file, SAMPLES).is_file():  # the folder of a fit
            file, options = Path(file, SAMPLES), {"inputs": "u", "outputs": "y"} | options
        elif kind_of_archive(file) in ("model", "scheduled model"):
            return _rehearsal(load_model(file), controller)
        elif Path(file).is_dir() or Path(file).suffix == ".pcac":
            result = Result.load(file)
            return result.u, result.y
    m, p = plant.n_inputs, plant.n_outputs
    log = read_log(file, **{"inputs": range(-m - p, -p), "outputs": range(-p, 0)} | options)
    if log.dt is not None and abs(log.dt * log.unit / plant.dt - 1) > 0.05:
        warnings.warn(
            f"auto.log has a sample time of {log.dt * log.unit:g} s, and the plant of {plant.dt:g} "
            "s; unless that is only another unit, resample it with auto.log.dt",
            stacklevel=2,
        )
    return log.parted()
