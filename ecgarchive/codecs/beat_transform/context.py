"""The magnitude to expect of a coefficient: a weighted sum of six clues, with weights learnt on the way."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ecgarchive.codecs.lifting import Values, low_length
from ecgarchive.jit import kernel

Integers = NDArray[np.int64]
Grid = NDArray[np.float64]

Six = tuple[float, float, float, float, float, float]
"""One number for each clue: the last magnitude, recent ones, earlier beats, parent, other leads, shapes."""
FIRST_WEIGHTS = (0.15, 0.05, 0.08, 0.18, 0.3, 0.45)

# The rows of the working grid, which has a column for each coefficient of a lead.
ROWS = 6
_OTHERS, _PHASE_SUM, _PHASE_COUNT, _PARENT, _LEADS, _TEMPLATE = range(ROWS)

_LEARNING_RATE = 0.45
_DAMPING = 1.5
_MAX_WEIGHT = 64.0
_PRIOR_SHARE = 0.55
_LEAST_PRIOR = 0.07
_PHASE_PRIOR = 0.3
_LEAD_DECAY = 0.9
_SOFT = 0.002
_LEAST = 0.001
_QUIET = 0.25


@kernel(_nrt=False)
def band_edges(length: int, levels: int, band: int) -> tuple[int, int]:
    """Band 0 is the low band, band `levels` the finest."""
    return low_length(length, levels + 1 - band) if band else 0, low_length(length, levels - band)


@kernel(_nrt=False)
def start_band(grid: Grid, values: Integers, template: Values, levels: int, band: int, prior: float) -> None:
    """Gather the clues that are known before a band, each scaled to a mean of `prior`.

    `template` holds the coefficients of the predicted beats, in steps.
    """
    first, stop = band_edges(values.size, levels, band)
    parents = values[band_edges(values.size, levels, max(band - 1, 0))[0] if band > 1 else first : first]
    others, beats, count = grid[_OTHERS, first:stop], template[first:stop], stop - first
    above, beside, shaped = grid[_PARENT, :count], grid[_LEADS, :count], grid[_TEMPLATE, :count]
    above_sum = beside_sum = shaped_sum = 0.0
    for place in range(count):
        clue = 0.0
        if parents.size:
            near = max(0, min((place >> 1) + 2 * (place & 1) - 1, parents.size - 1))
            clue = float(abs(parents[min(place >> 1, parents.size - 1)])) + 0.3 * float(abs(parents[near]))
        left, right = max(place - 1, 0), min(place + 1, count - 1)
        lead = others[place] + 0.5 * (others[left] + others[right])
        shape = abs(beats[place]) + 0.6 * (abs(beats[left]) + abs(beats[right]))
        above[place], beside[place], shaped[place] = clue, lead, shape
        above_sum, beside_sum, shaped_sum = above_sum + clue, beside_sum + lead, shaped_sum + shape
    for row in range(_PARENT, ROWS):
        total = above_sum if row == _PARENT else beside_sum if row == _LEADS else shaped_sum
        scale, clues = prior / (total / count + _SOFT), grid[row]
        for place in range(count):
            clues[place] = (clues[place] + _SOFT) * scale
    for place in range(count):
        grid[_PHASE_SUM, place], grid[_PHASE_COUNT, place] = _PHASE_PRIOR * prior, _PHASE_PRIOR


@kernel(_nrt=False, forceinline=True)
def phase_of(phases: Integers, level: int, place: int, count: int) -> np.uint64:
    """Which part of its beat a coefficient lies in, at the resolution of its band."""
    # Unsigned indices spare numba its test for negative ones.
    time = np.uint64(min(((2 * place + 1) << level) >> 1, phases.size - 1))
    return np.uint64(min(phases[time] >> level, count - 1))


@kernel(_nrt=False, forceinline=True)
def expect(
    weights: Six, grid: Grid, place: int, phase: np.uint64, last: float, recent: float
) -> tuple[float, Six]:
    """The expected magnitude, and the terms that it is the sum of."""
    column = np.uint64(place)
    terms = (
        weights[0] * last,
        weights[1] * recent,
        weights[2] * (grid[_PHASE_SUM, phase] / grid[_PHASE_COUNT, phase]),
        weights[3] * grid[_PARENT, column],
        weights[4] * grid[_LEADS, column],
        weights[5] * grid[_TEMPLATE, column],
    )
    return ((terms[2] + terms[3]) + (terms[4] + terms[5])) + ((terms[0] + terms[1]) + _LEAST), terms


@kernel(_nrt=False, forceinline=True)
def learn(
    weights: Six, grid: Grid, place: int, phase: np.uint64, expected: float, terms: Six, magnitude: float
) -> Six:
    """Move each weight by its share of the error. No weight can turn negative: the rate is below 1."""
    grid[_PHASE_SUM, phase] += magnitude
    grid[_PHASE_COUNT, phase] += 1.0
    damped = expected + _DAMPING
    error = min(magnitude - expected, 3.0 * damped)
    if magnitude == 0.0 and expected < _QUIET:
        # Most coefficients are quiet zeros, so for speed one in four stands for them all.
        if place & 3:
            return weights
        error *= 4.0
    pull = error * (_LEARNING_RATE / (damped * expected))
    return (
        min(weights[0] * (1.0 + pull * terms[0]), _MAX_WEIGHT),
        min(weights[1] * (1.0 + pull * terms[1]), _MAX_WEIGHT),
        min(weights[2] * (1.0 + pull * terms[2]), _MAX_WEIGHT),
        min(weights[3] * (1.0 + pull * terms[3]), _MAX_WEIGHT),
        min(weights[4] * (1.0 + pull * terms[4]), _MAX_WEIGHT),
        min(weights[5] * (1.0 + pull * terms[5]), _MAX_WEIGHT),
    )


@kernel(_nrt=False, forceinline=True)
def follow(recent: float, magnitude: float) -> float:
    """The running mean of magnitudes. Its floor keeps it from the slow, subnormal numbers."""
    return (0.65 * recent + _LEAST) + 0.35 * magnitude


@kernel(_nrt=False)
def finish_band(grid: Grid, values: Integers, first: int, stop: int) -> float:
    """Leave the band's magnitudes as a clue for later leads. Returns the next band's prior."""
    total, band, others = 0, values[first:stop], grid[_OTHERS, first:stop]
    for place in range(band.size):
        others[place] = float(abs(band[place])) + _LEAD_DECAY * others[place]
        total += abs(band[place])
    return _PRIOR_SHARE * (float(total) / band.size) + _LEAST_PRIOR
