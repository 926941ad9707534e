"""The magnitude to expect of a coefficient: a weighted sum of clues, whose weights are learnt in the block."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ecgarchive.codecs.lifting import Values, low_length
from ecgarchive.jit import kernel

Integers = NDArray[np.int64]
Grid = NDArray[np.float64]

# The memory of the model is one array: the clues' weights, their present values, and two running sums.
LAST, RECENT, _PHASE, _ABOVE, _LEVEL, _PARENT, _LEADS, _TEMPLATE = range(8)
_CLUES = 8
_MAGNITUDES, _PROFILES, _PROFILE = range(2 * _CLUES, 2 * _CLUES + 3)
MEMORY = _PROFILE + 1

# The rows of the working grid, which has a column for each coefficient of a lead.
_ACTIVITY, _OTHERS, _FROM_ABOVE, _FROM_LEADS, _FROM_TEMPLATE, _PHASE_SUM, _PHASE_COUNT = range(7)
ROWS = 7
# The reciprocals of a band's mean clues follow the sums.
_SCALES = MEMORY
MEMORY += 3

_W0 = 0.12
_W1 = 0.25
_W2 = 0.2
_W3 = 0.03
_W4 = 0.15
_W5 = 0.1
_W6 = 0.08
_W7 = 0.08
RECENT_RATE = 0.2
_LEARNING_RATE = 0.04
_FORGETTING = 0.995
_PRIOR_COUNT = 2.0
_PRIOR_SHARE = 0.6
_PHASE_PRIOR = 3.0
_INHERITED = 0.4
_NEAR = 0.3
_FAR = 0.15
_LEAD_DECAY = 0.6
_SOFT = 0.03
_DAMPING = 1.5
_LEAST = 0.001


@kernel(_nrt=False)
def band_edges(length: int, levels: int, band: int) -> tuple[int, int]:
    """Band 0 is the low band, band `levels` the finest."""
    return low_length(length, levels + 1 - band) if band else 0, low_length(length, levels - band)


@kernel(_nrt=False)
def start_lead(memory: Values) -> None:
    memory[0], memory[1], memory[2], memory[3] = _W0, _W1, _W2, _W3
    memory[4], memory[5], memory[6], memory[7] = _W4, _W5, _W6, _W7


@kernel(_nrt=False)
def _smooth(source: Values, target: Values, first: int, stop: int) -> float:
    """Magnitudes blurred over three places. Returns their sum."""
    total = 0.0
    for place in range(first, stop):
        sides = abs(source[max(place - 1, first)]) + abs(source[min(place + 1, stop - 1)])
        target[place] = 0.5 * abs(source[place]) + 0.25 * sides
        total += target[place]
    return total


@kernel(_nrt=False)
def start_band(memory: Values, grid: Grid, template: Values, levels: int, band: int, prior: float) -> None:
    """Gather what is known before a band. `template` holds the predicted beats' coefficients, in steps."""
    first, stop = band_edges(template.size, levels, band)
    parents = band_edges(template.size, levels, max(band - 1, 0))[0]
    activity, above = grid[_ACTIVITY], 0.0
    for place in range(first, stop):
        clue = 0.0
        if band > 1 and parents < first:
            parent, side = parents + ((place - first) >> 1), 2 * ((place - first) & 1) - 1
            near = activity[max(parents, min(parent + side, first - 1))]
            far = activity[max(parents, min(parent - side, first - 1))]
            clue = activity[min(parent, first - 1)] + _NEAR * near + _FAR * far
        grid[_FROM_ABOVE, place] = clue
        grid[_PHASE_SUM, place - first] = grid[_PHASE_COUNT, place - first] = 0.0
        above += clue
    others = _smooth(grid[_OTHERS], grid[_FROM_LEADS], first, stop)
    beats = _smooth(template, grid[_FROM_TEMPLATE], first, stop)
    memory[_SCALES] = 1.0 / (above / (stop - first) + _SOFT)
    memory[_SCALES + 1] = 1.0 / (others / (stop - first) + _SOFT)
    memory[_SCALES + 2] = 1.0 / (beats / (stop - first) + _SOFT)
    memory[_MAGNITUDES], memory[_PROFILES] = _PRIOR_COUNT * prior, _PRIOR_COUNT


