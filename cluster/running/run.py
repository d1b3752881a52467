"""A run's hold on its store: creating or resuming it, keeping count, and putting it in place of an old one."""

import contextlib
import dataclasses
import hashlib
import itertools
import json
import math
import uuid
from datetime import UTC, datetime
from typing import Any, Self

from cluster.errors import BadArgument, DamagedStore, RunError
from cluster.job import variables
from cluster.job.config import Job
from cluster.job.points import Shape, shape_of
from cluster.store import chunks, replacing
from cluster.store.chunks import Receipt, bits_of, flags_of
from cluster.store.locations import Location
from cluster.store.locks import locked
from cluster.store.plan import Partition, make_plan
from cluster.store.reader import as_of
from cluster.store.versions import PRODUCT, build, build_of, versions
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
        self._closed = False
        self._overwrite = overwrite
        with location.access():
            self._choose_site(overwrite)  # a refusal leaves no trace, not even a lock
            self._renew_lock = self._held.enter_context(locked(location))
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
        self._closed = True
        self._held.close()

    def _confirm_lock(self) -> None:
        if self._closed:  # a step that ran out of time may still be going
            raise RunError(f"the run no longer holds {self.location}")
        self._renew_lock()

    @property
    def _coordinates(self) -> list[str]:
        return [*self.job.labels, *self.job.points.sizes]

    def _obstacle(self, root: dict[str, Any]) -> str | None:
        """Why this run cannot go on with a store."""
        attributes = root["attributes"]
        if attributes["config_hash"] != self.job.config_hash:
            return f"holds the results of other inputs{_difference(root, self.job, self.location)}"
        if (theirs := build_of(json.loads(attributes["versions"]))) != build():
            return f"was written by {PRODUCT} {theirs}, and this is {build()}, so it can be read but not resumed"
        if self.job.as_of not in (None, as_of(attributes)):
            return f"holds figures as of {as_of(attributes)}, not {self.job.as_of}"
        return None

    def _resumable(self, site: Location) -> bool:
        with contextlib.suppress(BadArgument):
            return (root := chunks.read_root(site)) is not None and not self._obstacle(root)
        return False

    def _choose_site(self, overwrite: bool) -> Location:
        name = hashlib.sha256(f"{self.job.config_hash} {build()}".encode()).hexdigest()[:8]
        staging = self.location.beside(f".new-{name}")
        try:
            old = chunks.read_root(self.location)
        except DamagedStore:
            if not overwrite:
                raise
            old = {}
        if old is not None and overwrite:
            for store in (self.location, staging):
                replacing.check_all_ours(store, self._coordinates)
            return staging
        if old and (obstacle := self._obstacle(old)):
            raise BadArgument(f"{self.location} {obstacle}; choose another store, or replace this one with --overwrite")
        # A replacement that was cut short leaves the new store whole beside a missing or unfinished one.
        vacant = not old or old["attributes"]["status"] == "running"
        return staging if vacant and self._resumable(staging) else self.location

    def _open(self, site: Location) -> None:
        from cluster.store.layout import empty_store

        if site != self.location and not self._resumable(site):
            replacing.discard(site)
        old = chunks.read_root(site)
        self.plan = (old and chunks.read_plan(site)) or make_plan(self.job)
        files = empty_store(self.job, self.plan)
        now = datetime.now(UTC)
        attributes = {
            "format_version": variables.FORMAT_VERSION,
            "status": "running",
            "config": self.job.config_text(self.location.url),
            "config_hash": self.job.config_hash,
            "created": now.isoformat(timespec="microseconds"),
            "as_of": self.job.as_of or now.date().isoformat(),
            "versions": json.dumps(versions()),
        }
        self._root = json.loads(next(files)[1]) | {"attributes": attributes}
        if old is None:  # first, so that a store cut short at any moment is known as ours
            chunks.write_root(site, self._root)
        else:
            self._root["attributes"] = old["attributes"]
        books = chunks.books(self.plan, self._root["consolidated_metadata"]["metadata"])
        for key, data in itertools.chain(books.items(), files):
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

    def publish(self) -> tuple[Location, Location | None]:
        """Put a finished store that was built beside its location in place of what is there, losing no good results.

        Gives where this run's results are, and where the old ones are if they were better and so are kept.
        """
        site, failed = self.work.site.location, self.tally.failed
        kept = None if site == self.location else self._replace(site)
        if self._overwrite and not failed:
            self._confirm_lock()
            replacing.clear_leftovers(self.location, self._coordinates)
        return self.work.site.location, kept

    def _replace(self, site: Location) -> Location | None:
        self._confirm_lock()
        failed = self.tally.failed
        old = replacing.root_if_intact(self.location)
        if old is not None and failed >= self.job.points.size:
            return self.location
        replacing.check_all_ours(self.location, self._coordinates)
        retired = replacing.swap(site, self.location)
        self.work.site = dataclasses.replace(self.work.site, location=self.location)  # for a second try
        replacing.discard(site)
        if old is not None and failed > old["attributes"].get("failed_points", math.inf):
            return retired
        replacing.discard(retired)
        return None


def _difference(old: dict[str, Any], job: Job, location: Location) -> str:
    with contextlib.suppress(ValueError, KeyError):
        before, now = json.loads(old["attributes"]["config"]), json.loads(job.config_text(location.url))
        keys = [key for key in before | now if before.get(key) != now.get(key) and key != "as_of"]
        return f" (they differ in {', '.join(keys or ['sweep'])})"
    return ""
