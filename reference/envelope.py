"""What surrounds every method: its mode, invalid samples and limits (common.md, "Envelope")."""

from collections.abc import Callable, Sequence
from typing import Protocol

from reference.basics import LEAST, MOST, Cursor, hold, require
from reference.blocks import Block
from reference.residual import Limits, ResidualLayer


class Method(Protocol):
    streams: set[str]

    def decode(self, block: Block) -> list[list[int]]: ...


def read_invalid_runs(data: bytes, channels: int, length: int) -> tuple[list[list[int]], list[list[bool]]]:
    """Each channel's samples, with the invalid ones filled in, and its valid flags."""
    digital = [[0] * length for _ in range(channels)]
    valid = [[True] * length for _ in range(channels)]
    cursor, end, value = Cursor(data), 0, 0
    while cursor.left:
        start = end + cursor.varint()
        count = cursor.varint() + 1
        value += cursor.zigzag()
        end = start + count
        channel, time = divmod(start, length)
        require(channel < channels and time + count <= length, "an invalid run lies within one channel")
        require(LEAST <= value <= MOST, "an invalid run's value has 32 bits")
        digital[channel][time : time + count] = [value] * count
        valid[channel][time : time + count] = [False] * count
    return digital, valid


def decode_group(
    model: bytes, blocks: list[Block], channels: int, modes: Sequence[Callable[[bytes, int, int], Method]]
) -> tuple[list[list[int]], list[list[bool]]]:
    """Each channel's samples and valid flags. A mode is given its model, the live channels and the length."""
    cursor, length = Cursor(model), blocks[-1].stop
    [flags] = cursor.take(1)
    require(flags < 128 and flags & 3 < len(modes), "the envelope's flags are known")
    digital, valid = read_invalid_runs(cursor.take(cursor.varint()) if flags & 4 else b"", channels, length)
    live = [channel for channel in range(channels) if any(valid[channel])]
    if not live:
        return digital, valid
    lows = [cursor.zigzag() if flags & 8 else LEAST for _ in live]
    highs = [cursor.zigzag() if flags & 16 else MOST for _ in live]
    markers = [cursor.zigzag() if flags & 64 else 2**31 for _ in live]
    require(all(LEAST <= limit <= MOST for limit in lows + highs), "limits have 32 bits")
    require(all(LEAST <= marker <= 2**31 for marker in markers), "a marker has 32 bits, or is 2**31")
    method = modes[flags & 3](cursor.take(cursor.left), len(live), length)
    streams = method.streams | {"residual"} if flags & 32 else method.streams
    require(blocks[0].streams.keys() == streams, "the streams are those that the model calls for")

    for block in blocks:
        if not any(any(valid[channel][block.start : block.stop]) for channel in live):
            continue
        layer = ResidualLayer(block.streams["residual"]) if flags & 32 else None
        rows = method.decode(block)
        for channel, row, limits in zip(live, rows, map(Limits, lows, highs, markers), strict=True):
            row = [hold(sample, limits.low, limits.high) for sample in row]
            if layer:
                row = layer.correct(row, valid[channel][block.start : block.stop], limits)
            for time, sample in enumerate(row, block.start):
                if valid[channel][time]:
                    digital[channel][time] = sample
    return digital, valid
