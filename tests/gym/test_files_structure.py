"""The imports within `mjls_gym.files` run one way."""

import ast
from pathlib import Path

import pytest

from mjls_gym import files

SHARED = {"variables", "limits", "errors"}


def imported_parts(path):
    """The modules and folders directly in `mjls_gym.files` that a source file imports."""
    names = []
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
    return {name.split(".")[2] for name in names if name.startswith("mjls_gym.files.")}


@pytest.mark.parametrize("part", ["formats", "interpretation", *sorted(SHARED)])
def test_a_part_imports_only_itself_and_the_shared_modules(part):
    root = Path(files.__file__).parent
    paths = [*root.glob(f"{part}.py"), *root.glob(f"{part}/**/*.py")]
    assert paths
    for path in paths:
        assert imported_parts(path) <= SHARED | {part}, path
