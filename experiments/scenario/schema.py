"""What a scenario file may hold.

A table that configures a class takes that class's arguments, so the two cannot drift apart.
"""

import difflib
import inspect
from collections.abc import Callable, Iterable
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

import pcac
import plants
from pcac import checks

from ._model_plant import ModelPlant

__all__ = ["Scenario"]

FORMAT_VERSION = 1
Table = dict[str, Any]
Finite = Annotated[float, Field(allow_inf_nan=False)]
Channels = Finite | list[Finite]
Step = Annotated[int, Field(ge=0)]

PLANTS: dict[str, Callable[..., Any]] = {
    "truss": plants.Truss,
    "transfer-function": plants.LinearPlant.from_transfer_function,
    "state-space": plants.LinearPlant,
    "model": ModelPlant,
    "quadruple-tank": plants.QuadrupleTank,
    "cstr": plants.CSTR,
    "ph": plants.Neutralization,
    "cone": plants.ConicalTank,
    "heater-lab": plants.HeaterLab,
    "fmu": plants.FMUPlant,
    "gym": plants.GymPlant,
    "python": plants.load_plant,
    "modbus": plants.ModbusPlant,
    "opcua": plants.OPCUAPlant,
    "mqtt": plants.MQTTPlant,
    "serial": plants.SerialPlant,
}
WIRES = ("modbus", "opcua", "mqtt", "serial")
SCHEMES: dict[str, Callable[..., Any]] = {
    "constant": pcac.ConstantForgetting,
    "resetting": pcac.ExponentialResetting,
    "directional": pcac.DirectionalForgetting,
    "random-walk": pcac.RandomWalk,
    "rms-ratio": pcac.RMSRatio,
    "f-test": pcac.FTest,
}
_LOG_KEYS = ("file", "inputs", "outputs", "time", "encoding", "decimal", "sheet", "dt")
REQUIRED = inspect.Parameter.empty


class UnknownKey(ValueError):
    """A key that its table does not have."""

    def __init__(self, key: str, known: Iterable[str]) -> None:
        self.key, known = key, list(known)
        nearest = difflib.get_close_matches(key, known, n=1, cutoff=0)[0]
        nearest = next((name for name in known if name.lower() == key.lower()), nearest)
        super().__init__(f"unknown key; did you mean {nearest!r}? The keys are {', '.join(known)}")


def defaults(function: Callable[..., Any], *skipped: str) -> Table:
    """Return a function's named arguments and their defaults."""
    parameters = inspect.signature(function).parameters.values()
    return {
        p.name: p.default for p in parameters if p.name not in skipped and p.kind != p.VAR_KEYWORD
    }


def plant_keys(kind: str) -> Table:
    """Return the keys of a ``[plant]`` table."""
    keys = {"type": REQUIRED, **defaults(PLANTS[kind], "seed")}
    if kind == "transfer-function":
        keys = defaults(plants.LinearPlant, "A", "B", "C", "D", "seed") | keys
    if kind in WIRES:
        return keys | defaults(plants.WiredPlant) | {"input_labels": None, "output_labels": None}
    if kind == "python":
        keys["arguments"] = None
    return keys | {"dead_time": 0, "input_labels": None, "output_labels": None}


_LIMIT_KEYS = defaults(pcac.Limits)
KEYS = {
    "identifier": defaults(pcac.Identifier, "n_inputs", "n_outputs", "n_disturbances")
    | {"order": None, "model": None},
    "mpc": defaults(pcac.MPC, "cost", "limits"),
    "cost": defaults(pcac.Cost),
    "limits": _LIMIT_KEYS,
    "excitation": defaults(pcac.Probe, "seed"),
    "controller": defaults(pcac.PCAC, "identifier", "mpc", "excitation", "sensors"),
    "sensors": defaults(pcac.Sensors),
    "auto": defaults(
        pcac.PCAC.auto, "n_outputs", "seed", "u0", "sensors", "n_disturbances", *_LIMIT_KEYS
    )
    | {"log": None},
}


PART = {"file": REQUIRED, "name": REQUIRED, "arguments": None}
_RIVALS = {
    "python": PART | {"u0": None},
    "pid": defaults(pcac.PID, "u_min", "u_max"),
    "true-model": KEYS["controller"],
}


