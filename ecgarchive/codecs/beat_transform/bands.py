"""The quantised wavelet bands of a group of leads: how they are written, read, and turned into samples."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgarchive.codecs.arithmetic import FRESH, ONE, Bytes, Coder, code_adaptive, code_bit, code_plain
from ecgarchive.codecs.beat_transform.context import (
    FIRST_WEIGHTS,
    ROWS,
    Grid,
    Integers,
    Six,
    band_edges,
    expect,
    finish_band,
    follow,
    learn,
    phase_of,
    start_band,
)
from ecgarchive.codecs.beat_transform.odds import EVEN, code_index, code_inline
from ecgarchive.codecs.lifting import Values, forward_97, inverse_97
from ecgarchive.jit import kernel

NEXT_STATE = np.array([0, 2, 7, 5, 1, 3, 6, 4, 2, 0, 5, 7, 3, 1, 4, 6])
"""The trellis, by twice the state plus the index's parity. Odd states use the odd quantiser."""
OWN_TAPS = 2
"""A band's taps weigh its own last two values, in 16ths, and then each earlier lead, in 4096ths."""
OWN_UNIT, LEAD_BITS = 1 / 16, 12
LEAD_UNIT = 1 / (1 << LEAD_BITS)
LOW_BAND_TAP = 13
MAX_TAP = 1 << 24
_MIN_VALUE, _MAX_VALUE = 2.0**-20, 2.0**48
_RARE = ONE // 8

NOTCHES = 64
"""Quantiser steps to the octave."""
UNIT_NOTCH = 24 * NOTCHES
STEPS = np.ldexp(np.arange(NOTCHES, 2 * NOTCHES, dtype=np.float64), np.arange(-30, 34)[:, None]).ravel()
"""The step at each notch, from 2**-24 to 2**40."""


class Bands(NamedTuple):
    values: Integers
    """Leads by coefficients, in steps."""
    taps: Integers
    """Leads by bands by taps."""

    @classmethod
    def zeros(cls, leads: int, length: int, levels: int) -> Bands:
        taps = np.zeros((leads, levels + 1, OWN_TAPS + leads), dtype=np.int64)
        return cls(np.zeros((leads, length), dtype=np.int64), taps)


@kernel
def analyse(samples: Grid, steps: Values, levels: int) -> Grid:
    """The wavelet coefficients of each row, in its steps."""
    result, scratch = np.empty(samples.shape), np.empty(samples.shape[1])
    for lead in range(samples.shape[0]):
        reciprocal = 1.0 / steps[lead]
        for place in range(samples.shape[1]):
            result[lead, place] = samples[lead, place] * reciprocal
        forward_97(result[lead], levels, scratch)
    return result


@kernel(_nrt=False)
def opening_exponent(values: Integers, first: int, stop: int) -> int:
    """The size of a band that has no coarser one to go by, as a power of two."""
    total, exponent = 0.0, 0
    for place in range(first, stop):
        total += abs(values[place])
    while exponent < 15 and total > 1.4 * ((stop - first) << exponent):
        exponent += 1
    return exponent


@kernel(_nrt=False)
def _code_lead_taps(
    coder: Coder, buffer: Bytes, flags: Integers, taps: Integers, lead: int, band: int
) -> None:
    """The weights of earlier leads, as changes from those of the band before."""
    changes = total = 0
    for tap in range(OWN_TAPS, OWN_TAPS + lead):
        change = taps[band, tap] - (taps[band - 1, tap] if band else 0)
        changes, total = changes | change, total + abs(change)
    changed = code_adaptive(coder, buffer, flags, band, 1 if changes else 0)
    zeros = spread = 0
    if changed:
        while zeros < LEAD_BITS and not (changes >> zeros) & 1:
            zeros += 1
        while spread < 7 and 2 * (total >> zeros) > (lead << spread) * 1.4:
            spread += 1
        zeros = code_plain(coder, buffer, 4, zeros)
        spread = code_plain(coder, buffer, 3 if lead > 1 else 0, spread)
    expected = float(1 << spread) if lead > 1 else 6.0
    for tap in range(OWN_TAPS, OWN_TAPS + lead):
        weight = int(taps[band - 1, tap]) if band else 0
        if changed:
            change = code_index(coder, buffer, expected, EVEN, (taps[band, tap] - weight) >> zeros)
            weight += max(-2 * MAX_TAP, min(change, 2 * MAX_TAP)) * (1 << zeros)
        taps[band, tap] = weight


