"""Decoding blocks. Only the header is read up front; a section is read by the call that needs it."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ecgarchive.blocks import Blocks
from ecgarchive.codecs.beat_predictive import layout as at
from ecgarchive.codecs.beat_predictive import prediction as step
from ecgarchive.codecs.beat_predictive.machine import unsigned
from ecgarchive.codecs.beat_predictive.prediction import Rows
from ecgarchive.codecs.beat_predictive.reading import (
    DAMAGED,
    PLACE,
    STATE,
    Integers,
    Reader,
    Spans,
    Symbols,
    ended_well,
    open_reader,
    read_number,
    read_value,
)
from ecgarchive.codecs.beat_predictive.section import Plan, read_beats, read_header, read_plan, read_templates
from ecgarchive.codecs.beat_predictive.shapes import lay_templates
from ecgarchive.codecs.beat_predictive.tables import bank, size_of
from ecgarchive.errors import DamageError
from ecgarchive.jit import kernel
from ecgarchive.threads import spread

STREAM = "residuals"
HEADER_SIZE_BYTES = 3
_SAMPLES_WORTH_A_THREAD = 1 << 15


class PredictiveDecoder:
    def __init__(self, model: bytes, channels: int, length: int) -> None:
        self._model = np.frombuffer(bytearray(model), dtype=np.uint8)
        stop = HEADER_SIZE_BYTES + int.from_bytes(model[:HEADER_SIZE_BYTES], "big")
        if stop > len(model) or not 1 <= channels <= 16:
            raise DamageError("The model of the beat codec is cut short or has the wrong channels.")
        sound, self._directory, self._lattices, self._corrections = read_header(
            self._model, HEADER_SIZE_BYTES, stop, channels, *bank()
        )
        if not sound or self._directory[:, -1].tolist() != [length, len(model)]:
            raise DamageError("The model of the beat codec is malformed.")

    def decode(self, blocks: Blocks) -> NDArray[np.int32]:
        data, offsets = blocks.streams[STREAM]
        # Kernels are compiled for one kind of array only.
        data = data if data.flags.carray else data.copy()
        edges, offsets = blocks.edges.astype(np.int64), offsets.astype(np.int64)
        count, channels, length = edges.size - 1, len(self._lattices), int(edges[-1] - edges[0])
        if offsets.size != edges.size or not 0 <= length <= count * at.LONGEST_BLOCK:
            raise DamageError("The block table does not fit the beat codec.")
        samples = np.empty((channels, length), dtype=np.int32)
        model = (self._model, self._directory, self._lattices, self._corrections, *bank())

        def decode_run(first: int, stop: int) -> bool:
            return _decode_blocks(*model, data, offsets, edges, first, stop, samples)

        if samples.size < 2 * _SAMPLES_WORTH_A_THREAD:
            sound = decode_run(0, count)
        else:
            sound = all(spread(decode_run, count, 1 + count * _SAMPLES_WORTH_A_THREAD // samples.size))
        if not sound:
            raise DamageError("A block or model section of the beat codec is malformed.")
        return samples


@kernel(_nrt=False)
def _read_predicted(
    reader: Reader,
    symbols: Symbols,
    spans: Spans,
    plan: Plan,
    width: int,
    state: int,
    history: NDArray[np.int16],
    starts: Integers,
    place: int,
    track: NDArray[np.int32],
    foreseen: Integers,
    sizes: Integers,
    bins: Integers,
) -> None:
    """A stretch of a predicted channel. It starts at `place` in the history and at 0 in the other arrays."""
    settings, weights, leans, _, laws = plan
    fast_gain, slow_gain = step.gain_of(settings[at.FAST_GAIN]), step.gain_of(settings[at.SLOW_GAIN])
    first_threshold, second_threshold = settings[at.FIRST_THRESHOLD], settings[at.SECOND_THRESHOLD]
    shift, limit = settings[at.SHIFT] & 63, at.RESIDUAL_LIMIT // width
    fast = slow = size_of(settings[at.USUAL_SIZE]) << (step.SIZE_BITS - 8)
    latest = earlier = 0
    code, word = reader[STATE], reader[PLACE]
    for time in range(bins.size):
        grade = step.expected_grade(foreseen[time], fast_gain, fast, slow_gain, slow)
        residual, code, word = read_value(reader, code, word, symbols, spans, laws[unsigned(grade)], limit)
        fast, slow = step.next_means(fast, slow, residual)
        sizes[time] = fast
        which, expected = step.set_of(grade, first_threshold, second_threshold), np.int64(track[time])
        change = step.predict_change(weights, which, history, starts, place + time, latest, earlier)
        prediction = state + ((change + expected) << shift)
        first, left_over = step.nearest_bin(prediction, width)
        bins[time] = first = first + step.towards(left_over, residual * width)
        before, state = state, step.next_state(first, width, prediction, leans, which, residual)
        earlier, latest = latest, step.history_value(state - before, shift, expected)
        history[unsigned(place + time)] = latest
    reader[STATE], reader[PLACE] = code, word


@kernel(_nrt=False)
def _read_derived(
    reader: Reader,
    symbols: Symbols,
    spans: Spans,
    plan: Plan,
    width: int,
    predictions: Integers,
    bins: Integers,
) -> None:
    laws, pivot, limit = plan.laws, plan.settings[at.PIVOT], at.RESIDUAL_LIMIT // width
    code, word = reader[STATE], reader[PLACE]
    for time in range(bins.size):
        first, left_over = step.nearest_bin(predictions[time], width)
        law = laws[unsigned(step.mix_context(first, left_over, pivot))]
        residual, code, word = read_value(reader, code, word, symbols, spans, law, limit)
        bins[time] = first + residual * width
    reader[STATE], reader[PLACE] = code, word


@kernel(_nrt=False)
def _read_channel(
    reader: Reader,
    symbols: Symbols,
    spans: Spans,
    plan: Plan,
    channel: int,
    rows: Rows,
    starts: Integers,
    track: NDArray[np.int32],
    guide: Integers,
) -> int:
    """One channel of one block, as long as `guide`, into `rows`. Returns the width of its bins."""
    settings, length = plan.settings, guide.size
    width = settings[at.WIDTH]
    width += read_number(reader, 1 - width, at.WIDEST_BIN - width)
    place = channel * rows.bins.shape[1] + at.MARGIN
    history, sizes = rows.history[place:], rows.sizes[channel, at.MARGIN :]
    bins = rows.bins[channel, at.MARGIN :]
    for time in range(length + at.MARGIN):
        history[time] = sizes[time] = 0
    level = np.int64(0)
    if settings[at.DERIVED]:
        step.mix_channels(plan, rows.bins, np.int64(at.MARGIN), guide)
    else:
        step.foresee_sizes(settings, track, rows.sizes[settings[at.NEIGHBOUR], at.MARGIN :], guide)
        level = settings[at.BASE]
    time = 0
    while time < length:
        level += width * read_number(reader, -at.RESIDUAL_LIMIT // width, at.RESIDUAL_LIMIT // width)
        flat = read_number(reader, np.int64(0), length - time)
        for held in range(time, time + flat):
            bins[unsigned(held)] = level
        time += flat
        stop = length - read_number(reader, np.int64(0), length - time - (flat == 0))
        if settings[at.DERIVED]:
            _read_derived(reader, symbols, spans, plan, width, guide[time:], bins[time:stop])
        else:
            _read_predicted(
                reader, symbols, spans, plan, width, step.centre_of(level, width), rows.history, starts,
                place + time, track[time + 2 :], guide[time:], sizes[time:], bins[time:stop],
            )  # fmt: skip
        time = stop
    return width


@kernel
def _decode_blocks(
    model: NDArray[np.uint8],
    directory: Integers,
    lattices: Integers,
    corrections: Integers,
    symbols: Symbols,
    spans: Spans,
    data: NDArray[np.uint8],
    offsets: Integers,
    edges: Integers,
    block: int,
    stop: int,
    samples: NDArray[np.int32],
) -> bool:
    """Blocks `block` to `stop` into their places in `samples`. Returns whether all was sound."""
    channels, longest = len(lattices), 0
    for index in range(block, stop):
        inside = 0 <= edges[0] <= edges[index] < edges[index + 1] <= edges[-1] <= directory[0, -1]
        longest = max(longest, edges[index + 1] - edges[index])
        if not (
            inside and longest <= at.LONGEST_BLOCK and 0 <= offsets[index] <= offsets[index + 1] <= data.size
        ):
            return False
    rows = step.new_rows(channels, longest + 2 * at.MARGIN)
    track, guide = np.zeros(longest + 3, dtype=np.int32), np.zeros(longest, dtype=np.int64)
    section = 0
    while block < stop:
        while directory[0, section + 1] <= edges[block]:
            section += 1
        reader = open_reader(model, directory[1, section], directory[1, section + 1])
        beats = read_beats(reader, symbols, spans)
        before, no_templates = np.zeros((2, at.FIELDS), dtype=np.int64), np.zeros((0, 0), dtype=np.int32)
        plans = []
        for channel in range(channels):
            plan = read_plan(reader, symbols, spans, channel, before)
            if reader[DAMAGED]:
                return False
            templates = (
                no_templates if plan.settings[at.DERIVED] else read_templates(reader, symbols, spans, beats)
            )
            plans.append((plan, templates, step.window_starts(plan.settings, channel, rows.bins.shape[1])))
        if not ended_well(reader):
            return False
        while block < stop and edges[block] < directory[0, section + 1]:
            reader = open_reader(data, offsets[block], offsets[block + 1])
            length, place = edges[block + 1] - edges[block], edges[block] - edges[0]
            for channel in range(channels):
                plan, templates, starts = plans[channel]
                if not plan.settings[at.DERIVED]:
                    begin = edges[block] - directory[0, section] - 2
                    lay_templates(
                        templates, beats.quarters, beats.classes, beats.peak, begin, track[: length + 3]
                    )
                width = _read_channel(
                    reader, symbols, spans, plan, channel, rows, starts, track, guide[:length]
                )
                bins = rows.bins[channel, at.MARGIN : at.MARGIN + length]
                step.settle(
                    bins, width, lattices[channel], corrections, samples[channel, place : place + length]
                )
            block += 1
            if not ended_well(reader) or edges[block] > directory[0, section + 1]:
                return False
    return True
