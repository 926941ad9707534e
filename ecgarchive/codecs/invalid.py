"""Invalid samples and gaps: kept as runs with their own values, and hidden from the methods."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ecgarchive.blocks import pack_varints, unpack_varints, unzigzag, zigzag
from ecgarchive.channels import true_runs
from ecgarchive.codecs.arrays import Integers, Mask, Samples
from ecgarchive.errors import DamageError


@dataclass(frozen=True)
class InvalidRuns:
    """Runs of one value in one channel, placed as if the channels lay end to end."""

    starts: Integers
    stops: Integers
    values: Integers
    channels: int
    length: int

    @classmethod
    def find(cls, samples: Samples, valid: Mask) -> InvalidRuns:
        invalid = ~valid
        joined = invalid[:, 1:] & invalid[:, :-1] & (samples[:, 1:] == samples[:, :-1])
        opens, closes = invalid.copy(), invalid
        opens[:, 1:] &= ~joined
        closes[:, :-1] &= ~joined
        starts = np.flatnonzero(opens)
        return cls(
            starts, np.flatnonzero(closes) + 1, samples.ravel()[starts].astype(np.int64), *samples.shape
        )

    def pack(self) -> bytes:
        distances = self.starts - np.append(0, self.stops[:-1])
        changes = zigzag(np.diff(self.values, prepend=0))
        return pack_varints(np.column_stack([distances, self.stops - self.starts - 1, changes]))

    @classmethod
    def unpack(cls, data: bytes, channels: int, length: int) -> InvalidRuns:
        numbers = unpack_varints(data)
        if numbers.size == 0 or numbers.size % 3 or numbers.max() >> 34:
            raise DamageError("The list of invalid samples is malformed.")
        lengths = numbers[1::3] + 1
        stops = np.cumsum(numbers[::3] + lengths)
        starts, values = stops - lengths, np.cumsum(unzigzag(numbers[2::3]))
        crossing = starts // length != (stops - 1) // length
        if stops[-1] > channels * length or crossing.any() or (values != values.astype(np.int32)).any():
            raise DamageError("The list of invalid samples does not fit the part.")
        return cls(starts, stops, values, channels, length)

    def live_channels(self) -> Integers:
        """Those with a valid sample."""
        invalid = np.bincount(self.starts // self.length, self.stops - self.starts, self.channels)
        return np.flatnonzero(invalid < self.length)

    def window(self, start: int, stop: int) -> InvalidRuns | None:
        """The runs cut to a range of time and counted from its start; None if there are none."""
        origins = np.arange(self.channels) * self.length
        firsts = np.searchsorted(self.stops, origins + start, side="right")
        lasts = np.searchsorted(self.starts, origins + stop)
        if (firsts == lasts).all():
            return None
        chosen = np.concatenate([np.arange(first, last) for first, last in zip(firsts, lasts, strict=True)])
        channel = self.starts[chosen] // self.length
        starts, stops = (
            np.clip(ends[chosen] - origins[channel], start, stop) - start + channel * (stop - start)
            for ends in (self.starts, self.stops)
        )
        return InvalidRuns(starts, stops, self.values[chosen], self.channels, stop - start)

    def valid(self) -> Mask:
        edges = np.column_stack([self.starts, self.stops]).ravel()
        lengths = np.diff(edges, prepend=0, append=self.channels * self.length)
        return np.repeat(np.arange(lengths.size) % 2 == 0, lengths).reshape(self.channels, self.length)

    def restore(self, samples: Samples, valid: Mask) -> None:
        """Give the invalid samples their values."""
        samples[~valid] = np.repeat(self.values.astype(np.int32), self.stops - self.starts)


def bridge(samples: Samples, valid: Mask) -> Samples:
    """Each invalid sample replaced by the last valid one before it, or else the first after it.

    A held value is what every method codes most cheaply, and it stays on the lattice of a rescaled channel.
    """
    bridged = samples.copy()
    for row, row_valid in zip(bridged, valid, strict=True):
        starts, stops = true_runs(~row_valid).T
        row[~row_valid] = np.repeat(row[np.where(starts > 0, starts - 1, stops)], stops - starts)
    return bridged


def live_blocks(valid: Mask, edges: Integers) -> Mask:
    """Whether each block has a valid sample. The others are stored empty and never reach a decoder."""
    return np.logical_or.reduceat(valid.any(axis=0), edges[:-1] - edges[0])