def controller_keys(table: Table) -> Table:
    """Return the keys of a ``[controller]`` table. Those of pcac's may stay, for variants' sake."""
    if "type" not in table:
        return KEYS["controller"] | {"type": None}
    own = _RIVALS[checks.choice("type", table["type"], _RIVALS)]
    return dict.fromkeys(("type", *KEYS["controller"])) | own


def fallback_keys(table: Table) -> Table:
    """Return the keys of ``auto.fallback``: a PID's, or those of a controller in a file."""
    return PART if "file" in table else defaults(pcac.PID, "u_min", "u_max", "u0")


def check_keys(table: Table, keys: Table, whole: bool = True) -> Table:
    """Refuse unknown keys, mistyped switches and (in a `whole` table) missing keys."""
    for key, value in table.items():
        if key not in keys:
            raise UnknownKey(key, keys)
        if isinstance(keys[key], bool) and not isinstance(value, bool):
            raise ValueError(f"{key} is {value!r}; give true or false")
    missing = [key for key, default in keys.items() if default is REQUIRED and key not in table]
    if missing and whole:
        raise ValueError(f"{missing[0]} is missing; add it")
    return table


class _Strict(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        return check_keys(data, dict.fromkeys(cls.model_fields)) if isinstance(data, dict) else data


class Signal(_Strict):
    """One term of a sum: zero before step `at`."""

    type: Literal["step", "ramp", "sinusoid", "noise"] = "step"
    value: Channels
    at: Step = 0
    until: Step | None = None
    period: Annotated[Finite, Field(gt=0)] | None = None
    phase: Finite = 0.0
    time_constant: Annotated[Finite, Field(gt=0)] | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.type == "sinusoid") != (self.period is not None):
            raise ValueError(f"period is {self.period}; give one (in steps) for a sinusoid only")
        if self.type != "noise" and self.time_constant is not None:
            raise ValueError(f"time_constant is {self.time_constant}; give one for noise only")
        if (self.until is None and self.type == "ramp") or (
            self.until is not None and self.until <= self.at
        ):
            raise ValueError(f"until is {self.until}; give a step after at = {self.at}")
        return self


class Disturbance(Signal):
    """A signal added to the plant's input or output."""

    enters: Literal["input", "output"] = "input"
    measured: bool = False


class Noise(_Strict):
    """Faults of the sensors."""

    rms: Channels = 0.0
    dropped: Annotated[float, Field(ge=0, le=1)] = 0.0


class SensorFault(_Strict):
    """What goes wrong with the readings of one output."""

    channel: Annotated[int, Field(ge=1)] = 1
    fault: Literal["lost", "frozen", "code", "slow"]
    value: Finite | None = None
    share: Annotated[float, Field(ge=0, le=1)] = 1.0

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.fault in ("code", "slow")) != (self.value is not None):
            raise ValueError(f"value is {self.value}; give one for a code or a slow sensor only")
        if self.fault == "slow":
            checks.real("value", self.value, 1, closed=True)
        return self


class ActuatorFault(_Strict):
    """What goes wrong with one input."""

    channel: Annotated[int, Field(ge=1)] = 1
    fault: Literal["dead", "stuck", "manual", "rounded"]
    value: Finite | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.fault == "rounded":
            checks.real("value", self.value, 0)
        return self


class Event(_Strict):
    """Changes that hold from step `at` on; a fault lasts until step `until`."""

    at: Step
    plant: Table | None = None
    limits: Table | None = None
    cost: Table | None = None
    service: Table | None = None
    learning: bool | None = None
    elapsed: Annotated[int, Field(ge=1)] | None = None
    sensor: SensorFault | None = None
    actuator: ActuatorFault | None = None
    until: Step | None = None

    @model_validator(mode="after")
    def _ends(self) -> Self:
        faulty = self.sensor is not None or self.actuator is not None
        if self.until is not None and not (faulty and self.until > self.at):
            raise ValueError(
                f"until is {self.until}; give a step after {self.at}, for a fault only"
            )
        return self

    @field_validator("limits", "cost")
    @classmethod
    def _table(cls, table: Table, info: Any) -> Table:
        return check_keys(table, KEYS[info.field_name])

    @field_validator("service")
    @classmethod
    def _switches(cls, table: Table) -> Table:
        return check_keys(table, defaults(pcac.PCAC.set_service, "self"))


class Goal(_Strict):
    """The result that a run should reach."""

    attenuation_db: Finite | None = None
    final_rms: Finite | None = None


