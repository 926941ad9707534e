"""The residual layer: corrections to any method's output. Specified in docs/codecs/common.md."""

from __future__ import annotations

import numpy as np

from ecgarchive.blocks import Blocks, Stream
from ecgarchive.channels import INT32_MAX, INT32_MIN
from ecgarchive.codecs.arithmetic import (
    FRESH,
    LENGTH_CONTEXTS,
    Coder,
    code_adaptive,
    code_number,
    code_plain,
    finish_coder,
    new_coder,
    start_coder,
)
from ecgarchive.codecs.arrays import Bytes, Integers, Mask, Samples, widen
from ecgarchive.codecs.batches import read_batches, write_batches
from ecgarchive.codecs.envelope import NO_MARKER, RESIDUAL_STREAM, Envelope
from ecgarchive.jit import kernel

UNBOUNDED = 2**32
"""A tolerance that no error passes."""
_WORST_BYTES_A_SAMPLE = 64
_CHUNK = 16
_SLOPES, _LEVELS, _UNARY = 3, 9, 8
# Where each kind of context starts.
_TOLERANCE = 0
_LENGTH = _TOLERANCE + LENGTH_CONTEXTS
_ESCAPE = _LENGTH + LENGTH_CONTEXTS
_MOVED = _ESCAPE + LENGTH_CONTEXTS
_UPWARDS = _MOVED + 1
_QUIET = _UPWARDS + 1
_SIGN = _QUIET + _SLOPES
_NONZERO = _SIGN + 3
_MAGNITUDE = _NONZERO + _LEVELS * _SLOPES
_CONTEXTS = _MAGNITUDE + _LEVELS * _UNARY


@kernel(_nrt=False)
def _within(source: Samples, samples: Samples, valid: Mask, start: int, stop: int, tolerance: int) -> bool:
    for time in range(start, stop):
        if valid[time] and abs(widen(source[time]) - widen(samples[time])) > tolerance:
            break
    else:
        return True
    return False


@kernel(_nrt=False)
def _fit_weights(source: Samples, samples: Samples, valid: Mask, start: int, stop: int) -> int:
    """Two weights that predict an error from the two before it, in 16ths, packed as they are stored."""
    lag_0, lag_1, lag_2, last, before_last = 1.0, 0.0, 0.0, 0.0, 0.0
    for time in range(start, stop):
        if valid[time]:
            error = float(source[time]) - float(samples[time])
            lag_0, lag_1, lag_2 = lag_0 + error * error, lag_1 + error * last, lag_2 + error * before_last
            last, before_last = error, last
    first = lag_1 / lag_0
    second = min(max(round(16 * (lag_2 / lag_0 - first * first) / max(1 - first * first, 1e-9)), -16), 15)
    return (min(max(round(first * (16 - second)), -32), 31) + 32) << 5 | (second + 16)


@kernel(_nrt=False, forceinline=True)
def _slope_class(slope: int, tolerance: int) -> int:
    """Errors gather where the signal is steep."""
    return (1 if slope > tolerance + 4 else 0) + (1 if slope > 4 * tolerance + 16 else 0)


@kernel(_nrt=False)
def _code_index(
    coder: Coder, buffer: Bytes, contexts: Integers, activity: int, slope: int, previous: int, index: int
) -> int:
    """One quantised correction. `activity` is 64 times the recent mean size of those before it."""
    bits = 0
    while activity >> bits:
        bits += 1
    level, shift = min(bits, _LEVELS - 1), max(bits - (_LEVELS - 1), 0)
    if not code_adaptive(coder, buffer, contexts, _NONZERO + level * _SLOPES + slope, 1 if index else 0):
        return 0
    trend = 0 if previous == 0 else 1 if previous > 0 else 2
    negative = code_adaptive(coder, buffer, contexts, _SIGN + trend, 1 if index < 0 else 0)
    excess = max(abs(index) - 1, 0)
    wanted, high = excess >> shift, 0
    while high < _UNARY and code_adaptive(
        coder, buffer, contexts, _MAGNITUDE + level * _UNARY + high, 1 if wanted > high else 0
    ):
        high += 1
    if high == _UNARY:
        high += code_number(coder, buffer, contexts, widen(_ESCAPE), max(wanted - _UNARY, 0))
    size = 1 + (min(high, (1 << 36) >> shift) << shift) + code_plain(coder, buffer, shift, excess)
    return -size if negative else size


