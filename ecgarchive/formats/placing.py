"""Putting stored runs of samples in their place on a time line that may have gaps."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from ecgarchive.channels import Channel, ChannelInfo


def place_samples(piece: Channel, values: NDArray[np.integer], first: int, marker: int | None) -> None:
    """Copy those of `values`, which start at sample `first` of the record, that fall within the piece."""
    low, high = max(first, piece.first), min(first + values.size, piece.first + len(piece))
    if low < high:
        target = slice(low - piece.first, high - piece.first)
        piece.digital[target] = values[low - first : high - first]
        piece.valid[target] = True if marker is None else piece.digital[target] != marker


def empty_pieces(infos: Sequence[ChannelInfo], start: Fraction, stop: Fraction) -> list[Channel]:
    """This stretch of each channel as one gap, for `place_samples` to fill."""
    firsts = [info.index_at(start) for info in infos]
    counts = [max(info.index_at(stop) - first, 0) for info, first in zip(infos, firsts, strict=True)]
    # One large allocation costs far fewer page faults than one for each channel.
    samples, pieces, at = np.empty(sum(counts), dtype=np.int32), [], 0
    for info, first, count in zip(infos, firsts, counts, strict=True):
        digital, at = samples[at : at + count], at + count
        digital.fill(info.fill)
        pieces.append(Channel.of(info.cut(first, first + count), digital, np.zeros(count, bool), first))
    return pieces
