"""Copies a version of pcac so that auto's constants and kernels can be set without compiling.

In the copy, each kernel of `auto` or `supervision` reads its constants from a table of *dials*. It
also starts by looking at a dial of its own: if that is set, it returns that value and does nothing.
"""

import ast
import json
import math
import zlib
from pathlib import Path

_PLACES = 1 << 24  # so many that a dial's place can follow from its name, and never moves
_RESULTS = {"None": "", "bool": "dial({}) != 0", "int": "int(dial({}))", "float": "dial({})"}
_TABLE = f"""
import json, pathlib
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import lower_builtin, type_callable

DIALS = json.loads(pathlib.Path(__file__).with_suffix(".json").read_text())
_table = np.zeros({_PLACES})
binding.add_symbol("pcac_dials", _table.ctypes.data)

def turn(values):
    for name, (place, usual) in DIALS.items():
        _table[place] = values.get(name, usual)

def dial(place):
    return _table[place]

type_callable(dial)(lambda context: lambda place: types.float64)

@lower_builtin(dial, types.Integer)
def _dial(context, builder, call, args):
    table = builder.module.globals.get("pcac_dials")
    table = table or ir.GlobalVariable(builder.module, ir.DoubleType(), "pcac_dials")
    return builder.load(builder.gep(table, args))

turn({{}})
"""


def _place(name: str) -> int:
    return zlib.crc32(name.encode()) % _PLACES


def _constants(module: ast.Module) -> dict[str, float]:
    """Return the numbers that a module names."""
    found = {}
    for node in module.body:
        if isinstance(node, ast.Assign):
            names, values = (getattr(side, "elts", [side]) for side in (*node.targets, node.value))
            for name, value in zip(names, values, strict=False):
                if isinstance(value, ast.Constant) and type(value.value) in (int, float):
                    found[name.id] = value.value
    return found


class _Rewriter(ast.NodeTransformer):
    """Rewrites one module's kernels, and adds their own dials to `dials`."""

    def __init__(self, stem: str, module: ast.Module, dials: dict[str, float]) -> None:
        self.stem, self.dials, self.inside = stem, dials, False
        self.known = {name: f"{stem}.{name}" for name in _constants(module)}
        for node in module.body:
            for alias in node.names if isinstance(node, ast.ImportFrom) else ():
                source = f"{str(node.module).rpartition('.')[2]}.{alias.name}"
                if source in dials and not math.isnan(dials[source]):
                    self.known[alias.name] = source

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if not (self.inside and node.id in self.known):
            return node
        name = self.known[node.id]
        text = _RESULTS[type(self.dials[name]).__name__].format(_place(name))
        return ast.parse(text, mode="eval").body

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        self.inside = True
        self.generic_visit(node)
        self.inside, name = False, f"{self.stem}.{node.name}"
        if node.returns and (result := _RESULTS.get(ast.unparse(node.returns))) is not None:
            self.dials[name], place = math.nan, _place(name)
            switch = f"if dial({place}) == dial({place}): return {result.format(place)}"
            node.body[:0] = ast.parse(switch).body
        return node


def with_dials(sources: dict[Path, bytes]) -> dict[Path, bytes]:
    """Return the files of the copy, given those of the package by their paths from `pcac` on."""
    modules = {
        path: ast.parse(source)
        for path, source in sources.items()
        if path.match("[a-z]*.py") and path.parts[1] in ("auto", "supervision")
    }
    dials = {
        f"{path.stem}.{name}": value
        for path, module in modules.items()
        for name, value in _constants(module).items()
    }
    copy = dict(sources)
    for path, module in modules.items():
        text = ast.unparse(_Rewriter(path.stem, module, dials).visit(module))
        copy[path] = f"from pcac._dials import dial\n{text}\n".encode()
    places = {name: (_place(name), value) for name, value in dials.items()}
    if len({place for place, _ in places.values()}) < len(places):
        raise RuntimeError("two dials have the same place; change _PLACES")
    copy[Path("pcac/_dials.py")] = _TABLE.encode()
    copy[Path("pcac/_dials.json")] = json.dumps(places).encode()
    return copy
