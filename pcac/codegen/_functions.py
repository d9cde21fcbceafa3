"""Translates a kernel's statements, keeping its names and comments."""

import ast
import inspect
import io
import re
import textwrap
import tokenize
from collections.abc import Iterator
from functools import cache

from .._jit import Kernel
from .._jit.memory import Kind, View
from ._expressions import ARITHMETIC, NUMBERS, UNKNOWN, Expressions, Program, Value
from ._names import c_name, declare, function_name


def comment(text: str) -> list[str]:
    """Return any text as the lines of a C comment."""
    plain = re.sub(r"[^ -~\n]", "?", text).replace("*/", "* /").replace("/*", "/ *")
    first, *rest = re.sub(r"\?(?=\?)", "? ", plain).replace("\\", "/").split("\n")  # no trigraphs
    if not rest:
        return [f"/* {first} */"]
    return [f"/* {first}", *(f" * {line}".rstrip() for line in rest), " */"]


def comments_by_line(source: str) -> dict[int, str]:
    """Return the comments of some Python, without those for linters."""
    tokens = tokenize.generate_tokens(io.StringIO(source).readline)
    found = {t.start[0]: t.string[1:].strip() for t in tokens if t.type == tokenize.COMMENT}
    return {line: text for line, text in found.items() if not text.startswith(("noqa", "type:"))}


@cache
def parse(kernel: Kernel) -> tuple[ast.FunctionDef, dict[int, str]]:
    """Return a kernel's syntax tree and its comments. Both are shared: do not change them."""
    source = textwrap.dedent(inspect.getsource(kernel.function))
    (tree,) = ast.parse(source).body
    assert isinstance(tree, ast.FunctionDef)
    return tree, comments_by_line(source)


def _indented(lines: Iterator[str] | list[str]) -> list[str]:
    return [f"    {line}" for line in lines]


def _needs_temporaries(targets: list[ast.expr], values: list[ast.expr]) -> bool:
    """Tell whether a value of ``a, b = x, y`` might see an earlier target change."""
    for position, target in enumerate(targets):
        for part in (node for value in values[position + 1 :] for node in ast.walk(value)):
            if isinstance(target, ast.Name):
                if isinstance(part, ast.Name) and part.id == target.id:
                    return True
            elif isinstance(part, ast.Call | type(target)):
                return True
    return False


