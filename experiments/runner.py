"""One run from start to result: of a scenario, or of a plant and a controller of your own."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

import pcac
import plants
from pcac import checks
from pcac.files import PathLike

from .common.output import claim, plain
from .common.types import Array, Progress
from .looping.loop import Recording, record
from .looping.rival import Controller, Rival, Terms
from .looping.schedule import Schedule
from .looping.setup import close_plant, describe_loop, safe_input_of
from .looping.signals import Interruption, interruptible
from .reporting.heading import heading
from .reporting.journal import Journal
from .reporting.operating_points import profile
from .reporting.swings import swings_by_itself, why_no_margins
from .result import FILES, Result, make_result
from .scenario.building import (
    build_any_controller,
    build_plant,
    build_schedule,
    delayed,
    fallback_alone,
)
from .scenario.loading import load_scenario, resolved_toml
from .scenario.schema import WIRES, Scenario
from .scenario.wiring import check_may_write, check_range, connect

__all__ = ["run", "simulate"]


def run(
    scenario: PathLike | Mapping[str, Any] | Scenario,
    overrides: Mapping[str, Any] | None = None,
    *,
    out: PathLike | None = None,
    force: bool = False,
    realtime: bool = False,
    progress: Progress | None = None,
) -> Result:
    """Run a scenario, as ``pcac run`` does.

    Ctrl-C, and a plant that diverges or raises, end the run without an exception: see the
    result's `outcome`.

    Parameters
    ----------
    scenario, overrides
        As in `load_scenario`.
    out : path, optional
        A folder to save the result in.
    force : bool
        Whether an earlier result in `out` may be replaced.
    realtime : bool
        Whether to pace the loop by the plant's `dt`. No baseline is run, and the scenario's
        `safe_input` is applied at the end. Rows go to `out` as they come, and to a terminal.
    progress : callable, optional
        Called with the steps done and their total.
    """
    scenario = load_scenario(scenario, overrides)
    if "port" in scenario.plant and not realtime:
        raise ValueError("plant.port names a real board; run it with --realtime (realtime=True)")
    if scenario.plant["type"] in WIRES and not realtime:
        raise ValueError("the plant is a real one; run it with --realtime (realtime=True)")
    if (scenario.auto or {}).get("fallback") == "plant":
        raise ValueError('auto.fallback is "plant", which only pcac operate can hand back to')
    text = resolved_toml(scenario)
    goal = None if scenario.goal is None else scenario.goal.model_dump(exclude_none=True)
    if out is not None:
        claim(out, FILES, force, create=False)
    with ExitStack() as until_saved:
        with _built(scenario, live=True) as (bare, plant, controller, schedule):
            description = describe_loop(bare, controller, scenario.plant)
            description |= {"name": scenario.name, "seed": scenario.seed}
            if not any({"y_min", "y_max"} & set(event.limits or ()) for event in scenario.events):
                description["y_limits"] = plain(controller.mpc.limits.interval("y", bare.n_outputs))
            safe = safe_input_of(scenario.safe_input, bare, controller, realtime)
            journals = []
            if out is not None:
                folder = claim(out, FILES, force)
                journals = [Journal(folder, description, goal, text)] if realtime else []
            stop = until_saved.enter_context(interruptible(realtime))
            recording = record(
                plant, controller, schedule, stop, realtime, safe, progress, journals
            )
        for journal in journals:
            recording.note(journal.trouble())
        description |= _learnt(controller, recording, schedule)
        # A class of the user's own may be a rig, which must not be driven a second time unasked.
        own = scenario.plant["type"] == "python"
        baseline = scenario.baseline or ("none" if own else "open-loop")
        if baseline != "none" and not realtime and recording.outcome == "completed":
            if baseline == "open-loop":
                other = _open_loop(scenario, schedule, recording.series["u"][0], stop)
            else:
                other = (_frozen if baseline == "frozen" else _fallback)(scenario, stop)
            _add_baseline(other, baseline, recording)
            description["baseline"] = baseline
        heard = _hear(stop, recording)
        result = make_result(recording, description, goal, text)
        if out is not None:
            result.save(out, force=True)
    if stop.name and not heard:  # it came too late to be in the result
        raise KeyboardInterrupt
    return result


def _hear(stop: Interruption, recording: Recording) -> bool:
    """Tell whether a stop has been asked for, and note one that came after the last step."""
    if stop.name and recording.outcome == "completed":
        recording.outcome = "interrupted"
        recording.note(f"stopped by {stop.name} after the last step")
    return bool(stop.name)


def simulate(
    plant: plants.Plant,
    controller: Any,
    steps: int,
    r: ArrayLike = 0.0,
    *,
    realtime: bool = False,
    safe_input: ArrayLike | Literal["hold"] | None = None,
    progress: Progress | None = None,
    trace: bool | int = False,
) -> Result:
    """Run your own plant and controller. The plant is not closed afterwards.

    Parameters
    ----------
    plant : plants.Plant
    controller : pcac.PCAC, or anything with `u` and ``step(y, r)``
        Another controller's input is clipped to its `u_min` and `u_max`, if it has them.
    steps : int
    r : array_like
        The reference: a scalar, a vector, or a series (steps, tracked outputs).
    realtime : bool
        Whether to pace the loop by the plant's `dt`.
    safe_input : array_like, shape (m,), or "hold", optional
        Applied on every way out. In real time it defaults to the allowed input nearest zero.
        With "hold", the inputs stay where they are.
    progress : callable, optional
        Called with the steps done and their total.
    trace : bool or int
        Whether to add the series "theta", "covariance_eigenvalues" and, for a linear plant,
        "parameter_error". With a number, they have a row for every so many steps.
    """
    steps, need = checks.integer("steps", steps), (plant.n_inputs, plant.n_outputs)
    if not isinstance(controller, pcac.PCAC):
        own = {
            key: getattr(controller, key) for key in ("u_min", "u_max") if hasattr(controller, key)
        }
        terms = Terms(pcac.Limits(**own), pcac.Cost())
        controller = Rival(controller, plant.n_inputs, terms, pcac.Sensors())
    elif (have := (controller.model.n_inputs, controller.model.n_outputs)) != need:
        raise ValueError(
            f"controller has (inputs, outputs) {have}; give one with the plant's {need}"
        )
    if isinstance(plant, plants.WiredPlant):
        if not realtime:
            raise ValueError("realtime is False, but the plant is a real one; give True")
        plant.connect()
        check_range(plant, controller.mpc.limits)
    description = describe_loop(plant, controller, {})
    schedule = Schedule.blank(steps, *need, len(description["tracked"]))
    schedule.reference[...] = checks.preview("r", r, *schedule.reference.shape)
    schedule.trace = checks.integer("trace", int(trace) if isinstance(trace, bool) else trace, 0)
    safe = safe_input_of(safe_input, plant, controller, realtime)
    with interruptible(realtime) as stop:
        recording = record(plant, controller, schedule, stop, realtime, safe, progress)
    _hear(stop, recording)
    description |= _learnt(controller, recording, schedule) | {"name": type(plant).__name__}
    return make_result(recording, description, None, None)


def controller_of(scenario: Scenario) -> Controller:
    """Return a scenario's controller, before its first step."""
    with _built(scenario) as (_, _, controller, _):
        return controller


