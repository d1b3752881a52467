"""A store as a run uses it: the root's attributes, whole chunks, and a receipt for each finished partition."""

import dataclasses
import json
import math
import threading
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cluster.errors import BadArgument, DamagedStore
from cluster.job import variables
from cluster.job.points import Block, Shape
from cluster.store.locations import UNFINISHED, Location
from cluster.store.plan import Partition, Plan
from cluster.store.versions import PRODUCT
from compound.arrays import Booleans

ROOT = "zarr.json"
#: The run's own files. It is an empty Zarr group, which the consolidated metadata leaves out.
BOOKS = "_run"
PLAN = f"{BOOKS}/plan.json"
#: The names of the arrays that the run made.
ARRAYS = f"{BOOKS}/arrays.json"
#: Tells this store from any that had the same path before, or has it on another machine.
IDENTITY = f"{BOOKS}/identity"
RECEIPTS = f"{BOOKS}/receipts"
_ALWAYS = {"status", "config", "config_hash", "created"}


class Receipt(NamedTuple):
    """Written after a partition's chunks. Points are numbered within its block, in C order."""

    #: One bit for each point.
    failed: int = 0
    missed: int = 0
    #: A point's number in the whole sweep (or grid), the cell or other row that failed, and why.
    reasons: tuple[tuple[int, str, str], ...] = ()


def bits_of(flags: ArrayLike) -> int:
    """A block's flags, as a receipt holds them."""
    return int.from_bytes(np.packbits(np.asarray(flags), axis=None, bitorder="little").tobytes(), "little")


def flags_of(bits: int, shape: Shape) -> Booleans:
    size = math.prod(shape)
    packed = np.frombuffer(bits.to_bytes(size // 8 + 1, "little"), np.uint8)
    return np.unpackbits(packed, count=size, bitorder="little").astype(bool).reshape(shape)


def read_root(location: Location) -> dict[str, Any] | None:
    """The root's metadata; None where there is nothing yet. Anything but a store of ours is refused."""
    text = location.read(ROOT)
    if text is None and location.vacant():
        return None
    try:
        root = json.loads(text or "")
        attributes = root["attributes"]
        ours = set(attributes) >= _ALWAYS and PRODUCT in json.loads(attributes["versions"])
        newer = attributes["format_version"] > variables.FORMAT_VERSION
    except (ValueError, KeyError, TypeError):
        ours = newer = False
    if not ours and (location.exists(PLAN) or location.exists(IDENTITY)):
        raise DamagedStore(
            f"{location} has a damaged or missing {ROOT}, so what it holds is unknown; run its config into it "
            "with --overwrite, which computes it afresh"
        )
    if not ours:
        raise BadArgument(f"{location} exists and is not a store of compound's; it is left as it is")
    if newer:
        version = attributes["format_version"]
        raise BadArgument(f"{location} has format {version}, which needs a newer release of {PRODUCT}")
    return root


def write_root(location: Location, root: Mapping[str, Any]) -> None:
    location.write(ROOT, json.dumps(root, allow_nan=False).encode())


def read_plan(location: Location) -> Plan | None:
    try:
        fields = json.loads(location.read(PLAN) or "")
        return Plan(**fields | {"shape": tuple(fields["shape"]), "sides": tuple(fields["sides"])})
    except (ValueError, TypeError, KeyError):
        return None


def books(plan: Plan, arrays: Iterable[str]) -> dict[str, bytes]:
    """The files that open the run's books."""
    group = {"zarr_format": 3, "node_type": "group", "attributes": {}}
    files = {PLAN: dataclasses.asdict(plan), ARRAYS: sorted(arrays), f"{BOOKS}/{ROOT}": group}
    return {key: json.dumps(contents).encode() for key, contents in files.items()}


def receipt_names(location: Location) -> set[str]:
    return {name for name in location.names(RECEIPTS) if not name.endswith(UNFINISHED)}


def read_receipt(location: Location, name: str) -> Receipt | None:
    try:
        failed, missed, reasons = json.loads(location.read(f"{RECEIPTS}/{name}") or "")
        return Receipt(int(failed, 16), int(missed, 16), tuple(map(tuple, reasons)))
    except (ValueError, TypeError):
        return None


class Chunks:
    """The arrays of a store, each opened once in a process."""

    _opening = threading.Lock()

    def __init__(self, location: Location, plan: Plan) -> None:
        self.location = location
        self.plan = plan
        self._store: Any = None
        self._arrays: dict[str, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Chunks, (self.location, self.plan)

    def __getitem__(self, name: str) -> Any:
        import zarr

        with self._opening:
            if name not in self._arrays:
                self._store = self._store or self.location.zarr_store()
                array: Any = zarr.open_array(self._store, path=name, mode="r+", zarr_format=3)
                # A chunk of NaN is written too, so that a missing chunk always means damage.
                self._arrays[name] = zarr.Array(
                    zarr.AsyncArray(array.metadata, array.store_path, {"write_empty_chunks": True})
                )
        return self._arrays[name]

    def write(self, partition: Partition, values: Mapping[str, np.ndarray], receipt: Receipt) -> None:
        for name, region in self.plan.regions(partition).items():
            self[name][region] = values[name]
        text = json.dumps([f"{receipt.failed:x}", f"{receipt.missed:x}", receipt.reasons])
        self.location.write(f"{RECEIPTS}/{partition.name}", text.encode())

    def _key(self, name: str, region: Block) -> str:
        array = self[name]
        corner = [part.start for part in region] + [0] * (array.ndim - len(region))
        index = tuple(start // side for start, side in zip(corner, array.chunks, strict=True))
        return f"{name}/{array.metadata.encode_chunk_key(index)}"

    def audit(self, partition: Partition) -> Receipt | None:
        """The partition's receipt if every chunk is there and passes its checksum. Otherwise it is withdrawn."""
        receipt = read_receipt(self.location, partition.name)
        for name, region in self.plan.regions(partition).items():
            try:
                intact = self.location.exists(self._key(name, region)) and self[name][region] is not None
            except (ValueError, RuntimeError):
                self.location.remove(self._key(name, region))
                intact = False
            receipt = receipt if intact else None
        if receipt is None:
            self.location.remove(f"{RECEIPTS}/{partition.name}")
        return receipt
