"""All that can be read from a `PCAC`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import checks
from ._core.planning.prediction import simulate_inputs
from ._core.stages import Controller
from ._engine import Engine
from ._jit import Array, filled, in_python
from ._layers import Layers, is_in_charge, is_ready, read_reason, read_test_signal, warning_bits
from .auto._engine import AutoEngine
from .auto._reports import Tuning
from .excitation import Probe
from .identification.identifier import Identifier
from .identification.model import ARMAModel
from .identification.scheduled_model import ScheduledModel
from .info import StepInfo, warning_names
from .margins import Held, Margins
from .mpc._dense import QuadraticProgram, stated_problem
from .mpc._workspace import STATUS_NAMES
from .mpc.binding import find_binding
from .mpc.cost import slack_matrix
from .mpc.limits import soft_rows
from .mpc.mpc import MPC, Plan
from .sensors import Sensors
from .supervision._engine import REASONS, SupervisedEngine


class Reports:
    """The part of `PCAC` that changes nothing."""

    _engine: Engine
    core: Controller
    layers: Layers

    def __repr__(self) -> str:
        layout, info = self.identifier.regressor, self.info
        kind = f"order {layout.order}, horizon {self.mpc.horizon}"
        kind = f"auto, {info.phase}" if info.phase else kind
        sizes = f"{layout.n_inputs} in, {layout.n_outputs} out"
        return f"<PCAC: {sizes}, {kind}, after {self.core.steps} steps>"

    @property
    def identifier(self) -> Identifier:
        """The identifier."""
        return self._engine.given.identifier

    @property
    def mpc(self) -> MPC:
        """The predictive controller, whose `limits` and `cost` can be assigned between steps."""
        return self._engine.given.mpc

    @property
    def excitation(self) -> Probe:
        """The probe's settings; its `steps` is 0 if there is none."""
        return self._engine.given.probe

    @property
    def sensors(self) -> Sensors:
        """What was declared of the sensors."""
        return self._engine.given.sensors

    @property
    def model(self) -> ARMAModel:
        """The current model, in your units; with a schedule, at the present operating point."""
        return self.identifier.model

    @property
    def scheduled_model(self) -> ScheduledModel | None:
        """The model over all operating points; None unless a schedule is in use."""
        return self.identifier.scheduled_model

    @property
    def tuning(self) -> Tuning | None:
        """What `auto` has chosen so far; None for a controller tuned by hand."""
        engine = self._engine
        return engine.tuning(self._warnings()) if isinstance(engine, AutoEngine) else None

    @property
    def ready(self) -> bool:
        """Whether experiments have shown `auto` enough of the plant for it to take over.

        A controller tuned by hand makes no such judgement, and is always ready.
        """
        return in_python(is_ready)(self.layers)

    @property
    def readiness(self) -> str:
        """One sentence: why it is `ready`, or what is missing and how to supply it."""
        if isinstance(self._engine, AutoEngine):
            return self._engine.readiness
        return "It is tuned by hand, so whether it may take over is for you to judge."

    @property
    def test_signal(self) -> Array:
        """What to add to another controller's next input so that this one learns, shape (m,).

        It is zero once this one is `ready`, and while it is frozen.
        """
        signal = np.empty(len(self.core.actuator.u))
        in_python(read_test_signal)(self.layers, signal)
        return signal

    @property
    def fallback(self) -> Any:
        """The fallback that `auto` was given, if any; of a `PID`, this controller's own copy."""
        return self._engine.standby.given if isinstance(self._engine, SupervisedEngine) else None

    @property
    def fallback_error(self) -> str:
        """What went wrong when a fallback of your own was last called; empty if nothing did."""
        return self._engine.standby.error if isinstance(self._engine, SupervisedEngine) else ""

    @property
    def state_bytes(self) -> int:
        """The memory that its state takes, here and in generated C."""
        return self.layers.size_in_bytes()

    @property
    def u(self) -> Array:
        """The input to apply now, shape (m,)."""
        self._engine.follow_settings()
        return self.core.actuator.u.copy()

    @property
    def info(self) -> StepInfo:
        """What happened in the last step."""
        core, identifier, planner = self.core, self.identifier, self.core.planner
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
            self._engine.phase if isinstance(self._engine, AutoEngine) else "",
            in_python(is_in_charge)(self.layers),
            REASONS[in_python(read_reason)(self.layers)] if self.layers.supervision else "",
        )

    @property
    def safeguard_acts(self) -> dict[str, int]:
        """How often each safeguard that applies to this controller has acted; empty without any.

        The readings are counted from when it was built, reset or loaded.
        """
        sensors, work = self.core.sensors, self.core.fit.covariance
        acts = {"sudden_readings": sensors.sudden, "frozen_readings": sensors.stopped}
        acts["restarts_after_gaps"] = sensors.displacements
        if work is not None:
            acts |= {"rollbacks": work.rollbacks, "covariance_caps": work.caps}
            acts["covariance_restarts"] = work.restarts - work.rollbacks
        if self.core.dead_zone is not None:
            acts["dead_zone"] = self.core.dead_zone.acts
        return acts if self._engine.given.safeguards else {}

    def _warnings(self) -> tuple[str, ...]:
        return warning_names(in_python(warning_bits)(self.layers))

    def margins(self) -> Margins:
        """Return the stability margins of the loop on its present model.

        While an output rides a soft limit, that is part of the loop; other limits are left aside.
        This takes milliseconds, so do not call it at every sample. While `auto` is still probing
        there is no loop, and the margins are infinite.
        """
        self._engine.follow_settings()
        return self._engine.margins(self._held())

    def _held(self) -> Held:
        """Return the limits that the last plan rests on."""
        plan, limits, p = self.last_plan(), self.mpc.limits, len(self.core.stream.y)
        lasting = [one for one in (plan.binding if plan else ()) if one.lasts]
        rows, inputs = soft_rows(limits, p)[0], self.core.actuator.limits.idle > 0
        first = {"y_min": 0, "y_max": 0, "b": p * self.core.actuator.limits.boxed}
        chosen = [first[one.limit] + one.channel for one in lasting if one.limit in first]
        inputs[[one.channel for one in lasting if one.limit in ("u_min", "u_max", "tested")]] = True
        weights = np.diag(slack_matrix(self.mpc.cost, len(rows)))
        return Held(rows[chosen], weights[chosen], inputs)

    def last_qp(self) -> QuadraticProgram:
        """Return the QP of the last step, as a general-purpose solver would take it."""
        if not self.core.steps:
            raise ValueError("there is no QP yet; call step first")
        return stated_problem(self._engine.work)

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
        previous, chosen = model.v_past[: u.shape[1]], self.mpc.control_horizon
        binding = find_binding(u, y, previous, *bounds, chosen) if held is None else ()
        return Plan(u, y, status, iterations, planner.qp.conflict, binding)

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
