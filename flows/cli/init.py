"""`compound init`: a first config."""

import re
import shlex
from pathlib import Path
from typing import Annotated

import typer

_TOP = Path(__file__).parents[2]
#: The examples, where a wheel has them, and where a checkout does.
_FOLDERS = (_TOP / "compound_configs", _TOP / "configs")
_TABLE = re.compile(r"^[^#\n]*?: ([\w-]+\.csv)\b", re.MULTILINE)


def init(
    file: Annotated[Path, typer.Argument(help="The config to write, such as bank.yaml. It must not exist.")],
    example: Annotated[str, typer.Option(metavar="NAME", help="Which example, such as bank or insured.")] = "first",
) -> None:
    """Write a commented config to start from."""
    from compound.errors import ModelError
    from compound.models.spec import unknown

    from ..terminal import printable, say

    folder = next(filter(Path.is_dir, _FOLDERS))
    examples = {path.stem: path for path in sorted(folder.glob("*.yaml"))}
    if example not in examples:
        raise ModelError(unknown("example", example, examples), ["--example"])
    if file.suffix.lower() not in (".yaml", ".yml"):
        raise ModelError(f"{file}: the config is YAML, so give a name that ends in .yaml")
    text = examples[example].read_text("utf-8")
    tables = {file.with_name(name): (folder / name).read_bytes() for name in _TABLE.findall(text)}
    files = {file: text.encode()} | {
        path: data for path, data in tables.items() if not (path.is_file() and path.read_bytes() == data)
    }
    for path in files:
        if path.exists() or path.is_symlink():
            raise ModelError(f"{path} exists, and is left as it is; move it, or write the config in another folder")
    file.parent.mkdir(parents=True, exist_ok=True)
    for path, data in files.items():
        with path.open("xb") as written:
            written.write(data)
        say(f"Wrote {printable(path)}")
    say(f"Run it with: compound run {printable(shlex.quote(str(file)))}")
