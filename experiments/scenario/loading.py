"""Reading, overriding and writing scenario files."""

import copy
import re
import tomllib
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import ValidationError

from pcac import checks
from pcac.files import PathLike

from ..common.text import read_text
from .builtins import built_in_files
from .own_parts import name_parts
from .schema import (
    FORMAT_VERSION,
    KEYS,
    REQUIRED,
    Scenario,
    Table,
    UnknownKey,
    check_keys,
    controller_keys,
    plant_keys,
)

__all__ = ["load_scenario"]

_PLANT_FILES = ("file", "certificate", "private_key", "server_certificate", "ca_certificate")
Place = tuple[str | int, ...]


class MistypedKey(ValueError):
    """A scenario has a key that does not exist, as opposed to a value that will not do."""


def locate(source: PathLike) -> Path:
    """Return the file of a built-in scenario's name, or of a path."""
    path, names = Path(source), built_in_files()
    if str(source) in names:
        return names[str(source)]
    if not path.is_file():
        if path.suffix:
            raise FileNotFoundError(f"scenario file {str(source)!r} does not exist; check the path")
        checks.choice("scenario", str(source), names)
    return path


def load_scenario(
    source: PathLike | Mapping[str, Any] | Scenario, overrides: Mapping[str, Any] | None = None
) -> Scenario:
    """Read and check a scenario.

    Parameters
    ----------
    source : str, path, mapping or Scenario
        A built-in scenario's name, a TOML file, or its content.
    overrides : mapping, optional
        Values by dotted key, such as ``{"mpc.horizon": 30, "references.0.value": 2}``.
    """
    return load_with(source, overrides, {})


def load_with(source: Any, overrides: Mapping[str, Any] | None, unless_given: Table) -> Scenario:
    """Do as `load_scenario`, with values for keys that the scenario may leave out."""
    text, origin, folder = "", "scenario", Path()
    if isinstance(source, Scenario):
        data = source.model_dump(exclude_none=True)
    elif isinstance(source, Mapping):
        data = copy.deepcopy(dict(source))
    else:
        path = locate(source)
        text, origin, folder = read_text(path), path.name, path.parent
        data = {"name": path.stem, **_parse(text, origin)}
    data = unless_given | data
    _anchor(data, folder)
    for key, value in (overrides or {}).items():
        _assign(data, key, value)
    _anchor(data, Path())
    if isinstance(data.get("version"), int) and data["version"] > FORMAT_VERSION:
        raise ValueError(
            f"{origin} has format version {data['version']}, newer than the {FORMAT_VERSION} "
            "that this pcac reads; upgrade pcac"
        )
    return _validate(data, origin, text)


def _parse(text: str, origin: str) -> Table:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{origin} is not valid TOML: {error}{_unusual(text, error)}") from None


