"""Builds a container in memory, so that HDF5 never has a file of the archive open for writing."""

from __future__ import annotations

import io
import json
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import h5py
import numpy as np

from ecgarchive.blocks import Encoded
from ecgarchive.container.directory import (
    DIRECTORY_BYTES,
    DOCUMENT,
    FORMAT_VERSION,
    STREAM,
    TABLE,
    Extent,
    pack_directory,
)
from ecgarchive.container.reader import block_checksums

_BYTE = h5py.h5t.STD_U8LE


def build_container(
    manifest: Mapping[str, Any], groups: Sequence[Encoded], documents: Mapping[str, Any]
) -> bytes:
    """The file's bytes.

    `manifest["groups"]` describes `groups`, and gains the place of each in the datasets.
    """
    tables = {name: bytearray() for name in ("model", "blocks", "checksums")}
    streams: dict[str, bytearray] = {}
    placed = []
    for described, group in zip(manifest["groups"], groups, strict=True):
        pieces = group.model, group.blocks.table.pack(), block_checksums(group.blocks).tobytes()
        places = {
            name: _extend(table, piece) for (name, table), piece in zip(tables.items(), pieces, strict=True)
        }
        in_streams = [
            [name, *_extend(streams.setdefault(name, bytearray()), stream.data.tobytes())]
            for name, stream in group.blocks.streams.items()
        ]
        placed.append({**described, **places, "streams": in_streams})
    manifest = {"format": FORMAT_VERSION, **manifest, "groups": placed}

    # What a window needs comes first, so that one read fetches it.
    datasets: list[tuple[str, int, bytes]] = [("manifest", DOCUMENT, _json(manifest))]
    datasets += [(name, TABLE, bytes(data)) for name, data in tables.items()]
    datasets += [(name, DOCUMENT, _json(document)) for name, document in documents.items()]
    datasets += [(name, STREAM, bytes(data)) for name, data in streams.items()]
    image = io.BytesIO()
    # The 1.10 layout indexes a single chunk without a B-tree, which would cost 2 KB for each document.
    with h5py.File(
        image, "w", libver=("v110", "v110"), userblock_size=DIRECTORY_BYTES, meta_block_size=0
    ) as file:
        parents = {
            DOCUMENT: file.id,
            TABLE: file.id,
            STREAM: file.create_group("streams", track_times=False).id,
        }
        written = [_write_dataset(parents[kind], name, kind, data) for name, kind, data in datasets]
    content = image.getvalue()
    extents = [
        Extent(name, kind, _locate(content, offset, stored), len(stored), zlib.crc32(stored))
        for (name, kind, _), (offset, stored) in zip(datasets, written, strict=True)
    ]
    return pack_directory(extents) + content[DIRECTORY_BYTES:]


def _extend(dataset: bytearray, piece: bytes) -> list[int]:
    dataset += piece
    return [len(dataset) - len(piece), len(dataset)]


def _json(document: Any) -> bytes:
    return json.dumps(document, separators=(",", ":"), allow_nan=False).encode("ascii")


def _write_dataset(parent: Any, name: str, kind: int, data: bytes) -> tuple[int, bytes]:
    """Returns the offset that HDF5 reports and the bytes stored there."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_obj_track_times(False)
    if kind == DOCUMENT:
        properties.set_chunk((1,))
        properties.set_deflate(6)
        text = h5py.h5t.py_create(np.dtype(f"S{len(data)}"))
        dataset = h5py.h5d.create(parent, name.encode(), text, h5py.h5s.create_simple((1,)), properties)
        stored = zlib.compress(data, 6)
        dataset.write_direct_chunk((0,), stored)
        return dataset.get_chunk_info(0).byte_offset, stored
    dataset = h5py.h5d.create(parent, name.encode(), _BYTE, h5py.h5s.create_simple((len(data),)), properties)
    if not data:
        return 0, data
    dataset.write(h5py.h5s.ALL, h5py.h5s.ALL, np.frombuffer(data, dtype=np.uint8))
    return dataset.get_offset(), data


def _locate(content: bytes, offset: int, stored: bytes) -> int:
    """Releases of HDF5 differ in whether an offset counts the user block."""
    for candidate in (offset, offset + DIRECTORY_BYTES):
        if content.startswith(stored, candidate):
            return candidate
    raise RuntimeError("HDF5 did not put a dataset where it said.")