@kernel(_nrt=False)
def _code_values(
    coder: Coder,
    buffer: Bytes,
    values: Integers,
    grid: Grid,
    phases: Integers,
    level: int,
    prior: float,
    weights: Six,
) -> Six:
    state, last, recent = 0, prior, prior
    for place in range(values.size):
        phase = phase_of(phases, level, place, values.size)
        expected, terms = expect(weights, grid, place, phase, last, recent)
        wanted = int(values[place])
        index = code_inline(coder, buffer, expected, state & 1, (wanted + int(wanted > 0)) >> 1)
        size = max(2 * abs(index) - (state & 1), 0)
        values[place], last = -size if index < 0 else size, float(size)
        weights, recent = learn(weights, grid, place, phase, expected, terms, last), follow(recent, last)
        state = int(NEXT_STATE[np.uint64(2 * state + (index & 1))])
    return weights


@kernel
def code_bands(
    coder: Coder, buffer: Bytes, values: Integers, taps: Integers, template: Grid, phases: Integers
) -> None:
    """Write `values` and `taps`, or read into them if they are all zero."""
    leads, length = values.shape
    levels = taps.shape[1] - 1
    grid = np.zeros((ROWS, length))
    flags = np.full(levels + 1, FRESH)
    for lead in range(leads):
        row, prior, empty, weights = values[lead], 0.0, 0, FIRST_WEIGHTS
        for band in range(levels + 1):
            first, stop = band_edges(length, levels, band)
            if lead:
                _code_lead_taps(coder, buffer, flags, taps[lead], lead, band)
            if first == stop:
                continue
            used = 0
            for place in range(first, stop):
                used |= row[place]
            empty = code_bit(coder, buffer, ONE - _RARE if empty else _RARE, 0 if used else 1)
            if not empty:
                own, usual = taps[lead, band], 0 if band else LOW_BAND_TAP
                if code_bit(coder, buffer, _RARE, 1 if own[0] != usual or own[1] else 0):
                    own[0] = code_plain(coder, buffer, 6, own[0] + 32) - 32
                    own[1] = code_plain(coder, buffer, 5, own[1] + 16) - 16
                else:
                    own[0] = usual
                if band == 0:
                    prior = float(1 << code_plain(coder, buffer, 4, opening_exponent(row, first, stop)))
                start_band(grid, row, template[lead], levels, band, prior)
                level = min(levels + 1 - band, levels)
                weights = _code_values(coder, buffer, row[first:stop], grid, phases, level, prior, weights)
            prior = finish_band(grid, row, first, stop)


@kernel(_nrt=False)
def dequantise(values: Integers, taps: Integers, step: float, first: int, stop: int, news: Values) -> None:
    """What a band adds to the prediction from earlier leads."""
    one, two = int(taps[0]) * OWN_UNIT, int(taps[1]) * OWN_UNIT
    if one == 0.0 and two == 0.0:
        for place in range(first, stop):
            news[place] = float(values[place]) * step
        return
    last = earlier = 0.0
    for place in range(first, stop):
        value = float(values[place]) + (one * last + two * earlier)
        if abs(value) < _MIN_VALUE:
            value = 0.0
        last, earlier = max(-_MAX_VALUE, min(value, _MAX_VALUE)), last
        news[place] = last * step


@kernel
def synthesise(values: Integers, taps: Integers, steps: Values) -> Grid:
    leads, length = values.shape
    levels = taps.shape[1] - 1
    news, result, scratch = np.empty((leads, length)), np.empty((leads, length)), np.empty(length)
    for lead in range(leads):
        for band in range(levels + 1):
            first, stop = band_edges(length, levels, band)
            dequantise(values[lead], taps[lead, band], steps[lead], first, stop, news[lead])
            target = result[lead, first:stop]
            for source in range(-1, lead):
                weight = 1.0 if source < 0 else int(taps[lead, band, OWN_TAPS + source]) * LEAD_UNIT
                addend = news[lead if source < 0 else source, first:stop]
                if weight != 0.0:
                    for place in range(target.size):
                        target[place] = (
                            addend[place] if source < 0 else target[place] + weight * addend[place]
                        )
        inverse_97(result[lead], levels, scratch)
    return result


@kernel(_nrt=False)
def round_samples(
    offsets: Integers, prediction: Grid, residual: Grid, samples: NDArray[np.int32], start: int
) -> None:
    for lead in range(prediction.shape[0]):
        target, offset = samples[lead, start:], int(offsets[lead]) + 0.5
        for place in range(prediction.shape[1]):
            value = np.floor(prediction[lead, place] + residual[lead, place] + offset)
            target[place] = int(max(-2147483648.0, min(value, 2147483647.0)))
