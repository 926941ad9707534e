"""Choosing the beats among the humps of the evidence."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ecgarchive.beats.evidence import running_quantile
from ecgarchive.beats.slopes import Curve
from ecgarchive.jit import kernel

# Times are in cells of 10 ms; heights are fractions of the usual beat.
_REFRACTORY = 20
_P_WAVE_REACH = 30
_T_WAVE_REACH = 36
_LONG_GAP = 500
_THRESHOLD = 0.26
_SECOND_THRESHOLD = 0.13

Cells = NDArray[np.int64]


def select_beats(height: Curve, noise: Curve) -> Cells:
    """The cells of the beats."""
    humps = _humps(height)
    heights, noises = height[humps], noise[humps]
    taken = _first_search(humps, heights, noises)
    if taken.size > 1:
        intervals = running_quantile(np.diff(humps[taken]).astype(np.float32), 8, 0.5, 1)
        taken = _second_search(humps, heights, noises, taken, intervals)
    return _centres(height, humps[taken])


@kernel
def _humps(height: Curve) -> Cells:
    """Local maxima with no higher one within the refractory period."""
    cells, count = np.empty(height.size // _REFRACTORY + 1, dtype=np.int64), 0
    for cell in range(height.size):
        value = height[cell]
        if value < 0.05 or value < height[max(cell - 1, 0)] or value < height[min(cell + 1, height.size - 1)]:
            continue
        if count == 0 or cell - cells[count - 1] >= _REFRACTORY:
            cells[count] = cell
            count += 1
        elif value > height[cells[count - 1]]:
            cells[count - 1] = cell
    return cells[:count]


@kernel
def _first_search(cells: Cells, height: Curve, noise: Curve) -> NDArray[np.int64]:
    """The humps that pass the threshold and are not the P or T wave of a much higher one."""
    taken, count = np.empty(cells.size, dtype=np.int64), 0
    for hump in range(cells.size):
        if height[hump] < _THRESHOLD + min(noise[hump], 0.3):
            continue
        if count:
            last = taken[count - 1]
            if cells[hump] - cells[last] < _T_WAVE_REACH and height[hump] < 0.55 * height[last]:
                continue
            if cells[hump] - cells[last] < _P_WAVE_REACH and height[last] < 0.65 * height[hump]:
                count -= 1
        taken[count] = hump
        count += 1
    return taken[:count]


@kernel
def _second_search(
    cells: Cells, height: Curve, noise: Curve, taken: NDArray[np.int64], intervals: Curve
) -> NDArray[np.int64]:
    """Drop weak humps that the rhythm has no room for, and search long intervals again, more keenly."""
    beats, found, last = np.empty(cells.size, dtype=np.int64), 0, -1
    for beat in range(taken.size):
        hump, usual = taken[beat], intervals[min(beat, intervals.size - 1)]
        if found and beat + 1 < taken.size and cells[taken[beat + 1]] - cells[last] < 1.3 * usual:
            neighbours = min(height[last], height[taken[beat + 1]])
            if height[hump] < min(neighbours, max(0.6 * neighbours, 5 * noise[hump])):
                continue
        # P waves that go on through a ventricular standstill must not fill it.
        least = _THRESHOLD if cells[hump] - cells[last] > _LONG_GAP else _SECOND_THRESHOLD
        while found and cells[hump] - cells[last] > 1.5 * usual:
            best, best_score = -1, 0.0
            for other in range(last + 1, hump):
                since, until = cells[other] - cells[last], cells[hump] - cells[other]
                if until < max(_P_WAVE_REACH, 0.4 * usual) or (best >= 0 and since > 3 * usual):
                    break
                if since >= max(_T_WAVE_REACH, 0.5 * usual) and height[other] > max(least, 3 * noise[other]):
                    score = height[other] / (1 + abs(since - usual) / usual) ** 2
                    if score > best_score:
                        best, best_score = other, score
            if best < 0:
                break
            beats[found], last = best, best
            found += 1
        beats[found], last = hump, hump
        found += 1
    return beats[:found]


@kernel
def _centres(height: Curve, cells: Cells) -> Cells:
    """The middle of each hump, since a wide complex has a top on each flank and either may be the higher."""
    centres = np.empty(cells.size, dtype=np.int64)
    for beat in range(cells.size):
        top, mass, moment = cells[beat], 1e-9, 0.0
        for cell in range(max(top - 16, 0), min(top + 17, height.size)):
            excess = max(height[cell] - 0.4 * height[top], 0.0)
            mass, moment = mass + excess, moment + excess * (cell - top)
        centres[beat] = top + round(moment / mass)
    return centres
