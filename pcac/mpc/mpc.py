"""Model predictive control on an `ARMAModel`."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from .._core.planning.bounds import Bounds, make_room
from .._core.planning.qp import OPTIMAL, RICCATI
from .._core.rounding import Rounding, round_input, switches
from .._jit import Array, buffer, filled
from ..identification._workspace import load_model
from ..identification.model import ARMAModel, recent
from ._blueprint import SOLVERS, Blueprint, Settings, SharedSettings, Sizes
from ._workspace import STATUS_NAMES, Workspace
from .binding import Binding, find_binding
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
    binding : tuple of Binding
        Which limits stand in its way, and from which stage.
    """

    u: Array
    y: Array
    status: str
    iterations: int
    rate_conflict: bool
    binding: tuple[Binding, ...] = ()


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
    work_limit : float, optional
        Stop ``solver="auto"`` after about this many multiply-adds; a Cholesky factorisation of
        size 100 takes 1.7e5. Unlike a time limit, it gives the same inputs in every run.
    max_binding : int, optional
        For a small processor: ``solver="auto"`` keeps memory only for its active-set method, with
        this many limits binding at once. If more would, the plan leaves out the least broken and is
        "approximate". The hard limits still hold.

    Notes
    -----
    When stopped, ``solver="auto"`` gives a plan that costs no more than the last one moved on.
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
        work_limit: float | None = None,
        max_binding: int | None = None,
    ) -> None:
        horizon = checks.integer("horizon", horizon)
        if horizon > _LONGEST_HORIZON:
            raise ValueError(
                f"horizon is {horizon}, above the limit of {_LONGEST_HORIZON}, and a dense "
                f"Hessian would need {8 * horizon**2 / 2**30:,.0f} GiB; sample more slowly"
            )
        chosen = horizon if control_horizon is None else control_horizon
        if checks.integer("control_horizon", chosen) > horizon:
            raise ValueError(f"control_horizon is {chosen}; give at most the horizon, {horizon}")
        settings = Settings(
            horizon,
            checks.instance("cost", Cost() if cost is None else cost, Cost),
            checks.instance("limits", Limits() if limits is None else limits, Limits),
            int(chosen),
            checks.choice("solver", solver, SOLVERS),
            None if max_iterations is None else checks.integer("max_iterations", max_iterations),
            None if time_limit is None else checks.real("time_limit", time_limit, 0),
            None if work_limit is None else checks.real("work_limit", work_limit, 0),
            None if max_binding is None else checks.integer("max_binding", max_binding),
        )
        if work_limit is not None and solver != "auto":
            raise ValueError(
                f"work_limit is {work_limit}, but solver {solver!r} counts no work; use "
                "max_iterations, or solver='auto'"
            )
        if max_binding is not None and solver != "auto":
            raise ValueError(
                f"max_binding is {max_binding}, but solver {solver!r} has its own memory; leave it "
                "out, or use solver='auto'"
            )
        self.core = SharedSettings(settings)
        self._workspace: Workspace | None = None  # of `solve`; each controller has its own

    def __repr__(self) -> str:
        horizons = f"horizon {self.horizon}, control horizon {self.control_horizon}"
        return f"<MPC: {horizons}, solver {self.solver!r}>"

    @property
    def horizon(self) -> int:
        """The number of samples predicted."""
        return self.core.settings.horizon

    @property
    def control_horizon(self) -> int:
        """The number of inputs chosen."""
        return self.core.settings.control_horizon

    @property
    def solver(self) -> str:
        """The solver's name."""
        return self.core.settings.solver

    @property
    def cost(self) -> Cost:
        """The weights. They can be assigned between steps."""
        return self.core.in_force().cost

    @cost.setter
    def cost(self, cost: Cost) -> None:
        self._change(replace(self.core.settings, cost=checks.instance("cost", cost, Cost)))
        self.core.chosen_cost = None

    @property
    def limits(self) -> Limits:
        """The limits. They can be assigned between steps."""
        return self.core.settings.limits

    @limits.setter
    def limits(self, limits: Limits) -> None:
        self._change(replace(self.core.settings, limits=checks.instance("limits", limits, Limits)))

    def _change(self, settings: Settings) -> None:
        self.core.change(settings, self._workspace.blueprint.sizes if self._workspace else None)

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
            Oldest first; the last row is time k. Without a switch in `u_past`, a dwell is over.
        r : array_like
            The reference: a scalar, a vector, or a preview (horizon, tracked outputs) from k + 1.
        d_past : array_like, shape (at least order, d), optional
            The measured disturbances, if the model has any.
        d_future : array_like, shape (samples, d), optional
            Their forecast from k + 1, whose last row holds; by default the last value does.

        Returns
        -------
        Plan
        """
        checks.instance("model", model, ARMAModel)
        n, m, p, d = model.order, model.n_inputs, model.n_outputs, model.n_disturbances
        if d and d_past is None:
            raise ValueError(f"d_past is None; give the past of the model's {d} disturbances")
        y_past, u_given = recent("y_past", y_past, n, p), u_past
        u_past = recent("u_past", u_given, n, m)
        d_past = recent("d_past", d_past, n, d)
        future = d_past[-1:] if d_future is None else checks.rows_ahead("d_future", d_future, d)
        work, sizes, settings = self._workspace, Sizes(n, m, p, d), self.core.in_force()
        if work is None or work.blueprint.sizes != sizes:
            work = Workspace(Blueprint(settings, sizes), whole_plan=True)
        elif work.blueprint.settings is not settings:
            work.adopt(Blueprint(settings, sizes))
        reference = work.reference(checks.finite("r", r))
        self._workspace, planner, qp = work, work.planner, work.planner.qp
        load_model(work.model, model, y_past, np.hstack([u_past, d_past]))
        future = (
            filled(future.take(range(self.horizon), axis=0, mode="clip"))
            if d
            else buffer(self.horizon, 0)
        )
        status = work.plan(filled(u_past[-1]), reference, future)
        u, coarse = (
            planner.inputs.copy(),
            qp.bounds.step.any() or (qp.bounds.min_on > -np.inf).any(),
        )
        if coarse:
            past = u_past if u_given is None else checks.series("u_past", u_given, m)
            u = _rounded(u, past, qp.bounds, self.control_horizon)
        exact = status == OPTIMAL and not coarse
        if exact and (qp.form == RICCATI or self.solver == "cvxpy"):
            y = qp.y.reshape(-1, p).copy()  # simulating an unstable model would amplify rounding
        else:
            with np.errstate(all="ignore"):
                y = model.simulate(u, y_past, u_past, d=future, d_past=d_past)
        binding = find_binding(u, y, u_past[-1], qp.bounds, qp.bounds, self.control_horizon)
        return Plan(u, y, STATUS_NAMES[status], planner.budget.iterations, qp.conflict, binding)


def _rounded(plan: Array, past: Array, bounds: Bounds, chosen: int) -> Array:
    """Round a plan as a controller would, stage by stage. `past` ends with the last input."""
    u, bounds = plan.copy(), copy.deepcopy(bounds)
    for j in np.flatnonzero((bounds.step > 0) | np.isfinite(bounds.min_on)).tolist():
        done, lowest = np.arange(u.shape[1]) < j, np.nan_to_num(bounds.u_min, neginf=0)
        rounding, before, lasts = Rounding(), past[-1, j], max(bounds.dwell[j], 1)
        recent = [switches(bounds, j, value, before) for value in past[::-1][:lasts, j]]
        rounding.held = recent.index(True) if any(recent) else lasts
        for t in range(len(u)):
            bounds.u_max[j] = bounds.upper[min(t, chosen - 1), j] if t else bounds.u_max[j]
            reach = before + np.r_[bounds.du_min[j], bounds.du_max[j]]
            bounds.low[j], bounds.high[j] = np.clip(reach, bounds.u_min[j], bounds.u_max[j])
            make_room(bounds, filled(np.where(done, u[t], lowest)), j)
            mean = plan[t : t + lasts, j].mean()
            u[t, j] = round_input(rounding, bounds, j, plan[t, j], mean, before)
            rounding.held = 1 if switches(bounds, j, before, u[t, j]) else rounding.held + 1
            before = u[t, j]
    return u
