"""Translates the expressions of one kernel, finding their types on the way."""

import ast
import math
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .._jit import Kernel, primitives
from .._jit.memory import Kind, View, kind_of
from ._names import c_name, function_name, is_struct, type_name

UNKNOWN: Any = object()
NUMBERS = (bool, int, float)  # each converts to those after it

_ATOM, _UNARY, _PRODUCT, _SUM, _COMPARISON, _LOGIC, _CHOICE = range(7)
ARITHMETIC = {
    ast.Add: ("+", _SUM),
    ast.Sub: ("-", _SUM),
    ast.Mult: ("*", _PRODUCT),
    ast.Div: ("/", _PRODUCT),
    ast.FloorDiv: ("/", _PRODUCT),
    ast.Mod: ("%", _PRODUCT),
    ast.BitAnd: ("&", _LOGIC),
    ast.BitOr: ("|", _LOGIC),
    ast.BitXor: ("^", _LOGIC),
    ast.RShift: (">>", _LOGIC),
    ast.LShift: ("<<", _LOGIC),
}
_ORDER: dict[type, tuple[str, Callable[[Any, Any], bool]]] = {
    ast.Lt: ("<", operator.lt),
    ast.LtE: ("<=", operator.le),
    ast.Gt: (">", operator.gt),
    ast.GtE: (">=", operator.ge),
    ast.Eq: ("==", operator.eq),
    ast.NotEq: ("!=", operator.ne),
}
_MATH: dict[Any, tuple[str, type]] = {
    math.sqrt: ("sqrt", float),
    math.exp: ("exp", float),
    math.log: ("log", float),
    math.floor: ("(int64_t)floor", int),
    math.isfinite: ("!!isfinite", bool),
    math.isnan: ("!!isnan", bool),
}


class OutsideSubset(ValueError):
    """A kernel says something that has no translation."""


class Value(NamedTuple):
    """A C expression."""

    text: str
    kind: Kind
    binding: int = _ATOM  # how loosely
    known: Any = UNKNOWN  # its value, if that is settled before the program runs

    def within(self, loosest: int) -> str:
        """Return the text, in brackets if it binds more loosely than that."""
        return self.text if self.binding <= loosest else f"({self.text})"


@dataclass
class Program:
    """What the kernels of one C file share."""

    fixed: dict[tuple[type, str], Any] = field(default_factory=dict)  # fields that never change
    attached: dict[Any, bool] = field(default_factory=dict)  # kinds that are never or always None
    constants: dict[str, float] = field(default_factory=dict)
    helpers: set[str] = field(default_factory=set)
    called: dict[Kernel, None] = field(default_factory=dict)


def literal(value: Any) -> Value:
    """Return a number as C writes it."""
    if isinstance(value, bool):
        return Value(str(value).lower(), bool, _ATOM, value)
    text = repr(value).replace("inf", "INFINITY").replace("nan", "NAN")
    return Value(text, type(value), _UNARY if text[0] == "-" else _ATOM, value)


