"""Independently decodable blocks, as codecs make them and containers keep them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ecgarchive.errors import DamageError

_VARINT_BYTES = 9


def even_starts(start: int, stop: int, longest: int) -> list[int]:
    """The starts of the fewest equal pieces that are no longer than `longest`."""
    count = -((start - stop) // longest)
    return [start + (stop - start) * piece // count for piece in range(count)]


def pack_varints(values: ArrayLike) -> bytes:
    """Integers from 0 to 2**63 - 1 as LEB128: seven bits a byte, lowest first, top bit set if more come."""
    numbers = np.asarray(values, dtype=np.int64).reshape(-1, 1)
    width = max(1, -(-int(numbers.max(initial=0)).bit_length() // 7))
    shifted = numbers >> (7 * np.arange(width))
    needed = shifted > 0
    needed[:, 0] = True
    return ((shifted & 127) | ((shifted > 127) << 7))[needed].astype(np.uint8).tobytes()


def unpack_varints(data: bytes) -> NDArray[np.int64]:
    """All the integers that `pack_varints` wrote."""
    octets = np.frombuffer(data, dtype=np.uint8)
    if octets.size == 0:
        return np.zeros(0, dtype=np.int64)
    ends = np.flatnonzero(octets < 128) + 1
    starts = np.concatenate(([0], ends[:-1]))
    if octets[-1] > 127 or (ends - starts).max() > _VARINT_BYTES:
        raise DamageError("A table of integers is malformed.")
    places = np.arange(octets.size) - np.repeat(starts, ends - starts)
    return np.add.reduceat((octets & 127).astype(np.int64) << (7 * places), starts)


def zigzag(values: ArrayLike) -> NDArray[np.int64]:
    """0, -1, 1, -2, ... as 0, 1, 2, 3, ..."""
    signed = np.asarray(values, dtype=np.int64)
    return (signed << 1) ^ (signed >> 63)


def unzigzag(values: NDArray[np.int64]) -> NDArray[np.int64]:
    return (values >> 1) ^ -(values & 1)


class Stream(NamedTuple):
    """Block i owns `data[offsets[i]:offsets[i + 1]]`; `offsets[0]` is 0."""

    data: NDArray[np.uint8]
    offsets: NDArray[np.int64]

    @classmethod
    def join(cls, pieces: Sequence[bytes | NDArray[np.uint8]]) -> Stream:
        data = np.frombuffer(bytearray().join(memoryview(piece) for piece in pieces), dtype=np.uint8)  # type: ignore[arg-type]
        return cls(data, np.cumsum([0, *map(len, pieces)], dtype=np.int64))


@dataclass(frozen=True)
class BlockTable:
    """Where each block lies in time and in each stream."""

    edges: NDArray[np.int64]
    offsets: Mapping[str, NDArray[np.int64]]

    def pack(self) -> bytes:
        """Varints: each block's change of length from the one before, then each stream's block sizes."""
        length_changes = zigzag(np.diff(np.diff(self.edges), prepend=0))
        return pack_varints(np.concatenate([length_changes, *map(np.diff, self.offsets.values())]))

    @classmethod
    def unpack(cls, data: bytes, streams: Sequence[str]) -> BlockTable:
        numbers = unpack_varints(data)
        if numbers.size % (len(streams) + 1):
            raise DamageError("The block table does not fit the streams.")
        sizes = numbers.reshape(len(streams) + 1, -1)
        sizes[0] = np.cumsum(unzigzag(sizes[0]))
        if (sizes[0] <= 0).any():
            raise DamageError("The block table has an empty block.")
        sums = np.zeros((sizes.shape[0], sizes.shape[1] + 1), dtype=np.int64)
        np.cumsum(sizes, axis=1, out=sums[:, 1:])
        return cls(sums[0], dict(zip(streams, sums[1:], strict=True)))


@dataclass(frozen=True)
class Blocks:
    """A run of consecutive blocks. Block i holds samples `edges[i]` to `edges[i + 1]` of all the channels.

    Edges count from the start of the part, also in a run taken from its middle.
    """

    edges: NDArray[np.int64]
    streams: Mapping[str, Stream]

    def __len__(self) -> int:
        return self.edges.size - 1

    @property
    def table(self) -> BlockTable:
        return BlockTable(self.edges, {name: stream.offsets for name, stream in self.streams.items()})

    def run(self, first: int, stop: int) -> Blocks:
        streams = {
            name: Stream(data[offsets[first] : offsets[stop]], offsets[first : stop + 1] - offsets[first])
            for name, (data, offsets) in self.streams.items()
        }
        return Blocks(self.edges[first : stop + 1], streams)


@dataclass(frozen=True)
class Encoded:
    """All that a decoder needs, given the number of channels and of samples."""

    model: bytes
    blocks: Blocks

    @property
    def size(self) -> int:
        """What counts towards `stream_bytes` and a ratio: model, block table and streams."""
        streams = sum(stream.data.size for stream in self.blocks.streams.values())
        return len(self.model) + len(self.blocks.table.pack()) + streams
