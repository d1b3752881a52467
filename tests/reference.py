"""Writes docs/reference.md from the public names' signatures and docstrings: `python -m tests.reference`."""

import dataclasses
import inspect
import re
import textwrap
from pathlib import Path

import compound
import flows
from compound.distributions import Distribution
from compound.flat.moments import Moments
from compound.models.families import Severity
from compound.models.frequency import Frequency
from compound.models.spec import Spec
from compound.results import Breakdown, Recoveries, Risk
from flows.fitting.result import Fit

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
WIDTH = 116
HEAD = """# Python reference

This page is the whole public interface, with `compound.__version__`. Anything else is private and may change.
[Python](python.md) shows it in use. `python -m tests.reference` makes the page from the docstrings.
"""
MODELS = """A model takes its [config's](config.md) keys as arguments. Any part of it may be a mapping, as in a config,
and that is how to give layers, policies, dependence and the families that have no class here."""
FREQUENCIES = "`p0` sets the probability of no loss, and `min_count` conditions on at least that many losses."
SEVERITIES = """`lower` and `upper` condition the loss on that range. In place of its parameters, a family may have
[`quantiles`, or `mean` and `sd`](scenarios.md)."""
RESULTS = """Calls return these. Their attributes are public, but not the classes' names. One that has `to_frame` shows
as that table in a notebook. A [method's](methods.md) page names what it adds to a distribution, such as `bounds`."""


def signature(name, thing):
    """As a call, without annotations. A model's arguments are its fields."""
    if isinstance(thing, type):
        fields = {
            key: key if field.is_required() else f"{key}={field.default!r}" for key, field in thing.model_fields.items()
        }
        named = [fields.pop(key) for key in thing._named_only]
        arguments = ", ".join([*fields.values(), *(["*", *named] if named else [])])
    else:
        own = (p.replace(annotation=p.empty) for p in inspect.signature(thing).parameters.values() if p.name != "self")
        arguments = str(inspect.Signature(list(own)))[1:-1]
    return f"{name}({arguments})".replace("'", '"')


def prose(thing):
    """The docstring, with its examples fenced."""
    text = inspect.cleandoc(thing.__doc__ or "")
    assert text, f"{thing} is public, and has no docstring"
    return re.sub(r"^>>> .*(\n.+)*", lambda example: f"```python\n{example[0]}\n```", text, flags=re.MULTILINE)


def entry(name, thing):
    call = textwrap.fill(signature(name, thing), WIDTH, subsequent_indent=" " * 4)
    returned = None if isinstance(thing, type) else inspect.signature(thing).return_annotation
    kind = next((kind.__name__ for kind in RETURNED if kind is returned), None)
    link = f"\n\nReturns a [{kind}](#{kind.lower()})." if kind else ""
    return f"### {name}\n\n```python\n{call}\n```\n\n{prose(thing)}{link}\n"


def table(heading, rows):
    lines = (f"| `{name}` | {' '.join(text.split())} |" for name, text in rows)
    return "\n".join([f"| {heading} | meaning |", "|---|---|", *lines, ""])


def calls(home, *names):
    return [(signature(name, getattr(home, name)), prose(getattr(home, name))) for name in names]


def result(kind):
    """Its fields, with the `#:` comments above them; then its own properties and methods."""
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    plain = [name for name in (*fields, *getattr(kind, "_fields", ())) if not name.startswith("_")]
    own = {name: member for name, member in vars(kind).items() if not name.startswith("_")}
    properties = {name: member for name, member in own.items() if isinstance(member, property)}
    plain += [name for name, member in properties.items() if not member.__doc__]
    comments = re.findall(r"    #: (.+)\n((?:    \w+: .+\n)+)", inspect.getsource(kind))
    rows = [("`, `".join(re.findall(r"(\w+): ", names)), text) for text, names in comments]
    rows += [(name, prose(member)) for name, member in properties.items() if member.__doc__]
    rows += calls(kind, *(name for name, member in own.items() if inspect.isfunction(member)))
    listed = f"\n\nIt has {', '.join(f'`{name}`' for name in plain)}." if plain else ""
    return f"### {kind.__name__}\n\n{prose(kind)}{listed}\n\n{table('attribute', rows)}"


RETURNED = (Risk, Distribution, Breakdown, Recoveries, Moments, Fit)


def page():
    """Every public name is put in one section, by its kind."""
    left = {name: getattr(compound, name) for name in compound.__all__}

    def take(base):
        names = [name for name, thing in left.items() if isinstance(thing, type) and issubclass(thing, base)]
        return {name: left.pop(name) for name in sorted(names, key=str.lower)}

    def classes(found):
        return table("class", [(signature(name, kind), prose(kind)) for name, kind in found.items()])

    frequencies, severities, models, errors = map(take, (Frequency, Severity, Spec, Exception))
    functions = {f"compound.{name}": left[name] for name in sorted(left, key=lambda name: name != "risk")}
    runs = {f"flows.{name}": getattr(flows, name) for name in sorted(flows.__all__, key=lambda name: name != "run")}
    runs["flows.report.write_report"] = flows.report.write_report
    sections = {
        "Models": [
            f"{MODELS}\n",
            *(entry(f"compound.{name}", kind) for name, kind in models.items()),
            f"### Frequencies\n\n{classes(frequencies)}\n{FREQUENCIES}\n",
            f"### Severities\n\n{classes(severities)}\n{SEVERITIES}\n",
            table("every severity has", calls(compound.Lognormal(0, 1), "sf", "cdf", "mean")),
            "### Plain data\n\n" + table("every model and part has", calls(Spec, "to_dict", "from_dict")),
        ],
        "Figures": [entry(*named) for named in functions.items()],
        "Runs, stores and fits": [entry(*named) for named in runs.items()],
        "Results": [f"{RESULTS}\n", *map(result, RETURNED)],
        "Errors and warnings": [
            table(
                "class", [(f"compound.{name}({kind.__base__.__name__})", prose(kind)) for name, kind in errors.items()]
            )
        ],
    }
    return "\n".join([HEAD, *(part for title, parts in sections.items() for part in (f"## {title}\n", *parts))])


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
