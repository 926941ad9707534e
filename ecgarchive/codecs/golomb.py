"""Plain bits and Golomb codes. Each `code_*` call writes or reads, as the cursor was started."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ecgarchive.codecs.arrays import Bytes, widen
from ecgarchive.jit import kernel

Cursor = NDArray[np.int64]

_PENDING, _HELD, _POSITION, _STOP, _READING = range(5)
CURSOR_FIELDS = 5
_LONGEST_QUOTIENT = 24
_ESCAPE_BITS = 34


@kernel(_nrt=False)
def start_bits(cursor: Cursor, start: int, stop: int, reading: bool) -> None:
    """Bytes past `stop` read as 0. A writer must be given room enough."""
    cursor[_PENDING], cursor[_HELD], cursor[_POSITION], cursor[_STOP] = 0, 0, start, stop
    cursor[_READING] = 1 if reading else 0


@kernel(_nrt=False, forceinline=True)
def code_bits(cursor: Cursor, buffer: Bytes, count: int, value: int) -> int:
    """A value of up to 40 bits, highest first."""
    pending, held, position = cursor[_PENDING], cursor[_HELD], cursor[_POSITION]
    if cursor[_READING]:
        while held < count:
            pending = (pending << 8) | (widen(buffer[position]) if position < cursor[_STOP] else 0)
            position += 1
            held += 8
        held -= count
        value = pending >> held
    else:
        pending = (pending << count) | value
        held += count
        while held >= 8:
            held -= 8
            buffer[position] = (pending >> held) & 255
            position += 1
    cursor[_PENDING], cursor[_HELD], cursor[_POSITION] = pending & ((1 << held) - 1), held, position
    return value


@kernel(_nrt=False)
def finish_bits(cursor: Cursor, buffer: Bytes) -> int:
    """Skip to the end of the byte, and return the position after it."""
    code_bits(cursor, buffer, cursor[_HELD] if cursor[_READING] else -cursor[_HELD] % 8, widen(0))
    return cursor[_POSITION]


@kernel(_nrt=False, forceinline=True)
def _code_unary(cursor: Cursor, buffer: Bytes, longest: int, value: int) -> int:
    """So many 0 bits and a 1, which is left out after `longest` of them."""
    if not cursor[_READING]:
        closed = 1 if value < longest else 0
        code_bits(cursor, buffer, value + closed, closed)
        return value
    zeros = 0
    while zeros < longest and not code_bits(cursor, buffer, widen(1), value):
        zeros += 1
    return zeros


@kernel(_nrt=False, forceinline=True)
def code_golomb(cursor: Cursor, buffer: Bytes, shift: int, value: int) -> int:
    """A value below 2**34 in the Golomb code of parameter 2**shift, with an escape for long quotients."""
    longest = widen(_LONGEST_QUOTIENT)
    quotient = _code_unary(cursor, buffer, longest, min(value >> shift, longest))
    if quotient == longest:
        quotient, shift = 0, _ESCAPE_BITS
    return (quotient << shift) | code_bits(cursor, buffer, shift, value & ((1 << shift) - 1))


@kernel(_nrt=False)
def code_exp_golomb(cursor: Cursor, buffer: Bytes, value: int) -> int:
    """A value below 2**34 - 1."""
    length = 0
    while (value + 1) >> (length + 1):
        length += 1
    length = _code_unary(cursor, buffer, widen(_ESCAPE_BITS - 1), length)
    return (1 << length) + code_bits(cursor, buffer, length, value + 1 - (1 << length)) - 1
