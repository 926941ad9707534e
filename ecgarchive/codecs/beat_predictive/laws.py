"""Choosing, for each context, the law from the bank that codes its residuals in the fewest bits."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgarchive.codecs.beat_predictive.layout import MIX_CONTEXTS
from ecgarchive.codecs.beat_predictive.machine import entry, estimator, keep_small, unsigned
from ecgarchive.codecs.beat_predictive.reading import Integers
from ecgarchive.codecs.beat_predictive.tables import (
    CENTRED,
    CENTRES,
    ESCAPE,
    GRADES,
    REACH,
    SHAPES,
    SIZES,
    SLOT_BITS,
    TABLE_BITS,
    TABLE_MASK,
    bank,
    grade_of,
    law_of,
)

_EXACT = 16
"""Residuals up to this size are counted singly, larger ones by their grade."""
_FIRST_GRADE, _LAST_GRADE = 8, 140
_GRADED = 2 * _EXACT + 1 - _FIRST_GRADE
_BINS = _GRADED + _LAST_GRADE + 1
_CHANGE_BITS = 1.6
"""Roughly what each unit of a change costs in a list."""


class Choice(NamedTuple):
    shape: int
    centres: Integers
    grades: Integers
    """Of each context's law."""
    bits: float
    lowest: int = 0
    highest: int = 0
    """The contexts outside these two keep the same distance from their laws' grades."""

    def laws(self) -> Integers:
        return all_laws()[self.shape, self.centres, self.grades]


@entry
def _law(grade: int, shape: int, centre: int) -> int:
    return law_of(grade, shape, centre)


@cache
def all_laws() -> Integers:
    """By shape, centre and grade."""
    every = np.ndindex(SHAPES, CENTRES, GRADES)
    return np.array([_law(grade, shape, centre) for shape, centre, grade in every]).reshape(
        SHAPES, CENTRES, -1
    )


@cache
def _costs() -> NDArray[np.float32]:
    """Bits by bin of residuals, shape, centre and grade."""
    large = (SIZES[:-1] + SIZES[1:])[_FIRST_GRADE : _LAST_GRADE + 1] // 2
    values = np.concatenate([np.arange(-_EXACT, _EXACT + 1), large])[:, None, None, None]
    low_bits, tables = all_laws() >> TABLE_BITS, (all_laws() & TABLE_MASK) << 8
    symbols = (values + ((1 << low_bits) >> 1)) >> low_bits
    counts = bank().spans & 0xFFFF
    bits = (SLOT_BITS - np.log2(np.maximum(counts, 1))).astype(np.float32)
    places = tables + np.clip(symbols, -REACH, REACH) + REACH
    escaped = bits[tables + ESCAPE] + 2 * np.log2(np.abs(symbols) + 1, dtype=np.float32) + 2
    listed = (counts[places] > 0) & (np.abs(symbols) <= REACH)
    return np.where(listed, bits[places], escaped) + low_bits.astype(np.float32)


def _context_costs(
    residuals: Integers, contexts: NDArray[np.uint8], count: int, costs: NDArray[np.float32]
) -> NDArray[np.float32]:
    """Bits by context and law. Samples with a context from `count` up are not coded."""
    totals = np.zeros((count, costs.shape[1]), dtype=np.float32)
    _add_costs(residuals, contexts, np.zeros((count, _BINS), dtype=np.int32), costs, totals)
    return totals


@estimator
def _add_costs(
    residuals: Integers,
    contexts: NDArray[np.uint8],
    tally: NDArray[np.int32],
    costs: NDArray[np.float32],
    totals: NDArray[np.float32],
) -> None:
    for place in range(residuals.size):
        if contexts[place] < len(tally):
            size = abs(residuals[place])
            own = residuals[place] + _EXACT if size <= _EXACT else _GRADED + min(grade_of(size), _LAST_GRADE)
            tally[contexts[place], unsigned(own)] += 1
    for context in range(len(tally)):
        for own in range(_BINS):
            seen = np.float32(tally[context, own])
            for law in range(costs.shape[1] if seen else 0):
                totals[context, law] += seen * costs[own, law]


def _cheapest_path(costs: NDArray[np.float32], rise: int) -> tuple[Integers, float]:
    """A grade for each context and their bits, where rising by other than `rise` costs bits too."""
    totals, sources = np.zeros(GRADES), np.zeros(costs.shape, dtype=np.int64)
    _search(np.ascontiguousarray(costs), rise, totals, sources)
    path = [int(totals.argmin())]
    for context in range(len(costs) - 1, 0, -1):
        path.append(sources.item(context, path[-1]))
    return np.array(path[::-1]), float(totals[path[0]])


@entry
def _search(costs: NDArray[np.float32], rise: int, totals: NDArray[np.float64], sources: Integers) -> None:
    """Viterbi's forward pass."""
    keep_small()
    for context in range(len(costs)):
        source = sources[context]
        for grade in range(GRADES - 1, -1, -1):
            source[grade] = max(grade - rise, 0)
            totals[grade] = totals[source[grade]]
        # Down the grades and up again, each may be reached more cheaply from the one before.
        for turn in range(2 * GRADES - 2):
            before, grade = abs(GRADES - 1 - turn), abs(GRADES - 2 - turn)
            if totals[before] + _CHANGE_BITS < totals[grade]:
                totals[grade], source[grade] = totals[before] + _CHANGE_BITS, source[before]
        for grade in range(GRADES):
            totals[grade] += costs[context, grade]


@cache
def _predicted_costs() -> NDArray[np.float32]:
    return _costs()[:, :, CENTRED : CENTRED + 2].reshape(_BINS, -1).copy()


def choose_by_grade(residuals: Integers, grades: NDArray[np.uint8]) -> Choice:
    """For a predicted channel: one shape and centre, and a law's grade for each grade expected."""
    # The mark of a place that is not coded wraps round to 0.
    costs = _context_costs(residuals, grades, int((grades + 1).max()), _predicted_costs())
    seen = costs[:, GRADES - 1].nonzero()[0]
    lowest, highest = int(seen[0]), int(seen[-1])
    costs = costs[lowest : highest + 1].reshape(-1, SHAPES, 2, GRADES)
    shape, side = divmod(int(costs.min(axis=3).sum(axis=0).argmin()), 2)
    path, bits = _cheapest_path(costs[:, shape, side], 1)
    contexts = np.arange(GRADES)
    inside = np.minimum(np.maximum(contexts, lowest), highest)
    chosen = np.minimum(np.maximum(path[inside - lowest] + contexts - inside, 0), GRADES - 1)
    return Choice(shape, np.array([CENTRED + side]), chosen, bits, lowest, highest)


def usual_centres() -> Integers:
    """Where the residuals of each context of a derived channel lie if its leads were mixed and rounded."""
    return ((np.arange(MIX_CONTEXTS) & 7) + 1) // 2


def choose_by_fraction(residuals: Integers, contexts: NDArray[np.uint8]) -> Choice:
    """For a derived channel: one shape, and a centre and a grade for each context."""
    costs = _context_costs(residuals, contexts, MIX_CONTEXTS, _costs().reshape(_BINS, -1))
    costs = costs.reshape(MIX_CONTEXTS, SHAPES, CENTRES, GRADES)
    costs += (4 * np.abs(np.arange(CENTRES) - usual_centres()[:, None]))[:, None, :, None]
    shape = int(costs.min(axis=(2, 3)).sum(axis=0).argmin())
    path, bits = _cheapest_path(costs[:, shape].min(axis=1), 0)
    return Choice(shape, costs[np.arange(MIX_CONTEXTS), shape, :, path].argmin(axis=1), path, bits)
