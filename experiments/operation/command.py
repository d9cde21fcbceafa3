"""Starting an operation, or going on with one, and ending it safely."""

import json
import math
import sys
from collections.abc import Mapping
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

import numpy as np

import pcac
import plants
from pcac import checks
from pcac.files import PathLike

from .._output import claim, plain
from .._text import printable
from ..scenario.building import build_controller, build_plant, build_schedule, delayed
from ..scenario.loading import load_with
from ..scenario.schema import Operate, Scenario
from ..setup import close_plant, describe_loop
from ..signals import interruptible
from ..wiring import check_range, connect
from .folder import Kept, Scribe, locked, read_kept
from .page import Page
from .station import Station
from .supervision import Supervisor

__all__ = ["operate"]

_SWITCH_INTERVAL = 2e-4  # seconds for which the threads that write may keep a sample waiting


def _identity(scenario: Scenario, plant: Any) -> tuple[str, str]:
    """Return what tells this plant from another, and the scenario's limits."""
    sizes = f"{plant.n_inputs} inputs and {plant.n_outputs} outputs"
    limits = json.dumps(plain(scenario.limits), sort_keys=True)
    return f"a {scenario.plant['type']} plant with {sizes}, sampled every {plant.dt:g} s", limits


def _station(scenario: Scenario, plant: Any, folder: Path) -> Station:
    """Return the loop as the scenario has it, or as it was left in the folder."""
    earlier, (name, limits) = read_kept(folder), _identity(scenario, plant)
    start = (scenario.operate or Operate()).start
    if earlier is None:
        controller = build_controller(scenario, plant)
        r = build_schedule(
            scenario.model_copy(update={"steps": 1, "events": []}), plant, controller
        ).reference[0]
        automatic = start == "automatic" or (start is None and getattr(plant, "simulated", False))
        station = Station(
            delayed(scenario, plant, controller.u), controller, r, scenario.safe_input
        )
    else:
        controller, kept = earlier
        if kept.plant != name:
            raise ValueError(f"{folder} belongs to {kept.plant}, not to {name}; give another --out")
        if kept.limits != limits:  # the scenario has been edited since
            controller.mpc.limits = pcac.Limits(**scenario.limits)
        controller.reset(keep_model=True)
        automatic = start == "automatic" and kept.mode == "automatic"
        station = Station(
            delayed(scenario, plant, kept.acting), controller, kept.set_point, scenario.safe_input
        )
        station.acting = np.clip(kept.acting, *controller.mpc.limits.interval("u", plant.n_inputs))
        station.held = None if station.wire else station.acting
    if station.wire is not None:
        check_range(station.wire, controller.mpc.limits)
        station.acting = np.where(np.isnan(plant.present), station.acting, plant.present)
    station.set_mode("automatic" if automatic else "manual")
    return station


def _compile_the_rest() -> None:
    """Use the kernels behind the page's figures once, so that no sample has to wait for them."""
    model = pcac.ARMAModel([-0.5], [0, 1])
    controller = pcac.PCAC(pcac.Identifier.from_model(model), pcac.MPC(3))
    controller.step(0.0)
    controller.last_plan()
    controller.margins()


def _leave_safely(station: Station) -> None:
    """Apply the safe input, unless the plant is in other hands."""
    plant = station.plant
    while isinstance(plant, plants.DeadTime):
        plant = plant.plant
    if station.mode == "automatic" or station.held is not None:
        assert station.safe_input is not None
        station.acting = station.safe_input()
        (plant.write if station.wire else plant.step)(station.acting)


def operate(
    scenario: PathLike | Mapping[str, Any] | Scenario,
    overrides: Mapping[str, Any] | None = None,
    *,
    out: PathLike | None = None,
    host: str = "127.0.0.1",
    port: int = 0,
    speed: float = 1.0,
    steps: int | None = None,
) -> None:
    """Run a loop until Ctrl-C, with a page for its operator, as ``pcac operate`` does.

    Parameters
    ----------
    scenario, overrides
        As in `load_scenario`. Its references at step 0 are the first set points. Its `steps`,
        events, disturbances and noise are not used.
    out : path, optional
        The folder for the checkpoint and the record, by default ``results/NAME-operate``. If it
        holds an earlier operation, that goes on.
    host, port : str, int
        Where the page listens; port 0 is any. Its address is printed, with its token.
    speed : float
        How many times faster than real time a simulated plant runs.
    steps : int, optional
        End after so many samples.
    """
    scenario = load_with(scenario, overrides, {"steps": 1})
    count, speed = (
        math.inf if steps is None else checks.integer("steps", steps),
        checks.real("speed", speed, 0),
    )
    folder = claim(out or Path("results", f"{Path(scenario.name).name}-operate"), [], False)
    with ExitStack() as stack:
        stack.enter_context(locked(folder))
        stack.callback(close_plant, plant := build_plant(scenario))
        if speed != 1 and not getattr(plant, "simulated", False):
            raise ValueError(f"speed is {speed:g}, but the plant is not simulated; leave it out")
        if isinstance(plant, plants.WiredPlant):
            scenario = connect(scenario, plant)
        station = _station(scenario, plant, folder)
        _compile_the_rest()
        description = describe_loop(plant, station.controller, scenario.plant)
        description |= {"name": scenario.name, "period": description["dt"] / speed}
        page = stack.enter_context(closing(Page(host, port, plain(description))))
        measured = station.controller.identifier.regressor.n_disturbances
        megabytes = (scenario.operate or Operate()).record_megabytes
        stop = stack.enter_context(interruptible(realtime=True))
        scribe = stack.enter_context(Scribe(folder, description, measured, megabytes))
        identity = _identity(scenario, plant)
        supervisor = Supervisor(
            station,
            scribe,
            page,
            description["period"],
            lambda: Kept(station.r, station.mode, station.acting, *identity),
        )
        stack.callback(sys.setswitchinterval, sys.getswitchinterval())
        sys.setswitchinterval(_SWITCH_INTERVAL)
        print(
            printable(f"{scenario.name} is in {station.mode}; its state and record are in {folder}")
        )
        print(f"the operator's page: {page.url}", flush=True)
        scribe.note(supervisor.now, "start", station.mode)
        try:
            with suppress(KeyboardInterrupt):
                supervisor.run(count, stop)
        finally:
            stop.disarm()
            stack.callback(supervisor.save)
            scribe.note(
                supervisor.now, "end", stop.name or ("an error" if sys.exception() else "all steps")
            )
            _leave_safely(station)
