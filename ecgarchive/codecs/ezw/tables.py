"""The bands kept whole, the main table (MT) and the subordinate table (ST), in the paper's fixed codes.

In a segment with its coarsest band first, the children of coefficient i are 2i and 2i + 1.
"""

from __future__ import annotations

import numpy as np

from ecgarchive.codecs.arithmetic import Bytes, Coder, code_number, code_plain
from ecgarchive.codecs.ezw.transforms import LEVELS
from ecgarchive.codecs.framing import Integers
from ecgarchive.jit import kernel

ZTR, IZ, POS, NEG = range(4)
_WIDTH_BITS, _MAX_WIDTH = 6, 48
# A large coefficient is at least 16, so its eight bits are free to be 0.
_ESCAPE = 0


@kernel(_nrt=False)
def fill_main_table(values: Integers, roots: int, table: Integers) -> None:
    """The symbol of each coefficient from `roots` on; those below the threshold are already 0."""
    for node in range(values.size - 1, roots - 1, -1):
        if values[node]:
            table[node] = POS if values[node] > 0 else NEG
        elif 2 * node < values.size and (table[2 * node] != ZTR or table[2 * node + 1] != ZTR):
            table[node] = IZ
        else:
            table[node] = ZTR


@kernel(_nrt=False)
def _code_width(coder: Coder, buffer: Bytes, values: Integers, first: int, stop: int) -> int:
    """The bits that the largest magnitude needs."""
    width = 0
    for place in range(first, stop):
        while abs(values[place]) >> width:
            width += 1
    return min(code_plain(coder, buffer, _WIDTH_BITS, width), _MAX_WIDTH)


@kernel(_nrt=False)
def _code_whole_band(coder: Coder, buffer: Bytes, values: Integers, first: int, stop: int) -> None:
    width = _code_width(coder, buffer, values, first, stop)
    for place in range(first, stop):
        size = code_plain(coder, buffer, width, abs(values[place]))
        negative = size != 0 and code_plain(coder, buffer, 1, 1 if values[place] < 0 else 0) == 1
        values[place] = -size if negative else size


@kernel(_nrt=False)
def _code_classed_size(mt: Coder, st: Coder, buffer: Bytes, contexts: Integers, size: int) -> int:
    """The last bit of POS1, POS2, NEG1 or NEG2, and a magnitude of four or eight bits, or an escape."""
    if not code_plain(mt, buffer, 1, 1 if size >= 16 else 0):
        return code_plain(st, buffer, 4, size)
    short = code_plain(st, buffer, 8, size if size < 256 else _ESCAPE)
    return short if short != _ESCAPE else 256 + code_number(st, buffer, contexts, 0, size - 256)


@kernel
def code_segments(
    coders: tuple[Coder, ...],
    buffer: Bytes,
    contexts: Integers,
    coefficients: Integers,
    edges: Integers,
    whole_levels: int,
    size_classes: bool,
) -> None:
    """Write one channel's segments, or read into zeros."""
    kept, mt, st = coders
    table = np.empty(coefficients.size, dtype=np.int64)
    for segment in range(edges.size - 1):
        values = coefficients[edges[segment] : edges[segment + 1]]
        roots = 0
        for band in range(whole_levels + 1):
            first, roots = roots, values.size >> (LEVELS - band)
            _code_whole_band(kept, buffer, values, first, roots)
        # Zerotree roots cost two bits each, which would limit the ratio: a width of 0 stands for them all.
        width = _code_width(mt, buffer, values, roots, values.size)
        if width == 0:
            continue
        fill_main_table(values, roots, table)
        for node in range(roots, values.size):
            if node >= 2 * roots and table[node >> 1] == ZTR:
                continue
            table[node] = code_plain(mt, buffer, 2, table[node])
            if table[node] >= POS:
                if size_classes:
                    size = _code_classed_size(mt, st, buffer, contexts, abs(values[node]))
                else:
                    size = code_plain(st, buffer, width, abs(values[node]))
                values[node] = size if table[node] == POS else -size
