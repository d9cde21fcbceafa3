"""Writes a controller as a folder of C."""

import math
import re
import tempfile
import zlib
from importlib import resources
from pathlib import Path
from string import Template

from .. import _layers, checks
from .._core import access
from .._core.actuator import keep_to_limits
from ..controller import PCAC
from ..files import PathLike, atomic
from ._expressions import literal
from ._folder import stamped, writable
from ._functions import comment, translate
from ._names import SYSTEM_HEADERS, function_name, type_name
from ._state import Memory, number_list, settle
from ._support import helpers
from ._vector import STEPS, record

__all__ = ["generate_c"]

_ROOTS: list = [_layers.step, _layers.restart, _layers.set_service, _layers.warning_bits]
_ROOTS += [_layers.is_ready, _layers.read_test_signal, _layers.is_in_charge, _layers.read_reason]
_ROOTS += [access.set_learning, access.read_model, access.set_input_limits]
_ROOTS += [access.set_output_limits, keep_to_limits]
_BUILD = ("types", "members", "constants", "kernels", "tables", "filling", "linking")


def _check(controller: PCAC, name: str) -> None:
    checks.instance("controller", controller, PCAC)
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,40}", name):
        raise ValueError(f"name is {name!r}; give a C identifier that starts with a letter")
    if SYSTEM_HEADERS.fullmatch(name):
        raise ValueError(f"name is {name!r}, whose header would hide the system's; give another")
    if controller.core.stream.features is not None:
        raise ValueError("features are Python, and have no C; leave them out, or use a schedule")
    if controller.identifier.core.backend.stand_ins:
        raise ValueError("your own estimator or forgetting has no C; use a built-in backend")
    if controller.mpc.solver != "auto":
        raise ValueError(f"solver is {controller.mpc.solver!r}, which has no C; use 'auto'")
    if controller.core.planner.budget.time_limit < math.inf:
        raise ValueError("time_limit needs a clock, which the C has not; use work_limit")


def _clean_copy(controller: PCAC) -> PCAC:
    """Return the same controller with nothing in its scratch space, which would only fill flash."""
    with tempfile.TemporaryDirectory() as folder:
        controller.save(Path(folder, "state"))
        return PCAC.load(Path(folder, "state"))


def _indented(lines: list[str]) -> str:
    return "\n".join(f"    {line}" for line in lines)


def _parts(controller: PCAC, name: str) -> dict[str, object]:
    """Return what the templates are filled with. This uses the controller up."""
    core, layout = controller.core, controller.identifier.regressor
    program, memory = settle(controller.layers, _ROOTS), Memory(controller.layers, f"{name}_")
    functions = translate(_ROOTS, program)
    own: tuple[str, ...] = (
        "step",
        "init",
        "model",
        "status",
        "warnings",
        "freeze",
        "resume",
        "state",
    )
    own += ("step_with", "restart", "store", "restore", "set_input_limits", "set_output_limits")
    own += ("ready", "test_signal", "in_charge", "reason", "set_service")
    taken = {*map(function_name, functions), *program.helpers}
    if any(f"{name}_{word}" in taken for word in own):
        raise ValueError(f"name is {name!r}, which the generated code uses itself; give another")
    constants = [f"#define {k} ({literal(v).text})" for k, v in program.constants.items()]
    size, vector = controller.state_bytes, record(controller)
    tables = [
        f"static const double recorded_{key}[] = {{\n{number_list(values) or '    0'}\n}};"
        for key, values in vector.items()
    ]
    return {
        "NAME": name,
        "m": layout.n_inputs,
        "p": layout.n_outputs,
        "q": len(core.set_point),
        "d": layout.n_disturbances,
        "order": layout.order,
        "types": "\n".join(memory.definitions()),
        "members": _indented(memory.members),
        "aliases": "\n".join(f"typedef {name}_{k} {k};" for k in map(type_name, memory.types())),
        "constants": "\n".join(constants),
        "helpers": "\n".join(helpers(program.helpers)),
        "kernels": "\n\n".join(functions.values()),
        "tables": "\n".join(memory.tables),
        "filling": _indented(memory.filling),
        "linking": _indented(memory.linking),
        "recorded": "\n".join(tables),
        "steps": STEPS,
        "bytes": f"{size:,}",
    }


def _timing(name: str, dt: float | None) -> dict[str, object]:
    """Return what the header and the README say of the sample time."""
    if dt is None:
        pace = "Its sample time was not given. Step it at that of whatever it has learnt from."
        return {"pace": pace, "sample_time": "\n".join(comment(pace))}
    dt = checks.real("dt", dt, 0)
    return {
        "pace": f"Its sample time is {dt:g} s, which is `{name}_SAMPLE_TIME`: step it that often.",
        "sample_time": f"#define {name}_SAMPLE_TIME {dt!r} /* seconds from one step to the next */",
    }


def generate_c(
    controller: PCAC,
    folder: PathLike,
    name: str = "ctl",
    *,
    title: str = "",
    force: bool = True,
    dt: float | None = None,
) -> list[Path]:
    """Write C99 for a controller as it stands, with an example, a test and a CMake file.

    The C is translated from the kernels that Python runs. It needs no heap, and only libm.

    Parameters
    ----------
    controller : PCAC
        Fresh or trained. It is not changed.
    folder : path
    name : str
        A C identifier, which starts the names of the files, types and functions.
    title : str
        For a comment at the top of the header.
    force : bool
        Whether files that pcac wrote earlier may be replaced. A README, CMake file or example that
        you wrote or edited is kept, with a warning.
    dt : float, optional
        The sample time in seconds, for the header and the README.

    Returns
    -------
    list of Path
        The files written, starting with the header and the source.

    Raises
    ------
    ValueError
        For an estimator or a fallback of your own, an outside solver or a time limit.
    FileExistsError
        If the folder has a header or a source of that name which pcac did not write.
    """
    _check(controller, name)
    timing = _timing(name, dt)
    paths = writable(Path(folder), name, force)
    parts = _parts(_clean_copy(controller), name) | timing
    parts["build"] = f"0x{zlib.crc32(repr([parts[key] for key in _BUILD]).encode()):08X}"
    parts["title"] = "\n".join(
        comment(f"{title or name}: an adaptive controller, written by pcac.")
    )
    Path(folder).mkdir(parents=True, exist_ok=True)
    for file, path in paths.items():
        template = (resources.files(__package__) / "templates" / f"{file}.in").read_text("utf-8")
        with atomic(path) as temporary:
            temporary.write_text(stamped(file, Template(template).substitute(parts)), "utf-8")
    return list(paths.values())
