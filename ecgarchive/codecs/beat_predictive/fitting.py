"""Fitting a predicted channel: passes of the closed loop alternate with better weights and size gains."""

from __future__ import annotations

from functools import cache
from itertools import pairwise

import numpy as np

from ecgarchive.codecs.beat_predictive import closed_loop as note
from ecgarchive.codecs.beat_predictive import layout as at
from ecgarchive.codecs.beat_predictive import prediction as step
from ecgarchive.codecs.beat_predictive.closed_loop import run_loop
from ecgarchive.codecs.beat_predictive.clustering import Beats
from ecgarchive.codecs.beat_predictive.laws import Choice, choose_by_grade
from ecgarchive.codecs.beat_predictive.layout import WINDOW
from ecgarchive.codecs.beat_predictive.reading import Integers
from ecgarchive.codecs.beat_predictive.regression import Reals, Solution, products, solve
from ecgarchive.codecs.beat_predictive.section import complete_plan, weight_place
from ecgarchive.codecs.beat_predictive.shapes import lay_templates
from ecgarchive.codecs.beat_predictive.tables import GRADES, SIZES
from ecgarchive.codecs.beat_predictive.templates import Templates
from ecgarchive.codecs.beat_predictive.workspace import UNCODED, Coded, Lead, Workspace, coded_places
from ecgarchive.codecs.beat_predictive.writing import Writer

_GAINS = np.concatenate([np.arange(4), SIZES])
_BETWEEN_GAINS = (_GAINS[1:] + _GAINS[:-1]) / 2 / (256 << step.GAIN_BITS)
_GAIN_FIELDS = slice(at.CONSTANT_GAIN, at.NEIGHBOUR_GAIN + 1)
_THRESHOLDS = slice(at.FIRST_THRESHOLD, at.SECOND_THRESHOLD + 1)
_ROUGH, _FINE = (10, 400), (32, 640)
"""The number and the length of the excerpts that the early and the later passes run over."""
_ROUGH_ROWS, _FINE_ROWS = 1400, 4000
"""Samples from which each set of weights is fitted."""
_SHORT, _MANY_CHANNELS = 1 << 14, 8
"""In an exact section as short and wide as a resting ECG, rounds take long and save about 2% of the size."""
_SHORT_EXCERPTS, _SHORT_REFERENCES = (9, 180), 3
_SHORT_GAINS, _SHORT_NEIGHBOUR_GAIN = (57, 9, 1, 20), 5
"""About what fitting them gives for resting ECGs. The choice of laws makes up for much of a misfit."""
_SET_SHARES = (0.6, 0.9)
"""Of the samples, those below each threshold."""
_BIN_NOISE = 0.15
"""Misses below this share of a bin's width are all about as good."""
_SET_BITS = 40
_GROUPINGS = (((0, 1, 2),), ((0,), (1, 2)), ((0, 1), (2,)), ((0,), (1,), (2,)))
_BLUR = np.array([0.02, 0.2, 1, 0.2, 0.02])
_NO_NOTES = np.zeros((note.NOTES, 0), dtype=np.float32)


