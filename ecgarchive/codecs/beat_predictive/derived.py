"""Channels that are a fixed mix of earlier ones up to rounding, as III, aVR, aVL and aVF often are."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from ecgarchive.codecs.beat_predictive import layout as at
from ecgarchive.codecs.beat_predictive import prediction as step
from ecgarchive.codecs.beat_predictive.laws import choose_by_fraction, usual_centres
from ecgarchive.codecs.beat_predictive.machine import entry, estimator, keep_small
from ecgarchive.codecs.beat_predictive.reading import Integers
from ecgarchive.codecs.beat_predictive.regression import Reals
from ecgarchive.codecs.beat_predictive.workspace import (
    CODED,
    LEVEL,
    START,
    STOP,
    UNCODED,
    WIDTH,
    Coded,
    Lead,
    Workspace,
)
from ecgarchive.codecs.beat_predictive.writing import Writer

_GLANCE, _STUDY = 256, 2400
"""Samples from which a channel is judged, and the most from which its mix is fitted."""
_TERM_BITS = 24
_VARIANCE_FLOOR = 0.002


def code_derived(space: Workspace, lead: Lead, pivot: int) -> Coded | None:
    """None if the earlier channels plainly say less about this one than its own past does."""
    plan = np.zeros(at.PLAN_FIELDS, dtype=np.int64)
    plan[[at.DERIVED, at.WIDTH]] = 1, lead.width
    if lead.coded_samples:
        if not (lead.channel and _looks_derived(space, lead)):
            return None
        _fit_mix(space, lead, plan)
    stretches = lead.with_levels(lead.stretches, 0)
    stretches[stretches[:, START] == stretches[:, CODED], LEVEL] = 0
    bins, residuals = np.empty((2, space.row_length), dtype=np.int64)
    contexts = np.full(bins.size, UNCODED, dtype=np.uint8)
    step.mix_channels(plan, lead.channel, space.closed_bins(), 0, bins)
    _quantise(lead.points, stretches, pivot, bins, residuals, contexts)
    choice = choose_by_fraction(residuals, contexts)
    plan[at.SHAPE] = choice.shape
    details = Writer()
    details.numbers(int(plan[at.BASE]), pivot)
    details.sequence(plan[at.MIX : at.MIX + lead.channel])
    details.changes(choice.grades)
    details.sequence(choice.centres - usual_centres())
    return Coded(plan, details, stretches, bins, residuals, contexts, choice)


def _moments(columns: Reals) -> tuple[Reals, Reals]:
    """The means and the covariances of the earlier channels and, last, this one."""
    means, sums = np.empty(len(columns)), np.empty((len(columns), len(columns)))
    _find_moments(columns, means, sums)
    return means, sums


@estimator
def _find_moments(columns: Reals, means: Reals, sums: Reals) -> None:
    count = columns.shape[1]
    for row in range(len(columns)):
        total = 0.0
        for time in range(count):
            total += columns[row, time]
        means[row] = mean = total / count
        for time in range(count):
            columns[row, time] -= mean
        for other in range(row + 1):
            total = 0.0
            for time in range(count):
                total += columns[row, time] * columns[other, time]
            sums[row, other] = sums[other, row] = total / count
        # Channels that are exact mixes of others would make the matrix singular.
        sums[row, row] += 1e-13 * sums[row, row] + 1e-6


@entry
def _unexplained(sums: Reals) -> float:
    """The variance of the last channel that the others leave, by Gaussian elimination in place."""
    keep_small()
    for pivot in range(len(sums) - 1):
        for row in range(pivot + 1, len(sums)):
            share = sums[row, pivot] / sums[pivot, pivot]
            for column in range(pivot + 1, len(sums)):
                sums[row, column] -= share * sums[pivot, column]
    return float(sums[-1, -1])


def _looks_derived(space: Workspace, lead: Lead) -> bool:
    places = lead.sampled_places(_GLANCE)
    columns = np.array([row[places] for row in space.points], dtype=np.float64)
    variance = _unexplained(_moments(columns)[1])
    bends = np.sort(np.abs(2 * lead.points[places] - lead.points[places - 1] - lead.points[places + 1]))
    return variance < max(float(bends[bends.size // 2]) ** 2 / 4, 0.4 + 0.1 * lead.width**2)


def _fit_mix(space: Workspace, lead: Lead, plan: Integers) -> None:
    """Drops the channels that do not pay for their weight, then rounds the weights as far as pays."""
    places = lead.sampled_places(min(_GLANCE + lead.coded_samples // 8, _STUDY))
    earlier = space.closed_bins()[: lead.channel].take(places, axis=1) / 2
    means, sums = _moments(np.concatenate([earlier, lead.points[None, places]]))

    def bits(variance: float) -> float:
        return places.size / 2 * math.log2(max(variance, 0) + _VARIANCE_FLOOR * lead.width**2)

    kept = list(range(lead.channel))
    weights, variance, own = _regress(sums, kept)
    while kept:
        harms = weights**2 / np.maximum(np.abs(np.linalg.inv(own).diagonal()), 1e-300)
        if bits(variance + harms.min()) - bits(variance) > _TERM_BITS:
            break
        del kept[int(harms.argmin())]
        weights, variance, own = _regress(sums, kept)
    units = 2.0 ** -np.arange(at.MOST_SETTINGS[at.SHIFT] + 1)[:, None]
    counts = np.rint(weights / units).clip(-at.MIX_LIMIT, at.MIX_LIMIT)
    misses = counts * units - weights
    variances = variance + np.einsum("pi,ij,pj->p", misses, own, misses)
    precision = int(
        np.argmin([bits(each) + place * lead.channel for place, each in enumerate(variances.tolist())])
    )
    plan[at.MIX :][kept] = counts[precision]
    # The shift in `mix_channels` rounds down, by half a sixteenth on average.
    base = 16 * (means[-1] - counts[precision] @ means[kept] / (1 << precision)) + 0.5 * (precision > 3)
    plan[[at.SHIFT, at.BASE]] = precision, round(max(-(1 << 44), min(base, 1 << 44)))


def _regress(sums: Reals, kept: list[int]) -> tuple[Reals, float, Reals]:
    """The weights of the kept channels, the variance that they leave, and their own covariances."""
    own, aims = sums.take(kept, axis=0).take(kept, axis=1), sums[:, -1].take(kept)
    weights = np.linalg.solve(own, aims).astype(np.float64)
    return weights, float(sums[-1, -1] - weights @ aims), own


@entry
def _quantise(
    points: Integers,
    stretches: Integers,
    pivot: int,
    bins: Integers,
    residuals: Integers,
    contexts: NDArray[np.uint8],
) -> None:
    """`bins` comes holding the predictions."""
    keep_small()
    for index in range(len(stretches)):
        width, coded = stretches[index, WIDTH], stretches[index, CODED]
        for place in range(stretches[index, START], coded):
            bins[place] = stretches[index, LEVEL]
        for place in range(coded, stretches[index, STOP]):
            first, left_over = step.nearest_bin(bins[place], width)
            contexts[place] = step.mix_context(first, left_over, pivot)
            residuals[place] = (points[place] - first) // width
            bins[place] = first + residuals[place] * width
