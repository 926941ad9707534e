"""The JSON forms of a part's annotations and measured errors."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgarchive.annotations import Annotations
from ecgarchive.measures import Errors

Stretch = tuple[Fraction, Fraction]
"""Seconds into the record, half-open."""


def pack_annotations(annotators: Iterable[Annotations], blind: Sequence[Sequence[int]]) -> dict[str, Any]:
    packed = []
    for annotator in annotators:
        # Differences deflate far better than times, and most columns are empty.
        columns = annotator.columns | {"tick": np.diff(annotator.tick, prepend=0)}
        used = {name: column.tolist() for name, column in columns.items() if name == "tick" or any(column)}
        described = {
            "source": annotator.source,
            "rate": str(annotator.rate),
            "header": dict(annotator.header),
        }
        packed.append(described | used)
    return {"annotators": packed, "blind": [list(stretch) for stretch in blind]}


def unpack_annotations(document: dict[str, Any]) -> tuple[list[Annotations], list[list[int]]]:
    annotators = [
        Annotations(**{"label": [], **packed, "tick": np.cumsum(packed["tick"], dtype=np.int64)})
        for packed in document["annotators"]
    ]
    return annotators, document["blind"]


class Spread(NamedTuple):
    """The sizes of one kind of change over many beats, in a form that adds up over parts."""

    worst: float
    counts: dict[str, int] | None
    """Beats by size of change, to two significant digits. None once `worst` is only an upper limit."""

    @classmethod
    def of(cls, changes: NDArray[np.float64]) -> Spread:
        return cls(
            float(changes.max(initial=0)), dict(Counter(f"{change:.2g}" for change in changes.tolist()))
        )

    def joined(self, other: Spread) -> Spread:
        unknown = self.counts is None or other.counts is None
        return Spread(
            max(self.worst, other.worst), None if unknown else Counter(self.counts) + Counter(other.counts)
        )

    def compounded(self, later: Spread) -> Spread:
        return Spread(self.worst + later.worst, None)

    @property
    def median(self) -> float | None:
        sizes = sorted((float(size), count) for size, count in (self.counts or {}).items())
        half = sum(count for _, count in sizes) / 2
        for size, count in sizes:
            half -= count
            if half <= 0:
                return min(size, self.worst)
        return None


@dataclass(frozen=True)
class ChannelMeasures:
    spans: list[Errors]
    """One for each minute of the record that the part touches."""
    fidelity: dict[str, Spread]
    upper_limit: bool = False
    """True after a second lossy coding, when the source was no longer there to measure against."""


@dataclass(frozen=True)
class Measures:
    """What lossy coding changed in a part, always against the original samples."""

    channels: list[ChannelMeasures]
    exact: list[Stretch]

    def pack(self) -> dict[str, Any]:
        channels = [vars(channel) for channel in self.channels]
        return {"channels": channels, "exact": [[str(start), str(stop)] for start, stop in self.exact]}

    @classmethod
    def unpack(cls, document: dict[str, Any]) -> Measures:
        channels = [
            ChannelMeasures(
                [Errors(*span) for span in channel["spans"]],
                {name: Spread(*spread) for name, spread in channel["fidelity"].items()},
                channel["upper_limit"],
            )
            for channel in document["channels"]
        ]
        return cls(channels, [(Fraction(start), Fraction(stop)) for start, stop in document["exact"]])


def merged(stretches: Iterable[Stretch]) -> list[Stretch]:
    """In order, with those that touch made one."""
    result: list[Stretch] = []
    for start, stop in sorted(stretches):
        if result and start <= result[-1][1]:
            result[-1] = result[-1][0], max(stop, result[-1][1])
        else:
            result.append((start, stop))
    return result


def within(stretches: Iterable[Stretch], span: Stretch) -> list[Stretch]:
    clipped = ((max(start, span[0]), min(stop, span[1])) for start, stop in stretches)
    return [(start, stop) for start, stop in clipped if start < stop]
