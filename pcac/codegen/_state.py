"""A controller's state as one C struct, with the code that fills and links it."""

import ast
import inspect
import textwrap
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._jit import Array, Kernel, Struct
from .._jit.memory import View
from ._expressions import Program, literal
from ._functions import comment, comments_by_line, parse
from ._names import c_name, declare, is_struct, type_name
from ._support import VIEWS, view_type


def number_list(values: Array) -> str:
    """Return the numbers of an initialiser, in lines."""
    text = ", ".join(literal(value).text for value in values.ravel().tolist())
    return textwrap.fill(
        text, 100, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False
    )


def _assigned(kernel: Kernel, seen: set[Kernel]) -> Iterator[str]:
    """Yield the names of the fields that a kernel, or any under it, changes."""
    seen.add(kernel)
    for node in ast.walk(parse(kernel)[0]):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield node.attr
    for callee in kernel.calls.values():
        yield from () if callee in seen else _assigned(callee, seen)


def settle(root: Struct, kernels: list[Kernel]) -> Program:
    """Find what never changes in this controller, so that code for other cases is left out."""
    seen: set[Kernel] = set()
    changing = {name for kernel in kernels for name in _assigned(kernel, seen)}
    values, attached = defaultdict(set), defaultdict(set)
    for part in root.parts():
        for name, field in part.fields.items():
            if is_struct(field.kind):
                attached[field.kind].add(getattr(part, name) is not None)
            elif not isinstance(field.kind, View) and name not in changing:
                values[type(part), name].add(getattr(part, name))
    fixed = {key: found.pop() for key, found in values.items() if len(found) == 1}
    return Program(
        fixed, {kind: found.pop() for kind, found in attached.items() if len(found) == 1}
    )


def _definition(kind: type[Struct], prefix: str) -> list[str]:
    source = inspect.getsource(kind)
    (tree,), remarks = ast.parse(source).body, comments_by_line(source)
    lines = [*comment(inspect.getdoc(kind) or ""), f"struct {prefix}{kind.__name__} {{"]
    for node in tree.body:  # type: ignore[attr-defined]
        if isinstance(node, ast.AnnAssign):
            name = ast.unparse(node.target)
            remark = comment(remarks[node.lineno])[0] if node.lineno in remarks else ""
            lines.append(
                f"    {declare(kind.fields[name].kind, c_name(name), prefix)}; {remark}".rstrip()
            )
    return [*lines, "};", ""]


class Memory:
    """The `members` of the state's struct, the `tables` of its first values, and C to set it up."""

    def __init__(self, root: Struct, prefix: str) -> None:
        self.prefix, self.kinds = prefix, list(dict.fromkeys(type(part) for part in root.parts()))
        self.members: list[str] = []
        self.tables: list[str] = []
        self.filling: list[str] = []
        self.linking: list[str] = []
        self._names: dict[int, str] = {}  # parts may be shared
        self._struct(root, "layers")

    def types(self) -> list[Any]:
        """Return the views and structs that fields name, with or without an instance here."""
        named = [field.kind for kind in self.kinds for field in kind.fields.values()]
        own = [kind for kind in named if is_struct(kind) or isinstance(kind, View)]
        return list(dict.fromkeys([*VIEWS, *self.kinds, *own]))

    def definitions(self) -> list[str]:
        """Return the definitions of all the types."""
        names = [self.prefix + kind.__name__ for kind in self.types() if is_struct(kind)]
        lines = [f"typedef struct {name} {name};" for name in names]
        lines += [view_type(kind, self.prefix) for kind in self.types() if isinstance(kind, View)]
        return [
            *lines,
            "",
            *(line for kind in self.kinds for line in _definition(kind, self.prefix)),
        ]

    def _struct(self, part: Struct, name: str) -> str:
        if id(part) in self._names:
            return self._names[id(part)]
        self._names[id(part)], stem = name, "" if name in ("layers", "controller") else f"{name}_"
        self.members.append(f"{self.prefix}{type(part).__name__} {name};")
        for field, (kind, _) in part.fields.items():
            value, place, own = (
                getattr(part, field),
                f"s->{name}.{c_name(field)}",
                c_name(stem + field),
            )
            if isinstance(value, Struct):
                self.linking.append(f"{place} = &s->{self._struct(value, own)};")
            elif isinstance(kind, View):
                data = (
                    self._list(value, own) if isinstance(value, tuple) else self._array(value, own)
                )
                shape = (len(value),) if isinstance(value, tuple) else value.shape
                sizes = ", ".join(map(str, shape))
                self.linking.append(f"{place} = ({type_name(kind)}){{s->{data}, {sizes}}};")
            elif value:
                self.filling.append(f"{place} = {literal(value).text};")
        return name

    def _list(self, parts: tuple[Struct, ...], name: str) -> str:
        self.members.append(f"{self.prefix}{type(parts[0]).__name__} *{name}[{len(parts)}];")
        for k, part in enumerate(parts):
            self.linking.append(f"s->{name}[{k}] = &s->{self._struct(part, f'{name}{k}')};")
        return name

    def _array(self, values: Array, name: str) -> str:
        if values.ctypes.data in self._names:
            return self._names[values.ctypes.data]
        self._names[values.ctypes.data], flat = name, values.ravel()
        kind, places = "double" if flat.dtype.kind == "f" else "int64_t", np.flatnonzero(flat)
        self.members.append(f"{kind} {name}[{max(flat.size, 1)}];")
        if not len(places):
            return name
        loop, table = f"for (i = 0; i < {flat.size}; i++) s->{name}[i]", f"first_{name}"
        if (flat == flat[0]).all():
            self.filling.append(f"{loop} = {literal(flat[0].item()).text};")
            return name
        if 2 * len(places) < flat.size:
            self.tables.append(
                f"static const int32_t {table}_at[] = {{\n{number_list(places)}\n}};"
            )
            loop, flat = (
                f"for (i = 0; i < {len(places)}; i++) s->{name}[{table}_at[i]]",
                flat[places],
            )
        self.tables.append(f"static const {kind} {table}[] = {{\n{number_list(flat)}\n}};")
        self.filling.append(f"{loop} = {table}[i];")
        return name
