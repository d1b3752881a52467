"""From a config file, and the files that it names, to a job."""

import os
from pathlib import Path

from cluster.job import Job
from compound.errors import ModelError
from flows.config.errors import ConfigError
from flows.config.nodes import parse
from flows.config.values import line_of, plain


def load(path: str | os.PathLike[str]) -> Job:
    """The job that the config describes. Anything wrong raises a `ModelError` that names the file and the line."""
    path = Path(path)
    try:
        text = path.read_text("utf-8-sig")
    except OSError as error:
        raise ConfigError(f"cannot be read: {error.strerror}", source=str(path)) from None
    root = parse(text, str(path))
    if root is None or not isinstance(root.content, dict):
        raise ConfigError("must be a mapping with the key 'cells'", source=f"{path}, line 1")
    try:
        return Job.from_dict({"name": path.stem, **plain(root)})
    except ModelError as error:
        raise ConfigError(error.reason, error.place, error.cell, f"{path}, line {line_of(root, error.place)}") from None
