"""Context-based near-lossless DPCM (Yang and Tong 2003). Specified in docs/codecs/dpcm.md."""

from __future__ import annotations

import numpy as np

from ecgarchive.blocks import Blocks, Encoded, Stream
from ecgarchive.channels import INT32_MAX, INT32_MIN
from ecgarchive.codecs.arrays import Bytes, Integers, Reals, Samples, widen
from ecgarchive.codecs.batches import read_batches, write_batches
from ecgarchive.codecs.golomb import (
    CURSOR_FIELDS,
    Cursor,
    code_exp_golomb,
    code_golomb,
    finish_bits,
    start_bits,
)
from ecgarchive.codecs.interface import Signal
from ecgarchive.errors import DamageError
from ecgarchive.jit import kernel

_STREAM = "golomb"
_BLOCK = 4096
_WORST_BYTES_A_SAMPLE = 32
_DIVISIONS = 6
_CLASSES = 2 * _DIVISIONS + 1
_FORGETTING = 1 - 1 / 256
_ENERGY_FLOOR = 1 / 64
_BIAS, _MAGNITUDE, _COUNT = range(3)
_HALVE_AT = 64
_RUN_AFTER = 32


@kernel(_nrt=False, forceinline=True)
def _gradient_class(gradient: int, thresholds: Integers) -> int:
    size = abs(gradient)
    level = 1 if size else 0
    for place in range(_DIVISIONS - 1):
        level += 1 if size >= thresholds[place] else 0
    return _DIVISIONS + (level if gradient > 0 else -level)


@kernel(_nrt=False)
def _code_channel(
    cursor: Cursor,
    buffer: Bytes,
    reading: bool,
    samples: Samples,
    span_stops: Integers,
    peak_errors: Integers,
    thresholds: Integers,
    contexts: Reals,
) -> None:
    """One channel of one block. `samples` ends up decoded, also when writing."""
    for context in range(_CLASSES * _CLASSES):
        contexts[context, _COUNT] = 0.0
    value = widen(samples[0])
    folded = code_exp_golomb(cursor, buffer, 2 * value if value >= 0 else -2 * value - 1)
    value = min(max((folded >> 1) ^ -(folded & 1), INT32_MIN), INT32_MAX)
    samples[0] = value

    # The lattice: energies, cross-correlations and the backward error of order 1, all one sample old.
    energy, backward_energy, backward = 1.0, 1.0, 0.0
    correlation_1, correlation_2, weight_1, weight_2, reflection_back = 0.0, 0.0, 0.0, 0.0, 0.0
    last, before_last = 0.0, 0.0
    last_class, class_before = _DIVISIONS, _DIVISIONS
    recent_magnitude = 4.0
    time, stop, span, still, peak_error = 1, 1, 0, 0, 0
    while time < samples.size:
        if time == stop:
            length = 0
            if not reading:
                while span_stops[span] <= time:
                    span += 1
                peak_error = peak_errors[span]
                while span_stops[span] < samples.size and peak_errors[span + 1] == peak_error:
                    span += 1
                length = span_stops[span] - time if span_stops[span] < samples.size else 0
            peak_error = code_exp_golomb(cursor, buffer, peak_error)
            length = code_exp_golomb(cursor, buffer, length)
            stop = min(time + length, samples.size) if length else samples.size
        if still == _RUN_AFTER:
            still = run = 0
            while not reading and time + run < stop and abs(widen(samples[time + run]) - value) <= peak_error:
                run += 1
            for _ in range(min(code_exp_golomb(cursor, buffer, run), stop - time)):
                samples[time] = value
                time += 1
            continue

        context = last_class * _CLASSES + class_before
        if contexts[context, _COUNT] == 0.0:
            contexts[context, _BIAS], contexts[context, _MAGNITUDE] = 0.0, 2.0 * recent_magnitude
            contexts[context, _COUNT] = 2.0
        bias, magnitude, count = (
            contexts[context, _BIAS],
            contexts[context, _MAGNITUDE],
            contexts[context, _COUNT],
        )
        linear = weight_1 * last + weight_2 * before_last
        corrected = min(max(linear + bias / count, -(2.0**32)), 2.0**32)
        rounded = widen(corrected + (2.0**33 + 0.5)) - (1 << 33)
        direction = 1 if corrected < rounded else -1
        predicted = min(max(value + rounded, INT32_MIN), INT32_MAX)
        shift, reach, expected = 0, count, 0.5 * (magnitude + count * recent_magnitude)
        while reach < expected and shift < 32:
            shift += 1
            reach += reach

        step = 2 * peak_error + 1
        folded = 0
        if not reading:
            error = (widen(samples[time]) - predicted) * direction
            size = (abs(error) + peak_error) // step if peak_error else abs(error)
            folded = 2 * size - (1 if error < 0 and size else 0)
        folded = code_golomb(cursor, buffer, shift, folded)
        index = (folded >> 1) ^ -(folded & 1)
        # In floating point, because a damaged stream could overflow 64 bits here.
        change = widen(min(max(float(index * direction) * float(step), -(2.0**34)), 2.0**34))
        decoded = min(max(predicted + change, INT32_MIN), INT32_MAX)
        samples[time] = decoded
        time += 1
        still = still + 1 if decoded == value else 0
        last_class, class_before = _gradient_class(decoded - value, thresholds), last_class
        gradient = float(decoded - value)
        value = decoded

        halving = 0.5 if count + 1.0 == _HALVE_AT else 1.0
        contexts[context, _BIAS] = (bias + (gradient - linear)) * halving
        contexts[context, _MAGNITUDE] = (magnitude + float(abs(index))) * halving
        contexts[context, _COUNT] = (count + 1.0) * halving
        recent_magnitude += (float(abs(index)) - recent_magnitude) * 0.125

        new_energy = _FORGETTING * energy + gradient * gradient + _ENERGY_FLOOR
        correlation_1 = _FORGETTING * correlation_1 + last * gradient
        reflection_1 = correlation_1 / energy
        conversion = max(1.0 - last * last / energy, 2.0**-20)
        correlation_2 = _FORGETTING * correlation_2 + backward * (gradient - reflection_1 * last) / conversion
        weight_2 = min(max(correlation_2 / backward_energy, -1.0), 1.0)
        weight_1 = reflection_1 - weight_2 * reflection_back
        reflection_back = correlation_1 / new_energy
        backward = last - reflection_back * gradient
        backward_energy = max(energy - reflection_back * correlation_1, _ENERGY_FLOOR)
        energy, last, before_last = new_energy, gradient, last


