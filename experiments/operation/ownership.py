"""Which plant and which settings an operation's folder belongs to."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import pcac
import plants

from ..common.output import plain
from ..scenario.schema import Operate, Scenario
from .kept import Kept

# What tells one real plant from another; and what of a signal gives its numbers their meaning.
_DEVICE = ("address", "unit", "port", "name", "arguments")
_MEANING = ("at", "field", "scale", "offset")
_SETTINGS = ("auto", "identifier", "mpc", "excitation", "controller", "sensors")
_ONLY_AT_FIRST = ("controller.u0", "auto.log", "identifier.model")


class Identity(NamedTuple):
    """The fields of `Kept` that come from the scenario."""

    plant: str
    limits: str
    tables: str


def _flat(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for key, one in value.items():
            yield from _flat(f"{name}.{key}", one)
    elif value is not None and not name.startswith(_ONLY_AT_FIRST):
        yield name, Path(value).name if name.endswith(".file") else value


def _wiring(scenario: Scenario, plant: Any) -> dict[str, Any]:
    found = {key: scenario.plant[key] for key in _DEVICE if key in scenario.plant}
    if isinstance(plant, plants.WiredPlant):
        found = {key: found[key] for key in found if (key, found[key]) != ("unit", 1)}
        for side in ("inputs", "outputs", "disturbances"):
            for k, signal in enumerate(getattr(plant, side)):
                found[f"{side}.{k}"] = {key: getattr(signal, key) for key in _MEANING}
    return dict(_flat("plant", found))


def identity(scenario: Scenario, plant: Any, r: Any) -> Identity:
    """Return that of a scenario, whose first set points are r."""
    sizes = f"{plant.n_inputs} inputs and {plant.n_outputs} outputs"
    settings = dict(pair for name in _SETTINGS for pair in _flat(name, getattr(scenario, name)))
    tables = {"wiring": _wiring(scenario, plant), "settings": settings, "set_point": r}
    return Identity(
        f"a {scenario.plant['type']} plant with {sizes}, sampled every {plant.dt:g} s",
        json.dumps(plain(scenario.limits), sort_keys=True),
        json.dumps(plain(tables | {"cost": scenario.cost}), sort_keys=True, default=repr),
    )


def _difference(old: dict[str, Any], new: dict[str, Any]) -> str:
    for key in sorted(old | new):
        if old.get(key) != new.get(key):
            was, now = (json.dumps(one[key]) if key in one else "not given" for one in (old, new))
            return f"{key} was {was} and is now {now}"
    return ""


def check_plant(folder: Path, kept: Kept, now: Identity, scenario: Scenario) -> None:
    """Refuse the folder of another plant, before anything is written to this one."""
    if kept.plant != now.plant:
        raise ValueError(
            f"{folder} belongs to {kept.plant}, not to {now.plant}; give another --out"
        )
    new = json.loads(now.tables)["wiring"]
    old = json.loads(kept.tables or "{}").get("wiring", new)
    # A mere switch would be left on, and then let a third plant in.
    code = hashlib.sha256(json.dumps([old, new], sort_keys=True).encode()).hexdigest()[:6]
    if (change := _difference(old, new)) and (scenario.operate or Operate()).rewired != f"w{code}":
        raise ValueError(
            f"{folder} belongs to another wiring: {change}. Give another --out or, if it is the "
            f"same plant with the same units, --set operate.rewired=w{code}"
        )


def check_settings(
    folder: Path, kept: Kept, now: Identity, stored: pcac.PCAC, scenario: Scenario
) -> None:
    """Refuse edits that the stored controller cannot take on."""
    new = json.loads(now.tables)["settings"]
    if kept.tables:
        old = json.loads(kept.tables).get("settings", new)
    else:  # an earlier format, of which only the controller itself can tell
        old, new = (
            dict(_flat("sensors", plain(asdict(one))))
            for one in (stored.sensors, pcac.Sensors(**scenario.sensors or {}))
        )
    if change := _difference(old, new):
        raise ValueError(
            f"{change}, which the controller in {folder} cannot take on. Undo that, or give "
            "another --out; with auto.log, it can then learn from the old record.csv"
        )
