"""Which software made a store, and which a worker runs."""

import hashlib
import platform
from functools import cache
from importlib import metadata
from pathlib import Path

import compound

PRODUCT = "compound-risk"


def _version(distribution: str) -> str:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return "not installed"


@cache
def versions() -> dict[str, str]:
    names = (PRODUCT, "numba", "numpy", "scipy", "zarr")
    return {name: _version(name) for name in names} | {"python": platform.python_version()}


@cache
def build() -> str:
    """The release and a digest of the code that workers run, since two checkouts may carry one version."""
    digest = hashlib.sha256()
    for package in (Path(compound.__file__).parent, Path(__file__).parents[1]):
        for source in sorted(package.rglob("*.py"), key=Path.as_posix):
            digest.update(source.read_bytes().replace(b"\r\n", b"\n"))
    return f"{versions()[PRODUCT]} (code {digest.hexdigest()[:8]})"
