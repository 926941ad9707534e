"""Beat templates as a decoder sees them: rebuilt from wavelet coefficients and laid along a block."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ecgarchive.codecs.beat_predictive.layout import HISTORY_LIMIT, LONGEST_TEMPLATE, MOST_SPLITS
from ecgarchive.codecs.beat_predictive.machine import entry, inlined, keep_small, signed, unsigned
from ecgarchive.codecs.beat_predictive.reading import Integers
from ecgarchive.codecs.beat_predictive.tables import size_of

TEMPLATE_MARGIN = 3
WORK_LENGTH = LONGEST_TEMPLATE + (6 << MOST_SPLITS)
COARSEST_GRADE = 63
DELAYS = (
    (0, 0, 0, 64, 0, 0),
    (1, -5, 17, 57, -8, 2),
    (2, -9, 39, 39, -9, 2),
    (2, -8, 57, 17, -5, 1),
)
"""Filters over the times t - 3 to t + 2 that delay by 0 to 3 quarters of a sample, in 64ths."""


@entry
def rebuild_template(
    counts: Integers, grades: Integers, splits: int, coarser: int, work: Integers, template: NDArray[np.int32]
) -> None:
    """Undoes the (4, 4) interpolating wavelet transform. Bands run from coarse to fine, each with a step."""
    keep_small()
    # Zeros on both sides stand for whatever a lifting step reads beyond the ends.
    length, margin = template.size - 2 * TEMPLATE_MARGIN, 3 << splits
    for place in range(length + 2 * margin):
        work[place] = 0
    used = 0
    for band in range(splits + 1):
        step = size_of(max(0, min(grades[band] + coarser, COARSEST_GRADE)))
        gap = 1 << (splits - band)
        for place in range(margin + (gap if band else 0), margin + length, 2 * gap if band else gap):
            work[place] = counts[used] * step
            used += 1
        for side in range(2 if band else 0):
            for place in range(margin + side * gap, margin + length, 2 * gap):
                near = work[unsigned(place - gap)] + work[unsigned(place + gap)]
                far = work[unsigned(place - 3 * gap)] + work[unsigned(place + 3 * gap)]
                work[place] += (9 * near - far + 8) >> 4 if side else -((9 * near - far + 16) >> 5)
    for place in range(length):
        value = (work[margin + place] + 8) >> 4
        template[TEMPLATE_MARGIN + place] = max(-HISTORY_LIMIT, min(value, HISTORY_LIMIT))


@inlined
def territory(quarters: Integers, beat: int, length: int, peak: int) -> tuple[int, int]:
    """The times that a beat's template covers. Crowded beats part 5/8 of the way from peak to peak."""
    start = quarters[beat] >> 2
    first, stop = start, start + length
    if beat > 0:
        first = max(first, start + peak - (3 * (start - (quarters[beat - 1] >> 2)) >> 3))
    if beat + 1 < quarters.size:
        following = quarters[beat + 1] >> 2
        stop = min(stop, max(following, following + peak - (3 * (following - start) >> 3)))
    return first, stop


@entry
def lay_templates(
    templates: NDArray[np.int32],
    quarters: Integers,
    classes: Integers,
    peak: int,
    begin: int,
    track: NDArray[np.int32],
) -> None:
    """Fills `track` with the change from sample to sample that the templates expect, from time `begin` on."""
    length = templates.shape[1] - 2 * TEMPLATE_MARGIN
    for time in range(track.size):
        track[time] = 0
    for beat in range(quarters.size):
        start = quarters[beat] >> 2
        if start >= begin + track.size:
            break
        if start + length <= begin:
            continue
        first, stop = territory(quarters, beat, length, peak)
        first, stop = max(first, begin), min(stop, begin + track.size)
        if first < stop:
            source, target = templates[classes[beat], first - start :], track[first - begin : stop - begin]
            delay = DELAYS[quarters[beat] & 3]
            for time in range(target.size):
                total = 32
                for tap in range(6):
                    total += delay[tap] * signed(source[unsigned(time + tap)])
                target[time] = np.int32(total) >> 6
