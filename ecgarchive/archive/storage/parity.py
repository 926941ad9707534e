"""Reed-Solomon parity over the bytes of a whole file, HDF5's own structures included.

The file is cut into shards, dealt in turn to stripes of at most 200, so that a burst of damage is shared
among the stripes. A table of CRCs tells which shards are bad; it stands at both ends of the parity file.
"""

from __future__ import annotations

import struct
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import zfec

_MAGIC = b"ECGPAR1\n"
_FOOTER = struct.Struct("<8sBI")
_CODE_LENGTH = 256


class _Layout(NamedTuple):
    shard_bytes: int
    data_shards: int
    stripes: int
    spare: int
    """Parity shards in each stripe."""

    @classmethod
    def of(cls, size: int, percent: int) -> _Layout:
        shard_bytes = min(max(-(-size // 200), 256), 2048)
        shards = max(1, -(-size // shard_bytes))
        stripes = -(-shards // min(200, _CODE_LENGTH * 100 // (100 + percent)))
        widest = -(-shards // stripes)
        # Two at least, since even a short burst can straddle two shards.
        return cls(shard_bytes, shards, stripes, max(2, -(-widest * percent // 100)))

    @property
    def table_bytes(self) -> int:
        return 4 * (self.data_shards + self.stripes * self.spare)

    def cut(self, data: bytes, count: int) -> list[bytes]:
        size = self.shard_bytes
        return [data[place * size : (place + 1) * size].ljust(size, b"\0") for place in range(count)]


def make_parity(data: bytes, percent: int) -> bytes:
    layout = _Layout.of(len(data), percent)
    shards = layout.cut(data, layout.data_shards)
    spares = []
    for stripe in range(layout.stripes):
        members = shards[stripe :: layout.stripes]
        wanted = range(len(members), len(members) + layout.spare)
        spares.append(zfec.Encoder(len(members), wanted.stop).encode(tuple(members), tuple(wanted)))
    parity = [bytes(shard) for rank in zip(*spares, strict=True) for shard in rank]
    table = b"".join(zlib.crc32(shard).to_bytes(4, "little") for shard in shards + parity)
    footer = _FOOTER.pack(_MAGIC, percent, zlib.crc32(bytes([percent]) + table))
    return footer + table + b"".join(parity) + table + footer


def _read_table(parity: bytes, size: int) -> tuple[int, bytes] | None:
    """The percentage and the CRCs, from whichever end is whole."""
    if len(parity) < _FOOTER.size:
        return None
    for at_front in (True, False):
        _, percent, crc = _FOOTER.unpack_from(parity, 0 if at_front else len(parity) - _FOOTER.size)
        length = _Layout.of(size, percent).table_bytes
        if not 1 <= percent <= 100 or len(parity) < _FOOTER.size + length:
            continue
        start = _FOOTER.size if at_front else len(parity) - _FOOTER.size - length
        if zlib.crc32(bytes([percent]) + parity[start : start + length]) == crc:
            return percent, parity[start : start + length]
    return None


def parity_percent(parity: bytes, size: int) -> int:
    """Zero where the parity file no longer tells."""
    found = _read_table(parity, size)
    return found[0] if found else 0


def parity_is_whole(parity: bytes, data: bytes) -> bool:
    percent = parity_percent(parity, len(data))
    return percent > 0 and make_parity(data, percent) == parity


def restore(size: int, copies: Sequence[bytes], parity: bytes) -> bytes | None:
    """The file from whatever is whole in its damaged copies and its parity; None if too much is lost."""
    found = _read_table(parity, size)
    if found is None:
        return None
    layout = _Layout.of(size, found[0])
    crcs = struct.unpack(f"<{layout.table_bytes // 4}I", found[1])
    good: dict[int, bytes] = {}
    spares = layout.cut(parity[_FOOTER.size + layout.table_bytes :], layout.stripes * layout.spare)
    for copy in copies or [b""]:
        shards = layout.cut(copy[:size], layout.data_shards) + spares
        good |= {place: shard for place, shard in enumerate(shards) if zlib.crc32(shard) == crcs[place]}
    for stripe in range(layout.stripes):
        members = range(stripe, layout.data_shards, layout.stripes)
        places = [*members, *range(layout.data_shards + stripe, len(crcs), layout.stripes)]
        usable = [rank for rank, place in enumerate(places) if place in good][: len(members)]
        if len(usable) < len(members):
            return None
        decoded = zfec.Decoder(len(members), len(places)).decode(
            [good[places[rank]] for rank in usable], usable
        )
        good.update(zip(members, map(bytes, decoded), strict=True))
    return b"".join(good[place] for place in range(layout.data_shards))[:size]
