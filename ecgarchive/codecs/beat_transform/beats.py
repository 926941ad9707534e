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
_SEEN, _FOLLOWED = 4, 12
"""What a beat adds to the share of its class: anywhere, and after the same class as now."""


class Window(NamedTuple):
    """The samples that a beat's shapes cover, and the wavelet levels. All follow from the sampling rate."""

    before: int
    length: int
    ramp: int
    levels: int

    @classmethod
    def at(cls, rate: int) -> Window:
        return cls(3 * rate // 10, rate, rate // 20 + 1, rate.bit_length() - 1)


@kernel(_nrt=False)
def _code_class(coder: Coder, buffer: Bytes, shares: Integers, followers: Integers, wanted: int) -> int:
    """Each class is as likely as its share plus its count after the class before. Both then grow."""
    remaining = kind = 0
    for other in range(shares.size):
        remaining += int(shares[other] + followers[other])
    while kind < shares.size - 1:
        share = int(shares[kind] + followers[kind])
        if code_bit(coder, buffer, max(1, share * ONE // remaining), 1 if wanted == kind else 0):
            break
        remaining -= share
        kind += 1
    shares[kind] += _SEEN
    followers[kind] += _FOLLOWED
    return kind


@kernel(_nrt=False)
def _code_next(coder: Coder, buffer: Bytes, series: Integers, state: Values, wanted: int) -> int:
    """The next number of a series. `state` is its running guess and spread, zeros before the first."""
    persistence, opening = int(series[PERSISTENCE]) / 8, state[1] == 0.0
    if opening:
        state[0] = float(series[MEAN])
        state[1] = ((2 + (int(series[SPREAD]) & 1)) << (int(series[SPREAD]) >> 1)) / 8
    guess = int(np.floor(state[0] + 0.5))
    expected = state[1] * (1.0 + 2.0 * persistence) if opening else state[1]
    number = guess + code_index(coder, buffer, expected, EVEN, wanted - guess)
    number = max(-_MAX_NUMBER, min(number, _MAX_NUMBER))
    state[0] += (number - state[0]) * (0.75 if opening else persistence)
    if not opening:
        state[1] += _SPREAD_RATE * (2.0 * abs(number - guess) + 0.02 - state[1])
    return number


@kernel
def code_beats(
    coder: Coder, buffer: Bytes, beats: Integers, classes: Integers, series: Integers, length: int
) -> int:
    """Write or read the rows of `beats`, in a block of `length` grains. Returns their number, or -1."""
    usual = max(int(series[0, MEAN]), 1)
    likely = length // usual + 1
    count = likely + code_index(coder, buffer, 5.0, EVEN, len(beats) - likely)
    if count < 0 or count > len(beats):
        return -1
    followers = np.zeros((len(classes), len(classes)), dtype=np.int64)
    shares, states = np.zeros(len(classes), dtype=np.int64), np.zeros((len(series), 2))
    for kind in range(len(classes)):
        shares[kind] = classes[kind, SHARE]
    earlier = position = 0
    for beat in range(count):
        kind = _code_class(coder, buffer, shares, followers[earlier], int(beats[beat, CLASS]))
        interval = int(beats[beat, POSITION]) - position
        if beat:
            row = 0 if kind == earlier else 1 if kind > earlier else 2
            position += _code_next(coder, buffer, series[row], states[row], interval)
        else:
            position = code_index(coder, buffer, 0.5 * usual, EVEN, interval)
        position = max(-_MAX_NUMBER, min(position, _MAX_NUMBER))
        beats[beat, POSITION], beats[beat, CLASS], earlier = position, kind, kind
        for factor in range(classes[kind, FACTORS]):
            row, column = INTERVAL_SERIES + classes[kind, FIRST_SHAPE] + 1 + factor, WEIGHTS + factor
            beats[beat, column] = _code_next(
                coder, buffer, series[row], states[row], int(beats[beat, column])
            )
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
        positions[beat] = beats[beat, POSITION] * grain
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
