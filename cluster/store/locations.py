"""Where a store lives: a folder, or a prefix in S3. Keys are relative, with `/` between their parts."""

import contextlib
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cluster.errors import BadLocation, RunError

_SECRET_VARIABLES = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")
# A shorter value is a stand-in such as "test", and hiding it would only garble messages.
_SHORTEST_SECRET = 8
#: Ends the name of a file that is still being written, here as in Zarr.
UNFINISHED = ".partial"
_DRAFT = re.compile("[0-9a-f]{32}" + re.escape(UNFINISHED))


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
        # Other processes write here, so a cached listing would be stale. s3fs retries on top of botocore.
        patience = {"connect_timeout": 5, "retries": {"total_max_attempts": 1}}
        return {"use_listings_cache": False, "config_kwargs": patience}

    @property
    def files(self) -> Any:
        import s3fs

        return s3fs.S3FileSystem(**self._options())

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

    def remove(self, key: str = "") -> None:
        if found := self.files.find(self.path(key)):
            self.files.rm(found)

    def zarr_store(self, read_only: bool = False) -> Any:
        from zarr.storage import FsspecStore

        return FsspecStore.from_url(self.url, storage_options=self._options(), read_only=read_only)


def locate(store: "str | os.PathLike[str] | Location") -> Location:
    """Check how a store is spelt. It changes nothing, so call it before the name is logged or passed on."""
    if isinstance(store, Location):
        return store
    text = os.fspath(store).removeprefix("file://")
    if not text.strip():
        raise BadLocation("the store's path is empty")
    if text.startswith("s3:/") and not text.startswith("s3://"):  # what pathlib makes of the URL
        text = text.replace("s3:/", "s3://", 1)
    scheme, separator, rest = text.partition("://")
    if not separator:
        path = Path(text).expanduser().resolve()
        for file in filter(os.path.isfile, path.parents):
            raise BadLocation(f"a store cannot be at {path}, because {file} is a file")
        return Folder(str(path))
    if scheme != "s3":
        raise BadLocation(f"a store is a folder or an s3:// URL, not {redact(text)}")
    bucket, _, prefix = rest.partition("/")
    if "?" in rest or "@" in bucket or ":" in bucket:
        raise BadLocation(
            "the store's URL must hold no credentials and no query: write s3://bucket/path, and give keys to each "
            "process as AWS documents, for example in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
        )
    if not bucket or not prefix.strip("/") or set(prefix) & set("*[]"):
        raise BadLocation(f"an S3 store is written s3://bucket/path, without * or brackets, not {redact(text)}")
    try:
        import s3fs  # noqa: F401
    except ImportError:
        raise BadLocation("s3:// stores need an extra: pip install 'compound-risk[s3]'") from None
    return Bucket(f"s3://{bucket}/{prefix.strip('/')}")
