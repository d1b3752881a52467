"""A table that a config names, and how to read it."""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Literal

from compound.errors import ModelError
from compound.models.spec import Rule, Spec, Text

from ..tables import Table, read_table


class TableFile(Spec):
    """`decimal`, `encoding` and `sheet` settle what the file leaves open."""

    file: Text
    decimal: Literal["point", "comma"] | None = None
    encoding: Text | None = None
    sheet: Text | None = None

    def _rules(self) -> Iterator[Rule]:
        yield Rule("file", self.file.strip() != "" and "\0" not in self.file, "must be the path of a table")

    def path(self, folder: Path) -> Path:
        return folder / Path(self.file).expanduser()

    def read(self, folder: Path, key: str, expect: Collection[str] = ()) -> Table:
        """`folder` is the config's, and `key` the key that names this table there."""
        if not (path := self.path(folder)).is_file():
            raise ModelError(f"there is no file {path}; a path in a config is relative to that config", ["file"])
        spelt = self.file.replace("{", "{{").replace("}", "}}")
        option = f"{key}: {{{{file: {spelt}, {{name}}: {{value}}}}}}"
        return read_table(path, expect, decimal=self.decimal, encoding=self.encoding, sheet=self.sheet, option=option)
