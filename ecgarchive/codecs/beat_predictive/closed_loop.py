"""The decoder's prediction run on the source: it yields the residuals, and notes for a better fit."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ecgarchive.codecs.beat_predictive import layout as at
from ecgarchive.codecs.beat_predictive import prediction as step
from ecgarchive.codecs.beat_predictive.machine import entry, signed, unsigned
from ecgarchive.codecs.beat_predictive.prediction import History
from ecgarchive.codecs.beat_predictive.reading import Integers
from ecgarchive.codecs.beat_predictive.tables import GRADES, size_of
from ecgarchive.codecs.beat_predictive.workspace import CODED, LEVEL, START, STOP, WIDTH

# The notes have a column for each coded sample in turn: the running means before it, the size of its
# residual, what the weighted sum should have been, how far it fell short, and how far the sample lay from
# the centre of its bin. The last three are in the history's units.
FAST, SLOW, SIZE, WANTED, MISS, OFF_CENTRE, NOTES = range(7)
Notes = NDArray[np.float32]


@entry
def run_loop(
    plan: Integers,
    weights: NDArray[np.int16],
    channel: int,
    points: Integers,
    stretches: Integers,
    history: History,
    all_sizes: Integers,
    track: NDArray[np.int32],
    bins: Integers,
    residuals: Integers,
    grades: NDArray[np.uint8],
    notes: Notes,
) -> None:
    """Over the given stretches of a predicted channel. Notes are taken if there is room for any."""
    fast_gain, slow_gain = step.gain_of(plan[at.FAST_GAIN]), step.gain_of(plan[at.SLOW_GAIN])
    shift, row, noted = plan[at.SHIFT] & 63, channel * points.size, 0
    sizes, neighbour = all_sizes[channel], all_sizes[plan[at.NEIGHBOUR]]
    for index in range(len(stretches)):
        width, coded, stop = stretches[index, WIDTH], stretches[index, CODED], stretches[index, STOP]
        for held in range(stretches[index, START], coded):
            bins[unsigned(held)] = stretches[index, LEVEL]
        step.foresee_sizes(plan, track[coded - 2 :], neighbour[coded:], bins[coded:stop])
        state = step.centre_of(stretches[index, LEVEL], width)
        fast = slow = size_of(plan[at.USUAL_SIZE]) << (step.SIZE_BITS - 8)
        latest = earlier = following = signed(0)
        for time in range(coded, stop):
            place = unsigned(time)
            grade = step.expected_grade(bins[place] + slow_gain * slow + fast_gain * fast)
            which, following = following, plan[unsigned(at.SET_OF + grade)]
            expected = signed(track[place])
            change = step.predict_change(
                plan, weights, plan[at.WINDOWS], which, history, row + time, latest, earlier
            )
            prediction = state + ((change + expected) << shift)
            first, left_over = step.nearest_bin(prediction, width)
            if width == 1:
                residual, first = points[place] - first, points[place]
            else:
                residual = (points[place] - first) // width
                first += residual * width
            if notes.size:
                exact, unit = points[place] << at.FRACTION_BITS, 1 / (1 << shift)
                notes[FAST, noted], notes[SLOW, noted], notes[SIZE, noted] = fast, slow, abs(residual)
                notes[MISS, noted] = miss = (exact - prediction) * unit
                notes[WANTED, noted] = miss + change
                notes[OFF_CENTRE, noted] = (exact - step.centre_of(first, width)) * unit
                noted += 1
            bins[place], residuals[place] = first, step.towards(left_over, residual)
            fast, slow = step.next_means(fast, slow, residual)
            sizes[place], grades[place] = fast, min(grade, GRADES - 1)
            before, state = state, step.next_state(plan, first, width, prediction, which)
            earlier, latest = latest, step.history_value(state - before, shift, expected)
            history[unsigned(row + time)] = latest
