"""From an HDF5 file to its channels (storage.md, "A container")."""

import hashlib
import json
import os
import struct
import zlib
from fractions import Fraction
from typing import Any, NamedTuple

import h5py

from reference.basics import require
from reference.blocks import split_blocks
from reference.envelope import decode_group
from reference.predictive.block import Predictive
from reference.transform.block import Transform

MODES_OF_BEAT = (Predictive, Transform)


class Channel(NamedTuple):
    name: str
    rate: Fraction
    first: int
    """Where these samples begin in the record."""
    digital: list[int]
    valid: list[bool]


def read_manifest(path: str | os.PathLike[str]) -> dict[str, Any]:
    with h5py.File(path, "r") as file:
        require("manifest" in file, "a container has a manifest")
        return json.loads(file["manifest"][0])


def decode_container(path: str | os.PathLike[str]) -> list[Channel]:
    """All channels of one part of a record. Checks the blocks' checksums, but not the channels' hashes."""
    manifest = read_manifest(path)
    require(manifest["format"] == 1, f"the format is 1, not {manifest['format']}")
    require(manifest["codec"] == "beat", f"the codec is beat, not {manifest['codec']}")
    entries = manifest["channels"]
    channels = [Channel(entry["name"], Fraction(entry["rate"]), entry["first"], [], []) for entry in entries]
    with h5py.File(path, "r") as file:
        for group in manifest["groups"]:
            rows = read_group(file, group, entries[group["channels"][0]]["length"])
            for position, digital, valid in zip(group["channels"], *rows, strict=True):
                channels[position] = channels[position]._replace(digital=digital, valid=valid)
    return channels


def read_group(
    file: h5py.File, group: dict[str, Any], length: int
) -> tuple[list[list[int]], list[list[bool]]]:
    def read(dataset: str, start: int, stop: int) -> bytes:
        return file[dataset][start:stop].tobytes()

    streams = {name: read(f"streams/{name}", start, stop) for name, start, stop in group["streams"]}
    blocks = split_blocks(read("blocks", *group["blocks"]), streams, length)
    checksums = [zlib.crc32(b"".join(block.streams.values())) for block in blocks]
    stored = read("checksums", *group["checksums"])
    require(stored == struct.pack(f"<{len(blocks)}I", *checksums), "each block has its stored CRC-32")
    return decode_group(read("model", *group["model"]), blocks, len(group["channels"]), MODES_OF_BEAT)


def sha256_of(channel: Channel) -> str:
    """What the manifest calls `decoded_sha256`."""
    digest = hashlib.sha256(struct.pack(f"<{len(channel.digital)}i", *channel.digital))
    if not all(channel.valid):
        for start in range(0, len(channel.valid), 8):
            flags = channel.valid[start : start + 8]
            digest.update(bytes([sum(flag << (7 - place) for place, flag in enumerate(flags))]))
    return digest.hexdigest()
