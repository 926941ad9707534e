"""Trellis-coded quantisation (Marcellin and Fischer 1990), by a Viterbi search for the least error plus bits."""

from __future__ import annotations

import numpy as np

from ecgarchive.codecs.beat_transform.bands import NEXT_STATE, OWN_TAPS, OWN_UNIT, dequantise
from ecgarchive.codecs.beat_transform.context import (
    LAST,
    MEMORY,
    RECENT,
    RECENT_RATE,
    ROWS,
    Grid,
    Integers,
    band_edges,
    expect,
    finish_band,
    learn,
    phase_of,
    start_band,
    start_lead,
)
from ecgarchive.codecs.beat_transform.odds import COSTS, UNARY, locate
from ecgarchive.codecs.beat_transform.taps import fit_lead_taps, fit_own_taps, weigh
from ecgarchive.codecs.lifting import Values
from ecgarchive.jit import kernel

_STATES = NEXT_STATE.size // 2
_BRANCHES = np.argsort(NEXT_STATE, kind="stable")
"""The two branches that lead into each state."""
_BIT_PRICE = 0.4
"""The squared error, in squared steps, that is worth one bit."""
_BEAM = 3.0
_QUIET = 1.3
_DEAD = 1e300
_MAX_SIZE = 2.0**42
# What each surviving path carries.
_COST, _LAST, _RECENT, _VALUE, _EARLIER = range(5)


@kernel
def _search(
    target: Values, taps: Integers, memory: Values, grid: Grid, phases: Integers, first: int, level: int,
    prior: float, values: Integers,
) -> float:  # fmt: skip
    """Fill `values` with the best path and return its cost."""
    count = target.size
    one, two = taps[0] * OWN_UNIT, taps[1] * OWN_UNIT
    chosen, origins = np.empty((count, _STATES)), np.empty((count, _STATES), dtype=np.uint8)
    paths = np.zeros((2, _STATES, 5))
    costs, picks, guesses = np.empty(2 * _STATES), np.zeros(2 * _STATES), np.zeros(_STATES)
    for state in range(_STATES):
        paths[0, state, _COST] = _DEAD if state else 0.0
        paths[0, state, _LAST] = paths[0, state, _RECENT] = prior
    best, total, lowest = 0, 0.0, 0.0
    for place in range(count):
        old, new = place & 1, 1 - (place & 1)
        phase = phase_of(phases, level, place, count)
        shared = expect(memory, grid, first + place, phase)
        for state in range(_STATES):
            cost = paths[old, state, _COST] - lowest
            if cost > _BEAM:
                costs[2 * state] = costs[2 * state + 1] = _DEAD
                continue
            odd = state & 1
            guesses[state] = one * paths[old, state, _VALUE] + two * paths[old, state, _EARLIER]
            wanted = target[place] - guesses[state]
            size = min(abs(wanted), _MAX_SIZE)
            last, recent = paths[old, state, _LAST], paths[old, state, _RECENT]
            row, shift = locate(shared + memory[LAST] * last + memory[RECENT] * recent, odd)
            lower = int(0.5 * (size + odd))
            for step in range(2):
                index = lower + step
                value = float(max(2 * index - odd, 0))
                bits = COSTS[np.uint64(row + min(index >> shift, UNARY))] + shift
                branch = np.uint64(2 * state + (index & 1))
                costs[branch] = cost + (size - value) * (size - value) + _BIT_PRICE * bits
                picks[branch] = np.copysign(value, wanted)
        total += lowest
        lowest = _DEAD
        for state in range(_STATES):
            left, right = _BRANCHES[2 * state], _BRANCHES[2 * state + 1]
            branch = np.uint64(left if costs[left] <= costs[right] else right)
            origin, cost, pick = branch >> np.uint64(1), costs[branch], picks[branch]
            paths[new, state, _COST] = cost
            best = state if cost < lowest else best
            lowest = min(lowest, cost)
            recent = paths[old, origin, _RECENT]
            chosen[place, state], origins[place, state] = pick, origin
            paths[new, state, _LAST] = abs(pick)
            paths[new, state, _RECENT] = recent + RECENT_RATE * (abs(pick) - recent)
            paths[new, state, _VALUE] = guesses[origin] + pick
            paths[new, state, _EARLIER] = paths[old, origin, _VALUE]
        # The slower parts of the context model follow whichever path leads at the time.
        leader = origins[place, best]
        last, recent = paths[old, leader, _LAST], paths[old, leader, _RECENT]
        learn(memory, grid, phase, shared, last, recent, paths[new, best, _LAST])
    for place in range(count - 1, -1, -1):
        values[first + place] = int(chosen[place, best])
        best = int(origins[place, best])
    return total + lowest


@kernel
def quantise(
    coefficients: Grid, steps: Values, template: Grid, phases: Integers, values: Integers, taps: Integers
) -> None:
    """Fill `values` and `taps`, which start as zeros. `coefficients`, in steps, are used up."""
    leads, length = values.shape
    levels = taps.shape[1] - 1
    memory, grid = np.zeros(MEMORY), np.zeros((ROWS, length))
    news, scratch = np.zeros((leads, length)), np.empty(length)
    for lead in range(leads):
        start_lead(memory)
        prior = 0.0
        for band in range(levels + 1):
            first, stop = band_edges(length, levels, band)
            own, target, weights = taps[lead, band], coefficients[lead, first:stop], scratch[: stop - first]
            for tap in range(OWN_TAPS, OWN_TAPS + lead if band else 0):
                own[tap] = taps[lead, band - 1, tap]
            if first == stop:
                continue
            if lead:
                weigh(target, weights)
                fit_lead_taps(target, weights, news, first, steps[lead], own, lead)
            energy = peak = total = 0.0
            for place in range(target.size):
                energy += target[place] * target[place]
                total += abs(target[place])
                peak = max(peak, abs(target[place]))
            empty = peak < _QUIET
            if not empty:
                weigh(target, weights)
                fit_own_taps(target, weights, own, band)
                prior = max(prior if band else 0.5 * total / target.size, 0.05)
                start_band(memory, grid, template[lead], levels, band, prior)
                level = min(levels + 1 - band, levels)
                cost = _search(target, own, memory, grid, phases, first, level, prior, values[lead])
                empty = cost >= energy
            if empty:
                own[0] = own[1] = 0
                for place in range(first, stop):
                    values[lead, place] = 0
            dequantise(values[lead], own, steps[lead], first, stop, news[lead])
            prior = finish_band(grid, values[lead], first, stop, empty)
