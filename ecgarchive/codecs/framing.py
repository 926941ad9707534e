"""What the methods that code a signal as rows of coefficients share: blocks, quantiser steps and the model.

No row crosses a span's edge, so each row has one step for each channel.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ecgarchive.blocks import Blocks, Encoded, Stream, pack_varints, unpack_varints, unzigzag, zigzag
from ecgarchive.channels import INT32_MAX, INT32_MIN
from ecgarchive.codecs.arithmetic import (
    FRESH,
    LENGTH_CONTEXTS,
    Bytes,
    Coder,
    code_adaptive,
    code_number,
    code_plain,
    finish_coder,
    new_coder,
    start_coder,
)
from ecgarchive.codecs.interface import Signal
from ecgarchive.errors import DamageError
from ecgarchive.jit import kernel
from ecgarchive.threads import map_threads

Integers = NDArray[np.int64]
Reals = NDArray[np.float64]

MAX_ROWS = 512
_SHORT_BLOCK = 1 << 12
_LONG_BLOCK = 1 << 17
_STEP_BITS = 13
# 128 steps an octave from 1/16, each exact in binary. The last is far above any coefficient.
_STEPS = np.array([((128 + (index & 127)) << (index >> 7)) / 2048 for index in range(1 << _STEP_BITS)])


class Scheme(Protocol):
    """One method with its parameters. All but `row_starts` work on one channel of one block."""

    @property
    def streams(self) -> tuple[str, ...]: ...

    @property
    def width(self) -> int:
        """The longest row."""

    @property
    def parameters(self) -> tuple[int, ...]:
        """What the model keeps of the scheme."""

    def row_starts(self, signal: Signal) -> Integers:
        """Where rows should start, besides at the edges of spans and wherever a row is full."""

    def analyse(self, samples: Reals, lengths: Integers, beats: Integers, rate: float) -> Any: ...

    def quantise(self, analysis: Any, lengths: Integers, steps: Reals) -> Integers: ...

    def zeros(self, lengths: Integers) -> Integers:
        """An array like those of `quantise`, for `code` to read into."""

    def contexts(self) -> Integers:
        """The state in which each block starts; its channels share it."""

    def code(
        self,
        coders: tuple[Coder, ...],
        buffer: Bytes,
        contexts: Integers,
        values: Integers,
        lengths: Integers,
    ) -> None:
        """Write or read `values`, with one coder for each stream."""

    def synthesise(self, values: Integers, lengths: Integers, steps: Reals) -> Reals: ...


def spaced_beats(beats: Integers, least: int) -> Integers:
    """The beats that lie at least `least` samples after the one before; the others cannot be real."""
    return beats[np.diff(beats, prepend=-least) >= least]


def split_model(model: bytes, parameters: int, channels: int) -> tuple[list[int], Integers]:
    """A scheme's parameters, and each channel's offset."""
    numbers = unpack_varints(model)
    if numbers.size != parameters + channels or (numbers >> 32).any():
        raise DamageError("The codec's model is malformed.")
    return numbers[:parameters].tolist(), unzigzag(numbers[parameters:])


@kernel(_nrt=False)
def _code_lengths(coder: Coder, buffer: Bytes, contexts: Integers, lengths: Integers, total: int) -> int:
    """Each row's length as a change from the running mean, until `total` is reached. Returns the rows."""
    expected = 0
    for row in range(lengths.size):
        change = lengths[row] - expected
        folded = code_number(coder, buffer, contexts, 0, ((change << 1) ^ (change >> 63)) >> 2)
        folded = (folded << 2) | code_plain(coder, buffer, 2, (change << 1) ^ (change >> 63))
        lengths[row] = expected + ((folded >> 1) ^ -(folded & 1))
        expected = lengths[row] if row < 2 else (expected + lengths[row]) >> 1
        total -= lengths[row]
        if total <= 0:
            return row + 1
    return lengths.size


