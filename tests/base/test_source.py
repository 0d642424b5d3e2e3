"""Habits of the source that ruff has no rule for."""

import ast
from collections import defaultdict
from pathlib import Path

import popfit

SOURCE = Path(popfit.__file__).parent
MODULES = {str(path.relative_to(SOURCE)): ast.parse(path.read_bytes()) for path in SOURCE.rglob("*.py")}


def test_each_type_name_has_one_meaning():
    homes = defaultdict(list)
    for module, tree in MODULES.items():
        for node in tree.body:
            target = node.targets[0] if isinstance(node, ast.Assign) else getattr(node, "target", node)
            name = getattr(target, "id", None) or getattr(target, "name", "")
            if name.lstrip("_")[:1].isupper() and not name.isupper():
                homes[name].append(module)
    assert len(homes) > 100
    assert {name: modules for name, modules in homes.items() if len(modules) > 1} == {}


def test_text_is_not_switched_off_by_multiplying():
    def is_condition(node):
        called = isinstance(node, ast.Call) and ast.unparse(node.func) in ("bool", "any", "all")
        return called or isinstance(node, ast.Compare | ast.BoolOp | ast.UnaryOp)

    def is_text(node):
        return isinstance(node, ast.JoinedStr | ast.List) or isinstance(getattr(node, "value", None), str)

    assert [
        f"{module}:{node.lineno}"
        for module, tree in MODULES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult)
        if is_text(node.left) and is_condition(node.right)
    ] == []
