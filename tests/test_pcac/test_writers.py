"""Each field of auto's state is assigned in one file, so a reader finds all its changes there."""

import ast
from collections import defaultdict
from pathlib import Path

import pcac

ROOT = Path(pcac.__file__).parent
LAYERS = [ROOT / "auto", ROOT / "supervision"]
FILES = [file for folder in (ROOT / "_core", *LAYERS) for file in folder.rglob("[a-z]*.py")]
SCRATCH = {"Equation.row", "Schedule.spread", "Schedule.weights", "Scratch.errors"}
SCRATCH |= {"LoopModel.work"}
STARTED = {"Equation.reversed", "Equation.theta", "Equation.variance"}  # set up by `start_from`


def nodes(kind):
    for file in FILES:
        tree = ast.parse(file.read_text("utf-8"))
        yield from ((file, node) for node in tree.body if isinstance(node, kind))


STRUCTS = {
    node.name: {x.target.id: x.annotation for x in node.body if isinstance(x, ast.AnnAssign)}
    for _, node in nodes(ast.ClassDef)
}


def struct_in(annotation):
    names = (node.id for node in ast.walk(annotation) if isinstance(node, ast.Name))
    return next((name for name in names if name in STRUCTS), None)


def meaning(node, names):
    """Return the struct that an expression is, and the field that it is or is a view of."""
    if isinstance(node, ast.Subscript):
        return meaning(node.value, names)
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "flat":
        return meaning(node.args[0], names)
    if isinstance(node, ast.Attribute):
        owner = meaning(node.value, names)[0]
        if node.attr in STRUCTS.get(owner, ()):
            return struct_in(STRUCTS[owner][node.attr]), f"{owner}.{node.attr}"
    return names.get(getattr(node, "id", None), (None, None))


def written(function):
    names = {arg.arg: (struct_in(arg.annotation), None) for arg in function.args.args}
    for node in sorted(ast.walk(function), key=lambda node: getattr(node, "lineno", 0)):
        if isinstance(node, ast.Assign):
            sides = (getattr(side, "elts", [side]) for side in (node.targets[0], node.value))
            pairs = zip(*sides, strict=False)
            names |= {x.id: meaning(value, names) for x, value in pairs if isinstance(x, ast.Name)}
        elif isinstance(node, ast.Attribute | ast.Subscript) and isinstance(node.ctx, ast.Store):
            yield meaning(node, names)[1]
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("assign", "clear"):
            yield meaning(node.args[0], names)[1]


def test_each_field_of_auto_is_assigned_in_one_file():
    ours = {node.name for file, node in nodes(ast.ClassDef) if set(LAYERS) & set(file.parents)}
    writers = defaultdict(set)
    for file, function in nodes(ast.FunctionDef):
        for field in written(function):
            if field and field.partition(".")[0] in ours:
                writers[field].add(file)
    assert len(writers) > 200
    assert {field for field, files in writers.items() if len(files) > 1} == SCRATCH | STARTED