class Expressions(ast.NodeVisitor):
    """`visit` returns a `Value`."""

    def __init__(self, kernel: Kernel, program: Program) -> None:
        self.function, self.program = kernel.function, program
        self.variables: dict[str, Kind] = dict(kernel.parameters)

    def refuse(self, node: ast.AST, why: str) -> OutsideSubset:
        """Return an error that names the file and the line."""
        code = self.function.__code__
        line = code.co_firstlineno + getattr(node, "lineno", 1) - 1
        return OutsideSubset(f"{code.co_filename}, line {line}: {why}")

    def generic_visit(self, node: ast.AST) -> Any:
        raise self.refuse(node, f"{type(node).__name__} is outside the kernels' subset")

    def typed(self, node: ast.expr, kind: Kind) -> Value:
        """Translate a value that must be of a kind, or convert to it without loss."""
        return self.checked(node, self.visit(node), kind)

    def checked(self, node: ast.AST, value: Value, kind: Kind) -> Value:
        """Return a value if it is of a kind, or converts to it without loss."""
        widens = kind in NUMBERS and value.kind in NUMBERS[: NUMBERS.index(kind)]
        if value.kind != kind and not widens:
            raise self.refuse(node, f"{type_name(value.kind)} is given for {type_name(kind)}")
        return value

    def condition(self, node: ast.expr) -> Value:
        """Translate a truth value."""
        value = self.typed(node, int)
        return (
            value if value.kind is bool else Value(f"{value.within(_SUM)} != 0", bool, _COMPARISON)
        )

    def sizes(self, node: ast.expr) -> list[Value]:
        """Return the shape of an array."""
        array = self.visit(node)
        if not isinstance(array.kind, View):
            raise self.refuse(node, "only an array has a size")
        return [Value(f"{array.within(_ATOM)}.size{axis}", int) for axis in range(array.kind.ndim)]

    def _helper(self, name: str, kind: Kind, *args: Value) -> Value:
        self.program.helpers.add(name)
        return Value(f"{name}({', '.join(arg.text for arg in args)})", kind)

    def _global(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "math":
            return getattr(math, node.attr)
        if isinstance(node, ast.Name) and node.id not in self.function.__code__.co_varnames:
            return (self.function.__builtins__ | self.function.__globals__).get(node.id, UNKNOWN)
        return UNKNOWN

    def visit_Constant(self, node: ast.Constant) -> Value:
        return literal(node.value) if type(node.value) in NUMBERS else self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> Value:
        if node.id in self.variables:
            return Value(c_name(node.id), self.variables[node.id])
        value, name = self._global(node), node.id.lstrip("_")
        if type(value) not in (int, float):
            raise self.refuse(node, f"{node.id} is neither a variable in scope nor a number")
        # The name may be another file's, or that of a macro in math.h.
        taken = self.program.constants  # 60 is not 60.0, since C would divide by it otherwise
        while name == "HUGE" or repr(taken.setdefault(name, value)) != repr(value):
            name += "_"
        return Value(name, type(value), _ATOM, value)

    def visit_Attribute(self, node: ast.Attribute) -> Value:
        if isinstance(self._global(node), float):
            return literal(self._global(node))
        owner: Any = self.visit(node.value)
        if node.attr == "size" and isinstance(owner.kind, View):
            return Value(" * ".join(size.text for size in self.sizes(node.value)), int, _PRODUCT)
        if not is_struct(owner.kind) or node.attr not in owner.kind.fields:
            raise self.refuse(node, f"{type_name(owner.kind)} has no {node.attr}")
        kind = owner.kind.fields[node.attr].kind
        known = self.program.fixed.get((owner.kind, node.attr), UNKNOWN)
        return Value(f"{owner.within(_ATOM)}->{c_name(node.attr)}", kind, _ATOM, known)

    def visit_Subscript(self, node: ast.Subscript) -> Value:
        if isinstance(node.value, ast.Attribute) and node.value.attr == "shape":
            return self.sizes(node.value.value)[ast.literal_eval(node.slice)]
        sizes, array, index = self.sizes(node.value), self.visit(node.value), node.slice
        name, (item, ndim) = type_name(array.kind).lower(), array.kind
        if isinstance(index, ast.Slice) and index.step is None:
            start = literal(0) if index.lower is None else self._index(index.lower)
            stop = sizes[0] if index.upper is None else self._index(index.upper)
            return self._helper(f"{name}_slice", array.kind, array, start, stop)
        indices = [self._index(part) for part in getattr(index, "elts", [index])]
        if len(indices) > ndim:
            raise self.refuse(node, f"a {type_name(array.kind)} takes {ndim} indices at most")
        if len(indices) < ndim:
            for depth, one in enumerate(indices, 1):
                row = f"{type_name(array.kind).lower()}_row"
                array = self._helper(row, View(item, ndim - depth), array, one)
            return array
        offset = indices[0]
        for size, one in zip(sizes[1:], indices[1:], strict=True):
            offset = Value(
                f"{offset.within(_PRODUCT)} * {size.text} + {one.within(_SUM)}", int, _SUM
            )
        return Value(f"{array.within(_ATOM)}.data[{offset.text}]", item)

    def _index(self, node: ast.expr) -> Value:
        if isinstance(node, ast.UnaryOp):
            raise self.refuse(node, "an index cannot be negative")
        return self.typed(node, int)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Value:
        if isinstance(node.op, ast.Not):
            value = self.condition(node.operand)
            known = UNKNOWN if value.known is UNKNOWN else not value.known
            return Value(f"!{value.within(_ATOM)}", bool, _UNARY, known)
        if not isinstance(node.op, ast.USub):
            return self.generic_visit(node.op)
        value = self.typed(node.operand, float)
        return Value(f"-{value.within(_ATOM)}", _widest(int, value.kind), _UNARY)

    def visit_BinOp(self, node: ast.BinOp) -> Value:
        if isinstance(node.op, ast.Pow):
            base, power = self.typed(node.left, float), self.typed(node.right, float)
            if power.text == "2":
                return self._helper("square", float, base)
            return Value(f"pow({base.text}, {power.text})", float)
        if type(node.op) not in ARITHMETIC:
            return self.generic_visit(node.op)
        symbol, binding = ARITHMETIC[type(node.op)]
        real = isinstance(node.op, ast.Add | ast.Sub | ast.Mult | ast.Div)
        left, right = (self.typed(side, float if real else int) for side in (node.left, node.right))
        kind = _widest(left.kind, right.kind, bool if binding == _LOGIC else int)
        if isinstance(node.op, ast.Div) and kind is not float:
            left, kind = Value(f"(double){left.within(_ATOM)}", float, _UNARY), float
        sides = (_UNARY, _UNARY) if binding == _LOGIC else (binding, binding - 1)
        return Value(f"{left.within(sides[0])} {symbol} {right.within(sides[1])}", kind, binding)

    def visit_Compare(self, node: ast.Compare) -> Value:
        if isinstance(node.ops[0], ast.Is | ast.IsNot):
            value, absent = self.visit(node.left), isinstance(node.ops[0], ast.Is)
            if not is_struct(value.kind) or ast.unparse(node.comparators[0]) != "None":
                raise self.refuse(node, "`is` only compares a struct with None")
            attached = self.program.attached.get(value.kind)
            known = UNKNOWN if attached is None else attached != absent
            return Value(f"{value.text} {'==' if absent else '!='} NULL", bool, _COMPARISON, known)
        for middle in node.comparators[:-1]:  # C would evaluate it twice
            if any(isinstance(self._global(part), Kernel) for part in ast.walk(middle)):  # type: ignore[arg-type]
                raise self.refuse(node, "a chained comparison cannot call a kernel in its middle")
        sides, parts = [self.typed(side, float) for side in (node.left, *node.comparators)], []
        for left, op, right in zip(sides, node.ops, sides[1:], strict=False):
            symbol, compare = _ORDER.get(type(op)) or self.generic_visit(op)
            settled = left.known is not UNKNOWN and right.known is not UNKNOWN
            text = f"{left.within(_SUM)} {symbol} {right.within(_SUM)}"
            known = compare(left.known, right.known) if settled else UNKNOWN
            parts.append(Value(text, bool, _COMPARISON, known))
        return _joined(parts, decisive=False)

    def visit_BoolOp(self, node: ast.BoolOp) -> Value:
        decisive, parts = isinstance(node.op, ast.Or), []
        for operand in node.values:
            parts.append(self.condition(operand))
            if parts[-1].known is decisive:
                break
        return _joined(parts, decisive)

    def visit_IfExp(self, node: ast.IfExp) -> Value:
        test = self.condition(node.test)
        if test.known is not UNKNOWN:
            return self.visit(node.body if test.known else node.orelse)
        yes, no = self.visit(node.body), self.visit(node.orelse)
        kind = _widest(yes.kind, no.kind) if {yes.kind, no.kind} <= set(NUMBERS) else yes.kind
        self.checked(node, no, kind)
        text = f"{test.within(_LOGIC)} ? {yes.within(_LOGIC)} : {no.text}"
        return Value(text, kind, _CHOICE)

    def visit_Call(self, node: ast.Call) -> Value:
        callee = self._global(node.func)
        if node.keywords:
            raise self.refuse(node, "arguments go by position")
        if isinstance(callee, Kernel) and function_name(callee) == "linalg_dot":
            # C may not reorder a sum, so one in several parts stands in.
            return self._helper("dot", float, *self._arguments(node, [*callee.parameters.values()]))
        if isinstance(callee, Kernel):
            self.program.called[callee] = None
            args = self._arguments(node, list(callee.parameters.values()))
            return Value(
                f"{function_name(callee)}({', '.join(a.text for a in args)})", callee.result
            )
        if callee is len:
            return self.sizes(node.args[0])[0]
        if callee is primitives.flat:
            array = self.visit(node.args[0])
            return self._helper(f"{type_name(array.kind).lower()}_flat", View(float, 1), array)
        if getattr(callee, "__module__", None) == primitives.__name__:
            *kinds, result = map(kind_of, callee.__annotations__.values())
            return self._helper(callee.__name__, result, *self._arguments(node, kinds))
        if callee in (min, max, abs, int, float) or callee in _MATH:
            return self._numeric(callee, [self.typed(arg, float) for arg in node.args])
        raise self.refuse(node, f"{ast.unparse(node.func)} is not a kernel or a primitive")

    def _arguments(self, node: ast.Call, kinds: list[Kind]) -> list[Value]:
        if len(node.args) != len(kinds):
            raise self.refuse(node, f"{ast.unparse(node.func)} takes {len(kinds)} arguments")
        return [self.typed(arg, kind) for arg, kind in zip(node.args, kinds, strict=True)]

    def _numeric(self, callee: Any, args: list[Value]) -> Value:
        kind, first = _widest(int, *(arg.kind for arg in args)), args[0]
        if callee in (int, float):
            return Value(f"({type_name(callee)}){first.within(_ATOM)}", callee, _UNARY)
        if callee in _MATH or (callee is abs and kind is float):
            name, kind = _MATH.get(callee, ("fabs", float))
            return Value(f"{name}({first.text})", kind, _ATOM if name.isalpha() else _UNARY)
        name = f"{callee.__name__}_{'real' if kind is float else 'int'}"
        for other in args[1:]:
            first = self._helper(name, kind, first, other)
        return self._helper(name, kind, first) if callee is abs else first


def _widest(*kinds: Any) -> Any:
    return max(kinds, key=NUMBERS.index)


def _joined(parts: list[Value], decisive: bool) -> Value:
    """Join truth values by `or` (for which true is decisive) or by `and`, dropping known ones."""
    left = [part for part in parts if part.known is not (not decisive)]
    harmless = not any(re.search(r"\w\(", part.text) for part in left[:-1])  # they call nothing
    if not left or left[0].known is decisive or (left[-1].known is decisive and harmless):
        return literal(decisive if left else not decisive)
    if len(left) == 1:
        return left[0]
    return Value(
        (" || " if decisive else " && ").join(p.within(_COMPARISON) for p in left), bool, _LOGIC
    )
