"""The fixed bank of probability tables, and the logarithmic grades by which sizes are told apart."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgarchive.codecs.beat_predictive.machine import bit_length, inlined

SLOT_BITS = 12
SLOTS = 1 << SLOT_BITS
REACH = 127
"""Symbols 0 to 254 stand for the values -REACH to REACH."""
ESCAPE = 255
GRADES = 160
SIZES = (4 + (np.arange(GRADES) & 3)) << (np.arange(GRADES) >> 2)
SCALES = 40
"""Grades with a table of their own. Wider ones send their low bits plainly."""
SHAPES = 3
CENTRES = 5
"""-1/2, -1/4, 0, 1/4 and 1/2."""
CENTRED = 2
TABLE_BITS = 10
TABLE_MASK = (1 << TABLE_BITS) - 1
_SQUARINGS = (1, 2, 4)
_WIDTHS = (3.0, 7.0, 31.0)


class Bank(NamedTuple):
    symbols: NDArray[np.uint8]
    """For each table, the symbol in each slot."""
    spans: NDArray[np.uint32]
    """For each table and symbol, its first slot above 16 bits of its number of slots."""


@inlined
def grade_of(size: int) -> int:
    """Four grades to an octave: sizes 4, 5, 6, 7, 8, 10, 12... have grades 0, 1, 2..."""
    size = max(size, 4)
    octave = bit_length(size) - 3
    return min(4 * octave + (size >> octave) - 4, GRADES - 1)


@inlined
def size_of(grade: int) -> int:
    """The least size of a grade."""
    return (4 + (grade & 3)) << (grade >> 2)


@inlined
def law_of(grade: int, shape: int, centre: int) -> int:
    """A law for values of a mean size near `size_of(grade) / 256`: plain low bits, above a table's number."""
    low_bits = max(grade - SCALES + 4, 0) >> 2
    return (low_bits << TABLE_BITS) | ((centre * SHAPES + shape) * SCALES + grade - 4 * low_bits)


def _densities(shape: int) -> NDArray[np.int64]:
    """Student's t law for each scale, at the middle of each quarter of a step from the centre outwards."""
    distances = (64 * np.arange(4 * REACH + 4) + 32) / SIZES[:SCALES, None]
    density = _WIDTHS[shape] / (_WIDTHS[shape] + distances * distances)
    density = density / density[:, :1]
    for _ in range(_SQUARINGS[shape]):
        density = density * density
    return (density * 2.0**36).astype(np.int64)


@cache
def bank() -> Bank:
    half = np.stack([_densities(shape) for shape in range(SHAPES)])
    quarters = np.concatenate([half[..., ::-1], half], axis=-1)
    steps = quarters[..., :-3] + quarters[..., 1:-2] + quarters[..., 2:-1] + quarters[..., 3:]
    masses = np.stack([steps[..., 4 - centre :: 4][..., :ESCAPE] for centre in range(CENTRES)])
    masses = masses.reshape(-1, ESCAPE)
    total = masses.sum(axis=1, keepdims=True)
    counts = np.zeros((len(masses), ESCAPE + 1), dtype=np.int64)
    counts[:, :ESCAPE] = (masses * (2 * SLOTS) + total) // (2 * total)
    counts[:, ESCAPE] = 1 + (masses * (counts[:, :ESCAPE] == 0)).sum(axis=1) * SLOTS // total[:, 0]
    counts[:, REACH] += SLOTS - counts.sum(axis=1)
    symbols = np.repeat(np.tile(np.arange(ESCAPE + 1, dtype=np.uint8), len(counts)), counts.ravel())
    return Bank(symbols, (((np.cumsum(counts, axis=1) - counts) << 16) | counts).astype(np.uint32).ravel())
