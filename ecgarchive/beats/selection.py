"""Choosing the beats among the humps of the evidence."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ecgarchive.beats.evidence import running_quantile
from ecgarchive.beats.slopes import Curve
from ecgarchive.jit import kernel

# Times are in cells of 10 ms; heights are fractions of the usual beat.
_REFRACTORY = 20
Q = np.array([0.3, 1.0, 36, 0.55, 1.5, 0.1, 2.5, 1.25, 0.6, 4.0, 25, 0.5])


@kernel
def _humps(height: Curve) -> NDArray[np.int64]:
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
def select_beats(height: Curve, noise: Curve, Q) -> NDArray[np.int64]:
    """The cells of the beats."""
    cells = _humps(height)
    taken, count = np.empty(cells.size, dtype=np.int64), 0
    for hump in range(cells.size):
        cell = cells[hump]
        if height[cell] < Q[0] + Q[1] * min(noise[cell], 0.3):
            continue
        if count:
            before = cells[taken[count - 1]]
            if cell - before < Q[2] and height[cell] < Q[3] * height[before]:
                continue
            if cell - before < Q[10] + 5 and height[before] < Q[11] * height[cell]:
                count -= 1
        taken[count] = hump
        count += 1
    intervals = np.zeros(max(count - 1, 1), dtype=np.float32)
    for beat in range(count - 1):
        intervals[beat] = cells[taken[beat + 1]] - cells[taken[beat]]
    usual = running_quantile(intervals, np.int64(8), 0.5, np.int64(1))

    beats, found, last = np.empty(cells.size, dtype=np.int64), 0, -1
    for beat in range(count):
        hump, interval = taken[beat], usual[min(beat, usual.size - 1)]
        cell = cells[hump]
        if found and beat + 1 < count:
            before, after = cells[last], cells[taken[beat + 1]]
            neighbours = min(height[before], height[after])
            if after - before < Q[7] * interval and (
                height[cell] < Q[8] * neighbours
                or (height[cell] < Q[9] * noise[cell] and height[cell] < neighbours)
            ):
                continue
        while found and cell - cells[last] > Q[4] * interval:
            best, best_score = -1, 0.0
            for other in range(last + 1, hump):
                place = cells[other]
                if place - cells[last] < max(Q[2], 0.5 * interval) or cell - place < max(30, 0.4 * interval):
                    continue
                score = height[place] / (1 + abs(place - cells[last] - interval) / interval) ** 2
                if height[place] > max(Q[5], Q[6] * noise[place]) and score > best_score:
                    best, best_score = other, score
            if best < 0:
                break
            beats[found], last = cells[best], best
            found += 1
        beats[found], last = cell, hump
        found += 1
    return beats[:found]
