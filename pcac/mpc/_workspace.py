"""One user's workspace of an `MPC`: the planner's memory, and any outside solver."""

import copy
import math
from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from .._core.planning.active_set import Search
from .._core.planning.budget import Budget
from .._core.planning.condensed import GROUP, Condensed
from .._core.planning.interior_point import Interior
from .._core.planning.newton import BLOCK, Newton
from .._core.planning.planner import Planner, Solver, plan
from .._core.planning.prediction import Prediction
from .._core.planning.qp import QP, RICCATI
from .._core.planning.ranks import Ranks
from .._core.planning.riccati import Riccati
from .._core.planning.working_set import WorkingSet
from .._jit import TILE, Array, bind, buffer, filled, integers
from .._stored import Stored
from ..files import State
from ..identification._workspace import make_model
from ._blueprint import Blueprint

STATUS_NAMES = ("optimal", "approximate", "iteration_limit", "time_limit", "failed")
_ROOM = checks.MEMORY_LIMIT // 16  # doubles for each of the solver's two methods


def _make_qp(blueprint: Blueprint) -> QP:
    sizes, settings, q = blueprint.sizes, blueprint.settings, blueprint.weights.reference.shape[2]
    m, p, horizon, span = sizes.m, sizes.p, settings.horizon, sizes.order * sizes.p
    size, length, width = m * settings.control_horizon, horizon * p, 2 * m + span + 1
    riccati = blueprint.form == RICCATI or settings.max_binding is None
    return QP(
        weights=copy.deepcopy(blueprint.weights),
        bounds=copy.deepcopy(blueprint.bounds),
        prediction=Prediction(
            reference=buffer(horizon, q),
            disturbance=buffer(horizon, sizes.d),
            forcing=buffer(length),
            responses=buffer(m + 1, length),
            held=buffer(m, length),
            sequence=buffer(length),
            weighted=buffer(length),
        ),
        condensed=Condensed(
            matrix=buffer(size * (blueprint.form != RICCATI), size),
            linear=buffer(size),
            generator=buffer(2 * q + m + GROUP, horizon * m),
            factors=buffer(2 * q),
        ),
        riccati=Riccati(
            gains=buffer(settings.control_horizon * riccati, m, width),
            tableau=buffer(2 * riccati, q + 3 * m + span, width),
            state=buffer((length + span + p) * riccati),
            on_inputs=buffer(m),
            factors=buffer(m),
        ),
        anchor=buffer(m),
        w=buffer(blueprint.variables),
        u=buffer(size),
        y=buffer(length),
        values=buffer(*blueprint.bounds.lower.shape),
    )


def _make_search(qp: QP, max_binding: int | None) -> Search:
    (horizon, width), size = qp.values.shape, len(qp.w)
    # Hard members are independent, so there are no more of them than variables.
    most = min(size + horizon * np.count_nonzero(qp.bounds.compliance), _cells(qp)) + 3
    affordable = int(math.sqrt(_ROOM + size**2 / 4) - size / 2)
    capacity = min(most, affordable, (max_binding or most) + 1)  # the last place is a candidate's
    active = WorkingSet(
        cell=integers(capacity),
        sign=buffer(capacity),
        room=buffer(capacity),
        multiplier=buffer(capacity),
        length=integers(capacity),
        rows=buffer(capacity, size),
        factor=buffer(capacity, capacity),
        cosines=buffer(capacity),
        sines=buffer(capacity),
    )
    return Search(
        active=active,
        base=buffer(horizon, width),
        side=buffer(horizon, width),
        span=buffer(width),
        aimed=buffer(width),
        accepted=buffer(width),
        direction=buffer(capacity),
        sparing=capacity < most,
    )


def _cells(qp: QP) -> int:
    """Count the cells that may have a limit."""
    return len(qp.values) * len(qp.bounds.limited)


def _make_interior(qp: QP, whole_plan: bool) -> Interior | None:
    count, size = _cells(qp), len(qp.w)
    if not count or (count + 2 * size) * size > _ROOM:
        return None
    width = math.ceil(size / TILE) * TILE
    newton = Newton(
        rows=buffer(count, size),
        end=integers(count),
        column=integers(2 * count),
        entry=buffer(2 * count),
        per_row=buffer(count),
        block=buffer(min(BLOCK, max(count, size)), width),
        block_end=integers(BLOCK),
        factors=buffer(TILE),
        hessian=buffer(width, width),
        normal=buffer(width, width),
        damping=buffer(size),
        gradient=buffer(size),
        step=buffer(size),
    )
    names = ("sign", "span", "room", "compliance", "gap", "multiplier", "stiffness", "change")
    steps = ("gap_step", "multiplier_step", "gap_loss", "multiplier_loss")
    per_side: dict[str, Any] = {name: buffer(2 * count) for name in names + steps}
    return Interior(
        newton=newton,
        cell=integers(count),
        row=integers(2 * count),
        whole_plan=whole_plan,
        **per_side,
    )


