"""`compound report`: a store as one page for a committee."""

from typing import Annotated

import typer


def report(
    store: Annotated[str, typer.Argument(help="A store: a folder or an s3:// URL.")],
    out: Annotated[str, typer.Option(metavar="FILE.html", help="The page to write: a file or an s3:// URL.")],
) -> None:
    """Write the results in a store as one self-contained HTML page."""
    from ..report import write_report
    from ..summary.cube import Cube
    from ..terminal import note

    write_report(store, out)
    if (status := Cube(store).status) != "complete":
        note(f"Warning: the run is {'unfinished' if status == 'running' else status}, and the report says so.")
    note(f"Wrote {out}.")
