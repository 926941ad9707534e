"""A channel's mean beat for each class, kept only as precisely as the beats agree on it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from ecgarchive.codecs.beat_predictive import layout as at
from ecgarchive.codecs.beat_predictive.clustering import Beats
from ecgarchive.codecs.beat_predictive.machine import estimator, keep_small, signed, unsigned
from ecgarchive.codecs.beat_predictive.reading import Integers
from ecgarchive.codecs.beat_predictive.regression import Floats, Reals
from ecgarchive.codecs.beat_predictive.shapes import (
    COARSEST_GRADE,
    DELAYS,
    TEMPLATE_MARGIN,
    WORK_LENGTH,
    rebuild_template,
    territory,
)
from ecgarchive.codecs.beat_predictive.tables import SIZES
from ecgarchive.codecs.beat_predictive.writing import Writer

_ADVANCES = np.array(DELAYS)[:, ::-1] / 64
_STEP = 3.0
"""The quantiser's step, in standard errors of a mean coefficient."""
_ROUNDING = 0.2
_BIN_NOISE = 0.25
"""Detail that is small against this share of a bin's width changes few residuals."""
_SAMPLED_BEATS = 12


@dataclass(frozen=True)
class Templates:
    grades: Integers
    """The step of each band."""
    coarser: Integers
    """Added to those grades, for each class."""
    counts: Integers
    """Classes by coefficients."""

    def rebuild(self) -> NDArray[np.int32]:
        rebuilt = np.zeros((len(self.counts), self.counts.shape[1] + 2 * TEMPLATE_MARGIN), dtype=np.int32)
        work = np.empty(WORK_LENGTH, dtype=np.int64)
        for counts, coarser, template in zip(self.counts, self.coarser.tolist(), rebuilt, strict=True):
            rebuild_template(counts, self.grades, self.grades.size - 1, coarser, work, template)
        return rebuilt

    def write(self, writer: Writer) -> None:
        if len(self.counts):
            writer.numbers(int(self.grades[0]))
            writer.sequence(np.diff(self.grades))
        for counts, coarser in zip(self.counts, self.coarser.tolist(), strict=True):
            writer.numbers(coarser)
            writer.sequence(counts)


def write_beats(writer: Writer, beats: Beats) -> None:
    writer.numbers(beats.class_count)
    if beats.class_count:
        writer.numbers(beats.splits, beats.length >> beats.splits, beats.peak, beats.quarters.size)
        writer.numbers(int(beats.quarters[0]))
        writer.changes(np.diff(beats.quarters))
        writer.sequence((beats.classes >> 1) ^ -(beats.classes & 1))


def fit_templates(points: Integers, beats: Beats, shift: int, width: int) -> Templates:
    if not beats.class_count:
        return Templates(
            np.zeros(1, dtype=np.int64), np.zeros(0, dtype=np.int64), np.zeros((0, 0), dtype=np.int64)
        )
    unit = 16 * 2.0 ** (at.FRACTION_BITS - shift)
    means, misses = _average(points, beats, at.HISTORY_LIMIT * 16 / unit)
    bands = _split(np.concatenate([means, misses]) * unit, beats.splits)
    misfit = [1.5 * _median_size(band[len(means) :]) for band in bands]
    noise = np.hypot(misfit, _BIN_NOISE * width * unit * _white_noise(beats.splits))
    members = np.bincount(beats.classes)
    grades = np.searchsorted(SIZES[:COARSEST_GRADE], _STEP * noise / np.sqrt(members[0]) * 0.92)
    coarser = np.rint(2 * np.log2(members[0] / members)).astype(np.int64)
    steps = SIZES[np.minimum(grades + coarser[:, None], COARSEST_GRADE)]
    ratios = np.concatenate(
        [band[: len(means)] / steps[:, index, None] for index, band in enumerate(bands)], axis=1
    )
    return Templates(grades, coarser, np.trunc(ratios + np.copysign(_ROUNDING, ratios)).astype(np.int64))


def _median_size(values: Reals) -> float:
    sizes = np.abs(values).ravel()
    sizes.partition(sizes.size // 2)
    return float(sizes[sizes.size // 2])


def _split(rows: Reals, splits: int) -> list[Reals]:
    """The transform that `rebuild_template` undoes: the bands of each row, from coarse to fine."""
    rows, bands = rows.copy(), []
    for level in range(splits):
        _lift(rows, 1 << level)
        bands.append(rows[:, 1 << level :: 2 << level])
    return [rows[:, :: 1 << splits], *reversed(bands)]


@estimator
def _lift(rows: Reals, gap: int) -> None:
    """One level, in place, on every `gap`th value: the odd ones become detail, then the even ones smooth."""
    keep_small()
    length = rows.shape[1]
    for index in range(len(rows)):
        row = rows[index]
        for first, share in ((gap, -1 / 16), (signed(0), 1 / 32)):
            for place in range(first, length, 2 * gap):
                near = row[place - gap] if place >= gap else 0.0
                near += row[place + gap] if place + gap < length else 0.0
                far = row[place - 3 * gap] if place >= 3 * gap else 0.0
                far += row[place + 3 * gap] if place + 3 * gap < length else 0.0
                row[place] += share * (9 * near - far)


@cache
def _white_noise(splits: int) -> Reals:
    """The deviation in each band of the changes of white noise whose own is 1."""
    noise = np.eye(8 << splits)
    bands = _split(np.diff(noise, prepend=0), splits)
    return np.array([np.linalg.norm(band[:, band.shape[1] // 2]) for band in bands])


def _average(points: Integers, beats: Beats, limit: float) -> tuple[Reals, Reals]:
    """The mean change along each class's beats, and how some of the beats differ from it."""
    stride = 1 + beats.quarters.size // (_SAMPLED_BEATS + 1)
    sums, shares = np.zeros((2, beats.class_count, 4, beats.length + 5))
    sampled = beats.quarters[::stride] >> 2
    _add_beats(points, beats.quarters, beats.classes, beats.trust, beats.peak, limit, sums, shares)
    # The beats of each quarter of a sample were summed apart, so that each sum is moved only once.
    moved = np.einsum("cqt,qk->kct", sums, _ADVANCES)
    totals = sum(each[:, tap : tap + beats.length] for tap, each in enumerate(moved))
    shares = shares[..., 2:-3].sum(axis=1)
    # Where few beats reach, their mean is mostly noise.
    means = totals / np.maximum(shares, 0.25 * shares.max(axis=1, keepdims=True) + 1e-30)
    some = np.diff(points.take(sampled[:, None] + np.arange(-1, beats.length), mode="clip"))
    return means, some - means[beats.classes[::stride]]


@estimator
def _add_beats(
    points: Integers,
    quarters: Integers,
    classes: Integers,
    trust: Floats,
    peak: int,
    limit: float,
    sums: Reals,
    shares: Reals,
) -> None:
    """Adds each beat's changes, from two samples before its template starts, to its class and quarter."""
    for beat in range(quarters.size):
        start, weight = (quarters[beat] >> 2) - 2, np.float64(trust[beat])
        first, stop = territory(quarters, beat, sums.shape[2] - 5, peak)
        own, share = sums[classes[beat], quarters[beat] & 3], shares[classes[beat], quarters[beat] & 3]
        for time in range(max(first, 1), min(stop, points.size)):
            change = np.float64(points[unsigned(time)] - points[unsigned(time - 1)])
            own[unsigned(time - start)] += weight * max(-limit, min(change, limit))
            share[unsigned(time - start)] += weight
