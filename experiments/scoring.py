"""What a comparison keeps of each run. This is worked out where the run takes place."""

import hashlib
import inspect
import pickle
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

import pcac
from pcac import checks

from .common.output import plain
from .common.types import Array
from .reporting.summary import tracking_errors
from .result import Result

Metrics = Mapping[str, Callable[[Result], float]]
_POINTS = 200  # of a curve


def _curves(result: Result, errors: Array, steps: int) -> dict[str, Any]:
    width, series = -(-steps // _POINTS), result.series
    blocks = len(errors) // width
    squares = np.ma.masked_invalid(errors[: blocks * width] ** 2)
    sizes = np.sqrt(squares.reshape(blocks, width * errors.shape[1]).mean(axis=1).filled(np.nan))
    curves = {"error": {"t": result.t[::width][:blocks], "value": sizes}}
    if "parameter_error" in series:
        every = result.description["trace"]["every"]
        skip = -(-width // every)
        values = series["parameter_error"][::skip]
        curves["parameter_error"] = {"t": result.t[:: every * skip], "value": values}
    return curves


class Scorer:
    """Gives a run's further figures. One `cost` prices all runs, whatever they planned by."""

    def __init__(self, cost: pcac.Cost, metrics: Metrics, steps: int) -> None:
        from joblib.externals.loky import wrap_non_picklable_objects

        self._cost, self._steps = cost, steps
        self._metrics = {name: wrap_non_picklable_objects(f) for name, f in metrics.items()}
        digest = hashlib.sha256(pickle.dumps(vars(self)))
        for function in metrics.values():  # one from a module is pickled by its name alone
            with suppress(OSError, TypeError):
                digest.update(inspect.getsource(function).encode())
        self.version = digest.hexdigest()[:8]

    def _price(self, errors: Array, u: Array) -> float:
        cost, total = self._cost, 0.0
        rest = u - (0 if cost.u_target is None else np.asarray(cost.u_target))
        for name, x in (("Q", errors), ("R", np.diff(u, axis=0)), ("R_u", rest)):
            try:
                weight = checks.square(name, np.asarray(getattr(cost, name)), x.shape[1])
            except ValueError:  # this variant has other signals
                return np.nan
            total += np.nansum(x @ weight * x)
        return total

    def __call__(self, result: Result) -> dict[str, Any]:
        """Return them, with the curves over time and the safeguards that applied."""
        about, times = result.description, result.series.get("identify_time", ())
        with np.errstate(all="ignore"):
            errors = tracking_errors(result.y, result.r, about)
            found = {
                "curves": _curves(result, errors, max(self._steps, len(errors))),
                "parameter_error": result.summary.get("parameter_error"),
                "cost": self._price(errors, result.u),
                "peak_error": np.nanmax(np.abs(errors), initial=0),
                "travel": np.abs(np.diff(result.u, axis=0)).sum(),
                "identify_time_us": 1e6 * np.median(times) if len(times) else None,
            }
        if result.outcome == "completed":
            found |= {name: float(f(result)) for name, f in self._metrics.items()}
        return plain(
            found | ({"guards": list(about["safeguards"])} if "safeguards" in about else {})
        )
