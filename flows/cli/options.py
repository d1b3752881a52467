"""Arguments that several commands take."""

from pathlib import Path
from typing import Annotated

import typer

ConfigFile = Annotated[Path, typer.Argument(help="A YAML or JSON config.")]
Cluster = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="A running Dask scheduler, such as tcp://host:8786.")
]
Workers = Annotated[
    int | None, typer.Option(metavar="N", help="Worker processes on this machine. By default, up to one a core.")
]
Timeout = Annotated[
    float | None, typer.Option(metavar="SECONDS", help="After this long a run fails, and can be resumed.")
]
