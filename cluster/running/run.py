"""A run's hold on its store: creating or resuming it, keeping count, and putting it in place of an old one."""

import contextlib
import itertools
import json
import uuid
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self

from cluster.errors import BadLocation
from cluster.job import variables
from cluster.job.config import Job
from cluster.job.points import Shape, shape_of
from cluster.store import chunks
from cluster.store.chunks import Receipt, bits_of, flags_of
from cluster.store.locations import UNFINISHED, Bucket, Location
from cluster.store.locks import locked
from cluster.store.plan import Partition, make_plan
from cluster.store.versions import PRODUCT, build, versions
from cluster.work.worker import Site, Work

#: Attributes that only a finished store has.
_RESULTS = ("failed_points", "missed_points")


class Tally:
    """What is finished. A point counts once, however many of its partitions report it.

    A predictive figure belongs to no one draw. It counts as one point, unless a draw at its grid point counts already.
    """

    def __init__(self) -> None:
        self.finished: set[str] = set()
        #: For each field of a receipt, by a block's corner and shape: one bit for each point.
        self._flags: dict[str, dict[tuple[Shape, Shape], int]] = {"failed": {}, "missed": {}}
        self._predictive: set[Shape] = set()

    def add(self, partition: Partition, receipt: Receipt) -> None:
        self.finished.add(partition.name)
        corner = tuple(part.start for part in partition.block)
        key = corner, shape_of(partition.block)
        for field, flags in self._flags.items():
            if bits := getattr(receipt, field):
                flags[key] = flags.get(key, 0) | bits
                if partition.kind == "predictive":
                    self._predictive.add(corner)

    def _count(self, field: str) -> int:
        flags = self._flags[field]
        count = sum(bits.bit_count() for bits in flags.values())
        with_draws: dict[tuple[Shape, Shape], int] = {}
        for (corner, shape), bits in flags.items():
            if corner and corner[:-1] in self._predictive:
                grid = corner[:-1], shape[:-1]
                with_draws[grid] = with_draws.get(grid, 0) | bits_of(flags_of(bits, shape).any(axis=-1))
        return count - sum((bits & flags.get(grid, 0)).bit_count() for grid, bits in with_draws.items())

    @property
    def failed(self) -> int:
        return self._count("failed")

    @property
    def missed(self) -> int:
        return self._count("missed")


