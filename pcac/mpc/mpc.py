"""Model predictive control on an `ARMAModel`."""

from dataclasses import asdict, dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._files import State
from .._jit import Array
from ..identification._predictor import load_model
from ..identification.model import ARMAModel, recent
from ._planner import SOLVERS, Blueprint, Planner, Settings, Sizes
from ._qp import OPTIMAL, RICCATI, STATUS_NAMES
from .cost import Cost
from .limits import Limits

__all__ = ["MPC", "Plan"]

_LONGEST_HORIZON = 100_000


@dataclass(frozen=True, eq=False)
class Plan:
    """The solution of one QP.

    Attributes
    ----------
    u : ndarray, shape (horizon, m)
        u_{k+1} .. u_{k+L}; always finite and within the hard limits.
    y : ndarray, shape (horizon, p)
        The outputs that the model predicts.
    status : str
        "optimal", "approximate", "iteration_limit", "time_limit" or "failed".
    iterations : int
        The solver's iterations.
    rate_conflict : bool
        Whether a rate limit gave way to a magnitude limit.
    """

    u: Array
    y: Array
    status: str
    iterations: int
    rate_conflict: bool


class MPC:
    """A receding-horizon controller, for `PCAC` or alone on a fixed model.

    Parameters
    ----------
    horizon : int
        L, the number of samples predicted.
    cost : Cost, optional
    limits : Limits, optional
    control_horizon : int, optional
        The number of inputs chosen; the last is then held. By default `horizon`.
    solver : {"auto", "daqp", "osqp", "cvxpy"}
        "auto" is the compiled path. "cvxpy" is the slow, readable reference.
    max_iterations : int, optional
        Stop the solver after this many iterations.
    time_limit : float, optional
        Stop the solver after this many seconds. Building the QP counts, but is not interrupted.
    """

    def __init__(
        self,
        horizon: int,
        cost: Cost | None = None,
        limits: Limits | None = None,
        control_horizon: int | None = None,
        solver: str = "auto",
        *,
        max_iterations: int | None = None,
        time_limit: float | None = None,
    ) -> None:
        horizon = _checks.integer("horizon", horizon)
        if horizon > _LONGEST_HORIZON:
            raise ValueError(
                f"horizon is {horizon}, above the limit of {_LONGEST_HORIZON}, and a dense "
                f"Hessian would need {8 * horizon**2 / 2**30:,.0f} GiB; sample more slowly"
            )
        chosen = horizon if control_horizon is None else control_horizon
        if _checks.integer("control_horizon", chosen) > horizon:
            raise ValueError(f"control_horizon is {chosen}; give at most the horizon, {horizon}")
        self._settings = Settings(
            horizon,
            _checks.instance("cost", Cost() if cost is None else cost, Cost),
            _checks.instance("limits", Limits() if limits is None else limits, Limits),
            int(chosen),
            _checks.choice("solver", solver, SOLVERS),
            None if max_iterations is None else _checks.integer("max_iterations", max_iterations),
            None if time_limit is None else _checks.real("time_limit", time_limit, 0),
        )
        # Each controller has its own workspace; new settings must fit them all.
        self._blueprints: dict[Sizes, Blueprint] = {}
        self._planner: Planner | None = None

    @property
    def horizon(self) -> int:
        """The number of samples predicted."""
        return self._settings.horizon

    @property
    def control_horizon(self) -> int:
        """The number of inputs chosen."""
        return self._settings.control_horizon

    @property
    def solver(self) -> str:
        """The solver's name."""
        return self._settings.solver

    @property
    def cost(self) -> Cost:
        """The weights. They can be assigned between steps."""
        return self._settings.cost

    @cost.setter
    def cost(self, cost: Cost) -> None:
        self._change(replace(self._settings, cost=_checks.instance("cost", cost, Cost)))

    @property
    def limits(self) -> Limits:
        """The limits. They can be assigned between steps."""
        return self._settings.limits

    @limits.setter
    def limits(self, limits: Limits) -> None:
        self._change(replace(self._settings, limits=_checks.instance("limits", limits, Limits)))

    def _change(self, settings: Settings) -> None:
        blueprints = {sizes: Blueprint(settings, sizes) for sizes in self._blueprints}
        if self._planner is not None and not blueprints:
            Blueprint(settings, self._planner.blueprint.sizes)
        self._blueprints, self._settings = blueprints, settings

    def solve(
        self,
        model: ARMAModel,
        y_past: ArrayLike,
        u_past: ArrayLike,
        r: ArrayLike = 0.0,
        *,
        d_past: ArrayLike | None = None,
        d_future: ArrayLike | None = None,
    ) -> Plan:
        """Plan u_{k+1} .. u_{k+L}.

        Parameters
        ----------
        model : ARMAModel
        y_past, u_past : array_like, shape (at least order, channels)
            Oldest first; the last row is time k.
        r : array_like
            The reference: a scalar, a vector, or a preview (horizon, tracked outputs) from k + 1.
        d_past : array_like, shape (at least order, d), optional
            The measured disturbances, if the model has any.
        d_future : array_like, shape (horizon, d), optional
            Their forecast from k + 1; by default the last value is held.

        Returns
        -------
        Plan
        """
        _checks.instance("model", model, ARMAModel)
        n, m, p, d = model.order, model.n_inputs, model.n_outputs, model.n_disturbances
        if d and d_past is None:
            raise ValueError(f"d_past is None; give the past of the model's {d} disturbances")
        y_past, u_past = recent("y_past", y_past, n, p), recent("u_past", u_past, n, m)
        d_past = recent("d_past", d_past, n, d)
        future = (
            d_past[-1]
            if d_future is None
            else _checks.preview("d_future", d_future, self.horizon, d)
        )
        planner, sizes = self._planner, Sizes(n, m, p, d)
        if planner is None or planner.blueprint.sizes != sizes:
            planner = Planner(Blueprint(self._settings, sizes))
        elif planner.settings is not self._settings:
            planner.adopt(Blueprint(self._settings, sizes))
        planner.set_reference(r)
        self._planner, qp = planner, planner.qp
        qp.prediction.disturbance[...] = future
        load_model(planner.model, model, y_past, np.hstack([u_past, d_past]))
        planner.solve()
        form, conflict = qp.flags.item()
        if planner.status == OPTIMAL and (form == RICCATI or self.solver == "cvxpy"):
            y = qp.y.reshape(-1, p).copy()  # simulating an unstable model would amplify rounding
        else:
            with np.errstate(all="ignore"):
                future = qp.prediction.disturbance
                y = model.simulate(planner.plan, y_past, u_past, d=future, d_past=d_past)
        status, iterations = STATUS_NAMES[planner.status], planner.solver.iterations()
        return Plan(planner.plan.copy(), y, status, iterations, bool(conflict))

    def _state(self) -> State:
        return asdict(self._settings)

    @classmethod
    def _from_state(cls, state: State) -> "MPC":
        return cls(**{**state, "cost": Cost(**state["cost"]), "limits": Limits(**state["limits"])})
