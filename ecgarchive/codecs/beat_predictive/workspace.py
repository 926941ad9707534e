"""A section as the encoder works on it: its blocks side by side in padded rows, and its flat stretches."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgarchive.codecs.beat_predictive import layout as at
from ecgarchive.codecs.beat_predictive.laws import Choice
from ecgarchive.codecs.beat_predictive.machine import entry, keep_small, unsigned
from ecgarchive.codecs.beat_predictive.reading import Integers
from ecgarchive.codecs.beat_predictive.writing import ABSENT, NUMBER, Laws, Writer, write_values

UNCODED = 255
"""The context of a place that is margin or lies in a flat stretch."""
_BLOCK_NUMBERS = 4
"""Numbers that open a channel's share of a block."""
_FLAT_EXACT, _FLAT_LOSSY = 96, 512
"""The shortest flat stretches that are cheaper to skip than to code."""
# A stretch: samples from START are held at the bin from LEVEL up, and those from CODED to STOP are coded.
START, CODED, STOP, BLOCK, WIDTH, LEVEL, STRETCH_FIELDS = range(7)


class Lead(NamedTuple):
    """One channel of a section."""

    channel: int
    points: Integers
    """In a padded row."""
    stretches: Integers
    width: int
    """The median width of its bins."""
    coded_samples: int

    def excerpts(self, count: int, length: int) -> Integers:
        """Stretches of at most a length, spread evenly over the coded samples; or all, if hardly more."""
        if self.coded_samples <= 1.5 * count * length:
            return self.stretches
        ends = np.cumsum(self.stretches[:, STOP] - self.stretches[:, CODED])
        ranks = np.arange(count) * self.coded_samples // count
        owners = np.searchsorted(ends, ranks, side="right")
        some = self.stretches[owners]
        some[:, START] = some[:, CODED] = some[:, STOP] - (ends[owners] - ranks)
        some[:, STOP] = np.minimum(some[:, STOP], some[:, START] + length)
        return some

    def sampled_places(self, count: int) -> Integers:
        """So many, spread evenly over the coded samples; or all, if hardly more."""
        if self.coded_samples <= 1.5 * count:
            return coded_places(self.stretches)
        stops = self.stretches[:, STOP]
        ends = (stops - self.stretches[:, CODED]).cumsum()
        ranks = np.arange(count) * self.coded_samples // count
        return ranks + (stops - ends).take(ends.searchsorted(ranks, side="right"))

    def with_levels(self, stretches: Integers, base: int) -> Integers:
        """The stretches, each with the bin that holds its first sample, whole widths from the base."""
        stretches, firsts = stretches.copy(), self.points[stretches[:, START]]
        stretches[:, LEVEL] = firsts - (firsts - base) % stretches[:, WIDTH]
        return stretches


def coded_places(stretches: Integers) -> Integers:
    lengths = stretches[:, STOP] - stretches[:, CODED]
    ends = lengths.cumsum()
    return np.arange(ends[-1]) + (stretches[:, STOP] - ends).repeat(lengths)


class Coded(NamedTuple):
    """A channel's bins and residuals by place, and all that the section must say about it."""

    plan: Integers
    details: Writer
    """What follows the plan's settings."""
    stretches: Integers
    bins: Integers
    residuals: Integers
    contexts: NDArray[np.uint8]
    choice: Choice