class Run:
    """Holds the store's lock until it is closed, or its `with` block ends."""

    def __init__(self, job: Job, location: Location, overwrite: bool) -> None:
        self.job = job
        #: Where the results end up. With `overwrite` they are built beside it, in `work.site.location`.
        self.location = location
        self.tally = Tally()
        self._held = contextlib.ExitStack()
        with location.access():
            self._choose_site(overwrite)  # a refusal leaves no trace, not even a lock
            self._confirm_lock = self._held.enter_context(locked(location))
            try:
                self._open(self._choose_site(overwrite))
            except BaseException:
                self.close()
                raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._held.close()

    def _choose_site(self, overwrite: bool) -> Location:
        staging = self.location.beside(f".new-{self.job.config_hash[:8]}")
        old = chunks.read_root(self.location)
        same = old is not None and old["attributes"]["config_hash"] == self.job.config_hash
        if old is not None and overwrite:
            self._check_replaceable(old)
            return staging
        if old is not None and not same:
            raise BadLocation(
                f"{self.location} holds the results of other inputs{_difference(old, self.job, self.location)}; "
                "choose another store, or replace this one with --overwrite"
            )
        # A replacement that was cut short leaves the new store whole beside a missing or unfinished one.
        vacant = old is None or old["attributes"]["status"] == "running"
        return staging if vacant and staging.exists(chunks.ROOT) else self.location

    def _check_replaceable(self, old: dict[str, Any]) -> None:
        ours = {chunks.BOOKS, *variables.RESERVED, *(old.get("consolidated_metadata") or {}).get("metadata", ())}
        ours |= {*self.job.labels, *self.job.points.grid}
        for name in sorted(set(self.location.names()) - ours):
            if not name.startswith(".") and not name.endswith(UNFINISHED):
                raise BadLocation(f"{self.location} also holds {name}, which would be lost; move it out first")

    def _open(self, site: Location) -> None:
        from cluster.store.layout import empty_store

        old = chunks.read_root(site)
        if old is not None and old["attributes"]["config_hash"] != self.job.config_hash:
            raise BadLocation(f"{site} is in the way, and holds the results of other inputs")
        if old is not None and (release := json.loads(old["attributes"]["versions"])[PRODUCT]) != versions()[PRODUCT]:
            raise BadLocation(
                f"{site} was written by {PRODUCT} {release}, and this is {versions()[PRODUCT]}; it can be read but "
                "not resumed: choose another store, or replace this one with --overwrite"
            )
        self.plan = (old and chunks.read_plan(site)) or make_plan(self.job)
        files = empty_store(self.job, self.plan)
        attributes = {
            "format_version": variables.FORMAT_VERSION,
            "status": "running",
            "config": self.job.config_text(self.location.url),
            "config_hash": self.job.config_hash,
            "created": datetime.now(UTC).isoformat(timespec="microseconds"),
            "versions": json.dumps(versions()),
        }
        self._root = json.loads(next(files)[1]) | {"attributes": attributes}
        if old is None:  # first, so that a store cut short at any moment is known as ours
            chunks.write_root(site, self._root)
        else:
            self._root["attributes"] = old["attributes"]
        for key, data in itertools.chain(files, chunks.books(self.plan).items()):
            if old is None or site.read(key) != data:
                site.write(key, data)
        if not (identity := site.read(chunks.IDENTITY)):
            site.write(chunks.IDENTITY, identity := uuid.uuid4().hex.encode())
        self.work = Work(self.job, self.plan, Site(site, identity, build()))
        #: Partitions that have a receipt from an earlier run, and have yet to be audited.
        self.unaudited = chunks.receipt_names(site)

    def mark(self, status: str, **results: Any) -> None:
        """Set the status, with the attributes that describe a finished run."""
        kept = {key: value for key, value in self._root["attributes"].items() if key not in _RESULTS}
        if (attributes := kept | {"status": status} | results) != self._root["attributes"]:
            self._confirm_lock()
            chunks.write_root(self.work.site.location, self._root | {"attributes": attributes})
            self._root["attributes"] = attributes

    def publish(self) -> None:
        """Put a finished store that was built beside its location in place of what is there."""
        site = self.work.site.location
        if site == self.location:
            return
        self._confirm_lock()
        if (old := chunks.read_root(self.location)) is not None:
            self._check_replaceable(old)
        if isinstance(site, Bucket):
            self._copy_over(site, old)
            return
        retired = Path(self.location.beside(f".old-{uuid.uuid4().hex[:8]}").url)
        with contextlib.suppress(FileNotFoundError):
            Path(self.location.url).rename(retired)
        Path(site.url).rename(self.location.url)
        type(site)(str(retired)).remove()

    def _copy_over(self, site: Bucket, old: dict[str, Any] | None) -> None:
        """S3 cannot rename. The store reads as `running` meanwhile, and the new one stays whole until the end."""
        assert isinstance(self.location, Bucket)
        if old is not None:
            chunks.write_root(self.location, old | {"attributes": old["attributes"] | {"status": "running"}})
        for name in set(self.location.names()) - {chunks.ROOT}:
            self.location.remove(name)
        chunks.write_root(self.location, self._root | {"attributes": self._root["attributes"] | {"status": "running"}})
        keys = [path.removeprefix(site.path() + "/") for path in site.files.find(site.path())]
        keys.remove(chunks.ROOT)
        site.files.copy([site.path(key) for key in keys], [self.location.path(key) for key in keys])
        chunks.write_root(self.location, self._root)
        for name in set(site.names()) - {chunks.ROOT}:
            site.remove(name)
        site.remove()


def _difference(old: dict[str, Any], job: Job, location: Location) -> str:
    with contextlib.suppress(ValueError, KeyError):
        before, now = json.loads(old["attributes"]["config"]), json.loads(job.config_text(location.url))
        keys = [key for key in before | now if before.get(key) != now.get(key)]
        return f" (they differ in {', '.join(keys or ['sweep'])})"
    return ""
