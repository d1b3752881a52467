"""`compound check`: validate a config, and print the size of its job."""

from pathlib import Path
from typing import Annotated

import typer


def check(config: Annotated[Path, typer.Argument(help="A YAML or JSON config.")]) -> None:
    """Validate a config, and print the size of the job."""
    from flows.config import load
    from flows.terminal import say

    load(config)
    say(f"{config} is valid.")
