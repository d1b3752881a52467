"""The config of a fit as a file."""

import csv
import hashlib
import io
import json
import os
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.comments import CommentedMap, CommentedSeq

from compound.errors import ModelError

from ..terminal import printable
from .evidence import Evidence

_STAMP = "# `compound fit` replaces this file only while it is unedited ({}).\n"


def write_config(config: dict[str, Any], fit: Evidence, path: Path, overwrite: bool) -> None:
    """Draws that are given one by one go in a table beside the config."""
    files = {}
    if samples := config.get("sweep", {}).get("draws", {}).get("samples"):
        table = _draws_table(samples)
        # Named by its content, so that it never replaces the draws of another config.
        name = f"{path.stem}-draws-{_digest(table)}.csv"
        config, files = {**config, "sweep": {"draws": {"file": name}}}, {path.with_name(name): table}
    if path.suffix.lower() == ".json":
        text = json.dumps(config, indent=2, ensure_ascii=False) + "\n"
    else:
        text = "".join(_yaml(fit, config))
        text += _stamp(text)
    if not overwrite and path.is_file() and path.read_bytes() != text.encode() and not _replaceable(path):
        raise ModelError(
            f"{path} exists, and may hold changes that would be lost; choose another name, or give --overwrite"
        )
    for target, content in {**files, path: text}.items():
        _write(target, content)


def _draws_table(samples: dict[str, list[float]]) -> str:
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    # After a space a spreadsheet sees text rather than a formula, and the reader of tables trims the space.
    writer.writerow(f" {path}" if path[0] in "=+-@" else path for path in samples)
    writer.writerows([f"{value:.9e}" for value in row] for row in zip(*samples.values(), strict=True))
    return stream.getvalue()


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.exists() and not path.is_file():  # a pipe or a device must not be renamed over
        path.write_bytes(text.encode())
        return
    path = path.resolve()
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        partial.write_bytes(text.encode())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _stamp(text: str) -> str:
    return _STAMP.format(_digest(text))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:8]


def _replaceable(path: Path) -> bool:
    *lines, last = path.read_text("utf-8", "replace").splitlines(keepends=True) or [""]
    return not (lines or last) or last == _stamp("".join(lines))


def _yaml(fit: Evidence, config: dict[str, Any]) -> Iterator[str]:
    for key, value in config.items():
        if key == "sweep" and "file" in value["draws"]:
            names = ", ".join(repr(cell.name) for cell in fit.cells if cell.uncertainty.needs_samples)
            yield _comment(f"The draws are in a table, because no simple distributions describe them in {names}.")
        yield _dump({key: value})


def _comment(text: str) -> str:
    # YAML allows fewer characters than a terminal does, even in a comment.
    lines = (re.sub("[\ufffe\uffff]", "?", printable(line)) for line in text.split("\n"))
    wrap = textwrap.TextWrapper(118, "# ", "#   ", break_on_hyphens=False)
    return "".join(wrap.fill(line) + "\n" for line in lines)


def _dump(data: dict[str, Any]) -> str:
    yaml, stream = YAML(), io.StringIO()
    yaml.width = 4096
    yaml.indent(mapping=2, sequence=4, offset=2)
    yaml.dump({key: value if key == "notes" else _styled(value) for key, value in data.items()}, stream)
    return stream.getvalue()


def _styled(value: Any) -> Any:
    """What holds only numbers and names goes on one line."""
    node: Any
    if isinstance(value, dict):
        node, parts = CommentedMap({key: _styled(item) for key, item in value.items()}), list(value.values())
    elif isinstance(value, list):
        node, parts = CommentedSeq(map(_styled, value)), value
    else:
        return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 1e15 else value
    if not any(isinstance(part, dict | list) for part in parts):
        node.fa.set_flow_style()
    return node
