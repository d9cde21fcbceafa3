"""Writes a controller as a folder of C."""

import math
import re
import tempfile
from importlib import resources
from pathlib import Path
from string import Template

from .. import checks
from .._core import access
from .._core.step import step
from ..controller import PCAC
from ..files import PathLike, atomic
from ._expressions import literal
from ._functions import comment, translate
from ._names import function_name, type_name
from ._state import Memory, number_list, settle
from ._support import helpers
from ._vector import STEPS, record

__all__ = ["generate_c"]

_ROOTS: list = [step, access.warning_bits, access.set_learning, access.read_model]
_ROOTS += [access.set_input_limits, access.set_output_limits]
_FILES = ("NAME.h", "NAME.c", "NAME_example.c", "NAME_replay.c", "CMakeLists.txt", "README.md")


def _check(controller: PCAC, name: str) -> None:
    checks.instance("controller", controller, PCAC)
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,40}", name):
        raise ValueError(f"name is {name!r}; give a C identifier that starts with a letter")
    if controller.identifier.core.backend.stand_ins:
        raise ValueError("your own estimator is Python, and has no C; use a built-in backend")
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
    program, memory = settle(core, _ROOTS), Memory(core, f"{name}_")
    functions = translate(_ROOTS, program)
    own = ("step", "init", "model", "status", "warnings", "freeze", "resume", "state")
    taken = {*map(function_name, functions), *program.helpers}
    if any(f"{name}_{word}" in taken for word in (*own, "set_input_limits", "set_output_limits")):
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


def generate_c(
    controller: PCAC, folder: PathLike, name: str = "ctl", *, title: str = "", force: bool = True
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
        Whether files that are already there may be replaced.

    Returns
    -------
    list of Path
        The files, starting with the header and the source.

    Raises
    ------
    ValueError
        For an estimator of your own, an outside solver or a time limit.
    """
    _check(controller, name)
    paths = [Path(folder, file.replace("NAME", name)) for file in _FILES]
    if not force and (taken := [path for path in paths if path.exists()]):
        raise FileExistsError(f"{taken[0]} already exists; choose another folder, or --force")
    parts = _parts(_clean_copy(controller), name)
    parts["title"] = "\n".join(
        comment(f"{title or name}: an adaptive controller, written by pcac.")
    )
    Path(folder).mkdir(parents=True, exist_ok=True)
    for file, path in zip(_FILES, paths, strict=True):
        template = (resources.files(__package__) / "templates" / f"{file}.in").read_text("utf-8")
        with atomic(path) as temporary:
            temporary.write_text(Template(template).substitute(parts), "utf-8")
    return paths