class _Function:
    def __init__(self, kernel: Kernel, program: Program) -> None:
        self.kernel, self.values = kernel, Expressions(kernel, program)
        self.tree, comments = parse(kernel)
        self.comments = dict(comments)  # those that are yet to be written
        self.locals: dict[str, Kind] = {}
        self.counters: list[str] = []

    def lines(self) -> list[str]:
        kernel, text = self.kernel, ast.get_docstring(self.tree)
        body = list(self.block(self.tree.body[text is not None :]))
        parameters = [declare(kind, c_name(name)) for name, kind in kernel.parameters.items()]
        head = declare(kernel.result, f"{function_name(kernel)}({', '.join(parameters) or 'void'})")
        declared = [
            f"{declare(kind, c_name(name))} = {'{0}' if isinstance(kind, View) else '0'};"
            for name, kind in self.locals.items()
        ]
        code = re.sub(r"/\*.*?\*/", "", "\n".join(body))
        names = map(c_name, (*kernel.parameters, *self.locals))
        unread = [
            f"(void){n};" for n in names if not re.search(rf"(?<![\w.])(?<!->){n}\b(?! = )", code)
        ]
        inside = _indented(declared + unread + body)
        return [*(comment(text) if text else ()), f"static {head}", "{", *inside, "}"]

    def block(self, statements: list[ast.stmt]) -> Iterator[str]:
        for node in statements:
            last = node.lineno if hasattr(node, "body") else node.end_lineno or node.lineno
            for line in [line for line in self.comments if line <= last]:
                yield from comment(self.comments.pop(line))
            translate = getattr(self, f"_{type(node).__name__.lower()}", self.values.generic_visit)
            lines = list(translate(node))
            yield from lines
            if lines and lines[-1].startswith("return"):  # the rest was settled beforehand
                return

    def _skip(self, statements: list[ast.stmt]) -> None:
        """Drop the comments of code that is left out."""
        for node in statements:
            for line in range(node.lineno, (node.end_lineno or 0) + 1):
                self.comments.pop(line, None)

    def _store(self, target: ast.expr, value: Value) -> str:
        variables = self.values.variables
        if isinstance(target, ast.Name):
            if target.id in self.counters:
                raise self.values.refuse(target, f"{target.id} is a loop's counter")
            if target.id not in variables:
                variables[target.id] = self.locals[target.id] = value.kind
        place = self.values.visit(target)
        if not isinstance(target, ast.Name) and place.kind not in NUMBERS:
            raise self.values.refuse(target, "only a number can be stored in an array or a struct")
        return f"{place.text} = {self.values.checked(target, value, place.kind).text};"

    def _assign(self, node: ast.Assign) -> Iterator[str]:
        first, value = node.targets[0], node.value
        if not isinstance(first, ast.Tuple):
            yield self._store(first, self.values.visit(value))
            for target in node.targets[1:]:
                copy = value if isinstance(value, ast.Constant) else first
                yield self._store(target, self.values.visit(copy))
        elif isinstance(value, ast.Attribute) and value.attr == "shape":
            yield from map(self._store, first.elts, self.values.sizes(value.value))
        elif not isinstance(value, ast.Tuple) or len(node.targets) > 1:
            raise self.values.refuse(node, "only a shape or a written-out tuple can be unpacked")
        elif not _needs_temporaries(first.elts, value.elts):
            yield from map(self._store, first.elts, [self.values.visit(v) for v in value.elts])
        else:
            values = [self.values.visit(part) for part in value.elts]
            held = [f"{declare(v.kind, f'new{i}')} = {v.text};" for i, v in enumerate(values)]
            copies = [Value(f"new{i}", v.kind) for i, v in enumerate(values)]
            yield from ("{", *_indented([*held, *map(self._store, first.elts, copies)]), "}")

    def _augassign(self, node: ast.AugAssign) -> Iterator[str]:
        whole = ast.copy_location(ast.BinOp(node.target, node.op, node.value), node)
        self._store(node.target, self.values.visit(whole))  # for its checks
        target, value = self.values.visit(node.target), self.values.visit(node.value)
        yield f"{target.text} {ARITHMETIC[type(node.op)][0]}= {value.text};"

    def _if(self, node: ast.If) -> Iterator[str]:
        test = self.values.condition(node.test)
        if test.known is not UNKNOWN:
            self._skip(node.orelse if test.known else node.body)
            yield from self.block(node.body if test.known else node.orelse)
            return
        yield from (f"if ({test.text}) {{", *_indented(self.block(node.body)))
        otherwise = list(self.block(node.orelse))
        outermost = [line for line in otherwise if not line.startswith((" ", "}"))]
        if len(outermost) == 1 and otherwise[0].startswith("if ("):
            yield from (f"}} else {otherwise[0]}", *otherwise[1:])
        else:
            yield from ("} else {", *_indented(otherwise), "}") if otherwise else "}"

    def _while(self, node: ast.While) -> Iterator[str]:
        if node.orelse:
            raise self.values.refuse(node, "a loop has no else")
        test = self.values.condition(node.test)
        yield from (f"while ({test.text}) {{", *_indented(self.block(node.body)), "}")

    def _for(self, node: ast.For) -> Iterator[str]:
        call, variables = node.iter, self.values.variables
        ranged = isinstance(call, ast.Call) and ast.unparse(call.func) == "range"
        if not (ranged and isinstance(node.target, ast.Name)) or node.orelse:
            raise self.values.refuse(node, "a for loop runs one counter over a range, with no else")
        name, bounds = node.target.id, [self.values.typed(a, int).text for a in call.args]  # type: ignore[attr-defined]
        if name in variables:
            raise self.values.refuse(node, f"the counter {name} is also a variable")
        start, stop, step = [*["0"] * (len(bounds) == 1), *bounds, "1"][:3]
        i, order = c_name(name), ">" if step.startswith("-") else "<"
        change = {"1": f"{i}++", "-1": f"{i}--"}.get(step, f"{i} += {step}")
        yield f"for (int64_t {i} = {start}, {i}_end = {stop}; {i} {order} {i}_end; {change}) {{"
        variables[name] = int
        self.counters.append(name)
        yield from (*_indented(self.block(node.body)), "}")
        del variables[self.counters.pop()]

    def _return(self, node: ast.Return) -> Iterator[str]:
        value = node.value and self.values.typed(node.value, self.kernel.result)
        yield f"return {value.text};" if value else "return;"

    def _expr(self, node: ast.Expr) -> Iterator[str]:
        yield f"{self.values.visit(node.value).text};"

    def _break(self, node: ast.Break) -> Iterator[str]:
        yield "break;"

    def _continue(self, node: ast.Continue) -> Iterator[str]:
        yield "continue;"


def translate(roots: list[Kernel], program: Program) -> dict[Kernel, str]:
    """Return the C of some kernels and of all that they call, each after those that it calls."""
    done: dict[Kernel, str] = {}

    def visit(kernel: Kernel, callers: tuple[Kernel, ...]) -> None:
        function, program.called = _Function(kernel, program), {}
        if kernel in callers:
            raise function.values.refuse(function.tree, "a kernel cannot call itself")
        text = "\n".join(function.lines())
        for callee in list(program.called):
            if callee not in done:
                visit(callee, (*callers, kernel))
        done[kernel] = text

    for root in roots:
        if root not in done:
            visit(root, ())
    return done
