"""A binary arithmetic coder. Each `code_*` call writes or reads, as the coder was started, so a context
model is written once: when reading, the value passed is ignored and the one read is returned.

No value passes 2**41, so the code means the same compiled and interpreted.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ecgarchive.jit import kernel

Coder = NDArray[np.int64]
Bytes = NDArray[np.uint8]

# The fields of a coder. When reading, _LOW is the distance of the code value from the interval's start.
_LOW, _RANGE, _POSITION, _START, _STOP, _READING = range(6)
ONE = 1 << 16
"""Probabilities are counted in 65536ths."""
_COUNT_BITS = 8
_COUNT_LIMIT = 255
FRESH = (ONE // 2) << _COUNT_BITS
"""A context that has seen nothing: the probability of a 1, above a count of the bits seen."""
LENGTH_CONTEXTS = 40
"""Contexts that `code_number` needs."""


@kernel
def new_coder() -> Coder:
    return np.zeros(6, dtype=np.int64)


@kernel
def start_coder(coder: Coder, buffer: Bytes, start: int, stop: int, reading: bool) -> None:
    """Write into, or read from, `buffer[start:stop]`. Bytes past `stop` read as 0 and are not written."""
    coder[_LOW], coder[_RANGE], coder[_READING] = 0, 1 << 32, 1 if reading else 0
    coder[_START], coder[_POSITION], coder[_STOP] = start, start, min(stop, buffer.size)
    if reading:
        for position in range(start, start + 4):
            coder[_LOW] = (coder[_LOW] << 8) | (np.int64(buffer[position]) if position < coder[_STOP] else 0)
        coder[_POSITION] = start + 4


@kernel
def _shift_out(coder: Coder, buffer: Bytes) -> None:
    position = coder[_POSITION]
    if position < coder[_STOP]:
        if coder[_LOW] >> 32:
            earlier = position - 1
            while buffer[earlier] == 255:
                buffer[earlier] = 0
                earlier -= 1
            buffer[earlier] += 1
        buffer[position] = (coder[_LOW] >> 24) & 255
    coder[_LOW] = (coder[_LOW] & 0xFFFFFF) << 8


@kernel
def finish_coder(coder: Coder, buffer: Bytes) -> int:
    """End a written run with as few bytes as will do. Returns its end, or -1 if it did not fit."""
    for zeros in (32, 24):
        rounded = ((coder[_LOW] + (1 << zeros) - 1) >> zeros) << zeros
        if rounded < coder[_LOW] + coder[_RANGE]:
            break
    coder[_LOW] = rounded
    _shift_out(coder, buffer)
    end = coder[_POSITION] + 1
    if end > coder[_STOP]:
        return -1
    while end > coder[_START] and buffer[end - 1] == 0:
        end -= 1
    return end


@kernel(_nrt=False)
def code_bit(coder: Coder, buffer: Bytes, probability: int, bit: int) -> int:
    """One bit, of which a 1 has the given probability, from 1 to ONE - 1."""
    split = (coder[_RANGE] >> 16) * probability
    reading = coder[_READING]
    if reading:
        bit = 1 if coder[_LOW] < split else 0
    if bit:
        coder[_RANGE] = split
    else:
        coder[_LOW] += -split if reading else split
        coder[_RANGE] -= split
    while coder[_RANGE] < 1 << 24:
        position = coder[_POSITION]
        if reading:
            coder[_LOW] = (coder[_LOW] << 8) | (np.int64(buffer[position]) if position < coder[_STOP] else 0)
        else:
            _shift_out(coder, buffer)
        coder[_POSITION] = position + 1
        coder[_RANGE] <<= 8
    return bit


@kernel(_nrt=False)
def code_adaptive(coder: Coder, buffer: Bytes, contexts: NDArray[np.int64], which: int, bit: int) -> int:
    """One bit under `contexts[which]`, which learns as a frequency count does, and later forgets slowly."""
    probability, count = contexts[which] >> _COUNT_BITS, contexts[which] & _COUNT_LIMIT
    bit = code_bit(coder, buffer, probability, bit)
    if bit:
        probability += (ONE - 1 - probability) // (count + 2)
    else:
        probability -= (probability - 1) // (count + 2)
    contexts[which] = (probability << _COUNT_BITS) | min(count + 1, _COUNT_LIMIT)
    return bit


@kernel(_nrt=False)
def code_plain(coder: Coder, buffer: Bytes, bits: int, value: int) -> int:
    """The low `bits` bits of a value, highest first, each as likely 0 as 1."""
    result = 0
    for place in range(bits - 1, -1, -1):
        result = (result << 1) | code_bit(coder, buffer, ONE // 2, (value >> place) & 1)
    return result


@kernel(_nrt=False)
def code_number(coder: Coder, buffer: Bytes, contexts: NDArray[np.int64], first: int, value: int) -> int:
    """A number from 0 to 2**41 - 2 as an Exp-Golomb code, its length learnt in the contexts from `first`."""
    length = 0
    while length < LENGTH_CONTEXTS and code_adaptive(
        coder, buffer, contexts, first + length, 1 if (value + 1) >> (length + 1) else 0
    ):
        length += 1
    return (1 << length) + code_plain(coder, buffer, length, value + 1) - 1
