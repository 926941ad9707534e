"""Where the sections lie, and which values each channel can take ("Header")."""

from dataclasses import dataclass, field
from typing import NamedTuple

from reference.basics import LEAST, MOST, Cursor, require
from reference.predictive.reader import Reader


class Section(NamedTuple):
    start: int
    stop: int
    data: bytes


@dataclass
class Lattice:
    lowest: int
    top: int
    precision: int
    step: int
    phase: int
    corrected: int
    corrections: list[int] = field(default_factory=list)

    def value_of(self, point: int) -> int:
        correction = self.corrections[point] if self.corrected else 0
        return self.lowest + ((self.phase + point * self.step) >> self.precision) + correction


def read_lattice(reader: Reader) -> Lattice:
    lowest = reader.number(LEAST, MOST)
    top = reader.number(0, 2**32 - 1)
    precision = reader.number(0, 24)
    step = reader.number(1, 2 ** (33 + precision) // max(top, 1))
    phase = reader.number(0, 2**precision - 1)
    return Lattice(lowest, top, precision, step, phase, reader.number(0, 1 if top < 2**16 else 0))


def read_header(model: bytes, channels: int, samples: int) -> tuple[list[Section], list[Lattice]]:
    cursor = Cursor(model)
    reader = Reader(cursor.take(int.from_bytes(cursor.take(3), "big")))
    sections, start, length = [], 0, 0
    for _ in range(reader.number(1, len(model))):
        length += reader.number(1 - length, 2**18 - length)
        sections.append(Section(start, start + length, cursor.take(reader.number(0, len(model)))))
        start += length
    require(start == samples and cursor.left == 0, "the sections cover the samples and the model")
    lattices = [read_lattice(reader) for _ in range(channels)]
    for lattice in lattices:
        if lattice.corrected:
            lag = reader.number(1, 2**16)
            lattice.corrections = reader.values(lattice.top + 1)
            for point in range(lag, lattice.top + 1):
                lattice.corrections[point] += lattice.corrections[point - lag]
    reader.finish()
    return sections, lattices
