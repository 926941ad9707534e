"""Moving each beat from its hump to the same point of the QRS complex, at the lead's own rate."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ecgarchive.beats.slopes import GRID_RATE, read_only
from ecgarchive.channels import Channel
from ecgarchive.jit import kernel

_SEARCH_SECONDS = 0.07
_PEAK_SECONDS = 0.008
_SURROUNDINGS_SECONDS = 0.05
_OPPOSITE_FACTOR = 2.0


def place_peaks(lead: Channel, cells: NDArray[np.int64]) -> NDArray[np.int64]:
    """The sample of each beat's peak, on the side to which most of this lead's beats point; -1 if cut off."""
    rate = float(lead.rate)
    centres = np.minimum(np.rint(cells * (rate / GRID_RATE)).astype(np.int64), len(lead) - 1)
    places, sizes = _extremes(read_only(lead.digital), read_only(lead.valid), centres, rate)
    # Upward wins a near tie, so that the parts of one record seldom choose differently.
    side = 0 if 2 * np.count_nonzero(1.5 * sizes[0] >= sizes[1]) >= cells.size else 1
    opposite = sizes[1 - side] > _OPPOSITE_FACTOR * sizes[side]
    peaks = np.where(opposite, places[1 - side], places[side])
    for beat, end in ((0, 0), (-1, len(lead) - 1)):
        if abs(peaks[beat] - end) < _SEARCH_SECONDS * rate:
            # A flank, or the Q or S wave, of a complex whose peak lies beyond the end is not a beat here.
            rise = (int(lead.digital[peaks[beat]]) - int(lead.digital[end])) * (-1 if side else 1)
            if opposite[beat] or rise <= 0:
                peaks[beat] = -1
    return peaks


@kernel
def _extremes(
    digital: NDArray[np.int32], valid: NDArray[np.bool_], centres: NDArray[np.int64], rate: float
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Where, and how far, a short mean lies most above (row 0) and below (row 1) a long one."""
    search, near = int(_SEARCH_SECONDS * rate), int(_PEAK_SECONDS * rate + 0.5)
    far = int(_SURROUNDINGS_SECONDS * rate)
    places, sizes = np.empty((2, centres.size), dtype=np.int64), np.zeros((2, centres.size))
    sums = np.zeros(2 * (search + far) + 2)
    for beat in range(centres.size):
        centre = centres[beat]
        first, held = centre - search - far, float(digital[centre])
        for index in range(max(first, 0), min(centre + search + 1, digital.size)):
            if valid[index]:
                held = float(digital[index])
                break
        for offset in range(sums.size - 1):
            if 0 <= first + offset < digital.size and valid[first + offset]:
                held = float(digital[first + offset])
            sums[offset + 1] = sums[offset] + held
        places[0, beat] = places[1, beat] = centre
        for index in range(max(centre - search, 0), min(centre + search + 1, digital.size)):
            at = index - first
            # Two nested means make a peaked window, which a narrow R wave cannot slide about in.
            peak = (sums[at + near + 1] - sums[at - near]) / (2 * near + 1)
            peak += (sums[at + near // 2 + 1] - sums[at - near // 2]) / (2 * (near // 2) + 1)
            rise = peak / 2 - (sums[at + far + 1] - sums[at - far]) / (2 * far + 1)
            side = 0 if rise > 0 else 1
            if abs(rise) > sizes[side, beat]:
                places[side, beat], sizes[side, beat] = index, abs(rise)
    return places, sizes
