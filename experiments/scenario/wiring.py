"""What a plant on a wire needs before a loop starts, and the check that only reads."""

from typing import Any

import numpy as np

import pcac
import plants
from pcac import checks

from ..common.output import markdown_table
from ..common.text import printable
from ..common.types import Array
from .schema import Scenario


def check_range(plant: plants.WiredPlant, limits: pcac.Limits) -> None:
    """Refuse limits that let an input leave its register."""
    low, high = limits.preview("u", plant.n_inputs)
    try:
        plant.check_range(low.min(axis=0), high.max(axis=0))
    except ValueError as error:
        raise ValueError(f"[limits] {error}") from None


def check_scenario(scenario: Scenario, plant: plants.WiredPlant) -> None:
    """Refuse limits or a safe input that the registers cannot hold."""
    check_range(plant, pcac.Limits(**scenario.limits))
    if scenario.safe_input not in (None, "hold"):
        safe = checks.per_channel("safe_input", np.asarray(scenario.safe_input), plant.n_inputs)
        check_range(plant, pcac.Limits(safe, safe))


def check_may_write(
    scenario: Scenario, plant: plants.WiredPlant, resumed: bool = False, shares: bool = False
) -> None:
    """Refuse a scenario that leaves to a default what only its user can know.

    Set points may also come from an operation that is `resumed`, or that `shares` the device's.
    """
    missing = []
    if scenario.safe_input is None:
        missing.append('safe_input, the input to leave the plant with, or "hold"')
    if plant.heartbeat is None and scenario.plant.get("heartbeat") != "none":
        missing.append('plant.heartbeat, which lets a PLC take over if pcac dies, or "none"')
    placed = [shares and signal.set_point is not None for signal in plant.outputs]
    importance = np.resize((scenario.auto or {}).get("importance", 1), plant.n_outputs)
    tracks = np.any(np.where(placed, 0, importance))
    if tracks and not resumed and not any(one.at == 0 for one in scenario.references):
        missing.append("references, with the set points from step 0")
    if missing:
        raise ValueError(f"a plant on a wire is not written to without {'; and '.join(missing)}")


def starting_at(scenario: Scenario, u: Array, plant: plants.Plant) -> Scenario:
    """Return the scenario with an input as its `u0`, as far as its limits allow."""
    u0 = np.clip(u, *pcac.Limits(**scenario.limits).interval("u", plant.n_inputs))
    return scenario.model_copy(update={"controller": scenario.controller | {"u0": u0.tolist()}})


def connect(scenario: Scenario, plant: plants.WiredPlant) -> Scenario:
    """Read the plant and check the scenario. Unless that has a `u0`, give it the present input."""
    check_scenario(scenario, plant)
    plant.connect()
    check_scenario(scenario, plant)  # a server may have told of its types only now
    if np.isnan(plant.d).any():
        raise ConnectionError(f"a disturbance has no reading ({plant.trouble}); run pcac check")
    if any(
        s.set_point and np.isnan(r) for s, r in zip(plant.outputs, plant.set_points, strict=True)
    ):
        raise ConnectionError(f"a set point has no reading ({plant.trouble}); run pcac check")
    if "u0" in scenario.controller or np.isnan(plant.present).any():
        return scenario
    return starting_at(scenario, plant.present, plant)


def signal_table(plant: plants.WiredPlant, description: dict[str, Any]) -> str:
    """Read every signal, and return a table of their values."""
    values = plant.connect()
    names = [*description["output_labels"], *description["input_labels"]]
    names += [f"d{k + 1}" for k in range(plant.n_disturbances)]
    roles = ["output"] * plant.n_outputs + ["input"] * plant.n_inputs
    roles += ["disturbance"] * plant.n_disturbances
    signals = [*plant.outputs, *(s.readback or s for s in plant.inputs), *plant.disturbances]
    rows = [
        [role, name, signal.at, "no reading" if np.isnan(value) else f"{value:.6g}"]
        for role, name, signal, value in zip(roles, names, signals, values, strict=True)
    ]
    for name, signal, r in zip(names, plant.outputs, plant.set_points, strict=False):
        if signal.set_point is not None:
            rows += [
                [
                    "set point",
                    name,
                    signal.set_point.at,
                    "no reading" if np.isnan(r) else f"{r:.6g}",
                ]
            ]
    return markdown_table(["signal", "label", "read at", "value"], rows)


def check_places(plant: plants.WiredPlant) -> str:
    """Refuse an input of which nothing can be read; return a note on other places that cannot."""
    unreadable = plant.unreadable()
    for signal in plant.inputs:
        if signal.at in unreadable and signal.readback is None:
            raise ValueError(
                f"{signal.at} cannot be read, so it may not exist ({unreadable[signal.at]}); check "
                "its address or, if it can only be written, give it write_only = true"
            )
    notes = [
        f"note: {at} cannot be read, so it may not exist ({why})" for at, why in unreadable.items()
    ]
    return "".join(f"{printable(note)}\n" for note in notes)
