"""The directory in a container's HDF5 user block: where each dataset's bytes lie, and their checksums.

With it, reading never hands a file to libhdf5, which can crash or hang on a damaged one, and a window on
object storage is a plain byte range.
"""

from __future__ import annotations

import struct
import zlib
from typing import NamedTuple

from ecgarchive.errors import DamageError, VersionError

FORMAT_VERSION = 1
DIRECTORY_BYTES = 512
TABLE, DOCUMENT, STREAM = range(3)
"""Kinds of dataset: bytes as they are, deflated JSON, and a codec's stream."""

_MAGIC = b"ECGARCH\n"
_HEADER = struct.Struct("<8sHH")
_ENTRY = struct.Struct("<15sBIII")


class Extent(NamedTuple):
    name: str
    kind: int
    offset: int
    size: int
    crc: int


def pack_directory(extents: list[Extent]) -> bytes:
    body = _HEADER.pack(_MAGIC, FORMAT_VERSION, len(extents))
    body += b"".join(_ENTRY.pack(extent.name.encode("ascii"), *extent[1:]) for extent in extents)
    if len(body) > DIRECTORY_BYTES - 4 or any(len(extent.name) > 15 for extent in extents):
        raise ValueError("A container holds at most 17 datasets, with names of up to 15 characters.")
    body = body.ljust(DIRECTORY_BYTES - 4, b"\0")
    return body + zlib.crc32(body).to_bytes(4, "little")


def unpack_directory(data: bytes | bytearray) -> list[Extent]:
    body, crc = data[: DIRECTORY_BYTES - 4], data[DIRECTORY_BYTES - 4 : DIRECTORY_BYTES]
    if not body.startswith(_MAGIC) or crc != zlib.crc32(body).to_bytes(4, "little"):
        raise DamageError("the container's directory fails its checksum")
    _, version, count = _HEADER.unpack_from(body)
    check_version(version)
    entries = _ENTRY.iter_unpack(body[_HEADER.size : _HEADER.size + count * _ENTRY.size])
    return [Extent(name.rstrip(b"\0").decode("ascii"), *rest) for name, *rest in entries]


def check_version(version: int) -> None:
    if version > FORMAT_VERSION:
        raise VersionError(
            f"A container has format version {version}, from a newer release; this one reads up to version "
            f"{FORMAT_VERSION}. Upgrade ecgarchive. Nothing was changed."
        )
