"""Fitting a predicted channel: passes of the closed loop alternate with better weights and size gains."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.typing import NDArray

from ecgarchive.codecs.beat_predictive import layout as at
from ecgarchive.codecs.beat_predictive import prediction as step
from ecgarchive.codecs.beat_predictive.closed_loop import Notes, run_loop
from ecgarchive.codecs.beat_predictive.laws import Choice, choose_by_grade
from ecgarchive.codecs.beat_predictive.machine import WINDOW
from ecgarchive.codecs.beat_predictive.reading import Integers
from ecgarchive.codecs.beat_predictive.regression import Solution, products, solve
from ecgarchive.codecs.beat_predictive.section import Beats, new_plan, own_place, reference_place
from ecgarchive.codecs.beat_predictive.shapes import lay_templates
from ecgarchive.codecs.beat_predictive.tables import GRADES, SIZES
from ecgarchive.codecs.beat_predictive.templates import Templates
from ecgarchive.codecs.beat_predictive.workspace import CODED, STOP, Coded, Lead, Workspace, with_levels
from ecgarchive.codecs.beat_predictive.writing import Writer

Reals = NDArray[np.float64]
_GAINS = np.concatenate([np.arange(4), SIZES])
_GAIN_FIELDS = [at.CONSTANT_GAIN, at.FAST_GAIN, at.SLOW_GAIN, at.TEMPLATE_GAIN, at.NEIGHBOUR_GAIN]
_GAIN_UNIT = 256 << step.GAIN_BITS
_ROUGH_SAMPLES = 12_000
"""Early passes run over about this many samples."""
_ROUGH_ROWS, _FINE_ROWS, _GAIN_ROWS = 2000, 10000, 5000
_SET_SHARES = (0.6, 0.9)
"""Of the samples, those below each threshold."""
_SET_BITS = 40
_GROUPINGS = (((0, 1, 2),), ((0,), (1, 2)), ((0, 1), (2,)), ((0,), (1,), (2,)))


def history_shift(points: Integers) -> int:
    """Fits the changes into 16 bits, without giving up precision for a rare jump."""
    changes = np.abs(points[1::3] - points[:-1:3])
    largest = min(2 * changes.max(initial=0), 200 * changes.sum() // max(np.count_nonzero(changes), 1))
    return min(max(int(largest).bit_length() + at.FRACTION_BITS - 15, 0), at.MOST_SETTINGS[at.SHIFT])


@cache
def _taps(own_windows: int, references: int) -> tuple[Integers, Integers]:
    """The taps to fit, likeliest first: each one's place among the weights, and in the lists that are stored."""
    ranks = 12 if references == 1 else 9 if references <= 3 else 7
    own = at.NEAR_TAPS + WINDOW * own_windows
    taps = [(lag, own_place(lag), lag - 1) for lag in range(1, own + 1)]
    for rank, other in np.ndindex(ranks, references):
        taps.append(
            (1.5 * rank + 1, reference_place(own_windows, other, rank), own + rank * references + other)
        )
    _, places, stored = zip(*sorted(taps), strict=True)
    return np.array(places), np.array(stored)


def _spread(places: Integers, most: int) -> Integers:
    """At most so many, at a stride that is no multiple of a period of mains hum."""
    return (
        places
        if places.size <= most
        else places[(np.arange(most) * (places.size / most - 1e-9)).astype(np.int64)]
    )