class Operate(_Strict):
    """How ``pcac operate`` starts, and how much it keeps."""

    start: Literal["manual", "automatic"] | None = None
    record_megabytes: Annotated[Finite, Field(ge=0.01)] | None = None
    rewired: str | None = None


class Scenario(_Strict):
    """A checked scenario; `load_scenario` makes one. The fields are the file's keys."""

    version: Literal[1] = 1
    name: str = "scenario"
    description: str = ""
    steps: Annotated[int, Field(ge=1)]
    seed: Step = 0
    baseline: Literal["open-loop", "frozen", "fallback", "none"] | None = None
    safe_input: Channels | Literal["hold"] | None = None
    diverged_above: Annotated[float, Field(gt=0)] = 1e12
    preview: bool = False
    trace: bool | Step | None = None
    plant: Table
    auto: Table | None = None
    identifier: Table | None = None
    mpc: Table | None = None
    cost: Table | None = None
    limits: Table = {}
    excitation: Table | None = None
    controller: Table = {}
    sensors: Table | None = None
    references: list[Signal] = []
    disturbances: list[Disturbance] = []
    noise: Noise = Noise(rms=0.0)
    events: list[Event] = []
    goal: Goal | None = None
    operate: Operate | None = None

    @field_validator("plant")
    @classmethod
    def _plant(cls, table: Table) -> Table:
        return check_keys(table, plant_keys(checks.choice("type", table.get("type"), PLANTS)))

    @field_validator(*KEYS)
    @classmethod
    def _table(cls, table: Table, info: Any) -> Table:
        own = info.field_name == "controller"
        return check_keys(table, controller_keys(table) if own else KEYS[info.field_name])

    @model_validator(mode="before")
    @classmethod
    def _one_controller(cls, data: Table) -> Table:
        check_keys(data, dict.fromkeys(cls.model_fields))  # a mistyped table is not a missing one
        by_hand = [name for name in ("identifier", "mpc", "cost", "excitation") if name in data]
        if isinstance(own := data.get("controller"), dict) and "type" in own:
            if own["type"] == "true-model" and "mpc" not in data:
                raise ValueError('a "true-model" controller needs an [mpc]; add one')
            return data
        if "auto" in data and by_hand:
            raise ValueError(f"[auto] chooses what [{by_hand[0]}] sets; keep only one of them")
        if "auto" not in data and not {"identifier", "mpc"} <= set(by_hand):
            raise ValueError("there is no controller; add [auto], or both [identifier] and [mpc]")
        return data

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.baseline == "frozen" and not any(event.plant for event in self.events):
            raise ValueError("baseline 'frozen' stops learning at a plant event; add one")
        if self.baseline == "fallback" and not isinstance((self.auto or {}).get("fallback"), dict):
            raise ValueError("baseline 'fallback' runs auto.fallback alone; add one")
        return self

    def nested_tables(self) -> Iterable[tuple[tuple[str | int, ...], Table, Table]]:
        """Yield the place, content and keys of the tables whose keys depend on other values."""
        for index, event in enumerate(self.events):
            keys = plant_keys(self.plant["type"])
            fixed = ("type", "dt", "dead_time", "input_labels", "output_labels")
            changeable = {key: keys[key] for key in keys if key not in fixed}
            yield ("events", index, "plant"), event.plant or {}, changeable
        if isinstance(log := (self.auto or {}).get("log"), dict):
            yield ("auto", "log"), log, dict.fromkeys(_LOG_KEYS)
        if isinstance(fallback := (self.auto or {}).get("fallback"), dict):
            yield ("auto", "fallback"), fallback, fallback_keys(fallback)
        if isinstance(schedule := (self.identifier or {}).get("schedule"), dict):
            yield ("identifier", "schedule"), schedule, defaults(pcac.Schedule)
        backend, forgetting = map((self.identifier or {}).get, ("backend", "forgetting"))
        if isinstance(backend, dict):
            yield ("identifier", "backend"), backend, PART
        if isinstance(forgetting, dict) and "file" in forgetting:
            yield ("identifier", "forgetting"), forgetting, PART
        elif isinstance(forgetting, dict):
            kind = checks.choice("identifier.forgetting.type", forgetting.get("type"), SCHEMES)
            yield (
                ("identifier", "forgetting"),
                forgetting,
                {"type": None, **defaults(SCHEMES[kind])},
            )