def _make_ranks(blueprint: Blueprint) -> Ranks | None:
    places, shape = blueprint.places, blueprint.bounds.lower.shape
    if not places.any():
        return None
    return Ranks(
        place=filled(places, np.int64),
        count=places.max() + 1,
        lower=buffer(*shape),
        upper=buffer(*shape),
        compliance=buffer(shape[1]),
    )


class Workspace:
    """A `planner` and a `model`, and the kernel `plan` bound to them.

    Without `whole_plan`, only the first input of a plan must be exact.
    """

    def __init__(self, blueprint: Blueprint, whole_plan: bool = False) -> None:
        sizes, self._whole_plan = blueprint.sizes, whole_plan
        self.model = make_model(sizes.order, sizes.p, sizes.m + sizes.d)
        self._build(blueprint)

    def _build(self, blueprint: Blueprint) -> None:
        self.blueprint, settings, qp = blueprint, blueprint.settings, _make_qp(blueprint)
        self.stand_ins: dict[str, Callable[..., Any]] = {}
        solver = None
        if settings.solver == "auto":
            interior = (
                _make_interior(qp, self._whole_plan) if settings.max_binding is None else None
            )
            solver = Solver(search=_make_search(qp, settings.max_binding), interior=interior)
        else:
            module = import_module(f"._{settings.solver}", __package__)
            self.stand_ins["solve"] = getattr(module, settings.solver.upper())()
        self.planner = Planner(
            qp=qp,
            solver=solver,
            ranks=_make_ranks(blueprint),
            inputs=buffer(settings.horizon, blueprint.sizes.m),
            trial=buffer(settings.horizon, blueprint.sizes.m),
            form=blueprint.form,
            budget=Budget(
                work_limit=settings.work_limit or math.inf,
                max_iterations=min(settings.max_iterations or 0, 2**31 - 1),
                time_limit=settings.time_limit or math.inf,
            ),
        )
        self.plan = bind(plan, self.planner, self.model, **self.stand_ins)
        self._reference, self._scalar = buffer(1, qp.prediction.reference.shape[1]), 0.0
        self._vector = buffer(*self._reference.shape)

    def adopt(self, blueprint: Blueprint) -> None:
        """Take on new weights and limits, keeping the warm start where the layout allows."""
        before = self.planner
        if blueprint.layout() == self.blueprint.layout():
            self.blueprint = blueprint
            before.qp.weights.overwrite(blueprint.weights)
            before.qp.bounds.overwrite(blueprint.bounds)
        else:
            self._build(blueprint)
            self.planner.inputs[...], self.planner.has_plan = before.inputs, before.has_plan

    def reset(self) -> None:
        """Forget the last plan."""
        self._build(self.blueprint)

    def reference(self, r: ArrayLike, any_length: bool = False) -> Array:
        """Return a scalar, a vector or a preview as rows. A vector may still hold NaN."""
        if isinstance(r, float | int) and r == self._scalar:
            return self._reference
        if type(r) is np.ndarray and r.shape == self._vector.shape[1:] and r.dtype.kind == "f":
            self._vector[...] = r
            return self._vector
        stages, q = self.planner.qp.prediction.reference.shape
        if any_length and checks.numbers("r", r).ndim:
            return checks.rows_ahead("r", r, q)
        values = checks.preview("r", r, stages, q)
        if values.ndim == 0:
            self._reference[...] = self._scalar = float(values)
            return self._reference
        rows = np.empty((len(values) if values.ndim == 2 else 1, self._vector.size))
        rows[...] = values
        return rows

    def store(self) -> State:
        """Return the last plan, and the limits that bound it."""
        planner, cells, signs = self.planner, np.zeros(0, int), np.zeros(0)
        if planner.solver is not None:
            active = planner.solver.search.active
            cells, signs = active.cell[: active.count], active.sign[: active.count]
        stage, column = np.divmod(cells, planner.qp.values.shape[1])
        status = STATUS_NAMES[planner.status]
        binding = {"stage": stage, "column": column, "sign": signs}
        return {
            "exists": planner.has_plan,
            "status": status,
            "cut_short": planner.cut_short,
            "u": planner.inputs,
            "binding": binding,
        }

    def restore(self, stored: Stored) -> None:
        """Undo `store`."""
        planner, binding = self.planner, stored.table("binding")
        planner.has_plan = stored.flag("exists")
        planner.status = stored.choice("status", STATUS_NAMES)
        planner.cut_short = stored.count("cut_short") if stored.has("cut_short") else 0
        stored.fill("u", planner.inputs)
        if planner.solver is not None:
            active, (horizon, width) = planner.solver.search.active, planner.qp.values.shape
            shape = (len(binding.values["sign"]),)
            stage = binding.array("stage", shape, 0, horizon - 1).astype(int)
            column = binding.array("column", shape, 0, width - 1).astype(int)
            sign = np.where(binding.array("sign", shape, -1, 1) > 0, 1, -1)
            count = active.count = min(len(sign), len(active.cell) - 1)
            active.cell[:count], active.sign[:count] = (
                (stage * width + column)[:count],
                sign[:count],
            )
