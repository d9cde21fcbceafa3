"""From a scenario to the objects of a run."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import pcac
import plants
from pcac import checks

from ..common.models import load_model
from ..common.types import Array
from ..looping.faults import Fault
from ..looping.rival import Controller, Rival, Terms
from ..looping.schedule import Schedule, tracked
from ._logged import Logged, read_auto_log, rehearsal
from .own_parts import load_part
from .schema import (
    PART,
    PLANTS,
    SCHEMES,
    WIRES,
    Event,
    Scenario,
    Signal,
    Table,
    check_keys,
    defaults,
    fallback_keys,
)
from .wiring import check_range, starting_at

_WORK_PER_SECOND, _LEAST_WORK = 1e9, 5.5e6  # multiply-adds
_STAGES = 50  # of a large plant's plans


@contextmanager
def _in(place: str) -> Iterator[None]:
    """Say which table a refusal is about."""
    try:
        yield
    except (ValueError, TypeError) as error:
        place = "controller" if str(error).startswith("u0 ") else place  # whoever has refused it
        raise ValueError(f"[{place}] {error}") from error


def _delays_paths(table: Table) -> bool:
    return table["type"] == "transfer-function" and isinstance(table.get("dead_time"), list)


def _one_plant(table: Table, seed: int) -> plants.Plant:
    extras = ("type", "dead_time", "input_labels", "output_labels")
    options = {key: value for key, value in table.items() if key not in extras}
    if table["type"] == "python":
        arguments = {"seed": seed, **table.get("arguments", {})}
        return plants.load_plant(table["file"], table["name"], **arguments)
    if _delays_paths(table):
        options["dead_time"] = table["dead_time"]
    if table["type"] not in ("fmu", *WIRES):
        options["seed"] = seed
    return PLANTS[table["type"]](**options)


def build_plant(scenario: Scenario) -> plants.Plant:
    """Build the plant with its timed changes. Dead time is added once the first input is known."""
    table, successors = dict(scenario.plant), {}
    if table["type"] in ("model", "fmu", "gym", "heater-lab", *WIRES) and any(
        event.plant for event in scenario.events
    ):
        raise ValueError(f"[events] cannot change a {table['type']} plant; use disturbances")
    with _in("plant"):
        plant = _one_plant(table, scenario.seed)
    for event in sorted(scenario.events, key=lambda event: event.at):
        if event.plant:
            arguments = table.get("arguments", {}) | event.plant.get("arguments", {})
            table |= event.plant | ({"arguments": arguments} if arguments else {})
            with _in(f"events, at = {event.at}"):
                successors[event.at] = _one_plant(table, scenario.seed)
    with _in("events"):
        return plants.Switching(plant, successors) if successors else plant


def delayed(scenario: Scenario, plant: plants.Plant, first_input: Array) -> plants.Plant:
    """Add the dead time, with the first input already under way."""
    if _delays_paths(scenario.plant):
        return plant
    with _in("plant"):
        samples = checks.integer("dead_time", scenario.plant.get("dead_time", 0), 0)
        checks.real("dead_time", samples, 0, 1e7, closed=True)
    return plants.DeadTime(plant, samples, first_input) if samples else plant


def _measured(scenario: Scenario, plant: plants.Plant) -> int:
    """Return the number of measured disturbances."""
    own = plant.n_disturbances if isinstance(plant, plants.WiredPlant) else 0
    return own + sum(part.measured for part in scenario.disturbances)


def _identifier(scenario: Scenario, plant: plants.Plant) -> pcac.Identifier:
    options, sizes = dict(scenario.identifier or {}), (plant.n_inputs, plant.n_outputs)
    if isinstance(part := options.get("features"), dict) and "file" not in part:
        options["features"] = pcac.Polynomial(**check_keys(part, defaults(pcac.Polynomial)))
    for key in ("backend", "forgetting", "features"):
        if isinstance(part := options.get(key), dict) and "type" not in part:
            options[key] = load_part(check_keys(part, PART), seed=scenario.seed)
    if isinstance(options.get("forgetting"), dict):
        scheme = dict(options["forgetting"])
        options["forgetting"] = SCHEMES[scheme.pop("type")](**scheme)
    if isinstance(options.get("schedule"), dict):
        options["schedule"] = pcac.Schedule(**options["schedule"])
    options["n_disturbances"] = _measured(scenario, plant)
    if "model" not in options:
        return pcac.Identifier(*sizes, options.pop("order", None), **options)
    model = load_model(options.pop("model"))
    if (model.n_inputs, model.n_outputs) != sizes:
        raise ValueError(f"model is {model}; give one with (inputs, outputs) {sizes}, as the plant")
    return pcac.Identifier.from_model(model, **options)


def ending_at(first: Array, u: Array, y: Array) -> tuple[Array, Array]:
    """Return a log with a last run that has no reading, and leaves the input at `first`."""
    return np.r_[u, [first * np.nan, first]], np.r_[y, np.full((2, y.shape[1]), np.nan)]


def _first_input(scenario: Scenario) -> Table:
    return {key: value for key, value in scenario.controller.items() if key == "u0"}


def fallback_alone(scenario: Scenario) -> Scenario:
    """Return the scenario with the fallback of its `auto` as the only controller."""
    table = (scenario.auto or {})["fallback"] | _first_input(scenario)
    kind = {"type": "python" if "file" in table else "pid"}
    return scenario.model_copy(update={"controller": kind | table, "trace": None})


def work_within(seconds: float, inputs: int) -> float:
    """Return a `work_limit` that takes about a quarter of that time, or what most plans need."""
    return max(_WORK_PER_SECOND * seconds, _LEAST_WORK, 2.5 * (_STAGES * inputs) ** 3)


def sample_time(scenario: Scenario, plant: plants.Plant) -> float | None:
    """Return the plant's, in seconds. A model that was given none has none."""
    return None if scenario.plant["type"] == "model" and "dt" not in scenario.plant else plant.dt


