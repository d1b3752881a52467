"""Putting a new store in the place of an old one. Each is whole somewhere until the other is, and nobody else's file
is removed."""

import contextlib
import json
import re
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from cluster.errors import BadArgument, DamagedStore, RunError
from cluster.job import variables
from cluster.store import chunks
from cluster.store.locations import Bucket, Location

#: Ends the name of what an overwrite keeps beside its store.
IN_TRANSIT = re.compile(r"\.(new|old)-[0-9a-f]{8}$")
_BOOKS = re.compile(rf"{chunks.BOOKS}/(|zarr\.json|plan\.json|arrays\.json|identity|receipts/([a-z]+(-\d+)+)?)")
_IN_AN_ARRAY = re.compile(r"|zarr\.json|c(\.\d+)*")
# Drafts, ours and Zarr's, and what file systems and their browsers leave in any folder.
_LITTER = re.compile(r"(.*\.)?[0-9a-f]{32}\.partial|\.DS_Store|\.nfs[0-9a-f]+")


def root_if_intact(location: Location) -> dict[str, Any] | None:
    with contextlib.suppress(DamagedStore):
        return chunks.read_root(location)
    return None


def _arrays(location: Location, likely: Iterable[str]) -> set[str]:
    """Those that a run made here. The consolidated metadata would also list any that a user has added."""
    with contextlib.suppress(ValueError, TypeError):
        return set(json.loads(location.read(chunks.ARRAYS) or ""))
    names = {*variables.VARIABLES, *variables.DIMENSIONS, *likely}
    with contextlib.suppress(ValueError, TypeError, KeyError):
        config = json.loads(json.loads(location.read(chunks.ROOT) or "")["attributes"]["config"])
        names.update(config.get("sweep", {}).get("grid", ()), *(cell.get("labels", ()) for cell in config["cells"]))
    return names


def check_all_ours(location: Location, likely: Iterable[str] = ()) -> None:
    """Refuse a store that holds anything but a run's own files. `likely` names arrays, in case it has lost its list."""
    arrays = _arrays(location, likely)
    for key in sorted(location.walk()):
        folder, slash, inner = key.partition("/")
        in_array = slash and folder in arrays and _IN_AN_ARRAY.fullmatch(inner)
        if not (key == chunks.ROOT or in_array or _BOOKS.fullmatch(key) or _LITTER.fullmatch(key.rpartition("/")[2])):
            if not key:
                raise BadArgument(f"{location} is in the way, and is not a store of compound's; move it first")
            theirs = key if folder in (*arrays, chunks.BOOKS) else folder
            raise BadArgument(f"{location} also holds {theirs}, which would be lost; move it out first")


def discard(location: Location) -> None:
    """Remove a store. Until its root goes, last of all, it is known as ours and reads as unfinished."""
    _empty(location)
    location.remove()


def _unfinished(root: dict[str, Any]) -> dict[str, Any]:
    return root | {"attributes": root["attributes"] | {"status": "running"}}


def _empty(location: Location) -> None:
    with contextlib.suppress(BadArgument):
        if (root := chunks.read_root(location)) is not None:
            chunks.write_root(location, _unfinished(root))
    for name in sorted(set(location.names()) - {chunks.ROOT}, key=chunks.BOOKS.__eq__):
        location.remove(name)


def _copy(source: Location, target: Location) -> None:
    """The target reads as `running` meanwhile, and never holds chunks of two runs, which a resume would mix."""
    assert isinstance(source, Bucket) and isinstance(target, Bucket)
    root = chunks.read_root(source)
    assert root is not None
    _empty(target)
    chunks.write_root(target, _unfinished(root))
    keys = [key for key in source.walk() if key != chunks.ROOT and not key.endswith("/")]
    source.files.copy([source.path(key) for key in keys], [target.path(key) for key in keys])
    chunks.write_root(target, root)


def swap(new: Location, location: Location) -> Location:
    """Move or copy `new` to `location`, and give the place to which whatever was there has been retired."""
    retired = location.beside(f".old-{uuid.uuid4().hex[:8]}")
    if isinstance(location, Bucket):
        _swap_by_copying(new, location, retired)
        return retired
    with contextlib.suppress(FileNotFoundError):
        Path(location.url).rename(retired.url)
    try:
        Path(new.url).rename(location.url)
    except BaseException:
        with contextlib.suppress(OSError):
            Path(retired.url).rename(location.url)
        raise
    return retired


def _swap_by_copying(new: Location, location: Location, retired: Location) -> None:
    """S3 cannot rename. The old store is copied aside before it is touched, and put back after a fault."""
    old = root_if_intact(location)
    if saved := old is not None and old["attributes"]["status"] != "running":
        _copy(location, retired)
    try:
        with location.access():
            _copy(new, location)
    except RunError as error:
        where = f"The new results are whole in {new}"
        if saved:
            try:
                with location.access():
                    _copy(retired, location)
                where += ", and the old are back in place"
            except RunError:
                where += f", and the old in {retired}"
        raise RunError(f"{error}\n{where}. Repeat the command to finish.") from None


def clear_leftovers(location: Location, likely: Iterable[str]) -> None:
    """Remove what earlier overwrites of this store left beside it, where that is wholly ours."""
    folder, name = location.split()
    try:
        with folder.access():
            neighbours = folder.names()
    except RunError:  # a role may be allowed its own prefix and no more
        return
    for suffix in (other.removeprefix(name) for other in neighbours if other.startswith(name)):
        if IN_TRANSIT.match(suffix):
            with contextlib.suppress(BadArgument):
                check_all_ours(location.beside(suffix), likely)
                discard(location.beside(suffix))