@kernel(_nrt=False)
def _code_steps(coder: Coder, buffer: Bytes, contexts: Integers, indexes: Integers) -> None:
    """A step's index for each channel and row, written only where it changes."""
    current = -1
    for place in range(indexes.size):
        changed = 1 if indexes[place] != current else 0
        if place == 0 or code_adaptive(coder, buffer, contexts, LENGTH_CONTEXTS, changed):
            current = code_plain(coder, buffer, _STEP_BITS, indexes[place])
        indexes[place] = current


def _layout_contexts() -> Integers:
    return np.full(LENGTH_CONTEXTS + 1, FRESH, dtype=np.int64)


def _start_coders(buffer: Bytes, edges: Sequence[int], reading: bool) -> tuple[Coder, ...]:
    coders = tuple(new_coder() for _ in edges[1:])
    for coder, (start, stop) in zip(coders, pairwise(edges), strict=True):
        start_coder(coder, buffer, start, stop, reading)
    return coders


def _to_samples(values: Reals, offset: int) -> Reals:
    return np.clip(np.floor(values + 0.5) + offset, INT32_MIN, INT32_MAX)


def _row_edges(starts: Integers, spans: Integers, width: int) -> Integers:
    """Rows that start at `starts` and at the spans' edges; one longer than `width` is continued."""
    cuts = np.union1d(starts[starts > 0], spans)
    pieces = -(-np.diff(cuts) // width)
    place = np.arange(pieces.sum()) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    return np.append(np.repeat(cuts[:-1], pieces) + place * width, cuts[-1])


def _first_rows(edges: Integers, spans: Integers) -> list[int]:
    """The first row of each block, and the count of rows. A block is a span, unless that is short or long."""
    firsts = [0]
    while (first := firsts[-1]) < edges.size - 1:
        span_end = spans[min(int(np.searchsorted(spans, edges[first] + _SHORT_BLOCK)), spans.size - 1)]
        stop = int(np.searchsorted(edges, min(span_end, edges[first] + _LONG_BLOCK)))
        firsts.append(min(stop, first + MAX_ROWS))
    return firsts


@dataclass(frozen=True)
class _Block:
    start: int
    stop: int
    lengths: Integers
    spans: Integers
    """The span of each row."""
    analyses: list[Any]


class RowEncoder:
    def __init__(self, scheme: Scheme, signal: Signal) -> None:
        self._scheme, self._shape = scheme, signal.samples.shape
        self._offsets = signal.samples.sum(axis=1, dtype=np.int64) // signal.samples.shape[1]
        edges = _row_edges(scheme.row_starts(signal), signal.spans, scheme.width)
        self._blocks = map_threads(
            lambda rows: self._analyse(signal, edges[rows[0] : rows[1] + 1]),
            pairwise(_first_rows(edges, signal.spans)),
        )

    def _analyse(self, signal: Signal, edges: Integers) -> _Block:
        start, stop, lengths = int(edges[0]), int(edges[-1]), np.diff(edges)
        beats = signal.beats[slice(*np.searchsorted(signal.beats, (start, stop)))] - start
        analyses = [
            self._scheme.analyse(samples[start:stop] - np.float64(offset), lengths, beats, signal.rate)
            for samples, offset in zip(signal.samples, self._offsets, strict=True)
        ]
        return _Block(start, stop, lengths, np.searchsorted(signal.spans, edges[:-1], "right") - 1, analyses)

    @staticmethod
    def _step_indexes(block: _Block, coarseness: Reals) -> Integers:
        wanted = np.ascontiguousarray(coarseness[:, block.spans])
        return np.maximum(np.searchsorted(_STEPS, wanted, "right") - 1, 0)

    def trial(self, coarseness: Reals) -> NDArray[np.int32]:
        scheme, samples = self._scheme, np.empty(self._shape, dtype=np.int32)

        def fill(block: _Block) -> None:
            for channel, steps in enumerate(_STEPS[self._step_indexes(block, coarseness)]):
                values = scheme.quantise(block.analyses[channel], block.lengths, steps)
                samples[channel, block.start : block.stop] = _to_samples(
                    scheme.synthesise(values, block.lengths, steps), self._offsets[channel]
                )

        map_threads(fill, self._blocks)
        return samples

    def encode(self, coarseness: Reals) -> Encoded:
        pieces = map_threads(lambda block: self._write(block, coarseness), self._blocks)
        streams = dict(zip(self._scheme.streams, map(Stream.join, zip(*pieces, strict=True)), strict=True))
        edges = np.array([0, *(block.stop for block in self._blocks)], dtype=np.int64)
        return Encoded(
            pack_varints([*self._scheme.parameters, *zigzag(self._offsets)]), Blocks(edges, streams)
        )

    def _write(self, block: _Block, coarseness: Reals, room: int = 0) -> list[bytes]:
        scheme, indexes = self._scheme, self._step_indexes(block, coarseness)
        room = room or 2 * self._shape[0] * (block.stop - block.start) + 256
        edges = range(0, room * len(scheme.streams) + 1, room)
        buffer = np.empty(edges[-1], dtype=np.uint8)
        coders, layout, contexts = _start_coders(buffer, edges, False), _layout_contexts(), scheme.contexts()
        # A first bit of 0 keeps the stream from being empty, which would mean a blank block.
        code_plain(coders[0], buffer, 1, 0)
        _code_lengths(coders[0], buffer, layout, block.lengths, block.stop - block.start)
        _code_steps(coders[0], buffer, layout, indexes.ravel())
        blank = True
        for analysis, steps in zip(block.analyses, _STEPS[indexes], strict=True):
            values = scheme.quantise(analysis, block.lengths, steps)
            blank = blank and not values.any()
            scheme.code(coders, buffer, contexts, values, block.lengths)
        if blank:
            return [b""] * len(coders)
        ends = [finish_coder(coder, buffer) for coder in coders]
        if min(ends) < 0:
            return self._write(block, coarseness, 4 * room)
        return [buffer[start:end].tobytes() for start, end in zip(edges, ends, strict=False)]


class RowDecoder:
    def __init__(self, scheme: Scheme, offsets: Integers, length: int) -> None:
        self._scheme, self._offsets, self._length = scheme, offsets, length

    def decode(self, blocks: Blocks) -> NDArray[np.int32]:
        edges = blocks.edges - blocks.edges[0]
        if blocks.edges[0] < 0 or blocks.edges[-1] > self._length or (np.diff(edges) <= 0).any():
            raise DamageError("The blocks do not lie inside their part.")
        samples = np.empty((self._offsets.size, edges[-1]), dtype=np.int32)
        streams = [blocks.streams[name] for name in self._scheme.streams]

        def fill(block: int) -> None:
            pieces = [data[offsets[block] : offsets[block + 1]] for data, offsets in streams]
            self._read(pieces, samples[:, edges[block] : edges[block + 1]])

        map_threads(fill, range(len(blocks)))
        return samples

    def _read(self, pieces: list[Bytes], samples: NDArray[np.int32]) -> None:
        scheme, buffer, (channels, total) = self._scheme, np.concatenate(pieces), samples.shape
        coders = _start_coders(buffer, np.cumsum([0, *map(len, pieces)]).tolist(), True)
        if code_plain(coders[0], buffer, 1, 0):
            samples[:] = self._offsets[:, None]
            return
        layout, contexts, lengths = _layout_contexts(), scheme.contexts(), np.zeros(MAX_ROWS, dtype=np.int64)
        lengths = lengths[: _code_lengths(coders[0], buffer, layout, lengths, total)]
        if lengths.sum() != total or lengths.min() < 1 or lengths.max() > scheme.width:
            raise DamageError("The rows of a block do not fit it.")
        indexes = np.zeros((channels, lengths.size), dtype=np.int64)
        _code_steps(coders[0], buffer, layout, indexes.ravel())
        for channel, steps in enumerate(_STEPS[indexes]):
            values = scheme.zeros(lengths)
            scheme.code(coders, buffer, contexts, values, lengths)
            samples[channel] = _to_samples(scheme.synthesise(values, lengths, steps), self._offsets[channel])
