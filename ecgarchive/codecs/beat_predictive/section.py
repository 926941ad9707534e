"""Reading the model: the part's header, and the section that holds a few minutes' weights and templates."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgarchive.codecs.beat_predictive import layout as at
from ecgarchive.codecs.beat_predictive.layout import WINDOW
from ecgarchive.codecs.beat_predictive.machine import entry, inner, keep_small, signed
from ecgarchive.codecs.beat_predictive.reading import (
    DAMAGED,
    Integers,
    Reader,
    Spans,
    Symbols,
    ended_well,
    new_reader,
    open_reader,
    read_list,
    read_number,
)
from ecgarchive.codecs.beat_predictive.shapes import TEMPLATE_MARGIN, WORK_LENGTH, rebuild_template
from ecgarchive.codecs.beat_predictive.tables import CENTRES, GRADES, bank, law_of
from ecgarchive.errors import DamageError

Bytes = NDArray[np.uint8]
ROW_LENGTH = at.LONGEST_BLOCK + 2 * at.MARGIN
"""Of a channel's history in the decoder."""
_INT32 = 1 << 31
_MALFORMED = "The model of the beat codec is malformed."


class Header(NamedTuple):
    times: list[int]
    """Where each section starts, and the last one stops, in samples."""
    offsets: list[int]
    """The same in bytes of the model."""
    lattices: Integers
    corrections: Integers


class Section(NamedTuple):
    plans: Integers
    weights: NDArray[np.int16]
    templates: NDArray[np.int32]
    """Channels by classes by time, between margins of zeros."""
    quarters: Integers
    """Where each beat's template starts, in quarters of a sample from the start of the section."""
    classes: Integers
    peak: int
    """Samples from the start of a template to its R peak."""


# Each reader below runs twice: first to learn how large the arrays must be, then to fill them. Allocating
# here rather than in kernels saves seconds of compiling.
def read_header(model: Bytes, start: int, stop: int, channels: int) -> Header:
    reader = new_reader(stop - start)
    lattices = np.zeros((channels, at.LATTICE_FIELDS), dtype=np.int64)
    directory, corrections = np.zeros((2, 64), dtype=np.int64), np.zeros(0, dtype=np.int64)
    while True:
        count, used = _read_header(reader, model, start, stop, *bank(), directory, lattices, corrections)
        if reader[DAMAGED]:
            raise DamageError(_MALFORMED)
        if count < directory.shape[1] and used == corrections.size:
            return Header(*directory[:, : count + 1].tolist(), lattices, corrections)  # type: ignore[call-arg]
        directory, corrections = np.zeros((2, count + 1), dtype=np.int64), np.zeros(used, dtype=np.int64)


def read_section(model: Bytes, start: int, stop: int, channels: int) -> Section:
    reader, work = new_reader(stop - start), np.empty((3, WORK_LENGTH), dtype=np.int64)
    plans = np.zeros((channels, at.PLAN_FIELDS), dtype=np.int64)
    weights = np.zeros((channels, at.SETS * at.TAPS), dtype=np.int16)
    classes = length = count = 0
    while True:
        templates = np.zeros((channels, classes, length + 2 * TEMPLATE_MARGIN), dtype=np.int32)
        beats = np.zeros((2, count), dtype=np.int64)
        classes, length, count, peak = _read_section(
            reader, model, start, stop, *bank(), plans, weights, templates, beats, work
        )
        if reader[DAMAGED]:
            raise DamageError(_MALFORMED)
        if classes == templates.shape[1]:
            return Section(plans, weights, templates, beats[0], beats[1], peak)


