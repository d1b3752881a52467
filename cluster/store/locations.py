"""Where a store lives: a folder, or a prefix in S3. Keys are relative, with `/` between their parts."""

import contextlib
import os
import re
import shutil
import time
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cluster.errors import BadArgument, RunError

_SECRET_VARIABLES = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")
# A shorter value is a stand-in such as "test", and hiding it would only garble messages.
_SHORTEST_SECRET = 8
#: Ends the name of a file that is still being written, here as in Zarr.
UNFINISHED = ".partial"
_DRAFT = re.compile("[0-9a-f]{32}" + re.escape(UNFINISHED))
# Tries of one request to S3. Where one request in ten fails, one in ten million fails this often.
_ATTEMPTS = 7
# Seconds before each further try at deleting the keys that S3 has left.
_DELETION_DELAYS = (0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4)


def redact(text: str) -> str:
    """Without the credentials and queries of its URLs, and without the environment's keys."""
    text = re.sub(r"(?<=://)\S*@", "***@", text)
    text = re.sub(r"(://[^\s?]*\?)[^\s\"']+", r"\1***", text)
    for name in _SECRET_VARIABLES:
        if len(secret := os.environ.get(name, "")) >= _SHORTEST_SECRET:
            text = text.replace(secret, "***")
    return text


@dataclass(frozen=True)
class Location:
    """`url` is absolute, and holds no credential."""

    url: str

    def __str__(self) -> str:
        return self.url

    def beside(self, suffix: str) -> "Location":
        return type(self)(self.url + suffix)

    def split(self) -> tuple["Location", str]:
        """The folder, which may be the root of a bucket, and the name in it."""
        folder, name = self.url.rsplit("/", 1) if isinstance(self, Bucket) else os.path.split(self.url)
        return type(self)(folder), name

    def read(self, key: str) -> bytes | None:
        """None if there is no such file."""
        raise NotImplementedError

    def write(self, key: str, data: bytes) -> None:
        """A reader sees the old contents or the new, never a part."""
        raise NotImplementedError

    def exists(self, key: str = "") -> bool:
        raise NotImplementedError

    def names(self, key: str = "") -> list[str]:
        """What a folder holds; nothing if it is missing."""
        raise NotImplementedError

    def walk(self) -> list[str]:
        """The key of every file, and of every empty folder with a `/` at its end. It is "" if this is itself a file."""
        raise NotImplementedError

    def remove(self, key: str = "") -> None:
        """A file or a whole folder, if it exists."""
        raise NotImplementedError

    def zarr_store(self, read_only: bool = False) -> Any:
        raise NotImplementedError

    def vacant(self) -> bool:
        """Whether there is nothing here that could be lost."""
        return all(_DRAFT.fullmatch(name) for name in self.names())

    @contextlib.contextmanager
    def access(self) -> Iterator[None]:
        """Turns the storage's own errors into `RunError`."""
        try:
            yield
        except Exception as error:
            if isinstance(error, OSError) or type(error).__module__.partition(".")[0] in ("botocore", "aiohttp"):
                raise RunError(redact(f"cannot use the store {self}: {error}")) from None
            raise


class Folder(Location):
    def read(self, key: str) -> bytes | None:
        try:
            return Path(self.url, key).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, key: str, data: bytes) -> None:
        path = Path(self.url, key)
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_name(uuid.uuid4().hex + UNFINISHED)
        try:
            draft.write_bytes(data)
            draft.replace(path)
        except OSError:
            draft.unlink(missing_ok=True)
            raise

    def exists(self, key: str = "") -> bool:
        return Path(self.url, key).exists()

    def vacant(self) -> bool:
        return not Path(self.url).is_file() and super().vacant()

    def names(self, key: str = "") -> list[str]:
        path = Path(self.url, key)
        return os.listdir(path) if path.is_dir() else []

    def walk(self) -> list[str]:
        top = Path(self.url)
        if top.is_file() or top.is_symlink():
            return [""]
        keys = {path: path.relative_to(top).as_posix() for path in top.rglob("*")}
        folders = {path for path in keys if path.is_dir() and not path.is_symlink()}
        filled = {path.parent for path in keys}
        return [key + "/" * (path in folders) for path, key in keys.items() if path not in filled]

    def remove(self, key: str = "") -> None:
        path = Path(self.url, key)
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)

    def zarr_store(self, read_only: bool = False) -> Any:
        from zarr.storage import LocalStore

        return LocalStore(self.url, read_only=read_only)


