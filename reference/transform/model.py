"""The sections, with their classes and shapes ("Model")."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from reference.basics import Cursor, require
from reference.transform.bands import Leads, read_bands
from reference.transform.reader import Reader


class Series(NamedTuple):
    """What to expect of intervals, or of one factor's weights."""

    mean: int
    persistence: int
    spread: int


@dataclass
class BeatClass:
    share: int
    factors: int
    shapes: list[Leads] = field(default_factory=list)
    """The mean, and then each factor."""
    series: list[Series] = field(default_factory=list)
    """One for each factor."""


@dataclass
class Section:
    start: int
    rate: int
    offsets: list[int] = field(default_factory=list)
    centres: list[int] = field(default_factory=list)
    classes: list[BeatClass] = field(default_factory=list)
    grain: int = 1
    intervals: list[Series] = field(default_factory=list)

    @property
    def before(self) -> int:
        return 3 * self.rate // 10

    @property
    def ramp(self) -> int:
        return self.rate // 20 + 1

    @property
    def levels(self) -> int:
        return self.rate.bit_length() - 1


def read_model(model: bytes, leads: int, length: int) -> list[Section]:
    cursor = Cursor(model)
    rate = cursor.little_endian(2)
    require(16 <= rate <= 4095, "the rate lies within 16 to 4095")
    starts, places = [0], [0]
    for _ in range(cursor.little_endian(1)):
        starts.append(cursor.little_endian(4))
        places.append(cursor.little_endian(4))
    require(
        all(one < two for one, two in pairwise([*starts, length])), "sections rise and lie inside the part"
    )
    sizes = [stop - start for start, stop in pairwise([*places, cursor.left])]
    return [
        read_section(Reader(cursor.take(size)), Section(start, rate), leads)
        for start, size in zip(starts, sizes, strict=True)
    ]


def read_series(reader: Reader, mean: int) -> Series:
    return Series(mean, persistence=reader.plain(3) + 1, spread=reader.plain(5))


def read_section(reader: Reader, section: Section, leads: int) -> Section:
    for _ in range(leads):
        negative, size = reader.plain(1), reader.sized(5)
        section.offsets.append(-size if negative else size)
        section.centres.append(16 * reader.plain(8))
    count = reader.plain(5)
    require(count <= 16, "there are at most 16 classes")
    if count == 0:
        return section
    for _ in range(count):
        section.classes.append(
            BeatClass(share=reader.plain(6) + 1 if count > 1 else 1, factors=reader.plain(4))
        )
    require(sum(1 + kind.factors for kind in section.classes) <= 64, "there are at most 64 shapes")
    section.grain = reader.sized(4) + 1
    section.intervals = [read_series(reader, reader.sized(4)) for _ in range(3 if count > 1 else 1)]
    for kind in section.classes:
        kind.shapes.append(read_shape(reader, section, guide=[[0.0] * section.rate] * leads))
        for _ in range(kind.factors):
            kind.series.append(read_series(reader, 0))
            kind.shapes.append(read_shape(reader, section, guide=kind.shapes[0]))
    return section


def read_shape(reader: Reader, section: Section, guide: Leads) -> Leads:
    fineness = reader.plain(5)
    notches = [max(centre - 32 * fineness, 0) for centre in section.centres]
    return read_bands(reader, section.levels, notches, guide, [0] * section.rate)
