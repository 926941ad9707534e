"""Timed labels: imported annotations and detected beats."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecgarchive.channels import exact_fraction
from ecgarchive.errors import UsageError

DETECTED = "detected"
"""The source of the beats that ingest finds. No imported annotator may have this name."""

BEAT_LABELS = tuple("NLRBAaJSVrFejnE/fQ?")
"""The WFDB symbols that stand for a heartbeat."""
NORMAL_LABEL = "N"
UNCLASSIFIED_LABEL = "Q"
RHYTHM_LABEL = "+"
"""A change of rhythm; the note names the new one, as in "(AFIB"."""
COMMENT_LABEL = '"'
"""Free text in the note, such as an EDF+ annotation."""

_INTEGER_COLUMNS = ("tick", "duration", "channel", "subtype", "number")
_TEXT_COLUMNS = ("label", "note")


def _empty() -> NDArray[Any]:
    return np.zeros(0, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Annotations:
    """The labels of one annotator, as columns of equal length in time order.

    Columns may be given as lists. One that is left out is filled with 0 or empty text.
    """

    source: str
    rate: Fraction
    """Ticks a second, so that times stay exact."""
    tick: NDArray[np.int64]
    label: NDArray[Any]
    note: NDArray[Any] = field(default_factory=_empty)
    duration: NDArray[np.int64] = field(default_factory=_empty)
    channel: NDArray[np.int64] = field(default_factory=_empty)
    subtype: NDArray[np.int64] = field(default_factory=_empty)
    number: NDArray[np.int64] = field(default_factory=_empty)
    header: Mapping[str, Any] = field(default_factory=dict)
    """Other fields of the annotation file, as JSON values."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "rate", exact_fraction(self.rate))
        if self.rate <= 0:
            raise UsageError(f"Annotator {self.source!r} has rate {self.rate}; it must be above 0.")
        order = np.argsort(np.asarray(self.tick, dtype=np.int64), kind="stable")
        for name in _INTEGER_COLUMNS + _TEXT_COLUMNS:
            # Objects, because fixed-width text would drop trailing NULs and pad every note to the longest.
            kind: Any = object if name in _TEXT_COLUMNS else np.int64
            column = np.asarray(getattr(self, name), dtype=kind)
            if column.size == 0:
                column = np.full(order.size, "" if kind is object else 0, dtype=kind)
            if column.shape != order.shape:
                raise UsageError(
                    f"Annotator {self.source!r} has {order.size} ticks but {column.size} of {name}."
                )
            object.__setattr__(self, name, column[order])

    def __len__(self) -> int:
        return self.tick.size

    @property
    def time(self) -> NDArray[np.float64]:
        """Seconds from the start of the recording."""
        return self.tick / float(self.rate)

    @property
    def is_beat(self) -> NDArray[np.bool_]:
        return np.fromiter((label in _BEAT_SET for label in self.label), dtype=bool, count=len(self))

    @property
    def columns(self) -> dict[str, NDArray[Any]]:
        return {name: getattr(self, name) for name in _INTEGER_COLUMNS + _TEXT_COLUMNS}

    def select(self, which: NDArray[np.bool_] | slice) -> Annotations:
        chosen: dict[str, Any] = {name: column[which] for name, column in self.columns.items()}
        return replace(self, **chosen)

    def between(self, start: Fraction | None, stop: Fraction | None) -> Annotations:
        """Those from `start` up to `stop` seconds; None leaves that side open."""
        first = None if start is None else int(np.searchsorted(self.tick, math.ceil(start * self.rate)))
        last = None if stop is None else int(np.searchsorted(self.tick, math.ceil(stop * self.rate)))
        return self.select(slice(first, last))

    def at_rate(self, rate: Fraction) -> Annotations:
        """The same times in finer ticks; `rate` is a whole multiple of the present one."""
        factor = int(rate / self.rate)
        return replace(self, rate=rate, tick=self.tick * factor, duration=self.duration * factor)

    def shifted(self, seconds: Fraction) -> Annotations:
        """Moved in time exactly, with finer ticks where the shift is no whole number of them."""
        finer = self.at_rate(self.rate * (seconds * self.rate).denominator)
        return replace(finer, tick=finer.tick + int(seconds * finer.rate))

    @staticmethod
    def join(pieces: list[Annotations]) -> Annotations:
        """One annotator's pieces as one, in ticks that hold all their times exactly."""
        rate = Fraction(
            math.lcm(*(piece.rate.numerator for piece in pieces)),
            math.gcd(*(piece.rate.denominator for piece in pieces)),
        )
        tables = [piece.at_rate(rate).columns for piece in pieces]
        joined: dict[str, Any] = {
            name: np.concatenate([table[name] for table in tables]) for name in tables[0]
        }
        return replace(pieces[0], rate=rate, **joined)


_BEAT_SET = frozenset(BEAT_LABELS)
