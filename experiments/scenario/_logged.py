"""What ``[auto]`` may learn from before a run: a log, an earlier run, a fit or a model."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

import pcac
from pcac.files import kind_of_archive

from ..common.models import MODEL, REPORT, SAMPLES, Model, load_model
from ..common.types import Array
from ..result import Result
from .schema import Table

_MOVES, _SHARE, _NOISE = 60, 0.25, 0.003  # of a rehearsal; of an input's range; of an output's
_LONGEST_HOLD = 3000
_SAME_PACE = 0.05  # the share by which two sample times may differ


class Logged(NamedTuple):
    """Inputs and outputs, with a row of NaN at each gap."""

    u: Array
    y: Array

    @property
    def last_input(self) -> Array:
        """The last whole row of `u`."""
        whole = self.u[np.isfinite(self.u).all(axis=1)]
        if not len(whole):
            raise ValueError("no row has all its inputs; give a log in which some do")
        return whole[-1]


def rehearsal(model: Model, controller: pcac.PCAC) -> tuple[Array, Array]:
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


def _check_pace(its: float | None, dt: float | None, fix: str, unit: str = " s") -> None:
    """Refuse what was recorded at another sample time: its lags would mean other times."""
    if its and dt and abs(its / dt - 1) > _SAME_PACE:
        raise ValueError(f"its sample time is {its:g}{unit}, and the plant's {dt:g} s; {fix}")


def _check_fit(folder: Path, dt: float | None) -> None:
    """Do the same for a fit's report, if there is one."""
    report = json.loads((folder / REPORT).read_bytes()) if (folder / REPORT).is_file() else {}
    seconds, refit = report.get("seconds"), f"fit the log again with --dt {dt or 1:g}"
    refit += "" if seconds else ', or name the unit of its times, as in "time (min)"'
    _check_pace(seconds or report.get("dt"), dt, refit, " s" * bool(seconds))


def read_auto_log(given: str | Table, sizes: tuple[int, int], dt: float | None) -> Logged | Model:
    """Return a log or a model, for a plant of those inputs and outputs and that sample time.

    `given` is a path, or a table of the `file` and what ``pcac identify`` takes with it. By default
    a log has the inputs and then the outputs as its last columns.
    """
    from ..logs.reading import read_log

    options = dict(given) if isinstance(given, dict) else {"file": given}
    if (file := options.pop("file", None)) is None:
        raise ValueError("file is missing; add it")
    if not isinstance(file, list):
        path = Path(file)
        fit = path.parent if path.name == MODEL else path
        if (fit / REPORT).is_file() and not (fit / MODEL).is_file():
            raise ValueError("that fit has left no model; see to its warnings, and fit again")
        if (path / SAMPLES).is_file():  # the folder of a fit
            _check_fit(path, dt)
            file, options = path / SAMPLES, {"inputs": "u", "outputs": "y"} | options
        elif kind_of_archive(file) in ("model", "scheduled model"):
            if path.name == MODEL:
                _check_fit(path.parent, dt)
            return load_model(file)
        elif path.is_dir() or path.suffix == ".pcac":
            result = Result.load(file)
            _check_pace(result.description["dt"], dt, "give its timeseries.csv, with auto.log.dt")
            return Logged(result.u, result.y)
    m, p = sizes
    log = read_log(file, **{"inputs": range(-m - p, -p), "outputs": range(-p, 0)} | options)
    fix = (
        f"resample it with auto.log.dt = {(dt or 1) / (log.unit or 1):g} or, if its times are in "
        'another unit, name that in their heading, as in "time (min)"'
    )
    _check_pace(log.dt and log.dt * (log.unit or 1), dt, fix, " s" * bool(log.unit))
    return Logged(*log.parted())
