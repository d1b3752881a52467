"""`from compound import flows` gives our `flows`, even in a project that has a `flows` of its own.

Where the name is ours alone, this module becomes that package. Otherwise the package is loaded under this module's
name, which works because its own imports are relative. Nothing in `compound` imports this module, so the mathematics
still depends on nothing above it.
"""

import importlib
import importlib.util
import sys
from pathlib import Path

_SOURCE = Path(__file__).parents[1] / "flows" / "__init__.py"


def _is_ours_alone() -> bool:
    """Without running a user's module. Ours takes in a folder of theirs that has no `__init__.py`."""
    loaded = sys.modules.get("flows")
    found = getattr(loaded, "__spec__", None) if loaded else importlib.util.find_spec("flows")
    if found is None or found.origin is None or Path(found.origin).resolve() != _SOURCE.resolve():
        return False
    return len(importlib.import_module("flows").__path__) == 1


if _is_ours_alone():
    sys.modules[__name__] = sys.modules["flows"]
else:
    _spec = importlib.util.spec_from_file_location(__name__, _SOURCE)
    assert _spec and _spec.loader
    sys.modules[__name__] = importlib.util.module_from_spec(_spec)
    _spec.loader.exec_module(sys.modules[__name__])
