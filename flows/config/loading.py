"""From a config, and the files that it names, to a job."""

import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from cluster.errors import BadArgument
from cluster.job.config import Job
from cluster.store.reader import read_draws
from compound.errors import ModelError, ModelWarning, errors_inside
from compound.models.parameters import parameters_of
from compound.models.portfolio import Portfolio, portfolio_in
from compound.models.slips import likely_slips

from ..tables import Table, decode
from ..tables.layout import normalise
from ..terminal import note
from .cells import USUAL_HEADERS, cells_of
from .errors import ConfigError
from .events import read_events
from .matrix import matrix_of, with_names
from .nodes import Node, parse
from .sources import TableFile
from .swept import sweep_slips
from .values import line_of, plain

#: The path of a YAML or JSON file, or what one would hold.
Config = str | os.PathLike[str] | Mapping[str, Any]

MOST_BYTES = 32_000_000
_DRAWS = ("sweep", "draws")
_CORRELATION = ("dependence", "correlation")
# A warning points at the call of `flows.run`.
_CALLS_BELOW_THE_USER = 4


def load(config: Config) -> Job:
    """The job that the config describes. Anything wrong raises a `ModelError` that names the file and the line."""
    if isinstance(config, Mapping):
        return _Resolver(Path(), lambda error: error).job(config)
    path = Path(config)
    root = _read(path)
    data = plain(root)
    if data.get("name") is None:
        data["name"] = path.stem

    def located(error: ModelError) -> ModelError:
        if isinstance(error, ConfigError):
            return error
        return ConfigError(error.reason, error.place, error.cell, f"{path}, line {line_of(root, error.place)}")

    try:
        return _Resolver(path.parent, located).job(data)
    except ModelError as error:
        raise located(error) from None


def _read(path: Path) -> Node:
    try:
        if path.is_dir():
            raise ModelError("this is a folder; name a YAML or JSON config, or read a store with `compound show`")
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
        if len(data) > MOST_BYTES:
            raise ModelError(f"a config may have at most {MOST_BYTES:,} bytes; put cells and draws in tables")
        if path.suffix.lower() in (".csv", ".xlsx", ".parquet", ".gz", ".zip"):
            cells = f"name it in a YAML or JSON config, as in `cells: {path.name}`"
            raise ModelError(f"this is a table; {cells}, or if it holds losses give it to `compound fit`")
        text = decode(data)
    except OSError as error:
        raise ConfigError(f"cannot be read: {error.strerror}", source=str(path)) from None
    except ModelError as error:
        raise ConfigError(error.reason, source=str(path)) from None
    root = parse(text, str(path))
    if root is None or not isinstance(root.content, dict):
        problem = "is empty" if root is None else "is not a mapping of keys to values"
        need = "it needs at least `cells`, a list of cells that each have a frequency and a severity"
        raise ConfigError(f"the config {problem}; {need}", source=f"{path}, line {root.line if root else 1}")
    return root


def _headers_by_path(table: Table, config: Mapping[str, Any]) -> dict[str, str]:
    """A header stands for the one parameter that it spells but for case, spaces and punctuation; else for itself."""
    try:
        model = portfolio_in(config)
    except ModelError:  # the job reports it, at its place
        return {header: header for header in table.headers}
    spellings: dict[tuple[bool, str], set[str]] = {}
    for path, parameter in parameters_of(model).items():
        inner = ".".join(map(str, parameter.place[2:]))
        for form in (path,) if parameter.cell is None else (path, f"*.{inner}", inner):
            spellings.setdefault((form[0] == "*", normalise(form)), set()).add(form)
    headers: dict[str, str] = {}
    for header in table.headers:
        forms = spellings.get((header.startswith("*"), normalise(header)), set())
        if (other := headers.setdefault(min(forms) if len(forms) == 1 else header, header)) != header:
            raise table.error(f"the columns {other!r} and {header!r} give the same parameter; keep one")
    return headers


