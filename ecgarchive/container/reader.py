"""Reads a container through byte ranges. Nothing is used before its checksum has been checked."""

from __future__ import annotations

import json
import zlib
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecgarchive.blocks import Blocks, BlockTable, Stream
from ecgarchive.container.directory import STREAM, check_version, unpack_directory
from ecgarchive.errors import DamageError

Fetch = Callable[[int, int], bytearray]
"""Bytes start to stop of the file, or fewer where it ends before."""

_FIRST_FETCH = 1 << 16
_HEAD = ("manifest", "model", "blocks", "checksums")


def block_checksums(blocks: Blocks) -> NDArray[np.uint32]:
    """For each block, the CRC-32 of its bytes in all the streams, in order."""
    sums = [0] * len(blocks)
    for data, offsets in blocks.streams.values():
        view = data.data
        sums = [
            zlib.crc32(view[start:stop], so_far)
            for so_far, (start, stop) in zip(sums, pairwise(offsets.tolist()), strict=True)
        ]
    return np.array(sums, dtype="<u4")


class Container:
    """Keeps the manifest, models and tables; fetches blocks and other documents when asked."""

    def __init__(self, fetch: Fetch) -> None:
        self._fetch = fetch
        head = fetch(0, _FIRST_FETCH)
        extents = unpack_directory(head)
        self._streams = {extent.name: extent for extent in extents if extent.kind == STREAM}
        self._datasets = {extent.name: extent for extent in extents if extent.kind != STREAM}
        end = max(self._datasets[name].offset + self._datasets[name].size for name in _HEAD)
        if end > len(head) == _FIRST_FETCH:
            head += fetch(_FIRST_FETCH, end)
        manifest, self._models, tables, checksums = (self._dataset(name, head) for name in _HEAD)
        self.manifest: dict[str, Any] = json.loads(zlib.decompress(manifest))
        check_version(self.manifest["format"])
        self._groups = self.manifest["groups"]
        self.tables = [
            BlockTable.unpack(tables[slice(*group["blocks"])], [name for name, *_ in group["streams"]])
            for group in self._groups
        ]
        self._checksums = [
            np.frombuffer(checksums[slice(*group["checksums"])], "<u4") for group in self._groups
        ]
        self.stream_bytes = (
            len(self._models) + len(tables) + sum(each.size for each in self._streams.values())
        )

    def _dataset(self, name: str, head: bytearray | None = None) -> bytes:
        _, _, offset, size, crc = self._datasets[name]
        data = self._fetch(offset, offset + size) if head is None else head[offset : offset + size]
        if len(data) != size or zlib.crc32(data) != crc:
            raise DamageError(f"the container's {name} dataset fails its checksum")
        return bytes(data)

    def document(self, name: str) -> Any:
        """None where the container has no such document."""
        return json.loads(zlib.decompress(self._dataset(name))) if name in self._datasets else None

    def model(self, group: int) -> bytes:
        return self._models[slice(*self._groups[group]["model"])]

    def blocks(self, group: int, first: int, stop: int) -> tuple[Blocks, NDArray[np.bool_]]:
        """Blocks first to stop, and which of them are damaged and so must not reach a decoder."""
        table = self.tables[group]
        damaged = np.zeros(stop - first, dtype=bool)
        streams = {}
        for name, place, _ in self._groups[group]["streams"]:
            start = self._streams[name].offset + place + int(table.offsets[name][first])
            offsets = table.offsets[name][first : stop + 1] - table.offsets[name][first]
            size = int(offsets[-1])
            data = self._fetch(start, start + size) if size else bytearray()
            if len(data) < size:
                damaged |= offsets[1:] > len(data)
                data = data.ljust(size, b"\0")
            streams[name] = Stream(np.frombuffer(data, dtype=np.uint8), offsets)
        blocks = Blocks(table.edges[first : stop + 1], streams)
        return blocks, damaged | (block_checksums(blocks) != self._checksums[group][first:stop])
