"""Choosing, for each context, the law from the bank that codes its residuals in the fewest bits."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgarchive.codecs.beat_predictive.layout import MIX_CONTEXTS
from ecgarchive.codecs.beat_predictive.machine import unsigned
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
from ecgarchive.jit import kernel

_EXACT = 16
"""Residuals up to this size are counted singly, larger ones by their grade."""
_FIRST_GRADE = 8
_BINS = 2 * _EXACT + 1 + 144 - _FIRST_GRADE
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


@kernel
def _list_laws() -> Integers:
    laws = np.zeros((SHAPES, CENTRES, GRADES), dtype=np.int64)
    for shape, centre, grade in np.ndindex(laws.shape):
        laws[shape, centre, grade] = law_of(grade, shape, centre)
    return laws


all_laws = cache(_list_laws)


@cache
def _costs() -> NDArray[np.float32]:
    """Bits by bin of residuals, shape, centre and grade."""
    large = (SIZES[_FIRST_GRADE:144] + SIZES[_FIRST_GRADE + 1 : 145]) // 2
    values = np.concatenate([np.arange(-_EXACT, _EXACT + 1), large])[:, None, None, None]
    low_bits, tables = all_laws() >> TABLE_BITS, (all_laws() & TABLE_MASK) << 8
    symbols = (values + ((1 << low_bits) >> 1)) >> low_bits
    counts = bank().spans & 0xFFFF
    bits = (SLOT_BITS - np.log2(np.maximum(counts, 1))).astype(np.float32)
    places = tables + np.clip(symbols, -REACH, REACH) + REACH
    escaped = bits[tables + ESCAPE] + 2 * np.log2(np.abs(symbols) + 1, dtype=np.float32) + 2
    listed = (counts[places] > 0) & (np.abs(symbols) <= REACH)
    return np.where(listed, bits[places], escaped) + low_bits.astype(np.float32)


@kernel(fastmath=True)
def _context_costs(
    residuals: Integers, contexts: NDArray[np.uint8], count: int, costs: NDArray[np.float32]
) -> NDArray[np.float32]:
    """Bits by context and law. Samples with a context from `count` up are not coded."""
    tally = np.zeros((256, _BINS), dtype=np.int64)
    for place in range(residuals.size):
        size = abs(residuals[place])
        own = residuals[place] + _EXACT if size <= _EXACT else 2 * _EXACT + 1 - _FIRST_GRADE + grade_of(size)
        tally[contexts[place], unsigned(own)] += 1
    totals = np.zeros((count, costs.shape[1]), dtype=np.float32)
    for context in range(count):
        for own in range(_BINS):
            seen = np.float32(tally[context, own])
            for law in range(costs.shape[1] if seen else 0):
                totals[context, law] += seen * costs[own, law]
    return totals


@kernel
def _cheapest_path(costs: NDArray[np.float32], rise: int) -> tuple[Integers, float]:
    """Viterbi's search for a grade for each context, where rising by other than `rise` costs bits."""
    count = len(costs)
    totals, sources = np.zeros(GRADES), np.zeros((count, GRADES), dtype=np.int64)
    for context in range(count):
        source = sources[context]
        for grade in range(GRADES - 1, -1, -1):
            source[grade] = max(grade - rise, 0)
            totals[grade] = totals[source[grade]]
        for step, first in ((1, 1), (-1, GRADES - 2)):
            for grade in range(first, first + step * (GRADES - 1), step):
                if totals[grade - step] + _CHANGE_BITS < totals[grade]:
                    totals[grade], source[grade] = totals[grade - step] + _CHANGE_BITS, source[grade - step]
        for grade in range(GRADES):
            totals[grade] += costs[context, grade]
    path, grade = np.zeros(count, dtype=np.int64), 0
    for other in range(GRADES):
        grade = other if totals[other] < totals[grade] else grade
    bits = totals[grade]
    for context in range(count - 1, -1, -1):
        path[context], grade = grade, sources[context, grade]
    return path, bits


@cache
def _predicted_costs() -> NDArray[np.float32]:
    return _costs()[:, :, CENTRED : CENTRED + 2].reshape(_BINS, -1).copy()


def choose_by_grade(residuals: Integers, grades: NDArray[np.uint8]) -> Choice:
    """For a predicted channel: one shape and centre, and a law's grade for each grade expected."""
    costs = _context_costs(residuals, grades, GRADES, _predicted_costs())
    seen = np.flatnonzero(costs[:, GRADES - 1])
    lowest, highest = int(seen[0]), int(seen[-1])
    costs = costs[lowest : highest + 1].reshape(-1, SHAPES, 2, GRADES)
    shape, side = divmod(int(costs.min(axis=3).sum(axis=0).argmin()), 2)
    path, bits = _cheapest_path(costs[:, shape, side].copy(), 1)
    contexts = np.arange(GRADES)
    inside = np.clip(contexts, lowest, highest)
    chosen = np.clip(path[inside - lowest] + contexts - inside, 0, GRADES - 1)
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
