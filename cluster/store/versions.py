"""Which software made a store, and which a worker runs."""

import hashlib
import platform
from collections.abc import Mapping
from functools import cache
from importlib import metadata
from pathlib import Path

import compound

PRODUCT = "compound-risk"
_PACKAGES = ("compound", "cluster", "flows")


def _digest() -> str:
    """Of the source, since two checkouts may carry one version."""
    digest, top = hashlib.sha256(), Path(__file__).parents[2]
    sources = (path.relative_to(top) for package in _PACKAGES for path in (top / package).rglob("*.py"))
    # What could not be imported, such as an editor's backup, is no source.
    for name in sorted(path.as_posix() for path in sources if all(map(str.isidentifier, path.with_suffix("").parts))):
        digest.update(name.encode() + b"\0" + (top / name).read_bytes().replace(b"\r\n", b"\n") + b"\0")
    return digest.hexdigest()[:16]


# Taken on import: a process that outlives an upgrade still runs the code that it loaded.
_CODE = _digest()


@cache
def versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("numba", "numpy", "scipy", "zarr")}
    return {PRODUCT: compound.__version__, "code": _CODE, **libraries, "python": platform.python_version()}


def build_of(recorded: Mapping[str, str]) -> str:
    """The release and the code that a store's `versions` name. Release 0.1.0 recorded no code."""
    return recorded[PRODUCT] + (f" (code {recorded['code']})" if "code" in recorded else "")


def build() -> str:
    """The release and the code of this process. Only equal builds may write one store."""
    return build_of(versions())
