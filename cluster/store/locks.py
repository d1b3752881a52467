"""One writer for each store. A lock lies beside its store, which may be replaced, and dies with its holder."""

import contextlib
import json
import os
import socket
import threading
import uuid
from collections.abc import Callable, Iterator
from email.utils import parsedate_to_datetime
from pathlib import Path
from typing import Any

import filelock
import psutil

from cluster.errors import BadArgument, StoreBusy
from cluster.store.locations import Bucket, Location

#: S3 cannot tell that a holder has died, so the holder renews a lease, which lapses after this many seconds.
LEASE = 60.0
_RENEWALS_A_LEASE = 6

#: Raises `StoreBusy` if the lock has been lost.
Confirm = Callable[[], None]


def _busy(location: Location, detail: str = "") -> StoreBusy:
    return StoreBusy(f"another run is writing {location}{detail}; wait for it, or choose another store")


def locked(location: Location) -> contextlib.AbstractContextManager[Confirm]:
    return _Lease(location).held() if isinstance(location, Bucket) else _file_lock(location)


@contextlib.contextmanager
def _file_lock(location: Location) -> Iterator[Confirm]:
    store = Path(location.url)
    path = store.with_name(f".{store.name}.lock")
    lock = filelock.FileLock(path, blocking=False, thread_local=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise _busy(location) from None
    try:
        yield lambda: None
    finally:
        # Removed while still held. A rival that has it open finds it unlinked, and filelock makes that fail.
        with contextlib.suppress(OSError):
            path.unlink()
        lock.release()


def _machine() -> str:
    """Processes with the same answer share their process numbers. Containers may share a host name and not those."""
    with contextlib.suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{socket.gethostname()} {uuid.uuid5(uuid.UUID(boot), os.readlink('/proc/self/ns/pid'))}"
    return socket.gethostname()


def _alive(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class _Lease:
    """An object that is only ever written conditionally, so that of two rivals one fails."""

    def __init__(self, store: Bucket) -> None:
        self._store = store
        bucket, _, key = store.path().partition("/")
        self._object = {"Bucket": bucket, "Key": key + ".lock"}
        self._holder = {"machine": _machine(), "pid": os.getpid(), "token": uuid.uuid4().hex}
        self._tag = ""
        self._turn = threading.Lock()

    def _call(self, action: str, **arguments: Any) -> Any:
        return self._store.files.call_s3(action, **self._object, **arguments)

    def _current(self) -> dict[str, Any] | None:
        """None if there is no lock, or an empty one. No run writes that, so none holds it."""
        lock = self._store.beside(".lock")
        if not (text := lock.read("")):
            return None
        with contextlib.suppress(ValueError, TypeError, KeyError):
            return {key: json.loads(text)[key] for key in self._holder}
        raise BadArgument(f"{lock} is in the way, and is not a lock of compound's; move or delete it")

    def _put(self, **condition: str) -> None:
        body = json.dumps(self._holder | {"renewal": uuid.uuid4().hex}).encode()
        try:
            self._tag = self._call("put_object", Body=body, **condition)["ETag"]
        except OSError:
            holder = self._current()
            if holder is None:
                raise
            if holder["token"] != self._holder["token"]:
                raise _busy(self._store) from None
            self._tag = self._call("head_object")["ETag"]  # it was written, and only the answer was lost

    def _acquire(self) -> None:
        try:
            head = self._call("head_object")
        except FileNotFoundError:
            return self._put(IfNoneMatch="*")
        # Both times are the server's, so the machines' clocks need not agree.
        now = parsedate_to_datetime(head["ResponseMetadata"]["HTTPHeaders"]["date"].partition("GMT")[0] + "GMT")
        left = LEASE - (now - head["LastModified"]).total_seconds()
        holder = self._current()
        if holder and left > 0 and (holder["machine"] != self._holder["machine"] or _alive(holder["pid"])):
            raise _busy(self._store, f" (if it was killed, its lock lapses in {left:.0f} s)")
        return self._put(IfMatch=head["ETag"])

    def _renew(self) -> None:
        with self._turn, self._store.access():
            self._put(IfMatch=self._tag)

    def _keep(self, released: threading.Event) -> None:
        while not released.wait(LEASE / _RENEWALS_A_LEASE):
            with contextlib.suppress(Exception):  # the run finds out when it next confirms
                self._renew()

    @contextlib.contextmanager
    def held(self) -> Iterator[Confirm]:
        self._acquire()
        released = threading.Event()
        keeper = threading.Thread(target=self._keep, args=(released,), daemon=True)
        keeper.start()
        try:
            yield self._renew
        finally:
            released.set()
            keeper.join()
            with contextlib.suppress(Exception):  # a lease that cannot be removed lapses
                self._renew()
                self._call("delete_object")
