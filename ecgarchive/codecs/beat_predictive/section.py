"""Reading the model: the part's header, and the section that holds a few minutes' weights and templates."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgarchive.codecs.beat_predictive import layout as at
from ecgarchive.codecs.beat_predictive.machine import WINDOW
from ecgarchive.codecs.beat_predictive.reading import (
    DAMAGED,
    Integers,
    Reader,
    Spans,
    Symbols,
    ended_well,
    open_reader,
    read_list,
    read_number,
)
from ecgarchive.codecs.beat_predictive.shapes import TEMPLATE_MARGIN, rebuild_template
from ecgarchive.codecs.beat_predictive.tables import CENTRES, GRADES, law_of
from ecgarchive.jit import kernel

_INT32 = 1 << 31


class Plan(NamedTuple):
    """How one channel is predicted and coded in one section."""

    settings: Integers
    weights: NDArray[np.int16]
    """TAPS for each set: the near taps, then the windows, each from its oldest value to its newest."""
    leans: Integers
    """For each set, when the residual is 0 and when it is not: sixteenths of the way to the prediction."""
    mix: Integers
    """A derived channel's weight for each earlier channel."""
    laws: Integers
    """For each grade, or each context of a derived channel."""


@kernel
def new_plan(channel: int) -> Plan:
    return Plan(
        np.zeros(at.FIELDS, dtype=np.int64),
        np.zeros(at.SETS * at.TAPS, dtype=np.int16),
        np.zeros(2 * at.SETS, dtype=np.int64),
        np.zeros(channel, dtype=np.int64),
        np.zeros(GRADES, dtype=np.int64),
    )


