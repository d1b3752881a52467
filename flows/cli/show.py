"""`compound show`: a store's results, or the progress of an unfinished run."""

from typing import Annotated, Literal

import typer


def show(
    store: Annotated[str, typer.Argument(help="A store: a folder or an s3:// URL.")],
    form: Annotated[Literal["table", "csv", "json"], typer.Option("--format", help="How to print it.")] = "table",
    part: Annotated[
        Literal["cells", "groups", "sensitivities", "policies"] | None,
        typer.Option(help="The table that CSV holds: by default, the cells."),
    ] = None,
) -> None:
    """Print the results in a store, or the progress of an unfinished run."""
    from compound.errors import ModelError

    from ..summary import export, records, tables
    from ..summary.cube import Cube
    from ..terminal import note, say

    if part and form != "csv":
        raise ModelError("--part goes with --format csv; the other formats print every part")
    cube = Cube(store)
    if form == "json":
        export.write_json(cube)
        return
    if form == "table":
        tables.print_summary(cube)
    elif part in (None, *records.parts_of(cube)):
        export.write_csv(cube, part or "cells")
    else:
        raise ModelError(f"{store} has no {part}, because its config did not ask for them")
    for line in tables.problems(cube):
        (say if form == "table" else note)(line)