def history_shift(points: Integers) -> int:
    """Fits the changes into 16 bits, without giving up precision for a rare jump."""
    stride = 1 + 2 * (points.size >> 14)
    changes = np.abs(points[1::stride] - points[:-1:stride])
    largest = min(2 * changes.max(initial=0), 200 * changes.sum() // max(np.count_nonzero(changes), 1))
    return min(max(int(largest).bit_length() + at.FRACTION_BITS - 15, 0), at.MOST_SETTINGS[at.SHIFT])


@cache
def _taps(own_windows: int, references: int) -> tuple[Integers, Integers]:
    """The taps to fit, likeliest first: each one's place in a set of weights, and in the stored order."""
    own, ranks = at.NEAR_TAPS + WINDOW * own_windows, 9 if references <= 3 else 7
    remoteness = np.concatenate([np.arange(own), 1.5 * np.arange(ranks).repeat(references) + 0.25])
    stored = np.argsort(remoteness, kind="stable")
    return np.array([weight_place(index, own_windows, references) for index in stored.tolist()]), stored


class Fit:
    """One predicted channel. `earlier` lists the predicted channels before it."""

    def __init__(self, space: Workspace, lead: Lead, earlier: list[int], rate: float, shift: int) -> None:
        self._space, self._lead, self._earlier = space, lead, earlier
        self._weights = np.zeros(at.SETS * at.TAPS, dtype=np.int16)
        self._track = np.zeros(space.row_length, dtype=np.int32)
        self._bins, self._residuals = (np.empty(space.row_length, dtype=np.int64) for _ in range(2))
        self._grades = np.full(space.row_length, UNCODED, dtype=np.uint8)
        self._solutions: list[Solution] = []
        self._parts: list[Reals] = []
        self._references: list[int] = []
        plan = self._plan = np.zeros(at.PLAN_FIELDS, dtype=np.int64)
        plan[at.BASE] = np.sort(lead.points[space.places])[space.places.size // 2]
        plan[at.WIDTH], plan[at.SHIFT], plan[at.NEIGHBOUR] = lead.width, shift, lead.channel
        plan[at.OWN_WINDOWS] = 2 if rate <= 600 else 3 if rate < 1000 else 4
        plan[_THRESHOLDS], plan[_GAIN_FIELDS], plan[at.USUAL_SIZE] = GRADES, (44, 12, 12, 0, 0), 28
        plan[at.LEANS : at.MIX] = 4 if lead.width > 1 else 0

    def code(self, beats: Beats, templates: Templates) -> Coded:
        lead, rebuilt = self._lead, templates.rebuild()
        for time, place, length in self._space.blocks:
            track = self._track[place - 2 : place + length + 1]
            lay_templates(rebuilt, beats.quarters, beats.classes, beats.peak, time - 2, track)
        channels, row_length = self._space.history.shape
        if lead.width == 1 and row_length < _SHORT and channels >= _MANY_CHANNELS:
            self._fit_once()
        else:
            self._fit_in_rounds()
        self._stretches, self._notes = lead.with_levels(lead.stretches, self._plan[at.BASE]), _NO_NOTES
        self._run()
        choice = choose_by_grade(self._residuals, self._grades)
        details = self._describe(choice)
        templates.write(details)
        return Coded(self._plan, details, self._stretches, self._bins, self._residuals, self._grades, choice)

    def _fit_once(self) -> None:
        """One small set of weights, as few samples do not pay for many, and the usual gains."""
        self._plan[at.OWN_WINDOWS] -= 1
        self._attend(self._lead.excerpts(*_SHORT_EXCERPTS))
        self._run()
        self._choose_references(_SHORT_REFERENCES)
        self._fit_weights(_FINE_ROWS, ())
        self._plan[_GAIN_FIELDS] = *_SHORT_GAINS, _SHORT_NEIGHBOUR_GAIN if self._earlier else 0

    def _fit_in_rounds(self) -> None:
        lead = self._lead
        self._attend(lead.excerpts(*_ROUGH))
        self._run()
        self._choose_references(at.MOST_REFERENCES)
        # Under a peak error the history depends on the weights, so they need more rounds to settle.
        for _ in range(1 if lead.width == 1 else 3):
            self._fit_weights(_ROUGH_ROWS, ())
            self._run()
        self._fit_gains()
        self._attend(lead.excerpts(*_FINE))
        self._run()
        self._fit_weights(_FINE_ROWS, _SET_SHARES)
        if lead.width > 1:
            self._run()
            self._fit_gains()
            self._run()
            self._fit_weights(_FINE_ROWS, _SET_SHARES)

    def _attend(self, stretches: Integers) -> None:
        """Sets the stretches that the next passes run over."""
        self._stretches = self._lead.with_levels(stretches, self._plan[at.BASE])
        self._places = coded_places(stretches)
        self._notes = np.empty((note.NOTES, self._places.size), dtype=np.float32)

    def _run(self) -> None:
        space, lead = self._space, self._lead
        complete_plan(self._plan, lead.channel, space.row_length)
        run_loop(
            self._plan, self._weights, lead.channel, lead.points, self._stretches, space.history.ravel(),
            space.sizes, self._track, self._bins, self._residuals, self._grades, self._notes,
        )  # fmt: skip

    def _choose_references(self, most: int) -> None:
        """The earlier channels whose changes are most like this one's; the likest is also the neighbour."""
        if not self._earlier:
            return
        signs = np.sign(self._space.history[: self._lead.channel + 1].take(self._places[::3], axis=1))
        likeness = np.abs((signs[self._earlier] * signs[-1]).sum(axis=1))
        likest = np.argsort(-likeness, kind="stable")[:most]
        self._references = sorted(self._earlier[index] for index in likest)
        self._plan[at.REFERENCES] = sum(1 << other for other in self._references)
        self._plan[at.NEIGHBOUR] = self._earlier[likest[0]]
        complete_plan(self._plan, self._lead.channel, self._space.row_length)

    def _fit_weights(self, most_rows: int, shares: tuple[float, ...]) -> None:
        """Fits one set of weights, or as many as pay for the ranges of grades that the shares give."""
        plan, space, misses = self._plan, self._space, self._notes[note.MISS]
        slots, _ = _taps(int(plan[at.OWN_WINDOWS]), len(self._references))
        offsets = np.concatenate([(-1, -2), (plan[at.STARTS : at.LEANS, None] + np.arange(WINDOW)).ravel()])[
            slots
        ]
        offsets += self._lead.channel * space.row_length
        # A sample's weights are chosen by the grade of the one before.
        grades, stride = (
            self._grades.take(np.concatenate([self._places[-1:], self._places[:-1]])),
            1 + 2 * (misses.size >> 13),
        )
        counts = np.bincount(grades[::stride], minlength=GRADES)
        # Each grade's usual miss; a rare grade borrows from its neighbours.
        usual = np.convolve(np.bincount(grades[::stride], np.abs(misses[::stride]), GRADES), _BLUR, "same")
        usual = usual / (np.convolve(counts, _BLUR, "same") + 1e-9)
        variances = usual**2 + (_BIN_NOISE * self._lead.width * 16 / (1 << plan[at.SHIFT])) ** 2 + 0.1
        bounds = [
            0,
            *(int(counts.cumsum().searchsorted(share * counts.sum())) + 1 for share in shares),
            GRADES,
        ]
        parts = []
        for low, high in pairwise(bounds):
            members = ((grades >= low) & (grades < high)).nonzero()[0]
            # A stride that is no whole number keeps out of step with mains hum.
            rows = members[
                np.arange(0, members.size - 0.5, max(members.size / most_rows, 1)).astype(np.int64)
            ]
            share = self._lead.coded_samples / misses.size * members.size / max(rows.size, 1)
            # Student's t law makes an outlier count for less.
            scales = np.sqrt(
                7 * share / (8 * variances.take(grades[rows]) + np.square(misses[rows], dtype=float))
            )
            wanted = self._notes[note.WANTED].take(rows)
            parts.append(products(space.history.ravel(), offsets, self._places[rows], wanted, scales))
        if self._lead.width > 1 and self._parts:
            # What is fitted to one trajectory of the closed loop can be unstable on the one that it causes.
            # Keeping the evidence of the earlier rounds damps that.
            before = (
                self._parts
                if len(self._parts) == len(parts)
                else np.multiply.outer(np.diff([0, *shares, 1]), self._parts[0])
            )
            parts = [(new + old) / 2 for new, old in zip(parts, before, strict=True)]
        self._parts = parts
        groupings = _GROUPINGS if shares else (((0,),),)
        solved = {
            group: solve(np.add.reduce([parts[part] for part in group])) for group in set().union(*groupings)
        }
        best = min(groupings, key=lambda grouping: sum(solved[group].bits + _SET_BITS for group in grouping))
        self._solutions = [solved[group] for group in best]
        plan[_THRESHOLDS] = [*(bounds[group[0]] for group in best[1:]), GRADES, GRADES][:2]
        for which, solution in enumerate(self._solutions):
            self._weights[which * at.TAPS + slots] = solution.counts << solution.shift
        if self._lead.width > 1:
            self._fit_leans(grades)

    def _fit_leans(self, grades: np.ndarray) -> None:
        """Regresses where in their bins the samples lay on where the predictions did, for each set."""
        missed = self._notes[note.SIZE].nonzero()[0][:_FINE_ROWS]
        actual = self._notes[note.OFF_CENTRE, missed].astype(float)
        predicted = actual - self._notes[note.MISS, missed]
        which = np.searchsorted(self._plan[_THRESHOLDS], grades[missed], side="right")
        above, below = (
            np.bincount(which, side / (predicted + 1e-9), at.SETS) for side in (actual, predicted)
        )
        self._plan[at.LEANS : at.MIX] = np.rint(16 * (above + 1) / (below + 4)).clip(0, 16)

    def _fit_gains(self) -> None:
        """Regresses the residuals' sizes on what is known before each, with no gain below zero."""
        plan, some = self._plan, slice(None, None, 1 + (self._places.size >> 12))
        places, notes = self._places[some], self._notes[:, some]
        known = np.zeros((5, places.size))
        known[0], known[1], known[2] = 1, notes[note.FAST], notes[note.SLOW]
        known[3] = sum(np.abs(self._track[places + offset]) for offset in range(-2, 2))
        if self._earlier:
            known[4] = self._space.sizes[plan[at.NEIGHBOUR], places + 1]
        expected = (known[1] + known[2]) / (2 << step.SIZE_BITS) + 0.02
        actual = np.minimum(notes[note.SIZE], 8 * expected + 2)
        used, gains = np.count_nonzero(known, axis=1) > 0, np.zeros(len(known))
        for _ in range(2):
            weighted = known / (expected * (expected + 0.5))
            sums, aims = np.einsum("it,jt->ij", weighted, known), np.einsum("it,t->i", weighted, actual)
            sums.flat[:: len(sums) + 1] *= 1 + 1e-6
            while True:
                gains[:], gains[used] = 0, np.linalg.solve(sums[used][:, used], aims[used])
                if gains.min() >= 0:
                    break
                used[np.argmin(gains * np.sqrt(sums.diagonal()))] = False
            expected = np.einsum("i,it->t", gains, known) + 0.01
        plan[_GAIN_FIELDS] = np.minimum(_BETWEEN_GAINS.searchsorted(gains), at.MOST_SETTINGS[_GAIN_FIELDS])
        plan[at.USUAL_SIZE] = SIZES[:-1].searchsorted(256 * 1.2 * actual.mean())

    def _describe(self, choice: Choice) -> Writer:
        """What the section says after the settings, which lose the windows that have no weight."""
        plan, references = self._plan, len(self._references)
        own = at.NEAR_TAPS + WINDOW * int(plan[at.OWN_WINDOWS])
        counts = np.zeros((len(self._solutions), own + WINDOW * references), dtype=np.int64)
        counts[:, _taps(int(plan[at.OWN_WINDOWS]), references)[1]] = [each.counts for each in self._solutions]
        others = counts[:, own:].reshape(len(counts), WINDOW, references)
        used = np.count_nonzero(others, axis=(0, 1)) > 0
        last_lag = counts[:, :own].nonzero()[1].max(initial=0) + 1
        plan[at.OWN_WINDOWS] = max(1, -((at.NEAR_TAPS - last_lag) // WINDOW))
        plan[at.REFERENCES] = sum(
            1 << other for other, kept in zip(self._references, used, strict=True) if kept
        )
        plan[at.SHAPE], plan[at.CENTRE] = choice.shape, choice.centres[0]
        details = Writer()
        details.numbers(int(plan[at.BASE]), self._lead.channel - int(plan[at.NEIGHBOUR]))
        for which, solution in enumerate(self._solutions):
            details.numbers(solution.shift)
            details.sequence(counts[which, :own])
            details.sequence(others[which][:, used].ravel())
            if self._lead.width > 1:
                details.numbers(int(plan[at.LEANS + which]))
        offsets = (choice.grades - np.arange(GRADES))[choice.lowest : choice.highest + 1]
        details.numbers(choice.lowest)
        details.changes(offsets)
        return details
