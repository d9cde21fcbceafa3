"""Puts a controller's state together, and keeps it in step with the limits and weights."""

import copy
import math

import numpy as np
from numpy.typing import ArrayLike

from . import checks
from ._core.actuator import Actuator, rest_at
from ._core.clock import Clock
from ._core.model import Integrator
from ._core.stages import Controller
from ._core.watchdog import Memory, Watchdog
from ._jit import Array, bind, buffer, filled
from .excitation import Probe, make_actuator
from .identification.identifier import Parts
from .mpc._blueprint import Blueprint, Sizes
from .mpc._workspace import Workspace
from .mpc.mpc import MPC
from .sensors import Sensors, make_sensors


def first_input(u0: ArrayLike | None, center: Array, blueprint: Blueprint) -> Array:
    """Check the first input. Without one, take the identifier's `center` or else zero."""
    bounds, m = blueprint.bounds, blueprint.sizes.m
    if u0 is None:
        u0 = np.nan_to_num(center)
        if not u0.any():
            checks.zero_is_inside(bounds.u_min, bounds.u_max)
        if not is_allowed(u0, blueprint):
            raise ValueError(f"u0 is missing, and the limits exclude {checks.show(u0)}; give one")
    u0 = checks.per_channel("u0", checks.finite("u0", u0), m)
    if not is_allowed(u0, blueprint):
        raise ValueError(f"u0 is {checks.show(u0)}; give an input within the limits")
    return u0


def allowed_input(mpc: MPC, sizes: Sizes) -> Array:
    """Return any input that meets the limits."""
    bounds = Blueprint(mpc.core.settings, sizes).bounds
    return np.clip(bounds.inside, bounds.u_min, bounds.u_max)


def is_allowed(u: Array, blueprint: Blueprint) -> bool:
    """Tell whether an input meets the magnitude limits and the hard rows."""
    bounds = blueprint.bounds
    rounding = 1e-12 * np.abs(bounds.input_rows) @ np.abs(u)
    coupled = (bounds.input_rows @ u <= bounds.input_limits + rounding).all()
    return bool(coupled and (bounds.u_min <= u).all() and (u <= bounds.u_max).all())


def _make_watchdog(m: int, p: int, q: int, theta: Array) -> Watchdog:
    def memory() -> Memory:
        parts = {"y": buffer(p), "u": buffer(m), "error": buffer(q), "gains": buffer(m, p)}
        return Memory(**parts, theta=buffer(*theta.shape))

    return Watchdog(
        now=memory(),
        last=memory(),
        good=memory(),
        scale=buffer(p),
        goal=buffer(q),
        pinned=buffer(m),
    )


def assemble(
    parts: Parts,
    work: Workspace,
    probe: Probe,
    sensors: Sensors,
    u0: Array,
    integral_gain: float,
    scaled: bool,
) -> Controller:
    """Return the state of a controller that has taken no step.

    It is `scaled` if the identifier's scales are the outputs' usual changes.
    """
    layout, scale, fit = parts.layout, parts.settings.scale, parts.backend.fit
    m, p, bounds = layout.n_inputs, layout.n_outputs, work.blueprint.bounds
    state = Controller(
        sensors=make_sensors(sensors, m, scale[:p] * scaled),
        stream=parts.stream,
        fit=fit,
        dead_zone=None,
        integrator=Integrator(rate=integral_gain, phi=buffer(layout.size), target=buffer(p)),
        model=work.model,
        observer=None,
        targets=buffer(0, 0),
        between=buffer(2, p),
        set_point=buffer(0),
        planner=work.planner,
        watchdog=_make_watchdog(m, p, 0, buffer(0, 0)),
        actuator=make_actuator(probe, layout.size, bounds, u0, scale[p : p + m]),
        timing=Clock(),
    )
    follow(state, work)
    return state


def follow(state: Controller, work: Workspace) -> None:
    """Take on the workspace's present limits and weights."""
    blueprint, fit = work.blueprint, state.fit
    idle = state.actuator.limits.idle
    state.planner, state.actuator.limits = work.planner, copy.deepcopy(blueprint.bounds)
    state.actuator.limits.idle[:] = idle
    state.sensors.tracked = filled(blueprint.tracked)
    q, p = blueprint.tracked.shape
    if len(state.set_point) != q:
        state.targets, state.set_point = buffer(blueprint.settings.horizon, q), buffer(q)
        remembered = fit.theta[: p * (fit.covariance is not None)]
        state.watchdog = _make_watchdog(blueprint.sizes.m, p, q, remembered)
    if not state.steps and math.isnan(state.actuator.applied[0]):
        bind(rest_at, state.actuator)(state.actuator.first)


def keep_dwelling(old: Actuator, new: Actuator) -> None:
    """Let a dwell go on through a reset, since the actuator knows nothing of that."""
    for j in np.flatnonzero(new.limits.dwell > 1):
        new.u[j], new.applied[j], new.roundings[j].held = (
            old.u[j],
            old.applied[j],
            old.roundings[j].held,
        )
    bind(rest_at, new)(new.first)
