"""A table inside a gzip or zip file."""

import gzip
import io
import zipfile
import zlib
from pathlib import PurePosixPath
from typing import IO

from compound.errors import ModelError

ZIP, _GZIP = b"PK\x03\x04", b"\x1f\x8b"
_OTHERS = {
    b"BZh9": "bzip2",
    b"\xfd7zXZ": "xz",
    b"\x28\xb5\x2f\xfd": "Zstandard",
    b"7z\xbc\xaf": "7z",
    b"Rar!\x1a": "RAR",
}
_TABLES = (".csv", ".tsv", ".xlsx", ".parquet")
#: A small file can unpack to more than any memory. This is some twenty million losses.
_MOST_BYTES = 2_000_000_000


def unpacked(data: bytes) -> tuple[bytes, list[str]]:
    """The table's own bytes, and a note of any file that was passed over. A workbook is a zip file too, and stays."""
    for mark, name in _OTHERS.items():
        if data.startswith(mark):
            raise ModelError(f"this file is packed with {name}; unpack it, or use gzip or zip")
    try:
        if data.startswith(_GZIP):
            data = _read(gzip.open(io.BytesIO(data)))  # noqa: SIM115 (closed there)
        if data[257:263] in (b"ustar\0", b"ustar "):
            raise ModelError("this is a tar archive; unpack it, or use gzip or zip on the table alone")
        return _from_zip(data) if data.startswith(ZIP) else (data, [])
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, NotImplementedError) as error:
        kind = "xlsx workbook or zip file" if data.startswith(ZIP) else "gzip file"
        raise ModelError(f"this is not a readable {kind} ({error}); save or pack it again") from None


def _from_zip(data: bytes) -> tuple[bytes, list[str]]:
    archive = zipfile.ZipFile(io.BytesIO(data))
    names = archive.namelist()
    if "[Content_Types].xml" in names:
        return data, []
    if {"mimetype", "content.xml"} <= set(names):
        raise ModelError("this is an OpenDocument file; save it as xlsx or CSV")
    # macOS adds a hidden twin of each file.
    files = [name for name in names if not name.endswith("/") and not PurePosixPath(name).name.startswith(".")]
    tables = [name for name in files if name.lower().endswith(_TABLES)] or files
    if len(tables) != 1:
        held = ", ".join(map(repr, tables[:10])) or "no file"
        raise ModelError(f"a zip file must hold one table, but this holds {held}; unpack it, and name the one to read")
    if archive.getinfo(tables[0]).flag_bits & 1:
        raise ModelError("this zip file has a password; unpack it first")
    others = ", ".join([repr(name) for name in files if name != tables[0]][:10])
    notes = [f"{tables[0]!r} was read from the zip file, and not {others}"] if others else []
    return _read(archive.open(tables[0])), notes


def _read(stream: IO[bytes] | gzip.GzipFile) -> bytes:
    data = io.BytesIO()
    with stream:
        while chunk := stream.read(1 << 24):
            data.write(chunk)
            if data.tell() > _MOST_BYTES:
                raise ModelError(f"this unpacks to more than {_MOST_BYTES:,} bytes; keep only the columns that matter")
    return data.getvalue()