@contextmanager
def _built(
    scenario: Scenario, live: bool = False
) -> Iterator[tuple[plants.Plant, plants.Plant, Controller, Schedule]]:
    """Yield the plant without and with its dead time, the controller and the schedule."""
    plant = build_plant(scenario)
    try:
        if live and isinstance(plant, plants.WiredPlant):
            scenario = connect(scenario, plant)
            check_may_write(scenario, plant)
        controller = build_any_controller(scenario, plant)
        schedule = build_schedule(scenario, plant, controller)
        yield plant, delayed(scenario, plant, controller.u), controller, schedule
    finally:
        close_plant(plant)


def _frozen(scenario: Scenario, stop: Interruption) -> Recording:
    with _built(scenario) as (_, plant, controller, schedule):
        change = min(event.at for event in scenario.events if event.plant)
        schedule.events[change].append(lambda one: one.freeze())
        schedule.trace = 0
        return record(plant, controller, schedule, stop)


def _fallback(scenario: Scenario, stop: Interruption) -> Recording:
    with _built(fallback_alone(scenario)) as (_, plant, controller, schedule):
        return record(plant, controller, schedule, stop)


def _open_loop(scenario: Scenario, schedule: Schedule, u: Array, stop: Interruption) -> Recording:
    plant, faults = (
        build_plant(scenario),
        [replace(one, held=None) for one in schedule.actuator_faults],
    )
    try:
        return record(
            delayed(scenario, plant, u), u, replace(schedule, actuator_faults=faults), stop
        )
    finally:
        close_plant(plant)