def parse_value(text: str) -> Any:
    """Read a value from the command line: TOML, or else a bare word."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def resolved_toml(scenario: Scenario) -> str:
    """Write a scenario out with its defaults filled in, so that it reruns the same."""
    data = scenario.model_dump(exclude_none=True)
    own = {
        "plant": plant_keys(scenario.plant["type"]),
        "controller": controller_keys(scenario.controller),
    }
    for name, keys in (KEYS | own).items():
        if name in data and "model" not in data[name]:  # a model file brings its own defaults
            filled = {**keys, **data[name]}
            data[name] = {k: v for k, v in filled.items() if v is not None and v is not REQUIRED}
    return tomli_w.dumps(data)


def read_variants(path: Path) -> dict[str, Table]:
    """Return the overrides of each variant, from a file in which each is a partial scenario."""
    variants = _parse(read_text(path), path.name)
    for name, table in variants.items():
        if not isinstance(table, dict):
            raise ValueError(f"{path.name}: {name} is no table; begin each variant with [its name]")
        _anchor(table, path.parent)
        for key in [key for key, value in table.items() if isinstance(value, dict)]:
            table |= {f"{key}.{inner}": value for inner, value in table.pop(key).items()}
    return variants


def _anchor(data: Table, folder: Path) -> None:
    name_parts(data)
    for table, key in named_files(data):
        table[key] = str((folder / table[key]).resolve())


def named_files(data: Table) -> list[tuple[Any, Any]]:
    """Return each table or list in a scenario that names a file, with its key or index."""
    auto = data.get("auto")
    log = auto.get("log") if isinstance(auto, dict) else None
    identifier = data.get("identifier")
    parts = [*identifier.values()] if isinstance(identifier, dict) else []
    places = (
        *((part, "file") for part in (*parts, data.get("controller"))),
        *((data.get("plant"), key) for key in _PLANT_FILES),
        (identifier, "model"),
        (auto, "log"),
        (log, "file"),
        (auto.get("fallback") if isinstance(auto, dict) else None, "file"),
    )
    found: list[tuple[Any, Any]] = [
        (t, key) for t, key in places if isinstance(t, dict) and key in t
    ]
    found += [
        (t[key], k) for t, key in found if isinstance(t[key], list) for k in range(len(t[key]))
    ]
    return [(table, key) for table, key in found if isinstance(table[key], str | Path)]


def _unusual(text: str, error: Exception) -> str:
    """Name a character that a word processor has put where the TOML goes wrong."""
    place = re.search(r"line (\d+), column (\d+)", str(error))
    near = text.split("\n")[int(place[1]) - 1][max(int(place[2]) - 2, 0) :][:2] if place else ""
    odd = [c for c in near if not c.isascii()]
    if not odd:
        return ""
    name = unicodedata.name(odd[0], "character").lower()
    return f"; it has a {name} (U+{ord(odd[0]):04X}) there, so type a plain one"


def _assign(data: Table, key: str, value: Any) -> None:
    node: Any = data
    parts = key.split(".")
    for depth, part in enumerate(parts, 1):
        index: Any = int(part) if isinstance(node, list) and part.isdecimal() else part
        if not (isinstance(node, dict) or (isinstance(node, list) and index in range(len(node)))):
            parent = ".".join(parts[: depth - 1])
            raise MistypedKey(f"{key} cannot be set: {parent} has no {part!r}; check the key")
        if depth == len(parts):
            node[index] = value.tolist() if hasattr(value, "tolist") else copy.deepcopy(value)
        else:
            node = node.setdefault(index, {}) if isinstance(node, dict) else node[index]


def _validate(data: Table, origin: str, text: str) -> Scenario:
    def refusal(place: Place, cause: Exception | str) -> ValueError:
        unknown = isinstance(cause, UnknownKey)
        place = (*place, cause.key) if isinstance(cause, UnknownKey) else place
        line = _line_of(place, text)
        parts = [origin + (f", line {line}" if line else ""), ".".join(map(str, place)), str(cause)]
        return (MistypedKey if unknown else ValueError)(": ".join(filter(None, parts)))

    try:
        scenario = Scenario.model_validate(data)
    except ValidationError as failure:
        errors = failure.errors()
        unknown = (e for e in errors if isinstance(e.get("ctx", {}).get("error"), UnknownKey))
        error = next(unknown, errors[0])
        # A union adds the name of each alternative to the place.
        place = tuple(p for p in error["loc"] if not re.search(r"float|\[", str(p)))
        cause = error.get("ctx", {}).get("error")
        if error["type"] == "missing":
            cause = "it is missing; add it"
        raise refusal(
            place, cause or f"it is {checks.show(error['input'])}; {error['msg'].lower()}"
        ) from None
    for place, table, keys in scenario.nested_tables():
        try:
            check_keys(table, keys, whole=False)
        except ValueError as cause:
            raise refusal(place, cause) from None
    return scenario


def _line_of(place: Place, text: str) -> int | None:
    """Find a key's line by walking down its place; None if it came from an override."""
    lines, at = [line.partition("#")[0] for line in text.split("\n")], 0
    for depth, part in enumerate(place):
        name = re.escape(str(place[depth - 1] if isinstance(part, int) else part))
        pattern = re.compile(rf"(?<![\w-]){name}[\"']?\s*[=\].]")
        hits = [i for i in range(at, len(lines)) if pattern.search(lines[i])]
        if not hits:
            return None
        at = hits[min(part, len(hits) - 1) if isinstance(part, int) else 0]
    return at + 1 if place else None
