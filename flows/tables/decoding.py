"""Bytes to text: by the byte-order mark, else UTF-8, else Windows-1252 where the result looks Western."""

import codecs
import re

from compound.errors import ModelError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
#: A Western word seldom has three accents in a row, or a symbol such as ³ before a letter. Cyrillic, Greek, East
#: Asian and Central European text does, when it is read as Windows-1252.
_NOT_WESTERN = re.compile("[\xc0-\xff]{3}|[^\x00-\x7f\xa0]{4}|[¹³¼¾¿£¥][a-z]{2}(?<![¿].{2})|[a-z][¹³¼¾¿][a-z]")


def decode(data: bytes, encoding: str | None = None, remedy: str = "") -> str:
    """The text of a file, with every line ending in a newline character. `remedy` says how to name an encoding."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    advice = "save the file as UTF-8" + (f", or give {remedy}" if remedy else "")
    encoding = marked or encoding or _detect(data)
    try:
        text = data.decode(encoding or "cp1252")
    except LookupError:
        raise ModelError(f"unknown encoding {encoding!r}; examples are utf-8, cp1252 and cp1251") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding or "cp1252", "ignore").count("\n") + 1
        expected = encoding.upper() if encoding else "UTF-8 or Windows-1252"
        raise ModelError(
            f"line {line} has a byte, 0x{data[error.start]:02x}, that is not in the encoding {expected}; {advice}"
        ) from None
    if not encoding and (odd := _NOT_WESTERN.search(text)):
        line = text.count("\n", 0, odd.start()) + 1
        raise ModelError(
            f"the encoding is not UTF-8, and as Windows-1252 line {line} would hold {odd.group()!r}; {advice}"
        )
    # Ctrl-Z ends the exports of some old systems.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _detect(data: bytes) -> str | None:
    """The Unicode encoding that unmarked bytes are in, or None."""
    start = data[:4096]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    if data.isascii():
        return "utf-8"
    text = data.decode("utf-8", "ignore")
    valid = len(text) - len(text.encode("ascii", "ignore"))
    stray = len(data) - len(text.encode())
    # A code page's bytes seldom form UTF-8 by chance. If most do, this is UTF-8, and its stray bytes are errors.
    return "utf-8" if valid >= stray else None
