"""Finding the lattice that a channel's values lie on, as they do when it was rescaled after digitising."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ecgarchive.codecs.beat_predictive import layout as at
from ecgarchive.codecs.beat_predictive.machine import entry, keep_small, signed, unsigned
from ecgarchive.codecs.beat_predictive.reading import Integers
from ecgarchive.codecs.beat_predictive.writing import Writer

_CHUNK = 1 << 18
_COMMON = 4
"""Between two values that were each seen this often, a lattice point would hardly have gone unused."""
_LEAST_STEP = 1.04
_FINE_STEP = 1.75
_SPECTRUM = 1 << 13
_LAGS = (1, 2, 3, 4, 5, 8)


@dataclass(frozen=True)
class Lattice:
    """Point i has the value `lowest + ((phase + i * step) >> precision)`, plus its correction."""

    lowest: int
    top: int
    step: int = 1
    precision: int = 0
    phase: int = 0
    table: Integers | None = None
    """The value of every point, unless the step is a whole number and there are no corrections."""
    lag: int = 1
    slips: Integers = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    """Each correction less the one `lag` points before it."""

    @property
    def spacing(self) -> float:
        return self.step / (1 << self.precision)

    @cached_property
    def bits(self) -> float:
        """Roughly what it costs to store, beyond the plain integers."""
        if not np.count_nonzero(self.slips):
            return 4 * self.precision
        sizes = np.abs(self.slips[self.slips != 0])
        each = np.log2(1 + sizes).sum() + sizes.size * (1 + np.log2((self.top + 2) / (sizes.size + 1)))
        return float(each) + 4 * self.precision

    def points(self, values: NDArray[np.int32]) -> Integers:
        """The point of each value, all of which are on the lattice."""
        if self.table is None:
            points = values.astype(np.int64)
            points -= self.lowest
            return points // self.step if self.step > 1 else points
        least, most = int(self.table[0]), int(self.table[-1])
        if most - least > 4 * values.size:
            return np.searchsorted(self.table, values)
        runs = self.table - np.concatenate([[least - 1], self.table[:-1]])
        return np.arange(self.top + 1).repeat(runs).take(values - self.table[0])

    def zero(self) -> int:
        """The first point whose value is not negative."""
        point = -(self.lowest // self.step) if self.table is None else int(np.searchsorted(self.table, 0))
        return max(0, min(point, self.top))

    def width(self, peak_error: int) -> int:
        """The most neighbouring points whose midpoint is always within the error of them all."""
        table = self.table
        if table is None or not peak_error:
            return min(2 * peak_error // self.step + 1, at.WIDEST_BIN)
        widths = range(1, table.size)
        return 1 + bisect_right(
            widths, 2 * peak_error, key=lambda gap: int((table[gap:] - table[:-gap]).max())
        )


def write_lattices(writer: Writer, lattices: list[Lattice]) -> None:
    for each in lattices:
        writer.numbers(each.lowest, each.top, each.precision, each.step, each.phase, int(each.slips.any()))
    for each in lattices:
        if each.slips.any():
            writer.numbers(each.lag)
            writer.sequence(each.slips)


def find_lattices(samples: NDArray[np.int32]) -> list[Lattice]:
    """All the integers in the channel's range; then the sparser lattices that hold its values, if any."""
    lowest, highest = int(samples.min()), int(samples.max())
    found = [Lattice(lowest, highest - lowest)]
    divisor = _common_divisor(samples, lowest)
    if divisor > 1:
        found.append(Lattice(lowest, (highest - lowest) // divisor, divisor))
    values, counts = _values_used(samples, lowest, highest)
    gaps = values[1:] - values[:-1]
    weights = np.minimum(counts[:-1], counts[1:])
    common = weights >= _COMMON
    ranked = np.sort(gaps[common])
    if ranked.size < _COMMON:
        return found
    usual = int(ranked[ranked.size // 2] + ranked[(ranked.size - 1) // 2]) / 2
    single = common & (gaps <= max(1.7 * usual, usual + 1))
    trust = np.sqrt(weights[single])
    step = float((gaps[single] * trust).sum() / trust.sum())
    if step < _LEAST_STEP * divisor:
        return found
    best, most = None, samples.size * np.log2(divisor)
    for points in _numberings(values, weights, single, step):
        if points[-1] < at.MOST_CORRECTIONS and (lattice := _fit(values, points)) is not None:
            # A value's share of the range is what it no longer has to be told apart within.
            saved = counts @ np.log2(_spans(values) / _spans(points)) - lattice.bits
            if saved > most:
                best, most = lattice, saved
                if np.count_nonzero(lattice.slips) <= 2:
                    break
    return found if best is None else [*found, best]


def _numberings(
    values: Integers, weights: Integers, single: NDArray[np.bool_], step: float
) -> Iterator[Integers]:
    """Each value's point: by a line through them all, then by the gaps between neighbours."""
    yield _follow_line(values, int((weights * single).argmax()), step)
    strides = np.where(single, 1, np.maximum(np.rint(np.diff(values) / step), 1))
    yield np.concatenate([[0], strides.cumsum()]).astype(np.int64)


def _spans(rising: Integers) -> Integers:
    """From the number before each to the one after it, where there are any."""
    padded = np.concatenate([rising[:1], rising, rising[-1:]])
    return padded[2:] - padded[:-2]


def _common_divisor(samples: NDArray[np.int32], lowest: int) -> int:
    divisor, start = 0, 0
    while start < samples.size and divisor != 1:
        stop = start + min(start + 64, _CHUNK)
        offsets = samples[start:stop].astype(np.int64) - lowest
        strangers = offsets[offsets % divisor != 0] if divisor else offsets
        divisor, start = int(np.gcd.reduce(strangers, initial=divisor)), stop
    return divisor


def _values_used(samples: NDArray[np.int32], lowest: int, highest: int) -> tuple[Integers, Integers]:
    """In order, and how often each is used. Empty if there are too many to list in a model."""
    if highest - lowest < _CHUNK:
        counts = np.zeros(highest - lowest + 1, dtype=np.int64)
        _count_values(samples, lowest, counts)
        values = counts.nonzero()[0]
        return values + lowest, counts[values]
    values = counts = np.zeros(0, dtype=np.int64)
    for start in range(0, samples.size, _CHUNK):
        more, more_counts = np.unique(samples[start : start + _CHUNK], return_counts=True)
        values, which = np.unique(np.append(values, more), return_inverse=True)
        counts = np.bincount(which, np.append(counts, more_counts)).astype(np.int64)
        if values.size > at.MOST_CORRECTIONS:
            return values[:0], counts[:0]
    return values, counts


@entry
def _count_values(samples: NDArray[np.int32], lowest: int, counts: Integers) -> None:
    for time in range(samples.size):
        counts[unsigned(samples[time] - lowest)] += 1


@entry
def _line(points: Integers, values: Integers) -> tuple[float, float]:
    """The slope of the least-squares line, and its value at point 0."""
    keep_small()
    point_sum = value_sum = above = below = 0.0
    for index in range(points.size):
        point_sum += points[index]
        value_sum += values[index]
    for index in range(points.size):
        centred = points[index] - point_sum / points.size
        above += centred * values[index]
        below += centred * centred
    return above / below, (value_sum - above / below * point_sum) / points.size


def _follow_line(values: Integers, middle: int, step: float) -> Integers:
    """Each value's point on a line that is fitted over an ever wider reach around a common value."""
    offsets, start, reach = values - values[middle], 0.0, 4 * step
    if step < _FINE_STEP:
        # Rounding hides so fine a lattice from a short line, but not from the spectrum of the values used.
        used = np.zeros(_SPECTRUM)
        used[offsets[np.abs(offsets) < _SPECTRUM // 32]] = 1
        turns = np.arange(int(0.88 * _SPECTRUM / step), int(min(1.12 / step, 0.98) * _SPECTRUM))
        spectrum = np.fft.fft(used)[turns]
        strongest = np.abs(spectrum).argmax()
        step, reach = _SPECTRUM / int(turns[strongest]), _SPECTRUM / 64
        start = float(-np.angle(spectrum[strongest]) / (2 * np.pi) * step)
    points = np.empty_like(offsets)
    _widen(offsets, step, start, reach, points)
    return points - points[0]


@entry
def _widen(offsets: Integers, step: float, start: float, reach: float, points: Integers) -> None:
    """Refits the line as its reach doubles, then gives every offset a point of its own."""
    keep_small()
    while reach < 2 * (offsets[-1] - offsets[0]):
        first = stop = signed(0)
        while stop < offsets.size and offsets[stop] <= reach:
            points[stop] = np.rint((offsets[stop] - start) / step)
            first += offsets[stop] < -reach
            stop += 1
        if points[stop - 1] - points[first] >= 12:
            step, start = _line(points[first:stop], offsets[first:stop])
        reach *= 2
    for index in range(offsets.size):
        points[index] = np.rint((offsets[index] - start) / step)
        if index and points[index] <= points[index - 1]:
            points[index] = points[index - 1] + 1


def _fit(values: Integers, points: Integers) -> Lattice | None:
    """The lattice with the fewest slips that puts each value at its point."""
    top = int(points[-1])
    precision = top.bit_length() + 4
    fits = []
    # Values that were cut towards zero are one too high below it.
    for lowered in (values - values[0], values - values[0] - (values < 0)):
        guess = max(round(_line(points, lowered)[0] * (1 << precision)), 9)
        spread, step, least = _tightest_step(points, lowered << precision, guess)
        middle = least + (spread + (1 << precision)) // 2
        fits.append((int(spread), int(step), int(middle) if spread < 2 << precision else 0))
    _, step, phase = min(fits)
    lowest, phase = int(values[0]) + (phase >> precision), phase & ((1 << precision) - 1)
    if not -(1 << 31) <= lowest < 1 << 31 or step * top > 1 << (33 + precision):
        return None
    line = lowest + ((phase + np.arange(top + 1) * step) >> precision)
    lattices: list[Lattice] = []
    for lag in _LAGS:
        table, slips = np.zeros((2, top + 1), dtype=np.int64)
        _fill(values, points, line, lag, table, slips)
        lattices.append(Lattice(lowest, top, step, precision, phase, table, lag, slips))
        if np.count_nonzero(slips) <= 2:
            break
    chosen = min(lattices, key=lambda lattice: lattice.bits)
    return chosen if np.abs(chosen.slips).max() < 1 << 32 else None


@entry
def _tightest_step(points: Integers, values: Integers, guess: int) -> tuple[int, int, int]:
    """The least spread of the phases for a step near the guess, that step, and its lowest phase."""
    keep_small()
    best = signed(1 << 62), guess, signed(0)
    for step in range(guess - 8, guess + 9):
        least = most = values[0] - step * points[0]
        for index in range(points.size):
            phase = values[index] - step * points[index]
            least, most = min(least, phase), max(most, phase)
        if most - least < best[0]:
            best = most - least, step, least
    return best


@entry
def _fill(
    values: Integers, points: Integers, line: Integers, lag: int, table: Integers, slips: Integers
) -> None:
    """All points' values and slips. A point that no sample uses slips only to keep the values rising."""
    keep_small()
    used = 0
    for point in range(line.size):
        expected = line[point] + (table[point - lag] - line[point - lag] if point >= lag else 0)
        if point == points[used]:
            table[point] = values[used]
            used += 1
        else:
            table[point] = max(table[point - 1], min(expected, values[used] - 1))
        slips[point] = table[point] - expected