def _auto(
    scenario: Scenario, plant: plants.Plant, limits: pcac.Limits, sensors: pcac.Sensors
) -> pcac.PCAC:
    log, sizes = (scenario.auto or {}).get("log"), (plant.n_inputs, plant.n_outputs)
    with _in("auto.log"):
        source = None if log is None else read_auto_log(log, sizes, sample_time(scenario, plant))
        if isinstance(source, Logged) and (have := (source.u.shape[1], source.y.shape[1])) != sizes:
            raise ValueError(f"it has (inputs, outputs) {have}; give one with the plant's {sizes}")
        if isinstance(source, Logged) and "u0" not in scenario.controller:
            scenario = starting_at(scenario, source.last_input, plant)
    with _in("auto"):
        given = {k: v for k, v in scenario.limits.items() if k in defaults(pcac.PCAC.auto)}
        for side in ("u_min", "u_max"):
            checks.finite(f"limits.{side}", given.get(side))
        given["u_min"], given["u_max"] = limits.preview("u", plant.n_inputs)
        options = (scenario.auto or {}) | scenario.controller | given
        for key in ("integral_gain", "smoothing"):
            if options.pop(key, None):  # a saved scenario has the default, 0
                raise ValueError(f"controller.{key} has no effect here; leave it out")
        if not options.pop("safeguards", True):
            raise ValueError("controller.safeguards is false, but auto needs them; leave it out")
        options.pop("log", None)
        measured = _measured(scenario, plant)
        if isinstance(table := options.get("fallback"), dict):
            table = check_keys(table, fallback_keys(table)) | _first_input(scenario)
            options["fallback"] = _rival(table, scenario.seed, plant.n_inputs, limits)
        if "max_bytes" not in options:
            options.setdefault("work_limit", work_within(plant.dt, plant.n_inputs))
        controller = pcac.PCAC.auto(
            plant.n_outputs, seed=scenario.seed, sensors=sensors, n_disturbances=measured, **options
        )
        controller.mpc.limits = limits
    if source is not None:
        with _in("auto.log"):
            u, y = source if isinstance(source, Logged) else rehearsal(source, controller)
            u, y = ending_at(controller.u, u, y)
            controller.learn(u, y, np.zeros((len(u), measured)))
            controller.reset(keep_model=True)  # this run's plant starts afresh
    return controller