@kernel
def _code_blocks(
    buffer: Bytes,
    offsets: Integers,
    reading: bool,
    samples: Samples,
    edges: Integers,
    spans: Integers,
    peak_errors: Integers,
    thresholds: Integers,
) -> bool:
    """`edges` and `spans` index `samples`. Writing fills `offsets`; reading says whether they were right."""
    cursor = np.empty(CURSOR_FIELDS, dtype=np.int64)
    contexts = np.empty((_CLASSES * _CLASSES, 3), dtype=np.float64)
    span_stops = np.empty(spans.size - 1, dtype=np.int64)
    for block in range(edges.size - 1):
        start, stop = edges[block], edges[block + 1]
        if not 0 <= start < stop <= samples.shape[1] or offsets[block] < 0:
            return False
        for span in range(span_stops.size):
            span_stops[span] = spans[span + 1] - start
        start_bits(cursor, offsets[block], buffer.size, reading)
        for channel in range(samples.shape[0]):
            row = samples[channel, start:stop]
            _code_channel(
                cursor, buffer, reading, row, span_stops, peak_errors[channel], thresholds[channel], contexts
            )
        end = finish_bits(cursor, buffer)
        if reading and end != offsets[block + 1]:
            return False
        if not reading:
            offsets[block + 1] = end
    return True


def _thresholds(precisions: list[int]) -> Integers:
    """The paper's logarithmic divisions, floor(2**(L c / 6)) + 1, found in integers."""
    # floor(2**(32 + i / 6)); a precision of 32 bits needs no more places.
    roots = (4294967296, 4820937788, 5411319704, 6074000999, 6817835603, 7652761716)
    powers = [[divmod(bits * level, _DIVISIONS) for level in range(1, _DIVISIONS)] for bits in precisions]
    return np.array(
        [[(roots[part] >> (32 - whole)) + 1 for whole, part in row] for row in powers], dtype=np.int64
    )


class _Encoder:
    def __init__(self, signal: Signal) -> None:
        self._signal = signal
        length = signal.samples.shape[1]
        self._edges = np.append(np.arange(0, length, _BLOCK, dtype=np.int64), length)
        # The paper's L, the precision of the samples, is taken from the values that occur.
        lows, highs = signal.samples.min(axis=1).tolist(), signal.samples.max(axis=1).tolist()
        self._precisions = [
            max((high - low).bit_length(), _DIVISIONS) for low, high in zip(lows, highs, strict=True)
        ]

    def _code(self, coarseness: Reals, decoded: Samples | None) -> Stream:
        peak_errors = np.ascontiguousarray(np.minimum(coarseness, 2**32), dtype=np.int64)
        thresholds = _thresholds(self._precisions)

        def work(buffer: Bytes, offsets: Integers, edges: Integers) -> bool:
            start, stop = edges[0], edges[-1]
            samples, spans = self._signal.samples[:, start:stop].copy(), self._signal.spans - start
            done = _code_blocks(
                buffer, offsets, False, samples, edges - start, spans, peak_errors, thresholds
            )
            if decoded is not None:
                decoded[:, start:stop] = samples
            return done

        return write_batches(work, self._edges, _WORST_BYTES_A_SAMPLE * len(thresholds))

    def trial(self, coarseness: Reals) -> Samples:
        decoded = np.empty_like(self._signal.samples)
        self._code(coarseness, decoded)
        return decoded

    def encode(self, coarseness: Reals) -> Encoded:
        return Encoded(bytes(self._precisions), Blocks(self._edges, {_STREAM: self._code(coarseness, None)}))


class _Decoder:
    def __init__(self, model: bytes, channels: int) -> None:
        if len(model) != channels or max(model) > 32:
            raise DamageError("The dpcm model is malformed.")
        self._thresholds = _thresholds(list(model))

    def decode(self, blocks: Blocks) -> Samples:
        thresholds = self._thresholds
        samples = np.zeros((len(thresholds), blocks.edges[-1] - blocks.edges[0]), dtype=np.int32)

        def work(data: Bytes, offsets: Integers, edges: Integers) -> bool:
            # Spans and peak errors come from the stream; any arrays of their types stand in.
            return _code_blocks(data, offsets, True, samples, edges, edges[:1], thresholds, thresholds)

        read_batches(work, blocks.edges, blocks.streams[_STREAM], _STREAM)
        return samples


class _Dpcm:
    streams: tuple[str, ...] = (_STREAM,)
    bounds_peak = True

    def encoder(self, signal: Signal) -> _Encoder:
        return _Encoder(signal)

    def decoder(self, model: bytes, channels: int, length: int) -> _Decoder:
        return _Decoder(model, channels)


METHOD = _Dpcm()
