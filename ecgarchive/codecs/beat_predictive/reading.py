"""Reading the range asymmetric numeral system (rANS; Duda 2013) that all of the method's bytes are in."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ecgarchive.codecs.beat_predictive.machine import inlined, inner, keep_small, seldom_run, signed, unsigned
from ecgarchive.codecs.beat_predictive.tables import (
    CENTRED,
    ESCAPE,
    REACH,
    SLOT_BITS,
    SLOTS,
    TABLE_BITS,
    TABLE_MASK,
    grade_of,
    law_of,
)

Reader = NDArray[np.int64]
"""The state, the place of the next word, the place after the last, whether damage was seen; then words."""
Integers = NDArray[np.int64]
Symbols = NDArray[np.uint8]
Spans = NDArray[np.uint32]
STATE, PLACE, END, DAMAGED, _FIRST_WORD = range(5)
FLOOR = 1 << 24
"""A word is read whenever the state falls below this."""
LONGEST_NUMBER = 46
LIST_MEMORY = 2
"""A list's expected size moves this power of a half of the way to each new value."""


@inlined
def refill(reader: Reader, state: int, place: int) -> tuple[int, int]:
    """Without a branch, since no processor could predict it."""
    needed = ((state - FLOOR) & (place - reader[END])) >> 63
    return (state << (needed & 16)) | (reader[unsigned(place)] & needed), place - needed


def new_reader(most_bytes: int) -> Reader:
    return np.empty(_FIRST_WORD + most_bytes // 2 + 1, dtype=np.int64)


@inner
def open_reader(reader: Reader, data: NDArray[np.uint8], start: int, stop: int) -> None:
    keep_small()
    odd, words = (stop - start) & 1, (stop - start) >> 1
    for word in range(words):
        high, low = data[unsigned(start + odd + 2 * word)], data[unsigned(start + odd + 2 * word + 1)]
        reader[unsigned(_FIRST_WORD + word)] = signed(high) << 8 | signed(low)
    reader[END], reader[DAMAGED] = _FIRST_WORD + words, 0
    state, place = signed(data[start] if odd else 0), signed(_FIRST_WORD)
    for _ in range(2):
        state, place = refill(reader, state, place)
    reader[STATE], reader[PLACE] = state, place


@inlined
def ended_well(reader: Reader) -> bool:
    """A writer starts from state 0, so a reader that was given the same laws ends there."""
    return reader[STATE] == 0 and reader[PLACE] == reader[END] and not reader[DAMAGED]


@inner
def read_bits(reader: Reader, count: int) -> int:
    keep_small()
    value = 0
    for done in range(0, count, 16):
        bits = min(count - done, 16)
        value |= (reader[STATE] & ((1 << bits) - 1)) << done
        reader[STATE], reader[PLACE] = refill(reader, reader[STATE] >> bits, reader[PLACE])
    return value


@inner
def read_number(reader: Reader, least: int, most: int) -> int:
    """A signed Exp-Golomb number. One outside the limits counts as damage and is brought inside."""
    keep_small()
    length = signed(0)
    while length < LONGEST_NUMBER and read_bits(reader, signed(1)):
        length += 1
    folded = (1 << length) + read_bits(reader, length) - 1
    number = (folded >> 1) ^ -(folded & 1)
    if not least <= number <= most:
        reader[DAMAGED] = 1
    return max(least, min(number, most))


@inner
def _read_rest(reader: Reader, symbol: int, low_bits: int, limit: int) -> int:
    seldom_run()
    value = symbol - REACH
    if symbol == ESCAPE:
        most = (limit >> low_bits) + 1
        value = read_number(reader, -most, most)
    return max(-limit, min((value << low_bits) + read_bits(reader, low_bits) - ((1 << low_bits) >> 1), limit))


@inlined
def read_value(
    reader: Reader, state: int, place: int, symbols: Symbols, spans: Spans, law: int, limit: int
) -> tuple[int, int, int]:
    """A value, and the state and place that the caller keeps in registers. `limit` is above REACH."""
    table, slot = law & TABLE_MASK, state & (SLOTS - 1)
    symbol = signed(symbols[unsigned(table << SLOT_BITS | slot)])
    span = signed(spans[unsigned(table << 8 | symbol)])
    state, place = refill(reader, (span & 0xFFFF) * (state >> SLOT_BITS) + slot - (span >> 16), place)
    value = symbol - REACH
    if symbol == ESCAPE or law > TABLE_MASK:
        reader[STATE], reader[PLACE] = state, place
        value = _read_rest(reader, symbol, law >> TABLE_BITS, limit)
        state, place = reader[STATE], reader[PLACE]
    return value, state, place


@inlined
def list_law(expected: int) -> int:
    return law_of(grade_of(expected + 24), signed(0), signed(CENTRED))


@inlined
def next_expected(expected: int, value: int) -> int:
    return expected + (((abs(value) << 8) - expected) >> LIST_MEMORY)


@inner
def read_list(
    reader: Reader, symbols: Symbols, spans: Spans, values: Integers, first: int, most: int
) -> None:
    """Fills `most` of the values from `first` on with a list of at most that many, then with zeros."""
    keep_small()
    count = read_number(reader, signed(0), most)
    expected = 256 << read_number(reader, signed(0), signed(32)) if count else signed(0)
    state, place = reader[STATE], reader[PLACE]
    for index in range(first, first + count):
        value, state, place = read_value(
            reader, state, place, symbols, spans, list_law(expected), signed(1 << 33)
        )
        values[unsigned(index)], expected = value, next_expected(expected, value)
    reader[STATE], reader[PLACE] = state, place
    for index in range(first + count, first + most):
        values[unsigned(index)] = 0