def _add_baseline(other: Recording, kind: str, recording: Recording) -> None:
    recording.series["baseline"] = other.series["y"]
    if other.outcome != "completed":
        recording.message = f"in the {kind} baseline, {other.message}"
    if other.outcome == "interrupted":
        recording.outcome = other.outcome


def _doubt_margins(controller: pcac.PCAC, recording: Recording, schedule: Schedule) -> str:
    """Return why the margins of the last model are not the loop's; nothing if they may be."""
    if reason := why_no_margins(controller):
        return reason
    series, end = recording.series, len(recording.series["u"])
    faults = (fault.until for fault in schedule.sensor_faults + schedule.actuator_faults)
    moves = 1 + np.flatnonzero(np.diff(series["r"], axis=0).any(axis=1) | series["probing"][:-1])
    since = max(k for k in (0, *schedule.events, *faults, *moves[-1:]) if k < end or not k)
    loads = np.c_[schedule.input_disturbance, schedule.output_disturbance][since:end]
    if swings_by_itself(series["y"][since:], series["prediction_error"][since:], loads):
        return "the outputs have swung in a way that the model does not explain"
    return ""


def _learnt(controller: Controller, recording: Recording, schedule: Schedule) -> dict[str, Any]:
    """Return the safeguards' acts, the margins at the end, and the response that was found."""
    if isinstance(controller, Rival):
        return {}
    tuning, found = controller.tuning, dict[str, Any](safeguards=controller.safeguard_acts)
    if recording.trace is not None:
        found["trace"] = recording.trace
    if tuning is None and not np.isfinite(controller.identifier.estimator.theta).all():
        found["estimate_lost"] = True
    if tuning is not None and tuning.phase == "probing":
        return found
    planning = controller.info.in_charge and controller.info.reason != "trimming"
    with suppress(ValueError):  # a model that is not finite has none
        if (plan := controller.last_plan()) is not None and planning:
            found["heading"] = heading(plan)
        if doubt := _doubt_margins(controller, recording, schedule):
            found["no_margins"] = doubt
        else:
            found["margins"] = plain(asdict(controller.margins()))
        u, y = recording.series["u"], recording.series["y"]
        if (model := controller.scheduled_model) is not None and np.isfinite(y).all(axis=1).any():
            d = u[:, :0] if schedule.measured is None else schedule.measured[: len(u)]
            ahead = tuning.horizon if tuning else controller.mpc.horizon
            # A closed loop shows little of what the plant does beyond the plan's horizon.
            found["operating_points"] = profile(model, y, u, d, ahead, settle=False)
    if tuning is not None:
        parts = {"value": tuning.response, "deviation": tuning.response_deviation}
        found["response"] = parts | {"stride": tuning.stride}
    return found