@entry
def _read_header(
    reader: Reader,
    model: Bytes,
    start: int,
    stop: int,
    symbols: Symbols,
    spans: Spans,
    directory: Integers,
    lattices: Integers,
    corrections: Integers,
) -> tuple[int, int]:
    """Returns the numbers of sections and of corrections."""
    keep_small()
    zero, one = signed(0), signed(1)
    open_reader(reader, model, start, stop)
    count, length, used = read_number(reader, one, model.size), zero, zero
    directory[1, 0] = stop
    for section in range(count):
        length += read_number(reader, 1 - length, at.LONGEST_SECTION - length)
        size = read_number(reader, zero, model.size)
        if count < directory.shape[1]:
            directory[0, section + 1] = directory[0, section] + length
            directory[1, section + 1] = directory[1, section] + size
    for channel in range(len(lattices)):
        lattice = lattices[channel]
        lattice[at.LOWEST] = read_number(reader, -_INT32 * one, _INT32 - one)
        lattice[at.TOP] = top = read_number(reader, zero, 2 * _INT32 - one)
        lattice[at.PRECISION] = precision = read_number(reader, zero, 24 * one)
        lattice[at.STEP] = read_number(reader, one, (4 * _INT32 << precision) // max(top, 1))
        lattice[at.PHASE] = read_number(reader, zero, (1 << precision) - 1)
        corrected = read_number(reader, zero, signed(top < at.MOST_CORRECTIONS))
        lattice[at.CORRECTED] = used if corrected else -1
        used += corrected * (top + 1)
    if used == corrections.size:
        for channel in range(len(lattices)):
            first, points = lattices[channel, at.CORRECTED], lattices[channel, at.TOP] + 1
            if first >= 0:
                lag = read_number(reader, one, at.MOST_CORRECTIONS * one)
                read_list(reader, symbols, spans, corrections, first, points)
                for index in range(first + lag, first + points):
                    corrections[index] += corrections[index - lag]
        reader[DAMAGED] = not ended_well(reader)
    return count, used


@entry
def _read_section(
    reader: Reader,
    model: Bytes,
    start: int,
    stop: int,
    symbols: Symbols,
    spans: Spans,
    plans: Integers,
    weights: NDArray[np.int16],
    templates: NDArray[np.int32],
    beats: Integers,
    work: Integers,
) -> tuple[int, int, int, int]:
    """Returns the number of classes, the length of their templates, the number of beats, and the peak."""
    keep_small()
    zero, one = signed(0), signed(1)
    open_reader(reader, model, start, stop)
    classes = read_number(reader, zero, at.MOST_CLASSES * one)
    count = splits = length = peak = gap = zero
    if classes:
        splits = read_number(reader, zero, at.MOST_SPLITS * one)
        length = read_number(reader, one, at.LONGEST_TEMPLATE >> splits) << splits
        peak, count = read_number(reader, zero, length), read_number(reader, one, at.MOST_BEATS * one)
        if classes != templates.shape[1]:
            return classes, length, count, peak
        quarters, kinds = beats[0], beats[1]
        quarter = read_number(reader, -4 * at.LONGEST_TEMPLATE * one, 4 * at.LONGEST_SECTION * one)
        read_list(reader, symbols, spans, quarters, one, count - 1)
        read_list(reader, symbols, spans, kinds, zero, count)
        for beat in range(count):
            gap += quarters[beat]
            quarters[beat] = quarter = quarter + gap
            kinds[beat] = (kinds[beat] << 1) ^ (kinds[beat] >> 63)
            reader[DAMAGED] |= (kinds[beat] >= classes) | ((beat > 0) & (gap < 4))
    grades, counts = work[0], work[1]
    for channel in range(len(plans)):
        plan = plans[channel]
        _read_settings(reader, plans, channel)
        if plan[at.DERIVED]:
            _read_mix(reader, symbols, spans, plan, channel, counts)
            continue
        _read_predictor(reader, symbols, spans, plan, channel, weights[channel], counts)
        if classes:
            grades[0] = read_number(reader, zero, GRADES * one)
            read_list(reader, symbols, spans, grades, one, splits)
        for band in range(splits):
            grades[band + 1] += grades[band]
        for kind in range(classes):
            coarser = read_number(reader, zero, GRADES * one)
            read_list(reader, symbols, spans, counts, zero, length)
            rebuild_template(counts, grades, splits, coarser, work[2], templates[channel, kind])
    reader[DAMAGED] = not ended_well(reader)
    return classes, length, count, peak


@inner
def _read_settings(reader: Reader, plans: Integers, channel: int) -> None:
    keep_small()
    derived = plans[channel, at.DERIVED] = read_number(reader, signed(0), signed(1))
    like = channel - 1
    while like >= 0 and plans[like, at.DERIVED] != derived:
        like -= 1
    for field in range(1, at.STORED_BY_KIND[derived]):
        last = plans[like, field] if like >= 0 else 0
        change = read_number(reader, at.LEAST_SETTINGS[field] - last, at.MOST_SETTINGS[field] - last)
        plans[channel, field] = last + change
    plans[channel, at.BASE] = read_number(reader, signed(-1 << 44), signed(1 << 44))


@inner
def _read_mix(
    reader: Reader, symbols: Symbols, spans: Spans, plan: Integers, channel: int, work: Integers
) -> None:
    keep_small()
    grade = zero = signed(0)
    plan[at.PIVOT] = read_number(reader, zero, zero + 2 * _INT32)
    read_list(reader, symbols, spans, plan, zero + at.MIX, channel)
    for other in range(channel):
        reader[DAMAGED] |= abs(plan[at.MIX + other]) > at.MIX_LIMIT
    for first in range(0, 2 * at.MIX_CONTEXTS, at.MIX_CONTEXTS):
        read_list(reader, symbols, spans, work, first, zero + at.MIX_CONTEXTS)
    for context in range(at.MIX_CONTEXTS):
        grade = max(0, min(grade + work[context], GRADES - 1))
        centre = (work[at.MIX_CONTEXTS + context] + ((context & 7) + 1) // 2) % CENTRES
        plan[at.LAWS + context] = law_of(grade, plan[at.SHAPE], centre)


@entry
def weight_place(index: int, own_windows: int, references: int) -> int:
    """Where in a set a stored weight belongs. Own lags come first, from 1 up; then the references' times
    t, t - 1, t + 1, t - 2 and so on, each for all references in turn."""
    beyond = index - at.NEAR_TAPS
    if beyond < WINDOW * own_windows:
        return index if beyond < 0 else at.NEAR_TAPS + (beyond ^ (WINDOW - 1))
    beyond -= WINDOW * own_windows
    rank, window = beyond // references, own_windows + beyond % references
    return at.NEAR_TAPS + WINDOW * window + WINDOW // 2 + ((rank >> 1) ^ -(rank & 1))


@entry
def complete_plan(plan: Integers, channel: int, row_length: int) -> int:
    """Fills in the windows and the set of each grade. Returns the number of references."""
    keep_small()
    count = own = plan[at.OWN_WINDOWS]
    for window in range(at.MOST_OWN_WINDOWS):
        plan[at.STARTS + window] = -at.NEAR_TAPS - WINDOW * (window + 1)
    for other in range(channel):
        if plan[at.REFERENCES] >> other & 1:
            if count < own + at.MOST_REFERENCES:
                plan[at.STARTS + count] = (other - channel) * row_length - WINDOW // 2
            count += 1
    plan[at.WINDOWS] = max(count, at.LEAST_WINDOWS)
    for reached in range(at.REACHABLE_GRADES):
        grade = min(reached, GRADES - 1)
        plan[at.SET_OF + reached] = (
            2 if grade >= plan[at.SECOND_THRESHOLD] else grade >= plan[at.FIRST_THRESHOLD]
        )
    return count - own


@inner
def _read_predictor(
    reader: Reader,
    symbols: Symbols,
    spans: Spans,
    plan: Integers,
    channel: int,
    weights: NDArray[np.int16],
    work: Integers,
) -> None:
    keep_small()
    zero = signed(0)
    references = complete_plan(plan, channel, zero + ROW_LENGTH)
    if references > at.MOST_REFERENCES or plan[at.REFERENCES] >> channel:
        reader[DAMAGED] = 1
        return
    plan[at.NEIGHBOUR] = channel - read_number(reader, zero, channel)
    own = at.NEAR_TAPS + WINDOW * plan[at.OWN_WINDOWS]
    for which in range(at.SETS):
        if which and plan[at.FIRST_THRESHOLD + which - 1] == GRADES:
            continue
        shift = read_number(reader, zero, zero + at.WEIGHT_BITS)
        read_list(reader, symbols, spans, work, zero, own)
        read_list(reader, symbols, spans, work, own, WINDOW * references)
        for index in range(own + WINDOW * references):
            weight = max(-at.HISTORY_LIMIT, min(work[index] << shift, at.HISTORY_LIMIT))
            weights[which * at.TAPS + weight_place(index, plan[at.OWN_WINDOWS], references)] = weight
        if plan[at.WIDTH] > 1:
            plan[at.LEANS + which] = read_number(reader, zero, zero + 16)
    lowest = read_number(reader, zero, zero + GRADES - 1)
    read_list(reader, symbols, spans, work, lowest, GRADES - lowest)
    offset = work[lowest]
    for grade in range(at.REACHABLE_GRADES):
        offset += work[grade] if lowest < grade < GRADES else 0
        chosen = max(0, min(min(grade, GRADES - 1) + offset, GRADES - 1))
        plan[at.LAWS + grade] = law_of(chosen, plan[at.SHAPE], plan[at.CENTRE])