class Fit:
    """One predicted channel. `earlier` lists the predicted channels before it."""

    def __init__(self, space: Workspace, lead: Lead, earlier: list[int], rate: float, shift: int) -> None:
        self._space, self._lead, self._earlier = space, lead, earlier
        self._plan = new_plan(lead.channel)
        self._notes = Notes.blank(space.row_length)
        self._track = np.zeros(space.row_length, dtype=np.int32)
        self._solutions: list[Solution] = []
        self._references: list[int] = []
        settings = self._settings = self._plan.settings
        base = int(np.median(lead.points[space.places]))
        self._stretches = with_levels(lead, base)
        settings[[at.WIDTH, at.BASE, at.SHIFT, at.NEIGHBOUR]] = lead.width, base, shift, lead.channel
        settings[at.OWN_WINDOWS] = 2 if rate <= 600 else 3 if rate < 1000 else 4
        settings[[at.FIRST_THRESHOLD, at.SECOND_THRESHOLD]] = GRADES
        settings[[at.CONSTANT_GAIN, at.FAST_GAIN, at.SLOW_GAIN, at.USUAL_SIZE]] = 44, 12, 12, 28
        self._plan.leans[:] = np.tile([8, 4], at.SETS) if lead.width > 1 else 0

    def code(self, beats: Beats, templates: Templates) -> Coded:
        rebuilt = templates.rebuild()
        for time, place, length in self._space.blocks():
            track = self._track[place - 2 : place + length + 1]
            lay_templates(rebuilt, beats.quarters, beats.classes, beats.peak, time - 2, track)
        coded = self._stretches[self._stretches[:, STOP] > self._stretches[:, CODED]]
        total = int((coded[:, STOP] - coded[:, CODED]).sum())
        some = coded[:: 1 + total // _ROUGH_SAMPLES].copy()
        self._run(some)
        places = np.flatnonzero(self._notes.grades < GRADES)
        self._choose_references(_spread(places, _ROUGH_ROWS))
        for _ in range(1 if self._lead.width == 1 else 2):
            self._fit_weights(places, total, _ROUGH_ROWS, split=False)
            self._run(some)
            self._fit_leans(places)
        self._fit_gains(_spread(places, _GAIN_ROWS))
        self._run(self._stretches)
        places = np.flatnonzero(self._notes.grades < GRADES)
        for final in range(total > _ROUGH_SAMPLES and self._lead.width == 1, 2):
            self._fit_weights(places, total, _FINE_ROWS, split=True)
            self._fit_leans(places)
            self._run(self._stretches)
            if not final:
                self._fit_gains(_spread(places, _GAIN_ROWS))
                self._run(self._stretches)
        choice = choose_by_grade(self._notes.residuals, self._notes.grades)
        details = self._describe(choice)
        templates.write(details)
        bits = choice.bits + 8 * len(details.to_bytes())
        return Coded(
            self._settings, details, self._stretches, self._notes.residuals, self._notes.grades, choice, bits
        )

    def _starts(self) -> Integers:
        return step.window_starts(self._settings, self._lead.channel, self._space.row_length)

    def _run(self, stretches: Integers) -> None:
        run_loop(
            self._plan, self._lead, stretches, self._space.rows, self._starts(), self._track, self._notes
        )

    def _choose_references(self, places: Integers) -> None:
        """The earlier channels whose changes are most like this one's; the likest is also the neighbour."""
        if not self._earlier:
            return
        history = self._space.rows.history.reshape(-1, self._space.row_length)
        signs = np.sign(history[np.ix_([*self._earlier, self._lead.channel], places)])
        likest = np.argsort(-np.abs((signs[:-1] * signs[-1]).sum(axis=1)), kind="stable")[
            : at.MOST_REFERENCES
        ]
        self._references = sorted(self._earlier[index] for index in likest)
        self._settings[at.REFERENCES] = sum(1 << other for other in self._references)
        self._settings[at.NEIGHBOUR] = self._earlier[likest[0]]

    def _fit_weights(self, places: Integers, total: int, most_rows: int, split: bool) -> None:
        """Fits one set of weights, or with `split` as many as pay, each for a range of grades."""
        notes, settings = self._notes, self._settings
        slots, _ = _taps(int(settings[at.OWN_WINDOWS]), len(self._references))
        offsets = np.concatenate([[-1, -2], (self._starts()[:, None] + np.arange(WINDOW)).ravel()])[slots]
        offsets += self._lead.channel * self._space.row_length
        some = _spread(places, _GAIN_ROWS)
        counts = np.bincount(notes.grades[some], minlength=GRADES)
        # Each grade's usual miss; a rare grade borrows from its neighbours.
        blur = [0.02, 0.2, 1, 0.2, 0.02]
        sums = np.convolve(np.bincount(notes.grades[some], np.abs(notes.misses[some]), GRADES), blur, "same")
        usual = sums / np.maximum(np.convolve(counts, blur, "same"), 1e-9)
        floor = (0.2 * self._lead.width * 16 / (1 << settings[at.SHIFT])) ** 2 + 0.1
        bounds = [0, *(np.searchsorted(np.cumsum(counts), np.multiply(_SET_SHARES, some.size)) + 1), GRADES]
        grades, parts = notes.grades[places], []
        for low, high in zip(bounds, bounds[1:], strict=False) if split else [(0, GRADES)]:
            members = places[(grades >= low) & (grades < high)]
            rows = _spread(members, most_rows)
            # Student's t law makes an outlier count for less.
            variances = (8 * usual[notes.grades[rows]] ** 2 + notes.misses[rows] ** 2 + 8 * floor) / 7
            scales = np.sqrt(total / places.size * members.size / max(rows.size, 1) / variances)
            parts.append(products(self._space.rows.history, offsets, notes.wanted, rows, scales))
        groupings = _GROUPINGS if split else (((0,),),)
        solved = {group: solve(sum(parts[part] for part in group)) for group in set().union(*groupings)}
        best = min(groupings, key=lambda grouping: sum(solved[group].bits + _SET_BITS for group in grouping))
        self._solutions = [solved[group] for group in best]
        thresholds = [bounds[group[0]] for group in best[1:]]
        settings[[at.FIRST_THRESHOLD, at.SECOND_THRESHOLD]] = [*thresholds, GRADES, GRADES][:2]
        for which, solution in enumerate(self._solutions):
            self._plan.weights[which * at.TAPS + slots] = solution.counts << solution.shift

    def _fit_leans(self, places: Integers) -> None:
        """Regresses where in their bins the samples lay on where the predictions did."""
        if self._lead.width == 1:
            return
        places, settings = _spread(places, 4 * _GAIN_ROWS), self._settings
        points, first = self._lead.points[places], self._space.rows.bins[self._lead.channel, places]
        widths = self._stretches[np.searchsorted(self._stretches[:, STOP], places, side="right"), 4]
        actual = points - first - (widths - 1) / 2
        predicted = actual - self._notes.misses[places] * (2.0 ** settings[at.SHIFT] / 16)
        which = np.searchsorted(
            settings[[at.FIRST_THRESHOLD, at.SECOND_THRESHOLD]], self._notes.grades[places], "right"
        )
        missed = self._notes.residuals[places] != 0
        weights = predicted / (widths**2 + predicted**2)
        above, below = (np.bincount(which, weights * side * missed, at.SETS) for side in (actual, predicted))
        self._plan.leans[1::2] = np.clip(np.rint(16 * above / np.maximum(below, 1e-9)), 0, 16)
        self._plan.leans[0::2] = np.minimum(self._plan.leans[1::2] * 4, 16)

    def _fit_gains(self, places: Integers) -> None:
        """Regresses the residuals' sizes on what is known before each, with no gain below zero."""
        settings, sizes = self._settings, self._space.rows.sizes
        known = np.ones((len(_GAIN_FIELDS), places.size))
        known[1], known[2] = sizes[self._lead.channel, places - 1], self._notes.slow[places]
        known[3] = sum(np.abs(self._track[places + offset]) for offset in range(-2, 2))
        known[4] = sizes[settings[at.NEIGHBOUR], places + 1] * (settings[at.NEIGHBOUR] != self._lead.channel)
        actual = np.abs(self._notes.residuals[places]).astype(np.float64)
        expected = (known[1] + known[2]) / (2 << step.SIZE_BITS) + 0.02
        actual = np.minimum(actual, 8 * expected + 2)
        used, gains = known.any(axis=1), np.zeros(len(known))
        for _ in range(3):
            weighted = known / (expected * (expected + 0.5))
            sums, aims = np.einsum("it,jt->ij", weighted, known), np.einsum("it,t->i", weighted, actual)
            sums += np.diag(1e-6 * np.diag(sums))
            while True:
                gains[:], gains[used] = 0, np.linalg.solve(sums[np.ix_(used, used)], aims[used])
                if gains.min() >= 0:
                    break
                used[np.argmin(gains * np.sqrt(np.diag(sums)))] = False
            expected = np.einsum("i,it->t", gains, known) + 0.01
        chosen = np.searchsorted((_GAINS[1:] + _GAINS[:-1]) / 2, gains * _GAIN_UNIT)
        settings[_GAIN_FIELDS] = np.minimum(chosen, np.take(at.MOST_SETTINGS, _GAIN_FIELDS))
        settings[at.USUAL_SIZE] = np.searchsorted(SIZES[:-1], 256 * 1.5 * actual.mean())

    def _describe(self, choice: Choice) -> Writer:
        """What `read_plan` reads after the settings, which lose the windows that have no weight."""
        settings, references = self._settings, len(self._references)
        own = at.NEAR_TAPS + WINDOW * int(settings[at.OWN_WINDOWS])
        counts = np.zeros((len(self._solutions), own + WINDOW * references), dtype=np.int64)
        counts[:, _taps(int(settings[at.OWN_WINDOWS]), references)[1]] = [
            each.counts for each in self._solutions
        ]
        others = counts[:, own:].reshape(len(counts), WINDOW, references)
        used = others.any(axis=(0, 1))
        last_lag = np.flatnonzero(counts[:, :own].any(axis=0)).max(initial=0) + 1
        settings[at.OWN_WINDOWS] = max(1, -((at.NEAR_TAPS - last_lag) // WINDOW))
        settings[at.REFERENCES] = sum(
            1 << other for other, kept in zip(self._references, used, strict=True) if kept
        )
        settings[[at.SHAPE, at.CENTRE]] = choice.shape, choice.centres[0]
        details = Writer()
        details.numbers(int(settings[at.BASE]), self._lead.channel - int(settings[at.NEIGHBOUR]))
        for which, solution in enumerate(self._solutions):
            details.numbers(solution.shift)
            details.list(counts[which, :own])
            details.list(others[which][:, used].ravel())
            if self._lead.width > 1:
                details.numbers(*self._plan.leans[2 * which : 2 * which + 2].tolist())
        details.numbers(choice.lowest)
        details.list(
            np.diff((choice.grades - np.arange(GRADES))[choice.lowest : choice.highest + 1], prepend=0)
        )
        return details
