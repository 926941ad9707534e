"""Weighted least squares for a predictor, with weights rounded as coarsely as pays for their storage."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgarchive.codecs.beat_predictive.layout import HISTORY_LIMIT, WEIGHT_BITS
from ecgarchive.codecs.beat_predictive.machine import bit_length, estimator, unsigned
from ecgarchive.codecs.beat_predictive.prediction import History
from ecgarchive.codecs.beat_predictive.reading import Integers

Reals = NDArray[np.float64]
Floats = NDArray[np.float32]
_CHUNK = 160
_TILE = 3
"""Three rows by three are the sums that the vector registers can hold."""
_NATS = 0.5 / math.log(2)
"""Bits that a squared error of one variance costs."""
_PRIOR = 4.0
"""The inverse variance of a weight about which the samples say nothing."""
_SHIFTS = WEIGHT_BITS - 1


class Solution(NamedTuple):
    counts: Integers
    shift: int
    """The weights are `counts << shift`."""
    bits: float
    """Of the weights and of the errors that they leave, up to a constant."""


def products(history: History, offsets: Integers, places: Integers, wanted: Floats, scales: Reals) -> Reals:
    """The sums of products among the history at each offset and, last, the wanted value; each place scaled.

    Only the upper triangle counts. This is not left to BLAS, whose own threads would fight ours.
    """
    count = offsets.size + 1
    padded = -(-count // _TILE) * _TILE
    sums, chunk = np.zeros((padded, padded)), np.zeros((padded, _CHUNK), dtype=np.float32)
    _add_products(history, offsets, places, wanted, scales.astype(np.float32), chunk, sums)
    return sums[:count, :count]


@estimator
def _add_products(
    history: History,
    offsets: Integers,
    places: Integers,
    wanted: Floats,
    scales: Floats,
    chunk: Floats,
    sums: Reals,
) -> None:
    for first in range(0, places.size, _CHUNK):
        rows = min(_CHUNK, places.size - first)
        for row in range(rows):
            place, scale = places[first + row], scales[first + row]
            for tap in range(offsets.size):
                chunk[tap, row] = np.float32(history[unsigned(place + offsets[tap])]) * scale
            chunk[offsets.size, row] = wanted[first + row] * scale
        for top in range(0, len(chunk), _TILE):
            for left in range(top, len(chunk), _TILE):
                ax = ay = az = bx = by = bz = cx = cy = cz = np.float32(0)
                upper, lower = chunk[top:], chunk[left:]
                for row in range(rows):
                    a, b, c = upper[0, row], upper[1, row], upper[2, row]
                    x, y, z = lower[0, row], lower[1, row], lower[2, row]
                    ax, ay, az = ax + a * x, ay + a * y, az + a * z
                    bx, by, bz = bx + b * x, by + b * y, bz + b * z
                    cx, cy, cz = cx + c * x, cy + c * y, cz + c * z
                totals = (ax, ay, az, bx, by, bz, cx, cy, cz)
                for index in range(9):
                    sums[unsigned(top + index // 3), unsigned(left + index % 3)] += totals[index]


def solve(sums: Reals) -> Solution:
    """`sums` is scaled so that a sample's error has a variance near 1. Taps that matter most come first."""
    counts, bits = np.zeros((_SHIFTS, len(sums) - 1)), np.zeros(_SHIFTS)
    _solve(sums.copy(), counts, bits)
    shift = int(bits.argmin())
    return Solution(counts[shift].astype(np.int64), shift, float(bits[shift]))


@estimator
def _solve(factor: Reals, counts: Reals, bits: Reals) -> None:
    """Turns the sums into Cholesky's upper factor, then finds the weights and their cost for each shift."""
    taps = len(factor) - 1
    for row in range(taps + 1):
        # A floor at the precision of the sums keeps the factorisation from breaking down.
        factor[row, row] += 2e-7 * factor[row, row] + _PRIOR
    for row in range(taps + 1):
        own = factor[row, row:]
        # If it breaks down all the same, a huge pivot leaves the tap out.
        pivot = math.sqrt(max(own[0], 1.0)) if own[0] > 1 or row == taps else 1e30
        own[0] = pivot * pivot
        for column in range(own.size):
            own[column] /= pivot
        for below in range(1, own.size):
            share, source, target = own[below], own[below:], factor[row + below, row + below :]
            for column in range(source.size):
                target[column] -= share * source[column]
    # Rounding goes from the last weight to the first, so that those still free make up for each error.
    for shift in range(_SHIFTS):
        unit, most = 1.0 / (1 << (WEIGHT_BITS - shift)), float(HISTORY_LIMIT >> shift)
        bits[shift] = _NATS * factor[taps, taps] ** 2
        for tap in range(taps - 1, -1, -1):
            explained, row_of, later = 0.0, factor[tap, tap:], counts[shift, tap:]
            for column in range(later.size):
                explained += row_of[column] * later[column]
            aim, size = factor[tap, taps] - unit * explained, factor[tap, tap] * unit
            nearest = math.floor(max(-most, min(aim / size, most)) + 0.5)
            kept = _NATS * (aim - nearest * size) ** 2 + 2.6 + 0.6 * bit_length(nearest * nearest | 1)
            dropped = _NATS * aim**2 + 0.7
            counts[shift, tap] = nearest if kept < dropped else 0
            bits[shift] += min(kept, dropped)
