"""The beat image: the transform of its rows, its coding data map and its dead-zone quantiser.

Quantised images are held as `image[column, row]`, since they are scanned by column. A margin of zeros lies
round each band, so that every coefficient has all its neighbours.
"""

from __future__ import annotations

import numpy as np

from ecgarchive.codecs.framing import Integers, Reals
from ecgarchive.codecs.lifting import forward_97, inverse_97
from ecgarchive.jit import kernel

MARGIN = 3
# Half the dead zone, in steps, by the count of significant neighbours: a lone coefficient costs most to code.
_DEAD_ZONE = np.array([0.8, 0.68, 0.61, 0.57, 0.55, 0.53])
_ROUNDING = 0.46


def data_map(lengths: Integers, levels: int) -> Integers:
    """The coding data map: how many columns of each band (low band first) hold signal in each row."""
    low_lengths = -(-lengths >> np.arange(levels, -1, -1)[:, None])
    return np.diff(low_lengths, axis=0, prepend=0)


def first_columns(counts: Integers) -> Integers:
    """The first column of each band, and the width of the image."""
    return np.cumsum([MARGIN, *(counts.max(axis=1) + MARGIN)])


@kernel
def transform_rows(values: Reals, lengths: Integers, levels: int, inverse: bool) -> None:
    scratch, start = np.empty(values.size), 0
    for length in lengths:
        if inverse:
            inverse_97(values[start : start + length], levels, scratch)
        else:
            forward_97(values[start : start + length], levels, scratch)
        start += length


@kernel(_nrt=False)
def parent_column(columns: Integers, band: int, offset: int) -> int:
    """The column of the same time in the next coarser band; for the low band, one in the margin."""
    return 0 if band == 0 else columns[band - 1] + (offset >> 1 if band > 1 else offset)


@kernel(_nrt=False)
def _next_low(slopes: Reals, column: int, row: int, before: float, correction: float) -> float:
    """A low-band value: the one before it, plus this column's usual slope, plus a correction to that slope.

    Row 0 seldom starts at a beat, so the slopes start from row 1.
    """
    value = before + slopes[column] + correction
    slopes[column] += correction * (0.0 if row == 0 else 1.0 if row == 1 else 0.125)
    return value


@kernel
def quantise(coefficients: Reals, counts: Integers, columns: Integers, steps: Reals, image: Integers) -> None:
    """Fill an image of zeros. The low band holds corrections to `_next_low`'s prediction."""
    slopes, before, place = np.zeros(columns[1]), 0.0, 0
    for row in range(steps.size):
        step, line = steps[row], row + MARGIN
        for column in range(columns[0], columns[0] + counts[0, row]):
            image[column, line] = np.rint((coefficients[place] - before - slopes[column]) / step)
            before = _next_low(slopes, column, row, before, image[column, line] * step)
            place += 1
        for band in range(1, counts.shape[0]):
            for offset in range(counts[band, row]):
                column, scaled = columns[band] + offset, coefficients[place] / step
                place += 1
                if abs(scaled) < _DEAD_ZONE[-1]:
                    continue
                busy = 1 if image[column - 1, line] else 0
                busy += 1 if image[parent_column(columns, band, offset), line] else 0
                for above in range(line - MARGIN, line):
                    busy += 1 if image[column, above] else 0
                if abs(scaled) >= _DEAD_ZONE[busy]:
                    size = max(1, int(abs(scaled) + _ROUNDING))
                    image[column, line] = size if scaled > 0 else -size


@kernel
def dequantise(
    image: Integers, counts: Integers, columns: Integers, steps: Reals, coefficients: Reals
) -> None:
    slopes, before, place = np.zeros(columns[1]), 0.0, 0
    for row in range(steps.size):
        for band in range(counts.shape[0]):
            for column in range(columns[band], columns[band] + counts[band, row]):
                value = image[column, row + MARGIN] * steps[row]
                if band == 0:
                    value = before = _next_low(slopes, column, row, before, value)
                coefficients[place] = value
                place += 1
