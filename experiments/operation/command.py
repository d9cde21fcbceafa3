"""Starting an operation, or going on with one, and ending it safely."""

import math
import sys
from collections.abc import Mapping
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

import pcac
from pcac import checks
from pcac.files import PathLike

from ..common.output import claim, plain
from ..common.text import printable
from ..looping.setup import close_plant, describe_loop
from ..looping.signals import interruptible
from ..scenario.building import build_plant
from ..scenario.loading import load_with
from ..scenario.schema import Operate, Scenario
from .changes import Desk
from .folder import Scribe, locked, tables
from .page import Page
from .resuming import open_station
from .supervision import Supervisor

__all__ = ["operate"]

_SWITCH_INTERVAL = 2e-4  # seconds for which the threads that write may keep a sample waiting


def _compile_the_rest() -> None:
    """Use the kernels behind the page's figures once, so that no sample has to wait for them."""
    model = pcac.ARMAModel([-0.5], [0, 1])
    controller = pcac.PCAC(pcac.Identifier.from_model(model), pcac.MPC(3))
    controller.step(0.0)
    controller.last_plan()
    controller.margins()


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

    Raises
    ------
    OSError
        At the end, if the safe input has not arrived, or something could not be saved.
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
        station, lineage = open_station(scenario, plant, folder)
        _compile_the_rest()
        station.controller.set_service()
        description = describe_loop(plant, station.controller, scenario.plant)
        description |= {"name": scenario.name, "period": description["dt"] / speed}
        measured = station.controller.identifier.regressor.n_disturbances
        description["disturbances"] = measured
        page = stack.enter_context(closing(Page(host, port, plain(description), tables(folder))))
        megabytes = (scenario.operate or Operate()).record_megabytes or math.inf
        stop = stack.enter_context(interruptible(realtime=True))
        scribe = stack.enter_context(Scribe(folder, description, megabytes))
        desk = Desk(station, description, pcac.Limits(**scenario.limits))
        supervisor = Supervisor(station, desk, scribe, page, description, lineage)
        stack.callback(sys.setswitchinterval, sys.getswitchinterval())
        sys.setswitchinterval(_SWITCH_INTERVAL)
        mode = station.state.mode
        print(printable(f"{scenario.name} is in {mode}; its state and record are in {folder}"))
        print(f"the operator's page: {page.url}", flush=True)
        try:
            with suppress(KeyboardInterrupt):
                supervisor.run(count, stop)
        finally:
            stop.disarm()
            pending = supervisor.end(
                stop.name or ("an error" if sys.exception() else "its last step")
            )
    lost = scribe.losses and f"Lost: {scribe.losses}. {scribe.trouble}".rstrip()
    if pending or lost:
        raise (ConnectionError if pending else OSError)(f"{pending} {lost}".strip())
