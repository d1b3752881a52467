"""The rules of the layout that import-linter does not hold. docs/architecture.md gives them."""

import ast
import graphlib
import re
from collections import defaultdict
from pathlib import Path

import grimp
import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = ("compound", "cluster", "flows")
SOURCES = [path for package in PACKAGES for path in sorted((ROOT / package).rglob("*.py"))]
FOLDERS = sorted({path.parent for path in SOURCES})
# Python's own, and numba's, which `simd/jit.py` extends.
NOT_OURS = {"_replace", "_fields", "_asdict", "_make", "_exit", "_cache", "_CacheLocator"}


def relative(path):
    return str(path.relative_to(ROOT))


def test_no_module_is_in_a_circle_of_imports():
    graph = grimp.build_graph(*PACKAGES, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(SOURCES)


@pytest.mark.parametrize("folder", FOLDERS, ids=relative)
def test_a_folder_is_small_and_says_what_it_holds(folder):
    assert sum(path.is_file() for path in folder.iterdir()) <= 15
    assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text()))


def test_flows_imports_itself_by_relative_names():
    """It is loaded under another name beside a user's own `flows`."""
    absolute = re.compile(r"^ *(from|import) flows\b", re.MULTILINE)
    assert [relative(path) for path in SOURCES if absolute.search(path.read_text())] == ["flows/__main__.py"]


def imported(path, node):
    return (path.parents[node.level - 1] if node.level else ROOT).joinpath(*(node.module or "__init__").split("."))


def private(name):
    return name.startswith("_") and not name.endswith("__") and name not in NOT_OURS


def test_no_underscore_name_is_used_outside_its_folder():
    """A subclass may fill in its base's hooks, such as `_rules`, wherever it lives."""
    defined, used = defaultdict(set), []
    for path in SOURCES:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.FunctionDef):
                defined[path.parent].add(node.name)
            elif isinstance(getattr(node, "ctx", None), ast.Store):
                defined[path.parent].add(getattr(node, "id", getattr(node, "attr", None)))
            elif isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ("self", "cls", "super()"):
                used.append((path, node.attr))
            elif isinstance(node, ast.ImportFrom) and imported(path, node).parent != path.parent:
                used += [(path, f"{alias.name} (imported)") for alias in node.names if private(alias.name)]
    assert [(relative(path), name) for path, name in used if private(name) and name not in defined[path.parent]] == []
