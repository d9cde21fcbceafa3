"""What any loop needs beside its plant and controller: labels, a safe input, and a way out."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

import pcac
import plants
from pcac import checks

from ..common.types import Array
from .rival import Controller
from .schedule import tracked


def close_plant(plant: Any) -> None:
    """Close a plant that can be closed."""
    try:
        getattr(plant, "close", lambda: None)()
    except Exception as error:  # the recording matters more
        warnings.warn(f"closing the plant raised {type(error).__name__}: {error}", stacklevel=2)


def safe_input_of(
    given: Any,
    plant: Any,
    controller: Controller,
    realtime: bool,
    acting: Callable[[], Array] | None = None,
) -> Callable[[], Array] | None:
    """Return what gives the safe input. Only a simulation has a default, by its last limits.

    For "hold" that is what is `acting`; without that, there is none, and nothing more is written.
    """
    if isinstance(given, str):
        checks.choice("safe_input", given, ("hold",))
        return acting
    if given is None and realtime and not getattr(plant, "simulated", False):
        raise ValueError(
            'safe_input is missing; give the input to leave this plant with at the end, or "hold"'
        )
    if given is None:
        return (lambda: nearest_zero(controller.mpc.limits, controller.u)) if realtime else None
    return checks.per_channel(
        "safe_input", checks.finite("safe_input", given), len(controller.u)
    ).copy


def nearest_zero(limits: pcac.Limits, last: Array) -> Array:
    """Return the input nearest zero that the limits allow, after the `last`."""
    m = len(last)
    low, high = limits.interval("u", m)
    if limits.A_u is None and not np.any(limits.u_step) and limits.u_min_on is None:
        return np.clip(np.zeros(m), low, high)
    hard = pcac.Limits(low, high, u_step=limits.u_step, A_u=limits.A_u, b_u=limits.b_u)
    if limits.u_min_on is not None:
        hard = replace(hard, u_min_on=np.where(limits.u_min_on <= high, limits.u_min_on, low))
    nothing = pcac.ARMAModel(np.zeros((1, 1, 1)), np.zeros((2, 1, m)))
    return pcac.MPC(1, pcac.Cost(R=1e-12, R_u=1), hard).solve(nothing, [[0]], [last]).u[0]


def labels_of(plant: Any, table: Mapping[str, Any]) -> dict[str, Any]:
    """Return "input_labels" and "output_labels": the table's, the plant's, or u1, y1 and so on."""
    found, counts = {}, (plant.n_inputs, plant.n_outputs)
    for key, letter, count in zip(("input_labels", "output_labels"), "uy", counts, strict=True):
        labels = table.get(key, getattr(plant, key, [f"{letter}{j + 1}" for j in range(count)]))
        if not isinstance(labels, list | tuple) or len(labels) != count:
            raise ValueError(f"{key} is {checks.show(labels)}; give a list of {count} texts")
        found[key] = list(map(str, labels))
    return found


def describe_loop(plant: Any, controller: Controller, table: Mapping[str, Any]) -> dict[str, Any]:
    """Return what a figure needs to know besides the series."""
    p = plant.n_outputs
    description: dict[str, Any] = {
        "dt": checks.real("the plant's dt", plant.dt, 0),
        "tracked": tracked(controller, p),
    }
    if controller.sensors.period is not None:
        description["period"] = description["tracked"] @ np.broadcast_to(
            controller.sensors.period, p
        )
    tuning = controller.tuning if isinstance(controller, pcac.PCAC) else None
    if tuning is not None and len(description["tracked"]) == p and not np.all(tuning.importance):
        description["limits_only"] = np.flatnonzero(np.equal(tuning.importance, 0)).tolist()
    description |= labels_of(plant, table)
    truss = getattr(plant, "plant", plant)
    if isinstance(truss, plants.Truss):
        parts = ("nodes", "bars", "actuators", "sensors", "disturbance_nodes")
        description["truss"] = {part: np.array(getattr(truss, part)) for part in parts}
    return description
