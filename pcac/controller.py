"""PCAC: identify, then plan."""

from dataclasses import dataclass
from time import perf_counter
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from . import _checks
from ._files import PathLike, State, read_archive, write_archive
from ._jit import Array, bind, buffer
from .excitation import Probe, Prober
from .identification._predictor import export
from .identification.identifier import Identifier
from .identification.model import ARMAModel
from .mpc._planner import Blueprint, Planner, Sizes
from .mpc._qp import STATUS_NAMES
from .mpc.limits import Limits
from .mpc.mpc import MPC
from .tuning.tuner import Tuner, Tuning, design

__all__ = ["PCAC", "StepInfo"]

_FORMAT_VERSION = 1
_INTEGRAL_GAIN = 0.1


@dataclass(frozen=True, eq=False)
class StepInfo:
    """What happened in the last step.

    Attributes
    ----------
    step : int
        The number of steps taken.
    status : str
        The QP's: "optimal", "approximate", "iteration_limit", "time_limit" or "failed".
    fallback : bool
        Whether the input is a fallback, because the solver stopped early or failed.
    iterations : int
        The solver's iterations; 0 if no limit was in the way.
    sample : str
        The measurement was "learned", "held" (used, but not learnt from), "dropped" or an
        "outlier".
    prediction_error : ndarray, shape (p,)
        Measured minus predicted output, before the update; NaN where dropped.
    forgetting_factor : float
        1 if nothing was forgotten.
    restarts : int
        How often so far rounding broke the covariance and it was restarted.
    rate_conflict : bool
        Whether a rate limit gave way to a magnitude limit.
    probing : bool
        Whether the input includes a probe.
    identify_time, plan_time, total_time : float
        Seconds spent on identification, on the QP, and on the whole step.
    warnings : tuple of str
        What `PCAC.auto` finds wrong: "unreachable", "poor_model".
    """

    step: int
    status: str
    fallback: bool
    iterations: int
    sample: str
    prediction_error: Array
    forgetting_factor: float
    restarts: int
    rate_conflict: bool
    probing: bool
    identify_time: float
    plan_time: float
    total_time: float
    warnings: tuple[str, ...] = ()


