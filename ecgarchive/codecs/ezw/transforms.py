"""Five-level transforms of segments whose lengths are multiples of 32, coarsest band first."""

from __future__ import annotations

import numpy as np

from ecgarchive.codecs.framing import Integers, Reals
from ecgarchive.jit import kernel

LEVELS = 5
_ROOT_2, _HALF_ROOT_2 = 1.4142135623730951, 0.7071067811865476
# Daubechies' orthonormal scaling filter with four vanishing moments.
_DB4 = np.array(
    [
        0.2303778133088965,
        0.7148465705529157,
        0.6308807679298589,
        -0.027983769416859854,
        -0.18703481171909309,
        0.030841381835560764,
        0.0328830116668852,
        -0.010597401785069032,
    ]
)


def forward_db4(values: Reals, edges: Integers) -> None:
    """Each segment is taken as periodic."""
    # Imported here, because decoding must not depend on it.
    import pywt

    for segment in np.split(values, edges[1:-1]):
        for level in range(LEVELS):
            low = segment[: segment.size >> level]
            low[:] = np.concatenate(pywt.dwt(low, "db4", mode="periodization"))


@kernel
def inverse_db4(values: Reals, edges: Integers) -> None:
    scratch = np.empty(values.size + 8)
    for segment in range(edges.size - 1):
        start = edges[segment]
        for level in range(LEVELS, 0, -1):
            half = (edges[segment + 1] - start) >> level
            for place in range(2 * half + 6):
                scratch[place] = 0.0
            for place in range(half):
                low, high = values[start + place], values[start + half + place]
                for tap in range(8):
                    scratch[2 * place + tap] += _DB4[tap] * low + _DB4[7 - tap] * (-high if tap & 1 else high)
            for place in range(2 * half):
                values[start + place] = 0.0
            # The filter is centred on tap 3, and what passes an end wraps round.
            target = (6 * half - 3) % (2 * half)
            for place in range(2 * half + 6):
                values[start + target] += scratch[place]
                target = target + 1 if target + 1 < 2 * half else 0


@kernel(_nrt=False)
def _lift(samples: Reals, length: int, parity: int, taps: Reals, direction: float) -> None:
    """Add to every second sample a weighted sum of the others round it, mirrored about the end samples."""
    for place in range(parity, length, 2):
        total = 0.0
        for tap in range(taps.size):
            source = place + 2 * tap + 1 - taps.size
            while source < 0 or source >= length:
                source = -source if source < 0 else 2 * (length - 1) - source
            total += taps[tap] * samples[source]
        samples[place] += direction * total


@kernel
def lift_segments(values: Reals, edges: Integers, predict: Reals, update: Reals, inverse: bool) -> None:
    """The transform made of one predict step and one update step, or its inverse."""
    scratch = np.empty(values.size)
    for segment in range(edges.size - 1):
        start = edges[segment]
        for turn in range(LEVELS):
            length = (edges[segment + 1] - start) >> (LEVELS - 1 - turn if inverse else turn)
            half = length >> 1
            if inverse:
                for place in range(half):
                    scratch[2 * place] = values[start + place] * _HALF_ROOT_2
                    scratch[2 * place + 1] = values[start + half + place] * _ROOT_2
                _lift(scratch, length, 0, update, -1.0)
                _lift(scratch, length, 1, predict, -1.0)
                for place in range(length):
                    values[start + place] = scratch[place]
            else:
                for place in range(length):
                    scratch[place] = values[start + place]
                _lift(scratch, length, 1, predict, 1.0)
                _lift(scratch, length, 0, update, 1.0)
                for place in range(half):
                    values[start + place] = scratch[2 * place] * _ROOT_2
                    values[start + half + place] = scratch[2 * place + 1] * _HALF_ROOT_2
