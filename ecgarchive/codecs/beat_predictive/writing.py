"""Writing what `reading` reads. rANS writes backwards, so all values are collected first."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ecgarchive.codecs.beat_predictive.machine import bit_length, entry, inner, keep_small, signed, unsigned
from ecgarchive.codecs.beat_predictive.reading import FLOOR, Integers, Spans, list_law, next_expected
from ecgarchive.codecs.beat_predictive.tables import ESCAPE, REACH, SLOT_BITS, TABLE_BITS, TABLE_MASK, bank

NUMBER = -1
"""In place of a law: the value is an Exp-Golomb number."""
ABSENT = -2
"""In place of a law: the value is not written."""
Laws = NDArray[np.int32]
_CEILING = FLOOR << 16
_MOST_WORDS = 10


class Writer:
    """Numbers and lists, in the order in which they will be read."""

    def __init__(self) -> None:
        self._values: list[int] = []
        self._lists: list[int] = []

    def numbers(self, *numbers: int) -> None:
        self._values.extend(numbers)

    def sequence(self, values: ArrayLike) -> None:
        """Zeros at the end are left for the reader to fill in."""
        integers = np.asarray(values, dtype=np.int64)
        used = integers.nonzero()[0]
        items = integers[: used[-1] + 1].tolist() if used.size else []
        self.numbers(len(items))
        if items:
            self.numbers(max((sum(map(abs, items[:3])) // 3).bit_length() - 1, 0))
            self._lists.append(len(self._values))
            self._values.extend(items)

    def changes(self, values: Integers) -> None:
        """A sequence of the first value and each later one less the one before."""
        self.sequence(np.concatenate([values[:1], values[1:] - values[:-1]]))

    def extend(self, other: Writer) -> None:
        self._lists.extend(start + len(self._values) for start in other._lists)
        self._values.extend(other._values)

    def to_bytes(self) -> bytes:
        values = np.array(self._values, dtype=np.int64)
        laws = np.full(values.size, NUMBER, dtype=np.int32)
        _list_laws(values, np.array(self._lists, dtype=np.int64), laws)
        return write_values([(values, laws)])


def write_values(pieces: list[tuple[Integers, Laws]]) -> bytes:
    """Values and the law of each, in the order in which they will be read."""
    state, first = 0, _MOST_WORDS * sum(values.size for values, _ in pieces)
    words = np.empty(first, dtype=np.uint16)
    for values, laws in reversed(pieces):
        state, first = _write(values, laws, bank().spans, words, state, first)
    return state.to_bytes((state.bit_length() + 7) // 8, "big") + words[first:].astype(">u2").tobytes()


@entry
def _list_laws(values: Integers, starts: Integers, laws: Laws) -> None:
    for start in starts:
        expected = 256 << values[start - 1]
        for index in range(start, start + values[start - 2]):
            laws[index] = list_law(expected)
            expected = next_expected(expected, values[index])


@inner
def _write_bits(words: NDArray[np.uint16], state: int, first: int, value: int, count: int) -> tuple[int, int]:
    keep_small()
    for done in range((count - 1) // 16 * 16, -1, -16):
        bits = min(count - done, 16)
        if state >= _CEILING >> bits:
            first -= 1
            words[first] = state & 0xFFFF
            state >>= 16
        state = (state << bits) | ((value >> done) & ((1 << bits) - 1))
    return state, first


@inner
def _write_number(words: NDArray[np.uint16], state: int, first: int, number: int) -> tuple[int, int]:
    keep_small()
    folded = ((number << 1) ^ (number >> 63)) + 1
    length = bit_length(folded) - 1
    state, first = _write_bits(words, state, first, folded, length)
    for bit in range(length + 1):
        state, first = _write_bits(words, state, first, min(bit, 1), signed(1))
    return state, first


@entry
def _write(
    values: Integers, laws: Laws, spans: Spans, words: NDArray[np.uint16], state: int, first: int
) -> tuple[int, int]:
    """Fills `words` backwards from before `first`. Returns the new state and first word."""
    for index in range(values.size - 1, -1, -1):
        value, law = values[unsigned(index)], signed(laws[unsigned(index)])
        if law < 0:
            if law == NUMBER:
                state, first = _write_number(words, state, first, value)
            continue
        low_bits, table = law >> TABLE_BITS, (law & TABLE_MASK) << 8
        if low_bits:
            value += (1 << low_bits) >> 1
            state, first = _write_bits(words, state, first, value, low_bits)
            value >>= low_bits
        span = signed(spans[unsigned(table + value + REACH)]) if abs(value) <= REACH else 0
        if not span & 0xFFFF:
            state, first = _write_number(words, state, first, value)
            span = signed(spans[table + ESCAPE])
        count = span & 0xFFFF
        full = (count * (_CEILING >> SLOT_BITS) - 1 - state) >> 63
        words[unsigned(first - 1)] = state & 0xFFFF
        first += full
        state >>= full & 16
        quotient = signed(unsigned(state) // unsigned(count))
        state += quotient * ((1 << SLOT_BITS) - count) + (span >> 16)
    return int(state), int(first)
