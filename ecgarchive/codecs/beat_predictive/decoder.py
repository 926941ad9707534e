"""Decoding blocks. Only the header is read up front; a section is read when a block first needs it."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ecgarchive.blocks import Blocks
from ecgarchive.codecs.beat_predictive import layout as at
from ecgarchive.codecs.beat_predictive import prediction as step
from ecgarchive.codecs.beat_predictive.machine import (
    entry,
    inlined,
    inner,
    keep_apart,
    keep_small,
    signed,
    unsigned,
)
from ecgarchive.codecs.beat_predictive.prediction import History
from ecgarchive.codecs.beat_predictive.reading import (
    PLACE,
    STATE,
    Integers,
    Reader,
    Spans,
    Symbols,
    ended_well,
    new_reader,
    open_reader,
    read_number,
    read_value,
)
from ecgarchive.codecs.beat_predictive.section import ROW_LENGTH, Bytes, read_header, read_section
from ecgarchive.codecs.beat_predictive.shapes import lay_templates
from ecgarchive.codecs.beat_predictive.tables import bank, size_of
from ecgarchive.errors import DamageError
from ecgarchive.threads import spread

STREAM = "predictive"
HEADER_SIZE_BYTES = 3
_SAMPLES_WORTH_A_THREAD = 1 << 15
_SECTIONS_KEPT = 8


class PredictiveDecoder:
    def __init__(self, model: bytes, channels: int, length: int) -> None:
        octets = np.frombuffer(bytearray(model), dtype=np.uint8)
        stop = HEADER_SIZE_BYTES + int.from_bytes(model[:HEADER_SIZE_BYTES], "big")
        if stop > len(model) or not 1 <= channels <= at.MOST_CHANNELS:
            raise DamageError("The model of the beat codec is cut short or has the wrong channels.")
        header = self._header = read_header(octets, HEADER_SIZE_BYTES, stop, channels)
        if (header.times[-1], header.offsets[-1]) != (length, len(model)):
            raise DamageError("The model of the beat codec does not fit its signal.")
        self._section = lru_cache(_SECTIONS_KEPT)(
            lambda index: read_section(octets, header.offsets[index], header.offsets[index + 1], channels)
        )

    def decode(self, blocks: Blocks) -> NDArray[np.int32]:
        data, offsets = blocks.streams[STREAM]
        # Kernels are compiled for one kind of array only.
        data = data if data.flags.carray else data.copy()
        edges, offsets = blocks.edges.astype(np.int64), offsets.astype(np.int64)
        lengths, sizes, times = edges[1:] - edges[:-1], offsets[1:] - offsets[:-1], edges.tolist()
        if not (
            sizes.size == lengths.size
            and 0 <= times[0] <= times[-1] <= self._header.times[-1]
            and 0 <= offsets[0] <= offsets[-1] <= data.size
            and ((lengths > 0) & (lengths <= at.LONGEST_BLOCK) & (sizes >= 0) & (sizes <= data.size)).all()
        ):
            raise DamageError("The block table does not fit the beat codec.")
        samples = np.empty((len(self._header.lattices), times[-1] - times[0]), dtype=np.int32)
        longest, largest = int(lengths.max(initial=0)), int(sizes.max(initial=0))

        def decode_run(first: int, stop: int) -> None:
            starts, _, lattices, corrections = self._header
            history = np.empty(len(samples) * ROW_LENGTH, dtype=np.int16)
            rows = np.empty((2 * len(samples), longest + 1), dtype=np.int64)
            track, reader = np.empty(longest + 3, dtype=np.int32), new_reader(largest)
            while first < stop:
                index = bisect_right(starts, times[first]) - 1
                last = min(bisect_left(times, starts[index + 1]), stop)
                if times[last] > starts[index + 1] or not _decode_blocks(
                    reader, *bank(), *self._section(index), starts[index], lattices, corrections,
                    data, offsets, edges, first, last, history, rows, track, samples,
                ):  # fmt: skip
                    raise DamageError("A block of the beat codec is malformed.")
                first = last

        if samples.size < 2 * _SAMPLES_WORTH_A_THREAD:
            decode_run(0, lengths.size)
        else:
            spread(decode_run, lengths.size, 1 + lengths.size * _SAMPLES_WORTH_A_THREAD // samples.size)
        return samples


@inlined
def _read_samples(
    reader: Reader,
    symbols: Symbols,
    spans: Spans,
    plan: Integers,
    weights: NDArray[np.int16],
    width: int,
    shift: int,
    windows: int,
    state: int,
    history: History,
    place: int,
    track: NDArray[np.int32],
    sizes: Integers,
    bins: Integers,
) -> None:
    """A stretch that starts at `place` in the history and at 0 in the other arrays.

    `bins` comes holding what is foreseen of each residual's size.
    """
    fast_gain, slow_gain = step.gain_of(plan[at.FAST_GAIN]), step.gain_of(plan[at.SLOW_GAIN])
    limit = at.RESIDUAL_LIMIT // width
    fast = slow = size_of(plan[at.USUAL_SIZE]) << (step.SIZE_BITS - 8)
    latest = earlier = following = signed(0)
    code, word = reader[STATE], reader[PLACE]
    for time in range(bins.size):
        grade = step.expected_grade(bins[time] + slow_gain * slow + fast_gain * fast)
        law = plan[unsigned(at.LAWS + grade)]
        # The weights are chosen a sample ahead, so that their sum need not wait for the last residual.
        which, following = following, plan[unsigned(at.SET_OF + grade)]
        residual, code, word = read_value(reader, code, word, symbols, spans, law, limit)
        fast, slow = step.next_means(fast, slow, residual)
        sizes[time], expected = fast, signed(track[time])
        change = step.predict_change(plan, weights, windows, which, history, place + time, latest, earlier)
        prediction = state + ((change + expected) << shift)
        first, left_over = step.nearest_bin(prediction, width)
        bins[time] = first = first + step.towards(left_over, residual * width)
        before, state = state, step.next_state(plan, first, width, prediction, which)
        earlier, latest = latest, step.history_value(state - before, shift, expected)
        history[unsigned(place + time)] = latest
    reader[STATE], reader[PLACE] = code, word


@inner
def _read_predicted(
    reader: Reader,
    symbols: Symbols,
    spans: Spans,
    plan: Integers,
    weights: NDArray[np.int16],
    width: int,
    state: int,
    history: History,
    place: int,
    track: NDArray[np.int32],
    sizes: Integers,
    bins: Integers,
) -> None:
    keep_apart()
    coder, arrays = (reader, symbols, spans, plan, weights), (state, history, place, track, sizes, bins)
    shift, windows = plan[at.SHIFT] & 63, plan[at.WINDOWS]
    # The commonest case gets its own copy of the loop, which the constants make much shorter.
    if width == 1 and shift == 0 and windows == at.LEAST_WINDOWS:
        _read_samples(*coder, signed(1), signed(0), signed(at.LEAST_WINDOWS), *arrays)
    else:
        _read_samples(*coder, width, shift, windows, *arrays)


@inner
def _read_derived(
    reader: Reader, symbols: Symbols, spans: Spans, plan: Integers, width: int, bins: Integers
) -> None:
    """`bins` comes holding the predictions."""
    keep_small()
    pivot, limit = plan[at.PIVOT], at.RESIDUAL_LIMIT // width
    code, word = reader[STATE], reader[PLACE]
    for time in range(bins.size):
        first, left_over = step.nearest_bin(bins[time], width)
        law = plan[unsigned(at.LAWS + step.mix_context(first, left_over, pivot))]
        residual, code, word = read_value(reader, code, word, symbols, spans, law, limit)
        bins[time] = first + residual * width
    reader[STATE], reader[PLACE] = code, word


@entry
def _decode_blocks(
    reader: Reader,
    symbols: Symbols,
    spans: Spans,
    plans: Integers,
    weights: NDArray[np.int16],
    templates: NDArray[np.int32],
    quarters: Integers,
    classes: Integers,
    peak: int,
    section_start: int,
    lattices: Integers,
    corrections: Integers,
    data: Bytes,
    offsets: Integers,
    edges: Integers,
    first: int,
    last: int,
    history: History,
    rows: Integers,
    track: NDArray[np.int32],
    samples: NDArray[np.int32],
) -> bool:
    """Blocks of one section into their places in `samples`. Returns whether all were sound.

    `rows` has room for each channel's bins, and after them for its fast means.
    """
    zero, channels = signed(0), len(plans)
    for block in range(first, last):
        open_reader(reader, data, offsets[block], offsets[block + 1])
        length, begin = edges[block + 1] - edges[block], edges[block] - section_start
        for channel in range(channels):
            plan, place = plans[channel], channel * ROW_LENGTH + at.MARGIN
            bins, sizes = rows[channel, :length], rows[channels + channel, : length + 1]
            for time in range(place - at.MARGIN, place + length + at.MARGIN):
                history[unsigned(time)] = 0
            for time in range(length + 1):
                sizes[time] = 0
            level, time, width = zero, zero, plan[at.WIDTH]
            width += read_number(reader, 1 - width, at.WIDEST_BIN - width)
            if plan[at.DERIVED]:
                step.mix_channels(plan, channel, rows, zero, bins)
            else:
                lay_templates(templates[channel], quarters, classes, peak, begin - 2, track[: length + 3])
                step.foresee_sizes(plan, track, rows[channels + plan[at.NEIGHBOUR]], bins)
                level = plan[at.BASE]
            while time < length:
                level += width * read_number(
                    reader, -(at.RESIDUAL_LIMIT // width), at.RESIDUAL_LIMIT // width
                )
                flat = read_number(reader, zero, length - time)
                for held in range(time, time + flat):
                    bins[unsigned(held)] = level
                time += flat
                stop = length - read_number(reader, zero, length - time - (flat == 0))
                if plan[at.DERIVED]:
                    _read_derived(reader, symbols, spans, plan, width, bins[time:stop])
                else:
                    _read_predicted(
                        reader, symbols, spans, plan, weights[channel], width, step.centre_of(level, width),
                        history, place + time, track[time + 2 :], sizes[time:], bins[time:stop],
                    )  # fmt: skip
                time = stop
            step.settle(
                bins, width, lattices[channel], corrections, samples[channel, edges[block] - edges[0] :]
            )
        if not ended_well(reader):
            return False
    return True
