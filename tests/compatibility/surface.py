"""Everything that a program can name, a line each. `python -m tests.compatibility.surface` rewrites surface.txt.

Whatever is there when a release is made stays for good, so a new line is a decision.
"""

import inspect
import re
from pathlib import Path

import typer.main

import compound
import flows
import flows.config
from cluster.job import variables
from cluster.job.draws import Marginal
from compound.methods.registry import METHODS, method_from
from compound.models.dependence import Copula
from compound.models.families.base import Severity
from compound.models.frequency import Frequency
from compound.models.policies import Covered
from compound.models.spec import Spec
from compound.results import METHOD_NAMES
from flows.cli.app import app
from tests.compatibility import programs

FILE = Path(__file__).with_name("surface.txt")
SOURCES = [path for package in ("compound", "cluster", "flows") for path in (FILE.parents[2] / package).rglob("*.py")]
WRITTEN_BY_USERS = ("compound.models", "cluster.job", "flows.config")
# Without a tag, these are bases or are made by the solver.
NEED_A_TAG = (Frequency, Severity, Copula, Marginal, Covered)
# What a family gives the kernels. Only compiled code can call them.
HOOKS = {"formula", "beyond"}
INSURED = compound.Portfolio([programs.CELL], policies=[{"name": "p", "limit": 5}])
LOSS = compound.distribution(programs.CELL)


def _python():
    for name, thing in programs.callables().items():
        yield name
        yield from (f"{name}({argument})" for argument, *_ in programs.arguments(thing))
        if inspect.isclass(thing) and issubclass(thing, Spec):
            own = set(dir(thing)) - set(dir(Spec.__base__)) - HOOKS
            yield from (f"{name}.{attribute}" for attribute in own if attribute[0] != "_")
    found = programs.attributes()
    found["recoveries"] = [name for name in dir(compound.recoveries(INSURED)) if name[0] != "_"]
    for method in ("fft", "contour_series"):  # these add a function to their distribution
        found[f"distribution by {method}"] = set(dir(compound.distribution(programs.CELL, method))) - set(dir(LOSS))
    inherited = {*dir(tuple), *dir(ValueError)}
    yield from (f"{kind}.{name}" for kind, names in found.items() for name in names if name not in inherited)
    yield from (f"{home.__name__}.__version__" for home in (compound, flows) if hasattr(home, "__version__"))


def _commands():
    top = typer.main.get_command(app)
    for name, command in {"": top, **top.commands}.items():
        yield f"$ compound {name}".strip()
        for option in command.params:
            flags = [flag for flag in option.opts + option.secondary_opts if flag[0] == "-"]
            yield from (" ".join(f"$ compound {name} {flag}".split()) for flag in flags)


def _specs(base):
    for spec in base.__subclasses__():
        yield from [spec, *_specs(spec)]


def _config():
    """The keys of each kind of mapping in a config, after the entry that chooses it if there is one."""
    methods = {type(method_from(name)) for name in METHODS}
    for spec in _specs(Spec):
        tag = getattr(spec, "_tag", None)
        private = not tag and (issubclass(spec, NEED_A_TAG) or not spec.model_fields)
        if spec in methods or (spec.__module__.startswith(WRITTEN_BY_USERS) and not private):
            yield "config " + ("{}: {} ".format(*tag) if tag else "") + f"({', '.join(sorted(spec.model_fields))})"


def surface():
    environment = {name for path in SOURCES for name in re.findall(r"COMPOUND_[A-Z_]+", path.read_text("utf-8"))}
    lines = [*_python(), *_commands(), *_config(), *(f"environment {name}" for name in environment)]
    lines += [f"store {name}({', '.join(variable.dimensions)})" for name, variable in variables.VARIABLES.items()]
    lines += [f"store method {flag} = {name}" for flag, name in enumerate(METHOD_NAMES)]
    return sorted(set(lines))


if __name__ == "__main__":
    FILE.write_text("\n".join(surface()) + "\n")
