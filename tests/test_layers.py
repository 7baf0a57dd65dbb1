"""Imports run one way, in the order that docs/architecture.md gives."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
ROWS = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
ORDER = [name for row in ROWS for name in re.findall(r"`(\w+)/?`", row)]
FILES = [path for path in sorted((ROOT / "pyromf").rglob("*.py")) if path.parent != ROOT / "pyromf"]
FILES += sorted((ROOT / "pyromf").glob("[a-z]*.py"))


def imported(node):
    """The parts of pyromf that `node` imports when it runs."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    if isinstance(node, ast.ImportFrom):
        names = [f"{node.module}.{alias.name}" for alias in node.names]
    else:
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
    yield from (name.split(".")[1] for name in names if name.startswith("pyromf."))
    for child in ast.iter_child_nodes(node):
        yield from imported(child)


@pytest.mark.parametrize("path", FILES, ids=lambda path: str(path.relative_to(ROOT)))
def test_imports_point_up(path):
    part = path.relative_to(ROOT / "pyromf").parts[0].removesuffix(".py")
    below = ORDER[ORDER.index(part) + 1 :]
    assert [name for name in imported(ast.parse(path.read_text())) if name in below] == []
