"""An open container: its channels, and their samples by range."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ecgarchive.annotations import DETECTED, Annotations
from ecgarchive.archive.parts.documents import Measures, unpack_annotations
from ecgarchive.archive.storage.store import Store
from ecgarchive.blocks import Blocks
from ecgarchive.bounds import Bound
from ecgarchive.channels import Calibration, Channel, ChannelInfo
from ecgarchive.container.reader import Container, Fetch
from ecgarchive.errors import DamageError
from ecgarchive.times import MICROSECONDS

if TYPE_CHECKING:
    from ecgarchive.codecs.decoding import GroupDecoder

Decoded = tuple[NDArray[np.int32], NDArray[np.bool_] | None]
"""Channels by time, and which are valid; None where all are."""


@dataclass(frozen=True)
class PartChannel:
    info: ChannelInfo
    """Of this part's samples alone."""
    first: int
    max_error: int | None
    decoded_sha256: str
    source_sha256: str

    def pack(self) -> dict[str, Any]:
        info = self.info
        packed = {name: getattr(info, name) for name in ("name", "unit", "length", "resolution", "marker")}
        packed |= {"rate": str(info.rate), "first": self.first, "max_error": self.max_error}
        packed["calibrations"] = [
            [int(at), float(gain), float(baseline)] for at, gain, baseline in info.calibrations
        ]
        packed["decoded_sha256"] = self.decoded_sha256
        if self.source_sha256 != self.decoded_sha256:
            packed["source_sha256"] = self.source_sha256
        return packed

    @classmethod
    def unpack(cls, packed: dict[str, Any]) -> PartChannel:
        decoded = packed["decoded_sha256"]
        info = unpack_channel_info(packed, packed["calibrations"])
        return cls(info, packed["first"], packed["max_error"], decoded, packed.get("source_sha256", decoded))


def unpack_channel_info(fields: dict[str, Any], calibrations: list[list[Any]]) -> ChannelInfo:
    """Manifests and index rows name these fields alike."""
    first, *later = (Calibration(*calibration) for calibration in calibrations)
    return ChannelInfo(
        **{name: fields[name] for name in ("name", "unit", "length", "resolution", "marker")},
        rate=Fraction(fields["rate"]),
        gain=first.gain,
        baseline=first.baseline,
        recalibrations=tuple(later),
    )


class DamagedBlocks(DamageError):
    def __init__(self, runs: list[tuple[int, int, bool]]) -> None:
        super().__init__("a block fails its checksum")
        self.runs = runs
        """The range that was asked for, in runs of samples: first, stop, and whether damaged."""


class Part:
    """Its errors give the cause alone; callers add the record and the time."""

    def __init__(self, fetch: Fetch, key: str, name: str) -> None:
        self.container = Container(fetch)
        self.manifest = self.container.manifest
        if (self.manifest["record"]["key"], self.manifest["file"]) != (key, name):
            raise DamageError("another container is in its place")
        self.groups: list[list[int]] = [group["channels"] for group in self.manifest["groups"]]
        self._decoders: dict[int, GroupDecoder] = {}

    @classmethod
    def open(cls, store: Store, key: str, name: str) -> Part:
        def fetch(start: int, stop: int) -> bytearray:
            data = store.read_range(name, start, stop)
            if data is None:
                raise DamageError("the container is missing")
            return data

        return cls(fetch, key, name)

    @classmethod
    def in_memory(cls, data: bytes | None, key: str, name: str) -> Part:
        if data is None:
            raise DamageError("the container is missing")
        view = memoryview(data)
        return cls(lambda start, stop: bytearray(view[start:stop]), key, name)

    @cached_property
    def channels(self) -> list[PartChannel]:
        return [PartChannel.unpack(packed) for packed in self.manifest["channels"]]

    @property
    def span(self) -> tuple[int, int]:
        """Microseconds of the record, rounded outwards."""
        present = [channel for channel in self.channels if channel.info.length]
        start = min((channel.first / channel.info.rate for channel in present), default=0)
        stop = max(
            (channel.first / channel.info.rate + channel.info.duration for channel in present), default=0
        )
        return math.floor(start * MICROSECONDS), math.ceil(stop * MICROSECONDS)

    @property
    def bound(self) -> Bound:
        return Bound(**self.manifest["bound"])

    @cached_property
    def annotations(self) -> tuple[list[Annotations], list[list[int]]]:
        """Each annotator's labels, and the microseconds in which no beat could be seen."""
        return unpack_annotations(self.container.document("annotations"))

    @property
    def detected_beats(self) -> Annotations | None:
        return next((each for each in self.annotations[0] if each.source == DETECTED), None)

    @cached_property
    def measures(self) -> Measures | None:
        """None for a part stored exactly."""
        document = self.container.document("measures")
        return document and Measures.unpack(document)

    def extent(self, group: int) -> tuple[int, int]:
        """The group's first sample in the record, and the one after its last."""
        channel = self.manifest["channels"][self.groups[group][0]]
        return channel["first"], channel["first"] + channel["length"]

    def _decoder(self, group: int) -> GroupDecoder:
        if group not in self._decoders:
            # Imported here so that commands which decode nothing never load numba.
            from ecgarchive.codecs.decoding import GroupDecoder

            first, stop = self.extent(group)
            shape = len(self.groups[group]), stop - first
            self._decoders[group] = GroupDecoder(self.manifest["codec"], self.container.model(group), *shape)
        return self._decoders[group]

    def blocks(self, group: int, first: int, stop: int) -> Blocks:
        """Only the blocks that hold these samples of the record, their checksums checked."""
        origin, edges = self.extent(group)[0], self.container.tables[group].edges
        wanted = int(edges.searchsorted(first - origin, "right")) - 1, int(edges.searchsorted(stop - origin))
        blocks, damaged = self.container.blocks(group, *wanted)
        if damaged.any():
            changes = [0, *(np.flatnonzero(np.diff(damaged)) + 1).tolist(), damaged.size]
            cuts = np.clip(blocks.edges[changes] + origin, first, stop).tolist()
            raise DamagedBlocks(list(zip(cuts[:-1], cuts[1:], damaged[changes[:-1]].tolist(), strict=True)))
        return blocks

    def decode_blocks(self, group: int, blocks: Blocks, first: int, stop: int) -> Decoded:
        samples, valid = self._decoder(group).decode(blocks)
        origin = self.extent(group)[0] + int(blocks.edges[0])
        inside = slice(first - origin, stop - origin)
        return samples[:, inside], None if valid is None else valid[:, inside]

    def decode_group(self, group: int) -> dict[int, Channel]:
        extent = self.extent(group)
        samples, valid = self.decode_blocks(group, self.blocks(group, *extent), *extent)
        return {
            position: Channel.of(
                described.info, samples[row], None if valid is None else valid[row], described.first
            )
            for row, position in enumerate(self.groups[group])
            for described in [self.channels[position]]
        }

    def decode(self) -> list[Channel]:
        decoded: dict[int, Channel] = {}
        for group in range(len(self.groups)):
            decoded |= self.decode_group(group)
        # A channel with no samples in this part belongs to no group.
        return [
            decoded[position]
            if position in decoded
            else Channel.of(each.info, np.zeros(0, np.int32), None, each.first)
            for position, each in enumerate(self.channels)
        ]
