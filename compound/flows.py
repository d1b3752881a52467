"""`from compound import flows` gives our `flows`, even in a project that has a `flows` of its own.

Where the name is ours alone, this module becomes that package. Otherwise the package is loaded under this module's
name, and the imports in it that say `flows` are taken to mean this one. Nothing imports this on its own account, so
the mathematics still depends on nothing above it.
"""

import builtins
import importlib
import importlib.util
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import Any

_NAME, _ALIAS = "flows", __name__
_FOLDER = Path(__file__).parents[1] / _NAME


def _import(name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0) -> ModuleType:
    if level or name.partition(".")[0] != _NAME:
        return builtins.__import__(name, globals, locals, fromlist, level)
    module = builtins.__import__(_ALIAS + name.removeprefix(_NAME), globals, locals, fromlist)
    return module if fromlist else sys.modules[_ALIAS]


class _Loader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__builtins__"] = vars(builtins) | {"__import__": _import}
        super().exec_module(module)


class _Finder:
    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if not name.startswith(f"{_ALIAS}.") or (spec := PathFinder.find_spec(name, path)) is None:
            return None
        spec.loader = _Loader(name, str(spec.origin))
        return spec


def _is_ours_alone() -> bool:
    """Without running a user's module. Ours takes in a folder of theirs that has no `__init__.py`."""
    found = getattr(sys.modules[_NAME], "__spec__", None) if _NAME in sys.modules else importlib.util.find_spec(_NAME)
    if found is None or found.origin is None or Path(found.origin).resolve().parent != _FOLDER.resolve():
        return False
    return len(importlib.import_module(_NAME).__path__) == 1


def _take_the_place() -> None:
    if _is_ours_alone():
        sys.modules[_ALIAS] = sys.modules[_NAME]
        return
    source = str(_FOLDER / "__init__.py")
    spec = importlib.util.spec_from_file_location(_ALIAS, source, loader=(loader := _Loader(_ALIAS, source)))
    assert spec is not None
    sys.meta_path.insert(0, _Finder)
    sys.modules[_ALIAS] = importlib.util.module_from_spec(spec)
    loader.exec_module(sys.modules[_ALIAS])


_take_the_place()