class Bucket(Location):
    """Each process finds its own credentials, in the ways that AWS documents."""

    @staticmethod
    def _options() -> dict[str, Any]:
        # Only botocore retries a 500 or a refused connection. It backs off, with jitter.
        retries = {"mode": "standard"} | ({} if "AWS_MAX_ATTEMPTS" in os.environ else {"total_max_attempts": _ATTEMPTS})
        patience = {"connect_timeout": 5, "read_timeout": 15, "retries": retries}
        # Other processes write here, so a cached listing would be stale. To read in parts, s3fs would ask twice.
        return {"use_listings_cache": False, "max_concurrency": 1, "config_kwargs": patience}

    @staticmethod
    def _bounded(files: Any) -> Any:
        """s3fs repeats botocore's whole series of tries. Once more covers an answer that breaks off midway."""
        files.retries = 2
        return files

    @property
    def files(self) -> Any:
        import s3fs

        return self._bounded(s3fs.S3FileSystem(**self._options()))

    def path(self, key: str = "") -> str:
        return f"{self.url}/{key}".removeprefix("s3://").rstrip("/")

    def read(self, key: str) -> bytes | None:
        try:
            return self.files.cat_file(self.path(key))
        except FileNotFoundError:
            return None

    def write(self, key: str, data: bytes) -> None:
        self.files.pipe_file(self.path(key), data)

    def exists(self, key: str = "") -> bool:
        return self.files.exists(self.path(key))

    def vacant(self) -> bool:
        return not self.exists()

    def names(self, key: str = "") -> list[str]:
        try:
            found = self.files.ls(self.path(key))
        except FileNotFoundError:
            return []
        return [name for path in found if (name := path.removeprefix(self.path(key)).strip("/"))]

    def walk(self) -> list[str]:
        return [path.removeprefix(self.path()).removeprefix("/") for path in self.files.find(self.path())]

    def remove(self, key: str = "") -> None:
        """S3 can refuse single keys of a deletion that succeeds, and s3fs does not tell."""
        found = self.files.find(self.path(key))
        for delay in (0, *_DELETION_DELAYS):
            if found:
                time.sleep(delay)
                self.files.rm(found)
                found = self.files.find(self.path(key))
        if found:
            raise OSError(f"s3://{found[0]} could not be deleted")

    def zarr_store(self, read_only: bool = False) -> Any:
        from zarr.storage import FsspecStore

        store = FsspecStore.from_url(self.url, storage_options=self._options(), read_only=read_only)
        self._bounded(store.fs)
        return store


def locate(store: "str | os.PathLike[str] | Location") -> Location:
    """Check how a store is spelt. It changes nothing, so call it before the name is logged or passed on."""
    if isinstance(store, Location):
        return store
    text = os.fspath(store).removeprefix("file://")
    if not text.strip():
        raise BadArgument("the store's path is empty")
    if text.startswith("s3:/") and not text.startswith("s3://"):  # what pathlib makes of the URL
        text = text.replace("s3:/", "s3://", 1)
    scheme, separator, rest = text.partition("://")
    if not separator:
        path = Path(text).expanduser().resolve()
        for file in filter(os.path.isfile, path.parents):
            raise BadArgument(f"a store cannot be at {path}, because {file} is a file")
        return Folder(str(path))
    if scheme != "s3":
        raise BadArgument(f"a store is a folder or an s3:// URL, not {redact(text)}")
    bucket, _, prefix = rest.partition("/")
    if "?" in rest or "@" in bucket or ":" in bucket:
        raise BadArgument(
            "the store's URL must hold no credentials and no query: write s3://bucket/path, and give keys to each "
            "process as AWS documents, for example in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
        )
    if not bucket or not prefix.strip("/") or set(prefix) & set("*[]"):
        raise BadArgument(f"an S3 store is written s3://bucket/path, without * or brackets, not {redact(text)}")
    try:
        import s3fs  # noqa: F401
    except ImportError:
        raise BadArgument("s3:// stores need the extra compound-risk[s3]: pip install s3fs") from None
    return Bucket(f"s3://{bucket}/{prefix.strip('/')}")
