"""The beats of a block: where they are, their classes and weights, and the signal that they predict."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecgarchive.codecs.arithmetic import ONE, Bytes, Coder, code_bit
from ecgarchive.codecs.beat_transform.context import Grid, Integers
from ecgarchive.codecs.beat_transform.odds import EVEN, code_index
from ecgarchive.codecs.lifting import Values
from ecgarchive.jit import kernel

FINE_BITS = 4
"""Positions are counted in 16ths of a sample."""
MAX_CLASSES, MAX_FACTORS, MAX_SHAPES = 16, 15, 64
POSITION, CLASS, WEIGHTS = range(3)
"""The columns of a table of beats. Positions are in grains, from the start of the block."""
BEAT_COLUMNS = WEIGHTS + MAX_FACTORS
SHARE, FIRST_SHAPE, FACTORS = range(3)
"""The columns of the table of classes. A class has its mean shape, and then a shape for each factor."""
MEAN, PERSISTENCE, SPREAD = range(3)
"""The columns of the table of series, which says how intervals and weights run from beat to beat."""
INTERVAL_SERIES = 3
"""Its first rows are for intervals: within a class, into a rarer one and into a commoner one."""
TAPS = 6
_MAX_NUMBER = 1 << 24

_SPREAD_RATE = 0.1
_OPENING = 2.0
_SEEN = 1
_FOLLOWED = 3


class Window(NamedTuple):
    """The samples that a beat's shapes cover, and the wavelet levels. All follow from the sampling rate."""

    before: int
    length: int
    ramp: int
    levels: int

    @classmethod
    def at(cls, rate: int) -> Window:
        return cls(rate * BEFORE // 100, rate * LENGTH // 100, rate // RAMP + 1, rate.bit_length() - DEPTH)


BEFORE = 30
LENGTH = 92
RAMP = 20
DEPTH = 1


@kernel(_nrt=False)
def interval_series(earlier: int, later: int) -> int:
    return 0 if earlier == later else 1 if later > earlier else 2


@kernel
def code_beats(
    coder: Coder, buffer: Bytes, beats: Integers, classes: Integers, series: Integers, reach: int, length: int
) -> int:
    """Write or read the rows of `beats`; returns their number. `reach` and `length` are in grains."""
    usual = max(int(series[0, MEAN]), 1)
    count = length // usual + 1 + code_index(coder, buffer, 5.0, EVEN, len(beats) - length // usual - 1)
    if count < 0 or count > len(beats):
        return -1
    kinds = len(classes)
    seen, followed = np.zeros(kinds, dtype=np.int64), np.zeros((kinds, kinds), dtype=np.int64)
    guesses, spreads = np.empty(len(series)), np.empty(len(series))
    fresh = np.ones(len(series), dtype=np.int64)
    for row in range(len(series)):
        guesses[row], spreads[row] = (
            series[row, MEAN],
            0.125 * (2 + (series[row, SPREAD] & 1)) * (1 << (series[row, SPREAD] >> 1)),
        )
    earlier = 0
    for beat in range(count):
        remaining = 0
        for kind in range(kinds):
            remaining += classes[kind, SHARE] + _SEEN * seen[kind] + _FOLLOWED * followed[earlier, kind]
        kind = 0
        while kind < kinds - 1:
            share = classes[kind, SHARE] + _SEEN * seen[kind] + _FOLLOWED * followed[earlier, kind]
            chance = max(1, int(share * ONE // remaining))
            if code_bit(coder, buffer, chance, 1 if beats[beat, CLASS] == kind else 0):
                break
            remaining -= share
            kind += 1
        beats[beat, CLASS] = kind
        seen[kind] += 4
        followed[earlier, kind] += 4
        for column in range(WEIGHTS - 1, WEIGHTS + classes[kind, FACTORS]):
            if column >= WEIGHTS:
                row, base = INTERVAL_SERIES + classes[kind, FIRST_SHAPE] + 1 + column - WEIGHTS, 0
            elif beat:
                row, base, column = interval_series(earlier, kind), int(beats[beat - 1, POSITION]), POSITION
            else:
                guess = usual // 2 - reach
                beats[0, POSITION] = guess + code_index(
                    coder, buffer, 0.6 * usual, EVEN, beats[0, POSITION] - guess
                )
                continue
            guess = int(np.floor(guesses[row] + 0.5))
            spread = spreads[row] * (1.0 + _OPENING * fresh[row] * series[row, PERSISTENCE] / 8)
            error = code_index(coder, buffer, spread, EVEN, beats[beat, column] - base - guess)
            number = max(-_MAX_NUMBER, min(guess + error, _MAX_NUMBER))
            beats[beat, column] = base + number
            if fresh[row]:
                guesses[row] += (number - guesses[row]) * (0.5 if series[row, PERSISTENCE] else 0.0) * 1.6
            else:
                guesses[row] += (number - guesses[row]) * (series[row, PERSISTENCE] / 8)
                spreads[row] += _SPREAD_RATE * (2.0 * abs(number - guess) + 0.02 - spreads[row])
            fresh[row] = 0
        earlier = kind
    return count


@kernel(_nrt=False)
def extent(positions: Integers, beat: int, before: int, length: int, ramp: int) -> tuple[int, int]:
    """The samples that a beat owns. Close beats share out the interval and fade into each other."""
    peak = int(positions[beat]) >> FINE_BITS
    start, stop = peak - before, peak - before + length
    if beat:
        start = max(start, peak - ((7 * (peak - (int(positions[beat - 1]) >> FINE_BITS))) >> 4))
    if beat + 1 < positions.size:
        later = int(positions[beat + 1]) >> FINE_BITS
        stop = min(stop, later - min(before, (7 * (later - peak)) >> 4) + ramp)
    return start, stop


@kernel(_nrt=False, inline="always")
def fade(time: int, start: int, stop: int, ramp: int) -> float:
    return min(1.0, (min(time - start, stop - 1 - time) + 0.5) / ramp)


@kernel(_nrt=False)
def interpolator(fraction: float, taps: Values) -> None:
    """Lagrange weights of the samples at -2 to 3 for the value at `fraction`."""
    for tap in range(TAPS):
        above = below = 1.0
        for other in range(TAPS):
            if other != tap:
                above *= fraction - (other - 2)
                below *= tap - other
        taps[tap] = above / below


@kernel
def draw_beats(
    beats: Integers, classes: Integers, shapes: Grid, grain: int, before: int, ramp: int, prediction: Grid
) -> Integers:
    """Add the beats to `prediction`. Returns each sample's place in its beat."""
    leads, count = prediction.shape
    length = shapes.shape[2]
    positions = np.empty(len(beats), dtype=np.int64)
    for beat in range(len(beats)):
        positions[beat] = max(-2 * _MAX_NUMBER, min(beats[beat, POSITION], 2 * _MAX_NUMBER)) * grain
    phases, taps, shape = np.zeros(count, dtype=np.int64), np.empty(TAPS), np.zeros(length + TAPS)
    for beat in range(len(beats)):
        start, stop = extent(positions, beat, before, length, ramp)
        origin = (int(positions[beat]) >> FINE_BITS) - before
        first, last = max(start, 0), min(stop, count)
        if first >= last:
            continue
        interpolator(1.0 - (int(positions[beat]) & 15) / 16, taps)
        for time in range(first, last):
            phases[time] = time - origin
        kind = beats[beat, CLASS]
        for lead in range(leads):
            mean, inner = shapes[classes[kind, FIRST_SHAPE], lead], shape[3:]
            for place in range(length):
                inner[place] = mean[place]
            for factor in range(classes[kind, FACTORS]):
                weight = float(beats[beat, WEIGHTS + factor])
                if weight != 0.0:
                    addend = shapes[classes[kind, FIRST_SHAPE] + 1 + factor, lead]
                    for place in range(length):
                        inner[place] += weight * addend[place]
            source, target = shape[first - origin :], prediction[lead, first:last]
            for place in range(last - first):
                value = 0.0
                for tap in range(TAPS):
                    value += taps[tap] * source[place + tap]
                target[place] += fade(first + place, start, stop, ramp) * value
    return phases
