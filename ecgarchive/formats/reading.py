"""What the readers of ISHNE, SCP-ECG, XML and text have in common."""

from __future__ import annotations

import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ecgarchive.errors import SourceError, UsageError
from ecgarchive.formats.fields import decode_text

# UTF-32 first, as its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the name of the file before whatever is found wrong with it."""
    try:
        yield
    except (SourceError, UsageError) as error:
        named = str(error).startswith(f"{path} claims")
        raise SourceError(str(error) if named else f"{path}: {error}") from None
    except (FileNotFoundError, IsADirectoryError) as error:
        raise SourceError(f"{path}: {error.strerror}.") from None


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero bytes of UTF-16 without one."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:512:2], head[1:512:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > 0.7 * len(high) and low.count(0) <= 0.02 * len(low):
            return encoding
    return None


def check_encoding(encoding: str) -> str:
    try:
        "0".encode(encoding)
    except (LookupError, ValueError):
        raise SourceError(f"{encoding!r} is no known encoding. Give one, as in --encoding cp1252.") from None
    return encoding


def terminated_text(raw: bytes, encoding: str = "utf-8") -> str:
    """Text up to its NUL."""
    return decode_text(raw.split(b"\0")[0], encoding).strip()
