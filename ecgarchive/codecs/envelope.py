"""What every model starts with, before the method's own bytes. Specified in docs/codecs/common.md."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ecgarchive.blocks import pack_varints, zigzag
from ecgarchive.channels import INT32_MAX, INT32_MIN
from ecgarchive.codecs.arrays import Integers, Samples
from ecgarchive.codecs.invalid import InvalidRuns
from ecgarchive.errors import DamageError

RESIDUAL_STREAM = "residual"
NO_MARKER = 2**31
"""A value that no sample has."""
_MODE_BITS = 3
_INVALID, _LOWS, _HIGHS, _RESIDUAL, _MARKERS, _UNUSED = 4, 8, 16, 32, 64, 128


class _Reader:
    def __init__(self, model: bytes) -> None:
        self.model, self.position = model, 0

    def take(self, count: int) -> bytes:
        self.position += count
        if self.position > len(self.model):
            raise DamageError("The model is cut short.")
        return self.model[self.position - count : self.position]

    def varint(self) -> int:
        value = 0
        for shift in range(0, 35, 7):
            (byte,) = self.take(1)
            value |= (byte & 127) << shift
            if byte < 128:
                return value
        raise DamageError("The model holds a number that is too long.")

    def signed(self, count: int, highest: int) -> Integers:
        values = [(folded >> 1) ^ -(folded & 1) for folded in (self.varint() for _ in range(count))]
        if not all(INT32_MIN <= value <= highest for value in values):
            raise DamageError("The model holds a sample value of more than 32 bits.")
        return np.array(values, dtype=np.int64)


@dataclass(frozen=True)
class Envelope:
    """Limits and markers have one value for each channel that has a valid sample."""

    mode: int
    invalid: InvalidRuns | None = None
    lows: Integers | None = None
    highs: Integers | None = None
    residual: bool = False
    markers: Integers | None = None

    def wrap(self, model: bytes) -> bytes:
        flags, fields = self.mode | _RESIDUAL * self.residual, b""
        if self.invalid is not None:
            runs = self.invalid.pack()
            flags, fields = flags | _INVALID, pack_varints(len(runs)) + runs
        for flag, values in ((_LOWS, self.lows), (_HIGHS, self.highs), (_MARKERS, self.markers)):
            if values is not None:
                flags, fields = flags | flag, fields + pack_varints(zigzag(values))
        return bytes([flags]) + fields + model

    @classmethod
    def unwrap(cls, model: bytes, channels: int, length: int) -> tuple[Envelope, bytes]:
        """The envelope, and the method's model inside it."""
        reader = _Reader(model)
        (flags,) = reader.take(1)
        if flags & _UNUSED:
            raise DamageError("The model has a flag that no codec sets.")
        invalid = None
        if flags & _INVALID:
            invalid = InvalidRuns.unpack(reader.take(reader.varint()), channels, length)
            channels = invalid.live_channels().size
        lows = reader.signed(channels, INT32_MAX) if flags & _LOWS else None
        highs = reader.signed(channels, INT32_MAX) if flags & _HIGHS else None
        markers = reader.signed(channels, NO_MARKER) if flags & _MARKERS else None
        envelope = cls(flags & _MODE_BITS, invalid, lows, highs, bool(flags & _RESIDUAL), markers)
        return envelope, model[reader.position :]

    def clip(self, samples: Samples) -> None:
        for limits, choose in ((self.lows, np.maximum), (self.highs, np.minimum)):
            if limits is not None:
                choose(samples, limits.astype(np.int32)[:, None], out=samples)
