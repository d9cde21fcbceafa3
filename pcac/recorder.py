"""The reports on many steps as arrays, and a closed loop that never leaves compiled code."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _recording as kernels
from . import checks
from ._jit import Array, bind, buffer
from ._tracing import Trace
from .auto._reports import PHASES
from .controller import PCAC
from .identification.identifier import SAMPLE_NAMES
from .info import warning_names
from .mpc._workspace import STATUS_NAMES
from .supervision._engine import REASONS
from .supervision._standby import is_own
from .supervision.authority import TRIMMING, UNREADY

__all__ = ["Recorder"]

_STEP = PCAC.step
_WORDS = {
    "status": (kernels.STATUS, STATUS_NAMES),
    "sample": (kernels.SAMPLE, SAMPLE_NAMES),
    "phase": (kernels.PHASE, ["", *PHASES]),
}


def _words(codes: Array, names: Any) -> Array:
    """Return the codes' names, in a type that is no wider than they need."""
    codes = codes.astype(np.intp)
    used = np.bincount(codes, minlength=len(names))
    return np.array([name * bool(count) for name, count in zip(names, used, strict=True)]).take(
        codes, axis=0
    )


def _warnings(flags: Array) -> Array:
    used = np.flatnonzero(np.bincount(flags.astype(np.intp), minlength=1))
    texts = [" ".join(warning_names(int(bits))) for bits in used]
    return np.array(texts or [""]).take(np.searchsorted(used, flags))


def _rows(name: str, value: ArrayLike | None, *shape: int) -> Array:
    values = np.zeros(shape) if value is None else np.ascontiguousarray(value, float)
    if values.shape != shape:
        raise ValueError(f"{name} has shape {values.shape}; give {shape}")
    return values


