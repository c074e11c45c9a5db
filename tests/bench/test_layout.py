"""Imports between the parts of `mjls_bench` run one way, and only the command names its options."""

import ast
import re
from pathlib import Path

import mjls_bench

PACKAGE = Path(mjls_bench.__file__).parent
# Each part may import from those before it. `__init__` exports `Sweep` and `Report`.
ORDER = [
    *("names", "execution", "adapters", "training", "reporting", "sweeps"),
    *("__init__", "speed", "reproduce", "cli"),
]


def nodes():
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            yield part, node


def imported_names(node):
    if isinstance(node, ast.ImportFrom):
        assert node.level == 0
        return [f"{node.module}.{alias.name}" for alias in node.names]
    return [alias.name for alias in node.names] if isinstance(node, ast.Import) else []


def test_imports_run_one_way():
    imports = {
        (part, name.split(".")[1])
        for part, node in nodes()
        for name in imported_names(node)
        if name.startswith("mjls_bench.")
    }
    assert ("sweeps", "adapters") in imports
    assert [pair for pair in imports if ORDER.index(pair[0]) < ORDER.index(pair[1])] == []


def test_only_the_command_names_its_options():
    naming = {
        part
        for part, node in nodes()
        if isinstance(node, ast.Constant) and re.search(r"--(?!help)[a-z]", str(node.value))
    }
    assert naming == {"cli"}
