"""The steps of prediction that the decoder and the encoder's closed loop share."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgarchive.codecs.beat_predictive import layout as at
from ecgarchive.codecs.beat_predictive.machine import WINDOW, unsigned, window_sum
from ecgarchive.codecs.beat_predictive.reading import Integers
from ecgarchive.codecs.beat_predictive.section import Plan
from ecgarchive.codecs.beat_predictive.tables import grade_of, size_of
from ecgarchive.jit import kernel

SIZE_BITS = 12
"""The running means of the residuals' sizes count 4096ths."""
GAIN_BITS = 9
"""From the weighted sum of those means down to the 256ths that grades go by."""
_HALF = 1 << (at.FRACTION_BITS - 1)


class Rows(NamedTuple):
    """What channels leave for later ones, a row each. Blocks lie in them between margins."""

    history: NDArray[np.int16]
    """Change of the state less the template's. All rows end to end."""
    sizes: Integers
    """The fast running mean of the residuals' sizes."""
    bins: Integers
    """The first lattice point of each sample's bin; once the block is settled, the first plus the last."""


@kernel
def new_rows(channels: int, length: int) -> Rows:
    return Rows(
        np.zeros(channels * length, dtype=np.int16),
        np.zeros((channels, length), dtype=np.int64),
        np.zeros((channels, length), dtype=np.int64),
    )


@kernel
def window_starts(settings: Integers, channel: int, row_length: int) -> Integers:
    """Where in the history each window starts, relative to the place of the sample in its own row."""
    starts = np.zeros(at.MOST_OWN_WINDOWS + at.MOST_REFERENCES, dtype=np.int64)
    count = settings[at.OWN_WINDOWS]
    for window in range(count):
        starts[window] = -at.NEAR_TAPS - WINDOW * (window + 1)
    for other in range(channel):
        if settings[at.REFERENCES] >> other & 1:
            starts[count] = (other - channel) * row_length - WINDOW // 2
            count += 1
    return starts[:count]


@kernel(inline="always")
def gain_of(setting: int) -> int:
    """0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12..."""
    return setting if setting < 4 else size_of(setting - 4)


@kernel(inline="always")
def template_activity(track: NDArray[np.int32], time: int) -> int:
    """Around sample `time` of a block whose track starts two samples early."""
    outer = abs(np.int64(track[unsigned(time)])) + abs(np.int64(track[unsigned(time + 3)]))
    return np.int64(
        np.int32(outer + abs(np.int64(track[unsigned(time + 1)])) + abs(np.int64(track[unsigned(time + 2)])))
    )


@kernel(_nrt=False)
def foresee_sizes(
    settings: Integers, track: NDArray[np.int32], neighbour: Integers, foreseen: Integers
) -> None:
    """The share of each residual's expected size that does not depend on the channel's own residuals."""
    constant, by_template = gain_of(settings[at.CONSTANT_GAIN]), gain_of(settings[at.TEMPLATE_GAIN])
    by_neighbour = gain_of(settings[at.NEIGHBOUR_GAIN])
    for time in range(foreseen.size):
        foreseen[time] = (
            constant
            + by_template * template_activity(track, time)
            + by_neighbour * neighbour[unsigned(time + 1)]
        )


@kernel(inline="always")
def expected_grade(foreseen: int, fast_gain: int, fast: int, slow_gain: int, slow: int) -> int:
    return grade_of((foreseen + slow_gain * slow + fast_gain * fast) >> GAIN_BITS)


@kernel(inline="always")
def next_means(fast: int, slow: int, residual: int) -> tuple[int, int]:
    size = abs(residual)
    return fast - (fast >> 2) + (size << (SIZE_BITS - 2)), slow - (slow >> 5) + (size << (SIZE_BITS - 5))


@kernel(inline="always")
def set_of(grade: int, first_threshold: int, second_threshold: int) -> int:
    return np.int64(grade >= first_threshold) + np.int64(grade >= second_threshold)


