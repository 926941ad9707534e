"""The steps of prediction that the decoder and the encoder's closed loop share."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ecgarchive.codecs.beat_predictive import layout as at
from ecgarchive.codecs.beat_predictive.machine import (
    bit_length,
    entry,
    inlined,
    inner,
    keep_small,
    seldom_run,
    signed,
    unsigned,
    window_sum,
)
from ecgarchive.codecs.beat_predictive.reading import Integers
from ecgarchive.codecs.beat_predictive.tables import size_of

History = NDArray[np.int16]
"""Each change of the state less the templates'. All channels' rows end to end, blocks between margins."""
SIZE_BITS = 12
"""The running means of the residuals' sizes count 4096ths."""
GAIN_BITS = 9
"""From the weighted sum of those means down to the 256ths that grades go by."""
_HALF = 1 << (at.FRACTION_BITS - 1)


@inlined
def gain_of(setting: int) -> int:
    """0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12..."""
    return setting if setting < 4 else size_of(setting - 4)


@inner
def foresee_sizes(plan: Integers, track: NDArray[np.int32], neighbour: Integers, foreseen: Integers) -> None:
    """The share of each residual's expected size that does not depend on the channel's own residuals.

    The track starts two samples before the other arrays.
    """
    constant = gain_of(plan[at.CONSTANT_GAIN]) + (4 << GAIN_BITS)
    by_template, by_neighbour = gain_of(plan[at.TEMPLATE_GAIN]), gain_of(plan[at.NEIGHBOUR_GAIN])
    # The masks change nothing, but let the compiler use narrow multiplications.
    by_neighbour &= 0xFFFF
    for time in range(foreseen.size):
        activity = np.int32(0)
        for tap in range(4):
            activity = np.int32(activity + abs(track[unsigned(time + tap)]))
        foreseen[time] = (
            constant + by_template * (activity & 0xFFFFF) + by_neighbour * neighbour[unsigned(time + 1)]
        )


@inlined
def expected_grade(size: int) -> int:
    """`grade_of(size >> GAIN_BITS)`, for a size that is known to reach grade 0 and may pass the last."""
    # Shifting right by a constant less the leading zeros would compile, on x86, to a write of one byte of
    # a register. That waits for the register's last value, which puts a whole prediction in the way.
    length = bit_length(size)
    return 4 * (length - GAIN_BITS - 4) + ((size << (63 - length)) >> 60)


@inlined
def next_means(fast: int, slow: int, residual: int) -> tuple[int, int]:
    size = abs(residual)
    return fast - (fast >> 2) + (size << (SIZE_BITS - 2)), slow - (slow >> 5) + (size << (SIZE_BITS - 5))


@inlined
def predict_change(
    plan: Integers,
    weights: NDArray[np.int16],
    windows: int,
    which: int,
    history: History,
    place: int,
    latest: int,
    earlier: int,
) -> int:
    first = which * at.TAPS
    total = window_sum(weights, first + at.NEAR_TAPS, history, place, plan, windows) + (
        1 << (at.WEIGHT_BITS - 1)
    )
    total += signed(weights[unsigned(first + 1)]) * earlier
    return (total + signed(weights[unsigned(first)]) * latest) >> at.WEIGHT_BITS


@inlined
def nearest_bin(prediction: int, width: int) -> tuple[int, int]:
    """The first point of the bin centred nearest to a prediction, and sixteenths from 0 to 15 left over.

    With 8 left over, the prediction is the bin's very centre.
    """
    shifted = prediction + _HALF * (2 - width)
    return shifted >> at.FRACTION_BITS, shifted & (2 * _HALF - 1)


@inlined
def towards(left_over: int, residual: int) -> int:
    """Residuals count from the bin's centre towards the prediction, so one table serves both sides."""
    flip = (left_over >> (at.FRACTION_BITS - 1)) - 1
    return (residual ^ flip) - flip


@inlined
def centre_of(first: int, width: int) -> int:
    return _HALF * (2 * first + width - 1)


@inlined
def next_state(plan: Integers, first: int, width: int, prediction: int, which: int) -> int:
    """The best guess at a sample known only to lie in a bin: between its centre and the prediction."""
    if width == 1:
        return first << at.FRACTION_BITS
    centre, lean = centre_of(first, width), plan[unsigned(at.LEANS + which)]
    return centre + (((prediction - centre) * lean + 8) >> 4)


@inner
def _clipped(value: int) -> int:
    seldom_run()
    return at.HISTORY_LIMIT if value > 0 else -at.HISTORY_LIMIT


@inlined
def history_value(change: int, shift: int, expected: int) -> int:
    value = (change >> shift) - expected
    return _clipped(value) if (value > at.HISTORY_LIMIT) | (value < -at.HISTORY_LIMIT) else value


@entry
def mix_channels(plan: Integers, channel: int, bins: Integers, place: int, predictions: Integers) -> None:
    """A derived channel's predictions, from the closed bins of the earlier channels."""
    keep_small()
    for time in range(predictions.size):
        predictions[time] = 0
    for other in range(channel):
        weight = plan[at.MIX + other]
        for time in range(predictions.size if weight else 0):
            predictions[time] += weight * bins[other, unsigned(place + time)]
    bits, base = plan[at.SHIFT], plan[at.BASE]
    for time in range(predictions.size):
        predictions[time] = max(-1 << 38, min((_HALF * predictions[time] >> bits) + base, 1 << 38))


@inlined
def mix_context(first: int, left_over: int, pivot: int) -> int:
    """Machines that derive leads often round positive and negative values differently."""
    return (left_over >> 1) + 8 * signed(first >= pivot)


@inner
def settle(
    bins: Integers, width: int, lattice: Integers, corrections: Integers, samples: NDArray[np.int32]
) -> None:
    """Each sample is the midpoint of the values at the ends of its bin, as far as the lattice goes.

    Each bin's first point is replaced by the sum of its first and its last, which closes it.
    """
    lowest, top, step = lattice[at.LOWEST], lattice[at.TOP], lattice[at.STEP]
    phase, precision, corrected = lattice[at.PHASE], lattice[at.PRECISION], lattice[at.CORRECTED]
    if step == 1 and precision == 0 and corrected < 0 and lowest + top < 1 << 31:
        for time in range(bins.size):
            closed = max(0, min(bins[time], top)) + max(0, min(bins[time] + width - 1, top))
            bins[time], samples[time] = closed, lowest + (closed >> 1)
        return
    for time in range(bins.size):
        first, last = max(0, min(bins[time], top)), max(0, min(bins[time] + width - 1, top))
        bins[time] = first + last
        total = ((phase + first * step) >> precision) + ((phase + last * step) >> precision)
        if corrected >= 0:
            total += corrections[unsigned(corrected + first)] + corrections[unsigned(corrected + last)]
        samples[time] = max(-1 << 31, min(lowest + (total >> 1), (1 << 31) - 1))
