"""PCAC: identify, then plan."""

from dataclasses import asdict, dataclass
from time import perf_counter
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from . import _checkpoint, checks
from ._core.actuator import Actuator
from ._core.model import Integrator
from ._core.step import REFUSED, Controller, step
from ._jit import Array, bind, buffer
from ._migration import from_format_1
from ._stored import Stored
from .excitation import Probe, make_actuator, make_generator, restore_probe, store_probe
from .files import PathLike, State, read_archive, write_archive
from .identification._workspace import store_stream
from .identification.identifier import Identifier, read_disturbance, unusable_input
from .identification.model import ARMAModel
from .mpc._blueprint import Blueprint, Sizes
from .mpc._dense import QuadraticProgram, stated_problem
from .mpc._workspace import STATUS_NAMES, Workspace
from .mpc.limits import Limits
from .mpc.mpc import MPC
from .tuning.tuner import Tuner, Tuning, design

__all__ = ["PCAC", "StepInfo"]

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
        self._identifier: Identifier = checks.instance("identifier", identifier, Identifier)
        self._mpc: MPC = checks.instance("mpc", mpc, MPC)
        layout = identifier.regressor
        m, p = layout.n_inputs, layout.n_outputs
        if isinstance(excitation, str) and excitation == "default":
            excitation = None if identifier.model.G.any() else Probe()
        probe = Probe(steps=0) if excitation is None else excitation
        self._probe: Probe = checks.instance("excitation", probe, Probe)
        gain = _INTEGRAL_GAIN * layout.offset if integral_gain is None else integral_gain
        gain = checks.real("integral_gain", gain, 0, 1, closed=True)
        sizes = Sizes(layout.order, m, p, layout.n_disturbances)
        self._work = Workspace(Blueprint(mpc.core.in_force(), sizes))
        low, high = mpc.limits.interval("u", m)
        if u0 is None:
            u0 = np.clip(np.nan_to_num(identifier.core.settings.center[p : p + m]), low, high)
        u0 = checks.per_channel("u0", checks.finite("u0", u0), m)
        if ((u0 < low) | (u0 > high)).any():
            raise ValueError(f"u0 is {checks.show(u0)}; give an input within the limits")
        self.core = Controller(
            stream=identifier.core.stream,
            fit=identifier.core.backend.fit,
            integrator=Integrator(rate=gain, phi=buffer(layout.size), target=buffer(p)),
            model=self._work.model,
            tuner=None,
            planner=self._work.planner,
            actuator=self._new_actuator(u0),
        )
        self._y, self._applied, self._d = buffer(p), buffer(m), buffer(1, layout.n_disturbances)
        self._tuner: Tuner | None = None
        self._shared, self._settings, self._total_time = mpc.core, mpc.core.settings, 0.0
        self._connect()
        mpc.core.blueprints[sizes] = self._work.blueprint  # last, so a refusal leaves no trace

    def _new_actuator(self, u0: Array) -> Actuator:
        layout, scale = self._identifier.regressor, self._identifier.core.settings.scale
        u_scale = scale[layout.n_outputs :][: layout.n_inputs]
        return make_actuator(self._probe, layout.size, self._work.planner.qp.bounds, u0, u_scale)

    def _connect(self) -> None:
        """Bind the step to today's parts, compiling whatever they need."""
        self.core.planner = self._work.planner
        stand_ins = self._identifier.core.backend.stand_ins | self._work.stand_ins
        self._step = bind(step, self.core, **stand_ins)

    def _follow_settings(self) -> None:
        """Take on limits and weights that were assigned to the MPC."""
        core, shared = self.core, self._shared
        if shared.settings is self._settings:
            return
        self._settings = shared.settings
        self._work.adopt(shared.blueprints[self._work.blueprint.sizes])
        if core.planner is not self._work.planner:
            self._connect()
        if core.tuner is not None:
            core.tuner.owns_cost = shared.chosen_cost is not None
        if not core.steps:  # limits assigned before the first step count for the first input
            bounds = core.planner.qp.bounds
            core.actuator.u[:] = np.clip(core.actuator.first, bounds.u_min, bounds.u_max)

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
        self._tuner = Tuner(settings, self._identifier, self._mpc)
        self.core.tuner = self._tuner.watch
        self.core.actuator.generator = make_generator(settings["seed"])
        self._connect()
        return self._tuner

    @property
    def identifier(self) -> Identifier:
        """The identifier."""
        return self._identifier

    @property
    def mpc(self) -> MPC:
        """The predictive controller, whose `limits` and `cost` can be assigned between steps."""
        return self._mpc

    @property
    def excitation(self) -> Probe:
        """The probe's settings; its `steps` is 0 if there is none."""
        return self._probe

    @property
    def model(self) -> ARMAModel:
        """The current model, in your units."""
        return self._identifier.model

    @property
    def tuning(self) -> Tuning | None:
        """What `auto` has chosen so far; None for a controller tuned by hand."""
        return None if self._tuner is None else self._tuner.tuning(self.core.actuator.first)

    @property
    def u(self) -> Array:
        """The input to apply now, shape (m,)."""
        self._follow_settings()
        return self.core.actuator.u.copy()

    @property
    def info(self) -> StepInfo:
        """What happened in the last step."""
        core, identifier, planner = self.core, self._identifier, self.core.planner
        status, sample = STATUS_NAMES[planner.status], identifier.sample
        estimator = identifier.estimator
        return StepInfo(
            core.steps,
            status,
            status not in ("optimal", "approximate"),
            planner.iterations,
            sample,
            identifier.error,
            getattr(estimator, "forgetting_factor", 1.0) if sample == "learned" else 1.0,
            getattr(estimator, "restarts", 0),
            planner.qp.conflict,
            core.actuator.probing,
            core.identify_time,
            core.plan_time,
            self._total_time,
            () if self._tuner is None else self._tuner.warnings(),
        )

    def last_qp(self) -> QuadraticProgram:
        """Return the QP of the last step, as a general-purpose solver would take it."""
        if not self.core.steps:
            raise ValueError("there is no QP yet; call step first")
        return stated_problem(self._work)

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
        if self._shared.settings is not self._settings:
            self._follow_settings()
        reference, u = self._work.reference(r), self.core.actuator.u
        checks.read_sample("y", y, self._y)
        acted, disturbance = u, self._d
        if applied is not None:
            acted = self._applied
            checks.read_sample("applied", checks.finite("applied", applied), acted)
        if d is not None or d_future is not None or disturbance.size:
            disturbance = self._disturbances(d, d_future)
        if self._step(self._y, reference, acted, disturbance) == REFUSED:
            checks.finite("r", r)
            raise unusable_input("u", acted, disturbance[0])
        u = u.copy()
        self._total_time = perf_counter() - start
        return u

    def _disturbances(self, d: ArrayLike | None, d_future: ArrayLike | None) -> Array:
        """Return a row for now, and one for each stage that has a forecast."""
        read_disturbance(d, self._d[0])
        if d_future is None:
            return self._d
        rows = np.empty((1 + self._mpc.horizon, self._d.size))
        rows[0], rows[1:] = self._d, checks.preview("d_future", d_future, *rows[1:].shape)
        return rows

    def freeze(self) -> None:
        """Stop learning and go on controlling with the current model."""
        self._identifier.freeze()

    def resume(self) -> None:
        """Learn again after `freeze`."""
        self._identifier.resume()

    def reset(self) -> None:
        """Start over, probe included. The limits and weights stay as last assigned."""
        core = self.core
        self._identifier.reset()
        self._follow_settings()
        self._work.reset()
        core.actuator = self._new_actuator(core.actuator.first)
        core.integrator.phi[:] = core.integrator.target[:] = core.integrator.weight = 0.0
        core.steps, core.identify_time, core.plan_time, self._total_time = 0, 0.0, 0.0, 0.0
        if self._tuner is not None:
            self._tuner.reset()
            self._tuner.watch.owns_cost = self._shared.chosen_cost is not None
            core.actuator.generator = make_generator(self._tuner.settings["seed"])
        self._connect()

    def save(self, path: PathLike) -> None:
        """Write the whole state to one versioned file, atomically and without pickle."""
        u, core, parts, tuner = self.u, self.core, self._identifier.core, self._tuner
        bounds, means = core.planner.qp.bounds, core.integrator
        settings = {
            "identifier": _checkpoint.identifier_settings(self._identifier),
            "mpc": _checkpoint.mpc_settings(self._mpc),
            "probe": asdict(self._probe),
            "integral_gain": means.rate,
            "u0": core.actuator.first,
            "auto": tuner and tuner.settings,
        }
        state = {
            "settings": settings,
            "steps": core.steps,
            "u": u,
            "u_predates_limits": bool(((u < bounds.u_min) | (u > bounds.u_max)).any()),
            "estimate": parts.backend.store(),
            "history": store_stream(parts.stream),
            "integral": {"phi": means.phi, "y": means.target, "weight": means.weight},
            "plan": self._work.store(),
            "probe": store_probe(core.actuator),
            "auto": tuner and tuner.store(),
        }
        write_archive(path, "checkpoint", _checkpoint.VERSION, state)

    @classmethod
    def load(cls, path: PathLike) -> "PCAC":
        """Read a file that `save` wrote, in this release or an earlier one, and go on from there.

        Raises
        ------
        ValueError
            If the file is damaged, is not a checkpoint, or is from a later release.
        """
        with read_archive(path, "checkpoint", _checkpoint.VERSION, {1: from_format_1}) as state:
            controller: Any = cls.__new__(cls)
            PCAC._restore(controller, Stored(state))
        return controller

    def _restore(self, stored: Stored) -> None:
        settings, identifier = stored.table("settings"), _checkpoint.build_identifier(stored)
        mpc = _checkpoint.build_mpc(stored, identifier.regressor.n_inputs)
        probe = Probe(**settings.table("probe").values)
        PCAC.__init__(self, identifier, mpc, probe, integral_gain=settings.real("integral_gain"))
        if settings.has("auto"):
            self._start_tuner(settings.table("auto").values).restore(stored.table("auto"))
        core, means = self.core, stored.table("integral")
        core.steps, bounds, u = stored.count("steps"), core.planner.qp.bounds, core.actuator.u
        settings.fill("u0", core.actuator.first)
        stored.fill("u", u, -1e60, 1e60)
        if ((u < bounds.u_min) | (u > bounds.u_max)).any() and not stored.flag("u_predates_limits"):
            raise ValueError(f"u is {checks.show(u)}, outside the limits")
        means.fill("phi", core.integrator.phi)
        means.fill("y", core.integrator.target)
        core.integrator.weight = means.real("weight", 0, 1 + 1e-9)
        self._work.restore(stored.table("plan"))
        restore_probe(core.actuator, stored.table("probe"))
