"""What people run: config files, Prefect flows, schedules, reports and the command line.

The public names load on first use, so that the command line starts without Prefect, Dask or pandas.
"""

import importlib
from typing import Any

__all__ = ["explain", "fit", "open_history", "run"]

_MODULES = {
    "explain": "flows.explaining",
    "fit": "flows.fitting",
    "open_history": "flows.summary.history",
    "run": "flows.running.capital",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