@kernel(_nrt=False, inline="always")
def expect(memory: Values, grid: Grid, place: int, phase: int) -> float:
    """The part of the expected magnitude that does not rest on the last few values."""
    level = memory[_MAGNITUDES] / memory[_PROFILES]
    parent = (grid[_FROM_ABOVE, place] + _SOFT) * memory[_SCALES]
    leads = (grid[_FROM_LEADS, place] + _SOFT) * memory[_SCALES + 1]
    template = (grid[_FROM_TEMPLATE, place] + _SOFT) * memory[_SCALES + 2]
    memory[_PROFILE] = 0.25 * (1.0 + parent + leads + template)
    seen = (grid[_PHASE_SUM, phase] + _PHASE_PRIOR * level) / (grid[_PHASE_COUNT, phase] + _PHASE_PRIOR)
    memory[_CLUES + _PHASE] = memory[_PHASE] * seen
    memory[_CLUES + _ABOVE] = memory[_ABOVE] * grid[_FROM_ABOVE, place]
    memory[_CLUES + _LEVEL] = memory[_LEVEL] * level
    memory[_CLUES + _PARENT] = memory[_PARENT] * (level * parent)
    memory[_CLUES + _LEADS] = memory[_LEADS] * (level * leads)
    memory[_CLUES + _TEMPLATE] = memory[_TEMPLATE] * (level * template)
    total = _LEAST
    for clue in range(_PHASE, _CLUES):
        total += memory[_CLUES + clue]
    return total


@kernel(_nrt=False, inline="always")
def learn(
    memory: Values, grid: Grid, phase: int, shared: float, last: float, recent: float, magnitude: float
) -> None:
    """Move each weight by its share of the error in the expectation."""
    memory[_CLUES + LAST], memory[_CLUES + RECENT] = memory[LAST] * last, memory[RECENT] * recent
    expected = shared + memory[_CLUES + LAST] + memory[_CLUES + RECENT]
    damped = expected + _DAMPING
    pull = _LEARNING_RATE * min(magnitude - expected, 3.0 * damped) / (damped * expected)
    for clue in range(_CLUES):
        memory[clue] = min(memory[clue] * (1.0 + pull * memory[_CLUES + clue]), 4.0)
    memory[_MAGNITUDES] = _FORGETTING * memory[_MAGNITUDES] + magnitude
    memory[_PROFILES] = _FORGETTING * memory[_PROFILES] + memory[_PROFILE]
    grid[_PHASE_SUM, phase] += magnitude
    grid[_PHASE_COUNT, phase] += 1.0


@kernel(_nrt=False, inline="always")
def phase_of(phases: Integers, level: int, place: int, count: int) -> int:
    """Which part of its beat a coefficient lies in, at the resolution of its band."""
    return min(phases[min(((2 * place + 1) << level) >> 1, phases.size - 1)] >> level, count - 1)


@kernel(_nrt=False)
def finish_band(grid: Grid, values: Integers, first: int, stop: int, empty: bool) -> float:
    """Leave the band's magnitudes as clues for finer bands and later leads. Returns the next band's prior."""
    total = 0.0
    for place in range(first, stop):
        magnitude = float(abs(values[place]))
        grid[_ACTIVITY, place] = 0.0 if empty else magnitude + _INHERITED * grid[_FROM_ABOVE, place]
        grid[_OTHERS, place] = magnitude + _LEAD_DECAY * grid[_OTHERS, place]
        total += magnitude
    return _PRIOR_SHARE * total / (stop - first)
