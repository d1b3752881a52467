"""What people run: config files, Prefect flows, schedules, reports and the command line.

The public names load on first use, so that the command line starts without Prefect, Dask or pandas. A user's project
may have a `flows` of its own. This package is then loaded as `compound.flows`, so its own imports are relative.
"""

import importlib
import os
import sys
from typing import Any

__all__ = ["explain", "fit", "load", "open_history", "open_store", "run"]

_MODULES = {
    "explain": "explaining",
    "fit": "fitting",
    "load": "opening",
    "open_history": "summary.history",
    "open_store": "opening",
    "run": "running.capital",
    # How the installed command and Prefect's runner get in, by way of `compound.flows`.
    "_main": "cli.app",
    "_scheduled_run": "running.schedule",
}


def _users_folders() -> list[str]:
    """Folders named `flows` that have no `__init__.py`. Python would hide them behind this package."""
    folders = dict.fromkeys(os.path.abspath(os.path.join(entry, "flows")) for entry in sys.path)
    return [folder for folder in folders if os.path.isdir(folder) and not os.path.exists(f"{folder}/__init__.py")]


if __name__ == "flows":
    __path__[:0] = _users_folders()


def __getattr__(name: str) -> Any:
    if name == "report" and len(__path__) == 1:  # for `flows.report.write_report`, unless it may be the user's module
        return importlib.import_module(f"{__name__}.report")
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if len(__path__) > 1:  # a module of the user's may have the name of one of ours
        return getattr(importlib.import_module("compound.flows"), name)
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name.removeprefix("_"))


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