class Recorder:
    """Keeps what `PCAC.info` tells of each step, at a small part of its cost.

    Parameters
    ----------
    controller : PCAC
    steps : int
        The number of rows.
    trace : bool or int
        Whether to keep a `trace` too; or of every so many steps. Rows must then come in order.
    """

    def __init__(self, controller: PCAC, steps: int, trace: bool | int = False) -> None:
        self._controller: PCAC = checks.instance("controller", controller, PCAC)
        width = kernels.ERRORS + controller.identifier.regressor.n_outputs
        self._table = buffer(checks.integer("steps", steps), width)
        every = checks.integer("trace", int(trace) if isinstance(trace, bool) else trace, 0)
        every = min(every, steps)  # any longer gap keeps only the first step too
        if every and controller.layers.auto is not None:
            raise ValueError("trace is set, but auto has no one estimate; see its tuning instead")
        self._trace = Trace(controller.identifier, steps, every) if every else None
        self._snapshots = kernels.Snapshots(every=0, rows=buffer(0, 0))
        if self._trace is not None:
            self._snapshots = self._trace.pending
        self._note: Any = bind(kernels.note_step, controller.layers, self._table, self._snapshots)
        self._own_estimator = bool(controller.identifier.core.backend.stand_ins)

    def note(self, k: int) -> None:
        """Write the controller's last step into row k."""
        if not 0 <= k < len(self._table):
            raise ValueError(f"k is {k}; give a row from 0 to {len(self._table) - 1}")
        if self._note.args[0] is not self._controller.layers:  # it has been reset
            self._note = bind(kernels.note_step, self._controller.layers, *self._note.args[1:])
        self._note(k)
        if self._trace is not None:
            self._trace.after_step(k)
        if self._own_estimator:
            info = self._controller.info
            self._table[k, [kernels.FACTOR, kernels.RESTARTS]] = (
                info.forgetting_factor,
                info.restarts,
            )

    def series(self, first: int, end: int) -> dict[str, Array]:
        """Return those rows, by the names of `StepInfo`.

        Its `total_time` is "step_time", and its `warnings` are joined by spaces as "warning".
        "in_charge" and "reason" are there only with a fallback.
        """
        rows = self._table[first:end]
        found = {
            "prediction_error": rows[:, kernels.ERRORS :].copy(),
            "step_time": rows[:, kernels.TIME].copy(),
            "identify_time": rows[:, kernels.IDENTIFY_TIME].copy(),
            "forgetting_factor": rows[:, kernels.FACTOR].copy(),
            "iterations": rows[:, kernels.ITERATIONS].astype(np.int64),
            "restarts": rows[:, kernels.RESTARTS].astype(np.int64),
            **{name: _words(rows[:, column], names) for name, (column, names) in _WORDS.items()},
            "warning": _warnings(rows[:, kernels.WARNINGS]),
            "probing": rows[:, kernels.PROBING] > 0,
            "rate_conflict": rows[:, kernels.CONFLICT] > 0,
        }
        if self._controller.fallback is not None:
            reasons = rows[:, kernels.REASON]
            found |= {
                "in_charge": (reasons < UNREADY) | (reasons == TRIMMING),
                "reason": _words(reasons, REASONS),
            }
        return found

    def trace(self) -> dict[str, Array]:
        """Return a row for each traced step; nothing if there is no trace.

        Returns
        -------
        dict of str to ndarray
            "theta" (rows, regressors, p) is on the scaled signals, and "coefficients" is the same
            in your units. "covariance_eigenvalues" ascend, and need an estimator that has a `P`.
        """
        return {} if self._trace is None else self._trace.series()

    @property
    def longest_run(self) -> int:
        """The most steps that one call of `run` may take, which a trace limits."""
        return len(self._table) if self._trace is None else self._trace.longest

    @property
    def can_run(self) -> bool:
        """Whether `run` may be used: no part of the controller, nor its step, is in Python."""
        controller = self._controller
        unchanged = getattr(controller.step, "__func__", None) is _STEP
        own = self._own_estimator or is_own(controller.fallback)
        return unchanged and not own and controller.mpc.solver == "auto"

    def run(
        self,
        stretch: Any,
        first: int,
        r: ArrayLike,
        *,
        preview: int = 0,
        load: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        lost: ArrayLike | None = None,
        d: ArrayLike | None = None,
        bound: float = 1e300,
    ) -> tuple[Array, Array, int]:
        """Close the loop on a stretch of a built-in plant, and write the rows from `first` on.

        Parameters
        ----------
        stretch : object
            What that plant's ``stretch(steps)`` returns, for a plant of the controller's sizes.
        first : int
        r : array_like, shape (at least steps, tracked outputs)
        preview : int
            How many of the coming references the controller sees.
        load, offset : array_like, shapes (steps, m) and (steps, p), optional
            Added to the inputs and to the outputs.
        lost : array_like of bool, shape (steps,), optional
            Where the controller gets no reading.
        d : array_like, shape (steps, n_disturbances)
            Measured disturbances.
        bound : float
            It stops at an output that is larger, or is not finite.

        Returns
        -------
        u, y : ndarray, shapes (samples, m) and (samples, p)
            Of the samples that the plant has taken.
        done : int
            Those that the controller has: the same, or one fewer if it has stopped.
        """
        controller, steps = self._controller, stretch.steps
        layout, q = controller.identifier.regressor, len(controller.core.set_point)
        m, p = len(controller.u), layout.n_outputs
        if (
            not self.can_run
            or stretch.sizes != (m, p)
            or steps > self.longest_run
            or not 0 <= first <= len(self._table) - steps
        ):
            raise ValueError("stretch does not fit the controller or the rows; see can_run")
        course = kernels.Course(
            function=stretch.function,
            data=stretch.data,
            u=np.empty((steps, m)),
            y=np.empty((steps, p)),
            r=_rows("r", r, max(np.shape(r)[0], steps), q),
            load=_rows("load", load, steps, m),
            offset=_rows("offset", offset, steps, p),
            lost=_rows("lost", lost, steps),
            d=_rows("d", np.zeros((steps, 0)) if d is None else d, steps, layout.n_disturbances),
            acting=buffer(m),
            reading=buffer(p),
            first=first,
            preview=checks.integer("preview", preview, 0),
            bound=min(bound, 1e300),
        )
        flush = self._trace.flush if self._trace else lambda: None
        flush()
        done = bind(kernels.run_course, controller.layers, self._table, self._snapshots, course)()
        flush()
        taken = done + course.measured
        stretch.finish(taken)
        return course.u[:taken], course.y[:taken], done
