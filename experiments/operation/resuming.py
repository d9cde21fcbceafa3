"""The station as a scenario has it, or as an earlier operation has left it."""

import json
import sys
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import pcac
import plants

from ..common.output import plain
from ..common.types import Array
from ..looping.setup import nearest_zero
from ..scenario.building import build_controller, build_schedule, delayed
from ..scenario.schema import Operate, Scenario
from ..scenario.wiring import check_may_write, check_range, check_scenario, connect, starting_at
from .changes import LIMITS, limits_by_name
from .folder import check_unused
from .kept import Kept, Lineage, read_kept
from .modes import State
from .ownership import check_plant, check_settings, identity
from .station import Station


def _edited_limits(now: pcac.Limits, before: str, scenario: Scenario, plant: Any) -> pcac.Limits:
    """Return the limits in force, but for those that have been edited in the scenario since."""
    old, new = json.loads(before), plain(scenario.limits)
    edited = {k: scenario.limits.get(k) for k in old | new if old.get(k) != new.get(k)}
    present, declared = (
        limits_by_name(one, plant) for one in (now, pcac.Limits(**scenario.limits))
    )
    for name in edited.keys() & LIMITS:
        with suppress(ValueError, TypeError):  # a preview, or another shape, is replaced whole
            was, given = (np.array(one.get(name), float) for one in (old, new))
            if max(was.ndim, given.ndim) < 2:
                same = (was == given) | (np.isnan(was) & np.isnan(given))
                edited[name] = np.where(same, present[name], declared[name])
    try:
        return replace(now, **edited)
    except ValueError as error:
        raise ValueError(f"[limits] do not fit those that were set on the page: {error}") from None


def _reach(scenario: Scenario, plant: Any, kept: Kept | None) -> Scenario:
    """Connect. If something is pending for a plant that does not answer, start all the same."""
    if not isinstance(plant, plants.WiredPlant):
        return scenario
    if kept is None or not (kept.owed or kept.biased):
        return connect(scenario, plant)
    what = "the safe input" if kept.owed else "the end of the test signal"
    print(f"pcac: {what} is still pending, and is written as soon as it can be", file=sys.stderr)
    plant.keep_writing(kept.safe if kept.owed else None)
    try:
        return connect(scenario, plant)
    except ConnectionError:
        check_scenario(scenario, plant)
        return scenario


def _go_on(station: Station, kept: Kept, start: str | None) -> None:
    """Take up an earlier operation. No input that was only passing is held."""
    station.safe = kept.safe
    station.state, station.pending, station.biased = kept.state, kept.owed, kept.biased
    how = f"was ended by {kept.ended}" if kept.ended else "was cut off; its state was last saved"
    past = f"pcac started again. In {kept.mode}, it {how}{f' at {kept.time}' * bool(kept.time)}."
    if station.wire is None:
        station.go("stopped", f"{past} It has come back stopped.")
    elif station.holds_stop or (kept.state is State.STOPPED and kept.safe is None):  # or format 1
        station.go("stopped", past)
    else:
        left = kept.state.drives and not kept.ended
        station.go(
            "restart", past + " It writes nothing, so the inputs may be as it left them." * left
        )
    if start == "automatic" and kept.mode == "automatic":
        station.go("automatic", past)


def _first_set_points(scenario: Scenario, plant: Any, controller: pcac.PCAC) -> Array:
    first = scenario.model_copy(update={"steps": 1, "events": []})
    return build_schedule(first, plant, controller).reference[0]


def _take_edits(controller: pcac.PCAC, kept: Kept, scenario: Scenario, plant: Any) -> Array:
    """Apply what has been edited in the scenario since it was kept; return the set points."""
    r = _first_set_points(scenario, plant, controller)
    now = identity(scenario, plant, r)
    if kept.limits != now.limits:
        controller.mpc.limits = _edited_limits(controller.mpc.limits, kept.limits, scenario, plant)
    old, new = json.loads(kept.tables or "{}"), json.loads(now.tables)
    if scenario.auto is None and old.get("cost", {"": "unknown"}) != new["cost"]:
        cost = pcac.Cost(**scenario.cost or {})
        if not np.array_equal(cost.tracked, controller.mpc.cost.tracked):  # type: ignore[arg-type]
            raise ValueError("cost.tracked has been edited; undo that, or give another --out")
        controller.mpc.cost = cost
    edited = np.not_equal(old.get("set_point", r), r) & bool(scenario.references)
    return np.where(edited, r, kept.set_point)


def open_station(scenario: Scenario, plant: Any, folder: Path) -> tuple[Station, Lineage]:
    """Return the loop as the scenario has it, or as it was left in the folder."""
    check_unused(folder)
    given, (controller, kept) = scenario, read_kept(folder) or (None, None)
    if kept is not None:
        check_plant(folder, kept, identity(given, plant, None), given)
    if kept is not None and controller is not None:
        check_settings(folder, kept, identity(given, plant, None), controller, given)
    start, told = (scenario.operate or Operate()).start, "u0" in scenario.controller
    scenario = _reach(scenario, plant, kept)
    if isinstance(plant, plants.WiredPlant):
        check_may_write(scenario, plant, kept is not None, True)
    if controller is None:
        if isinstance(plant, plants.WiredPlant) and "u0" not in scenario.controller:
            # Its inputs cannot be read, so nothing is written until the operator has entered them.
            unknown = nearest_zero(pcac.Limits(**scenario.limits), np.zeros(plant.n_inputs))
            scenario = starting_at(scenario, unknown, plant)
        controller = build_controller(scenario, plant)
    first = r = _first_set_points(scenario, plant, controller)
    if kept is not None:
        r = _take_edits(controller, kept, given, plant)
        controller.reset(keep_model=True)
    station = Station(plant, controller, r, scenario.safe_input)
    station.known |= told and kept is None
    if station.wire is not None:
        check_range(station.wire, controller.mpc.limits)
        station.set_points.follow(False)
    if kept is not None:
        station.acting = kept.acting
    if station.wire is not None:
        station.acting = np.where(np.isnan(plant.present), station.acting, plant.present)
        station.known |= not np.isnan(plant.present).any()
    if kept is not None:
        _go_on(station, kept, start)
    elif start == "automatic" or (start is None and getattr(plant, "simulated", False)):
        station.go("automatic")
    for _, was, now, _ in station.set_points.news:
        station.notice += f" The plant's own set point of {now:g} has replaced {was:g}."
    station.notice = station.notice.strip()
    station.plant = delayed(
        scenario, plant, station.acting if station.safe is None else station.safe
    )
    since = time.time() if kept is None or kept.shared_since is None else kept.shared_since
    shared = station.wire is None or station.set_points.all_shared
    return station, identity(given, plant, first)._asdict() | {
        "shared_since": since if shared else None
    }