def _true_model(scenario: Scenario, plant: Any) -> pcac.Identifier:
    """Return an identifier that has the plant's first model, and does not learn."""
    if not hasattr(getattr(plant, "plant", plant), "arma"):
        raise ValueError('type is "true-model", but the plant is not linear; choose another')
    F, G = delayed(scenario, plant, np.zeros(plant.n_inputs)).arma()  # type: ignore[attr-defined]
    H = np.zeros((*G.shape[:2], _measured(scenario, plant)))
    identifier = pcac.Identifier.from_model(pcac.ARMAModel(F, G, H=H), history="zero")
    identifier.freeze()
    return identifier


def _rival(table: Table, seed: int, m: int, limits: pcac.Limits) -> Any:
    low, high = limits.interval("u", m)
    offered = {"u_min": low, "u_max": high} | ({"u0": table["u0"]} if "u0" in table else {})
    if "file" in table:
        return load_part(table, seed=seed, **offered)()
    return pcac.PID(**{key: table[key] for key in defaults(pcac.PID) if key in table} | offered)


def build_controller(scenario: Scenario, plant: plants.Plant) -> pcac.PCAC:
    """Build the controller, which must be pcac."""
    controller = build_any_controller(scenario, plant)
    if isinstance(controller, Rival):
        kind = scenario.controller["type"]
        raise ValueError(f"controller.type is {kind!r}, which is only for runs; leave it out")
    return controller


def build_any_controller(scenario: Scenario, plant: plants.Plant) -> Controller:
    """Build the controller, sized for the plant."""
    options = dict(scenario.controller)
    kind = options.pop("type", None)
    with _in("limits"):
        limits = pcac.Limits(**scenario.limits)
    with _in("sensors"):
        sensors = pcac.Sensors(**(scenario.sensors or {}))
    if scenario.auto is not None and kind is None:
        return _auto(scenario, plant, limits, sensors)
    with _in("cost"):
        cost = pcac.Cost(**(scenario.cost or {}))
    with _in("controller" if kind else "identifier"):
        if kind in ("pid", "python"):
            own = _rival(scenario.controller, scenario.seed, plant.n_inputs, limits)
            return Rival(own, plant.n_inputs, Terms(limits, cost), sensors)
        identifier = (_true_model if kind else _identifier)(scenario, plant)
    with _in("mpc"):
        mpc = pcac.MPC(cost=cost, limits=limits, **(scenario.mpc or {}))
    with _in("excitation"):
        unasked = kind or (scenario.excitation is None and identifier.model.G.any())
        probe = None if unasked else pcac.Probe(**(scenario.excitation or {}), seed=scenario.seed)
    with _in("controller"):
        return pcac.PCAC(identifier, mpc, probe, sensors=sensors, **options)


def _waveform(signal: Signal, steps: int, channels: int, seed: Sequence[int]) -> Array:
    """Return the signal at unit size: one column, or one per channel for noise."""
    since = np.arange(steps)[:, None] - signal.at
    if signal.type == "ramp":
        return np.clip(since / ((signal.until or 0) - signal.at), 0, 1)
    active = (since >= 0) & (since + signal.at < (signal.until or steps))
    if signal.type == "sinusoid":
        return active * np.sin(2 * np.pi * since / (signal.period or 1) + np.radians(signal.phase))
    if signal.type == "noise":
        noise = np.random.default_rng(seed).standard_normal((steps, channels))
        if signal.time_constant:
            from scipy.signal import lfilter  # it is slow to import

            pole = np.exp(-1 / signal.time_constant)
            noise = lfilter([np.sqrt(1 - pole**2)], [1, -pole], noise, axis=0)
        return active * noise
    return active * 1.0


