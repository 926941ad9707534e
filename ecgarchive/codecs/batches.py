"""Running a kernel that writes or reads one stream over many blocks, on all threads."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ecgarchive.blocks import Stream
from ecgarchive.codecs.arrays import Bytes, Integers
from ecgarchive.errors import DamageError
from ecgarchive.threads import map_threads, spread

BlockWork = Callable[[Bytes, Integers, Integers], bool]
"""Takes the stream's bytes, and the offsets and edges of some blocks. Says whether all went well."""

_BLOCKS_A_BATCH = 16


def write_batches(work: BlockWork, edges: Integers, worst_bytes_an_instant: int) -> Stream:
    """`work` fills the offsets after the first. Pages of the buffer that it leaves alone cost no memory."""

    def batch(first: int) -> Stream:
        batch_edges = edges[first : first + _BLOCKS_A_BATCH + 1].copy()
        buffer = np.empty(worst_bytes_an_instant * (batch_edges[-1] - batch_edges[0]), dtype=np.uint8)
        offsets = np.zeros(batch_edges.size, dtype=np.int64)
        if not work(buffer, offsets, batch_edges):
            raise RuntimeError("A block outgrew the room reserved for the worst case.")
        return Stream(buffer[: offsets[-1]].copy(), offsets)

    pieces = map_threads(batch, range(0, edges.size - 1, _BLOCKS_A_BATCH))
    offsets = np.cumsum(np.concatenate([[0], *(np.diff(piece.offsets) for piece in pieces)]))
    return Stream(np.concatenate([piece.data for piece in pieces]), offsets)


def read_batches(work: BlockWork, edges: Integers, stream: Stream, name: str) -> None:
    """`work` gets edges that count from the first."""
    # Read-only arrays would be a second signature to compile.
    data = stream.data if stream.data.flags.writeable else stream.data.copy()
    offsets, edges = stream.offsets.copy(), edges - edges[0]
    if offsets.size != edges.size or not all(
        spread(
            lambda first, stop: work(data, offsets[first : stop + 1], edges[first : stop + 1]), edges.size - 1
        )
    ):
        raise DamageError(f"A block of the stream {name!r} does not end where its table says.")
