"""Weighted least squares for a predictor, with weights rounded as coarsely as pays for their storage."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgarchive.codecs.beat_predictive.layout import HISTORY_LIMIT, WEIGHT_BITS
from ecgarchive.codecs.beat_predictive.machine import unsigned
from ecgarchive.codecs.beat_predictive.reading import Integers
from ecgarchive.jit import kernel

Reals = NDArray[np.float64]
_CHUNK = 128
_NATS = 0.5 / math.log(2)
"""Bits that a squared error of one variance costs."""
_PRIOR = 4.0
"""The inverse variance of a weight about which the samples say nothing."""


class Solution(NamedTuple):
    counts: Integers
    shift: int
    """The weights are `counts << shift`."""
    bits: float
    """Of the weights and of the errors that they leave, up to a constant."""


# These products are not left to BLAS, whose own threads would fight ours.
@kernel(fastmath=True)
def products(
    history: NDArray[np.int16],
    offsets: Integers,
    wanted: NDArray[np.float32],
    places: Integers,
    scales: Reals,
) -> Reals:
    """The sums of products among the history at each offset and, last, the wanted value; each place scaled."""
    count = offsets.size + 1
    padded = (count + 2) // 3 * 3
    chunk, sums = np.zeros((padded, _CHUNK), dtype=np.float32), np.zeros((padded, padded))
    factors = np.zeros(_CHUNK, dtype=np.float32)
    for first in range(0, places.size, _CHUNK):
        some = places[first : first + _CHUNK]
        for row in range(_CHUNK):
            factors[row] = scales[first + row] if row < some.size else 0.0
        for row in range(some.size):
            for tap in range(offsets.size):
                chunk[tap, row] = history[unsigned(some[row] + offsets[tap])]
            chunk[offsets.size, row] = wanted[some[row]]
        for tap in range(count):
            for row in range(_CHUNK):
                chunk[tap, row] *= factors[row]
        for top in range(0, padded, 3):
            for left in range(0, top + 1, 3):
                _add_tile(chunk, top, left, sums)
    result = np.zeros((count, count))
    for row in range(count):
        for column in range(row + 1):
            result[row, column] = result[column, row] = sums[row, column]
    return result


@kernel(fastmath=True, _nrt=False)
def _add_tile(chunk: NDArray[np.float32], top: int, left: int, sums: Reals) -> None:
    """Nine products at a time, which is what the vector registers hold."""
    ax = ay = az = bx = by = bz = cx = cy = cz = np.float32(0)
    for row in range(chunk.shape[1]):
        a, b, c = chunk[unsigned(top), row], chunk[unsigned(top + 1), row], chunk[unsigned(top + 2), row]
        x, y, z = chunk[unsigned(left), row], chunk[unsigned(left + 1), row], chunk[unsigned(left + 2), row]
        ax, ay, az = ax + a * x, ay + a * y, az + a * z
        bx, by, bz = bx + b * x, by + b * y, bz + b * z
        cx, cy, cz = cx + c * x, cy + c * y, cz + c * z
    for place, total in enumerate((ax, ay, az, bx, by, bz, cx, cy, cz)):
        sums[unsigned(top + place // 3), unsigned(left + place % 3)] += total


def solve(sums: Reals) -> Solution:
    """`sums` is scaled so that each sample's error has a variance near 1. Taps that matter most come first."""
    factor = _factorise(sums)
    counts, shift, bits = _round_weights(factor)
    return Solution(counts, shift, bits + _NATS * factor[-1, -1] ** 2)


@kernel(fastmath=True)
def _factorise(sums: Reals) -> Reals:
    """Cholesky's upper factor, kept from breaking down by a prior and by a floor at the sums' precision."""
    count = len(sums)
    factor = sums.copy()
    for row in range(count):
        floor = 2e-7 * sums[row, row] + _PRIOR
        pivot = math.sqrt(max(factor[row, row], 0.0) + floor)
        for column in range(row + 1, count):
            factor[row, column] /= pivot
        factor[row, row] = pivot
        for below in range(row + 1, count):
            share = factor[row, below]
            for column in range(below, count):
                factor[below, unsigned(column)] -= share * factor[row, unsigned(column)]
    return factor


@kernel(fastmath=True)
def _round_weights(factor: Reals) -> tuple[Integers, int, float]:
    """From the last weight to the first, so that those still free make up for each one's rounding."""
    count = len(factor) - 1
    best, best_shift, least = np.zeros(count, dtype=np.int64), 0, 1e300
    for shift in range(WEIGHT_BITS - 1):
        unit, most = 1.0 / (1 << (WEIGHT_BITS - shift)), HISTORY_LIMIT >> shift
        counts, weights, bits = np.zeros(count, dtype=np.int64), np.zeros(count), 0.0
        for tap in range(count - 1, -1, -1):
            aim = factor[tap, count]
            for later in range(tap + 1, count):
                aim -= factor[tap, unsigned(later)] * weights[unsigned(later)]
            size = factor[tap, tap] * unit
            nearest = round(max(-most, min(aim / size, most)))
            kept = _NATS * (aim - nearest * size) ** 2 + 3.2 + 1.2 * math.log2(max(abs(nearest), 1))
            dropped = _NATS * aim**2 + 0.7
            if kept < dropped:
                counts[tap], weights[tap] = nearest, nearest * unit
            bits += min(kept, dropped)
        if bits < least:
            best, best_shift, least = counts, shift, bits
    return best, best_shift, least
