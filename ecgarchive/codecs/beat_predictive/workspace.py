"""A section as the encoder works on it: its blocks side by side in padded rows, and its flat stretches."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgarchive.codecs.beat_predictive import layout as at
from ecgarchive.codecs.beat_predictive.laws import Choice
from ecgarchive.codecs.beat_predictive.prediction import Rows
from ecgarchive.codecs.beat_predictive.reading import Integers
from ecgarchive.codecs.beat_predictive.writing import ABSENT, NUMBER, Laws, Writer
from ecgarchive.jit import kernel

UNCODED = 255
"""The context of a place that is margin or lies in a flat stretch."""
BLOCK_NUMBERS = 4
"""Numbers that open a channel's share of a block."""
_FLAT_EXACT, _FLAT_LOSSY = 96, 512
"""The shortest flat stretches that are cheaper to skip than to code."""
# A stretch: samples from START are held at the bin from LEVEL up, and those from CODED to STOP are coded.
START, CODED, STOP, BLOCK, WIDTH, LEVEL, STRETCH_FIELDS = range(7)


@dataclass(frozen=True)
class Workspace:
    edges: Integers
    """Of the blocks, from the start of the section."""
    places: Integers
    """Where each block starts in the rows."""
    rows: Rows

    @property
    def row_length(self) -> int:
        return self.rows.bins.shape[1]

    def blocks(self) -> list[tuple[int, int, int]]:
        """Each block's time, place and length."""
        times = self.edges.tolist()
        return [
            (a, place, b - a) for (a, b), place in zip(pairwise(times), self.places.tolist(), strict=True)
        ]

    def padded(self, points: Integers) -> Integers:
        row = np.zeros(self.row_length, dtype=np.int64)
        for time, place, length in self.blocks():
            row[place : place + length] = points[time : time + length]
        return row


class Lead(NamedTuple):
    """One channel of a section."""

    channel: int
    points: Integers
    """In a padded row."""
    stretches: Integers
    width: int
    """The commonest width of bin."""

    def coded_samples(self) -> int:
        return int((self.stretches[:, STOP] - self.stretches[:, CODED]).sum())


class Coded(NamedTuple):
    """A channel's residuals by place, and all that the section must say about it."""

    settings: Integers
    details: Writer
    stretches: Integers
    residuals: Integers
    contexts: NDArray[np.uint8]
    choice: Choice
    bits: float


def lay_out(space: Workspace, channel: int, points: Integers, widths: Integers) -> Lead:
    row = space.padded(points)
    stretches = _find_stretches(row, space.places, space.edges, widths)
    return Lead(channel, row, stretches, int(np.sort(widths)[widths.size // 2]))


@kernel
def _find_stretches(points: Integers, places: Integers, edges: Integers, widths: Integers) -> Integers:
    stretches = np.zeros((places.size + points.size // _FLAT_EXACT, STRETCH_FIELDS), dtype=np.int64)
    count = 0
    for block in range(places.size):
        first, stop = places[block], places[block] + edges[block + 1] - edges[block]
        shortest = min(_FLAT_EXACT if widths[block] == 1 else _FLAT_LOSSY, stop - first)
        opening, run = count, first
        stretches[count, START] = stretches[count, CODED] = first
        while run + shortest <= stop:
            # Looking backwards from where a long enough run would end skips most samples.
            end = start = run + shortest - 1
            while start > run and points[start - 1] == points[end]:
                start -= 1
            if start == run:
                while end < stop and points[end] == points[run]:
                    end += 1
                if run > first:
                    stretches[count, STOP] = run
                    count += 1
                stretches[count, START], stretches[count, CODED] = run, end
                start = end
            run = start
        stretches[count, STOP] = stop
        count += 1
        for index in range(opening, count):
            stretches[index, BLOCK], stretches[index, WIDTH] = block, widths[block]
    return stretches[:count]


def with_levels(lead: Lead, base: int, derived: bool = False) -> Integers:
    """The stretches, each with the bin that holds its first sample. Bins are whole widths from the base."""
    stretches = lead.stretches.copy()
    firsts = lead.points[stretches[:, START]]
    stretches[:, LEVEL] = firsts - (firsts - base) % stretches[:, WIDTH]
    if derived:
        stretches[stretches[:, START] == stretches[:, CODED], LEVEL] = base
    return stretches


@kernel(_nrt=False)
def spell_out(
    stretches: Integers,
    settings: Integers,
    ends: Integers,
    laws_by_context: Integers,
    contexts: NDArray[np.uint8],
    values: Integers,
    laws: Laws,
) -> None:
    """Gives each residual in `values` its law, and puts each stretch's numbers in places that hold none."""
    for place in range(laws.size):
        laws[place] = ABSENT if contexts[place] == UNCODED else laws_by_context[contexts[place]]
    block, level = -1, 0
    for stretch in stretches:
        place, width = stretch[START], stretch[WIDTH]
        if stretch[BLOCK] != block:
            block, level = stretch[BLOCK], 0 if settings[at.DERIVED] else settings[at.BASE]
            place -= BLOCK_NUMBERS - 1
            values[place - 1], laws[place - 1] = width - settings[at.WIDTH], NUMBER
        values[place], level = (stretch[LEVEL] - level) // width, stretch[LEVEL]
        values[place + 1], values[place + 2] = stretch[CODED] - stretch[START], ends[block] - stretch[STOP]
        laws[place] = laws[place + 1] = laws[place + 2] = NUMBER
