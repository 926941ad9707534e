"""The significance, sign, PMSB and RB streams of a quantised image, under the paper's context models."""

from __future__ import annotations

from itertools import product

import numpy as np

from ecgarchive.codecs.arithmetic import FRESH, ONE, Bytes, Coder, code_adaptive
from ecgarchive.codecs.context2d.image import MARGIN, parent_column
from ecgarchive.codecs.framing import Integers
from ecgarchive.jit import kernel

# Where each stream's contexts start; those of the significance map come first.
_SIGN = 4 * 3 * 4 * 3 * 2
_PMSB = _SIGN + 3 * 3
_RB = _PMSB + 8 * 8 * 8
_MAX_PMSB = 47


def _primed(score: int, count: int = 6) -> int:
    """A context whose odds of a 1 are 1.25 to the power of `score`, held as firmly as `count` bits seen."""
    score = min(max(score, -20), 20)
    ones, zeros = 5 ** (20 + score) * 4 ** (20 - score), 20**20
    return ((ONE * ones // (ones + zeros)) << 8) | count


def _first_contexts() -> Integers:
    """A block is short for 800 contexts, so each starts from a logistic guess and not from even odds."""
    significance = [
        _primed(3 * c1 + 3 * c2 + c3 + 4 * c45 + 4 * c67 - 13)
        for c1, c2, c3, c45, c67 in product(range(4), range(3), range(4), range(3), range(2))
    ]
    pmsb = [_primed(3 * t1 + 3 * t2 - 4 * top - 7, 4) for t1, t2, top in product(range(8), repeat=3)]
    return np.array([*significance, *[FRESH] * 9, *pmsb, FRESH, FRESH], dtype=np.int64)


FIRST_CONTEXTS = _first_contexts()


@kernel(_nrt=False)
def _size_class(value: int) -> int:
    """The paper's four classes of magnitude: 0, 1, 2 or 3, and more."""
    return min(abs(value), 2) + (1 if abs(value) > 3 else 0)


@kernel(_nrt=False)
def _bits(value: int) -> int:
    """The bits of a magnitude. Most are small, and are counted without a branch."""
    size = abs(value)
    bits = _size_class(size)
    while size >> 3 and size >> bits:
        bits += 1
    return bits


@kernel(_nrt=False)
def _code_size(pmsb: Coder, rb: Coder, buffer: Bytes, contexts: Integers, first: int, size: int) -> int:
    """The position of the most significant bit in unary, under the contexts from `first`; then the rest."""
    top = 0
    while top < _MAX_PMSB and code_adaptive(
        pmsb, buffer, contexts, first + min(top, 7), 1 if size >> (top + 1) else 0
    ):
        top += 1
    found = 1
    for place in range(top - 1, -1, -1):
        which = _RB + (1 if found > 1 else 0)
        found = (found << 1) | code_adaptive(rb, buffer, contexts, which, (size >> place) & 1)
    return found


@kernel(_nrt=False)
def code_image(
    coders: tuple[Coder, ...],
    buffer: Bytes,
    contexts: Integers,
    image: Integers,
    counts: Integers,
    columns: Integers,
) -> None:
    """Write an image, or read into one of zeros: column by column, only where the data map has signal."""
    significance, sign, pmsb, rb = coders
    for band in range(counts.shape[0]):
        for offset in range(columns[band + 1] - columns[band] - MARGIN):
            column, parent = columns[band] + offset, parent_column(columns, band, offset)
            for row in range(counts.shape[1]):
                if offset >= counts[band, row]:
                    continue
                line = row + MARGIN
                value = image[column, line]
                c1, c2, c3 = image[column, line - 1], image[column - 1, line], image[parent, line]
                c4, c5 = image[column, line - 2], image[column, line - 3]
                c6, c7 = image[column - 1, line + 1], image[column - 2, line]

                which = (_size_class(c1) * 3 + min(abs(c2), 2)) * 4 + _size_class(c3)
                which = (which * 3 + (1 if c4 else 0) + (1 if c5 else 0)) * 2 + (1 if c6 | c7 else 0)
                if not code_adaptive(significance, buffer, contexts, which, 1 if value else 0):
                    continue

                which = _SIGN + 3 * (2 if c1 < 0 else min(c1, 1)) + (2 if c2 < 0 else min(c2, 1))
                negative = code_adaptive(sign, buffer, contexts, which, 1 if value < 0 else 0)

                others = (_bits(c2) + _bits(c3) + _bits(c4) + _bits(c5) + _bits(c6) + _bits(c7)) // 6
                which = _PMSB + (min(_bits(c1), 7) * 8 + min(others, 7)) * 8
                size = _code_size(pmsb, rb, buffer, contexts, which, abs(value))
                image[column, line] = -size if negative else size
