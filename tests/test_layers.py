"""Imports run one way, as docs/architecture.md says, and each package keeps to its own names."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
ROWS = re.findall(r"^\| (`\w+/`.*?) \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
ORDER = [name for row in ROWS for name in re.findall(r"`(\w+)/`", row)]
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text()
    )
    for path in sorted((ROOT / "pyromf").rglob("*.py"))
}
NAMED_TUPLE = {"_asdict", "_fields", "_make", "_replace"}  # public, in spite of the underscore


def package(module):
    return module.split(".")[1] if "." in module else ""


def imported(tree):
    """Every module of pyromf that is imported, be it at the top, late, or only for types."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in TREES)
        elif isinstance(node, ast.ImportFrom) and node.module in TREES:
            for alias in node.names:
                yield inner if (inner := f"{node.module}.{alias.name}") in TREES else node.module


def test_the_page_lists_every_package():
    assert set(ORDER) == {path.parent.name for path in (ROOT / "pyromf").glob("*/__init__.py")}


def test_imports_point_one_way():
    rank = {name: index for index, name in enumerate(ORDER)} | {"": -1}
    wrong = [
        (module, other)
        for module, tree in TREES.items()
        for other in imported(tree)
        if rank.get(package(other), len(rank)) > rank.get(package(module), len(rank))
    ]
    assert wrong == []


def test_there_is_no_circle_of_imports():
    graph = {module: set(imported(tree)) - {module} for module, tree in TREES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def private(tree, context):
    """The underscore names that a tree defines (`ast.Store`) or reaches for (`ast.Load`)."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, context):
            yield node.attr
        elif context is ast.Load and isinstance(node, ast.ImportFrom):
            yield from (alias.name for alias in node.names)
        elif context is ast.Store and isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif context is ast.Store and isinstance(node, ast.Name) and isinstance(node.ctx, context):
            yield node.id


def test_no_package_touches_the_underscore_names_of_another():
    owners = {}
    for module, tree in TREES.items():
        for name in private(tree, ast.Store):
            if re.fullmatch(r"_[^_]\w*", name) and name not in NAMED_TUPLE:
                owners.setdefault(name, set()).add(package(module))
    wrong = [
        (module, name)
        for module, tree in TREES.items()
        for name in private(tree, ast.Load)
        if package(module) not in owners.get(name, {package(module)})
    ]
    assert wrong == []


def test_the_study_package_imports_without_torch():
    modules = ", ".join(module for module in TREES if package(module) == "study")
    code = f"import sys, {modules}; print('torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
