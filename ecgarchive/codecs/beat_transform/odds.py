"""How likely each quantiser index is, given the magnitude expected of it. One formula; nothing is learnt."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ecgarchive.codecs.arithmetic import ONE, Bytes, Coder, code_bit, code_plain
from ecgarchive.jit import kernel

# Index k stands for 2k steps under the even quantiser, and for 2k - 1 (or 0) under the odd one.
EVEN, ODD, SHIFTED = range(3)
UNARY = 24
"""Indices from here up are escaped."""
ROW = UNARY + 1
_RESOLUTION = 1024.0
_SHIFT_FROM = 8.0
_MAX_SHIFT = 40
_MAX_ESCAPE = 42

# Four classes an octave, from 1 to 8192 in units of 1 / _RESOLUTION.
_CLASS_EDGES = np.unique((np.arange(4, 8) << np.arange(14)[:, None]).ravel()[:53] >> 2)
_CLASS_EDGES[0] = 0
_CLASS_OF = np.repeat(np.arange(_CLASS_EDGES.size - 1), np.diff(_CLASS_EDGES)).astype(np.uint8)


def _chances() -> NDArray[np.int64]:
    """For each class, quantiser and k: the probability that an index which is at least k is larger."""
    expected = ((_CLASS_EDGES[:-1] + _CLASS_EDGES[1:]) / (2 * _RESOLUTION))[:, None, None]
    # The share of magnitudes above x is taken as rarity(x / scale) ** -4: nearly Gaussian, with long tails.
    scale = expected + 0.15 * expected / (expected + 0.05) + 0.075
    # The least magnitude that each index stands for.
    bounds = 2.0 * np.arange(ROW + 1) - np.array([[0.75], [1.75], [0.5]])
    bounds[:, 0], bounds[EVEN, 1], bounds[ODD, 1] = 0, 1.04, 0.39
    scaled = bounds / scale
    rarity = 1 + scaled * (0.208 + 0.0855 * scaled)
    ratio = rarity[..., :-1] / rarity[..., 1:]
    square = ratio * ratio
    return np.clip((square * square * ONE).astype(np.int64), 16, ONE - 16).ravel()


def _costs() -> NDArray[np.float64]:
    """Bits for each index, with its sign, laid out like the chances. Only the encoder uses them."""
    onward = CHANCES.reshape(-1, ROW) / ONE
    bits = -np.log2(1 - onward)
    bits[:, UNARY] = 4
    bits[:, 1:] += 1 - np.cumsum(np.log2(onward[:, :-1]), axis=1)
    return bits.ravel()


CHANCES = _chances()
COSTS = _costs()
# Compiled into its callers, since a call costs more than the bit.
_code_bit = kernel(getattr(code_bit, "py_func", code_bit), _nrt=False, inline="always")


@kernel(_nrt=False, forceinline=True)
def locate(expected: float, quantiser: int) -> tuple[int, int]:
    """Where the row of chances starts, and how many low bits of the index are sent plain."""
    shift = 0
    while expected >= _SHIFT_FROM and shift < _MAX_SHIFT:
        expected *= 0.5
        shift += 1
        quantiser = SHIFTED
    place = np.uint64(int(min(expected * _RESOLUTION, _SHIFT_FROM * _RESOLUTION - 1)))
    return (3 * int(_CLASS_OF[place]) + quantiser) * ROW, shift


@kernel(_nrt=False)
def _code_escape(coder: Coder, buffer: Bytes, shift: int, rest: int) -> int:
    length = 0
    while length + shift < _MAX_ESCAPE and code_plain(coder, buffer, 1, 1 if rest >> (length + 1) else 0):
        length += 1
    return (1 << length) + code_plain(coder, buffer, length, rest)


@kernel(_nrt=False, forceinline=True)
def code_inline(coder: Coder, buffer: Bytes, expected: float, quantiser: int, index: int) -> int:
    """`code_index` for the inner loop."""
    row, shift = locate(expected, quantiser)
    wanted, size = abs(index) >> shift, 0
    while size < UNARY and _code_bit(coder, buffer, int(CHANCES[np.uint64(row + size)]), int(wanted > size)):
        size += 1
    if size == UNARY:
        size += _code_escape(coder, buffer, shift, wanted - UNARY + 1) - 1
    if shift:
        size = (size << shift) + code_plain(coder, buffer, shift, abs(index))
    if size:
        size *= 1 - 2 * _code_bit(coder, buffer, ONE // 2, int(index < 0))
    return size


@kernel(_nrt=False)
def code_index(coder: Coder, buffer: Bytes, expected: float, quantiser: int, index: int) -> int:
    """A signed index below 2**42 in size. `expected` is about twice its mean magnitude."""
    return code_inline(coder, buffer, expected, quantiser, index)
