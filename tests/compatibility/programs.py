"""What a program sees of a release, through the public interface alone.

`python -m tests.compatibility.programs RELEASE` records it, in a checkout of that release. Never record one twice.
"""

import inspect
import json
import re
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
import yaml

import compound
import flows

HERE = Path(__file__).parent
CONFIGS = yaml.safe_load((HERE / "configs.yaml").read_text())
CELL = compound.Cell(compound.Poisson(3), compound.Lognormal(0, 1), labels={"line": "x"})
PAIR = CONFIGS["derivatives"]["cells"]
SIMULATED = {
    name: {key: CONFIGS[name][key] for key in ("cells", "dependence") if key in CONFIGS[name]}
    for name in (
        "families",
        "insurance",
        "derivatives",
        "lognormal factor",
        "gaussian copula",
        "t copula",
        "comonotonic",
    )
}
#: Every option of `flows.fit`, which takes them as keywords.
FIT_OPTIONS = {
    "amount": "paid",
    "date": "day",
    "cell": "line",
    "start": 2001,
    "end": 2010,
    "collection_threshold": 1,
    "frequency": "poisson",
    "severity": None,
    "threshold": 20,
    "tail": "lognormal",
    "draws": 4,
    "skip_invalid": True,
    "decimal": "point",
    "date_order": None,
    "encoding": None,
    "sheet": None,
}


def arguments(thing):
    """Each argument's name, whether it goes by position, and its default."""
    if hasattr(thing, "model_fields"):  # a model's fields go by position, in order, unless they are named only
        fields = thing.model_fields.items()
        return [[n, n not in thing._named_only, "required" if f.is_required() else repr(f.default)] for n, f in fields]
    if inspect.isclass(thing) and issubclass(thing, Warning):
        return []
    return [
        [p.name, p.kind is p.POSITIONAL_OR_KEYWORD, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(thing).parameters.values()
        if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
    ]


def callables():
    found = {f"{home.__name__}.{name}": getattr(home, name) for home in (compound, flows) for name in home.__all__}
    loss = compound.distribution(CELL)
    return found | {f"distribution.{name}": getattr(loss, name) for name in dir(loss) if name[0] != "_"}


def events():
    sizes = 1 + np.exp(1 + 1.5 * np.random.RandomState(0).standard_normal(300))
    return pd.DataFrame({"paid": sizes, "day": pd.date_range("2001-01-05", "2010-12-25", 300).date, "line": "x"})


def fitted():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return flows.fit(events(), **FIT_OPTIONS)


def attributes():
    """The public attributes of what the functions return and raise."""
    things = {
        "risk": compound.risk(CELL),
        "breakdown": compound.group_risk(CELL, "line"),
        "moments": compound.moments(CELL),
        "fit": fitted(),
        "error": compound.ModelError("why"),
    }
    found = {kind: [name for name in dir(thing) if name[0] != "_"] for kind, thing in things.items()}
    own = [name for name in dir(compound.Portfolio([CELL])) if not name.startswith(("_", "model_"))]
    return found | {"portfolio": [name for name in own if name in ("cells", "dependence") or name.endswith("_dict")]}


def help_of(*command):
    return subprocess.run([sys.executable, "-m", "flows", *command, "--help"], capture_output=True, text=True).stdout


def flags():
    """For each command, its flags, and whether each takes a value."""
    found = {}
    for command in re.findall(r"^  (\w+)  ", help_of().partition("Commands:")[2], re.M):
        rows = re.findall(r"^  (-[\w-]+(?:(?:, | / )-[\w-]+)*)( \S)?", help_of(command).partition("Options:")[2], re.M)
        found[command] = {flag: bool(value) for names, value in rows for flag in re.findall(r"-[\w-]+", names)}
    return found


def cube(name, folder):
    """The store that one of `CONFIGS` gives."""
    (folder / "cells.csv").write_text(
        "name,labels.line,frequency.family,frequency.mean,severity.family,severity.mu,severity.sigma,"
        "per_loss.net_of.0.attachment\na,x,poisson,4,lognormal,1,1.5,5000\n"
    )
    pd.DataFrame({"a.severity.mu": [0.9, 1.1, 1.3]}).to_excel(
        folder / "draws.xlsx", sheet_name="posterior", index=False
    )
    (folder / "config.json").write_text(json.dumps(CONFIGS[name]))
    store = flows.run(folder / "config.json", folder / "store.zarr", direct=True, overwrite=True)
    return xr.open_zarr(store).load(scheduler="synchronous")


def simulated(name):
    model = compound.Portfolio.from_dict(SIMULATED[name])
    return compound.risk(model, [0.5, 0.9], method="monte_carlo", samples=20_000, seed=5).VaR.tolist()


def record():
    with tempfile.TemporaryDirectory() as folder:
        cubes = {name: cube(name, Path(folder)) for name in CONFIGS}
    return {
        "arguments": {name: arguments(thing) for name, thing in callables().items()},
        "attributes": attributes(),
        "flags": flags(),
        "simulated": {name: simulated(name) for name in SIMULATED},
        "fit": fitted().config,
        "cubes": {
            name: {key: {"dims": data[key].dims, "values": data[key].values.ravel().tolist()} for key in data.variables}
            for name, data in cubes.items()
        },
    }


if __name__ == "__main__":
    lines = (
        f"{json.dumps(part)}: {{\n" + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in rows.items()) + "\n}"
        for part, rows in record().items()
    )
    with (HERE / f"release-{sys.argv[1]}.json").open("x") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
