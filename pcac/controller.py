"""PCAC: identify, then plan."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from time import perf_counter
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from . import _checkpoint, checks
from ._assembly import allowed_input, assemble, first_input, follow, keep_dwelling
from ._core.access import is_in_charge, is_ready, read_test_signal, warning_bits
from ._core.actuator import rest_at
from ._core.auto.tuning.charge import Charge
from ._core.estimation.covariance import Covariance
from ._core.estimation.dead_zone import DeadZone
from ._core.estimation.noise import Noise
from ._core.estimation.rivals import Rivals
from ._core.fallback import Fallback, lose_track
from ._core.pid import Pid
from ._core.planning.prediction import simulate_inputs
from ._core.planning.ranks import Ranks
from ._core.step import REFUSED, Controller, begin_episode, observe, restart, set_service, step
from ._jit import Array, bind, buffer, filled, prepare
from ._logs import read_log
from ._migration import FIRST_FORMAT, MIGRATIONS
from ._observer import make_observer
from ._stored import Stored
from .excitation import Probe, make_generator
from .files import PathLike, read_archive, write_archive
from .identification.identifier import Identifier, read_disturbance, unusable_input
from .identification.model import ARMAModel
from .identification.scheduled_model import ScheduledModel
from .info import StepInfo, warning_names
from .margins import Held, Margins, find_margins, holding
from .mpc._blueprint import Blueprint, Sizes, check_periods
from .mpc._dense import QuadraticProgram, stated_problem
from .mpc._workspace import STATUS_NAMES, Workspace
from .mpc.binding import find_binding
from .mpc.cost import slack_matrix
from .mpc.limits import Limits, soft_rows
from .mpc.mpc import MPC, Plan
from .sensors import Sensors, per_output
from .tuning.design import SIZES, Settings, count_inputs, design, first_cost
from .tuning.fallback import REASONS, Standby, read_standby, restore_standby
from .tuning.readiness import describe_readiness
from .tuning.tuner import PHASES, Tuner, Tuning

__all__ = ["PCAC", "StepInfo"]

_INTEGRAL_GAIN = 0.1
_TOTAL_TIME = Controller.fields["total_time"].word
# Bytes that generated C needs beside its state, however optimised: alone, and with a fallback.
_STACK, _STACK_BESIDE = 5248, 5888


def _sizes(identifier: Identifier) -> Sizes:
    layout = identifier.regressor
    return Sizes(layout.order, layout.n_inputs, layout.n_outputs, layout.n_disturbances)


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
        The first input. By default it is the identifier's `u_center`, or zero if that is strictly
        inside the limits; otherwise it is required.
    integral_gain : float, optional
        The rate, per sample, of a running mean of the one-step error that is added to the
        model's offset for planning. It removes the steady-state error under constant loads, if
        ``R_u = 0``. By default 0.1 if the identifier fits an offset, and otherwise 0.
    sensors : Sensors, optional
        The valid range of each reading, and which outputs wrap around.
    smoothing : float
        From 0 to below 1. At 0 the plan predicts straight from the last readings. Above it, they
        enter through an observer whose poles are the model's times `smoothing`. That widens the
        `margins` and answers loads more slowly; it does not slow a change of set point.
    safeguards : bool
        If false, it is the published algorithm alone: it keeps the hard limits and handles values
        that are not finite, but does nothing that `safeguard_acts` would count.
    """

    def __init__(
        self,
        identifier: Identifier,
        mpc: MPC,
        excitation: Probe | Literal["default"] | None = "default",
        *,
        u0: ArrayLike | None = None,
        integral_gain: float | None = None,
        sensors: Sensors | None = None,
        smoothing: float = 0.0,
        safeguards: bool = True,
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
        self._smoothing = checks.real("smoothing", smoothing, 0, 1, closed=True)
        if self._smoothing == 1:
            raise ValueError("smoothing is 1, at which no reading would count; give less, as 0.9")
        if self._smoothing and identifier.core.backend.fit.noise is not None:
            raise ValueError(f'smoothing is {smoothing}, but "els" learns its own; leave it out')
        self._guarded: bool = checks.instance("safeguards", safeguards, bool)
        if not safeguards and (most := identifier.core.settings.outlier_threshold) is not None:
            raise ValueError(f"outlier_threshold is {most}, which is a safeguard; leave it out")
        self._sensors: Sensors = checks.instance("sensors", sensors or Sensors(), Sensors)
        sizes, period = _sizes(identifier), per_output(self._sensors, p)[2]
        self._work = Workspace(Blueprint(mpc.core.in_force(), sizes))
        check_periods(mpc.core.settings, period)
        u0 = first_input(u0, identifier.core.settings.center[p : p + m], self._work.blueprint)
        self._y, self._applied, self._d = buffer(p), buffer(m), buffer(1, layout.n_disturbances)
        self._tuner: Tuner | None = None
        self._standby: Standby | None = None
        self._shared, self._settings = mpc.core, mpc.core.settings
        self._begin(u0, gain)
        mpc.core.blueprints[sizes] = self._work.blueprint  # last, so a refusal leaves no trace
        mpc.core.periods += [period] if period.any() else []

    def _begin(self, u0: Array, integral_gain: float) -> None:
        """Put together a state that has taken no step."""
        parts = self._identifier.core, self._work, self._probe, self._sensors
        self.core, self._u0 = assemble(*parts, u0, integral_gain), u0
        core, layout = self.core, self._identifier.regressor
        core.sensors.guarded = self._guarded
        if core.fit.covariance is not None:
            core.fit.covariance.guarded = self._guarded
        built_in = core.fit.covariance is not None or core.fit.rivals is not None
        if self._guarded and built_in and core.fit.noise is None:  # "els" needs the rows at rest
            p = layout.n_outputs
            core.dead_zone = DeadZone(mean=buffer(layout.size), motion=buffer(p), noise=buffer(p))
        if self._smoothing:
            core.observer = make_observer(layout.order, layout.n_outputs, self._smoothing)
        if self._smoothing or core.fit.noise is not None:
            core.model.forecast = buffer((layout.order + 1) * layout.n_outputs)
        self._connect()

    def __repr__(self) -> str:
        layout, info = self._identifier.regressor, self.info
        kind = f"order {layout.order}, horizon {self._mpc.horizon}"
        kind = f"auto, {info.phase}" if info.phase else kind
        sizes = f"{layout.n_inputs} in, {layout.n_outputs} out"
        return f"<PCAC: {sizes}, {kind}, after {self.core.steps} steps>"

    def _attach(self, tuner: Tuner) -> None:
        """Let a tuner set the weights and the probe."""
        self._tuner, self.core.tuner, actuator = tuner, tuner.state, self.core.actuator
        actuator.generator, actuator.prices_probe = make_generator(tuner.settings.seed), False
        actuator.most_probe[:], self.core.sensors.ramps = tuner.most_probe, True
        for sensor, importance in zip(
            self.core.sensors.each, tuner.state.demand.importance, strict=True
        ):
            sensor.has_set_point = importance > 0
        self.core.model.forecast = buffer(len(tuner.state.feedback.observer.free))
        self._shared.chosen_cost = tuner.cost if tuner.state.pricing.owned else None
        if self._standby is not None:
            self._standby.attach(self.core)
        self._connect()

    def _connect(self) -> None:
        """Bind the step to today's parts, compiling whatever they need."""
        stand_ins = self._identifier.core.backend.stand_ins | self._work.stand_ins
        stand_ins |= self._standby.stand_ins if self._standby else {}
        self._step = bind(step, self.core, **stand_ins)

    def _follow_settings(self) -> None:
        """Take on limits and weights that were assigned to the MPC."""
        core, shared, planner = self.core, self._shared, self.core.planner
        if shared.settings is self._settings:
            return
        self._settings = shared.settings
        self._work.adopt(shared.blueprints[self._work.blueprint.sizes])
        follow(core, self._work)
        if core.planner is not planner:
            self._connect()
        if core.tuner is not None:
            core.tuner.pricing.owned = shared.chosen_cost is not None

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
        u_step: ArrayLike | None = None,
        A_u: ArrayLike | None = None,
        b_u: ArrayLike | None = None,
        sensors: Sensors | None = None,
        n_disturbances: int = 0,
        u_target: ArrayLike | None = None,
        importance: ArrayLike = 1.0,
        max_bytes: int | None = None,
        u_dwell: ArrayLike | None = None,
        u_min_on: ArrayLike | None = None,
        tolerance: ArrayLike = 0.0,
        test_size: ArrayLike | None = None,
        signs: ArrayLike | None = None,
        fallback: Any = None,
        y_rank: ArrayLike | None = None,
        work_limit: float | None = None,
    ) -> PCAC:
        """Build a controller that finds its own time scale, model, weights and probing.

        It moves the plant in order to learn, and carries no guarantee of stability.

        Parameters
        ----------
        n_outputs : int
        u_min, u_max : array_like, shape (m,)
            Finite limits, which also give the number of inputs and their scale.
        du_min, du_max, y_min, y_max, u_step, A_u, b_u, u_dwell, u_min_on : array_like, optional
            As in `Limits`.
        u0 : array_like, shape (m,), optional
            The first input, best the one that holds the plant where it is. It is required unless
            the `fallback` has one, or zero is strictly inside the limits.
        seed : int
            For the probe.
        settling_time : float, optional
            The most samples that the plant takes to respond, dead time included. If nothing has
            shown by twice that (by default 4,096), the probe grows.
        aggressiveness : float
            From 0 (gentle) to 1. It sets the loop's peak sensitivity (see `margins`): 1.3 at 0,
            about 1.8 by default, and unbounded at 1. It also spans a factor of 100 in input moves
            and of 4 in probing.
        sensors : Sensors, optional
        n_disturbances : int
            Measured disturbances, which `step` then takes as `d`.
        u_target : array_like, shape (m,), optional
            Where the inputs should rest, as far as the set points and limits leave them free. It
            costs no steady-state error.
        importance : array_like, shape (p,)
            A relative weight for each output; 0 means that it has only its limits, no set point.
        max_bytes : int, optional
            The RAM that its generated C may take. The gain schedule is the first to go. Then it
            looks less far back and ahead, chooses fewer inputs, and finds fewer time scales.
        tolerance : array_like, shape (p,)
            An output within this of its set point, in its own unit, is on target. While all are,
            and would stay so, the inputs rest.
        test_size : array_like, shape (m,), optional
            The largest test move of each input, in its own unit: of the probe, and of
            `test_signal`. By default they start at 2.5% of the range and may grow tenfold.
        signs : array_like, shape (p, m), optional
            What is known of each input's steady effect on each output: 1, -1, 0 for none, or NaN.
            It is not `ready` on a model that contradicts them, and does not close the loop on one.
        fallback : PID, "plant" or object, optional
            The controller that runs the plant until this one can, and whenever it cannot: anything
            with `u` and ``step(y, r, applied)``. Its `u` is the default `u0`. "plant" stands for
            one that runs elsewhere, whose input you give to `step` as `applied`. A `PID` is copied;
            any other object can serve only one controller.
        y_rank : array_like, shape (p,), optional
            As in `Limits`.
        work_limit : float, optional
            As in `MPC`. By default each plan is finished, unless `max_bytes` has made it smaller.

        Returns
        -------
        PCAC
            Its `tuning` tells what it has chosen.
        """
        hard = u_step, A_u, b_u, u_dwell, u_min_on, y_rank
        limits = Limits(u_min, u_max, du_min, du_max, y_min, y_max, None, None, *hard)
        standby = None
        if fallback is not None:
            standby = Standby(
                fallback, count_inputs(limits, u0), checks.integer("n_outputs", n_outputs)
            )
            if u0 is None and standby.first is not None:
                u0 = np.clip(standby.first, *limits.interval("u", len(standby.first)))
        settings = Settings(
            seed,
            settling_time,
            aggressiveness,
            importance,
            u_target,
            tolerance,
            math.inf if test_size is None else test_size,
            signs,
        )
        most = math.inf if max_bytes is None else checks.integer("max_bytes", max_bytes)
        absent = [Fallback, Charge, Pid] * (standby is None) + [Ranks] * (y_rank is None)
        prepare(step, Covariance, DeadZone, Noise, Rivals, *absent)
        stack = _STACK if standby is None else _STACK_BESIDE
        for size in SIZES:
            identifier, mpc = design(
                n_outputs, n_disturbances, limits, u0, settings, work_limit, *size
            )
            tuner = Tuner(settings, identifier, mpc)
            controller = cls(identifier, mpc, None, u0=u0, integral_gain=0.0, sensors=sensors)
            controller._standby = standby
            controller._attach(tuner)
            if max_bytes is None or (need := controller.state_bytes + stack) <= most:
                if standby is not None:
                    standby.claim()
                return controller
        raise ValueError(f"max_bytes is {max_bytes}; this controller needs at least {need}")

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
    def sensors(self) -> Sensors:
        """What was declared of the sensors."""
        return self._sensors

    @property
    def model(self) -> ARMAModel:
        """The current model, in your units; with a schedule, at the present operating point."""
        return self._identifier.model

    @property
    def scheduled_model(self) -> ScheduledModel | None:
        """The model over all operating points; None unless a schedule is in use."""
        return self._identifier.scheduled_model

    @property
    def tuning(self) -> Tuning | None:
        """What `auto` has chosen so far; None for a controller tuned by hand."""
        return None if self._tuner is None else self._tuner.tuning(self.core, self._warnings())

    @property
    def ready(self) -> bool:
        """Whether experiments have shown `auto` enough of the plant for it to take over.

        A controller tuned by hand makes no such judgement, and is always ready.
        """
        return is_ready.function(self.core)  # type: ignore[attr-defined]

    @property
    def readiness(self) -> str:
        """One sentence: why it is `ready`, or what is missing and how to supply it."""
        return describe_readiness(self.core)

    @property
    def test_signal(self) -> Array:
        """What to add to another controller's next input so that this one learns, shape (m,).

        It is zero once this one is `ready`, and while it is frozen.
        """
        signal = np.empty(len(self._applied))
        read_test_signal.function(self.core, signal)  # type: ignore[attr-defined]
        return signal

    @property
    def fallback(self) -> Any:
        """The fallback that `auto` was given, if any; of a `PID`, this controller's own copy."""
        return self._standby and self._standby.given

    @property
    def fallback_error(self) -> str:
        """What went wrong when a fallback of your own was last called; empty if nothing did."""
        return self._standby.error if self._standby else ""

    @property
    def state_bytes(self) -> int:
        """The memory that its state takes, here and in generated C."""
        return self.core.size_in_bytes()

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
            planner.budget.iterations,
            sample,
            identifier.error,
            getattr(estimator, "forgetting_factor", 1.0) if sample == "learned" else 1.0,
            getattr(estimator, "restarts", 0),
            core.actuator.conflict,
            core.actuator.probing,
            core.identify_time,
            core.plan_time,
            core.total_time,
            self._warnings(),
            "" if core.tuner is None else PHASES[core.tuner.phases.phase],
            is_in_charge.function(core),  # type: ignore[attr-defined]
            "" if core.charge is None else REASONS[core.charge.reason],
        )

    @property
    def safeguard_acts(self) -> dict[str, int]:
        """How often each safeguard that applies to this controller has acted; empty without any.

        The readings are counted from when it was built, reset or loaded.
        """
        sensors, work = self.core.sensors, self.core.fit.covariance
        acts = {"sudden_readings": sensors.sudden, "frozen_readings": sensors.stopped}
        if work is not None:
            acts |= {"rollbacks": work.rollbacks, "covariance_caps": work.caps}
            acts["covariance_restarts"] = work.restarts - work.rollbacks
        if self.core.dead_zone is not None:
            acts["dead_zone"] = self.core.dead_zone.acts
        return acts if self._guarded else {}

    def _warnings(self) -> tuple[str, ...]:
        return warning_names(warning_bits.function(self.core))  # type: ignore[attr-defined]

    def margins(self) -> Margins:
        """Return the stability margins of the loop on its present model.

        While an output rides a soft limit, that is part of the loop; other limits are left aside.
        This takes milliseconds, so do not call it at every sample. While `auto` is still probing
        there is no loop, and the margins are infinite.
        """
        self._follow_settings()
        if self._tuner is not None:
            return self._tuner.margins(self._held())
        if self.core.fit.noise is not None:
            raise ValueError('margins do not cover the noise model of "els"; use another backend')
        core, scale, p = self.core, self._identifier.core.settings.scale, len(self._y)
        span = core.actuator.limits.u_max - core.actuator.limits.u_min
        inputs = np.where((span > 0) & (span < math.inf), span / 2, scale[p : p + len(span)])
        settings, unit = holding(self._shared.settings, self._held()), np.r_[scale[:p], inputs]
        return find_margins(self.model, settings, unit, self._smoothing, core.integrator.rate, 1)

    def _held(self) -> Held:
        """Return the limits that the last plan rests on."""
        plan, limits, p = self.last_plan(), self._mpc.limits, len(self._y)
        lasting = [one for one in (plan.binding if plan else ()) if one.lasts]
        rows, inputs = soft_rows(limits, p)[0], self.core.actuator.limits.idle > 0
        first = {"y_min": 0, "y_max": 0, "b": p * self.core.actuator.limits.boxed}
        chosen = [first[one.limit] + one.channel for one in lasting if one.limit in first]
        inputs[[one.channel for one in lasting if one.limit in ("u_min", "u_max", "tested")]] = True
        weights = np.diag(slack_matrix(self._mpc.cost, len(rows)))
        return Held(rows[chosen], weights[chosen], inputs)

    def last_qp(self) -> QuadraticProgram:
        """Return the QP of the last step, as a general-purpose solver would take it."""
        if not self.core.steps:
            raise ValueError("there is no QP yet; call step first")
        return stated_problem(self._work)

    def last_plan(self, held: ArrayLike | None = None) -> Plan | None:
        """Return the last plan, before rounding, with the outputs that the model expects of it.

        For `auto` a row is `tuning.stride` samples. There is none before the loop has closed.

        Parameters
        ----------
        held : array_like, shape (m,), optional
            Inputs to put in the plan's place, to see what the model expects if they are held.
        """
        planner, model = self.core.planner, self.core.model
        if not (planner.has_plan and model.ma.any()) or self.core.actuator.open_loop:
            return None
        u = filled(planner.inputs)
        if held is not None:
            u[:] = checks.per_channel("held", checks.finite("held", held), u.shape[1])
        simulate_inputs(model, planner.qp.prediction, u)
        y = planner.qp.prediction.responses[0].reshape(len(planner.inputs), -1).copy()
        status, iterations = STATUS_NAMES[planner.status], planner.budget.iterations
        bounds = planner.qp.bounds, self.core.actuator.limits
        previous, chosen = model.v_past[: u.shape[1]], self._mpc.control_horizon
        binding = find_binding(u, y, previous, *bounds, chosen) if held is None else ()
        return Plan(u, y, status, iterations, planner.qp.conflict, binding)

    def step(
        self,
        y: ArrayLike,
        r: ArrayLike = 0.0,
        applied: ArrayLike | None = None,
        *,
        d: ArrayLike | None = None,
        d_future: ArrayLike | None = None,
        elapsed: float = 1.0,
    ) -> Array:
        """Learn from ``(u_k, y_k)`` and return u_{k+1}.

        Parameters
        ----------
        y : array_like, shape (p,)
            The output y_k, measured with u_k applied. NaN, infinity, None or a masked entry
            marks a missing reading.
        r : array_like
            The reference: a scalar, a vector, or a preview (horizon, tracked outputs) from k + 1.
            For `auto` it may have any number of rows; the last one holds.
        applied : array_like, shape (m,), optional
            The input that really acted, where it differs from `u`: in manual mode, or through an
            actuator that saturates or rounds.
        d : array_like, shape (n_disturbances,), optional
            The measured disturbance d_k.
        d_future : array_like, shape (samples, n_disturbances), optional
            Its forecast from k + 1, whose last row holds; by default `d` does.
        elapsed : float
            The usual sample times that have passed since the last call, in which `u` or `applied`
            has acted. Fractions add up, and a call that completes no sample changes nothing. After
            more than 100, the recent history is forgotten.

        Returns
        -------
        ndarray, shape (m,)
            Finite and within the hard limits, whatever happens; `info` reports any trouble.
        """
        start = perf_counter()
        if self._shared.settings is not self._settings:
            self._follow_settings()
        reference, u = self._work.reference(r, self._tuner is not None), self.core.actuator.u
        checks.read_sample("y", y, self._y)
        acted, disturbance = u, self._d
        if applied is not None:
            acted = self._applied
            checks.read_sample("applied", checks.finite("applied", applied), acted)
        if type(elapsed) is not float:
            elapsed = checks.real("elapsed", elapsed, 0, closed=True)
        if d is not None or d_future is not None or disturbance.size:
            disturbance = self._disturbances(d, d_future)
        if self._step(self._y, reference, acted, disturbance, elapsed) == REFUSED:
            checks.real("elapsed", elapsed, 0, closed=True)
            checks.finite("r", r)
            raise unusable_input("u", acted, disturbance[0])
        u = u.copy()
        self.core.reals[_TOTAL_TIME] = perf_counter() - start  # quicker than by its name
        return u

    def _disturbances(self, d: ArrayLike | None, d_future: ArrayLike | None) -> Array:
        """Return a row for now, and one for each stage that has a forecast."""
        read_disturbance(d, self._d[0])
        if d_future is None:
            return self._d
        future = checks.rows_ahead("d_future", d_future, self._d.size)
        return np.vstack([self._d, future])

    @property
    def failed_sensors(self) -> Array:
        """Whether each output's sensor is lost or frozen, shape (p,)."""
        return np.array([bool(one.lost or one.frozen) for one in self.core.sensors.each])

    @property
    def off_scale(self) -> Array:
        """Whether each output's reading has stopped at an end of its range, shape (p,)."""
        return np.array([bool(one.off_scale) for one in self.core.sensors.each])

    @property
    def service(self) -> tuple[Array, Array]:
        """Whether each input and each output is in service, shapes (m,) and (p,)."""
        outputs = np.array([not sensor.idle for sensor in self.core.sensors.each])
        return self.core.actuator.limits.idle == 0, outputs

    def set_service(
        self, inputs: ArrayLike | None = None, outputs: ArrayLike | None = None
    ) -> None:
        """Put inputs and outputs in or out of service, from now on.

        Parameters
        ----------
        inputs, outputs : array_like of bool, shapes (m,) and (p,), optional
            An input that is out is left where it is, or where `applied` says that it has gone. An
            output that is out is ignored, with its set point and its limits. None changes none.
        """
        flags = []
        for name, given, now in zip(
            ("inputs", "outputs"), (inputs, outputs), self.service, strict=True
        ):
            values = checks.numbers(name, now if given is None else given)
            if not np.isin(values, (0, 1)).all():
                raise ValueError(f"{name} is {checks.show(given)}; give True or False for each")
            flags.append(filled(checks.per_channel(name, values, len(now))))
        self._follow_settings()
        bind(set_service, self.core)(*flags)

    def freeze(self) -> None:
        """Stop learning and go on controlling with the current model."""
        self._identifier.freeze()

    def resume(self) -> None:
        """Learn again after `freeze`."""
        self._identifier.resume()

    def reset(self, keep_model: bool = False) -> None:
        """Start over. The limits and weights stay as last assigned.

        Parameters
        ----------
        keep_model : bool
            If true, begin a new episode: forget the recent history and the last plan, go back to
            the first input, and keep all that was learnt. Otherwise forget that too.
        """
        self._follow_settings()
        core, tuner = self.core, self._tuner
        if keep_model:
            bind(restart, core)()
            return
        service = self.service
        self._identifier.reset()
        self._work.reset()
        self._begin(self._u0, core.integrator.rate)
        keep_dwelling(core.actuator, self.core.actuator)
        if not all(map(np.all, service)):
            self.set_service(*service)
        if core.fallback is not None:
            bind(lose_track, core.fallback)(self.core.actuator.u)
        if tuner is not None:
            tuner.state = tuner.fresh_state()
            tuner.state.pricing.owned = self._shared.chosen_cost is not None
            self._attach(tuner)

    def learn(self, u: ArrayLike, y: ArrayLike, d: ArrayLike | None = None) -> None:
        """Learn from a log, as if it had just happened. The next input is then its last one.

        Parameters
        ----------
        u, y, d : array_like, shapes (samples, m), (samples, p) and (samples, n_disturbances)
            Inputs, the outputs measured with them applied, and any measured disturbances. A row
            with NaN in `u` or `d` parts one run from the next. NaN in `y` is a missing reading.
        """
        self._follow_settings()
        core, runs = self.core, read_log(self._identifier.core, u, y, d)
        take = bind(observe, core, **self._identifier.core.backend.stand_ins)
        first, home = core.actuator.first.copy(), core.actuator.home.copy()
        for run in runs:
            bind(begin_episode, core)()
            for row in zip(*run, strict=True):
                take(*row)
        core.actuator.overridden, core.actuator.home[:] = 0, home
        bind(rest_at, core.actuator)(runs[-1].u[-1])
        if (core.actuator.first != first).any():  # `auto` has followed the log, as an operator
            core.actuator.first[:] = core.actuator.u

    def save(self, path: PathLike) -> None:
        """Write the whole state to one versioned file, atomically and without pickle."""
        self.snapshot()(path)

    def snapshot(self) -> Callable[[PathLike], None]:
        """Return a function that will `save` the controller as it is now.

        This is quick, and the function may run on another thread while the loop goes on.
        """
        self._follow_settings()
        core, tuner = self.core, self._tuner
        settings = {
            "identifier": _checkpoint.identifier_settings(self._identifier),
            "mpc": _checkpoint.mpc_settings(self._mpc),
            "probe": asdict(self._probe),
            "sensors": asdict(self._sensors),
            "integral_gain": core.integrator.rate,
            "smoothing": self._smoothing,
            "safeguards": self._guarded,
            "u0": self._u0,
            "auto": tuner and asdict(tuner.settings),
        }
        state: dict[str, Any] = {"settings": settings, "auto": tuner and tuner.store()}
        state["fallback"] = self._standby and self._standby.store(core)
        state |= _checkpoint.store_progress(core, self._identifier, self._work)
        return partial(
            write_archive,
            kind="checkpoint",
            version=_checkpoint.VERSION,
            state=_checkpoint.copied(state),
        )

    @classmethod
    def load(cls, path: PathLike) -> PCAC:
        """Read a file that `save` wrote, in this release or an earlier one, and go on from there.

        Raises
        ------
        ValueError
            If the file is damaged, is not a checkpoint, or is from a later release.
        """
        with read_archive(path, "checkpoint", _checkpoint.VERSION, MIGRATIONS) as state:
            controller: Any = cls.__new__(cls)
            version = state.get(FIRST_FORMAT, _checkpoint.VERSION)
            PCAC._restore(controller, Stored(state, version=version))
        return controller

    def _restore(self, stored: Stored) -> None:
        settings, identifier = stored.table("settings"), _checkpoint.build_identifier(stored)
        mpc = _checkpoint.build_mpc(stored, identifier.regressor.n_inputs)
        if auto := settings.has("auto"):
            given = {k: v for k, v in settings.table("auto").values.items() if k != "guessed"}
            chosen = Settings(**given)
            if stored.table("auto").table("pricing").flag("chosen_by_auto"):
                mpc.cost = first_cost(chosen, identifier)
        probe, sensors = Probe(**settings.table("probe").values), settings.table("sensors").values
        options: dict[str, Any] = {
            key: settings.real(key) for key in ("integral_gain", "smoothing")
        }
        options["safeguards"] = "safeguards" not in settings.values or settings.flag("safeguards")
        options["u0"] = allowed_input(mpc, _sizes(identifier))  # the stored one follows
        PCAC.__init__(self, identifier, mpc, probe, sensors=Sensors(**sensors), **options)
        if auto != (self.core.fit.learner is not None) or (auto and self._smoothing):
            raise ValueError("its estimator and its tuner do not belong together")
        if auto:
            tuner = Tuner(chosen, identifier, mpc)
            tuner.restore(stored.table("auto"))
            if stored.has("fallback"):
                self._standby = read_standby(stored.table("fallback"), len(self.u), len(self._y))
            self._attach(tuner)
            if self._standby is not None:
                restore_standby(self.core, stored.table("fallback"))
        _checkpoint.restore_progress(self.core, self._work, stored)
        self._u0 = settings.array("u0", self._u0.shape, -1e60, 1e60)