class Workspace:
    """What channels leave for later ones, and for the blocks, a row each."""

    def __init__(self, edges: Integers, channels: int) -> None:
        self.places = edges[:-1] + at.MARGIN * np.arange(1, edges.size)
        self._stops = self.places + np.diff(edges)
        self.blocks = [
            (time, place, stop - time)
            for (time, stop), place in zip(pairwise(edges.tolist()), self.places.tolist(), strict=True)
        ]
        """Each one's time in the section, place in the rows, and length."""
        self.row_length = int(self._stops[-1]) + at.MARGIN
        self.history = np.zeros((channels, self.row_length), dtype=np.int16)
        self.sizes = np.zeros(self.history.shape, dtype=np.int64)
        self.points: list[Integers] = []
        self._closed_bins = np.empty((0, 0), dtype=np.int64)
        self._unclosed: list[tuple[int, Coded, int]] = []
        self._spelt: list[tuple[Integers, Laws]] = []

    def lay_out(self, points: Integers, widths: Integers) -> Lead:
        """The next channel."""
        row = np.zeros(self.row_length, dtype=np.int64)
        for time, place, length in self.blocks:
            row[place : place + length] = points[time : time + length]
        self.points.append(row)
        stretches = np.zeros((widths.size + row.size // _FLAT_EXACT, STRETCH_FIELDS), dtype=np.int64)
        stretches = stretches[: _find_stretches(row, self.places, self._stops, widths, stretches)]
        coded = int((stretches[:, STOP] - stretches[:, CODED]).sum())
        return Lead(len(self._spelt), row, stretches, int(np.sort(widths)[widths.size // 2]), coded)

    def keep(self, coded: Coded, top: int) -> None:
        channel, laws = len(self._spelt), np.empty(self.row_length, dtype=np.int32)
        by_context = np.full(UNCODED + 1, ABSENT)
        by_context[: coded.choice.grades.size] = coded.choice.laws()
        _spell_out(
            coded.stretches, coded.plan, self._stops, by_context, coded.contexts, coded.residuals, laws
        )
        self._spelt.append((coded.residuals, laws))
        if coded.plan[at.DERIVED]:
            self.history[channel] = self.sizes[channel] = 0
        self._unclosed.append((channel, coded, top))

    def closed_bins(self) -> Integers:
        """Of the channels kept so far. Only a derived channel needs them, so they are found on demand."""
        if not self._closed_bins.size:
            self._closed_bins = np.zeros(self.history.shape, dtype=np.int64)
        while self._unclosed:
            channel, coded, top = self._unclosed.pop()
            _close_bins(coded.stretches, coded.bins, top, self._closed_bins[channel])
        return self._closed_bins

    def write_blocks(self) -> list[bytes]:
        spans = (slice(place - _BLOCK_NUMBERS, place + length) for _, place, length in self.blocks)
        return [write_values([(values[span], laws[span]) for values, laws in self._spelt]) for span in spans]


@entry
def _find_stretches(
    points: Integers, places: Integers, stops: Integers, widths: Integers, found: Integers
) -> int:
    keep_small()
    count = 0
    for block in range(places.size):
        first, stop = places[block], stops[block]
        shortest = min(_FLAT_EXACT if widths[block] == 1 else _FLAT_LOSSY, stop - first)
        opening, run = count, first
        found[count, START] = found[count, CODED] = first
        while run + shortest <= stop:
            # Looking backwards from where a long enough run would end skips most samples.
            end = start = run + shortest - 1
            while start > run and points[start - 1] == points[end]:
                start -= 1
            if start == run:
                while end < stop and points[end] == points[run]:
                    end += 1
                if run > first:
                    found[count, STOP] = run
                    count += 1
                found[count, START], found[count, CODED] = run, end
                start = end
            run = start
        found[count, STOP] = stop
        count += 1
        for index in range(opening, count):
            found[index, BLOCK], found[index, WIDTH] = block, widths[block]
    return count


@entry
def _close_bins(stretches: Integers, bins: Integers, top: int, closed: Integers) -> None:
    """As `settle` does in the decoder."""
    for index in range(len(stretches)):
        reach = stretches[index, WIDTH] - 1
        for place in range(stretches[index, START], stretches[index, STOP]):
            first = bins[unsigned(place)]
            closed[unsigned(place)] = max(0, min(first, top)) + max(0, min(first + reach, top))


@entry
def _spell_out(
    stretches: Integers,
    plan: Integers,
    stops: Integers,
    by_context: Integers,
    contexts: NDArray[np.uint8],
    values: Integers,
    laws: Laws,
) -> None:
    """Gives each residual in `values` its law, and puts each stretch's numbers in places that hold none."""
    keep_small()
    for place in range(laws.size):
        laws[place] = by_context[contexts[place]]
    block, level = -1, 0
    for index in range(len(stretches)):
        stretch = stretches[index]
        place, width = stretch[START], stretch[WIDTH]
        if stretch[BLOCK] != block:
            block, level = stretch[BLOCK], 0 if plan[at.DERIVED] else plan[at.BASE]
            place -= _BLOCK_NUMBERS - 1
            values[place - 1], laws[place - 1] = width - plan[at.WIDTH], NUMBER
        values[place], level = (stretch[LEVEL] - level) // width, stretch[LEVEL]
        values[place + 1], values[place + 2] = stretch[CODED] - stretch[START], stops[block] - stretch[STOP]
        laws[place] = laws[place + 1] = laws[place + 2] = NUMBER
