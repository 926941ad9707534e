"""Trellis-coded quantisation (Marcellin and Fischer 1990): a Viterbi search for least error plus bits."""

from __future__ import annotations

import numpy as np

from ecgarchive.codecs.beat_transform.bands import NEXT_STATE, OWN_TAPS, OWN_UNIT, dequantise
from ecgarchive.codecs.beat_transform.context import (
    FIRST_WEIGHTS,
    ROWS,
    Grid,
    Integers,
    Six,
    band_edges,
    expect,
    finish_band,
    follow,
    learn,
    phase_of,
    start_band,
)
from ecgarchive.codecs.beat_transform.odds import COSTS, EVEN, ROW, UNARY, locate
from ecgarchive.codecs.beat_transform.taps import fit_lead_taps, fit_own_taps, weigh
from ecgarchive.codecs.lifting import Values
from ecgarchive.jit import kernel

_STATES = NEXT_STATE.size // 2
_BRANCHES = np.argsort(NEXT_STATE, kind="stable")
"""The two branches that lead into each state."""
BIT_PRICE = 0.25
"""The squared error, in squared steps, that is worth one bit."""
_QUIET = 1.3
"""A band with nothing larger, in steps, is left empty without a search."""
_DEAD = 1e300
_MAX_SIZE = 2.0**42


@kernel(_nrt=False, forceinline=True)
def _candidates(wanted: float, odd: int, row: int, shift: int) -> tuple[float, float, float, float]:
    """The cost and value of the nearest even index, then of the nearest odd one."""
    size = min(abs(wanted), _MAX_SIZE)
    lower = int(0.5 * (size + odd))
    even_index, odd_index = (lower + 1) & -2, lower | 1
    first, second = float(max(2 * even_index - odd, 0)), float(2 * odd_index - odd)
    first_bits = COSTS[np.uint64(row + min(even_index >> shift, UNARY))] + shift
    second_bits = COSTS[np.uint64(row + min(odd_index >> shift, UNARY))] + shift
    return (
        (size - first) * (size - first) + BIT_PRICE * first_bits,
        np.copysign(first, wanted),
        (size - second) * (size - second) + BIT_PRICE * second_bits,
        np.copysign(second, wanted),
    )


@kernel
def _search(
    target: Values,
    taps: Integers,
    grid: Grid,
    phases: Integers,
    level: int,
    prior: float,
    weights: Six,
    values: Integers,
) -> tuple[float, Six]:
    """Fill `values` with the best path; returns its cost and the context model's weights.

    The context model follows whichever path leads at the time, so the bits are only estimates.
    """
    count, one, two = target.size, taps[0] * OWN_UNIT, taps[1] * OWN_UNIT
    predicting = one != 0.0 or two != 0.0
    chosen, origins = np.empty((count, _STATES)), np.empty((count, _STATES), dtype=np.uint8)
    totals, latest, guesses, pending = (
        np.zeros(_STATES),
        np.zeros(_STATES),
        np.zeros(_STATES),
        np.zeros((2, _STATES)),
    )
    # `pending` is each path's value before last, weighted: as it stands, and as it will for its successors.
    costs, picks = np.empty(2 * _STATES), np.empty(2 * _STATES)
    for state in range(1, _STATES):
        totals[state] = _DEAD
    best, lowest, last, recent = np.uint64(0), 0.0, prior, prior
    for place in range(count):
        phase = phase_of(phases, level, place, count)
        expected, terms = expect(weights, grid, place, phase, last, recent)
        even_row, shift = locate(expected, EVEN)
        odd_row = even_row if shift else even_row + ROW
        if predicting:
            for state in range(_STATES):
                # The tiny constant keeps a dying prediction from the slow, subnormal numbers.
                guesses[state] = one * latest[state] + pending[0, state] + 1e-30
                pending[1, state] = two * latest[state]
                own = _candidates(
                    target[place] - guesses[state], state & 1, odd_row if state & 1 else even_row, shift
                )
                costs[2 * state], picks[2 * state] = totals[state] + own[0], own[1]
                costs[2 * state + 1], picks[2 * state + 1] = totals[state] + own[2], own[3]
        else:
            evens, odds = (
                _candidates(target[place], 0, even_row, shift),
                _candidates(target[place], 1, odd_row, shift),
            )
            for state in range(_STATES):
                own = odds if state & 1 else evens
                costs[2 * state], picks[2 * state] = totals[state] + own[0], own[1]
                costs[2 * state + 1], picks[2 * state + 1] = totals[state] + own[2], own[3]
        lowest = 2 * _DEAD
        for state in range(_STATES):
            left, right = _BRANCHES[2 * state], _BRANCHES[2 * state + 1]
            branch = np.uint64(left + (right - left) * (costs[right] < costs[left]))
            totals[state] = cost = min(costs[left], costs[right])
            chosen[place, state], origins[place, state] = picks[branch], branch >> np.uint64(1)
            best = np.uint64(state) if cost < lowest else best
            lowest = min(lowest, cost)
        if predicting:
            for state in range(_STATES):
                origin = origins[place, state]
                latest[state], pending[0, state] = guesses[origin] + chosen[place, state], pending[1, origin]
        last = abs(chosen[place, best])
        weights, recent = learn(weights, grid, place, phase, expected, terms, last), follow(recent, last)
    for place in range(count - 1, -1, -1):
        values[place] = int(chosen[place, best])
        best = np.uint64(origins[place, best])
    return lowest, weights


@kernel
def quantise(
    coefficients: Grid, steps: Values, template: Grid, phases: Integers, values: Integers, taps: Integers
) -> None:
    """Fill `values` and `taps`, which start as zeros. `coefficients`, in steps, are used up."""
    leads, length = values.shape
    levels = taps.shape[1] - 1
    grid = np.zeros((ROWS, length))
    news, scratch = np.zeros((leads, length)), np.empty(length)
    for lead in range(leads):
        prior, mixture = 0.0, FIRST_WEIGHTS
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
                prior = prior if band else 0.5 * total / target.size + 1
                start_band(grid, values[lead], template[lead], levels, band, prior)
                level = min(levels + 1 - band, levels)
                cost, learnt = _search(
                    target, own, grid, phases, level, prior, mixture, values[lead, first:stop]
                )
                empty = cost >= energy
                mixture = mixture if empty else learnt
            if empty:
                own[0] = own[1] = 0
                for place in range(first, stop):
                    values[lead, place] = 0
            dequantise(values[lead], own, steps[lead], first, stop, news[lead])
            prior = finish_band(grid, values[lead], first, stop)