class PCAC:
    """Predictive cost adaptive control: refit the model, then solve the QP, at every sample.

    Construction compiles the kernels, or loads them from the disk cache; a step never does.

    Parameters
    ----------
    identifier : Identifier
    mpc : MPC
    excitation : Probe, None or "default"
        By default ``Probe()`` if the initial model is zero, which would never move the input,
        and otherwise none.
    u0 : array_like, shape (m,), optional
        The first input; by default the identifier's `u_center`, or zero, clipped to the limits.
    integral_gain : float, optional
        The rate, per sample, of a running mean of the one-step error that is added to the
        model's offset for planning. It removes the steady-state error under constant loads, if
        ``R_u = 0``. By default 0.1 if the identifier fits an offset, and otherwise 0.
    """

    def __init__(
        self,
        identifier: Identifier,
        mpc: MPC,
        excitation: Probe | Literal["default"] | None = "default",
        *,
        u0: ArrayLike | None = None,
        integral_gain: float | None = None,
    ) -> None:
        self._identifier: Identifier = _checks.instance("identifier", identifier, Identifier)
        self._mpc: MPC = _checks.instance("mpc", mpc, MPC)
        layout = identifier.regressor
        m, p = layout.n_inputs, layout.n_outputs
        if isinstance(excitation, str) and excitation == "default":
            excitation = None if identifier.model.G.any() else Probe()
        probe = Probe(steps=0) if excitation is None else excitation
        self._probe: Probe = _checks.instance("excitation", probe, Probe)
        gain = _INTEGRAL_GAIN * layout.offset if integral_gain is None else integral_gain
        self._integral_gain = _checks.real("integral_gain", gain, 0, 1, closed=True)
        self._sizes = Sizes(layout.order, m, p, layout.n_disturbances)
        self._planner = Planner(Blueprint(mpc._settings, self._sizes))
        low, high = self._planner.qp.bounds.hard[:2]
        if u0 is None:
            u0 = np.clip(np.nan_to_num(identifier._settings["center"][p : p + m]), low, high)
        self._u0 = _checks.per_channel("u0", _checks.finite("u0", u0), m)
        if ((self._u0 < low) | (self._u0 > high)).any():
            raise ValueError(f"u0 is {_checks.show(self._u0)}; give an input within the limits")
        self._u, self._means = buffer(m), buffer(layout.size + p + 1)
        stream, model = identifier._stream, self._planner.model
        self._export = bind(export, stream, model, self._integral_gain, self._means)
        self._tuner: Tuner | None = None
        self._begin()
        mpc._blueprints[self._sizes] = self._planner.blueprint  # last, so a refusal leaves no trace

    @classmethod
    def auto(
        cls,
        n_outputs: int,
        u_min: ArrayLike,
        u_max: ArrayLike,
        *,
        du_min: ArrayLike | None = None,
        du_max: ArrayLike | None = None,
        y_min: ArrayLike | None = None,
        y_max: ArrayLike | None = None,
        u0: ArrayLike | None = None,
        seed: int = 0,
        settling_time: float | None = None,
        aggressiveness: float = 0.5,
    ) -> "PCAC":
        """Build a controller that finds its own scales, order, weights and probing.

        It moves the plant in order to learn, and carries no guarantee of stability.

        Parameters
        ----------
        n_outputs : int
        u_min, u_max : array_like, shape (m,)
            Finite limits, which also give the number of inputs and their scale.
        du_min, du_max, y_min, y_max : array_like, optional
            As in `Limits`.
        u0 : array_like, shape (m,), optional
            The first input, best the one that holds the plant where it is. By default zero if
            that is strictly inside the limits, and otherwise mid-range.
        seed : int
            For the probe.
        settling_time : float, optional
            Roughly how many samples the plant takes to settle, dead time included. It matters
            only above 150, where it lengthens the model, the horizon and the probing.
        aggressiveness : float
            From 0 (gentle) to 1: it spans a factor of 100 in input moves and of 4 in probing.

        Returns
        -------
        PCAC
            Its `tuning` tells what it has chosen.
        """
        limits = Limits(u_min, u_max, du_min, du_max, y_min, y_max)
        identifier, mpc, u0, settings = design(
            n_outputs, limits, u0, seed, settling_time, aggressiveness
        )
        controller = cls(identifier, mpc, None, u0=u0, integral_gain=0.0)
        controller._start_tuner(settings)
        return controller

    def _start_tuner(self, settings: State) -> Tuner:
        parts = self._identifier, self._mpc, self._planner, self._u0, self._u
        self._tuner = Tuner(settings, *parts)
        return self._tuner

    def _begin(self) -> None:
        hard, layout = self._planner.qp.bounds.hard, self._identifier.regressor
        self._u[:], self._means[:] = np.clip(self._u0, hard[0], hard[1]), 0.0
        u_scale = self._identifier._settings["scale"][layout.n_outputs :][: layout.n_inputs]
        self._prober = Prober(self._probe, layout.size, hard, u_scale)
        self._steps, self._probing, self._clock = 0, False, (0.0, 0.0, 0.0, 0.0, 0.0)

    @property
    def identifier(self) -> Identifier:
        """The identifier."""
        return self._identifier

    @property
    def mpc(self) -> MPC:
        """The predictive controller, whose `limits` and `cost` can be assigned between steps."""
        return self._mpc

    @property
    def model(self) -> ARMAModel:
        """The current model, in your units."""
        return self._identifier.model

    @property
    def tuning(self) -> Tuning | None:
        """What `auto` has chosen so far; None for a controller tuned by hand."""
        return None if self._tuner is None else self._tuner.tuning()

    @property
    def u(self) -> Array:
        """The input to apply now, shape (m,)."""
        if not self._steps:  # limits assigned before the first step count for the first input
            self._follow_settings()
            self._u[:] = np.clip(self._u0, *self._planner.qp.bounds.hard[:2])
        return self._u.copy()

    @property
    def info(self) -> StepInfo:
        """What happened in the last step."""
        identifier, planner = self._identifier, self._planner
        start, read, identified, planned, end = self._clock
        status, sample, estimator = (
            STATUS_NAMES[planner.status],
            identifier.sample,
            identifier.estimator,
        )
        return StepInfo(
            self._steps,
            status,
            status not in ("optimal", "approximate"),
            planner.solver.iterations(),
            sample,
            identifier.error,
            getattr(estimator, "forgetting_factor", 1.0) if sample == "learned" else 1.0,
            getattr(estimator, "restarts", 0),
            bool(planner.qp.flags["conflict"][0]),
            self._probing,
            identified - read,
            planned - identified,
            end - start,
            () if self._tuner is None else self._tuner.warnings(),
        )

    def step(
        self,
        y: ArrayLike,
        r: ArrayLike = 0.0,
        applied: ArrayLike | None = None,
        *,
        d: ArrayLike | None = None,
        d_future: ArrayLike | None = None,
    ) -> Array:
        """Learn from ``(u_k, y_k)`` and return u_{k+1}.

        Parameters
        ----------
        y : array_like, shape (p,)
            The output y_k, measured with u_k applied. NaN or infinity marks a dropped sample.
        r : array_like
            The reference: a scalar, a vector, or a preview (horizon, tracked outputs) from k + 1.
        applied : array_like, shape (m,), optional
            The input that really acted, where it differs from `u`: in manual mode, or through a
            saturating actuator. The next move starts from it.
        d : array_like, shape (n_disturbances,), optional
            The measured disturbance d_k.
        d_future : array_like, shape (horizon, n_disturbances), optional
            Its forecast from k + 1; by default `d` is held.

        Returns
        -------
        ndarray, shape (m,)
            Finite and within the hard limits, whatever happens; `info` reports any trouble.
        """
        start = perf_counter()
        identifier, planner = self._identifier, self._planner
        if planner.settings is not self._mpc._settings:
            self._follow_settings()
        planner.set_reference(r)
        _checks.read_sample("y", y, identifier._stream.y)
        if applied is None:
            identifier._read_inputs("u", self._u if self._steps else self.u, d)
        else:
            identifier._read_inputs("applied", _checks.finite("applied", applied), d)
        if d is not None or d_future is not None:
            future = planner.qp.prediction.disturbance
            known = identifier._stream.v[len(self._u) :]
            future[...] = (
                known if d_future is None else _checks.preview("d_future", d_future, *future.shape)
            )
        read = perf_counter()
        identifier._take_sample()
        identified = perf_counter()
        self._plan()
        planned = perf_counter()
        self._steps += 1
        u = self._u.copy()
        self._clock = start, read, identified, planned, perf_counter()
        return u

    def _follow_settings(self) -> None:
        if self._planner.settings is not self._mpc._settings:
            self._planner.adopt(self._mpc._blueprints[self._sizes])

    def _plan(self) -> None:
        planner, tuner = self._planner, self._tuner
        self._export()
        if tuner is not None:
            tuner.review()
            self._follow_settings()
        planner.solve()
        self._u[...] = planner.plan[0]
        self._probing = self._prober.left > 0
        if tuner is not None:
            self._probing = tuner.shape()
        elif self._probing:
            bounds = planner.qp.bounds
            self._prober.apply(self._u, self._u0, bounds.hard, bounds.lower, bounds.upper)

    def freeze(self) -> None:
        """Stop learning and go on controlling with the current model."""
        self._identifier.freeze()

    def resume(self) -> None:
        """Learn again after `freeze`."""
        self._identifier.resume()

    def reset(self) -> None:
        """Start over, probe included. The limits and weights stay as last assigned."""
        self._identifier.reset()
        self._follow_settings()
        self._planner.reset()
        self._tuner = None if self._tuner is None else self._tuner.restart()
        self._begin()

    def save(self, path: PathLike) -> None:
        """Write the whole state to one versioned file, atomically and without pickle."""
        write_archive(path, "checkpoint", _FORMAT_VERSION, self._state())

    @classmethod
    def load(cls, path: PathLike) -> "PCAC":
        """Read a file that `save` wrote. The controller goes on exactly where it was."""
        with read_archive(path, "checkpoint", _FORMAT_VERSION) as state:
            return cls._from_state(state)

    def _state(self) -> State:
        self._follow_settings()
        return {
            "identifier": self._identifier._state(),
            "mpc": self._mpc._state(),
            "planner": self._planner.state(),
            "excitation": self._prober.state(),
            "tuner": None if self._tuner is None else self._tuner.state(),
            "integral_gain": self._integral_gain,
            "u0": self._u0,
            "u": self._u,
            "means": self._means,
            "steps": self._steps,
        }

    @classmethod
    def _from_state(cls, state: State) -> Any:
        controller = cls.__new__(cls)
        PCAC.__init__(
            controller,
            Identifier._from_state(state["identifier"]),
            MPC._from_state(state["mpc"]),
            Probe(**state["excitation"]["probe"]),
            integral_gain=state["integral_gain"],
        )
        controller._planner.restore(state["planner"])
        controller._prober.restore(state["excitation"])
        controller._u0[:], controller._u[:] = state["u0"], state["u"]
        controller._means[:], controller._steps = state["means"], state["steps"]
        if state["tuner"] is not None:
            controller._start_tuner(state["tuner"]["settings"]).restore(state["tuner"])
        return controller