@kernel(inline="always")
def predict_change(
    weights: NDArray[np.int16],
    which: int,
    history: NDArray[np.int16],
    starts: Integers,
    place: int,
    latest: int,
    earlier: int,
) -> int:
    first = which * at.TAPS
    total = window_sum(weights, first + at.NEAR_TAPS, history, starts, place) + (1 << (at.WEIGHT_BITS - 1))
    total += np.int64(weights[unsigned(first + 1)]) * earlier
    return (total + np.int64(weights[unsigned(first)]) * latest) >> at.WEIGHT_BITS


@kernel(inline="always")
def nearest_bin(prediction: int, width: int) -> tuple[int, int]:
    """The first point of the bin centred nearest to a prediction, and sixteenths from 0 to 15 left over.

    With 8 left over, the prediction is the bin's very centre.
    """
    shifted = prediction + _HALF * (2 - width)
    return shifted >> at.FRACTION_BITS, shifted & (2 * _HALF - 1)


@kernel(inline="always")
def towards(left_over: int, residual: int) -> int:
    """Residuals count from the bin's centre towards the prediction, so one table serves both sides."""
    flip = (left_over - _HALF) >> 63
    return (residual ^ flip) - flip


@kernel(inline="always")
def centre_of(first: int, width: int) -> int:
    return _HALF * (2 * first + width - 1)


@kernel(inline="always")
def next_state(first: int, width: int, prediction: int, leans: Integers, which: int, residual: int) -> int:
    """The best guess at a sample known only to lie in a bin: between its centre and the prediction."""
    if width == 1:
        return first << at.FRACTION_BITS
    centre = centre_of(first, width)
    return centre + (((prediction - centre) * leans[unsigned(2 * which + (residual != 0))] + 8) >> 4)


@kernel(inline="always")
def history_value(change: int, shift: int, expected: int) -> int:
    return max(-at.HISTORY_LIMIT, min((change >> shift) - expected, at.HISTORY_LIMIT))


@kernel(_nrt=False)
def mix_channels(plan: Plan, bins: Integers, place: int, predictions: Integers) -> None:
    """A derived channel's predictions, from the settled bins of the earlier channels."""
    for time in range(predictions.size):
        predictions[time] = 0
    for other in range(plan.mix.size):
        weight, row = plan.mix[other], bins[other, place:]
        for time in range(predictions.size if weight else 0):
            predictions[time] += weight * row[time]
    bits, base = plan.settings[at.SHIFT], plan.settings[at.BASE]
    for time in range(predictions.size):
        predictions[time] = max(-1 << 38, min((_HALF * predictions[time] >> bits) + base, 1 << 38))


@kernel(inline="always")
def mix_context(first: int, left_over: int, pivot: int) -> int:
    """Machines that derive leads often round positive and negative values differently."""
    return (left_over >> 1) + 8 * np.int64(first >= pivot)


@kernel(_nrt=False)
def close_bins(bins: Integers, width: int, top: int) -> None:
    """From each bin's first point to the sum of its first and its last, as far as the lattice goes."""
    for time in range(bins.size):
        bins[time] = max(0, min(bins[time], top)) + max(0, min(bins[time] + width - 1, top))


@kernel(_nrt=False)
def settle(
    bins: Integers, width: int, lattice: Integers, corrections: Integers, samples: NDArray[np.int32]
) -> None:
    """Each sample is the midpoint of the values at the ends of its bin, as far as the lattice goes."""
    lowest, top, step = lattice[at.LOWEST], lattice[at.TOP], lattice[at.STEP]
    phase, precision, corrected = lattice[at.PHASE], lattice[at.PRECISION], lattice[at.CORRECTED]
    if step == 1 and precision == 0 and corrected < 0:
        close_bins(bins, width, top)
        for time in range(bins.size):
            samples[time] = min(lowest + (bins[time] >> 1), (1 << 31) - 1)
        return
    for time in range(bins.size):
        first, last = max(0, min(bins[time], top)), max(0, min(bins[time] + width - 1, top))
        bins[time] = first + last
        total = ((phase + first * step) >> precision) + ((phase + last * step) >> precision)
        if corrected >= 0:
            total += corrections[unsigned(corrected + first)] + corrections[unsigned(corrected + last)]
        samples[time] = max(-1 << 31, min(lowest + (total >> 1), (1 << 31) - 1))
