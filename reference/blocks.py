"""Cutting a group's streams into blocks (common.md, "Block table")."""

from itertools import accumulate, pairwise
from typing import NamedTuple

from reference.basics import Cursor, require, unzigzag


class Block(NamedTuple):
    start: int
    stop: int
    streams: dict[str, bytes]


def split_blocks(table: bytes, streams: dict[str, bytes], length: int) -> list[Block]:
    cursor, numbers = Cursor(table), []
    while cursor.left:
        numbers.append(cursor.varint())
    count, extra = divmod(len(numbers), len(streams) + 1)
    require(extra == 0, "the block table has a length and all sizes for each block")
    lengths = list(accumulate(map(unzigzag, numbers[:count])))
    require(sum(lengths) == length and min(lengths) > 0, "the blocks cover the group")
    blocks = [Block(start, stop, {}) for start, stop in pairwise(accumulate(lengths, initial=0))]
    sizes = iter(numbers[count:])
    for name, data in streams.items():
        cursor = Cursor(data)
        for block in blocks:
            block.streams[name] = cursor.take(next(sizes))
        require(cursor.left == 0, "the blocks cover each stream")
    return blocks
