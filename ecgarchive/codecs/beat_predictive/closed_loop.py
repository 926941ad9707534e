"""The decoder's prediction run on the source: it yields the residuals, and notes for a better fit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgarchive.codecs.beat_predictive import layout as at
from ecgarchive.codecs.beat_predictive import prediction as step
from ecgarchive.codecs.beat_predictive.machine import unsigned
from ecgarchive.codecs.beat_predictive.prediction import Rows
from ecgarchive.codecs.beat_predictive.reading import Integers
from ecgarchive.codecs.beat_predictive.section import Plan
from ecgarchive.codecs.beat_predictive.tables import size_of
from ecgarchive.codecs.beat_predictive.workspace import CODED, LEVEL, START, STOP, UNCODED, WIDTH, Lead
from ecgarchive.jit import kernel


class Notes(NamedTuple):
    """By place in the row."""

    residuals: Integers
    grades: NDArray[np.uint8]
    slow: NDArray[np.float32]
    """The slow running mean before the sample."""
    wanted: NDArray[np.float32]
    """What the weighted sum should have been, in the history's units."""
    misses: NDArray[np.float32]
    """And how far it fell short."""

    @classmethod
    def blank(cls, length: int) -> Notes:
        reals = np.zeros((3, length), dtype=np.float32)
        return cls(np.zeros(length, dtype=np.int64), np.full(length, UNCODED, dtype=np.uint8), *reals)


@kernel(_nrt=False)
def run_loop(
    plan: Plan,
    lead: Lead,
    stretches: Integers,
    rows: Rows,
    starts: Integers,
    track: NDArray[np.int32],
    notes: Notes,
) -> None:
    """Over the given stretches of a predicted channel."""
    settings, weights, leans, _, _ = plan
    fast_gain, slow_gain = step.gain_of(settings[at.FAST_GAIN]), step.gain_of(settings[at.SLOW_GAIN])
    first_threshold, second_threshold = settings[at.FIRST_THRESHOLD], settings[at.SECOND_THRESHOLD]
    shift, row = settings[at.SHIFT] & 63, lead.channel * lead.points.size
    unit = np.float32(1 / (1 << shift))
    history, points, sizes, bins = (
        rows.history,
        lead.points,
        rows.sizes[lead.channel],
        rows.bins[lead.channel],
    )
    for stretch in stretches:
        width, coded, stop = stretch[WIDTH], stretch[CODED], stretch[STOP]
        for held in range(stretch[START], coded):
            bins[unsigned(held)] = stretch[LEVEL]
        # The residuals' row holds what is foreseen of each one until it is known.
        foreseen, neighbour = notes.residuals, rows.sizes[settings[at.NEIGHBOUR], coded:]
        step.foresee_sizes(settings, track[coded - 2 :], neighbour, foreseen[coded:stop])
        state = step.centre_of(stretch[LEVEL], width)
        fast = slow = size_of(settings[at.USUAL_SIZE]) << (step.SIZE_BITS - 8)
        latest = earlier = 0
        for time in range(coded, stop):
            place = unsigned(time)
            grade = step.expected_grade(foreseen[place], fast_gain, fast, slow_gain, slow)
            which, expected = step.set_of(grade, first_threshold, second_threshold), np.int64(track[place])
            change = step.predict_change(weights, which, history, starts, row + time, latest, earlier)
            prediction = state + ((change + expected) << shift)
            first, left_over = step.nearest_bin(prediction, width)
            miss = np.float32((points[place] << at.FRACTION_BITS) - prediction) * unit
            notes.grades[place], notes.slow[place] = grade, slow
            notes.misses[place], notes.wanted[place] = miss, miss + np.float32(change)
            if width == 1:
                residual, first = points[place] - first, points[place]
            else:
                residual = (points[place] - first) // width
                first += residual * width
            bins[place], notes.residuals[place] = first, step.towards(left_over, residual)
            fast, slow = step.next_means(fast, slow, residual)
            sizes[place] = fast
            before, state = state, step.next_state(first, width, prediction, leans, which, residual)
            earlier, latest = latest, step.history_value(state - before, shift, expected)
            history[unsigned(row + time)] = latest
