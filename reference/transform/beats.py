"""The list of a block's beats ("Beats")."""

from math import floor
from typing import NamedTuple

from reference.basics import hold, require
from reference.transform.model import BeatClass, Section, Series
from reference.transform.reader import Reader

LIMIT = 2**24


class Beat(NamedTuple):
    kind: BeatClass
    peak: int
    sixteenths: int
    weights: list[int]


class Follower:
    """Reads one series within one block."""

    def __init__(self, reader: Reader, series: Series) -> None:
        self.reader, self.mean, self.pull = reader, series.mean, series.persistence / 8
        self.guess: float | None = None
        self.width = ((2 + series.spread % 2) << (series.spread // 2)) / 8

    def next(self) -> int:
        if self.guess is None:
            number = hold(self.mean + self.reader.index(self.width * (1 + 2 * self.pull)), -LIMIT, LIMIT)
            self.guess = self.mean + (number - self.mean) * 0.75
        else:
            rounded = floor(self.guess + 0.5)
            number = hold(rounded + self.reader.index(self.width), -LIMIT, LIMIT)
            self.guess += (number - self.guess) * self.pull
            self.width += 0.1 * ((2 * abs(number - rounded) + 0.02) - self.width)
        return number


def read_class(reader: Reader, odds: list[int]) -> int:
    which = 0
    while which < len(odds) - 1 and not reader.bit(max(1, odds[which] * 65536 // sum(odds[which:]))):
        which += 1
    return which


def read_beats(reader: Reader, section: Section, length: int) -> list[Beat]:
    if not section.classes:
        return []
    usual = max(section.intervals[0].mean, 1)
    count = (16 * length // section.grain) // usual + 1 + reader.index(5)
    require(0 <= count <= (length + 2 * section.rate) // section.ramp, "a block's beats fit into it")
    intervals = [Follower(reader, series) for series in section.intervals]
    factors = [[Follower(reader, series) for series in kind.series] for kind in section.classes]
    seen = [kind.share for kind in section.classes]
    follows = [[0] * len(seen) for _ in seen]
    beats: list[Beat] = []
    earlier = position = 0
    for _ in range(count):
        which = read_class(reader, [one + two for one, two in zip(seen, follows[earlier], strict=True)])
        seen[which] += 4
        follows[earlier][which] += 12
        if beats:
            position += intervals[0 if which == earlier else 1 if which > earlier else 2].next()
        else:
            position = reader.index(0.5 * usual)
        position = hold(position, -LIMIT, LIMIT)
        peak, sixteenths = divmod(position * section.grain, 16)
        beats.append(
            Beat(section.classes[which], peak, sixteenths, [factor.next() for factor in factors[which]])
        )
        earlier = which
    return beats