@kernel(_nrt=False)
def _code_channel(
    coder: Coder,
    buffer: Bytes,
    reading: bool,
    contexts: Integers,
    source: Samples,
    samples: Samples,
    valid: Mask,
    cut_stops: Integers,
    tolerances: Integers,
    limits: Integers,
) -> None:
    """Correct one channel of one block in place. `limits` are its low, high and marker."""
    low, high, marker = limits[0], limits[1], limits[2]
    size, cut, stop = samples.size, 0, widen(0)
    while stop < size:
        start, tolerance, length = stop, widen(UNBOUNDED), widen(0)
        if not reading:
            while cut_stops[cut] <= start:
                cut += 1
            while cut_stops[cut] < size and tolerances[cut + 1] == tolerances[cut]:
                cut += 1
            length = cut_stops[cut] - start if cut_stops[cut] < size else 0
            if not _within(source, samples, valid, start, min(cut_stops[cut], size), tolerances[cut]):
                tolerance = tolerances[cut]
        stored = code_number(coder, buffer, contexts, widen(_TOLERANCE), (tolerance + 1) % (UNBOUNDED + 1))
        tolerance = min(stored - 1, UNBOUNDED) if stored else UNBOUNDED
        length = code_number(coder, buffer, contexts, widen(_LENGTH), length)
        stop = min(start + length, size) if length else size
        weight_1 = weight_2 = 0
        if tolerance == 0:
            weights = 0 if reading else _fit_weights(source, samples, valid, start, stop)
            weights = code_plain(coder, buffer, widen(11), weights)
            weight_1, weight_2 = (weights >> 5) - 32, (weights & 31) - 16

        step = 2 * tolerance + 1
        quiet_until = stop if tolerance == UNBOUNDED else start
        activity = index = last = before_last = widen(0)
        base = widen(samples[start])
        for time in range(start, stop):
            earlier, base = base, widen(samples[time])
            if activity == 0 and time >= quiet_until and (time - start) % _CHUNK == 0:
                end, least, most = min(time + _CHUNK, stop), base, base
                for ahead in range(time, end):
                    least, most = min(least, widen(samples[ahead])), max(most, widen(samples[ahead]))
                quiet = 1 if not reading and _within(source, samples, valid, time, end, tolerance) else 0
                if code_adaptive(
                    coder, buffer, contexts, _QUIET + _slope_class((most - least) >> 1, tolerance), quiet
                ):
                    quiet_until, last, before_last = end, 0, 0
            if not valid[time]:
                continue
            value = base
            if time >= quiet_until:
                value += (weight_1 * last + weight_2 * before_last + 8) >> 4
                wanted = 0 if reading else (widen(source[time]) - value + tolerance) // step
                slope = _slope_class(abs(widen(samples[min(time + 1, stop - 1)]) - earlier), tolerance)
                index = _code_index(coder, buffer, contexts, activity, slope, index, wanted)
                activity += ((abs(index) << 6) - activity) >> 3
                # Only a damaged stream meets this limit, which keeps the product inside 64 bits.
                limited = min(max(index, -(1 << 29)), 1 << 29) if tolerance >> 20 else index
                value = min(max(value + limited * step, low), high)
                last, before_last = value - base, last
            if value == marker and code_adaptive(
                coder, buffer, contexts, widen(_MOVED), 1 if source[time] != marker else 0
            ):
                upwards = code_adaptive(
                    coder, buffer, contexts, widen(_UPWARDS), 1 if source[time] > marker else 0
                )
                value = min(max(value + 2 * upwards - 1, low), high)
            samples[time] = value


