"""Frames to and from the bytes of a block. Each model is written once, for both directions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ecgarchive.codecs.arithmetic import (
    FRESH,
    LENGTH_CONTEXTS,
    ONE,
    Bytes,
    Coder,
    code_adaptive,
    code_bit,
    code_number,
    finish_coder,
    start_coder,
)
from ecgarchive.codecs.wavelet_net.frames import BLENDS, SAMPLES, Frame, most_atoms
from ecgarchive.codecs.wavelet_net.morlet import (
    LARGEST_AMPLITUDE,
    OCTAVES,
    STEP_CODES,
    Integers,
    Points,
    fineness,
    lattice_scale,
)
from ecgarchive.errors import DamageError
from ecgarchive.jit import kernel

STREAMS = ("weights", "translations", "scales", "samples")
_WEIGHTS, _TRANSLATIONS, _SCALES, _SAMPLES = range(4)
_LARGEST_VALUE = 1 << 38
# Sets of contexts for numbers overlap, since only their first few are in common use.
_SET, _GROUPS, _GAP_CLASSES, _ACTIVITIES = 8, 8, 16, 8
_KIND = 0
_OCTAVE = _KIND + 4
_SIGN = _OCTAVE + 16 * _GROUPS
_GAP = _SIGN + 2 * _GROUPS
_AMPLITUDE = _GAP + _GAP_CLASSES * 9
_VALUE_SIGN = _AMPLITUDE + _SET * _GROUPS * 2
_VALUE = _VALUE_SIGN + 3
_HEADER = _VALUE + _SET * _ACTIVITIES
CONTEXTS = _HEADER + 3 * 16 + LENGTH_CONTEXTS
_PRIORS = np.array([0, 1, 3, 6, 10, 15, 20, 26, 32, 38, 44, 49, 54, 58, 61, 63])
"""The probability of a 1 in 64ths; the first stands for a fresh context."""
_PRIOR_COUNT = 40


def first_contexts(model: bytes) -> Integers:
    """The state in which every block starts: four bits for each context, fresh where the model ends."""
    if 2 * len(model) > CONTEXTS + 1:
        raise DamageError("The model of a wavelet network is too long.")
    octets = np.frombuffer(model.ljust(CONTEXTS // 2 + 1, b"\0"), dtype=np.uint8)
    priors = _PRIORS[np.column_stack((octets >> 4, octets & 15)).ravel()[:CONTEXTS]]
    return np.where(priors > 0, (priors * (ONE // 64) << 8) + _PRIOR_COUNT, FRESH)


def model_of(contexts: Integers) -> bytes:
    """The model that is nearest to what these contexts have learnt."""
    nearest = 1 + np.abs((contexts >> 8)[:, None] - _PRIORS[1:] * (ONE // 64)).argmin(axis=1)
    nibbles = np.append(np.where(contexts & 255 >= 6, nearest, 0), [0] * (CONTEXTS % 2)).astype(np.uint8)
    return (nibbles[::2] << 4 | nibbles[1::2]).tobytes().rstrip(b"\0")


@kernel(_nrt=False)
def _code_uniform(coder: Coder, buffer: Bytes, count: int, value: int) -> int:
    """One of `count` equally likely values, by halving."""
    low = 0
    while count > 1:
        half = count >> 1
        if code_bit(coder, buffer, half * ONE // count, 1 if value < low + half else 0):
            count = half
        else:
            low, count = low + half, count - half
    return low


@kernel(_nrt=False)
def _code_tree(coder: Coder, buffer: Bytes, contexts: Integers, first: int, bits: int, value: int) -> int:
    node = 1
    for place in range(bits - 1, -1, -1):
        node = 2 * node + code_adaptive(coder, buffer, contexts, first + node, (value >> place) & 1)
    return node - (1 << bits)


@kernel(_nrt=False)
def _code_header(coder: Coder, buffer: Bytes, contexts: Integers, header: Integers) -> None:
    """Kind, offset, step and K, in place."""
    header[0] = _code_tree(coder, buffer, contexts, np.int64(_KIND), np.int64(2), header[0])
    folded = code_number(
        coder, buffer, contexts, np.int64(_HEADER + 32), 2 * abs(header[1]) - (header[1] < 0)
    )
    header[1] = -((folded + 1) >> 1) if folded & 1 else folded >> 1
    if header[0] != SAMPLES:
        header[3] = code_number(coder, buffer, contexts, np.int64(_HEADER), header[3])
    if header[0] or header[3]:
        header[2] = code_number(coder, buffer, contexts, np.int64(_HEADER + 16), header[2])


@kernel(_nrt=False)
def _code_points(coders: Integers, buffer: Bytes, contexts: Integers, points: Points, size: int) -> bool:
    """In place. False for values that no encoder writes."""
    weights, translations, scales = coders[_WEIGHTS], coders[_TRANSLATIONS], coders[_SCALES]
    last_translation, last_group, was_strong, was_negative = 0.0, 0, 0, 0
    for row in range(points.shape[0]):
        amplitude, place, index = np.int64(points[row, 0]), np.int64(points[row, 1]), np.int64(points[row, 2])
        octave = index // max(fineness(amplitude), 1)
        octave = _code_tree(scales, buffer, contexts, _OCTAVE + 16 * last_group, np.int64(4), octave)
        group = min(octave, _GROUPS - 1)
        first = _AMPLITUDE + _SET * (2 * group + was_strong)
        magnitude = 1 + code_number(weights, buffer, contexts, first, max(abs(amplitude) - 1, 0))
        if octave >= OCTAVES or magnitude > LARGEST_AMPLITUDE:
            return False
        first = _SIGN + 2 * group + was_negative
        negative = code_adaptive(weights, buffer, contexts, first, 1 if amplitude < 0 else 0)
        count = fineness(magnitude)
        index = octave * count + _code_uniform(scales, buffer, count, index % count)

        # The distance from the atom before: its class in samples, then one of the lattice's places there.
        spacing = lattice_scale(magnitude, index)[1]
        first = _GAP + _GAP_CLASSES * (3 * min(group >> 1, 2) + min(last_group >> 1, 2))
        low, gap_class = int(last_translation / spacing), 0
        while True:
            high = int((last_translation + (1 << gap_class)) / spacing) + 1
            if high > low and not code_adaptive(
                translations, buffer, contexts, first + gap_class, 1 if place >= high else 0
            ):
                break
            low, gap_class = high, gap_class + 1
            if gap_class == _GAP_CLASSES:
                return False
        place = low + _code_uniform(translations, buffer, high - low, place - low)
        last_translation = place * spacing
        if last_translation > size + 1:
            return False
        points[row, 0], points[row, 1], points[row, 2] = -magnitude if negative else magnitude, place, index
        last_group, was_strong, was_negative = group, 1 if magnitude >= 6 else 0, negative
    return True


@kernel(_nrt=False)
def _code_values(coder: Coder, buffer: Bytes, contexts: Integers, values: Integers) -> bool:
    """In place, each predicted from the two before it. False for values that no encoder writes."""
    last = slope = activity = 0
    for index in range(values.size):
        trend = (3 * abs(slope)) >> 2
        predicted = last + (trend if slope > 0 else -trend)
        level = 0
        while level < _ACTIVITIES - 1 and activity >> (level + 1):
            level += 1
        error = values[index] - predicted
        magnitude = code_number(coder, buffer, contexts, _VALUE + _SET * level, abs(error))
        first = _VALUE_SIGN + (0 if slope == 0 else 1 if slope > 0 else 2)
        negative = magnitude > 0 and code_adaptive(coder, buffer, contexts, first, 1 if error < 0 else 0) > 0
        value = predicted + (-magnitude if negative else magnitude)
        if abs(value) > _LARGEST_VALUE:
            return False
        values[index], last, slope = value, value, value - last
        activity += (8 * magnitude - activity) >> 2
    return True


def _start(buffer: Bytes, bounds: Sequence[int], reading: bool) -> Integers:
    coders = np.zeros((len(STREAMS), 6), dtype=np.int64)
    for stream, coder in enumerate(coders):
        start_coder(coder, buffer, bounds[stream], bounds[stream + 1], reading)
    return coders


def write_block(frames: Sequence[Frame], size: int, contexts: Integers) -> list[bytes]:
    """The block's share of each stream. The contexts are left as the block leaves them."""
    # A number takes at most 40 decisions of two bytes, and 40 plain bits.
    room = 96 * sum(4 + len(frame.points) + frame.values.size for frame in frames)
    buffer, bounds = np.empty(len(STREAMS) * room, dtype=np.uint8), range(0, (len(STREAMS) + 1) * room, room)
    coders = _start(buffer, bounds, False)
    for kind, offset, step_code, points, values in frames:
        _code_header(coders[_WEIGHTS], buffer, contexts, np.array([kind, offset, step_code, len(points)]))
        fitted = _code_points(coders, buffer, contexts, points, size)
        if not (fitted and _code_values(coders[_SAMPLES], buffer, contexts, values)):
            raise RuntimeError("A frame of a wavelet network has values that its format cannot hold.")
    return [
        buffer[start : finish_coder(coder, buffer)].tobytes()
        for start, coder in zip(bounds, coders, strict=False)
    ]


def read_block(pieces: Sequence[Bytes], channels: int, size: int, contexts: Integers) -> list[Frame]:
    buffer, frames = np.concatenate(pieces), []
    coders = _start(buffer, np.cumsum([0, *map(len, pieces)]).tolist(), True)
    for _ in range(channels):
        header = np.zeros(4, dtype=np.int64)
        _code_header(coders[_WEIGHTS], buffer, contexts, header)
        kind, offset, step_code, count = header.tolist()
        stored = size if kind == SAMPLES else 2 * BLENDS[kind].size
        if step_code >= STEP_CODES or count > most_atoms(size) or stored > size:
            raise DamageError("A frame of a wavelet network has an impossible header.")
        points, values = np.zeros((count, 3), dtype=np.int32), np.zeros(stored, dtype=np.int64)
        sound = _code_points(coders, buffer, contexts, points, size)
        if not (sound and _code_values(coders[_SAMPLES], buffer, contexts, values)):
            raise DamageError("A frame of a wavelet network has impossible parameters.")
        frames.append(Frame(kind, offset, step_code, points, values))
    return frames