@kernel
def read_header(
    model: NDArray[np.uint8], start: int, stop: int, channels: int, symbols: Symbols, spans: Spans
) -> tuple[bool, Integers, Integers, Integers]:
    """Whether it is sound; where sections start in time and in the model; the lattices; their corrections."""
    reader = open_reader(model, start, stop)
    count = read_number(reader, np.int64(1), model.size)
    directory = np.zeros((2, count + 1), dtype=np.int64)
    directory[1, 0] = stop
    length = np.int64(0)
    for section in range(count):
        length += read_number(reader, 1 - length, at.LONGEST_SECTION - length)
        directory[0, section + 1] = directory[0, section] + length
        directory[1, section + 1] = directory[1, section] + read_number(reader, np.int64(0), model.size)
    lattices = np.zeros((channels, at.LATTICE_FIELDS), dtype=np.int64)
    used = 0
    for lattice in lattices:
        lattice[at.LOWEST] = read_number(reader, np.int64(-_INT32), np.int64(_INT32 - 1))
        lattice[at.TOP] = top = read_number(reader, np.int64(0), np.int64(2 * _INT32 - 1))
        lattice[at.PRECISION] = precision = read_number(reader, np.int64(0), np.int64(24))
        lattice[at.STEP] = read_number(reader, np.int64(1), (4 * _INT32 << precision) // max(top, 1))
        lattice[at.PHASE] = read_number(reader, np.int64(0), (1 << precision) - 1)
        corrected = read_number(reader, np.int64(0), np.int64(top < at.MOST_CORRECTIONS))
        lattice[at.CORRECTED] = used if corrected else -1
        used += corrected * (top + 1)
    corrections = np.zeros(used, dtype=np.int64)
    for lattice in lattices:
        if lattice[at.CORRECTED] >= 0:
            own = corrections[lattice[at.CORRECTED] : lattice[at.CORRECTED] + lattice[at.TOP] + 1]
            lag = read_number(reader, np.int64(1), np.int64(at.MOST_CORRECTIONS))
            read_list(reader, symbols, spans, own)
            for index in range(lag, own.size):
                own[index] += own[index - lag]
    return ended_well(reader), directory, lattices, corrections


@kernel(inline="always")
def own_place(lag: int) -> int:
    """Where in a set of weights the one for the channel's own history at a lag from 1 up is kept."""
    beyond = lag - at.NEAR_TAPS - 1
    return lag - 1 if beyond < 0 else at.NEAR_TAPS + (beyond ^ (WINDOW - 1))


@kernel(inline="always")
def reference_place(own_windows: int, reference: int, rank: int) -> int:
    """The same for a reference's history; ranks 0, 1, 2, 3... are the times t, t - 1, t + 1, t - 2..."""
    return at.NEAR_TAPS + WINDOW * (own_windows + reference) + WINDOW // 2 + ((rank >> 1) ^ -(rank & 1))


@kernel
def _read_weights(reader: Reader, symbols: Symbols, spans: Spans, plan: Plan, references: int) -> None:
    own_windows = plan.settings[at.OWN_WINDOWS]
    own = np.zeros(at.NEAR_TAPS + WINDOW * own_windows, dtype=np.int64)
    others = np.zeros(WINDOW * references, dtype=np.int64)
    for which in range(at.SETS):
        if which and plan.settings[at.FIRST_THRESHOLD + which - 1] == GRADES:
            continue
        shift = read_number(reader, np.int64(0), np.int64(at.WEIGHT_BITS))
        read_list(reader, symbols, spans, own)
        read_list(reader, symbols, spans, others)
        for index in range(own.size + others.size):
            if index < own.size:
                place, weight = own_place(index + 1), own[index]
            else:
                rank, reference = divmod(index - own.size, references)
                place, weight = reference_place(own_windows, reference, rank), others[index - own.size]
            weight = max(-at.HISTORY_LIMIT, min(weight << shift, at.HISTORY_LIMIT))
            plan.weights[which * at.TAPS + place] = weight
        if plan.settings[at.WIDTH] > 1:
            for side in range(2):
                plan.leans[2 * which + side] = read_number(reader, np.int64(0), np.int64(16))


@kernel
def read_plan(reader: Reader, symbols: Symbols, spans: Spans, channel: int, before: Integers) -> Plan:
    """`before` holds the settings of the last predicted and the last derived channel, and is updated."""
    plan = new_plan(channel)
    settings, laws = plan.settings, plan.laws
    settings[at.DERIVED] = derived = read_number(reader, np.int64(0), np.int64(1))
    for field in range(1, at.STORED_BY_KIND[derived]):
        last = before[derived, field]
        change = read_number(reader, at.LEAST_SETTINGS[field] - last, at.MOST_SETTINGS[field] - last)
        settings[field] = before[derived, field] = last + change
    settings[at.BASE] = read_number(reader, np.int64(-1 << 44), np.int64(1 << 44))
    if derived:
        settings[at.PIVOT] = read_number(reader, np.int64(0), np.int64(2 * _INT32))
        read_list(reader, symbols, spans, plan.mix)
        for other in range(channel):
            reader[DAMAGED] |= abs(plan.mix[other]) > 1 << 22
        centres = np.zeros(at.MIX_CONTEXTS, dtype=np.int64)
        read_list(reader, symbols, spans, laws[: at.MIX_CONTEXTS])
        read_list(reader, symbols, spans, centres)
        grade = 0
        for context in range(at.MIX_CONTEXTS):
            grade = max(0, min(grade + laws[context], GRADES - 1))
            centre = (centres[context] + ((context & 7) + 1) // 2) % CENTRES
            laws[context] = law_of(grade, settings[at.SHAPE], centre)
        return plan
    references = np.int64(0)
    for other in range(15):
        references += settings[at.REFERENCES] >> other & 1
    if references > at.MOST_REFERENCES or settings[at.REFERENCES] >> channel:
        reader[DAMAGED] = 1
        return plan
    settings[at.NEIGHBOUR] = channel - read_number(reader, np.int64(0), channel)
    _read_weights(reader, symbols, spans, plan, references)
    lowest = read_number(reader, np.int64(0), np.int64(GRADES - 1))
    read_list(reader, symbols, spans, laws[lowest:])
    offset = laws[lowest]
    for grade in range(GRADES):
        offset += laws[grade] if grade > lowest else 0
        laws[grade] = law_of(max(0, min(grade + offset, GRADES - 1)), settings[at.SHAPE], settings[at.CENTRE])
    return plan


class Beats(NamedTuple):
    """The beats of a section, and how far their templates reach."""

    quarters: Integers
    """Where each beat's template starts, in quarters of a sample from the start of the section."""
    classes: Integers
    class_count: int
    length: int
    peak: int
    """Samples from the start of a template to its R peak."""
    splits: int
    """Levels of the wavelet transform in which templates are stored."""


@kernel
def read_beats(reader: Reader, symbols: Symbols, spans: Spans) -> Beats:
    zero = np.int64(0)
    class_count = read_number(reader, zero, np.int64(at.MOST_CLASSES))
    count = splits = length = peak = quarter = gap = zero
    if class_count:
        splits = read_number(reader, zero, np.int64(at.MOST_SPLITS))
        length = read_number(reader, np.int64(1), at.LONGEST_TEMPLATE >> splits) << splits
        peak = read_number(reader, zero, length)
        count = read_number(reader, np.int64(1), np.int64(at.MOST_BEATS))
    quarters, classes = np.zeros(count, dtype=np.int64), np.zeros(count, dtype=np.int64)
    if class_count:
        quarter = read_number(reader, np.int64(-4 * at.LONGEST_TEMPLATE), np.int64(4 * at.LONGEST_SECTION))
        read_list(reader, symbols, spans, quarters[1:])
        read_list(reader, symbols, spans, classes)
    for beat in range(count):
        gap += quarters[beat]
        quarters[beat] = quarter = quarter + gap
        classes[beat] = (classes[beat] << 1) ^ (classes[beat] >> 63)
        reader[DAMAGED] |= classes[beat] >= class_count or (beat > 0 and gap < 4)
    return Beats(quarters, classes, class_count, length, peak, splits)


@kernel
def read_templates(reader: Reader, symbols: Symbols, spans: Spans, beats: Beats) -> NDArray[np.int32]:
    """One channel's template for each class, between margins of zeros."""
    templates = np.zeros((beats.class_count, beats.length + 2 * TEMPLATE_MARGIN), dtype=np.int32)
    grades, counts = np.zeros(beats.splits + 1, dtype=np.int64), np.zeros(beats.length, dtype=np.int64)
    if beats.class_count:
        grades[0] = read_number(reader, np.int64(0), np.int64(GRADES))
        read_list(reader, symbols, spans, grades[1:])
    for band in range(beats.splits):
        grades[band + 1] += grades[band]
    for template in templates:
        coarser = read_number(reader, np.int64(0), np.int64(GRADES))
        read_list(reader, symbols, spans, counts)
        rebuild_template(counts, grades, coarser, template)
    return templates