def _apply(event: Event, controller: Controller) -> None:
    if event.limits:
        controller.mpc.limits = replace(controller.mpc.limits, **event.limits)
    if event.cost:
        controller.mpc.cost = replace(controller.mpc.cost, **event.cost)
    if event.service:
        controller.set_service(**event.service)
    if event.learning is not None:
        (controller.resume if event.learning else controller.freeze)()


def _add_faults(scenario: Scenario, schedule: Schedule, m: int, p: int) -> None:
    for index, event in enumerate(scenario.events):
        for part, faults, count in (
            (event.sensor, schedule.sensor_faults, p),
            (event.actuator, schedule.actuator_faults, m),
        ):
            if part is None:
                continue
            with _in(f"events, at = {event.at}"):
                checks.real("channel", part.channel, 0, count)
            draws = np.random.default_rng((scenario.seed, 5, index)).random(scenario.steps)
            strikes = draws < getattr(part, "share", 1.0)
            if part.fault == "slow":
                strikes &= np.arange(scenario.steps) % round(part.value or 1) != 0
            until = scenario.steps if event.until is None else event.until
            faults.append(Fault(part.fault, part.channel - 1, event.at, until, part.value, strikes))


class _Still(NamedTuple):
    """A controller that holds an input."""

    u: Array

    def step(self, y: Array, r: Array) -> Array:
        return self.u


def build_schedule(scenario: Scenario, plant: plants.Plant, controller: Controller) -> Schedule:
    """Lay out the signals and events, and check that each fits the controller."""
    steps, m, p = scenario.steps, plant.n_inputs, plant.n_outputs
    schedule = Schedule.blank(steps, m, p, len(tracked(controller, p)))
    schedule.diverged_above, measured = scenario.diverged_above, []

    def add(signal: Signal, to: Array, seed: Sequence[int], shared: bool = False) -> Array:
        wave = _waveform(signal, steps, 1 if shared else to.shape[1], seed)
        value = checks.per_channel("value", np.asarray(signal.value, float), to.shape[1])
        to += wave * value
        return wave * value[np.abs(value).argmax()]

    for index, reference in enumerate(scenario.references):
        with _in(f"references.{index}"):
            add(reference, schedule.reference, (scenario.seed, 1, index))
    for index, part in enumerate(scenario.disturbances):
        with _in(f"disturbances.{index}"):
            target = (
                schedule.input_disturbance
                if part.enters == "input"
                else schedule.output_disturbance
            )
            wave = add(part, target, (scenario.seed, 2, index), part.measured)
            measured += [wave] * part.measured
    with _in("noise"):
        add(
            Signal(type="noise", value=scenario.noise.rms),
            schedule.output_disturbance,
            (scenario.seed, 3),
        )
    schedule.measured = np.hstack(measured) if measured else None
    schedule.dropped = (
        np.random.default_rng((scenario.seed, 4)).random(steps) < scenario.noise.dropped
    )

    schedule.preview, schedule.trace = scenario.preview, int(scenario.trace or 0)
    _add_faults(scenario, schedule, m, p)

    trial: Any = None
    if isinstance(controller, Rival):  # the user's own may not be fit to copy
        trial = Rival(_Still(controller.u), m, copy.copy(controller.mpc), controller.sensors)
    elif scenario.events:
        trial = copy.deepcopy(controller)
    for event in sorted(scenario.events, key=lambda event: event.at):
        with _in(f"events, at = {event.at}"):
            _apply(event, trial)
            trial.step(
                np.zeros(p),
                schedule.reference[0],
                d=np.zeros(count) if (count := _measured(scenario, plant)) else None,
            )
            if isinstance(plant, plants.WiredPlant):
                check_range(plant, trial.mpc.limits)
        if event.elapsed is not None:
            schedule.periods[event.at] = event.elapsed
        schedule.events.setdefault(event.at, []).append(partial(_apply, event))
    return schedule
