"""A backend, a controller, or a function for forgetting or features, from a user's file."""

import inspect
import runpy
import sys
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import pcac

from .schema import SCHEMES, Table


def load_part(table: Table, **offered: Any) -> Callable[..., Any]:
    """Run a table's `file`; return its `name`, given its `arguments` and any `offered`."""
    path, name = Path(table["file"]), table["name"]
    if not path.is_file():
        raise ValueError(f"file is {str(path)!r}; give the path of an existing .py file")
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    names = runpy.run_path(str(path), run_name="_own")
    if not callable(names.get(name)):
        own = [key for key, value in names.items() if getattr(value, "__module__", "") == "_own"]
        raise ValueError(f"{path.name} has no {name!r}; choose one of {', '.join(own)}")
    taken = inspect.signature(names[name]).parameters
    arguments = {key: value for key, value in offered.items() if key in taken}
    return partial(names[name], **arguments | table.get("arguments", {}))


def load_function(key: str, text: str) -> Callable[..., Any]:
    """Return what "own.py:name" names."""
    if ".py:" not in text:
        raise ValueError(f"{key} is {text!r}; give a file and a function, as in own.py:name")
    return load_part(_as_table(key, text))


def _as_table(key: str, part: Any) -> Any:
    """Turn "own.py:Name", a scheme, a class or a function into what a file can hold."""
    if isinstance(part, str) and ".py:" in part:
        return dict(zip(("file", "name"), part.rsplit(":", 1), strict=True))
    for kind, scheme in SCHEMES.items():
        if type(part) is scheme:
            return {"type": kind, **asdict(part)}
    if type(part) is pcac.Polynomial:
        return asdict(part)
    if isinstance(part, str | int | float | dict | None):
        return part
    module = sys.modules.get(getattr(part, "__module__", ""))
    name, file = getattr(part, "__name__", ""), getattr(module, "__file__", None)
    if not file or getattr(module, name, None) is not part or part.__module__ == "__main__":
        raise ValueError(
            f"{key} is {part!r}, which a scenario could not name again; put it in a file of its "
            'own and give "own.py:Name", or use simulate'
        )
    return {"file": file, "name": name}


def name_parts(data: Table) -> None:
    """Put tables in the place of a scenario's own parts."""
    if isinstance(identifier := data.get("identifier"), dict):
        for key in identifier.keys() & {"backend", "forgetting", "features"}:
            identifier[key] = _as_table(f"identifier.{key}", identifier[key])
    given = data.get("controller")
    if callable(given) or (isinstance(given, str) and ".py:" in given):
        data["controller"] = {"type": "python", **_as_table("controller", given)}
