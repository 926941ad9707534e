"""Channels that are a fixed mix of earlier ones up to rounding, as III, aVR, aVL and aVF often are."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ecgarchive.codecs.beat_predictive import layout as at
from ecgarchive.codecs.beat_predictive import prediction as step
from ecgarchive.codecs.beat_predictive.laws import choose_by_fraction, usual_centres
from ecgarchive.codecs.beat_predictive.reading import Integers
from ecgarchive.codecs.beat_predictive.section import Plan, new_plan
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
    with_levels,
)
from ecgarchive.codecs.beat_predictive.writing import Writer
from ecgarchive.jit import kernel

Reals = NDArray[np.float64]
_SAMPLED = 3000
_WEIGHT_LIMIT = 1 << 22
_TERM_BITS = 24
_VARIANCE_FLOOR = 0.002


def code_derived(space: Workspace, lead: Lead, pivot: int) -> Coded | None:
    """None if the earlier channels plainly say less about this one than its own past does."""
    plan = new_plan(lead.channel)
    plan.settings[[at.DERIVED, at.WIDTH, at.PIVOT]] = 1, lead.width, pivot
    coded = lead.stretches[:, STOP] - lead.stretches[:, CODED]
    if coded.any() and not (lead.channel and _fit_mix(space, lead, plan, coded)):
        return None
    predictions = np.empty(space.row_length, dtype=np.int64)
    step.mix_channels(plan, space.rows.bins, 0, predictions)
    stretches = with_levels(lead, 0, derived=True)
    residuals, contexts = np.zeros_like(predictions), np.full(predictions.size, UNCODED, dtype=np.uint8)
    _quantise(lead.points, predictions, stretches, pivot, residuals, contexts, space.rows.bins[lead.channel])
    choice = choose_by_fraction(residuals, contexts)
    plan.settings[at.SHAPE] = choice.shape
    details = Writer()
    details.numbers(int(plan.settings[at.BASE]), pivot)
    details.list(plan.mix)
    details.list(np.diff(choice.grades, prepend=0))
    details.list(choice.centres - usual_centres())
    return Coded(plan.settings, details, stretches, residuals, contexts, choice, choice.bits)


def _fit_mix(space: Workspace, lead: Lead, plan: Plan, coded: Integers) -> bool:
    ends = np.cumsum(coded)
    ranks = np.arange(0, ends[-1], 1 + ends[-1] // _SAMPLED)
    owners = np.searchsorted(ends, ranks, side="right")
    places = lead.stretches[owners, STOP] - (ends[owners] - ranks)
    columns = np.vstack([space.rows.bins[: lead.channel, places] / 2, lead.points[places]])
    means = columns.mean(axis=1)
    columns -= means[:, None]
    sums = np.einsum("it,jt->ij", columns, columns) / places.size
    sums += np.diag(1e-13 * np.diag(sums) + 1e-6)
    bends = lead.points[places] - (lead.points[places - 1] + lead.points[places + 1]) / 2
    kept = list(range(lead.channel))
    weights, variance, inverse = _regress(sums, kept)
    if variance > max(2 * np.median(np.abs(bends)) ** 2, 0.6 * lead.width**2):
        return False

    def bits(variance: float) -> float:
        return float(ends[-1] / 2 * np.log2(max(variance, 0) + _VARIANCE_FLOOR * lead.width**2))

    while kept:
        harms = weights**2 / np.maximum(np.abs(np.diag(inverse)), 1e-300)
        if bits(variance + harms.min()) - bits(variance) > _TERM_BITS * (1 + ends[-1] / places.size) / 2:
            break
        del kept[int(harms.argmin())]
        weights, variance, inverse = _regress(sums, kept)
    options = []
    for precision in range(at.MOST_SETTINGS[at.SHIFT] + 1):
        counts = np.clip(np.rint(weights * (1 << precision)), -_WEIGHT_LIMIT, _WEIGHT_LIMIT)
        misses = counts / (1 << precision) - weights
        cost = bits(variance + misses @ sums[np.ix_(kept, kept)] @ misses) + 2 * precision * lead.channel
        options.append((cost, precision, counts))
    _, precision, counts = min(options, key=lambda option: option[0])
    plan.mix[kept] = counts
    # The shift in `mix_channels` rounds down, by half a sixteenth on average.
    base = 16 * (means[-1] - counts @ means[kept] / (1 << precision)) + 0.5 * (precision > 3)
    plan.settings[[at.SHIFT, at.BASE]] = precision, round(np.clip(base, -(1 << 44), 1 << 44))
    return True


def _regress(sums: Reals, kept: list[int]) -> tuple[Reals, float, Reals]:
    """The weights of the kept channels, the variance that they leave, and the inverse of their products."""
    own = sums[np.ix_(kept, kept)]
    weights = np.linalg.solve(own, sums[kept, -1])
    return weights, float(sums[-1, -1] - weights @ sums[kept, -1]), np.linalg.inv(own)


@kernel(_nrt=False)
def _quantise(
    points: Integers,
    predictions: Integers,
    stretches: Integers,
    pivot: int,
    residuals: Integers,
    contexts: NDArray[np.uint8],
    bins: Integers,
) -> None:
    for stretch in stretches:
        width = stretch[WIDTH]
        for place in range(stretch[START], stretch[CODED]):
            bins[place] = stretch[LEVEL]
        for place in range(stretch[CODED], stretch[STOP]):
            first, left_over = step.nearest_bin(predictions[place], width)
            contexts[place] = step.mix_context(first, left_over, pivot)
            residuals[place] = (points[place] - first) // width
            bins[place] = first + residuals[place] * width