@kernel
def _code_blocks(
    buffer: Bytes,
    offsets: Integers,
    reading: bool,
    source: Samples,
    samples: Samples,
    valid: Mask,
    edges: Integers,
    cuts: Integers,
    tolerances: Integers,
    limits: Integers,
) -> bool:
    coder = new_coder()
    contexts = np.empty(_CONTEXTS, dtype=np.int64)
    cut_stops = np.empty(cuts.size - 1, dtype=np.int64)
    for block in range(edges.size - 1):
        start, stop = edges[block], edges[block + 1]
        if not 0 <= start < stop <= samples.shape[1] or offsets[block] < 0:
            return False
        for place in range(_CONTEXTS):
            contexts[place] = FRESH
        for cut in range(cut_stops.size):
            cut_stops[cut] = cuts[cut + 1] - start
        start_coder(coder, buffer, offsets[block], offsets[block + 1] if reading else buffer.size, reading)
        for channel in range(samples.shape[0]):
            wanted, row, row_valid = (
                source[channel, start:stop],
                samples[channel, start:stop],
                valid[channel, start:stop],
            )
            # A run of 1 bits is written as no bytes at all, so a block with nothing to correct is empty.
            untouched, cut = widen(1), 0
            for time in range(0 if reading else row.size):
                while cut_stops[cut] <= time:
                    cut += 1
                error = abs(widen(wanted[time]) - widen(row[time]))
                if row_valid[time] and error > (
                    0 if row[time] == limits[channel, 2] else tolerances[channel, cut]
                ):
                    untouched = 0
                    break
            if not code_plain(coder, buffer, widen(1), untouched):
                _code_channel(
                    coder,
                    buffer,
                    reading,
                    contexts,
                    wanted,
                    row,
                    row_valid,
                    cut_stops,
                    tolerances[channel],
                    limits[channel],
                )
        if not reading:
            offsets[block + 1] = finish_coder(coder, buffer)
            if offsets[block + 1] < 0:
                return False
    return True


def _limits(envelope: Envelope, channels: int) -> Integers:
    limits = np.empty((channels, 3), dtype=np.int64)
    limits[:, 0] = INT32_MIN if envelope.lows is None else envelope.lows
    limits[:, 1] = INT32_MAX if envelope.highs is None else envelope.highs
    limits[:, 2] = NO_MARKER if envelope.markers is None else envelope.markers
    return limits


def _own_mask(valid: Mask | None, samples: Samples) -> Mask:
    return np.ones(samples.shape, dtype=np.bool_) if valid is None else valid.copy()


def encode_residual(
    source: Samples,
    decoded: Samples,
    valid: Mask | None,
    edges: Integers,
    cuts: Integers,
    tolerances: Integers,
    envelope: Envelope,
) -> Stream:
    """What brings a method's output off the markers, and within the tolerance of each channel and cut."""
    limits, tolerances = _limits(envelope, len(source)), np.ascontiguousarray(tolerances)

    def work(buffer: Bytes, offsets: Integers, edges: Integers) -> bool:
        start, stop = edges[0], edges[-1]
        wanted, samples = source[:, start:stop].copy(), decoded[:, start:stop].copy()
        envelope.clip(samples)
        mask = _own_mask(None if valid is None else valid[:, start:stop], samples)
        return _code_blocks(
            buffer, offsets, False, wanted, samples, mask, edges - start, cuts - start, tolerances, limits
        )

    return write_batches(work, edges, _WORST_BYTES_A_SAMPLE * len(source))


def apply_residual(samples: Samples, valid: Mask | None, blocks: Blocks, envelope: Envelope) -> None:
    """Correct a method's clipped output in place."""
    limits, mask = _limits(envelope, len(samples)), _own_mask(valid, samples)

    def work(data: Bytes, offsets: Integers, edges: Integers) -> bool:
        # The source, cuts and tolerances are not used in reading; any arrays of their types stand in.
        return _code_blocks(data, offsets, True, samples, samples, mask, edges, edges[:1], limits, limits)

    read_batches(work, blocks.edges, blocks.streams[RESIDUAL_STREAM], RESIDUAL_STREAM)