class _Resolver:
    """Puts the contents of the files that a config names in their place, and traces errors back to those files."""

    def __init__(self, folder: Path, located: Callable[[ModelError], ModelError]) -> None:
        self.folder = folder
        #: Adds the config's file and line to what is said of a place.
        self.located = located
        self.cells: Table | None = None
        self.draws: Table | None = None
        self.matrix: Table | None = None
        #: The cells' names, in the order into which the matrix is put.
        self.names: list[str] = []
        #: The header in the table of draws, for each parameter.
        self.headers: dict[str, str] = {}

    def job(self, config: Mapping[str, Any]) -> Job:
        data = dict(config)
        cells, sweep = data.get("cells"), data.get("sweep")
        if isinstance(cells, str | os.PathLike):
            cells = {"file": os.fspath(cells)}
        if isinstance(cells, Mapping) and "file" in cells:
            with errors_inside("cells"):
                self.cells = TableFile.from_dict(cells).read(self.folder, "cells", USUAL_HEADERS)
                data["cells"] = cells_of(self.cells)
        if isinstance(data.get("cells"), list | tuple):
            data["cells"] = [self.with_events(cell, position) for position, cell in enumerate(data["cells"])]
        dependence = data.get("dependence")
        if (
            isinstance(dependence, Mapping)
            and isinstance(named := dependence.get("correlation"), Mapping)
            and "file" in named
        ):
            data["dependence"] = {**dependence, "correlation": self.correlations(named, data)}
        if isinstance(sweep, Mapping) and isinstance(draws := sweep.get("draws"), Mapping) and "file" in draws:
            with errors_inside(*_DRAWS):
                data["sweep"] = {**sweep, "draws": self.with_samples(draws, data)}
        try:
            job = Job.from_dict(data)
        except ModelError as error:
            raise self.traced(error) from None
        for table in filter(None, (self.cells, self.matrix, self.draws)):
            for remark in table.notes:
                note(f"Note: {table.source}: {remark}")
        for slip in (*likely_slips(job.portfolio), *sweep_slips(job)):
            warnings.warn(str(self.located(self.traced(slip))), ModelWarning, stacklevel=_CALLS_BELOW_THE_USER)
        return job

    def with_events(self, cell: Any, position: int) -> Any:
        source = cell.get("events") if isinstance(cell, Mapping) else None
        if isinstance(source, str | os.PathLike):
            source = {"file": os.fspath(source)}
        if not (isinstance(source, Mapping) and "file" in source):
            return cell
        try:
            events, table = read_events(source, self.folder)
        except ModelError as error:
            name = str(cell.get("name", f"cell{position}"))
            raise self.traced(error.inside("cells", position, "events", cell=name)) from None
        for remark in table.notes:
            note(f"Note: {table.source}: {remark}")
        return {**cell, "events": events}

    def correlations(self, named: Mapping[str, Any], config: Mapping[str, Any]) -> Any:
        try:
            self.names = [cell.name for cell in Portfolio.from_dict({"cells": config.get("cells")}).cells]
        except ModelError:  # the job reports it, at its place
            return named
        with errors_inside(*_CORRELATION):
            self.matrix = TableFile.from_dict(named).read(self.folder, "correlation", self.names)
            return matrix_of(self.matrix, self.names)

    def with_samples(self, draws: Mapping[str, Any], config: Mapping[str, Any]) -> dict[str, Any]:
        if "samples" in draws:
            raise ModelError("give either samples or a file", ["samples"])
        source = TableFile.from_dict({key: draws[key] for key in draws if key in TableFile.model_fields})
        if "://" in source.file or source.path(self.folder).is_dir():
            try:
                samples = read_draws(source.file if "://" in source.file else source.path(self.folder))
            except BadArgument as error:
                raise ModelError(str(error), ["file"]) from None
        else:
            table = self.draws = source.read(self.folder, "draws")
            self.headers = _headers_by_path(table, config)
            samples = {path: table.numbers(header) for path, header in self.headers.items()}
        return {key: draws[key] for key in draws if key not in TableFile.model_fields} | {"samples": samples}

    def traced(self, error: ModelError) -> ModelError:
        """The error, at its row or column if it lies in a table."""
        match error.place:
            case ("cells", int(position), *inner) if self.cells:
                source = f"{self.cells.source}, row {self.cells.rows[position]}"
                return ConfigError(error.reason, inner, error.cell, source)
            case ("dependence", "correlation", *_) if self.matrix:
                return ConfigError(with_names(error, self.names), _CORRELATION, error.cell, self.matrix.source)
            case ("sweep", "draws", "samples", str(column), *position) if self.draws:
                row = f", row {self.draws.rows[int(position[0])]}" if position else ""
                return ConfigError(
                    error.reason, (), error.cell, f"{self.draws.source}{row}, column {self.headers[column]!r}"
                )
        return error
