"""The order of the sections, and the file that they are written to."""

import os
from datetime import UTC, datetime
from pathlib import Path

import jinja2
from markupsafe import Markup

from cluster.errors import BadArgument
from cluster.store.locations import Location, locate
from cluster.store.reader import Store, as_of

from ..summary.cube import Cube
from ..terminal import printable
from .blocks import Block, moment
from .previous import previous_run
from .reading import Reading
from .sections import (
    audit,
    capital,
    cases,
    change,
    curves,
    draws,
    history,
    inputs,
    insurance,
    occurrence,
    overview,
    sensitivities,
    sweep,
)


def write_report(store: Store, out: str | os.PathLike[str]) -> None:
    """Write a store's results as one HTML file that needs no network. Either may be an s3:// URL."""
    cube, target = Cube(store), locate(out)
    _check_target(target, cube.location)
    page = _render(cube)
    folder, name = target.split()
    try:
        folder.write(name, page.encode())
    except OSError as error:  # it would name the draft, which the user has never heard of
        raise OSError(error.errno, error.strerror or str(error), target.url) from None


def _check_target(target: Location, store: Location) -> None:
    if Path(target.url).is_relative_to(store.url):
        raise BadArgument(f"the report cannot go inside its store; name a file beside {store}")
    with target.access():
        if Path(target.url).is_dir():
            raise BadArgument(f"{target} is a folder; name a file, such as report.html")
        if not target.url.lower().endswith((".html", ".htm")) and target.exists():
            raise BadArgument(f"{target} exists and is not a report; give a name that ends in .html")


def _sections(cube: Cube) -> dict[str, list[Block]]:
    if cube.status == "running":
        return {"Run and versions": list(audit.provenance(cube)), "Inputs": list(inputs.model(cube))}
    run = Reading(cube)
    earlier, obstacle = previous_run(run)
    sections = {
        "Summary": overview.summary(run, earlier),
        "Notes": overview.notes(cube),
        "Change since the previous run": change.since(run, earlier, obstacle),
        "Why it moved": change.causes(run, earlier),
        "History": history.plot(run),
        "Cases": cases.stresses(run),
        "Sweep": sweep.grid(run),
        "Parameter uncertainty": draws.uncertainty(run),
        "Exceedance curves": curves.exceedance(run),
        "Capital by cell": capital.by_cell(run),
        "Capital by group": capital.by_group(run),
        "Diversification": capital.diversification(run),
        "Allocation": capital.allocation(run),
        "Insurance": insurance.gross_and_net(run),
        "Largest loss": occurrence.largest_loss(run),
        "Largest sensitivities": sensitivities.largest(run),
        "Cells from judgement": inputs.judgement(run),
        "Methods and errors": audit.methods(run),
        "Run and versions": audit.provenance(cube),
        "Appendix: all figures": audit.all_figures(run),
        "Appendix: inputs": inputs.model(cube),
    }
    return {title: blocks for title, section in sections.items() if (blocks := list(section))}


def _render(cube: Cube) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: value if isinstance(value, Markup) else printable(value),
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("report.html").render(
        name=cube.config["name"],
        currency=cube.config.get("currency"),
        status=cube.status,
        as_of=as_of(cube.attributes),
        created=moment(cube.attributes["created"]),
        written=moment(datetime.now(UTC).isoformat()),
        alerts=list(overview.alerts(cube)),
        sections=_sections(cube),
    )
