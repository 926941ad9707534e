"""The model: the part is cut into sections, each with its own classes of beats and their shapes."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from ecgarchive.codecs.arithmetic import Bytes, Coder, code_plain, finish_coder, new_coder, start_coder
from ecgarchive.codecs.beat_transform.bands import NOTCHES, STEPS, Bands, analyse, code_bands, synthesise
from ecgarchive.codecs.beat_transform.beats import (
    FACTORS,
    INTERVAL_SERIES,
    MAX_CLASSES,
    MAX_SHAPES,
    MEAN,
    PERSISTENCE,
    SHARE,
    SPREAD,
    Window,
)
from ecgarchive.codecs.beat_transform.context import Grid, Integers
from ecgarchive.codecs.lifting import Values
from ecgarchive.errors import DamageError

LOWEST_RATE, HIGHEST_RATE = 16, 4095
MAX_SECTIONS = 256
MAX_FINENESS = 31
CENTRE_NOTCHES = 16
_HEADER = struct.Struct("<HB")
_ENTRY = struct.Struct("<II")


@dataclass
class Section:
    offsets: Integers
    """For each lead, the constant that its prediction starts from."""
    centres: Integers
    """For each lead, the notch of the quantiser step that the shapes were made for."""
    grain: int
    """The unit of beat positions, in 16ths of a sample."""
    classes: Integers
    series: Integers
    shapes: Grid
    """Shapes by leads by samples."""
    coded: list[tuple[int, Bands]]
    """For each shape, by how many half octaves its steps are finer than `centres`, and its bands."""

    @classmethod
    def without_beats(cls, offsets: Integers, centres: Integers) -> Section:
        classes, series = np.zeros((0, 3), dtype=np.int64), np.zeros((INTERVAL_SERIES, 3), dtype=np.int64)
        return cls(offsets, centres, 1, classes, series, np.zeros((0, offsets.size, 0)), [])


def shape_steps(centres: Integers, fineness: int) -> Values:
    return STEPS.take(centres - fineness * (NOTCHES // 2), mode="clip")


class Writer:
    """A coder and a buffer with room for `values` quantised values of any size."""

    def __init__(self, values: int) -> None:
        self.coder, self.buffer = new_coder(), np.empty(32 * values + 4096, dtype=np.uint8)
        start_coder(self.coder, self.buffer, 0, self.buffer.size, False)

    def finish(self) -> bytes:
        end = finish_coder(self.coder, self.buffer)
        if end < 0:
            raise AssertionError("The transform coder's buffer is too small.")
        return self.buffer[:end].tobytes()


def _code_section(coder: Coder, buffer: Bytes, section: Section, window: Window) -> None:
    """Write a section, or read into one without beats."""

    def plain(bits: int, value: int) -> int:
        return int(code_plain(coder, buffer, bits, int(value)))

    def sized(width: int, value: int) -> int:
        length = plain(width, int(value).bit_length())
        return (1 << (length - 1)) + plain(length - 1, value) if length else 0

    def code_series(row: int) -> None:
        section.series[row, PERSISTENCE] = plain(3, section.series[row, PERSISTENCE] - 1) + 1
        section.series[row, SPREAD] = plain(5, section.series[row, SPREAD])

    leads, reading = section.offsets.size, not section.coded
    for lead, offset in enumerate(section.offsets.tolist()):
        section.offsets[lead] = (1 - 2 * plain(1, offset < 0)) * sized(5, min(abs(offset), 2**31 - 1))
        section.centres[lead] = CENTRE_NOTCHES * plain(8, section.centres[lead] // CENTRE_NOTCHES)
    count = plain(5, len(section.classes))
    if count == 0:
        return
    if count > MAX_CLASSES:
        raise DamageError("A section of the transform model has too many classes of beats.")
    if reading:
        section.classes = np.zeros((count, 3), dtype=np.int64)
    shapes = 0
    for row in section.classes:
        row[:] = (plain(6, row[SHARE] - 1) + 1 if count > 1 else 1), shapes, plain(4, row[FACTORS])
        shapes += 1 + int(row[FACTORS])
    if shapes > MAX_SHAPES:
        raise DamageError("A section of the transform model has too many shapes.")
    if reading:
        section.series = np.zeros((INTERVAL_SERIES + shapes, 3), dtype=np.int64)
        section.shapes = np.zeros((shapes, leads, window.length))
        section.coded = [(0, Bands.zeros(leads, window.length, window.levels)) for _ in range(shapes)]
    section.grain = sized(4, section.grain - 1) + 1
    for series in range(INTERVAL_SERIES if count > 1 else 1):
        section.series[series, MEAN] = sized(4, section.series[series, MEAN])
        code_series(series)
    phases, blank = np.zeros(window.length, dtype=np.int64), np.zeros((leads, window.length))
    for _, first, factors in section.classes.tolist():
        for shape in range(first, first + 1 + factors):
            if shape > first:
                code_series(INTERVAL_SERIES + shape)
            fineness, bands = section.coded[shape]
            steps = shape_steps(section.centres, plain(5, fineness))
            guide = analyse(section.shapes[first], steps, window.levels) if shape > first else blank
            code_bands(coder, buffer, *bands, guide, phases)
            if reading:
                section.shapes[shape] = synthesise(*bands, steps)


def pack_section(section: Section, window: Window) -> bytes:
    writer = Writer(section.shapes.size + len(section.coded) * 4096)
    _code_section(writer.coder, writer.buffer, section, window)
    return writer.finish()


def unpack_section(data: bytes, leads: int, window: Window) -> Section:
    section = Section.without_beats(np.zeros(leads, dtype=np.int64), np.zeros(leads, dtype=np.int64))
    coder, buffer = new_coder(), np.frombuffer(bytearray(data), dtype=np.uint8)
    start_coder(coder, buffer, 0, buffer.size, True)
    _code_section(coder, buffer, section, window)
    section.coded = []
    return section


def pack_model(rate: int, starts: Sequence[int], sections: Sequence[bytes]) -> bytes:
    entries = map(_ENTRY.pack, starts[1:], accumulate(map(len, sections)))
    return b"".join([_HEADER.pack(rate, len(sections) - 1), *entries, *sections])


def unpack_model(model: bytes) -> tuple[int, list[int], list[bytes]]:
    """The rate, and each section's first sample and bytes."""
    if len(model) < _HEADER.size:
        raise DamageError("The transform model is cut short.")
    rate, later = _HEADER.unpack_from(model)
    end = _HEADER.size + later * _ENTRY.size
    if len(model) < end or not LOWEST_RATE <= rate <= HIGHEST_RATE:
        raise DamageError("The header of the transform model is malformed.")
    starts, places = zip((0, 0), *_ENTRY.iter_unpack(model[_HEADER.size : end]), strict=True)
    runs = list(pairwise([*places, len(model) - end]))
    if any(first > stop for first, stop in runs) or any(first >= stop for first, stop in pairwise(starts)):
        raise DamageError("The sections of the transform model are out of order.")
    return rate, list(starts), [model[end + first : end + stop] for first, stop in runs]
